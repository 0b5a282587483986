"""The inner loop of BLP, from θ to δ and costs: by a closed form, the native kernel or JAX."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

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
    DeltaAndCosts,
    FirmPolicies,
    MarketData,
    ThetaPositions,
    WithJacobian,
    has_closed_form,
    implied,
    logit_delta,
)
from jaxbertrand.estimation.native_model import NativeModel, is_covered, native_form
from jaxbertrand.estimation.parameter_vector import ParameterVector
from jaxbertrand.panels.model import DemandForm, DemandModel
from jaxbertrand.panels.size_classes import Partition
from jaxbertrand.support import inputs
from jaxbertrand.tables.layout import Groups


class InnerLoop:
    """A model's data, laid out for many values of θ. Without a `baseline`, no costs are recovered.

    Attributes:
        xp: NumPy if it is called with one θ after another, and JAX's if it is traced.
        groups: the slots of its results.
        at_zero: δ where θ is 0.
        native: the model as the native kernel reads it, if that could run.
    """

    def __init__(
        self,
        model: DemandModel,
        vector: ParameterVector,
        baseline: Baseline | None,
        mesh: Mesh | None,
        xp: Any,
    ) -> None:
        self.model = model
        self.groups = model.layout.products
        self.mesh = mesh
        self.xp = xp
        self.positions = ThetaPositions(vector.demand_in_theta(), vector.own_in_theta())
        count = int(vector.searched.sum())
        dtype = inputs.float_dtype()
        delta = logit_delta(model, self.positions.demand, count)
        self.at_zero: WithJacobian = jax.tree.map(lambda a: xp.asarray(a, dtype), delta)
        self.native: tuple[Tastes, NativeModel] | None = None
        self._baseline = baseline
        self._is_closed_form = baseline is None and has_closed_form(model)
        self._firms = None
        if self._is_closed_form or self._firms_depend_on_theta:
            return
        if baseline is not None:
            self._firms = baseline.firms(np.zeros(0))
        # A traced program learns its platform only when it is compiled.
        may_be_on_cpu = xp is not np or self._platform == "cpu"
        if may_be_on_cpu and is_covered(model, self.data, self._firms):
            self.native = native_form(model, self.data, self._firms, self.positions.demand, count)

    @property
    def runs_directly(self) -> bool:
        """Whether the native kernel is called with NumPy's arrays, so that nothing compiles."""
        return self.native is not None and self.xp is np and self.mesh is None

    @property
    def _platform(self) -> str:
        return default_platform() if self.mesh is None else self.mesh.devices.flat[0].platform

    @property
    def _firms_depend_on_theta(self) -> bool:
        return self._baseline is not None and self._baseline.changes is not None

    @functools.cached_property
    def data(self) -> MarketData:
        return MarketData.of(self.model, self.at_zero.values.dtype)

    @functools.cached_property
    def _on_device(self) -> MarketData:
        return jax.tree.map(inputs.to_device, self.data)

    @property
    def blank(self) -> DeltaAndCosts:
        """In the shape of a result, with δ where θ is 0."""
        return DeltaAndCosts(self.at_zero, None if self._baseline is None else self.at_zero)

    def __call__(
        self, theta: Float[Any, " P"], start: Float[Any, "T J"], active: Bool[Any, ""] = np.True_
    ) -> DeltaAndCosts:
        """From a `start` for δ. `active` is False if the result will be dropped."""
        if self._is_closed_form:
            return DeltaAndCosts(self.at_zero._replace(values=self.at_zero.after(theta)), None)
        tastes, native = self.native or (None, None)
        if native and tastes and self.runs_directly:
            return native.implied(tastes, self.model.epsilon_scale, theta, start, active)
        firms = self._firms
        if self._baseline is not None and self._firms_depend_on_theta:
            firms = self._baseline.firms(theta[self.positions.own])
        shared = _ForAllMarkets(self.positions, tastes, theta, active)
        markets = _ByMarket(self._on_device, firms, native, start)
        result = _by_device(shared, markets, self.model.demand_form, self.mesh)
        return jax.tree.map(self.xp.asarray, result)


class InnerLoopBySize:
    """An `InnerLoop` for each class of size. Its results have all rows as if in one market."""

    def __init__(
        self, model: DemandModel, partition: Partition, loops: Sequence[InnerLoop]
    ) -> None:
        self.model = model
        self.groups = Groups.of(np.zeros(model.layout.length, int))
        self.xp = loops[0].xp
        self.positions = loops[0].positions
        self._partition = partition
        self._loops = loops
        self.blank = self._joined([loop.blank for loop in loops])
        self.at_zero = self.blank.delta

    def _joined(self, parts: Sequence[DeltaAndCosts]) -> DeltaAndCosts:
        return jax.tree.map(lambda *a: self.xp.asarray(self._partition.to_rows(a))[None], *parts)

    def __call__(
        self, theta: Float[Any, " P"], start: Float[Any, "1 N"], active: Bool[Any, ""] = np.True_
    ) -> DeltaAndCosts:
        pairs = zip(self._loops, self._partition.classes, strict=True)
        return self._joined([loop(theta, part.to_slots(start[0]), active) for loop, part in pairs])


def inner_loop_by_size(
    model: DemandModel,
    vector: ParameterVector,
    baseline: Baseline | None,
    mesh: Mesh | None,
    xp: Any,
) -> InnerLoop | InnerLoopBySize:
    """One that pads few products, unless price groups may join its markets."""
    partition = Partition.by_size(model.layout)
    has_groups = baseline is not None and baseline.policies.get("price_groups") is not None
    if not partition.labels or has_groups:
        return InnerLoop(model, vector, baseline, mesh, xp)
    loops = []
    for label, part in enumerate(partition.classes):
        own = None if baseline is None else dataclasses.replace(baseline, size_class=label)
        loops.append(InnerLoop(model.within(part), vector, own, mesh, xp))
    return InnerLoopBySize(model, partition, loops)


class _ForAllMarkets(NamedTuple):
    positions: ThetaPositions
    tastes: Any
    theta: Float[Any, " P"]
    active: Bool[Any, ""]


class _ByMarket(NamedTuple):
    data: MarketData
    firms: FirmPolicies | None
    native: Any
    start: Float[Array, "T J"]


@functools.partial(program, static_argnames=("form", "mesh"))
def _by_device(
    shared: _ForAllMarkets, markets: _ByMarket, form: DemandForm, mesh: Mesh | None
) -> DeltaAndCosts:
    def in_jax(shared: _ForAllMarkets, part: _ByMarket) -> DeltaAndCosts:
        return implied(form, shared.positions, shared.theta, part.data, part.firms, part.start)

    def natively(shared: _ForAllMarkets, part: _ByMarket) -> DeltaAndCosts:
        scale = form.epsilon_scale
        return part.native.implied(shared.tastes, scale, shared.theta, part.start, shared.active)

    def on_one_device(part: _ByMarket) -> DeltaAndCosts:
        start = part.start
        jacobian = jax.ShapeDtypeStruct((*start.shape, shared.theta.size), start.dtype)
        delta = WithJacobian(start, jacobian)
        like = DeltaAndCosts(delta, None if part.firms is None else delta)
        ways = Implementations(in_jax, native=None if part.native is None else natively)
        return by_platform(ways, like, shared, part)

    return map_parts(on_one_device, markets, mesh)
