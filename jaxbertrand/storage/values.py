"""Labels and indexes as the simpler values that they are made of.

A value may have several forms. The one that is written is the first from which an equal value
comes back, so a value that no form keeps is refused, and never changed.
"""

import base64
import contextlib
import datetime
import decimal
import importlib.util
import io
import math
import re
import reprlib
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import narwhals as nw
import numpy as np

from jaxbertrand.storage import indexes


class Unknown(ValueError):
    """A file has something that this release does not know. The message names it."""


class _Text(NamedTuple):
    type: type
    write: Callable[[Any], str]
    read: Callable[[str], Any]


def _decimal(text: str) -> decimal.Decimal:
    if abs((number := decimal.Decimal(text)).adjusted()) > 4000:
        raise ValueError("a decimal is too large or too small")
    return number


def _backend(name: str) -> nw.Implementation:
    backend = nw.Implementation(name)
    return backend if importlib.util.find_spec(backend.value) else nw.Implementation.PANDAS


def _iso(kind: Any) -> _Text:
    return _Text(kind, kind.isoformat, kind.fromisoformat)


_AS_TEXT = {
    "float": _Text(float, repr, float),
    "datetime": _iso(datetime.datetime),
    "date": _iso(datetime.date),
    "time": _iso(datetime.time),
    "decimal": _Text(decimal.Decimal, str, _decimal),
    "uuid": _Text(uuid.UUID, str, uuid.UUID),
    "bytes": _Text(bytes, lambda b: base64.b64encode(b).decode(), base64.b64decode),
    "backend": _Text(nw.Implementation, lambda backend: backend.value, _backend),
}


def _zoned(local: Any, zone: str | None, offset: datetime.timedelta | None, fold: int) -> Any:
    return local.replace(tzinfo=zone and indexes.time_zone(zone, offset), fold=fold)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "timedelta": datetime.timedelta,
    "zoned": _zoned,
    "strings": lambda cells: np.asarray(cells, object).astype("T"),
    **indexes.BUILDERS,
}


def take_apart(value: Any) -> tuple[str, str | list[Any]]:
    """The name of a form, and its text or its parts."""
    for kind, content in _forms(value):
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            if indexes.same(put_together(kind, content), value):
                return kind, content
    dtype = f" of dtype {value.dtype}" if hasattr(value, "dtype") else ""
    raise TypeError(
        f"no file can keep the {type(value).__name__}{dtype}, {reprlib.repr(value)}. If it is a "
        "label or an index, make it text"
    )


def _forms(value: Any) -> Iterator[tuple[str, Any]]:
    for name, text in _AS_TEXT.items():
        if type(value) is text.type:
            yield name, text.write(value)
    if type(value) in (datetime.datetime, datetime.time):
        zone = value.tzinfo and str(value.tzinfo)
        yield "zoned", [value.replace(tzinfo=None, fold=0), zone, value.utcoffset(), value.fold]
    elif type(value) is datetime.timedelta:
        yield "timedelta", [value.days, value.seconds, value.microseconds]
    elif isinstance(value, np.ndarray) and value.dtype.kind == "T":
        yield "strings", [value.astype(object)]
    elif type(value).__module__.startswith("pandas"):
        yield from indexes.forms(value)


def put_together(kind: str, content: str | list[Any]) -> Any:
    if isinstance(content, str) and kind in _AS_TEXT:
        return _AS_TEXT[kind].read(content)
    if isinstance(content, list) and kind in _BUILDERS:
        return _BUILDERS[kind](*content)
    raise Unknown(f"a value of the kind {kind[:80]!r}")


def count_labels(kind: str, parts: list[Any]) -> int:
    """The labels that `put_together` will have to handle. A range counts in full."""
    if kind == "range index":
        return len(range(*parts[:3]))
    inner = (part for p in parts for part in (p if isinstance(p, list | tuple) else [p]))
    return sum(int(getattr(part, "size", 1)) for part in inner)


def array_cost(shape: Sequence[int], dtype: np.dtype) -> int:
    """Bytes. An empty axis or dtype takes none, but a loop over the array would take time."""
    if len(shape) > 32 or not all(isinstance(n, int) and n >= 0 for n in shape):
        raise ValueError("an array has no proper shape")
    return math.prod(max(n, 1) for n in shape) * max(dtype.itemsize, 8)


def is_plain_array(value: Any) -> bool:
    """Whether a `.npy` file keeps all there is to `value`."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic) or np.ma.is_masked(value):
        return False
    if not isinstance(value.dtype, np.dtype) or value.dtype.hasobject or value.dtype.kind == "T":
        return False
    if isinstance(value, str | bytes):  # NumPy drops nulls from the end of text.
        return np.asarray(value)[()] == value and len(np.asarray(value)[()]) == len(value)
    if value.dtype.kind != "V":
        return value.dtype.isbuiltin != 2
    with warnings.catch_warnings(action="ignore"):
        np.save(file := io.BytesIO(), np.zeros(0, value.dtype))
    file.seek(0)
    plain = np.lib.format.read_magic(file) == (1, 0)
    return plain and np.lib.format.read_array_header_1_0(file)[-1] == value.dtype


def checked_text(text: str) -> str:
    if not text.isascii() and re.search("[\ud800-\udbff][\udc00-\udfff]", text):
        raise TypeError(f"JSON would join the surrogates in the text {text!a}")
    return text
