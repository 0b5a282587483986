"""Whether prices are an equilibrium, as far as conditions, a bound and a search can tell."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.backend.batching import only_if
from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.limits import Relaxation
from jaxbertrand.market.accounts import player_totals, without_small_firms
from jaxbertrand.market.calling import parse_prices
from jaxbertrand.market.market import Market
from jaxbertrand.solvers.stopping import default_rtol
from jaxbertrand.support import inputs
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.indexing import Indexable, length_of
from jaxbertrand.support.labels import Labels
from jaxbertrand.support.memory import check_dense
from jaxbertrand.support.progress import waiting
from jaxbertrand.verdicts.first_order import FirstOrder, first_order
from jaxbertrand.verdicts.proof.bounds import all_bounds
from jaxbertrand.verdicts.proof.fringe import with_small_firms_bounded, with_small_firms_held
from jaxbertrand.verdicts.proof.moves import PROOF_RTOL, GainBounds, Obstacle
from jaxbertrand.verdicts.proof.premises import Proof, accounts_in_float64, in_float64, prove
from jaxbertrand.verdicts.search import VERIFY_LESS, Deviations, SearchTask, players_of, search


class Verdict(Indexable, Printable, eqx.Module):
    """What `verify` found. In a batch, every field has a leading axis.

    Results by firm follow `market.firm_labels`. If firms are traced, they are padded to J entries.

    Attributes:
        stationary: whether the first-order conditions hold.
        locally_optimal: whether, besides, every firm's profit is at a local maximum.
        deviation_found: whether some firm can gain. Without a proof, False means only that the
            search found no way.
        deviation_gain: the largest gain found for each firm, in units of profit, or 0.
        relative_gain: that gain over the firm's profit.
        deviation_prices: for each firm, all prices after its deviation.
        concave: whether each firm's Hessian is negative definite, which matters if stationary.
        residual: the largest ζ residual, relative to its product's price or markup.
        gain_bound: for each firm, in units of profit: no prices whatever gain more. It is infinite
            where no bound is known, and `reason` says why.
        relative_bound: that bound over the firm's profit.
        proved: for each firm, whether `gain_bound` is at most 1e-6 of its profit. It never is for
            a firm whose prices break its bounds, a capacity or a standard that has no fine.

    Examples:
        >>> market = jb.example_market()
        >>> print(jb.verify(market, [2, 2, 3]).name)
        not stationary
    """

    stationary: Bool[Array, ""]
    locally_optimal: Bool[Array, ""]
    deviation_found: Bool[Array, ""]
    deviation_gain: Float[Array, " F"]
    relative_gain: Float[Array, " F"]
    deviation_prices: Float[Array, "F J"]
    concave: Bool[Array, " F"]
    residual: Float[Array, ""]
    owners: Labels
    gain_bound: Float[Array, " F"] | float = np.inf
    relative_bound: Float[Array, " F"] | float = np.inf
    proved: Bool[Array, " F"] | bool = False
    _obstacle: Int[Array, ""] | int = 0
    _retail_only: bool = eqx.field(default=False, static=True)

    __repr__ = Printable.__repr__

    @property
    def name(self) -> Any:
        """ "not stationary", "saddle", "beaten" or "no deviation found"; an array for a batch."""
        faults = {
            "not stationary": ~np.asarray(self.stationary),
            "saddle": ~np.asarray(self.locally_optimal),
            "beaten": np.asarray(self.deviation_found),
        }
        names = np.select(list(faults.values()), list(faults), "no deviation found")
        return names.astype(object)[()]

    @property
    def reason(self) -> Any:
        """Why some firm is not proved, or "" if all are; an array for a batch."""
        unproved = ~np.atleast_1d(self.proved).all(axis=-1)
        beaten = (np.atleast_1d(self.proved) | (np.asarray(self.deviation_gain) > 0)).all(axis=-1)
        infinite = np.isinf(np.atleast_1d(self.gain_bound)).any(axis=-1)
        codes = np.asarray(self._obstacle)
        causes = {
            f"The bound does not cover {what}.": codes == code for code, what in _UNCOVERED.items()
        }
        causes[_INFINITE] = infinite
        causes["Some firm gains from other prices."] = unproved & beaten
        causes[_LOOSE] = unproved
        reasons = np.select(list(causes.values()), list(causes), "")  # The first that applies.
        return reasons.astype(object)[()]

    def __len__(self) -> int:
        return length_of(np.shape(self.stationary))

    def _describe(self) -> Sequence[Block]:
        names = np.asarray(self.name)
        proved = np.atleast_1d(self.proved)
        names = np.where((names == "no deviation found") & proved.all(axis=-1), "proved", names)
        reasons = sorted(set(np.asarray(self.reason)[names == "no deviation found"].ravel()))
        if self._retail_only:
            reasons.append(UPSTREAM)
        if names.ndim:
            groups = {name: np.flatnonzero(names == name) for name in _SENTENCES}
            return [
                f"{len(at)} of {names.size} ({listing(at)}): {_SENTENCES[name]}"
                for name, at in groups.items()
                if at.size
            ] + reasons
        blocks: list[Block] = [_SENTENCES[str(names)], *reasons]
        gains = np.asarray(self.deviation_gain)
        relative = np.broadcast_to(self.relative_gain, gains.shape)
        most = np.broadcast_to(self.relative_bound, gains.shape)
        shown = [f for f in np.argsort(-relative) if gains[f] > 0 or PROOF_RTOL < most[f] < np.inf]
        if shown:
            table = {
                "firm": np.asarray(self.owners.distinct)[shown],
                "gain": gains[shown],
                "of profit": [f"{share:.2%}" for share in relative[shown]],
                "at most": [f"{100 * x:.3g}%" if x < np.inf else "no bound" for x in most[shown]],
            }
            blocks.append(table)
        return blocks


_SENTENCES = {
    "not stationary": "Not an equilibrium: prices are not stationary.",
    "saddle": (
        "Not an equilibrium: prices are stationary, but some firm's profit is not at a maximum."
    ),
    "beaten": "Only a local equilibrium: some firm gains from a large price change.",
    "proved": (
        "A Nash equilibrium, with no profitable deviation: it is proved that no prices raise a "
        "firm's profit by more than a millionth."
    ),
    "no deviation found": (
        "A local equilibrium, and the search found no profitable deviation. That is evidence, "
        "not proof."
    ),
}
_UNCOVERED = {
    Obstacle.PRICE_FORM: "a price form of your own, nor InterpolatedPrice",
    Obstacle.COST_CURVE: "a cost curve",
    Obstacle.NESTS: (
        "nests under jit or with ownership weights, nor nests that differ in rho unless tastes are "
        "alike and price is linear"
    ),
    Obstacle.NEGATIVE_WEIGHTS: "negative weights",
    Obstacle.PRICE_LOVERS: "a draw whose utility does not fall with price",
    Obstacle.CONSUMER_COSTS: "consumer_costs",
    Obstacle.SPENDING: "spending shares, unless price enters as a log",
    Obstacle.INFEASIBLE: "a firm whose prices break their bounds, a capacity or a standard",
    Obstacle.SMALL_FIRMS: "many small firms, except with one draw and linear price",
    Obstacle.GAME: "Cournot competition or shared prices, nor a game of your own",
    Obstacle.FLOAT32: "a market that is traced while float64 is turned off",
}
_INFINITE = (
    "No finite bound was found for some firm. That happens if it has nearly all of some draw or "
    "of its nests, if a price cut could multiply its odds without limit, under log price with an "
    "alpha of 1 or less, or if its profit could not be computed."
)
UPSTREAM = (
    "This covers the retail game at these wholesale prices. Upstream, only first-order conditions "
    "were checked: not that they are a maximum, nor that a supplier cannot gain by a large move."
)
_LOOSE = "The bound is too loose for some firm. A higher effort may tighten it."


def verify(
    market: Market, prices: ArrayLike, *, rtol: float | None = None, effort: int = 1
) -> Verdict:
    """Test the first- and second-order conditions, and prove or refute that no firm can gain.

    A bound on each firm's gain comes first. The firms that it does not clear are searched: each
    price moves alone over a wide grid, and then the firm climbs from several starts. Every gain is
    confirmed by recomputing profit. With an ownership matrix, a player is a set of one firm's
    products with equal rows, and gains are in that player's weighted objective.

    A deviation must keep the firm's own capacities and standard, or pay its fine. Rivals serve
    whoever comes to them, and the price of a traded credit stays as it is. Under Cournot conduct
    rivals keep their quantities, and with `price_groups` a firm moves whole groups, in all the
    markets that those join. Those two games are only searched, and nothing is proved of them.

    Args:
        rtol: the ζ residual that counts as stationary; 1e-7, or 1e-3 in float32.
        effort: the budget of work for tightening a bound that fails at first, such as 3. Under
            `jit` it only allows the first bound more intervals.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(jb.verify(market, prices).proved)
        [ True  True]
    """
    prices = parse_prices(market, prices)
    inputs.check_count("effort", effort)
    if market.price_groups is not None:
        market.price_groups.check_prices(prices, market.available)
    return judge(market, prices, first_order(market, prices, rtol), effort=effort)


def judge(
    market: Market,
    prices: Float[Any, "... J"],
    known: FirstOrder | None,
    wanted: Bool[np.ndarray, " T"] | bool = True,
    effort: int = 1,
    exact: Market | None = None,
) -> Verdict:
    """`verify`, for the `wanted` markets. What a solve found may be `known` already.

    If the accounts of `market` were computed from others, `exact` has them computed in float64.
    """
    game = game_of(market)
    constrained = market.constrained
    if known is None or (constrained and known.effects is None):
        first = first_order(market, prices, None)
        known = first if known is None else first._replace(stationary=known.stationary)
    *batch, draws, products = market.demand.shape
    owners = market.owners
    players = players_of(market)
    firms = int(np.max(np.asarray(owners.index))) + 1 if inputs.is_concrete(owners) else products
    for shape in ((draws, products), (*batch, firms, products)):
        check_dense("verify", shape, prices.dtype, VERIFY_LESS)

    deviating = game.for_deviations(known.effects)
    limited = deviating.market.constrained
    least_gain = 10 * default_rtol(prices.dtype)  # A gain of a smaller part of profit is rounding.
    traced = not runs_now(market, prices)
    xp = jnp if traced else np
    if traced:
        market, prices, exact = jax.lax.stop_gradient((market, prices, exact))
    exact = exact or accounts_in_float64(market)
    exact_prices = in_float64(prices)
    relaxation = game_of(exact).relaxation(known.effects)
    with waiting("bounding gains"), np.errstate(all="ignore"):
        tolerance = min(least_gain, PROOF_RTOL)
        if relaxation is None:
            relaxation = Relaxation(exact)
            bounds = GainBounds.unknown(xp.asarray(exact_prices), Obstacle.GAME, xp)
        else:
            relaxed = with_small_firms_held(relaxation.relaxed, exact_prices)
            bounds = all_bounds(
                relaxed, exact_prices, players, wanted, tolerance, effort, not limited
            )
        bounds = with_small_firms_bounded(exact, exact_prices, bounds)
        payoff = player_totals(market, xp.where(market.available, known.profits, 0))
        proof = prove(relaxation, exact_prices, bounds, payoff)

    size = xp.asarray(market.size)[..., None]
    available = xp.asarray(market.available)
    deviations = Deviations(bounds.prices, size * bounds.gain, bounds.concave)
    settled = bounds.settled & proof.proved if limited else bounds.settled
    unsettled = without_small_firms(market, available & ~settled).astype(bool)
    unsettled = unsettled & np.broadcast_to(wanted, batch)[..., None]
    if traced or unsettled.any():
        task = SearchTask(
            prices, unsettled, bounds.peaks.astype(prices.dtype), known.multipliers or {}
        )
        deviations = _with_search(deviations, deviating.market, task, traced)

    is_stationary = xp.asarray(known.stationary)
    if not game.is_bertrand:
        # Prices that miss a limit or a quantity by rounding allow such a gain.
        least_gain = xp.where(is_stationary[..., None], max(least_gain, PROOF_RTOL), least_gain)
    gains = available & (deviations.gain > least_gain * xp.abs(payoff))
    deviations = deviations._replace(
        gain=xp.where(gains, deviations.gain, 0), concave=deviations.concave | ~available
    )
    fields = _by_firm(deviations, proof, payoff, players, owners, prices, firms)
    fields |= {"stationary": is_stationary, "residual": known.residual, "_obstacle": proof.obstacle}
    fields["locally_optimal"] = is_stationary & fields["concave"].all(axis=-1)
    return Verdict(**jax.tree.map(inputs.to_device, fields), owners=owners)


def _with_search(
    deviations: Deviations, market: Market, task: SearchTask, traced: bool
) -> Deviations:
    """`deviations`, with the general search's results for the products that the task wants."""
    xp = jnp if traced else np
    with waiting("searching for deviations"):
        if traced:
            searched = only_if(task.wanted.any(), lambda: search(market, task))
        else:
            searched = search(market, task)
    return jax.tree.map(
        lambda new, old: xp.where(task.wanted, new, old.astype(new.dtype)), searched, deviations
    )


