"""Column names that have a meaning, so that none of them is passed over in silence."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from jaxbertrand.market.policies import COLUMNS, POLICIES
from jaxbertrand.support.entries import suggestion
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Advice, Argument, refusal
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.headers import plain

_READ = {
    "products": (
        "market_ids",
        "firm_ids",
        "product_ids",
        "nesting_ids",
        "subnesting_ids",
        "prices",
        "shares",
        "quantities",
        "revenues",
        "market_size",
        "margins",
        "ownership",
        "price_groups",
    ),
    "agents": ("market_ids", "agent_ids", "weights", "nodes", "availability", "income"),
}
# PyBLP reads these only to estimate. At given estimates they change no share, cost or price.
_FOR_ESTIMATION = (
    "demand_instruments",
    "supply_instruments",
    "covariance_instruments",
    "clustering_ids",
    "lag_indices",
)
_MICRO_DATA = ("micro_ids", "choice_indices", "second_choice_indices")
_BELONGS_IN = {
    "products": {"nodes": "agents", "availability": "agents", "agent_ids": "agents"},
    "agents": {"ownership": "products", "nesting_ids": "products", "subnesting_ids": "products"},
}
_ARGUMENTS = ("delta", "xi", "costs", *(k for k in COLUMNS if POLICIES[k].baseline), "shadow_costs")
POLICY_COLUMNS = (*(name for name in COLUMNS if not POLICIES[name].baseline), "available")


def check_columns(products: Table, agents: Table | None, variables: Collection[str]) -> None:
    """Refuse reserved columns that cannot be honoured, and unknown keys of `columns`."""
    tables = [table for table in (products, agents) if table is not None]
    known = [
        *_READ["products"],
        *_READ["agents"],
        *_FOR_ESTIMATION,
        *_ARGUMENTS,
        "size",
        *variables,
    ]
    for key, title in products.renamed.items():
        if key not in known and _stem(key) not in known:
            cure = suggestion(key, known)
            if title in known:
                cure = f" The key is our name, so try {{{title!r}: {key!r}}}."
            raise ValueError(
                f"columns has the key {key!r}, which is neither a reserved column nor used in a "
                f"term.{cure}"
            )
        if not any(table.has(key) or table.has(f"{key}0") for table in tables):
            titles = [column for table in tables for column in table.columns]
            raise refusal(
                Argument("columns"),
                f" maps {key!r} to {title!r}, but no table has a column {title!r}."
                f"{suggestion(title, titles)}",
            )
    for table in tables:
        for column in table.unused(variables):
            _check_column(table, column)


def _stem(column: str) -> str:
    return re.sub(r"\d+$", "", str(column))


def _check_column(table: Table, column: str) -> None:
    stem = _stem(column).casefold()
    if stem in _MICRO_DATA:
        raise ValueError(
            f"{table.name} has the column {column!r} of PyBLP's micro data, which describe a "
            "sample of choices and not the market's consumers. Pass the agent data."
        )
    if home := _BELONGS_IN[table.name].get(stem):
        raise ValueError(
            f"{table.name} has the column {column!r}, which is read only in {home}. Move it there, "
            "or rename it if it means something else."
        )
    if plain(column) in ("price_group", "price_group_id", "price_group_ids"):
        warn(
            Argument(table.name),
            f" has a column {column!r}, which is not used.",
            Advice(
                " If its groups share a price, pass ",
                Argument("columns", {"price_groups": column}),
                ".",
            ),
        )
    if table.name == "products" and plain(column) == "weights":
        warn(
            Argument(table.name),
            f" has a column {column!r}, which is not used.",
            Advice(
                " Only agents have weights, and in estimation every row of products counts "
                "equally. Drop it, or rename it."
            ),
        )
    if stem == "nesting_ids" and column != _stem(column):
        raise ValueError(f"{table.name} has the column {column!r}; expected one, 'nesting_ids'.")


def warn_about_unused(
    products: Table, arguments: Mapping[str, Any], variables: Collection[str]
) -> None:
    """Warn of columns that are named like an argument or a policy, but were not asked for."""
    used = {*variables, *(value for value in arguments.values() if isinstance(value, str))}
    given = {name for name, value in arguments.items() if value is not None}
    if given & {"delta", "xi"}:  # Either rules out the other.
        given |= {"delta", "xi"}
    cures = {name: f"Pass {name}={name!r}" for name in _ARGUMENTS if name not in given}
    if "size" not in given:
        cures["market_size"] = "Pass size='market_size'"
    if "conduct" not in given:
        cures["conduct"] = "Pass conduct='cournot' or 'bertrand'"
    cures |= {name: f"Pass it to panel.replace({name}=...)" for name in POLICY_COLUMNS}
    for name, cure in cures.items():
        if products.has(name) and name not in used:
            warn(
                Argument("products"),
                f" has a column {products.title(name)!r}, which is not used.",
                Advice(f" {cure} to use it, or drop it."),
            )
