"""The best divestitures for each buyer, verified, as tables."""

import dataclasses
import enum
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.reports import packages, remedy_terms
from jaxbertrand.reports.alternatives import price_changes
from jaxbertrand.reports.columns import as_columns
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.divestitures import Divestitures
from jaxbertrand.reports.outcomes import Case, Columns, flags_of, is_sound, surplus_change
from jaxbertrand.reports.packages import PackageSearch, Scope, Trials
from jaxbertrand.support import inputs
from jaxbertrand.support.progress import waiting

_MOST_VERIFIED = 10
"""If so many of the best packages are all beaten, none is reported."""


class Conclusion(enum.StrEnum):
    """A cure is a package that leaves no market's consumers worse off."""

    NOT_NEEDED = "not needed"
    SMALLEST = "smallest cure"
    CURE = "cure"
    NO_CURE = "no cure"


class _Remedy(NamedTuple):
    """A package whose prices are verified, with each market's changes against the baseline."""

    package: Int[np.ndarray, " size"]
    surplus_change: Float[np.ndarray, " T"]
    price_change: Float[np.ndarray, " T"]


@dataclasses.dataclass
class _Choice:
    """The `best` package of one size for one buyer, and the best `cure` among them."""

    scope: Scope
    buyer: Any
    trials: Trials
    best: _Remedy | None = None
    cure: _Remedy | None = None
    beaten: set[tuple[int, ...]] = dataclasses.field(default_factory=set)
    conclusion: Conclusion = Conclusion.NO_CURE

    @property
    def size(self) -> int:
        return self.trials.packages.shape[1]

    def surplus_change(self, remedy: _Remedy | None) -> float:
        return -np.inf if remedy is None else remedy.surplus_change[self.scope.markets].sum()


def remedy_tables(
    case: Case, deal: Deal, buyers: Any, most: int, by_market: bool
) -> dict[str, Columns]:
    """The table of remedies, and their rows for that of scenarios."""
    inputs.check_count("most", most)
    inputs.check_switch("by_market", by_market)
    remedy_terms.check_merger(case, deal, by_market)
    buyers = remedy_terms.parse_buyers(buyers, case.after.panel, deal)
    remedy_terms.warn_about_premises(case, deal)
    divestitures = Divestitures(case)
    counted = remedy_terms.counted_markets(case, deal, divestitures, by_market)
    scopes = remedy_terms.scopes_of(deal, divestitures.games, counted, by_market)
    unremedied = np.where(deal.sound, deal.markets["surplus_change"], np.nan)
    at_once = packages.batch_length(scopes, most)
    search = PackageSearch(divestitures, counted, unremedied, deal.rounding, at_once)
    verifier = _Verifier(case, deal, search)

    by_scope: list[list[_Choice]] = [[] for _ in scopes]
    for buyer in buyers:
        with waiting(f"Remedies with {buyer}"):
            by_size = defaultdict(list)
            for scope, choices in zip(scopes, by_scope, strict=True):
                for trials in search.by_size(scope, buyer, most):
                    choices.append(choice := _Choice(scope, buyer, trials))
                    by_size[choice.size].append(choice)
            for choices in by_size.values():
                verifier.settle(choices)
    for choices in by_scope:
        _conclude(choices, deal, unremedied)

    every = list(itertools.chain(*by_scope))
    if searched := [choice for choice in every if not choice.trials.exhaustive]:
        size = min(choice.size for choice in searched)
        inputs.warn(
            f"There are more than {packages.MOST_PACKAGES:,} packages of {size} products, so only "
            "some were tried. The answer is the best found, and a better one may exist."
        )
    if by_market and counted.size > 1:
        scenarios = [_market_by_market(by_scope, buyer, deal, search) for buyer in buyers]
    else:
        scenarios = list(_scenarios(every, deal))
    return {
        "remedies": as_columns([_row(choice, deal, by_market) for choice in every]),
        "remedy_scenarios": as_columns(scenarios),
    }


class _Verifier(NamedTuple):
    case: Case
    deal: Deal
    search: PackageSearch

    def settle(self, choices: list[_Choice]) -> None:
        """Fill in choices that have one buyer, and no market in common."""
        for choice, best in self._unbeaten(choices, cures=False):
            choice.best = best
            if not self.deal.is_harmed(best.surplus_change)[choice.scope.markets].any():
                choice.cure = best
        for choice, cure in self._unbeaten([c for c in choices if c.cure is None], cures=True):
            choice.cure = cure

    def _unbeaten(self, choices: list[_Choice], cures: bool) -> Iterator[tuple[_Choice, _Remedy]]:
        """Each choice's best package whose prices are an equilibrium, if it has one."""
        queues = [(choice, self._queue(choice, cures)) for choice in choices]
        for _ in range(_MOST_VERIFIED):
            offers = [
                (choice, queue, package)
                for choice, queue in queues
                for package in itertools.islice(queue, 1)
            ]
            if not offers:
                return
            sold = np.zeros(self.deal.market.size, bool)
            for choice, _, package in offers:
                sold[choice.scope.rows_of(package)] = True
            sound, *changes = self._solve(sold, choices[0].buyer)
            queues = []
            for choice, queue, package in offers:
                if sound[choice.scope.markets].all():
                    yield choice, _Remedy(package, *changes)
                else:
                    choice.beaten.add(tuple(package))
                    queues.append((choice, queue))

    def _queue(self, choice: _Choice, cures: bool) -> Iterator[Int[np.ndarray, " size"]]:
        trials = choice.trials
        eligible = trials.harm == 0 if cures else ~np.isnan(trials.surplus_change)
        rounding = self.deal.rounding[choice.scope.markets].sum()
        ranked = packages.from_the_best(trials, eligible, choice.scope, rounding)
        return (package for package in ranked if tuple(package) not in choice.beaten)

    def _solve(self, sold: Bool[np.ndarray, " N"], buyer: Any) -> tuple[np.ndarray, ...]:
        """Whether each market is sound, and its changes in surplus and prices."""
        divestitures = self.search.divestitures
        touched = divestitures.reached_by(sold)
        before = self.case.before
        with inputs.holding_warnings([]), waiting("verifying"):
            panel = divestitures.panel(sold, buyer)
            after = self.case.solve(panel, verify=True, follow=False, among=touched)
            changes = surplus_change(before, after)
        return (
            np.where(touched, is_sound(flags_of(after)), self.deal.sound),
            np.where(touched, changes, self.search.unremedied),
            np.where(touched, price_changes(before, after), self.deal.markets["price_change"]),
        )


