"""Which market each product and each agent is in."""

import contextlib
import dataclasses
import datetime
import re
from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxbertrand.support.labels import label_array
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables.frames import Table, spelling
from jaxbertrand.tables.headers import plain
from jaxbertrand.tables.layout import Groups

_MARKET_WORDS = re.compile(
    r"(?<![a-z])(markets?|marketid|mkt|year|quarter|month|week|date|period|time|city|region|"
    r"country|state|county|area|store|t)(?![a-z]|_size|_share)"
)


def fill_in_markets(
    products: Table, agents: Table | None, used: Collection[str] = (), default_name: Any = 0
) -> tuple[Table, Table | None]:
    """Both tables with a column of markets. `used` are the other columns that the model reads.

    Products without one are a single market, which has the agents' name for it or `default_name`.
    Agents without one are the consumers of every market.
    """
    for table in (products, agents):
        if table is not None and not table.has("market_ids"):
            _refuse_hidden_markets(table, used)
    if not products.has("market_ids"):
        name = default_name
        if agents is not None and agents.has("market_ids"):
            name, *others = agents.labels("market_ids")[0].tolist()
            if others:
                raise ValueError(
                    f"agents are in {1 + len(others)} markets, but products has no column "
                    "'market_ids'. Add one, or name it with columns={'market_ids': name}."
                )
        products = products.in_markets(label_array([name]))
    if agents is not None and not agents.has("market_ids"):
        agents = agents.in_markets(products.labels("market_ids")[0])
    return products, agents


def _refuse_hidden_markets(table: Table, used: Collection[str]) -> None:
    for title in table.unused(used):
        if _MARKET_WORDS.search(plain(title)) and table.varies(title):
            raise refusal(
                Argument(table.name),
                f" has no column 'market_ids', but its column {title!r} may divide it into "
                "markets. If so, pass ",
                Argument("columns", {"market_ids": title}),
                ". If not, drop that column, or add market_ids.",
            )


def agents_by_market(
    products: Table, agents: Table, market_ids: np.ndarray, market: Int[np.ndarray, " N"]
) -> Groups:
    """The agents' rows by market. Those of markets that have no products are left out."""
    names, codes = agents.labels("market_ids")
    ours = market_ids.tolist()
    theirs = names.tolist()
    # One table may hold as text a date or a number that the other holds as such.
    our_keys = list(map(_value, market_ids))
    their_keys = list(map(_value, names))
    if len(set(our_keys)) < len(ours) or len(set(their_keys)) < len(theirs):
        our_keys = ours  # By value, two markets of one table would fall together.
        their_keys = theirs
    position = {key: t for t, key in enumerate(our_keys)}
    assigned = np.array([position.get(key, -1) for key in their_keys])[codes]
    if (faults := np.setdiff1d(np.arange(len(ours)), assigned)).size:
        t = faults[0]
        cause = (
            f"market {ours[t]!r} has no agents, whose markets are such as {theirs[0]!r}; write "
            "the markets of both tables alike"
        )
        raise products.fault("market_ids", int(np.argmax(market == t)), cause)
    spelled = {spelling(name).casefold() for name in ours}
    for row in np.flatnonzero(assigned < 0):
        label = names[codes[row]]
        if spelling(label).casefold() in spelled:
            cause = f"{label!r} differs from a market of the products only in type, spaces or case"
            raise agents.fault("market_ids", row, cause)
    kept = np.flatnonzero(assigned >= 0)
    groups = Groups.of(assigned[kept])
    return dataclasses.replace(groups, rows=kept[groups.rows])


def _value(label: Any) -> Any:
    """What a label stands for, whether it is stored as text or not. Dates must be year first."""
    if isinstance(label, tuple):
        return tuple(map(_value, label))
    text = spelling(label)
    if re.fullmatch(r"-?\d+(\.0*)?", text):
        return int(text.partition(".")[0])
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text.replace("/", "-"))
    return text
