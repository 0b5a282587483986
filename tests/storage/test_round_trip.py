"""Whatever `save` accepts, `load` returns unchanged. The labels and indexes are generated."""

import dataclasses
import datetime
import decimal
import enum
import functools
import zoneinfo

import dateutil.tz
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxbertrand as jb
from tests.helpers import SMALL, base, quietly, small

HOUR = datetime.timedelta(hours=1)
ZONES = st.sampled_from(
    [
        *(None, datetime.UTC, datetime.timezone(-3.5 * HOUR), zoneinfo.ZoneInfo("Europe/Paris")),
        *(dateutil.tz.gettz("Asia/Tokyo"), dateutil.tz.UTC, dateutil.tz.tzoffset(None, 3600)),
    ]
)
MOMENTS = st.datetimes(
    datetime.datetime(1980, 1, 1), datetime.datetime(2030, 1, 1), timezones=ZONES
)
SCALARS = st.one_of(
    st.integers(),
    st.floats(),
    st.text(),
    st.binary(),
    st.booleans(),
    st.decimals(allow_nan=False, places=3),
    st.uuids(),
    st.dates(),
    st.times(timezones=ZONES),
    st.timedeltas(),
    MOMENTS,
    MOMENTS.map(pd.Timestamp),
    st.integers(-(10**9), 10**9).map(pd.Timedelta),
    st.builds(pd.Period, st.just("2020-05-17"), st.sampled_from(["Q-JUN", "M", "W", "2D", "Y"])),
    st.sampled_from([None, pd.NA, pd.NaT, pd.Interval(0, 1.5), np.float32(0.1), np.str_("a")]),
    st.sampled_from([np.uint8(7), np.datetime64("2020-01"), np.True_]),
)
LABELS = st.recursive(SCALARS, lambda inner: st.tuples(inner, inner), max_leaves=3)
NAMES = st.sampled_from([None, 0, 1, 2, -1, "name", ("a", 1), 1.5])


def typed(cells, *dtypes):
    column = st.lists(cells, min_size=3, max_size=3)
    return st.builds(pd.Index, column, dtype=st.sampled_from(dtypes), tupleize_cols=st.just(False))


def arrow(cells, *types):
    def index(column, kind):
        return pd.Index(pd.arrays.ArrowExtensionArray(pa.array(column, kind)))

    column = st.lists(cells | st.none(), min_size=3, max_size=3)
    return st.builds(index, column, st.sampled_from(types))


