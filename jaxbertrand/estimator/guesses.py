"""Where estimation starts if the user does not say. Each guess follows the units of the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.demand.price import LinearPrice, LogIncomePrice
from jaxbertrand.panels.model import Model
from jaxbertrand.support.inputs import array_module
from jaxbertrand.tables.terms import Design

RHO = {"rho": 0.4, "subnest_rho": 0.6}
_ELASTICITY = 4


class Guess(NamedTuple):
    """Starting values, of which the `counted` ones are parameters."""

    values: Any
    counted: Bool[np.ndarray, "..."]


def beta(model: Model) -> Float[Any, " K1"]:
    """Price terms that give an own-price elasticity of about −4, and small others."""
    return _price_coefficients(model, model.linear) + 1e-3 / _size(model, model.linear)


def sigma(model: Model, nodes: Sequence[str | None] | None) -> Guess:
    """Tastes that spread utility by about a half, and the price coefficient by a fifth."""
    labels, columns = model.random.labels, model.agents.nodes.shape[-1]
    if nodes is None and 0 < columns < len(labels):
        raise ValueError(
            f"agents has {columns} columns of nodes for {len(labels)} random terms, so a start "
            "cannot be guessed. Pass sigma with zeros for the terms that have none."
        )
    has_nodes = [
        bool(columns) and (nodes is None or nodes[k] is not None) for k in range(len(labels))
    ]
    spread = _spread(model)
    return Guess(array_module(spread).diag(spread), np.diag(np.array(has_nodes, bool)))


def pi(model: Model) -> Guess:
    """Small effects. If price has no linear term, they must make demand fall with it."""
    traits = model.agents.demographics
    counted = np.ones((len(model.random.labels), traits.shape[2]), bool)
    if not counted.size:
        return Guess(np.zeros(counted.shape), counted)
    size = np.sqrt(np.mean(traits**2, axis=(0, 1, 3)))
    size = np.where(size > 0, size, 1)[None]
    guess = 0.2 * _spread(model)[:, None] / size
    if not model.linear.forms:
        wanted, means = _price_coefficients(model, model.random), traits.mean(axis=(0, 1, 3))[None]
        xp, lognormal = array_module(guess, wanted), np.array(model.rc_types) == "log"
        wanted = xp.where(lognormal & (wanted > 0), xp.log(xp.where(wanted > 0, wanted, 1)), wanted)
        if (mass := np.sum((means / size) ** 2)) > 0.01:
            fitting = wanted[:, None] * means / size**2 / mass
            guess = xp.where(fitting != 0, fitting, guess)
    return Guess(guess, counted)


def _spread(model: Model) -> Float[Any, " K2"]:
    by_price, size = abs(_price_coefficients(model, model.random)) / 5, _size(model, model.random)
    xp = array_module(by_price, size)
    return xp.where(
        np.array(model.rc_types) == "linear", xp.where(by_price > 0, by_price, 0.5 / size), 0.3
    )


def _size(model: Model, design: Design) -> Float[Any, " K"]:
    paid = np.ones(1) if model.price_term is None else model.price_term
    size = ((design.constant + design.loading * paid[:, None]) ** 2).mean(axis=0) ** 0.5
    return array_module(size).where(size > 0, size, 1)


def _price_coefficients(model: Model, design: Design) -> Float[Any, " K"]:
    """Those whose terms together come nearest to that elasticity in every row."""
    price, slope = abs(model.prices).mean(), -float(_ELASTICITY)
    if model.form is LinearPrice:
        slope /= price
    elif model.form is LogIncomePrice and model.agents.income is not None:
        slope *= -np.median(model.agents.income) / price
    xp, wanted = array_module(design.loading), np.full(len(design.loading), model.epsilon_scale)
    fitted = xp.linalg.lstsq(design.loading, wanted)[0] if design.labels else np.zeros(0)
    return slope * xp.where(design.loading.any(axis=0), fitted, 0)
