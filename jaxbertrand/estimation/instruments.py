"""The usual instruments, from a product table. Each is an (N, M) array in the table's row order.

In a mapping of columns the characteristics and prices may be traced. Nothing here is J × J.
"""

import itertools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.formulas.formula import Formula
from jaxbertrand.formulas.terms import read_columns
from jaxbertrand.numerics.fixed_effects import Effect
from jaxbertrand.specification.gmm_terms import joint_effect
from jaxbertrand.support import inputs
from jaxbertrand.support.labels import as_list
from jaxbertrand.tables.frames import Renames
from jaxbertrand.tables.markets import fill_in_markets
from jaxbertrand.tables.traced import read_traced

__all__ = ["blp", "differentiation", "hausman"]


def blp(
    products: Any, terms: str | Sequence[str], *, columns: Renames | None = None
) -> Float[Any, "N 2*K"]:
    """Each term's sum over the firm's other products in the market, and then over its rivals'.

    These are the instruments of Berry, Levinsohn and Pakes (1995). A constant counts products.

    Args:
        products: market_ids, firm_ids and the characteristics.
        terms, columns: a formula or a list of terms, and other names for columns, as in
            `Specification`.

    Examples:
        >>> table = {"firm_ids": ["A", "A", "B"], "x": [1.0, 2.0, 4.0]}
        >>> print(jb.instruments.blp(table, ["x"]))
        [[2. 4.]
         [1. 4.]
         [0. 3.]]
    """
    x, market, firm = _read(products, terms, columns)
    own = _totals(firm, x)
    return inputs.array_module(x).hstack([own - x, _totals(market, x) - own])


def differentiation(
    products: Any,
    terms: str | Sequence[str],
    *,
    version: Literal["local", "quadratic"] = "local",
    interact: bool = False,
    columns: Renames | None = None,
) -> Float[Any, "N M"]:
    """Gandhi and Houde's measures of how near the firm's other products are, and then its rivals'.

    Args:
        products, terms, columns: as in `blp`. A constant gives only zeros, so start with "0 +".
        version: "local" counts the products whose difference in a term is less than the standard
            deviation of all such differences. "quadratic" sums the squared differences.
        interact: whether to take each term times the difference in every term, as PyBLP does.

    Examples:
        >>> table = {"firm_ids": ["A", "A", "B"], "x": [1.0, 2.0, 4.0]}
        >>> print(jb.instruments.differentiation(table, ["x"], version="quadratic").round(3))
        [[ 1.  9.]
         [ 1.  4.]
         [ 0. 13.]]
    """
    if version not in ("local", "quadratic"):
        raise ValueError(f"version must be 'local' or 'quadratic', got {version!r}.")
    inputs.check_switch("interact", interact)
    x, market, firm = _read(products, terms, columns)
    if market.counts.max() < 2:
        raise ValueError("Every market has one product, so there are no differences between any.")
    xp = inputs.array_module(x)
    terms_count = x.shape[1]
    if version == "quadratic":
        pairs = itertools.combinations_with_replacement(range(terms_count), 2)
        first, second = np.array([(k, m) for k, m in pairs if interact or k == m]).T
        own = _cross_differences(firm, x[:, first], x[:, second])
        everyone = _cross_differences(market, x[:, first], x[:, second])
        return xp.hstack([own, everyone - own])

    pairs_of_products = np.sum(market.counts * (market.counts - 1))
    reach = xp.sqrt(_cross_differences(market, x, x).sum(axis=0) / pairs_of_products)
    summed = x if interact else None

    def nearby(group: Effect) -> Float[Any, "N n"]:
        return xp.hstack([_near(group, x[:, k], reach[k], summed) for k in range(terms_count)])

    own = nearby(firm)
    sums = xp.hstack([own, nearby(market) - own])
    return xp.where(_is_rounding(sums, x, market), 0, sums) if interact else sums


