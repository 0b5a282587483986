"""Where estimation starts if the user does not say. Each guess follows the units of the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.demand.price import LinearPrice, LogIncomePrice
from jaxbertrand.fitting.gmm import first_collinear
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.formulas.terms import Design
from jaxbertrand.numerics.fixed_effects import Effect, demean
from jaxbertrand.panels.model import DemandModel
from jaxbertrand.support.inputs import array_module, is_concrete

RHO = {"rho": 0.4, "subnest_rho": 0.6}
_ELASTICITY = 4
"""The size of the own-price elasticity that guesses aim at."""


class Guess(NamedTuple):
    """Starting values, of which the `counted` ones are parameters."""

    values: Any
    counted: Bool[np.ndarray, "..."]


def beta(model: DemandModel) -> Float[Any, " K1"]:
    """Price terms that give an own-price elasticity of about −4, and small others."""
    return _price_coefficients(model, model.linear) + 1e-3 / _size(model, model.linear)


def sigma(model: DemandModel, nodes: Sequence[str | None] | None) -> Guess:
    """A standard deviation for each random term that has nodes."""
    labels = model.random.labels
    columns = model.agents.nodes.shape[-1]
    if nodes is None and 0 < columns < len(labels):
        raise ValueError(
            f"agents has {columns} columns of nodes for {len(labels)} random terms, so a start "
            "cannot be guessed. Pass sigma with zeros for the terms that have none."
        )
    has_nodes = [
        bool(columns) and (nodes is None or nodes[k] is not None) for k in range(len(labels))
    ]
    deviations = taste_deviations(model)
    return Guess(array_module(deviations).diag(deviations), np.diag(np.array(has_nodes, bool)))


def pi(model: DemandModel, effects: Sequence[Effect]) -> Guess:
    """Small effects. If price has no linear term, they must make demand fall with it."""
    demographics = model.agents.demographics
    counted = np.ones((len(model.random.labels), demographics.shape[2]), bool)
    if not counted.size:
        return Guess(np.zeros(counted.shape), counted)
    if (constant := _constant_demographic(model)) is not None:
        counted[_has_mean_already(model, effects), constant] = False
    size = demographic_sizes(model)[None]
    guess = 0.2 * taste_deviations(model)[:, None] / size
    if not model.linear.forms:
        wanted = _price_coefficients(model, model.random)
        means = demographics.mean(axis=(0, 1, 3))[None]
        xp = array_module(guess, wanted)
        lognormal = np.array(model.rc_types) == "log"
        wanted = xp.where(lognormal & (wanted > 0), xp.log(xp.where(wanted > 0, wanted, 1)), wanted)
        relative_means = np.sum((means / size) ** 2)
        if relative_means > 0.01:  # Centred demographics cannot give a mean coefficient.
            fitting = wanted[:, None] * means / size**2 / relative_means
            guess = xp.where(fitting != 0, fitting, guess)
    return Guess(array_module(guess).where(counted, guess, 0), counted)


def demographic_sizes(model: DemandModel) -> Float[np.ndarray, " D"]:
    """Their root mean squares."""
    sizes = np.sqrt(np.mean(model.agents.demographics**2, axis=(0, 1, 3)))
    return np.where(sizes > 0, sizes, 1)


def _constant_demographic(model: DemandModel) -> int | None:
    """The demographic that is a constant, or the last of some dummies that add up to one."""
    demographics = np.moveaxis(model.agents.demographics, 2, -1)
    demographics = demographics.reshape(-1, demographics.shape[-1])
    demographics = demographics[demographics.any(axis=1)]  # Those by product are 0 in padding.
    columns = np.column_stack([np.ones(len(demographics)), demographics])
    collinear = first_collinear(columns, columns)
    if (
        collinear is None
        or first_collinear(demographics[:, :collinear], demographics[:, :collinear]) is not None
    ):
        return None
    return collinear - 1


def _has_mean_already(model: DemandModel, effects: Sequence[Effect]) -> Bool[np.ndarray, " K2"]:
    """The random terms whose mean coefficient β or the fixed effects hold, so that Π cannot."""
    linear = model.linear
    random = model.random
    named = np.isin(list(map(normal_label, random.labels)), list(map(normal_label, linear.labels)))
    if is_concrete(linear.constant, linear.loading, random.constant, random.loading):
        known, terms = (
            np.vstack([demean(effects, design.constant), design.loading])
            for design in (linear, random)
        )
        basis = np.linalg.qr(known)[0]
        left = np.linalg.norm(terms - basis @ (basis.T @ terms), axis=0)
        whole = np.linalg.norm(np.vstack([random.constant, random.loading]), axis=0)
        named |= left <= np.finfo(float).eps ** 0.5 * whole
    return named & (np.array(model.rc_types) == "linear")


def taste_deviations(model: DemandModel) -> Float[Any, " K2"]:
    """Standard deviations that spread utility by about a half, and that of price by a fifth.

    Within a log or a logit, they are 0.3.
    """
    if not model.random.labels:
        return np.zeros(0)
    by_price = abs(_price_coefficients(model, model.random)) / 5
    size = _size(model, model.random)
    xp = array_module(by_price, size)
    if_linear = xp.where(by_price > 0, by_price, 0.5 / size)
    return xp.where(np.array(model.rc_types) == "linear", if_linear, 0.3)


def _size(model: DemandModel, design: Design) -> Float[Any, " K"]:
    """The root mean square of each column."""
    price_term = np.ones(1) if model.price_term is None else model.price_term
    size = ((design.constant + design.loading * price_term[:, None]) ** 2).mean(axis=0) ** 0.5
    return array_module(size).where(size > 0, size, 1)


def _price_coefficients(model: DemandModel, design: Design) -> Float[Any, " K"]:
    """Those whose terms together come nearest to that elasticity in every row."""
    price = abs(model.prices).mean()
    slope = -float(_ELASTICITY)
    if model.form is LinearPrice:
        slope /= price
    elif model.form is LogIncomePrice and model.agents.income is not None:
        slope *= -np.median(model.agents.income) / price
    xp = array_module(design.loading)
    wanted = np.full(len(design.loading), model.epsilon_scale)
    fitted = xp.linalg.lstsq(design.loading, wanted)[0] if design.labels else np.zeros(0)
    return slope * xp.where(design.loading.any(axis=0), fitted, 0)
