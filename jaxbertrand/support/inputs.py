"""Turn arguments into arrays. Shapes are always checked, and values whenever they are concrete."""

import contextlib
import contextvars
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from jaxbertrand.support.messages import Argument, Message, as_note

# An array with this many numbers is not worth copying from its device.
_LARGE = 2**16
# A warning points at the first frame that is in none of these modules.
_OUR_FRAMES = ("jaxbertrand.", "equinox.", "functools")


class JaxBertrandWarning(UserWarning):
    """A result or an input that deserves a second look.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jb.JaxBertrandWarning):
        ...     print(jb.solve(jb.example_market()).converged)
        True
    """


class _Collector(NamedTuple):
    notes: list[str]
    wording: Callable[[Message], str]


_collectors: contextvars.ContextVar[tuple[_Collector, ...]] = contextvars.ContextVar(
    "collectors", default=()
)


@contextlib.contextmanager
def collect_warnings(
    notes: list[str] | None = None, wording: Callable[[Message], str] = str
) -> Iterator[list[str]]:
    """Keep a copy of each of our warnings, whatever the user's filters do with it."""
    notes = [] if notes is None else notes
    token = _collectors.set((*_collectors.get(), _Collector(notes, wording)))
    try:
        yield notes
    finally:
        _collectors.reset(token)


@contextlib.contextmanager
def holding_warnings(held: list[str]) -> Iterator[None]:
    """Put our warnings in `held`, and give them to nobody else."""
    token = _collectors.set(())
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxBertrandWarning)
            yield
    finally:
        _collectors.reset(token)
    for warning in caught:
        if warning.category is JaxBertrandWarning:
            held.append(str(warning.message))
        else:
            warnings.warn(warning.message, stacklevel=2)


def note(*parts: str | Argument) -> None:
    """Record, for the report, a reading that is too usual to warn of."""
    for collector in _collectors.get():
        if (text := as_note(Message(*parts), collector.wording)) not in collector.notes:
            collector.notes.append(text)


def warn(*parts: str | Argument) -> None:
    """Warn at the line of the user's code that led here."""
    message = Message(*parts)
    repeated = any(c.wording(message) in c.notes for c in _collectors.get())
    note(message)
    if repeated:  # One call may read an input twice.
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_OUR_FRAMES):
        frame = frame.f_back
        level = level + 1
    warnings.warn(str(message), JaxBertrandWarning, stacklevel=level)


def is_concrete(*trees: Any) -> bool:
    """Whether this process can read every value in `trees` now."""
    return all(map(_is_readable, jax.tree.leaves(trees)))


