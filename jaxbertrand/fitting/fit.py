"""Minimise a loss that runs through equilibria, with any optax optimiser."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from tqdm import tqdm

from jaxbertrand.backend.compiling import program
from jaxbertrand.fitting.parameters import FreeParameters
from jaxbertrand.fitting.updates import Answer, initial_state, lbfgs, next_update
from jaxbertrand.solvers.inversion import Inversion
from jaxbertrand.solvers.solution import Solution
from jaxbertrand.support import inputs
from jaxbertrand.support.display import Block, Printable

if TYPE_CHECKING:
    import optax

_MOST_HALVINGS = 20
"""How often a step is cut back while markets fail."""
_PATIENCE = 5
_UNCHANGED = 1e-14
"""A fit stops if so many losses in a row differ by no more than this part of the last."""

Reason = Literal["gradient", "no_progress", "max_steps", "failed", "interrupted"]
_REASONS = {
    "gradient": "Converged: the gradient is below gtol.",
    "no_progress": "Stopped: the loss no longer changes, though the gradient is above gtol.",
    "max_steps": (
        "Not converged: the step limit was reached. Raise max_steps, or fit again from here."
    ),
    "failed": (
        "Not converged: markets failed, or the loss or its gradient was not finite, at the start "
        "or however far the step was cut back. Try other starting values, or constrain the "
        "parameters."
    ),
    "interrupted": "Interrupted: these are the last accepted parameters.",
}


class FitHistory(NamedTuple):
    """The start and each accepted step. `backoffs` counts the failed trials before it."""

    loss: Float[np.ndarray, " steps+1"]
    gradient: Float[np.ndarray, " steps+1"]
    backoffs: Int[np.ndarray, " steps+1"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Printable):
    """The last parameters at which every market was solved, and how they were reached.

    `start` holds the prices or mean utilities at those parameters, if the fit was given a start.

    Examples:
        >>> result = jb.fit(lambda x: (x - 3) ** 2, 0.0, progress=False)
        >>> print(result.converged, result.reason)
        True gradient
    """

    parameters: Any
    start: Any
    reason: Reason
    history: FitHistory

    @property
    def loss(self) -> float:
        return float(self.history.loss[-1])

    @property
    def steps(self) -> int:
        return len(self.history.loss) - 1

    @property
    def converged(self) -> bool:
        return self.reason == "gradient"

    def _blocks(self) -> Sequence[Block]:
        return [
            _REASONS[self.reason],
            f"Loss {self.loss:.6g} and largest gradient {self.history.gradient[-1]:.1e} after "
            f"{self.steps} steps, with {self.history.backoffs.sum()} failed trials.",
        ]


class _HistoryRow(NamedTuple):
    """One row of a `FitHistory`."""

    loss: float
    gradient: float
    backoffs: int


class _LossEvaluation(NamedTuple):
    """It is `sound` if every market was solved, and the loss and its gradient are finite."""

    free: Float[Array, " P"]
    value: Float[Array, ""]
    gradient: Float[Array, " P"]
    start: Any
    sound: Bool[Array, ""]


class _Objective(NamedTuple):
    """A loss on the markets in `rows`, or on all. Fits that share one share its compilation."""

    loss: Callable[..., Any]
    template: FreeParameters
    data: Any
    rows: Int[np.ndarray, " n"] | None

    def objective(self, free: Float[Array, " P"], start: Any) -> tuple[Array, tuple[Any, Array]]:
        given = {k: tree for k, tree in (("data", self.data), ("start", start)) if tree is not None}
        if self.rows is not None:
            given = jax.tree.map(
                lambda leaf: leaf[self.rows] if eqx.is_array(leaf) else leaf, given
            )
        value, reached, solved = _unpack(
            self.loss(self.template.filled(free), **given), start is not None
        )
        if start is not None:
            start = reached if self.rows is None else start.at[self.rows].set(reached)
        return value, (start, solved & jnp.isfinite(value))


@functools.partial(program, jit=eqx.filter_jit)
def _evaluate(problem: _Objective, free: Float[Any, " P"], start: Any) -> _LossEvaluation:
    output, gradient = jax.value_and_grad(problem.objective, has_aux=True)(free, start)
    value, auxiliary = output
    start, sound = auxiliary
    return _LossEvaluation(free, value, gradient, start, sound & jnp.isfinite(gradient).all())


def _step(
    problem: _Objective, rows: Any, optimizer: Any, state: Any, at: _LossEvaluation
) -> tuple[_LossEvaluation, Any, int]:
    """The next trial, on the markets in `rows`; the next state; and the failures on the way."""
    trials: list[_LossEvaluation] = []

    def attempt(problem: _Objective, free: Float[Any, " P"]) -> _LossEvaluation:
        trials.append(_evaluate(problem, free, at.start))
        return trials[-1]

    def answer(free: Float[Array, " P"]) -> Answer:
        trial = attempt(problem, free)
        return (trial.value, trial.gradient) if trial.sound else (np.inf, 0.0)

    update, state = next_update(
        optimizer, problem.template, state, at.free, (at.value, at.gradient), answer
    )
    origin = np.asarray(at.free)
    move = np.asarray(update)
    rounding = 4 * np.finfo(origin.dtype).eps * (np.abs(origin) + np.abs(move))
    for halvings in range(_MOST_HALVINGS):
        moved = origin + move * 0.5**halvings
        # A line search has been there already, unless the markets have changed since.
        seen = [t for t in trials if np.all(np.abs(np.asarray(t.free) - moved) <= rounding)]
        trial = seen[0] if seen and rows is None else attempt(problem._replace(rows=rows), moved)
        if trial.sound:
            break
    return trial, state, sum(not trial.sound for trial in trials)


def fit(
    loss: Callable[..., Any],
    parameters: Any,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    data: Any = None,
    start: Any = None,
    fixed: Any = False,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    max_steps: int = 500,
    gtol: float = 1e-6,
    progress: bool = True,
) -> Fit:
    """Minimise `loss` over the floats in a tree of `parameters`. Each step is compiled.

    A trial at which any market fails is never accepted: the step is cut back, with a warning.

    Args:
        loss: `loss(parameters, data=..., start=...)`, with each keyword only if it is given here.
            It returns a scalar, or a scalar and the `Solution` or `Inversion` behind it.
        optimizer: `optax.lbfgs()` by default. It sees the tree's floats, with zeros where fixed.
        data: a tree of arrays. For minibatches, each has a leading axis of markets.
        start: the first starting prices or mean utilities. Later ones come from the last result.
        fixed: what to hold: a prefix of the parameter tree, with booleans or boolean arrays.
        batch_size, key: draw this many markets for each step, without replacement.
        gtol: stop when no entry of the gradient exceeds this. Minibatches run to `max_steps`.
        parameters: where to start.
        max_steps: the most steps of the optimiser.

    Examples:
        >>> result = jb.fit(lambda x: (x - 3) ** 2, 0.0, progress=False)
        >>> print(np.round(result.parameters, 3))
        3.0
    """
    inputs.check_count("max_steps", max_steps, least=0)
    template = FreeParameters.parse(parameters, fixed)
    free = np.asarray(template.pick(template.parameters))
    optimizer = optimizer or lbfgs()
    batches = _batches(data, start, batch_size, key)
    problem = _Objective(loss, template, data, next(batches))
    state = initial_state(optimizer, template, free)
    at = _evaluate(problem, free, None if start is None else inputs.numbers("start", start))
    history = [_entry(at, 0)]
    failed = 0
    tolerance = None if batch_size else gtol
    reason = _reason(history, max_steps, tolerance) if at.sound else "failed"
    with tqdm(total=max_steps, unit="step", disable=not progress) as bar:
        try:
            while reason is None:
                rows = next(batches)
                trial, state, backoffs = _step(problem, rows, optimizer, state, at)
                failed += backoffs
                if not trial.sound:
                    reason = "failed"
                    break
                problem = problem._replace(rows=rows)
                at = trial
                history.append(_entry(at, backoffs))
                bar.set_postfix(loss=history[-1].loss, failed_trials=failed, refresh=False)
                bar.update()
                reason = _reason(history, max_steps, tolerance)
        except KeyboardInterrupt:
            reason = "interrupted"
    if failed:
        inputs.warn(
            f"Markets failed, or the loss was not finite, at {failed} trial steps; fit backed off "
            "from each."
        )
    if reason in ("failed", "interrupted"):
        inputs.warn(_REASONS[reason])
    columns = FitHistory(*map(np.array, zip(*history, strict=True)))
    return Fit(template.filled(at.free), at.start, reason, columns)


def _unpack(output: Any, needs_start: bool) -> tuple[Array, Any, Array]:
    """The loss, the next start, and whether every market was solved."""
    value, result = output if isinstance(output, tuple) else (output, None)
    if isinstance(result, Solution | Inversion):
        reached = result.prices if isinstance(result, Solution) else result.mean_utilities
        return value, reached, result.converged.all()
    if needs_start or result is not None:
        raise TypeError(
            "loss must return (value, solution), with a Solution or Inversion to start from next."
        )
    return value, None, jnp.bool_(True)


def _batches(
    data: Any, start: Any, size: int | None, key: Any
) -> Iterator[Int[np.ndarray, " n"] | None]:
    if size is None:
        while True:
            yield None
    inputs.check_count("batch_size", size)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves((data, start)) if eqx.is_array(leaf)}
    if data is None or key is None or len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "batch_size needs a key, and data and start with one leading axis of markets."
        )
    (markets,) = lengths.pop()
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    if size > markets:
        raise ValueError(f"batch_size is {size}; expected at most the {markets} markets in data.")
    while True:
        yield from np.resize(rng.permutation(markets), (math.ceil(markets / size), size))


def _entry(at: _LossEvaluation, backoffs: int) -> _HistoryRow:
    return _HistoryRow(float(at.value), float(np.abs(at.gradient).max()), backoffs)


def _reason(history: list[_HistoryRow], max_steps: int, gtol: float | None) -> Reason | None:
    """Why to stop, if at all. Minibatches have no `gtol`."""
    if gtol is not None:
        if history[-1].gradient <= gtol:
            return "gradient"
        recent = [entry.loss for entry in history[-_PATIENCE:]]
        if len(recent) == _PATIENCE and np.ptp(recent) <= _UNCHANGED * abs(recent[-1]):
            return "no_progress"
    return "max_steps" if len(history) > max_steps else None
