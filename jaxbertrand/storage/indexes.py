"""The forms of pandas' indexes and labels, and of the time zones and dtypes in them."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

# pandas is given no other text as a dtype, since one such as "U1000000000" would allocate.
_NUMBER = r"(?:bool|u?int\d\d?|float\d\d|object|(?:datetime|timedelta)64\[\w{1,2}\])"
_DTYPE = re.compile(
    rf"{_NUMBER}|U?Int\d\d?|Float\d\d|boolean|str|string|period\[[\w-]{{1,20}}\]"
    rf"|Sparse\[{_NUMBER}, [\w.<>-]{{1,30}}\]"
)


def forms(value: Any) -> Iterator[tuple[str, list[Any]]]:
    """Each way to take a pandas object apart, beginning with the one that most releases read."""
    import pandas as pd

    if isinstance(value, pd.RangeIndex):
        yield "range index", [value.start, value.stop, value.step, value.name]
    elif isinstance(value, pd.MultiIndex):
        unnamed = value.set_names([None] * value.nlevels)  # A name of 1 would hide position 1.
        yield (
            "multi-index",
            [unnamed.get_level_values(k).rename(n) for k, n in enumerate(value.names)],
        )
        yield "coded multi-index", [list(unnamed.levels), list(value.codes), list(value.names)]
    elif isinstance(value, pd.CategoricalIndex):
        yield "categorical index", [value.codes, value.categories, value.ordered, value.name]
    elif isinstance(value, pd.Index):
        plain = isinstance(value.dtype, np.dtype)
        cells = value.to_numpy() if plain else np.fromiter(value, object, len(value))
        yield "index", [cells, str(value.dtype), value.name]
        if isinstance(value.dtype, pd.StringDtype):
            storage = value.dtype.storage
            yield "text index", [cells, storage, value.dtype.na_value is pd.NA, value.name]
        if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) and value.freq:
            yield "regular index", [type(value)(value, freq=None), value.freqstr]
        if isinstance(value, pd.IntervalIndex):
            yield "interval index", [value.left, value.right, value.closed, value.name]
    elif isinstance(value, pd.Timestamp):
        yield "timestamp", [value.isoformat(), value.tz and str(value.tz), value.unit]
    elif isinstance(value, pd.Timedelta):
        yield "pandas timedelta", [value.to_timedelta64()]
    elif isinstance(value, pd.Period):
        yield "period", [value.ordinal, value.freqstr]
    elif isinstance(value, pd.Interval):
        yield "interval", [value.left, value.right, value.closed]
    elif value is pd.NA or value is pd.NaT:
        yield "missing", ["NA" if value is pd.NA else "NaT"]


def same(first: Any, second: Any) -> bool:
    """Whether a value that was put together from the parts of another is that value."""
    if type(first) is not type(second):
        return False
    if isinstance(first, datetime.datetime | datetime.time):
        marks = [
            (x.isoformat(), str(x.tzinfo), getattr(x, "unit", x.fold)) for x in (first, second)
        ]
        return marks[0] == marks[1]
    if isinstance(first, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(first, second)
    if not hasattr(first, "nlevels"):
        return repr(first) == repr(second)
    if repr(list(first.names)) != repr(list(second.names)):
        return False
    if hasattr(first, "levels"):
        levels = map(same, first.levels, second.levels)
        return all(levels) and all(map(np.array_equal, first.codes, second.codes))
    dtypes = [(x.dtype, str(x.dtype), getattr(x, "freq", None)) for x in (first, second)]
    if dtypes[0] != dtypes[1] or len(first) != len(second):
        return False
    if first.dtype == object:  # `equals` would take 1 for 1.0, and None for NaN.
        return all(a is b or repr(a) == repr(b) for a, b in zip(first, second, strict=True))
    return first.equals(second)


def time_zone(name: str, offset: datetime.timedelta | None = None) -> Any:
    """The zone that prints as `name`. One that this machine lacks is held at `offset`."""
    import dateutil.tz

    if name in ("UTC", "tzutc()"):
        return datetime.UTC if name == "UTC" else dateutil.tz.UTC
    if re.fullmatch(r"UTC[+-][\d:.]+", name):
        return datetime.time.fromisoformat(f"00:00{name[3:]}").tzinfo
    if fixed := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d{1,5})\)", name):
        return dateutil.tz.tzoffset(fixed[1], int(fixed[2]))
    file = re.fullmatch(r"tzfile\('(?:.*/zoneinfo/)?(.*)'\)", name)
    try:
        zone = zoneinfo.ZoneInfo(file[1] if file else name)  # It opens nothing but zones.
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        if offset is None:
            raise ValueError(f"the time zone {name[:80]!r} is unknown") from None
        return datetime.timezone(offset, name)
    return dateutil.tz.gettz(zone.key) if file else zone


def _dtype(text: str) -> Any:
    """The dtype that prints as `text`. For any other than these, the labels stay objects."""
    import pandas as pd

    if text.endswith("[pyarrow]"):
        arrow = _arrow_type(text.removesuffix("[pyarrow]"))
        return object if arrow is None else pd.ArrowDtype(arrow)
    if zoned := re.fullmatch(r"datetime64\[(\w+), (.+)\]", text):
        try:
            return pd.DatetimeTZDtype(zoned[1], time_zone(zoned[2]))
        except ValueError:
            return object
    if interval := re.fullmatch(r"interval\[(.+), (\w+)\]", text):
        return pd.IntervalDtype(_dtype(interval[1]), interval[2])
    return pd.api.types.pandas_dtype(text) if _DTYPE.fullmatch(text) else object


def _arrow_type(text: str) -> Any:
    import pyarrow as pa

    if parts := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d{1,3})\)", text):
        return getattr(pa, parts[1])(int(parts[2]), int(parts[3]))
    if parts := re.fullmatch(r"dictionary<values=([^<]+), indices=(\w+), ordered=([01])>", text):
        labels = _arrow_type(parts[1])
        return labels and pa.dictionary(pa.type_for_alias(parts[2]), labels, parts[3] == "1")
    if parts := re.fullmatch(r"timestamp\[(\w+), tz=([\w/:+-]+)\]", text):
        return pa.timestamp(parts[1], parts[2])
    try:
        return pa.type_for_alias(re.sub(r"^(date\d\d)\[\w+\]$", r"\1", text))
    except ValueError:
        return None


def _index(cells: np.ndarray, dtype: Any, name: Any) -> Any:
    import pandas as pd

    if not isinstance(cells, np.ndarray) or cells.ndim != 1:
        raise ValueError("an index has no array of labels")
    if cells.dtype != object:  # NumPy's own dtypes are in the array.
        return pd.Index(cells, dtype=cells.dtype, name=name)
    dtype = _dtype(dtype) if isinstance(dtype, str) else dtype
    if dtype == object:  # noqa: E721
        return pd.Index(cells, dtype=object, name=name, tupleize_cols=False)
    if not all(cell is None or pd.api.types.is_scalar(cell) for cell in cells):
        raise ValueError("an index has labels that its dtype cannot hold")
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow as pa

        kind = dtype.pyarrow_dtype
        given = [None if c is pd.NA else c for c in cells]
        coded = pa.types.is_dictionary(kind)
        array = pa.array(given, kind.value_type if coded else kind)
        array = array.dictionary_encode().cast(kind) if coded else array
        return pd.Index(pd.arrays.ArrowExtensionArray(array), name=name)
    return pd.Index(cells, dtype=dtype, name=name)


def _flat(index: Any) -> Any:
    import pandas as pd

    if not isinstance(index, pd.Index) or isinstance(index, pd.MultiIndex):
        raise ValueError("a part of an index is not a plain index")
    return index


def _codes(codes: Any) -> np.ndarray:
    if not isinstance(codes, np.ndarray) or codes.dtype.kind != "i" or codes.ndim != 1:
        raise ValueError("the codes of an index are not integers")
    return codes


def _with_pandas(build: Callable[..., Any]) -> Callable[..., Any]:
    def built(*parts: Any) -> Any:
        import pandas as pd

        return build(pd, *parts)

    return built


def _timestamp(pd: Any, text: str, zone: str | None, unit: Any) -> Any:
    moment = pd.Timestamp(text[:60]).as_unit(unit)
    return moment.tz_convert(time_zone(zone, moment.utcoffset())) if zone else moment


def _text_index(pd: Any, cells: np.ndarray, storage: str, has_na: bool, name: Any) -> Any:
    return _index(cells, pd.StringDtype(storage, *([] if has_na else [np.nan])), name)


def _categorical(pd: Any, codes: np.ndarray, categories: Any, ordered: bool, name: Any) -> Any:
    if not isinstance(categories, pd.Index):
        raise ValueError("the categories of an index are not an index")
    values = pd.Categorical.from_codes(_codes(codes), categories, ordered)
    return pd.CategoricalIndex(values, name=name)


def _frequency(text: str) -> str:
    if not re.fullmatch(r"-?\d{0,10}[A-Za-z]{1,4}(-\w{1,6})?", text) or "cbh" in text.lower():
        raise ValueError("a frequency is malformed")
    return text


_BUILDERS: dict[str, Any] = {
    "range index": lambda pd, start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda pd, *levels: pd.MultiIndex.from_arrays(list(map(_flat, levels))),
    "coded multi-index": lambda pd, levels, codes, names: pd.MultiIndex(
        list(map(_flat, levels)), list(map(_codes, codes)), names=names
    ),
    "categorical index": _categorical,
    "text index": _text_index,
    "regular index": lambda pd, index, step: type(_flat(index))(index, freq=_frequency(step)),
    "interval index": lambda pd, left, right, closed, name: pd.IntervalIndex.from_arrays(
        _flat(left), _flat(right), closed, name
    ),
    "timestamp": _timestamp,
    "pandas timedelta": lambda pd, length: pd.Timedelta(length),
    "period": lambda pd, ordinal, step: pd.Period(ordinal=ordinal, freq=_frequency(step)),
    "interval": lambda pd, left, right, closed: pd.Interval(left, right, closed),
    "missing": lambda pd, name: {"NA": pd.NA, "NaT": pd.NaT}[name],
}
BUILDERS = {"index": _index} | {kind: _with_pandas(build) for kind, build in _BUILDERS.items()}