def _is_readable(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    return getattr(leaf, "is_fully_addressable", True) or leaf.is_fully_replicated


def array_module(*trees: Any) -> Any:
    """NumPy for concrete values, where JAX would compile each operation for each new shape.

    A large array on an accelerator stays there.
    """
    return jnp if any(map(_stays_in_jax, jax.tree.leaves(trees))) else np


def as_array(value: Any) -> Any:
    """`value` as an array of its `array_module`."""
    return array_module(value).asarray(value)


def _stays_in_jax(leaf: Any) -> bool:
    return not _is_readable(leaf) or (_is_large(leaf) and not _is_on_host(leaf))


def _is_large(value: Any) -> bool:
    return isinstance(value, jax.Array) and value.ndim > 1 and value.size >= _LARGE


def _is_on_host(array: jax.Array) -> bool:
    return next(iter(array.devices())).platform == "cpu"


def to_device(value: Any) -> Shaped[Array, "..."]:
    """A JAX array that shares no memory with a NumPy array the caller may change later."""
    if isinstance(value, jax.Array):
        return value
    with jax.ensure_compile_time_eval():  # Known values stay known inside `jit`.
        return jax.device_put(np.array(value))


@functools.cache
def _warn_once_about_float32() -> None:
    warn(
        "JAX is cutting float64 input to float32, which leaves about five digits in prices. To "
        'keep float64, start your program with\n    jax.config.update("jax_enable_x64", True)'
    )


class KeepsPrecision:
    """Makes a pickled float64 object warn if JAX cuts it to float32 when it is opened.

    It also has a place for what is `kept_beside` its fields.
    """

    __slots__ = ("_beside",)

    def __getstate__(self) -> dict[str, Any]:
        arrays = (leaf for leaf in jax.tree.leaves(vars(self)) if isinstance(leaf, jax.Array))
        wide = any(array.dtype == np.float64 for array in arrays)
        return {**vars(self), "_float64": wide, "_beside": kept_beside(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        kept_beside(self).update(vars(self).pop("_beside", {}))
        if vars(self).pop("_float64", False) and float_dtype() != np.float64:
            _warn_once_about_float32()


def kept_beside(owner: KeepsPrecision) -> dict[str, Any]:
    """What is no field of `owner`, and is lost when JAX rebuilds it, as `jit` does.

    Under Equinox any further attribute would change the structure of its tree.
    """
    if not hasattr(owner, "_beside"):
        object.__setattr__(owner, "_beside", {})
    return owner._beside  # type: ignore[attr-defined]


def float_dtype(*values: Any) -> np.dtype:
    """The widest dtype among the float arrays in `values`. Python numbers and lists have no say."""
    dtypes = [
        value.dtype
        for value in values
        if isinstance(getattr(value, "dtype", None), np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    widest = np.float64 if not dtypes or any(d.itemsize > 4 for d in dtypes) else np.float32
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def numbers(name: str, value: Any, dtype: np.dtype | None = None) -> Any:
    """`value` as a float array: JAX's if it was one or is traced, otherwise NumPy's."""
    dtype = dtype or float_dtype(value)
    if not isinstance(value, jax.Array) and is_concrete(value):
        if getattr(value, "dtype", None) == np.float64 and float_dtype() != np.float64:
            _warn_once_about_float32()
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; expected a number in each.")
        try:
            array = np.asarray(value)
            if value is None or array.dtype.kind not in "biufOUS":
                raise TypeError(f"got {type(value).__name__} of {array.dtype}")
            if array.dtype.kind in "OUS":
                for position, entry in enumerate(np.asarray(value, object).flat):
                    if isinstance(entry, str | bytes):
                        raise TypeError(f"entry {position} is the text {entry!r}")
            return array.astype(dtype, copy=False)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}.") from None
    value = jnp.asarray(value)
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must be an array of real numbers: got {value.dtype}.")
    return value if value.dtype == dtype and not value.weak_type else jnp.asarray(value, dtype)


def check_shape(name: str, value: Any, meaning: str, *shapes: tuple[int, ...]) -> None:
    """Raise unless `value` has one of `shapes`. `meaning` says what the entries stand for."""
    if tuple(value.shape) not in shapes:
        expected = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"{name} has shape {value.shape}; expected shape {expected}: {meaning}.")


def placed_like(value: Any, other: Any) -> Any:
    """`value` on the device, unless `other` is NumPy's. That may be float64 where JAX is not."""
    return value if isinstance(other, np.ndarray) else to_device(value)


def check_values(name: str, value: Any, holds: Callable[[Any], Any], expected: str) -> None:
    """Raise, naming the first entry of a concrete `value` for which `holds` is false."""
    if not is_concrete(value):
        return
    if _is_large(value):
        with jax.ensure_compile_time_eval():
            if holds(value).all():  # It is copied from its device only to name a fault.
                return
    array = np.asarray(value)
    bad = ~np.broadcast_to(holds(array), array.shape)
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        entry = "NaN" if array[index] != array[index] else array[index]
        others = f" ({bad.sum()} entries are at fault)" if bad.sum() > 1 else ""
        raise ValueError(f"{name}{place} is {entry}; expected {expected}{others}.")


def check_finite(name: str, value: Any) -> None:
    """Raise, naming the first NaN or infinite entry of a concrete `value`."""
    check_values(name, value, lambda a: abs(a) < np.inf, "a finite number")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise unless `value` is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")


def check_switch(name: str, value: Any) -> None:
    """Raise unless `value` is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")


def spread(name: str, value: Any, meaning: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """`value`, given whole, along the last axis or as a scalar, as a float array of `shape`."""
    array = numbers(name, value, dtype)
    check_shape(name, array, meaning, shape, shape[-1:], ())
    return array if array.shape == shape else array_module(array).broadcast_to(array, shape)
