"""`nash`: an equilibrium of the choices that are made before prices."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.failures import report_failures, report_price_lovers
from jaxbertrand.backend.traced import Traced
from jaxbertrand.games.smooth import SmoothGame
from jaxbertrand.market.price_lovers import EFFECTS
from jaxbertrand.numerics.arrays import dense_jacobian
from jaxbertrand.numerics.implicit import implicit_root
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.numerics.response import Root, Shortcuts
from jaxbertrand.solvers.nash_method import search
from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.indexing import Indexable, length_of
from jaxbertrand.support.progress import waiting


class GameStatus(Status):
    """A `Status` whose sentences are about the choices in a game."""

    _UNIT: ClassVar[str] = "game"
    _SENTENCES: ClassVar[dict[Code, str]] = {
        Code.CONVERGED: "Converged: every player's first-order conditions hold.",
        Code.MAX_STEPS: (
            "Not converged: the step limit was reached. The game may have no equilibrium. Go on "
            "from these choices, try another start, or set bounds."
        ),
        Code.STALLED: (
            "Not converged: no step from these choices could be trusted. Payoffs may have a kink "
            "or a jump here, or a solve may fail just beyond. Try another start, or set bounds."
        ),
        Code.RUNAWAY: (
            "Not converged: choices ran away, so some payoff seems to have no maximum. Set lower "
            "or upper."
        ),
        Code.NONFINITE: (
            "Not converged: at the start and near it, a solve failed, or the payoffs or their "
            "derivatives were not finite. Call payoffs(start) to see why."
        ),
    }

    __hash__ = Status.__hash__
    __eq__ = Status.__eq__
    __repr__ = Status.__repr__


class NashEquilibrium(Indexable, Printable, eqx.Module):
    """What `nash` found.

    Attributes:
        choices, payoffs: if the search failed they belong to its last sound point, and their
            derivatives are NaN.
        converged: whether every player's first-order conditions hold, at choices where every solve
            within the payoffs converged.
        status: why the search stopped.
        locally_optimal: for each player, whether its payoff is at a strict local maximum.
        steps: the number of points that were tried after the start.

    Examples:
        >>> result = jb.nash(lambda q: q * (1 - q.sum()), [0.0, 0.0], players=[0, 1])
        >>> print(result.converged, result.locally_optimal)
        True [ True  True]
    """

    choices: Float[Array, " n"]
    payoffs: Float[Array, " P"]
    converged: Bool[Array, ""]
    status: Status
    locally_optimal: Bool[Array, " P"]
    steps: Int[Array, ""]

    __repr__ = Printable.__repr__

    def __len__(self) -> int:
        return length_of(self.status.shape)

    def _describe(self) -> Sequence[Block]:
        if self.status.shape:
            return [str(self.status)]
        choices = np.ravel(self.choices)
        by_player = {"player": np.arange(self.payoffs.size), "payoff": self.payoffs}
        by_player["local maximum"] = self.locally_optimal
        return [str(self.status), {"choice": np.arange(choices.size), "value": choices}, by_player]


def nash(
    payoffs: Callable[[Array], Any],
    start: ArrayLike,
    players: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> NashEquilibrium:
    """Find choices from which no player gains by a small change of its own.

    With one player it finds a maximum. A numerical failure is a `status`, and outside `jit` also a
    warning. Derivatives in the bounds and in whatever `payoffs` closes over are implicit.

    Args:
        payoffs: takes all choices, and gives one number for each player. It is traced, must have
            two derivatives, and may call `solve`.
        start: (n,), where the search begins. It is moved within the bounds.
        players: (n,), the position among the payoffs of the player who makes each choice.
        lower, upper: bounds, scalar or (n,). Equal bounds fix a choice.

    Examples:
        >>> result = jb.nash(lambda q: q * (1 - q.sum()), [0.0, 0.0], players=[0, 1], lower=0)
        >>> print(np.round(result.choices, 3))
        [0.333 0.333]
    """
    if not callable(payoffs):
        raise TypeError(f"payoffs must be a function of the choices, got {type(payoffs).__name__}.")
    align = Alignment()
    start = inputs.numbers("start", align("start", start, "J"))
    inputs.check_finite("start", start)
    if not start.size:
        raise ValueError("start is empty; expected an entry for each choice.")
    bounds = _parse_bounds(align("lower", lower, "J"), align("upper", upper, "J"), start)

    def of_vector(choices: Float[Array, " n"]) -> Float[Array, " P"]:
        return _parse_payoffs(payoffs(choices.reshape(start.shape)), choices.dtype)

    traced = Traced.of(of_vector, start.ravel())
    players = _parse_players(align("players", players, "J"), start.shape, traced.shapes.size)
    with waiting("solving the game"):
        root = _equilibrium(SmoothGame(traced, players.ravel(), *bounds), start.ravel())
        jax.block_until_ready(root)
    choices = inputs.to_device(inputs.as_array(root.x).reshape(start.shape))
    price_lovers = root.report.pop("price_lovers")
    result = NashEquilibrium(choices, root.outputs, root.found, **root.report)
    _warn_about(result, price_lovers)
    return result


@program
def _equilibrium(game: SmoothGame, start: Float[Array, " n"]) -> Root:
    return implicit_root(_search, SmoothGame.equations, game, start, Shortcuts(_solve_densely))


def _search(game: SmoothGame, start: Float[Array, " n"]) -> Root:
    model, status, steps, locally_optimal = search(game, start)
    position = model.position
    pinned = game.pinned(position.choices, position.slopes)
    diagonal = jnp.where(pinned, 1, model.scales / model.units)
    report = {
        "status": GameStatus(status),
        "locally_optimal": locally_optimal,
        "steps": steps,
        "price_lovers": position.marks.price_lovers,
    }
    converged = status == Code.CONVERGED.value
    return Root(position.choices, position.payoffs, converged, model.units, diagonal, report)


def _solve_densely(
    game: SmoothGame, root: Root, transposed: bool, rhs: Float[Array, " n"]
) -> Float[Array, " n"]:
    """A game has few choices, and its Jacobian may be one on which GMRES stalls."""
    rows = 1 / (root.units * root.diagonal)
    jacobian = dense_jacobian(lambda x: game.equations(x)[0], root.x)
    scaled = rows[:, None] * jacobian * root.units[None]
    if transposed:
        return rows * factorise("solve", scaled.T, root.units * rhs)
    return root.units * factorise("solve", scaled, rows * rhs)


def _warn_about(result: NashEquilibrium, price_lovers: Int[Array, ""]) -> None:
    report_failures(~(result.converged & result.locally_optimal.all()))
    if not inputs.is_concrete(result.status):
        report_price_lovers(price_lovers)
        return
    if lovers := int(price_lovers):
        inputs.warn(f"In a market of the payoffs, {lovers} draws like high prices. {EFFECTS}")
    if not result.converged:
        inputs.warn(str(result.status))
    elif (doubtful := np.flatnonzero(~np.asarray(result.locally_optimal))).size:
        inputs.warn(
            f"These choices are stationary, but the payoff of player {listing(doubtful)} is not "
            "shown to be at a maximum. It may be at a minimum or a saddle, or be flat in some "
            "choice. Try another start, or set bounds."
        )


def _parse_bounds(lower: Any, upper: Any, start: Any) -> tuple[Any, Any]:
    def bound(name: str, value: Any, none: float) -> Any:
        value = none if value is None else value
        array = inputs.spread(name, value, "one for each choice", start.shape, start.dtype)
        expected = f"a finite number, or {none} for no bound"
        inputs.check_values(name, array, lambda a: np.isfinite(a) | (a == none), expected)
        return inputs.as_array(array)

    lower = bound("lower", lower, -np.inf)
    upper = bound("upper", upper, np.inf)
    if inputs.is_concrete(upper):
        inputs.check_values("lower", lower, lambda a: a <= upper, "at most upper")
    return lower.ravel(), upper.ravel()


def _parse_payoffs(result: Any, dtype: np.dtype) -> Float[Array, " P"]:
    try:
        array = jnp.asarray(result, dtype)
    except (TypeError, ValueError):
        raise TypeError(
            f"payoffs must return one number for each player, got {type(result).__name__}."
        ) from None
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"payoffs returned shape {array.shape}; expected one number for each player."
        )
    return array.ravel()


def _parse_players(players: Any, shape: tuple[int, ...], count: int) -> Int[Any, "..."]:
    xp = inputs.array_module(players)
    players = xp.asarray(players)
    if players.dtype.kind not in "iu":
        raise TypeError(
            "players must be integers, each the position among the payoffs of the player who "
            f"makes that choice; got {players.dtype}."
        )
    inputs.check_shape("players", players, "the player who makes each choice", shape)
    expected = f"a position from 0 to {count - 1}, since payoffs returns {count} numbers"
    inputs.check_values("players", players, lambda p: (p >= 0) & (p < count), expected)
    if xp is np and (idle := np.setdiff1d(np.arange(count), players)).size:
        raise ValueError(
            f"payoffs returns {count} numbers, but player {idle[0]} has no choice: no entry of "
            f"players is {idle[0]}. Return only the payoffs of those who choose."
        )
    return players.astype("int32")
