"""Formulas say what they mean, fresh or loaded, and none is run as code. The data are generated."""

import builtins
import json

import formulaic
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.formulas.encoder import Encoder
from jaxbertrand.formulas.formula import Formula
from jaxbertrand.formulas.terms import Terms
from jaxbertrand.tables.frames import Table
from tests.helpers import SMALL, close, small
from tests.storage.test_archive import rewritten

DATA = pd.DataFrame(
    {
        "prices": [1, 2, 3, 2.5, 1.7, 4],
        "x": [1, 2, 0.5, 4, 3, 2.2],
        "g": [2.0, 1, 3, 5, 4, 7],
        "kind": list("abcabc"),
        "brand": ["store brand", "it's (x):^`"] * 3,
        "code": ["1", "2"] * 3,
        "net wt": [1.0, 2, 3, 4, 5, 6],
        "net wt2": [2.0, 2, 3, 1, 5, 9],
        "log": [3.0, 1, 2, 5, 4, 4],
        "µ`) + (": [1.0, 2, 3, 4, 5, 7],
    }
)
STORE = DATA.brand == "store brand"
LISTED = [
    *("prices + kind*code2", "0 + kind:code2 + x", "(x + g + kind)**2", "kind/x", "2.5:x:g - 1"),
    *("{x + 1}", "C(kind, Treatment('b'))", "C(kind, contr.sum)", "C(kind, levels=['c','b','a'])"),
    *("poly(x, 2)", "bs(x, df=4)", "cr(x, df=3)", "center(x):scale(g)", "I(x - x.mean())"),
    *("np.where(x > 1, x, 0)", "I((x > 1) & ~(g < 4))", "I(x // 2 + g % 2 * np.pi)", "C(x > 2)"),
    *("I(kind.isin(['a', 'b']))", "C(kind + code2)", "I(x / max(x))", "I(x.astype('int'))"),
]
UNLISTED = [
    *("I(x.groupby(kind).transform('mean'))", "I(kind.map({'a': 1, 'b': 2, 'c': 5}))", "x.rank()"),
    *("I(kind.str.startswith('a'))", "I(x / x[0])", "np.column_stack([x, g])", "I(x @ x * x)"),
]


@pytest.mark.parametrize("text", LISTED + UNLISTED)
def test_columns_are_those_that_formulaic_would_evaluate(text):
    data = DATA.assign(code2=list("uuvvuv"))[["prices", "x", "g", "kind", "code2"]]
    expected, later = formulaic.model_matrix(text, data, context={}), data.iloc[[1, 2, 3, 4, 5, 1]]
    expected = np.asarray(expected.model_spec.get_model_matrix(later.reset_index()), float)

    def columns(trusted):
        first, second = ({k: frame[k].to_numpy() for k in frame} for frame in (data, later))
        return Encoder(Formula("linear", text, trusted), first, 6)(second, 6)

    for trusted in (True, False) if text in LISTED else (True,):
        close(sorted(columns(trusted).T.tolist()), sorted(expected.T.tolist()))
    if text in UNLISTED:
        with pytest.raises(ValueError, match="came from a file.*more than arithmetic"):
            columns(False)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("0 + I(`brand` == 'store brand')", STORE),
        ("0 + (`brand` == 'store brand')", STORE),
        ('0 + I(brand == "it\'s (x):^`")', ~STORE),
        (['brand == "it\'s (x):^`"'], ~STORE),
        (["'1' != `code`"], DATA.code == "2"),
        (["code in ['2']"], DATA.code == "2"),
        (["log(g)"], np.log(DATA.g)),
        (["log(log)"], np.log(DATA.log)),
        (["`net wt2` / `net wt`"], DATA["net wt2"] / DATA["net wt"]),
        ("0 + I(`net wt` / `net wt2`)", DATA["net wt"] / DATA["net wt2"]),
        (["µ`) + ("], DATA["µ`) + ("]),
        (["1 < x < 3"], (DATA.x > 1) & (DATA.x < 3)),
        (["sqrt(x):exp10(g)"], DATA.x**0.5 * 10**DATA.g),
    ],
)
def test_names_and_text_mean_what_they_say(terms, expected):
    table = Table("products", DATA, {})
    close(Terms.parse("linear", terms, table).read(table).constant.T, [expected.astype(float)])


def test_text_is_not_compared_with_numbers_in_silence():
    with pytest.raises(ValueError, match="compares text with a number"):
        small(SMALL.assign(x=[1, 2, 3]), linear=["prices", "x == '1'"], beta=[-0.4, 1])


@pytest.mark.parametrize("term", ["log(prices)", "log(prices):one", "log(2 * prices)"])
def test_float32_prices_enter_as_a_log(term):
    table = SMALL.assign(prices=[1.3, 2.1, 1.7], one=1.0).astype({"prices": "f4", "one": "f4"})
    costs = table.prices * (1 - 1 / (3 * (1 - table.shares)))
    close(small(table, linear=[term], beta=[-3]).costs, costs, rtol=1e-6)


@pytest.fixture
def edited(tmp_path):
    """Replace the products of a saved panel, after its formula was changed in the file."""
    table, formula = SMALL.assign(x=[1, 2, 4.0]), "0 + prices + log(x)"
    jb.save(small(table, linear=formula, beta=[-0.4, 0.2]), path := tmp_path / "saved.jb")

    def replace(text):
        rewritten(path, lambda tree: tree.replace(json.dumps(formula), json.dumps(text)))
        return jb.load(path).replace(products=table)

    return replace


@pytest.mark.parametrize(
    "text",
    [
        "I(print(x))",
        "I(x) + print(x) ~ x",
        "I(x # `\n + print(x) # `\n)",
        "I('\\'`' + print(x) + '`')",
        "I(`x` + print(x) + `x`)",
        "{f'{print(x)}'}",
        "I(x.apply('print'))",
        "I(np.log.__class__)",
        "np.log(x, x)",
        "center(x, _state=x)",
        "hashed(x, 2)",
    ],
)
def test_a_file_runs_nothing(edited, capsys, text):
    with pytest.raises(ValueError, match="Cannot evaluate linear"):
        edited(f"0 + prices + {text}")
    assert not capsys.readouterr().out


def test_no_formula_reaches_eval(edited, monkeypatch):
    evaluated, original = [], builtins.eval
    monkeypatch.setattr(builtins, "eval", lambda *a: evaluated.append(a) or original(*a))
    close(edited("0 + prices + I(log(x) + 0 * center(x))").solve().prices, SMALL.prices)
    assert not evaluated


@pytest.mark.parametrize("text", ["0 + prices + x", "0 + prices", "0 + I(2 * prices) + log(x)"])
def test_a_loaded_formula_must_give_the_columns_that_were_saved(edited, text):
    with pytest.raises(ValueError, match="does not give the columns that were saved"):
        edited(text)
