"""Markets and reference calculations that several test files share."""

import contextlib
import functools
import inspect
import os
import pathlib
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from bench.difficult import to_market
from bench.reference import DenseMarket
from jaxbertrand.examples import datasets
from jaxbertrand.panels import size_classes

ROOT = pathlib.Path(__file__).parent.parent
UTILITY = np.array([[1, 2, 1.5], [2, 1, 0.5], [0, 1, 2]])
ALPHA, WEIGHTS, COSTS = np.array([2, 1, 0.7]), np.array([0.5, 0.3, 0.2]), np.array([1, 1.5, 2])
BASE_PRICES = np.array([2.49059737, 2.83239443, 3.67196748])
FORMS = ("linear", "log", "income", "root")


def base(
    price=None,
    utility=UTILITY,
    weights=WEIGHTS,
    outside=0.0,
    costs=COSTS,
    firms=(0, 0, 1),
    nests=None,
    rho=None,
    **options,
):
    price = price or jb.LinearPrice(ALPHA)
    demand = jb.MixedLogit(utility, price, outside=outside, weights=weights, nests=nests, rho=rho)
    return jb.Market(demand, costs, firms, **options)


class InJax(jb.AcceleratedZeta):
    """The default solver. As a subclass, it has its steps and its rescue in JAX on a CPU too."""


def duopoly():
    """Nine stationary points, four local equilibria, and two with no deviation."""
    demand = jb.MixedLogit([[4.0, 4], [2, 2]], jb.LinearPrice([3, 0.2]), weights=[0.9, 0.1])
    return jb.Market(demand, [1.0, 1], [0, 1])


def generated(form="linear", seed=0, draws=6, products=5):
    """A well-behaved market with multi-product firms, as the dense reference and as a Market."""
    rng = np.random.default_rng(seed)
    alpha = rng.uniform(1, 1.5, draws) * {"linear": 1, "log": 3, "income": 6, "root": 3}[form]
    utility = rng.normal(3 if form == "root" else 1, 0.7, (draws, products))
    income = rng.uniform(6, 15, draws) if form == "income" else None
    weights, costs = rng.dirichlet(np.full(draws, 5)), rng.uniform(1, 2, products)
    dense = DenseMarket(form, utility, alpha, weights, costs, np.arange(products) % 3, 0.0, income)
    return dense, to_market(dense)


def differences(function, x, step=1e-5):
    """The Jacobian by central differences, with the axes of `x` last."""
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    columns = [
        (np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * step) for h in moves
    ]
    return np.stack(columns, axis=-1).reshape(columns[0].shape + x.shape)


@contextlib.contextmanager
def in_size_classes():
    """Panels that are built within the block are split by size, however little that saves."""
    with mock.patch.multiple(size_classes, MOST_PADDING=0, NEGLIGIBLE_CELLS=0):
        yield


def close(actual, expected, rtol=1e-8, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def warns(match):
    return pytest.warns(jb.JaxBertrandWarning, match=match)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.JaxBertrandWarning)
        yield


@functools.cache
def real(name):
    """PyBLP's results, the imported panel, and the firms after the two largest merge."""
    datasets.import_pyblp().options.verbose = False
    with quietly():
        results = datasets.pyblp_results(name)
        panel = jb.from_pyblp(results)
    return (
        results,
        panel,
        datasets.largest_merger(panel.firms, results.problem.products.shares.ravel())[2],
    )


def run_python(*arguments, cwd=ROOT, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | environment,
        timeout=900,
    )


SMALL = pd.DataFrame(
    {
        "market_ids": 1,
        "product_ids": ["a", "b", "c"],
        "firm_ids": ["A", "B", "C"],
        "prices": [10.0, 12, 11],
        "shares": [0.2, 0.3, 0.1],
    }
)
SMALL_COSTS = np.array([6.875, 8.42857143, 8.22222222])


def small(products=SMALL, agents=None, **options):
    """Three single-product firms under logit, whose markups are 1 / (0.4 (1 − share))."""
    return jb.from_tables(products, agents, **{"linear": ["prices"], "beta": [-0.4], **options})


def public_names(module=jb, prefix=""):
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            yield from public_names(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


PUBLIC = dict(public_names())