def hausman(
    products: Any,
    *,
    within: str | Sequence[str] | None = None,
    columns: Renames | None = None,
) -> Float[Any, "N 1"]:
    """The mean price of the same product in other markets, as in Hausman (1996) and Nevo (2001).

    Args:
        products: market_ids, product_ids and prices.
        within: a column or a list of them, such as ["region", "quarter"], that the other markets
            must share with this one.
        columns: as in `blp`.

    Examples:
        >>> table = {"market_ids": [1, 2, 3], "product_ids": ["a"] * 3, "prices": [1.0, 2.0, 4.0]}
        >>> print(jb.instruments.hausman(table).ravel())
        [3.  2.5 1.5]
    """
    table = read_traced(products, columns or {})
    same = [table.labels(name)[1] for name in ("product_ids", *as_list(within))]
    everywhere = joint_effect(*same)
    here = joint_effect(*same, table.labels("market_ids")[1])
    others = everywhere.counts[everywhere.codes] - here.counts[here.codes]
    if (alone := np.flatnonzero(others == 0)).size:
        where = "market of its group" if within else "market"
        raise table.fault(
            "product_ids",
            alone[0],
            f"the product is in no other {where}, so it has no "
            f"price there. Drop the {alone.size} such rows, or use a wider group",
        )
    prices = table.array("prices").astype(float)[:, None]
    return (_totals(everywhere, prices) - _totals(here, prices)) / others[:, None]


class _Products(NamedTuple):
    """`firm` groups the rows of one firm in one market."""

    x: Float[Any, "N K"]
    market: Effect
    firm: Effect


def _read(products: Any, terms: str | Sequence[str], columns: Renames | None) -> _Products:
    if isinstance(products, str):
        raise TypeError("The product table comes first, and then the terms.")
    table = read_traced(products, columns or {})
    formula = Formula.parse("terms", terms, table)
    table, _ = fill_in_markets(table, None, formula.variables)
    characteristics = read_columns(formula, table)
    if not characteristics.labels:
        raise ValueError("terms is empty; expected some characteristics.")
    market, firm = (table.labels(name)[1] for name in ("market_ids", "firm_ids"))
    return _Products(characteristics.values, joint_effect(market), joint_effect(market, firm))


def _totals(group: Effect, values: Float[Any, "N K"]) -> Float[Any, "N K"]:
    return group.sums(values)[group.codes]


def _cross_differences(
    group: Effect, a: Float[Any, "N K"], b: Float[Any, "N K"]
) -> Float[Any, "N K"]:
    """For each row j, the sum of (a[j] − a[l]) (b[j] − b[l]) over the rows l of its group."""
    counts = group.counts[group.codes, None]
    first = np.unique(group.codes, return_index=True)[1]
    a, b = (values - values[first[group.codes]] for values in (a, b))  # Large levels cost digits.
    return counts * a * b - a * _totals(group, b) - b * _totals(group, a) + _totals(group, a * b)


def _is_rounding(sums: Float[Any, "N M"], x: Float[Any, "N K"], market: Effect) -> Bool[Any, " M"]:
    """Whether each column of summed differences in x is only the error of the running sums.

    `estimate` scales each instrument, so it could not tell such a column from a real one.
    """
    xp = inputs.array_module(sums)
    means = _totals(market, x) / market.counts[market.codes, None]
    largest = xp.tile(xp.abs(x - means).max(axis=0), 2 * x.shape[1])
    error = min(8 * np.finfo(sums.dtype).eps * market.counts.max() ** 2, 1e-2)
    return xp.abs(sums).max(axis=0) <= error * largest


def _near(
    group: Effect, x: Float[Any, " N"], reach: Any, terms: Float[Any, "N K"] | None
) -> Float[Any, "N #K"]:
    """For each row, the number of others in its group within `reach`, or the sums of its
    differences from them in `terms`.

    The ends of each row's window are sorted among the rows, and running sums are read there.
    """
    xp = inputs.array_module(x, terms)
    rows = len(x)
    ties = np.repeat([2, 1, 0], rows)  # A row that is exactly at an end is left out.
    order = xp.lexsort((ties, xp.concatenate([x - reach, x, x + reach]), np.tile(group.codes, 3)))
    values = xp.ones((rows, 1))
    if terms is not None:
        terms = terms - _totals(group, terms) / group.counts[group.codes, None]
        values = xp.hstack([values, terms])
    running = xp.cumsum(xp.pad(values, ((rows, rows), (0, 0)))[order], axis=0)[xp.argsort(order)]
    sums = running[2 * rows :] - running[:rows]
    result = sums - 1 if terms is None else sums[:, :1] * terms - sums[:, 1:]
    return xp.where(reach > 0, result, 0)
