"""How a root and its outputs respond to the parameters: the linear map, and its transpose.

Let R(θ, x) + e = 0 at the root, where e is a push on the residual that is really 0. The map takes
changes in (θ, e) to changes in (x, outputs). Its transpose gives e the adjoint as its cotangent.
With e among the inputs, a second derivative is one more use of the same map.

Where no root was found, the map gives NaN. So does its transpose, unless every cotangent is 0. A
loss that masks out a failed market therefore has a finite gradient.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.linear_maps import LinearMap, Vector, Wanted, placed, present, selected
from jaxbertrand.backend.platforms import Implementations
from jaxbertrand.numerics.linear import Operator, solve_checked


class Root(NamedTuple):
    """What a search returns. Only `x` and `outputs` carry derivatives.

    `units` gives the size of each unknown and `diagonal` a guess at the Jacobian's diagonal. They
    scale the linear system and do not change its solution.
    """

    x: Float[Array, " n"]
    outputs: Any
    found: Bool[Array, ""]
    units: Float[Array, " n"]
    diagonal: Float[Array, " n"]
    report: Any


Equations = Callable[[Any, Float[Array, " n"]], tuple[Float[Array, " n"], Any]]


Solve = Callable[[Any, Root, bool, Float[Array, " n"]], Float[Array, " n"]]
"""It takes the parameters, the root, whether to transpose the Jacobian in x, and a right side."""


class Shortcuts(NamedTuple):
    """Faster ways to the same results. The native ones are for a CPU, unless it is an export.

    Attributes:
        native_pull_back: the whole transposed map. It takes the parameters, the root, the
            cotangents of x and each output, and which of the parameters' arrays are wanted. It
            gives their cotangents and the adjoint, or None if it does not cover them.
    """

    solve: Solve | None = None
    native_solve: Solve | None = None
    native_pull_back: Callable[[Any, Root, Vector, Wanted], Vector | None] | None = None


def respond(
    equations: Equations,
    shortcuts: Shortcuts,
    parameters: Any,
    root: Root,
    changes: Vector,
) -> tuple[Float[Array, " n"], Any]:
    """The changes in x and in the outputs, given one or None for each array of the parameters."""
    arrays, structure = jax.tree.flatten(parameters)
    outputs, output_structure = jax.tree.flatten(root.outputs)
    response = _Response(
        equations, shortcuts, structure, _types([*arrays, root.x]), _types([root.x, *outputs])
    )
    point = [*arrays, root.x, root.found, root.units, root.diagonal]
    x, *outputs = response(point, [*changes, None], (True,) * len(response.image))
    assert x is not None
    return x, jax.tree.unflatten(output_structure, outputs)


def _types(arrays: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)) for a in arrays]


def filled_in(arrays: Sequence[Any], moving: Sequence[bool], values: Sequence[Any]) -> list[Any]:
    """`arrays`, with `values` in the places of the `moving` ones."""
    pairs = zip(placed(values, moving), arrays, strict=True)
    return [held if value is None else value for value, held in pairs]


def restricted(
    function: Callable[[list[Array]], Sequence[Array]],
    arrays: Sequence[Array],
    moving: Sequence[bool],
    wanted: Sequence[bool] | None = None,
) -> Callable[[list[Array]], list[Array]]:
    """`function` of a list, as one of the `moving` entries that gives the `wanted` results."""

    def part(values: list[Array]) -> list[Array]:
        results = function(filled_in(arrays, moving, values))
        return list(results) if wanted is None else selected(results, wanted)

    return part


def is_present(vector: Vector) -> Wanted:
    return tuple(entry is not None for entry in vector)


def fill_for_failure(cotangents: Vector) -> Float[Array, ""]:
    """The transposed map's result where no root was found."""
    counted = jnp.any(jnp.concatenate([jnp.ravel(entry) for entry in present(cotangents)]) != 0)
    return jnp.where(counted, jnp.nan, jnp.zeros((), present(cotangents)[0].dtype))


