"""Edits keep what terms learned from the baseline. The data are generated."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.specification.specification import data_of
from tests.helpers import close

BASE = pd.DataFrame(
    {
        "market_ids": [1, 1, 1, 2, 2, 2],
        "product_ids": list("abcabc"),
        "firm_ids": list("ABCABC"),
        "prices": [2.0, 3, 2.5, 2.2, 3.1, 2.6],
        "x": [1.0, 2, 0.5, 4, 3, 2.2],
        "w": [0.3, 0.1, 0.8, 0.5, 0.9, 0.2],
        "xi": [1.0, 2, 1.5, 0.5, 1.8, 1.2],
        "costs": 1.0,
    }
)
X = BASE.x.to_numpy()
EDITS = {
    "values": BASE.assign(x=X + [1, 0, 0, 3, 0, 0]),
    "entry": pd.concat([BASE, BASE[:1].assign(product_ids="d", x=7.0)], ignore_index=True),
    "exit": BASE.drop(index=3),
}
KEPT = {
    "I(x - x.mean())": lambda x: x - X.mean(),
    "I(x / np.std(x))": lambda x: x / X.std(),
    "log(x / max(x))": lambda x: np.log(x / 4),
    "I(x - x.sum() / len(x))": lambda x: x - X.mean(),
    "I(x > x.median())": lambda x: 1.0 * (x > 2.1),
}
KEPT_UNLESS_LOADED = {
    "I(x / x.quantile(0.5))": lambda x: x / 2.1,
    "np.digitize(x, np.quantile(x, [0.2, 0.8]))": lambda x: 1.0 * (x >= 1) + (x >= 3),
    "I(x - x[x > 2].mean())": lambda x: x - 9.2 / 3,
    "np.max(np.array([x, 2 + 0 * x]), axis=0)": lambda x: np.maximum(x, 2),
}
NOT_KEPT = [
    "x.rank()",
    "x.cumsum()",
    "x.shift().fillna(0)",
    "x - x.groupby(market_ids).transform('mean')",
]


def model(term, table=BASE):
    return jb.Specification(table, linear=f"0 + prices + {term}")


def panel(specification):
    return specification.panel([-1, 0.3], xi="xi", costs="costs")


def logit(table, values):
    odds = np.exp(table.xi - table.prices + 0.3 * values)
    return odds / (1 + odds.groupby(table.market_ids).transform("sum"))


@pytest.mark.parametrize("term", KEPT | KEPT_UNLESS_LOADED)
def test_summaries_stay_those_of_the_baseline(term, tmp_path):
    by_hand, panels = (KEPT | KEPT_UNLESS_LOADED)[term], [panel(model(term))]
    if term in KEPT:
        jb.save(panels[0].replace(products=EDITS["values"]), tmp_path / "saved.jb")
        panels.append(jb.load(tmp_path / "saved.jb"))
    for edited in EDITS.values():
        for first in panels:
            found = first.replace(products=edited).measure(jb.shares)
            close(found, logit(edited, by_hand(edited.x)))
    x = EDITS["values"].x
    close(panel(model(term).replace(x=x)).measure(jb.shares), logit(BASE, by_hand(x)))


def test_elasticities_and_derivatives_hold_the_mean():
    specification = model("I(x - x.mean())")
    shares = logit(BASE, X - X.mean()).to_numpy()
    found = jb.characteristic_elasticities(panel(specification), "x")
    close(found.query("product_ids == other_product_ids").elasticity, 0.3 * X * (1 - shares), 1e-7)
    slopes = jax.jacfwd(lambda x: panel(specification.replace(x=x)).measure(jb.shares))(X)
    close(np.diag(slopes), 0.3 * shares * (1 - shares))


def test_a_column_that_is_traced_from_the_start_has_its_own_mean():
    def build(x):
        return model("I(x - np.mean(x))", {name: BASE[name].to_numpy() for name in BASE} | {"x": x})

    first = panel(jax.jit(build)(X))
    close(first.measure(jb.shares), logit(BASE, X - X.mean()))
    with pytest.raises(ValueError, match="computed from other rows"):
        first.replace(products=EDITS["values"])
    with pytest.raises(ValueError, match="computed from other rows"):
        jax.jit(lambda x: build(x).replace(x=x + 1))(X)


@pytest.mark.parametrize("term", NOT_KEPT)
def test_an_edit_that_moves_other_rows_is_refused_by_name(term):
    specification, named = model(f"I({term})"), re.escape(f"{term!r} of linear")
    first = panel(specification)
    for edited in EDITS.values():
        with pytest.raises(ValueError, match=named):
            first.replace(products=edited)
    with pytest.raises(ValueError, match=named):
        specification.replace(x=X + 1)
    with pytest.raises(ValueError, match=named):
        jb.characteristic_elasticities(first, "x")


def test_other_edits_leave_such_a_term_alone():
    edited = BASE.assign(prices=BASE.prices + 0.2)[::-1]
    found = panel(model("I(-prices * x.rank())")).replace(products=edited).measure(jb.shares)
    close(found, logit(edited, -edited.prices * np.array([4, 5, 6, 1, 3, 2])))


def test_cost_terms_keep_their_means_and_instruments_do_not():
    term = "0 + I(w - w.mean())"
    first = jb.Specification(BASE, linear="prices", supply=term, instruments=term)
    stated = data_of(first.replace(w=BASE.w + 1)).gmm_terms
    close(stated.cost_terms().values.ravel(), BASE.w + 1 - BASE.w.mean())
    close(stated.excluded("demand").values.ravel(), BASE.w - BASE.w.mean())


@pytest.mark.parametrize(
    "term, cause",
    [("x.map(lambda v: v**2)", "a lambda"), ("np.array([v**2 for v in x])", "a comprehension")],
)
def test_a_term_that_names_values_of_its_own_is_refused_for_that(term, cause):
    for linear in (f"prices + I({term})", ["prices", term]):
        with pytest.raises(ValueError, match=f"cannot hold {cause}"):
            jb.Specification(BASE, linear=linear)
