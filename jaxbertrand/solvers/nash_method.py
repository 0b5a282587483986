"""Newton's method on all players' first-order conditions, with safeguards.

Plain Newton steps find minima as gladly as maxima, and may leap anywhere. So each player's Hessian
is made negative definite, which turns its step uphill, and steps are damped until the linear model
foretells their result. Damped steps follow every player's gradient, and undamped ones are Newton's.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.failures import watch
from jaxbertrand.games.smooth import Position, SmoothGame
from jaxbertrand.numerics.arrays import dot, ratio, select
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.solvers.driver import Judge, Loop, Ruling, Run, Step, first_status, iterate
from jaxbertrand.solvers.status import Code

_MOST_STEPS = 200
_FIRST_DAMPING = 0.05
_MOST_DAMPING = 1e9
# A step is refused if the model misses by more than the first, and damped less below the second.
_POOR = 0.75
_GOOD = 0.25
# Choices that have grown so many times have run away.
_RUNAWAY = 1e12
# How far from a start at which the payoffs fail others are tried, in units of each choice.
_NUDGES = (1e-3, 1e-2, 1e-1, -1e-1)
# How far a player is moved, in those units, to see whether it gains.
_PROBE = 0.02
# How many times a player who does may be moved on.
_MOST_ESCAPES = 4
# How many times the choices that are held at bounds may be revised within a step.
_BOUND_ROUNDS = 20


def _tolerances(dtype: np.dtype) -> tuple[float, float]:
    return (1e-10, 1e-6) if dtype.itemsize > 4 else (1e-6, 2e-4)


class Model(NamedTuple):
    """The last position that was accepted, and the largest `size` that each choice has had."""

    position: Position
    size: Float[Array, " n"]

    @property
    def units(self) -> Float[Array, " n"]:
        """A choice that has always been 0 is measured by its own Newton step, up to 1."""
        position = self.position
        step = jnp.abs(ratio(position.slopes, jnp.diagonal(position.jacobian)))
        guess = jnp.where((step > 0) & (step < 1), step, 1)
        return jnp.where(self.size > 0, self.size, guess)

    @property
    def scales(self) -> Float[Array, " n"]:
        """How large each slope can be within one unit of every choice."""
        position = self.position
        scales = jnp.abs(position.slopes) + dot(jnp.abs(position.jacobian), self.units)
        return jnp.where(scales > 0, scales, 1)

    def residuals(self, game: SmoothGame) -> Float[Array, " n"]:
        """Each slope on its scale, or 0 at a binding bound. No choice of units changes it."""
        position = self.position
        pinned = game.pinned(position.choices, position.slopes)
        return jnp.where(pinned, 0, jnp.abs(position.slopes) / self.scales)

    def is_settled(self, game: SmoothGame, stagnant: Any) -> Bool[Array, " n"]:
        """The test is looser once steps are `stagnant`, since solves leave noise in slopes."""
        position = self.position
        tight, loose = _tolerances(position.choices.dtype)
        # Choices are measured by their present size, unless they go to 0.
        present = self._replace(size=jnp.maximum(jnp.abs(position.choices), self.size * loose**0.5))
        residuals = present.residuals(game)
        # One that began at 0 has no size. Both its step and the gain from that must be negligible.
        curvature = jnp.abs(jnp.diagonal(position.jacobian))
        reach = jnp.minimum(jnp.sqrt(ratio(jnp.abs(position.payoffs)[game.players], curvature)), 1)
        negligible = jnp.abs(position.slopes) <= 100 * tight * reach * curvature
        return (residuals <= tight) | (stagnant & ((residuals <= loose) | negligible))

    def hessians(self, game: SmoothGame, among: Bool[Array, " n"]) -> Float[Array, "n n"]:
        """Each player's Hessian in those of its choices, over `balance` on both sides."""
        together = (game.players[:, None] == game.players[None]) & among[:, None] & among[None]
        blocks = jnp.where(together, self.position.jacobian, 0)
        return (blocks + blocks.T) / 2 / self.balance[:, None] / self.balance[None]

    @property
    def balance(self) -> Float[Array, " n"]:
        return jnp.sqrt(self.scales) / jnp.sqrt(self.units)

    def newton_matrix(self, game: SmoothGame, damping: Float[Array, ""]) -> Float[Array, "n n"]:
        """Minus the Jacobian, scaled and damped, with each player's convexity turned around."""
        position = self.position
        free = ~game.pinned(position.choices, position.slopes)
        values, vectors = factorise("eigh", self.hessians(game, free))
        convex = dot(vectors * jnp.maximum(values, 0)[None], vectors.T)
        jacobian = position.jacobian - 2 * self.balance[:, None] * convex * self.balance[None]
        identity = jnp.eye(free.size, dtype=jacobian.dtype)
        return damping * identity - jacobian * self.units[None] / self.scales[:, None]

    def error(self, game: SmoothGame, matrix: Float[Array, "n n"], trial: Position) -> Array:
        """By what part the model misses the slopes or the payoffs at `trial`."""
        position = self.position
        move = trial.choices - position.choices
        expected = position.slopes + dot(position.jacobian, move)
        held = game.pinned(trial.choices, trial.slopes) & game.pinned(trial.choices, expected)
        miss = jnp.where(held, 0, (trial.slopes - expected) / self.scales)
        of_slopes = ratio(jnp.abs(miss).max(), self.residuals(game).max())
        # In a narrow valley a large miss takes only a short step to make good.
        correction = _solve_holding(matrix, held, miss)
        of_steps = ratio(jnp.abs(correction).max(), jnp.abs(move / self.units).max())
        # A leap over a hill may land where slopes are as expected, but payoffs then are not.
        gradients = jnp.stack([position.gradients, trial.gradients])
        changes = jnp.where(move[None, None] == 0, 0, gradients * move[None, None]) / 2
        surprise = jnp.abs(trial.payoffs - position.payoffs - changes.sum(axis=(0, 2)))
        rounding = jnp.finfo(move.dtype).eps ** 0.5 * jnp.abs(position.payoffs)
        of_payoffs = ratio(surprise, jnp.abs(changes).sum(axis=(0, 2)) + rounding).max()
        error = jnp.maximum(jnp.fmin(of_slopes, of_steps), of_payoffs)
        return jnp.where(jnp.any(move != 0), error, np.inf)

    def step(self, game: SmoothGame, matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
        """The choices at which the model meets its conditions within the bounds.

        If none are found it gives the present ones, which calls for more damping.
        """
        x = self.position.choices
        wanted = self.position.slopes / self.scales
        low = (game.lower - x) / self.units
        high = (game.upper - x) / self.units

        def sides(aim: Float[Array, " n"]) -> Int[Array, " n"]:
            return jnp.where(aim <= low, -1, jnp.where(aim >= high, 1, 0)).astype("int32")

        def solve(last: _Trial) -> _Trial:
            """Hold at its bound each choice that would cross it, and solve for the others."""
            held = last.sides != 0
            bound = jnp.where(last.sides < 0, low, high)
            move = _solve_holding(matrix, held, jnp.where(held, bound, wanted))
            pressure = jnp.where(held, wanted - dot(matrix, move), 0)
            new = sides(jnp.where(held, bound, move) + pressure)
            return _Trial(move, new, jnp.any(new != last.sides), last.rounds + 1)

        pushed = jnp.where(game.lower == game.upper, -1, jnp.sign(wanted)).astype("int32")
        held = jnp.where(game.pinned(x, wanted), pushed, 0)
        first = _Trial(jnp.zeros_like(x), held, jnp.bool_(True), jnp.int32(0))
        last = jax.lax.while_loop(lambda t: t.changed & (t.rounds < _BOUND_ROUNDS), solve, first)
        moved = jnp.where(last.sides > 0, game.upper, x + last.move * self.units)
        moved = game.project(jnp.where(last.sides < 0, game.lower, moved))
        return jnp.where(last.changed | ~jnp.isfinite(moved).all(), x, moved)


class _Trial(NamedTuple):
    """A move, and the bound that each choice is then to be held at: −1, 0 for none, or 1."""

    move: Float[Array, " n"]
    sides: Int[Array, " n"]
    changed: Bool[Array, ""]
    rounds: Int[Array, ""]


def _solve_holding(
    matrix: Float[Array, "n n"], held: Bool[Array, " n"], rhs: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The `held` entries of the solution are those of `rhs`."""
    identity = jnp.eye(held.size, dtype=matrix.dtype)
    return factorise("solve", jnp.where(held[:, None], identity, matrix), rhs)


class _Referee(Judge):
    """Accepts or refuses each step, and sets the `damping` of the next."""

    game: SmoothGame
    model: Model
    damping: Float[Array, ""]
    matrix: Float[Array, "n n"]
    first_units: Float[Array, " n"]
    nudges: Int[Array, ""]

    def after(self, trial: Position) -> tuple["_Referee", Bool[Array, ""]]:
        model = self.model
        has_begun = model.position.is_sound
        error = jnp.where(has_begun, model.error(self.game, self.matrix, trial), _GOOD)
        accepted = trial.is_sound & (error <= _POOR)
        model = select(accepted, Model(trial, jnp.maximum(model.size, abs(trial.choices))), model)
        less = jnp.where(error < _GOOD, self.damping * jnp.clip(error, 1e-3, 0.1), self.damping)
        more = jnp.where(has_begun, jnp.maximum(4 * self.damping, _FIRST_DAMPING / 4), self.damping)
        damping = jnp.maximum(jnp.where(accepted, less, more), jnp.finfo(error.dtype).eps)
        referee = dataclasses.replace(
            self,
            model=model,
            damping=damping,
            matrix=model.newton_matrix(self.game, damping),
            first_units=jnp.where(has_begun, self.first_units, jnp.maximum(model.units, 1)),
            nudges=self.nudges + ~model.position.is_sound,
        )
        return referee, accepted

    def __call__(self, trial: Position, steps: Int[Array, ""], stuck: Any) -> Ruling:
        referee, accepted = self.after(trial)
        model = referee.model
        is_sound = model.position.is_sound
        before = self.model.residuals(self.game).max()
        stagnant = self.model.position.is_sound & ~(model.residuals(self.game).max() < before / 2)
        stagnant &= ~accepted | (self.damping < _FIRST_DAMPING / 50)
        status = first_status(
            (referee.nudges > len(_NUDGES), Code.NONFINITE),
            (is_sound & model.is_settled(self.game, stagnant).all(), Code.CONVERGED),
            (jnp.any(model.size > _RUNAWAY * referee.first_units), Code.RUNAWAY),
            (referee.damping > _MOST_DAMPING, Code.STALLED),
            (steps >= self.max_steps, Code.MAX_STEPS),
        )
        return Ruling(status, accepted, referee)


class Search(NamedTuple):
    """Where a search ended and why, and whether each player is at a local maximum there."""

    model: Model
    status: Int[Array, ""]
    steps: Int[Array, ""]
    locally_optimal: Bool[Array, " P"]


class _Round(NamedTuple):
    """The search to report, and the choices from which one more is `wanted`."""

    best: Search
    start: Float[Array, " n"]
    wanted: Bool[Array, ""]
    rounds: Int[Array, ""]


def search(game: SmoothGame, start: Float[Array, " n"]) -> Search:
    """Find stationary choices. While some player is at no maximum there, move it on and try again.

    If that finds nothing better, the first point is reported.
    """
    # Only traced bounds can have crossed.
    start = jnp.where(game.lower <= game.upper, game.project(start), np.nan)

    def try_again(last: _Round) -> _Round:
        latest, escape = _examined(game, _settle(game, last.start, last.best.model.size))
        converged = latest.status == Code.CONVERGED.value
        is_better = converged & (latest.locally_optimal.sum() > last.best.locally_optimal.sum())
        best = select((last.rounds == 0) | is_better, latest, last.best)
        best = best._replace(steps=last.best.steps + latest.steps)
        moves_on = jnp.any(escape != latest.model.position.choices)
        wanted = converged & moves_on & (last.rounds < _MOST_ESCAPES)
        return _Round(best, escape, wanted, last.rounds + 1)

    unbegun = Model(game.unevaluated(start), jnp.abs(start))
    nobody = jnp.zeros(len(game.makes), bool)
    nothing = Search(unbegun, jnp.int32(Code.RUNNING), jnp.int32(0), nobody)
    first = _Round(nothing, start, jnp.bool_(True), jnp.int32(0))
    return jax.lax.while_loop(lambda last: last.wanted, try_again, first).best


def _settle(game: SmoothGame, start: Float[Array, " n"], size: Float[Array, " n"]) -> Loop:
    """The state of each step is the referee's, as it stood before the latest evaluation."""
    blank = game.unevaluated(start)
    referee = _Referee(
        rtol=None,
        max_steps=_MOST_STEPS,
        game=game,
        model=Model(blank, size),
        damping=jnp.asarray(_FIRST_DAMPING, start.dtype),
        matrix=blank.jacobian,
        first_units=size,
        nudges=jnp.int32(0),
    )

    def method(trial: Position, before: _Referee, run: Run, kept: Any) -> Step:
        now, _ = before.after(trial)
        step = now.model.step(game, now.matrix)
        return Step(jnp.where(now.model.position.is_sound, step, nudged(now.nudges)), now)

    def nudged(count: Int[Array, ""]) -> Float[Array, " n"]:
        """Towards the farther bound, since payoffs such as √x have no slope at the nearer one."""
        inwards = jnp.where(game.upper - start >= start - game.lower, 1, -1)
        units = jnp.minimum(jnp.where(size > 0, size, 1), game.upper - game.lower)
        return game.project(start + jnp.array(_NUDGES, start.dtype)[count - 1] * inwards * units)

    return iterate(game, method, referee, Step(start, referee), Run(blank))


def _examined(game: SmoothGame, loop: Loop) -> tuple[Search, Float[Array, " n"]]:
    """The result of `loop`, and its choices with each player who gains by a small move so moved.

    Each is tried both ways along its direction of least concavity, which settles the cases that
    its Hessian leaves open.
    """
    model = loop.step.state.model
    position = model.position
    x = position.choices
    free = ~game.pinned(x, position.slopes)
    settled = model.is_settled(game, stagnant=True)
    flat = jnp.finfo(x.dtype).eps ** 0.6

    def examine(player: tuple[Array, Array]) -> tuple[Bool[Array, ""], Float[Array, " n"]]:
        number, own = player
        moving = own & free
        others = jnp.diag(jnp.where(moving, 0, -10 * x.size)).astype(x.dtype)
        values, vectors = factorise("eigh", model.hessians(game, moving) + others)
        direction = jnp.where(moving, vectors[:, -1] / model.balance, 0)
        direction = _PROBE * ratio(direction, jnp.abs(direction / model.units).max())
        probes = jax.vmap(game.project)(jnp.stack([x + direction, x - direction]))
        payoffs, marks = jax.lax.map(lambda probe: watch(game.payoffs, probe), probes)
        gains = payoffs[:, number] - position.payoffs[number]
        counts = jnp.any(probes != x[None], axis=1) & ~marks.failed & ~jnp.isnan(gains)
        gain = jnp.where(counts, gains, -np.inf).max()
        rounding = 10 * flat * jnp.abs(position.payoffs[number])
        moves_on = (gain > rounding) | (counts.any() & (values[-1] > flat))
        is_peak = ~moves_on & ((values[-1] < -flat) | (counts.any() & (gain < -rounding)))
        best = probes[jnp.where(counts, gains, -np.inf).argmax()]
        is_optimal = is_peak & position.is_sound & jnp.all(settled | ~own)
        return is_optimal, jnp.where(moves_on, best, x)

    everyone = np.arange(len(game.makes), dtype="int32")
    optimal, moved = jax.lax.map(examine, (everyone, game.makes))
    escape = moved[game.players, np.arange(x.size)]
    return Search(model, loop.run.status, loop.run.steps, optimal), escape
