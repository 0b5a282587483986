"""`save` and `load`."""

import copy
import datetime
import json
import pickle
import zipfile

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxbertrand as jb
from bench.difficult import RootPrice
from jaxbertrand.storage.archive import VERSION
from tests.helpers import SMALL, base, close, real, small
from tests.specification.test_from_tables import build


@pytest.fixture
def again(tmp_path):
    def round_trip(value):
        jb.save(value, tmp_path / "saved.jb")
        return jb.load(tmp_path / "saved.jb")

    return round_trip


def same_leaves(first, second):
    assert type(first) is type(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    entries["manifest.json"] = change(entries["manifest.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return path


def test_a_market_has_one_structure_however_it_was_made(again):
    """JAX needs that to stack markets, to choose between them, and to carry one through a loop."""
    fresh = base()
    labelled = base(jb.LinearPrice(pd.Series(np.asarray(fresh.demand.price.alpha))))
    others = [again(fresh), again(fresh).replace(size=1), labelled, copy.copy(labelled)]
    others += [pickle.loads(pickle.dumps(fresh)), jax.tree.map(lambda leaf: leaf, fresh)]
    assert {jax.tree.structure(market) for market in others} == {jax.tree.structure(fresh)}
    close(jb.stack([fresh, *others]).costs, np.tile(fresh.costs, (7, 1)))


def test_markets_keep_their_labels_and_dtypes(again):
    labels = [("a", 1), datetime.date(2020, 1, 2), "é"]
    factored = jb.FactoredUtility([1, 2, 3], np.ones((3, 2)), np.eye(3, 2))
    for market in (
        base(firms=labels, max_prices=[3, np.inf, 9], cost_curve=jb.PowerCosts(0.1)),
        base(jb.LogIncomePrice(4, [9, 10, 20]), factored, nests=[0, 0, 1], rho=0.3),
        base(RootPrice(np.ones(3)), ownership=np.eye(3)),
        jax.tree.map(lambda a: a.astype("float32") if a.dtype == float else a, base()),
        jb.stack([base(firms=["x", "y", "y"]), base()]),
    ):
        same_leaves(loaded := again(market), market)
        assert np.array_equal(loaded.firms, market.firms)
    solution = jb.solve(base(), history=True, max_steps=20)
    for result in (solution, jb.verify(base(), solution.prices)):
        same_leaves(loaded := again(result), result)
        assert str(loaded) == str(result)


@pytest.mark.parametrize(
    "table",
    [
        SMALL.assign(market_ids=pd.Timestamp("2020-01-01", tz="UTC")).set_axis(["x", "y", "z"]),
        SMALL.assign(market_ids=pd.Period("2020Q1")).set_index(["market_ids", "product_ids"]),
        SMALL.astype({"product_ids": "category"}).set_index("product_ids"),
        pl.DataFrame(SMALL.to_dict("list")),
        SMALL.to_dict("list"),
    ],
    ids=["dates", "multi-index", "categories", "polars", "mapping"],
)
def test_panels_and_reports_come_back_whole(again, table):
    panel = small(table)
    report = jb.compare(panel, panel.replace(firms={"B": "A"}), verify=False)
    loaded = again(panel)
    for twin in (again(report), jb.compare(loaded, loaded.replace(firms={"B": "A"}), verify=False)):
        assert str(twin) == str(report)
        for name in ("products", "markets", "parties", "screens", "assumptions"):
            first, second = getattr(twin, name), getattr(report, name)
            assert repr(first) == repr(second)
            if isinstance(table, pd.DataFrame):
                pd.testing.assert_frame_equal(first, second)


def test_a_loaded_panel_can_be_edited_but_runs_no_code(again, tmp_path):
    table = SMALL.assign(x=[1, 2, 3.0], brand=["u", "v", "u"])
    panel = small(table, linear="0 + prices + np.log(x):C(brand)", beta=[-0.4, 0.2, 0.1])
    edited = table.assign(x=[2, 2, 3.0])
    close(*(p.replace(products=edited).solve().prices for p in (again(panel), panel)))
    marker = tmp_path / "marker"
    code = f"I(open({str(marker)!r}, 'w').write('x') * x)"
    loaded = jb.load(rewritten(tmp_path / "saved.jb", lambda text: text.replace("np.log(x)", code)))
    with pytest.raises(ValueError, match="more than arithmetic"):
        loaded.replace(products=edited)
    assert not marker.exists()
    for panel in (build(), real("nevo")[1]):
        same_leaves(again(panel), panel)


def test_truncated_foreign_and_newer_files(tmp_path):
    jb.save(base(RootPrice(np.ones(3))), path := tmp_path / "saved.jb")
    whole = path.read_bytes()
    np.savez(tmp_path / "other.npz", x=1)
    place = whole.index(np.float64(0.3).tobytes())
    for content, message in (
        (whole[:-30], "truncated or damaged"),
        (whole[:place] + b"\x01" + whole[place + 1 :], "truncated or damaged"),
        (b"", "not a file that"),
        (pickle.dumps([1]), "not a file that"),
        ((tmp_path / "other.npz").read_bytes(), "not a file that"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            jb.load(path)
    for change, message in (
        (lambda text: json.dumps(json.loads(text) | {"version": VERSION + 1}), "newer"),
        (lambda text: text.replace("RootPrice", "LostPrice"), "define or import that class"),
        (lambda text: text.replace('"Market"', '"Popen"'), "damaged"),
    ):
        path.write_bytes(whole)
        with pytest.raises(ValueError, match=message):
            jb.load(rewritten(path, change))
    with pytest.raises(TypeError, match="object must be one of"):
        jb.save({}, path)
