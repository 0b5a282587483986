"""Linear maps that say for themselves what their transpose and their derivative are.

JAX finds reverse mode by transposing each operation of forward mode. It traces both, and cannot
transpose a loop or a native call. A `LinearMap` is one operation, and is traced only when a program
is compiled, in the one direction that is used.
"""

import abc
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, partial_eval
from jaxtyping import Array

from jaxbertrand.backend.meshes import vary_alike
from jaxbertrand.backend.platforms import result_types, trace_when_lowered

Vector = Sequence[Array | None]
"""Arrays, with None for one that is known to be 0 or is not wanted."""
Wanted = tuple[bool, ...]

_apply = Primitive("jaxbertrand_linear_map")
_apply.multiple_results = True


class LinearMap(abc.ABC):
    """A linear map of a `vector`, which depends in any way on the arrays of a `point`."""

    @property
    @abc.abstractmethod
    def image(self) -> Sequence[jax.ShapeDtypeStruct]:
        """The type of each of its results."""

    @abc.abstractmethod
    def transpose(self) -> "LinearMap": ...

    @abc.abstractmethod
    def compute(self, point: Sequence[Array], vector: Vector, wanted: Wanted) -> Vector:
        """The results that are `wanted`. This is never differentiated."""

    @abc.abstractmethod
    def differentiate(
        self,
        point: Sequence[Array],
        vector: Vector,
        point_change: Vector,
        vector_change: Vector,
        wanted: Wanted,
    ) -> tuple[Vector, Vector]:
        """The results, and their changes."""

    def __call__(self, point: Sequence[Array], vector: Vector, wanted: Wanted) -> Vector:
        given = tuple(entry is not None for entry in vector)
        operands = vary_alike([*point, *present(vector)])
        return placed(_apply.bind(*operands, linear_map=self, given=given, wanted=wanted), wanted)


def present(vector: Vector) -> list[Array]:
    return [entry for entry in vector if entry is not None]


def selected(entries: Iterable[Any], chosen: Iterable[bool]) -> list[Any]:
    return [entry for entry, is_chosen in zip(entries, chosen, strict=True) if is_chosen]


def placed(entries: Iterable[Any], chosen: Iterable[bool]) -> list[Any]:
    """The `entries` in the `chosen` places, and None in the others."""
    remaining = iter(entries)
    return [next(remaining) if is_chosen else None for is_chosen in chosen]


def _split(operands: Sequence[Any], given: Wanted) -> tuple[list[Any], list[Any]]:
    """The point and the vector."""
    count = len(operands) - sum(given)
    return list(operands[:count]), placed(operands[count:], given)


def _compute(*operands: Any, linear_map: LinearMap, given: Wanted, wanted: Wanted) -> Any:
    return selected(linear_map.compute(*_split(operands, given), wanted), wanted)


def _types(*operands: Any, linear_map: LinearMap, given: Wanted, wanted: Wanted) -> Any:
    return result_types(operands, ((a.shape, a.dtype) for a in selected(linear_map.image, wanted)))


def _without_zeros(changes: Iterable[Any]) -> list[Any]:
    return [None if isinstance(change, ad.Zero) else change for change in changes]


def _differentiate(
    operands: Any, changes: Any, *, linear_map: LinearMap, given: Wanted, wanted: Wanted
) -> Any:
    results, result_changes = linear_map.differentiate(
        *_split(operands, given), *_split(_without_zeros(changes), given), wanted
    )
    return selected(results, wanted), selected(result_changes, wanted)


def _transpose(
    cotangents: Any, *operands: Any, linear_map: LinearMap, given: Wanted, wanted: Wanted
) -> Any:
    point, vector = _split(operands, given)
    cotangents = placed(_without_zeros(cotangents), wanted)
    if not present(cotangents):
        return [None] * len(operands)
    pulled = linear_map.transpose()(point, cotangents, tuple(map(ad.is_undefined_primal, vector)))
    return [None] * len(point) + selected(pulled, given)


def _without_unused(used: list[bool], *arguments: Any) -> tuple[list[bool], Any]:
    """What the rest of a program does not read is not wanted, and so is never traced."""
    equation = arguments[-1]  # Newer versions of JAX pass the live inputs before it.
    if not any(used):
        return [False] * len(equation.invars), None
    wanted = tuple(map(bool, placed(used, equation.params["wanted"])))
    narrower = equation.replace(
        outvars=selected(equation.outvars, used), params=equation.params | {"wanted": wanted}
    )
    return [True] * len(equation.invars), narrower


@dataclasses.dataclass(frozen=True, eq=False)
class _Batched(LinearMap):
    """`size` maps at once. Vectors have them along axis 0, and the point along its `axes`."""

    each: LinearMap
    axes: list[int | None]
    size: int

    @property
    def image(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((self.size, *a.shape), a.dtype) for a in self.each.image]

    def transpose(self) -> LinearMap:
        return dataclasses.replace(self, each=self.each.transpose())

    def compute(self, point: Sequence[Array], vector: Vector, wanted: Wanted) -> Vector:
        def one(point: Sequence[Array], vector: Vector) -> Vector:
            return self.each.compute(point, vector, wanted)

        return jax.vmap(one, (self.axes, 0))(point, vector)

    def differentiate(
        self,
        point: Sequence[Array],
        vector: Vector,
        point_change: Vector,
        vector_change: Vector,
        wanted: Wanted,
    ) -> tuple[Vector, Vector]:
        def one(*arrays: Any) -> tuple[Vector, Vector]:
            return self.each.differentiate(*arrays, wanted)  # type: ignore[call-arg]

        axes = self.axes, 0, self.axes, 0
        return jax.vmap(one, axes)(point, vector, point_change, vector_change)


def _batch(
    operands: Any, axes: Any, *, linear_map: LinearMap, given: Wanted, wanted: Wanted
) -> Any:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    point, vector = _split(operands, given)
    point_axes, vector_axes = _split(axes, given)
    vector = [
        None if entry is None else batching.bdim_at_front(entry, axis, size)
        for entry, axis in zip(vector, vector_axes, strict=True)
    ]
    results = present(_Batched(linear_map, point_axes, size)(point, vector, wanted))
    return results, [0] * len(results)


trace_when_lowered(_apply, _compute)
_apply.def_abstract_eval(_types)
ad.primitive_jvps[_apply] = _differentiate
ad.primitive_transposes[_apply] = _transpose
batching.primitive_batchers[_apply] = _batch
partial_eval.dce_rules[_apply] = _without_unused
