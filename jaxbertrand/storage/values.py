"""Plain values, labels and arrays as JSON, with the large numbers kept beside it."""

import base64
import datetime
import decimal
import importlib.util
import uuid
from collections.abc import Callable
from typing import Any

import jax
import narwhals as nw
import numpy as np

from jaxbertrand.support import inputs

Convert = Callable[[Any], Any]

_AS_TEXT: dict[str, tuple[type, Convert, Convert]] = {
    "float": (float, repr, float),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, lambda b: base64.b64encode(b).decode(), base64.b64decode),
}
_CONTAINERS = {"list": list, "tuple": tuple}


def encode(value: Any, inner: Convert, arrays: list[np.ndarray]) -> Any:
    """JSON for `value`, or NotImplemented. Each array of numbers is added to `arrays`."""
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": [list(value.shape), list(map(inner, value.flat))]}
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        arrays.append(np.asarray(value))
        kind = "jax" if isinstance(value, jax.Array) else "numpy"
        return {"scalar" if isinstance(value, np.generic) else kind: len(arrays) - 1}
    for name, (kind_, write, _) in _AS_TEXT.items():
        if type(value) is kind_:
            return {name: write(value)}
    if type(value) in _CONTAINERS.values():
        return {type(value).__name__: list(map(inner, value))}
    if isinstance(value, dict):
        return {"dict": [[inner(key), inner(entry)] for key, entry in value.items()]}
    if isinstance(value, nw.Implementation):
        return {"backend": value.value}
    return _encode_pandas(value, inner) if "pandas" in type(value).__module__ else NotImplemented


def decode(kind: str, content: Any, inner: Convert, array: Callable[[int], np.ndarray]) -> Any:
    """The value that `encode` wrote as `{kind: content}`."""
    if kind == "objects":
        return np.fromiter(map(inner, content[1]), object, len(content[1])).reshape(content[0])
    if kind == "jax":
        values = array(content)
        return inputs.to_device(
            inputs.numbers("array", values) if values.dtype.kind == "f" else values
        )
    if kind in ("numpy", "scalar"):
        return array(content)[()] if kind == "scalar" else array(content)
    if kind in _AS_TEXT:
        return _AS_TEXT[kind][2](content)
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(inner, content))
    if kind == "dict":
        return {inner(key): inner(entry) for key, entry in content}
    if kind == "backend":
        backend = nw.Implementation(content)
        return backend if importlib.util.find_spec(backend.value) else nw.Implementation.PANDAS
    return _decode_pandas(kind, list(map(inner, content)))


def _encode_pandas(value: Any, inner: Convert) -> Any:
    import pandas as pd

    parts: dict[str, Any]
    if isinstance(value, pd.RangeIndex):
        parts = {"range index": [value.start, value.stop, value.step, value.name]}
    elif isinstance(value, pd.MultiIndex):
        parts = {"multi-index": list(map(value.get_level_values, range(value.nlevels)))}
    elif isinstance(value, pd.CategoricalIndex):
        parts = {"categorical index": [value.codes, value.categories, value.ordered, value.name]}
    elif isinstance(value, pd.Index):
        plain = isinstance(value.dtype, np.dtype)
        parts = {"index": [value.to_numpy(None if plain else object), str(value.dtype), value.name]}
    elif isinstance(value, pd.Timestamp):
        parts = {"timestamp": [value.isoformat(), value.tz and str(value.tz), value.unit]}
    elif isinstance(value, pd.Period):
        parts = {"period": [value.ordinal, value.freqstr]}
    elif isinstance(value, pd.Interval):
        parts = {"interval": [value.left, value.right, value.closed]}
    elif value is pd.NA or value is pd.NaT:
        return None
    else:
        return NotImplemented
    return {kind: list(map(inner, content)) for kind, content in parts.items()}


def _decode_pandas(kind: str, parts: list[Any]) -> Any:
    import pandas as pd

    def timestamp(text: str, zone: str | None, unit: Any) -> Any:
        moment = pd.Timestamp(text).as_unit(unit)
        return moment.tz_convert(zone) if zone else moment

    def index(values: np.ndarray, dtype: str, name: Any) -> Any:
        return pd.Index(values, dtype=dtype, name=name, tupleize_cols=False)

    def categorical(codes: np.ndarray, categories: Any, ordered: bool, name: Any) -> Any:
        return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, ordered), name=name)

    builders: dict[str, Callable[..., Any]] = {
        "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
        "multi-index": lambda *levels: pd.MultiIndex.from_arrays(levels),
        "categorical index": categorical,
        "index": index,
        "timestamp": timestamp,
        "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
        "interval": pd.Interval,
    }
    return builders[kind](*parts)
