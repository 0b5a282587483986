"""Where estimation starts if the user does not say. Each guess follows the units of the data."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxbertrand.demand.price import LinearPrice, LogIncomePrice
from jaxbertrand.panels.model import Model
from jaxbertrand.tables.terms import PRICE_SCALES, Design

RHO = {"rho": 0.4, "subnest_rho": 0.6}
_ELASTICITY = 4


def beta(model: Model) -> Float[np.ndarray, " K1"]:
    """Price terms that give an own-price elasticity of about −4, and small others."""
    return _price_coefficients(model, model.linear) + 1e-3 / _size(model, model.linear)


def sigma(model: Model, nodes: Sequence[str | None] | None) -> Float[np.ndarray, " K2"]:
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
    return _spread(model) * np.array(has_nodes, bool)


def pi(model: Model) -> Float[np.ndarray, "K2 D"]:
    """Small effects. If price has no linear term, they must make demand fall with it."""
    traits = model.agents.demographics
    if not traits.shape[2]:
        return np.zeros((len(model.random.labels), 0))
    size = np.sqrt(np.mean(traits**2, axis=(0, 1, 3)))
    size = np.where(size > 0, size, 1)
    guess = 0.2 * _spread(model)[:, None] / size
    if not model.linear.forms:
        wanted, means = _price_coefficients(model, model.random), traits.mean(axis=(0, 1, 3))
        lognormal = np.array(model.rc_types) == "log"
        wanted = np.where(lognormal & (wanted > 0), np.log(np.where(wanted > 0, wanted, 1)), wanted)
        if (mass := np.sum((means / size) ** 2)) > 0.01:
            guess = np.where(wanted[:, None] != 0, np.outer(wanted, means / size**2) / mass, guess)
    return guess


def _spread(model: Model) -> Float[np.ndarray, " K2"]:
    by_price = np.abs(_price_coefficients(model, model.random)) / 5
    spread = np.where(by_price > 0, by_price, 0.5 / _size(model, model.random))
    return np.where(np.array(model.rc_types) == "linear", spread, 0.3)


def _size(model: Model, design: Design) -> Float[np.ndarray, " K"]:
    paid = PRICE_SCALES.get(model.form, np.ones_like)(model.prices)
    size = np.sqrt(np.mean((design.constant + design.loading * paid[:, None]) ** 2, axis=0))
    return np.where(size > 0, size, 1)


def _price_coefficients(model: Model, design: Design) -> Float[np.ndarray, " K"]:
    """Those whose terms together come nearest to that elasticity in every row."""
    price, slope = np.abs(model.prices).mean(), -float(_ELASTICITY)
    if model.form is LinearPrice:
        slope /= price
    elif model.form is LogIncomePrice and model.agents.income is not None:
        slope *= -np.median(model.agents.income) / price
    wanted = np.full(len(design.loading), slope * model.epsilon_scale)
    fitted = np.linalg.lstsq(design.loading, wanted)[0] if design.labels else np.zeros(0)
    return np.where(design.loading.any(axis=0), fitted, 0)
