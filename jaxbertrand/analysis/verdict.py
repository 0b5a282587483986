"""Whether prices are an equilibrium, as far as conditions, a bound and a search can tell."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.analysis.lagrangian import Lagrangian
from jaxbertrand.analysis.search import SMALLER, Findings, players_of, search
from jaxbertrand.game.calling import over_batch, parse_prices
from jaxbertrand.game.conditions import evaluate
from jaxbertrand.game.inference import implied_unknowns
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.arrays import maxima
from jaxbertrand.numerics.batching import only_if
from jaxbertrand.proof import nested
from jaxbertrand.proof.bounds import Bounds, concrete_bounds, traced_bounds
from jaxbertrand.proof.moves import Obstacle, fixed_obstacle
from jaxbertrand.solvers.stopping import default_rtol, relative_residuals, stationary
from jaxbertrand.support import inputs
from jaxbertrand.support.compiling import program, runs_now
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.labels import Labels
from jaxbertrand.support.limits import check_dense
from jaxbertrand.support.progress import waiting

PROOF_RTOL = 1e-6


class Verdict(Printable, eqx.Module):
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
        proved: for each firm, whether `gain_bound` is at most 1e-6 of its profit.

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
        faults = (
            ~np.asarray(self.stationary),
            ~np.asarray(self.locally_optimal),
            np.asarray(self.deviation_found),
        )
        names = np.select(faults, ["not stationary", "saddle", "beaten"], "no deviation found")
        return names.astype(object)[()]

    @property
    def reason(self) -> Any:
        """Why some firm is not proved, or "" if all are; an array for a batch."""
        unproved = ~np.atleast_1d(self.proved).all(axis=-1)
        infinite = np.isinf(np.atleast_1d(self.gain_bound)).any(axis=-1)
        codes = np.asarray(self._obstacle)
        sentences = [f"The bound does not cover {what}." for what in _UNCOVERED.values()]
        reasons = np.select(
            [*(codes == code for code in _UNCOVERED), infinite, unproved],
            [*sentences, _INFINITE, _LOOSE],
            "",
        )
        return reasons.astype(object)[()]

    def _describe(self) -> Sequence[Block]:
        names, proved = np.asarray(self.name), np.atleast_1d(self.proved)
        names = np.where((names == "no deviation found") & proved.all(axis=-1), "proved", names)
        reasons = sorted(set(np.asarray(self.reason)[names == "no deviation found"].ravel()))
        reasons += [UPSTREAM] * self._retail_only
        if names.ndim:
            groups = {name: np.flatnonzero(names == name) for name in _SENTENCES}
            return [
                f"{len(at)} of {names.size} ({listing(at)}): {_SENTENCES[name]}"
                for name, at in groups.items()
                if at.size
            ] + reasons
        blocks: list[Block] = [_SENTENCES[str(names)], *reasons]
        gains, relative, most = (
            np.broadcast_to(field, np.shape(self.deviation_gain))
            for field in (self.deviation_gain, self.relative_gain, self.relative_bound)
        )
        shown = [f for f in np.argsort(-relative) if gains[f] > 0 or PROOF_RTOL < most[f] < np.inf]
        if shown:
            table: dict[str, Any] = {
                "firm": np.asarray(self.owners.distinct)[shown],
                "gain": gains[shown],
            }
            table["of profit"] = [f"{share:.2%}" for share in relative[shown]]
            blocks.append(table | {"at most": [f"{100 * share:.3g}%" for share in most[shown]]})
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
    Obstacle.PRICE_FORM: "a price form of your own",
    Obstacle.COST_CURVE: "a cost curve",
    Obstacle.NESTS: "nests, except one level with one draw and linear price, outside jit",
    Obstacle.NEGATIVE_WEIGHTS: "negative weights",
    Obstacle.PRICE_LOVERS: "a draw whose utility does not fall with price",
    Obstacle.CONSUMER_COSTS: "consumer_costs",
    Obstacle.SPENDING: "spending shares, unless price enters as a log",
}
_INFINITE = (
    "No finite bound was found for some firm. That happens if it has nearly all of some draw, if a "
    "price cut could multiply its odds without limit, or under log price with an alpha of 1 or "
    "less."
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
    whoever comes to them, and the price of a traded credit stays as it is.

    Args:
        market: one market or a batch.
        prices: the prices to judge.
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
    return judge(market, prices, _stationary(market, prices, rtol), effort=effort)


def _stationary(market: Market, prices: Float[Any, "... J"], rtol: float | None) -> tuple[Any, Any]:
    default = 1e-7 if prices.dtype.itemsize > 4 else 1e-3
    return _stationarity(market, prices, default if rtol is None else rtol)


@program
def _stationarity(market: Market, prices: Float[Array, "... J"], rtol: Any) -> tuple[Array, Array]:
    def one(market: Market, prices: Float[Array, " J"]) -> tuple[Array, Array]:
        point = evaluate(market, implied_unknowns(market, jnp.where(market.available, prices, 0)))
        moving, residual = maxima(~stationary(point, rtol), relative_residuals(point))
        return ~moving, residual

    return over_batch(one, *jax.lax.stop_gradient((market, prices)), light=True)


def judge(
    market: Market,
    prices: Float[Any, "... J"],
    known: tuple[Bool[Any, "..."], Float[Any, "..."]] | None,
    wanted: Bool[np.ndarray, " T"] | bool = True,
    effort: int = 1,
) -> Verdict:
    """`verify`, for the `wanted` markets. Stationarity and the residual may be `known` already."""
    is_stationary, residual = known or _stationary(market, prices, None)
    game = relaxed = market
    multipliers: tuple[Array, ...] = ()
    if market.constrained:
        lagrangian = Lagrangian.of(market, prices)
        game, relaxed, multipliers = lagrangian.game, lagrangian.relaxed, lagrangian.multipliers
    *batch, draws, products = market.demand.shape
    owners = market.owners
    firms = int(np.max(np.asarray(owners.index))) + 1 if inputs.is_concrete(owners) else products
    for shape in ((draws, products), (*batch, firms, products)):
        check_dense("verify", shape, prices.dtype, SMALLER)
    least = 10 * default_rtol(prices.dtype)
    with waiting("bounding gains"):
        players, bounds = _bounds(
            relaxed, prices, wanted, min(least, PROOF_RTOL), effort, not game.constrained
        )

    xp = inputs.array_module(bounds, market.size, market.available)
    size, available = xp.asarray(market.size)[..., None], xp.asarray(market.available)
    found = Findings(bounds.prices, size * bounds.gain, size * bounds.objective, bounds.concave)
    left = available & ~bounds.settled & np.broadcast_to(wanted, batch)[..., None]
    if xp is not np or left.any():
        with waiting("searching for deviations"):
            arguments = game, prices, left, bounds.peaks.astype(prices.dtype), multipliers
            searched = (
                search(*arguments) if xp is np else only_if(left.any(), lambda: search(*arguments))
            )
        found = Findings(*(xp.where(left, *pair) for pair in zip(searched, found, strict=True)))
    bound, excused = size * bounds.bound, 0
    if market.constrained:
        excused = xp.asarray(lagrangian.slack)
        found, bound = found._replace(objective=xp.asarray(lagrangian.payoff)), bound + excused
    # A constraint that is slack by the rounding of the prices allows a gain of that size.
    gains = available & (
        found.gain
        > least * xp.abs(found.objective)
        + xp.where(xp.asarray(is_stationary)[..., None], excused, 0)
    )
    found = found._replace(gain=xp.where(gains, found.gain, 0), concave=found.concave | ~available)
    bound = xp.where(available, bound, 0)
    fields = _by_firm(found, bound, players, owners, prices, firms)
    fields |= {"stationary": is_stationary, "residual": residual, "_obstacle": bounds.obstacle}
    fields["locally_optimal"] = xp.asarray(is_stationary) & fields["concave"].all(axis=-1)
    return Verdict(**jax.tree.map(inputs.to_device, fields), owners=owners)


def _bounds(
    market: Market,
    prices: Float[Any, "... J"],
    wanted: Any,
    tolerance: float,
    effort: int,
    may_search: bool,
) -> tuple[Int[Any, "... J"], Bounds]:
    """Who sets each price, and the bounds."""
    players, obstacle = players_of(market), fixed_obstacle(market)
    if not runs_now(market, prices):
        market, prices = jax.lax.stop_gradient((market, prices))
        if obstacle:
            return players, Bounds.unknown(prices, obstacle, jnp)
        return players, over_batch(
            functools.partial(traced_bounds, tolerance=tolerance, effort=effort),
            market,
            prices,
            jnp.asarray(players),
        )
    if obstacle and not nested.covers(market):
        return players, Bounds.unknown(np.asarray(prices), obstacle, np)
    # A single market is a batch of one here.
    lift = (lambda a: np.asarray(a)[None]) if prices.ndim == 1 else np.asarray
    batch, rows, setters = jax.tree.map(lift, (market, prices, players))
    wanted = np.broadcast_to(wanted, len(rows))
    found = concrete_bounds(batch, rows, setters, wanted, tolerance, effort, may_search)
    return players, jax.tree.map(lambda a: a[0] if prices.ndim == 1 else a, found)


def _by_firm(
    found: Findings, bound: Any, player: Any, owners: Labels, prices: Any, firms: int
) -> dict[str, Any]:
    """Give each firm the result of its player that gains most, and its players' largest bound."""
    xp, dtype = inputs.array_module(found, owners, prices), prices.dtype
    index = xp.asarray(owners.index)[..., None, :]
    owned = index == np.arange(firms, dtype=index.dtype).reshape(*[1] * (index.ndim - 2), -1, 1)

    def largest(values: Any) -> Any:
        return xp.where(owned, values[..., None, :], 0).max(axis=-1)

    def relative(values: Any) -> Any:
        profit = xp.abs(found.objective)
        return xp.where(
            profit > 0, values / xp.where(profit > 0, profit, 1), xp.where(values > 0, np.inf, 0)
        )

    best = xp.where(owned, found.gain[..., None, :], -1).argmax(axis=-1)
    leader = xp.take_along_axis(xp.asarray(player), best, axis=-1)[..., None]
    deviates = owned & (player[..., None, :] == leader) & (found.gain[..., None, :] > 0)
    gain = largest(found.gain)
    with np.errstate(over="ignore", invalid="ignore"):
        bound = bound * (1 + 2 * np.finfo(dtype).eps)  # The cast must not round it down.
        numbers = {
            "deviation_gain": gain,
            "relative_gain": xp.where(
                gain > 0, xp.take_along_axis(relative(found.gain), best, -1), 0
            ),
            "deviation_prices": xp.where(
                deviates, *(xp.asarray(p)[..., None, :] for p in (found.prices, prices))
            ),
            "gain_bound": largest(bound),
            "relative_bound": largest(relative(bound)),
        }
        numbers = {name: values.astype(dtype) for name, values in numbers.items()}
    return numbers | {
        "deviation_found": deviates.any(axis=(-2, -1)),
        "concave": (found.concave[..., None, :] | ~owned).all(axis=-1),
        "proved": numbers["relative_bound"] <= PROOF_RTOL,
    }