def for_retail_only(verdict: Verdict) -> Verdict:
    """`verdict`, which then says in print that it does not cover the suppliers."""
    return dataclasses.replace(verdict, _retail_only=True)


def _by_firm(
    deviations: Deviations,
    proof: Proof,
    payoff: Float[Any, "... J"],
    player: Int[Any, "... J"],
    owners: Labels,
    prices: Float[Any, "... J"],
    firms: int,
) -> dict[str, Any]:
    """Give each firm the result of its player that gains most, and its players' largest bound."""
    xp = inputs.array_module(deviations, proof, owners, prices)
    dtype = prices.dtype
    index = xp.asarray(owners.index)[..., None, :]
    batch_axes = tuple(range(index.ndim - 2))
    owned = index == np.expand_dims(np.arange(firms, dtype=index.dtype)[:, None], batch_axes)

    def largest(values: Any) -> Any:
        return xp.where(owned, values[..., None, :], 0).max(axis=-1)

    def every(holds: Any) -> Any:
        return (holds[..., None, :] | ~owned).all(axis=-1)

    def relative(values: Any) -> Any:
        profit = xp.abs(payoff).astype(values.dtype)
        finite = (profit > 0) & (profit < np.inf)
        unbounded = xp.where(values == 0, 0, np.inf).astype(values.dtype)
        return xp.where(finite, values / xp.where(finite, profit, 1), unbounded)

    best = xp.where(owned, deviations.gain[..., None, :], -1).argmax(axis=-1)
    leader = xp.take_along_axis(xp.asarray(player), best, axis=-1)[..., None]
    deviates = owned & (player[..., None, :] == leader) & (deviations.gain[..., None, :] > 0)
    gain = largest(deviations.gain)
    with np.errstate(over="ignore", invalid="ignore"):
        # The cast to the user's dtype must not lower the bound, by rounding or by underflow.
        bound = proof.bound * (1 + 2 * float(np.finfo(dtype).eps))
        relative_gain = xp.take_along_axis(relative(deviations.gain), best, -1)
        better = xp.asarray(deviations.prices, dtype)[..., None, :]
        current = xp.asarray(prices, dtype)[..., None, :]
        numbers = {
            "deviation_gain": gain,
            "relative_gain": xp.where(gain > 0, relative_gain, 0),
            "deviation_prices": xp.where(deviates, better, current),
            "gain_bound": largest(xp.where(bound > 0, xp.maximum(bound, np.finfo(dtype).tiny), 0)),
            "relative_bound": largest(relative(bound)),
        }
        numbers = {name: values.astype(dtype) for name, values in numbers.items()}
    return numbers | {
        "deviation_found": deviates.any(axis=(-2, -1)),
        "concave": every(deviations.concave),
        "proved": every(proof.proved),
    }