def _added(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return first + second


@dataclasses.dataclass(frozen=True, eq=False)
class _Response(LinearMap):
    """Its point has the parameters' arrays, x, and the root's `found`, `units` and `diagonal`."""

    equations: Equations
    shortcuts: Shortcuts
    structure: Any
    inputs: list[jax.ShapeDtypeStruct]
    outputs: list[jax.ShapeDtypeStruct]
    transposed: bool = False

    @property
    def image(self) -> list[jax.ShapeDtypeStruct]:
        return self.inputs if self.transposed else self.outputs

    def transpose(self) -> LinearMap:
        return dataclasses.replace(self, transposed=not self.transposed)

    def _unpack(self, point: Sequence[Array]) -> tuple[Any, Root]:
        *arrays, x, found, units, diagonal = point
        parameters = jax.tree.unflatten(self.structure, arrays)
        return parameters, Root(x, None, found, units, diagonal, None)

    def _evaluate(self, inputs: list[Array]) -> list[Array]:
        """From the parameters' arrays and x, to the residual and the outputs' arrays."""
        residual, outputs = self.equations(
            jax.tree.unflatten(self.structure, inputs[:-1]), inputs[-1]
        )
        return [residual, *jax.tree.leaves(outputs)]

    def _push_forward(self, inputs: Sequence[Array], changes: Vector) -> list[Array]:
        moving = is_present(changes)
        function = restricted(self._evaluate, inputs, moving)
        return jax.jvp(function, [selected(inputs, moving)], [present(changes)])[1]

    def _pullback(self, inputs: Sequence[Array], moving: Wanted, given: Wanted) -> Any:
        """From the `given` cotangents of `_evaluate` to those of the `moving` inputs."""
        function = restricted(self._evaluate, inputs, moving, given)
        pull = jax.vjp(function, selected(inputs, moving))[1]
        return lambda cotangents: placed(pull(present(cotangents))[0], moving)

    def _solve(self, point: Sequence[Array], product: Callable[[], Operator], rhs: Array) -> Array:
        """Solve with the Jacobian in x, or its transpose. `product()` multiplies by that."""
        parameters, root = self._unpack(point)

        def by_gmres(parameters: Any, root: Root, transposed: bool, rhs: Array) -> Array:
            rows = 1 / (root.units * root.diagonal)
            before = rows if transposed else root.units
            after = root.units if transposed else rows
            multiply = product()
            return before * solve_checked(lambda v: after * multiply(before * v), after * rhs)

        ways = Implementations(self.shortcuts.solve or by_gmres, native=self.shortcuts.native_solve)
        return ways.for_target()(parameters, root, self.transposed, jnp.where(root.found, rhs, 0))

    def compute(self, point: Sequence[Array], vector: Vector, wanted: Wanted) -> Vector:
        parameters, root = self._unpack(point)
        if not self.transposed:
            results = self._forward(point, vector, wanted)
            return jax.tree.map(lambda a: jnp.where(root.found, a, jnp.nan), results)
        ways = Implementations(lambda *given: None, native=self.shortcuts.native_pull_back)
        pull_back = ways.for_target()
        if (results := pull_back(parameters, root, vector, wanted[:-1])) is not None:
            return results
        fill = fill_for_failure(vector)
        results = self._reverse(point, vector, wanted)
        return jax.tree.map(lambda a: jnp.where(root.found, a, fill.astype(a.dtype)), results)

    def _forward(self, point: Sequence[Array], vector: Vector, wanted: Wanted) -> Vector:
        inputs = point[: len(self.inputs)]
        *changes, push = vector
        direct: list[Any] = [None] * len(self.outputs)
        if present(changes):
            direct = self._push_forward(inputs, [*changes, None])

        @functools.cache
        def in_x() -> Any:
            return jax.linearize(lambda x: self._evaluate([*inputs[:-1], x]), inputs[-1])[1]

        x = self._solve(point, lambda: _first_of(in_x()), -_added(direct[0], push))
        if not any(wanted[1:]):
            return [x, *direct[1:]]
        return [x, *map(_added, direct[1:], in_x()(x)[1:])]

    def _reverse(self, point: Sequence[Array], vector: Vector, wanted: Wanted) -> Vector:
        inputs = point[: len(self.inputs)]
        of_x, *of_outputs = vector
        pull = self._pullback(inputs, (*wanted[:-1], True), (True, *is_present(of_outputs)))
        if present(of_outputs):
            of_x = _added(of_x, pull([jnp.zeros_like(inputs[-1]), *of_outputs])[-1])

        def product(adjoint: Float[Array, " n"]) -> Float[Array, " n"]:
            return pull([adjoint, *jax.tree.map(jnp.zeros_like, of_outputs)])[-1]

        adjoint = self._solve(point, lambda: product, -of_x)  # type: ignore[operator]
        return [*pull([adjoint, *of_outputs])[:-1], adjoint]

    def differentiate(
        self,
        point: Sequence[Array],
        vector: Vector,
        point_change: Vector,
        vector_change: Vector,
        wanted: Wanted,
    ) -> tuple[Vector, Vector]:
        """The equations' second derivatives act as a further push, and on the results directly."""
        inputs = point[: len(self.inputs)]
        changes = point_change[: len(self.inputs)]
        _, root = self._unpack(point)
        found = root.found
        if not present(changes):
            return self(point, vector, wanted), self(point, vector_change, wanted)

        def with_failure(change: Any, counts: Any = True) -> Any:
            """The change in x is NaN where no root was found, in reverse mode too."""
            if changes[-1] is None:
                return change
            return _added(change, jnp.where(~found & counts, changes[-1], 0))

        if self.transposed:
            results = self(point, vector, (*wanted[:-1], True))

            def pulled(inputs: list[Array], cotangents: Vector) -> Any:
                moving = (*wanted[:-1], True)
                return self._pullback(inputs, moving, is_present(cotangents))(cotangents)

            *direct, of_x = _change_in(pulled, inputs, changes, [results[-1], *vector[1:]], found)
            of_x = with_failure(of_x, counts=jnp.isnan(fill_for_failure(vector)))
            indirect = self(point, [_added(vector_change[0], of_x), *vector_change[1:]], wanted)
            return results, list(map(_added, indirect, [*direct, None]))

        results = self(point, vector, (True, *wanted[1:]))
        tangents = [*vector[:-1], results[0]]
        push, *direct = _change_in(self._push_forward, inputs, changes, tangents, found)
        push = _added(vector_change[-1], with_failure(push))
        indirect = self(point, [*vector_change[:-1], push], wanted)
        return results, list(map(_added, indirect, [None, *direct]))


def _first_of(function: Callable[[Array], Sequence[Array]]) -> Operator:
    return lambda x: function(x)[0]


def _change_in(
    derivative: Callable[[list[Array], Vector], Any],
    inputs: Sequence[Array],
    changes: Vector,
    along: Vector,
    found: Bool[Array, ""],
) -> Any:
    """That of `derivative(inputs, along)` with its inputs, or 0 unless the root was `found`.

    A `where` on the way in and one on the way out discard what a failed search makes of it, in
    either mode and in any higher derivative.
    """

    def cut_off(value: Array) -> Array:
        return jnp.where(found, value, jax.lax.stop_gradient(value))

    def masked(change: Array) -> Array:
        return jnp.where(found, change, 0)

    moving = is_present(changes)
    along = jax.tree.map(cut_off, along)
    function = restricted(lambda inputs: derivative(inputs, along), inputs, moving)
    values = [cut_off(value) for value in selected(inputs, moving)]
    tangents = [masked(change) for change in present(changes)]
    return jax.tree.map(masked, jax.jvp(function, [values], [tangents])[1])