def _conclude(choices: list[_Choice], deal: Deal, unremedied: Float[np.ndarray, " T"]) -> None:
    """For the choices of one scope."""
    is_needed = deal.is_harmed(unremedied) | np.isnan(unremedied)
    if not is_needed[choices[0].scope.markets].any():
        for choice in choices:
            choice.conclusion = Conclusion.NOT_NEEDED
    elif (smallest := _smallest_cure(choices)) is not None:
        for choice in choices:
            if choice.cure is not None:
                choice.conclusion = Conclusion.CURE
        smallest.conclusion = Conclusion.SMALLEST


def _smallest_cure(choices: list[_Choice]) -> _Choice | None:
    """That of the fewest products, and of those the one that leaves consumers best off."""
    cures = [choice for choice in choices if choice.cure is not None]
    return min(cures, key=lambda c: (c.size, -c.surplus_change(c.cure)), default=None)


def _products(choice: _Choice, remedy: _Remedy | None) -> tuple[Any, ...] | None:
    return None if remedy is None else tuple(choice.scope.labels[k] for k in remedy.package)


def _revenue(choice: _Choice, remedy: _Remedy | None) -> float:
    return np.nan if remedy is None else choice.scope.revenue[remedy.package].sum()


def _row(choice: _Choice, deal: Deal, by_market: bool) -> dict[str, Any]:
    best = choice.best
    markets = choice.scope.markets
    trials = choice.trials
    row = {"market_ids": deal.markets["market_ids"][markets][0]} if by_market else {}
    row |= {
        "buyer": choice.buyer,
        "package_size": choice.size,
        "products": _products(choice, best),
        "revenue": _revenue(choice, best),
        "surplus_change": np.nan,
        "price_change": np.nan,
        "harmed_markets": np.nan,
    }
    flag = "beaten" if choice.beaten else "failed"
    if best is not None:
        flag = "ok"
        row["surplus_change"] = choice.surplus_change(best)
        row["price_change"] = deal.mean(best.price_change, markets)
        row["harmed_markets"] = deal.is_harmed(best.surplus_change)[markets].sum()
    return row | {
        "flag": flag,
        "cure": _products(choice, choice.cure),
        "conclusion": str(choice.conclusion),
        "tried": len(trials.packages),
        "failed": np.isnan(trials.surplus_change).sum(),
        "beaten": len(choice.beaten),
        "exhaustive": trials.exhaustive and len(choice.beaten) < _MOST_VERIFIED,
    }


def _scenarios(choices: list[_Choice], deal: Deal) -> Iterator[dict[str, Any]]:
    """The best packages, and each buyer's smallest cure if it is not among them."""
    for choice in choices:
        markets = choice.scope.markets
        remedies = [choice.best]
        of_buyer = [other for other in choices if other.buyer == choice.buyer]
        if choice is _smallest_cure(of_buyer) and choice.cure is not choice.best:
            remedies.append(choice.cure)
        for remedy in filter(None, remedies):
            revenue = _revenue(choice, remedy) / deal.divisor(markets)
            row = {"products": _products(choice, remedy), "buyer": choice.buyer, "revenue": revenue}
            yield row | deal.figures(remedy.surplus_change, remedy.price_change, markets)


def _market_by_market(
    by_scope: list[list[_Choice]], buyer: Any, deal: Deal, search: PackageSearch
) -> dict[str, Any]:
    """Each harmed market has its smallest cure, or else the best package, if that helps."""
    surplus = search.unremedied.copy()
    prices = deal.markets["price_change"].copy()
    revenue = 0.0
    for choices in by_scope:
        own = [choice for choice in choices if choice.buyer == buyer]
        choice = _smallest_cure(own) or max(own, key=lambda c: c.surplus_change(c.best))
        market = choice.scope.markets
        if choice.best is None or choice.conclusion == Conclusion.NOT_NEEDED:
            continue
        without = surplus[market].item()
        if math.isnan(without) or choice.surplus_change(choice.best) > without:
            surplus[market] = choice.best.surplus_change[market]
            prices[market] = choice.best.price_change[market]
            revenue += _revenue(choice, choice.best)
    markets = search.counted & ~np.isnan(surplus)
    row = {"products": None, "buyer": buyer, "revenue": revenue / deal.divisor(markets)}
    return row | deal.figures(surplus, prices, markets)