WORDS, SMALL_NUMBERS = st.sampled_from(["a", "b", "é", ""]), st.integers(0, 100)
PLAIN = st.one_of(
    typed(SMALL_NUMBERS, "int8", "uint64", "float32", "float64", "Sparse[int64]", "complex128"),
    typed(SMALL_NUMBERS | st.none(), "Int16", "UInt64", "Float32", "float64"),
    typed(st.booleans(), bool, "boolean"),
    typed(WORDS | st.none(), object, str, "string[python]", "string[pyarrow]"),
    arrow(WORDS, pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())),
    arrow(SMALL_NUMBERS, pa.int16(), pa.float32(), pa.duration("s"), pa.timestamp("ms", "+01:00")),
    arrow(st.decimals(-99, 99, places=2), pa.decimal128(5, 2), pa.decimal256(40, 3)),
    arrow(st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)), pa.date32(), pa.date64()),
    st.builds(
        lambda zone, step, unit, order: pd.date_range(
            "2020-10-24", periods=3, freq=step, tz=zone, unit=unit
        )[order],
        ZONES,
        st.sampled_from(["D", "QS", "W-MON", "12h"]),
        st.sampled_from(["s", "ns"]),
        st.sampled_from([slice(None), [2, 0, 1]]),
    ),
    st.sampled_from(
        [
            *(pd.RangeIndex(9, 0, -3), pd.period_range("2020", periods=3, freq="Q")),
            *(pd.timedelta_range(0, periods=3, freq="h"), pd.interval_range(0, 3, closed="both")),
            *(
                pd.DatetimeIndex(["2020", None, "2021"], tz="UTC"),
                pd.Index(pd.cut([1, 5, np.nan], 2)),
            ),
            pd.interval_range(pd.Timestamp("2020", tz="Europe/Paris"), periods=3),
            pd.CategoricalIndex(["b", None, "a"], ["z", "b", "a"], ordered=True),
            pd.PeriodIndex(["2020-01", None, "2020-03"], freq="M"),
        ]
    ),
)
LEVELS = PLAIN.filter(lambda index: not str(index.dtype).startswith(("dict", "Sparse", "complex")))
FLAT = st.builds(
    lambda index, name: index.set_names([name]),
    PLAIN | LEVELS.map(lambda index: index.astype("category")) | typed(LABELS, object),
    NAMES,
)
INDEXES = FLAT | st.builds(
    lambda levels, names, rows: pd.MultiIndex.from_arrays(levels, names=names)[rows],
    st.tuples(LEVELS, LEVELS),
    st.lists(NAMES, min_size=2, max_size=2, unique=True),
    st.sampled_from([[0, 1, 2], [2, 2, 0]]),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "saved.jb"


def again(value, path):
    jb.save(value, path)
    return jb.load(path)


panel = functools.cache(small)


def laid_out(**changes):
    return dataclasses.replace(panel(), layout=dataclasses.replace(panel().layout, **changes))


def described(labels):
    return [(type(label), repr(label)) for label in labels]


@settings(max_examples=60, phases=[Phase.generate])
@given(st.lists(LABELS, min_size=3, max_size=3))
def test_labels(path, labels):
    loaded = again(laid_out(product_ids=np.fromiter(labels, object, 3)), path)
    assert described(loaded.layout.product_ids) == described(labels)


@settings(max_examples=200, phases=[Phase.generate])
@given(INDEXES)
def test_indexes(path, index):
    loaded = again(laid_out(index=index), path).layout.index
    assert type(loaded) is type(index) and described(loaded.names) == described(index.names)
    assert getattr(loaded, "freq", None) == getattr(index, "freq", None)
    for first, second in zip(*(getattr(x, "levels", [x]) for x in (loaded, index)), strict=True):
        assert first.dtype == second.dtype and described(first) == described(second)
    assert np.array_equal(getattr(loaded, "codes", 0), getattr(index, "codes", 0))


@pytest.mark.parametrize(
    "dtype", [*"?bHqefdgFD", ">i4", "U3", "S2", "T", "M8[D]", "m8[s]", "i1,f4"]
)
def test_numpy_dtypes(path, dtype):
    labels = np.arange(3).astype(dtype)
    loaded = again(laid_out(product_ids=labels), path).layout.product_ids
    assert loaded.dtype == labels.dtype and np.array_equal(loaded, labels)


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64", "int8", "uint32", "bool"])
def test_jax_dtypes(path, dtype):
    loaded = again(dataclasses.replace(panel(), xi=jax.device_put(np.ones(3, dtype))), path).xi
    assert isinstance(loaded, jax.Array) and loaded.dtype == dtype


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_tuples([("x", 7), ("y", 8), ("z", 9)], names=[1, 2]),
        pd.Index(list("xyx"), dtype=pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))),
        pd.Index(map(decimal.Decimal, ["1.5", "2", "3"]), pd.ArrowDtype(pa.decimal128(5, 2))),
    ],
    ids=["levels named by integers", "Arrow dictionary", "Arrow decimals"],
)
def test_a_report_keeps_the_index_of_its_table(path, index):
    before = again(small(SMALL.set_axis(index)), path)
    report = again(jb.compare(before, before.replace(firms={"B": "A"}), verify=False), path)
    assert report.products.index.tolist() == index.tolist()
    assert (report.products.index.dtype, report.products.index.names) == (index.dtype, index.names)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("Colour", {"product_ids": np.array([*enum.Enum("Colour", "a b c")], object)}),
        ("MaskedArray", {"product_ids": np.ma.masked_equal([1, 2, 3], 2)}),
        ("bfloat16", {"product_ids": np.ones(3, jnp.bfloat16)}),
        ("surrogates", {"currency": "\ud800" + "\udc00"}),
        ("list<item", {"index": pd.Index(pd.arrays.ArrowExtensionArray(pa.array([[1]] * 3)))}),
        (
            "DatetimeIndex",
            {"index": pd.date_range("2020", periods=3, freq=pd.DateOffset(months=1))},
        ),
        ("nested too deeply", {"index": functools.reduce(lambda x, _: (x,), range(120), 0)}),
    ],
)
def test_what_cannot_come_back_is_refused_by_name_before_writing(tmp_path, name, changes):
    with pytest.raises((TypeError, ValueError), match=f"Cannot save this Panel.*{name}"):
        jb.save(laid_out(**changes), tmp_path / "saved.jb")
    assert not list(tmp_path.iterdir())


def test_costs_and_xi_that_failed_stay_nan(path):
    chain = small().with_suppliers(["X", "Y", "Y"], retailer_power=0.6)
    failed = jax.tree.map(lambda a: a * np.nan if a.dtype == float else a, chain)
    with quietly():
        loaded = again(failed, path)
    assert np.isnan([loaded.costs, loaded.xi, loaded.supply.costs[0]]).all()


def test_a_class_of_the_users_own_keeps_any_field(path):
    class Tiered(jb.AbstractPriceUtility):
        tier: jax.Array

        def value(self, price):
            return -self.tier * price

    market = base(Tiered(np.arange(1, 10).reshape(3, 3)))
    assert np.array_equal(again(market, path).demand.price.tier, market.demand.price.tier)
