"""The way from searched parameters to what they imply: a closed form, the native kernel or JAX."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.batching import map_parts
from jaxbertrand.backend.compiling import default_platform, program
from jaxbertrand.backend.native.native_trial import Tastes
from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.estimation.baseline import Baseline
from jaxbertrand.estimation.implied import (
    Implied,
    Linearised,
    Observed,
    Owners,
    Places,
    has_closed_form,
    implied,
    without_tastes,
)
from jaxbertrand.estimation.native_model import NativeModel, is_covered, native_form
from jaxbertrand.estimation.unknowns import Vector
from jaxbertrand.panels.model import Kind, Model
from jaxbertrand.support import inputs


class Trials:
    """A model's data, laid out for many trials. Without a `baseline`, no costs are recovered.

    `xp` is NumPy if the trials run one by one, and JAX's if they are traced.
    """

    def __init__(
        self, model: Model, vector: Vector, baseline: Baseline | None, mesh: Mesh | None, xp: Any
    ) -> None:
        self.model = model
        self.mesh = mesh
        self.xp = xp
        self._baseline = baseline
        self.places = Places(vector.searched_places(), vector.own_places())
        count = int(vector.searched.sum())
        dtype = inputs.float_dtype()
        quality = without_tastes(model, self.places.demand, count)
        self.at_zero: Linearised = jax.tree.map(lambda a: xp.asarray(a, dtype), quality)
        self._closed = baseline is None and has_closed_form(model)
        self.native: tuple[Tastes, NativeModel] | None = None
        if self._closed:
            return
        self._owners = baseline.owners(np.zeros(0)) if baseline and self._is_fixed else None
        if self._is_fixed and is_covered(model, self.observed, self._owners):
            self.native = native_form(model, self.observed, self._owners, self.places.demand, count)

    @property
    def runs_directly(self) -> bool:
        """Whether the native kernel is called with NumPy's arrays, so that nothing compiles."""
        on_host = self.xp is np and self.mesh is None and default_platform() == "cpu"
        return self.native is not None and on_host

    @property
    def _is_fixed(self) -> bool:
        return self._baseline is None or self._baseline.changes is None

    @functools.cached_property
    def observed(self) -> Observed:
        return Observed.of(self.model, self.at_zero.values.dtype)

    @functools.cached_property
    def _on_device(self) -> Observed:
        return jax.tree.map(inputs.to_device, self.observed)

    @property
    def blank(self) -> Implied:
        """In the shape of a result, with the quality at parameters of 0."""
        return Implied(self.at_zero, None if self._baseline is None else self.at_zero)

    def __call__(
        self, x: Float[Any, " P"], start: Float[Any, "T J"], active: Bool[Any, ""] = np.True_
    ) -> Implied:
        """`active` is False if the result will be dropped."""
        if self._closed:
            return Implied(self.at_zero._replace(values=self.at_zero.after(x)), None)
        tastes, native = self.native or (None, None)
        if native and tastes and self.runs_directly:
            return native.implied(tastes, self.model.epsilon_scale, x, start, active)
        owners = self._owners
        if self._baseline is not None and not self._is_fixed:
            owners = self._baseline.owners(x[self.places.own])
        markets = self._on_device, owners, native, start
        found = _by_device(self.places, tastes, x, active, markets, self.model.kind, self.mesh)
        return jax.tree.map(self.xp.asarray, found)


@functools.partial(program, static_argnames=("kind", "mesh"))
def _by_device(
    places: Places,
    tastes: Tastes | None,
    x: Float[Array, " P"],
    active: Bool[Array, ""],
    markets: tuple[Observed, Owners | None, NativeModel | None, Float[Array, "T J"]],
    kind: Kind,
    mesh: Mesh | None,
) -> Implied:
    def in_jax(places: Places, tastes: Any, x: Array, active: Any, markets: Any) -> Implied:
        observed, owners, _, start = markets
        return implied(kind, places, x, observed, owners, start)

    def natively(places: Places, tastes: Any, x: Array, active: Any, markets: Any) -> Implied:
        *_, native, start = markets
        return native.implied(tastes, kind.epsilon_scale, x, start, active)

    def some(markets: Any) -> Implied:
        _, owners, _, start = markets
        like = Linearised(start, jax.ShapeDtypeStruct((*start.shape, x.size), start.dtype))
        ways = Implementations(in_jax, native=tastes and natively)
        return by_platform(ways, Implied(like, owners and like), places, tastes, x, active, markets)

    return map_parts(some, markets, mesh)
