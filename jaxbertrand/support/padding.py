"""Arrays padded with zeros, whose means, spreads and extremes leave the padding out."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxbertrand.support import inputs

_REARRANGING = ("__getitem__", "ravel", "flatten", "reshape", "transpose")
_REDUCING = ("mean", "std", "var", "min", "max")
_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow")
_BINARY = tuple(f"__{name}__" for name in (*_ARITHMETIC, "lt", "le", "gt", "ge"))
_ELEMENTWISE = (
    *_BINARY,
    *(f"__r{name}__" for name in _ARITHMETIC),
    *("__abs__", "__neg__", "astype", "clip", "copy", "round"),
)
_QUANTILES: dict[Any, Any] = {
    np.median: np.nanmedian,
    np.quantile: np.nanquantile,
    np.percentile: np.nanpercentile,
}
_SKIPPING_NAN = {*_QUANTILES.values(), np.nanmean, np.nanstd, np.nanvar, np.nanmin, np.nanmax}


@dataclasses.dataclass
class Watch:
    """Whether any array was padded. To `widen` them is to add a further column of padding."""

    widen: bool
    padded: bool = False


_watch: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("padding", default=None)


@contextlib.contextmanager
def watching_padding(widen: bool = False) -> Iterator[Watch]:
    """A result that changes when padding is widened has counted it."""
    watch = Watch(widen)
    token = _watch.set(watch)
    try:
        yield watch
    finally:
        _watch.reset(token)


def padded(filled: Bool[Any, "..."], values: Any) -> Any:
    """A measure's `values`, with zeros where they are not `filled`. It has at least two axes."""
    if inputs.is_concrete(filled) and filled.all():
        return values
    filled = inputs.array_module(filled).broadcast_to(filled, values.shape)
    if (watch := _watch.get()) is not None:
        watch.padded = True
        if watch.widen:
            xp = np if inputs.is_concrete(filled, values) else jnp
            one_more = [(0, int(axis == 1)) for axis in range(values.ndim)]
            filled = inputs.array_module(filled).pad(filled, one_more)
            values = xp.pad(values, one_more)
    return with_mask(values, filled)


def with_mask(values: Any, filled: Bool[Any, "..."] | None) -> Any:
    """`values` as an array that knows its padding, if `filled` says that it has any."""
    if filled is None:
        return values
    if inputs.is_concrete(filled, values):
        return Padded.where(filled, values)
    return _marked(jnp.where(filled, values, np.zeros((), values.dtype)), filled)


def mask_of(array: Any) -> Bool[np.ndarray, "..."] | None:
    """Which entries of an array are filled. It is None if it has no padding, or that is traced."""
    if not isinstance(array, Padded | jax.core.Tracer):
        return None
    filled = getattr(array, "filled", None)
    return filled if inputs.is_concrete(filled) else None


class Padded(np.ndarray):
    """A NumPy array that knows which of its entries are `filled`."""

    filled: Bool[np.ndarray, "..."] | None

    @classmethod
    def where(cls, filled: Bool[np.ndarray, "..."], values: Any) -> "Padded":
        array = np.where(filled, values, np.zeros((), values.dtype)).view(cls)
        array.filled = np.broadcast_to(filled, array.shape)
        return array

    def __array_finalize__(self, source: Any) -> None:
        filled = getattr(source, "filled", None)
        self.filled = filled if getattr(filled, "shape", None) == self.shape else None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else super().__array_wrap__(array, context, False)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """NumPy's functions that skip NaN leave the padding out, if that is made NaN."""
        skipping = _QUANTILES.get(function, function)
        if skipping in _SKIPPING_NAN and arguments[0] is self and self.filled is not None:
            values = np.asarray(self)
            if skipping is function or not np.isnan(values).any():
                return skipping(np.where(self.filled, values, np.nan), *arguments[1:], **options)
        return super().__array_function__(function, types, arguments, options)

    def __reduce__(self) -> Any:
        filled = np.array(True) if self.filled is None else self.filled
        return Padded.where, (filled, np.asarray(self))

    def __getattr__(self, name: str) -> Any:
        if name in ("at", "block_until_ready"):  # As on the JAX array that this stands in for.
            return getattr(jnp.asarray(np.asarray(self)), name)
        raise AttributeError(name)


def _rearranging(name: str) -> Callable[..., Any]:
    def method(self: Padded, *arguments: Any, **options: Any) -> Any:
        result = getattr(np.ndarray, name)(self, *arguments, **options)
        if isinstance(result, Padded) and self.filled is not None:
            result.filled = getattr(self.filled, name)(*arguments, **options)
        return result

    return method


def _reducing(name: str) -> Callable[..., Any]:
    def method(self: Padded, *arguments: Any, **options: Any) -> Any:
        masked = np.ma.array(np.asarray(self), mask=False if self.filled is None else ~self.filled)
        return np.ma.filled(getattr(masked, name)(*arguments, **options), np.nan)[()]

    return method


def _binary(name: str) -> Callable[..., Any]:
    """NumPy would leave an operation with a JAX array to JAX, which knows of no padding."""

    def method(self: Padded, other: Any) -> Any:
        if isinstance(other, jax.core.Tracer):
            result = getattr(jnp.asarray(np.asarray(self)), name)(other)
            return result if self.filled is None else _marked(result, self.filled)
        other = np.asarray(other) if isinstance(other, jax.Array) else other
        return getattr(np.ndarray, name)(self, other)

    return method


for _name in _BINARY:
    setattr(Padded, _name, _binary(_name))
for _name in _REARRANGING:
    setattr(Padded, _name, _rearranging(_name))
for _name in _REDUCING:
    setattr(Padded, _name, _reducing(_name))
Padded.T = property(Padded.transpose)  # type: ignore[misc, assignment]


def _marked(tracer: Any, filled: Bool[Any, "..."]) -> Any:
    """A new `tracer`, given the methods of `Padded`.

    It must remain a tracer for JAX to take it, and a tracer has no room for attributes. So it
    becomes an instance of a subclass that holds `filled`.
    """
    if not isinstance(tracer, jax.core.Tracer) or tracer.shape != filled.shape or not tracer.ndim:
        return tracer

    def method(name: str) -> Callable[..., Any]:
        def call(self: Any, *arguments: Any, **options: Any) -> Any:
            if name in _REDUCING:
                return _reduced(name, self, filled, *arguments, **options)
            # A copy is a tracer of the ordinary class, with the ordinary methods.
            result = getattr(jnp.copy(self), name)(*arguments, **options)
            if name in _ELEMENTWISE:
                return _marked(result, filled)
            mask = inputs.array_module(filled, arguments).asarray(filled)
            return _marked(result, getattr(mask, name)(*arguments, **options))

        return call

    methods = {name: method(name) for name in (*_REARRANGING, *_REDUCING, *_ELEMENTWISE)}
    namespace = {"__slots__": (), "filled": filled, "T": property(methods["transpose"]), **methods}
    tracer.__class__ = type(type(tracer).__name__, (type(tracer),), namespace)
    return tracer


def _reduced(
    name: str, values: Any, filled: Bool[Any, "..."], *arguments: Any, **options: Any
) -> Any:
    if name in ("min", "max"):
        options["initial"] = np.inf if name == "min" else -np.inf
        values = jnp.asarray(values, jnp.result_type(values, float))
    return getattr(jnp, name)(values, *arguments, **options | {"where": filled})
