"""Rows of a sheet that stand for many small firms, such as "Others" or the missing part of 100%."""

import re
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.support.footnotes import unmarked
from jaxbertrand.support.inputs import note, warn
from jaxbertrand.support.labels import is_blank
from jaxbertrand.support.messages import Advice, Argument, refusal
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.headers import LABELS, SALES
from jaxbertrand.tables.markets import fill_in_markets
from jaxbertrand.tables.numerals import last_place

MANY = "many small firms"
REST = "Other sellers"
_OTHERS = re.compile(
    r"\b(others?|rest|remain(der|ing)|misc(ellaneous)?|fringe|various|independents|small(er)? \w+s"
    r"|sonstige\w?|andere|übrige|autres|divers|otr[oa]s|resto|altr[ie]|outr[oa]s|overige?|övriga"
    r"|øvrige|andre|muut|inne|pozostałe|ostatní|diğer|прочие|другие)\b|その他|其[他它]|기타",
    re.IGNORECASE,
)


def are_small(firms: np.ndarray) -> Bool[np.ndarray, " N"]:
    """Which firms are many small ones. While a sheet is read, their label says so."""
    if firms.dtype.kind not in "OU":
        return np.zeros(firms.shape, bool)
    return np.array([str(firm).endswith(f"({MANY})") for firm in firms.tolist()], bool)


def says_others(label: str) -> bool:
    return bool(_OTHERS.search(unmarked(label)))


def with_small_firms(table: Table, names: Any, rest: str | None, used: Any) -> Table:
    """`table`, with the rows that `names` stand for marked, and perhaps a row for the `rest`.

    `used` are the characteristics that demand needs.
    """
    if rest not in (None, "outside", "small_firms"):
        raise ValueError(f"rest is {rest!r}; expected 'outside' or 'small_firms'.")
    small = table.rows_called("small_firms", names)
    if names is None:
        _ask_about_others(table)
    if not small.any() and rest != "small_firms":
        return table
    if table.numbered("ownership") is not None:
        raise ValueError("Small firms own only their own products, so drop the ownership columns.")
    if small.any():
        table = _mark(table, small)
    if rest == "small_firms":
        if lacking := [term for term in used if term not in ("1", "prices")]:
            raise ValueError(f"The other sellers need a value of {lacking[0]!r}; give them a row.")
        table = _add_rest(table, fill_in_markets(table, None, used)[0].labels("market_ids")[1])
    return table


def _ask_about_others(table: Table) -> None:
    if not table.has("firm_ids"):
        return
    firms = table.texts("firm_ids")
    names = [firm or product for firm, product in zip(firms, table.product_texts, strict=True)]
    doubtful = {name for name in set(names) if says_others(name) and not name.endswith(f"{MANY})")}
    if rows := [row for row, name in enumerate(names) if name in doubtful]:
        warn(
            f"{names[rows[0]]!r} is read as one firm, which raises HHI and its markup: "
            f"{table.list_rows(rows)}.",
            Advice(f" If it is {MANY}, pass ", Argument("small_firms", sorted(doubtful)), "."),
        )


def _mark(table: Table, small: Bool[np.ndarray, " N"]) -> Table:
    rows = np.flatnonzero(small)
    firms = table.cells("firm_ids")
    texts = table.texts("firm_ids")
    for row in rows[~are_small(np.array(texts, object))[rows]]:
        firms[row] = f"{texts[row] or table.product_texts[row] or REST} ({MANY})"
    note(f"These rows are each {MANY}, which add nothing to HHI: {table.list_rows(rows)}.")
    prices = table.cells("prices")
    if unpriced := [row for row in rows if is_blank(prices[row])]:
        market = fill_in_markets(table, None, table.columns)[0].labels("market_ids")[1]
        means = _mean_prices(table, market)
        for row in unpriced:
            prices[row] = _written(table, "prices", means[market[row]])
        warn(f"These have no price, and get their market's mean: {table.list_rows(unpriced)}.")
    return table.edited(np.arange(table.length), {"firm_ids": firms, "prices": prices})


def _add_rest(table: Table, market: np.ndarray) -> Table:
    """A row for what each market's shares lack of 100%, at the market's mean price."""
    if not table.has("shares"):
        raise refusal(
            Argument("rest", "small_firms"),
            " needs shares, which say how large the rest is. Or give the other sellers a row, and "
            "name it with ",
            Argument("small_firms"),
            ".",
        )
    shares = table.numbers("shares").astype(float)
    listed = np.bincount(market, shares)
    whole = 100 if shares.max() > 1 else 1
    decimals = -int(np.log10(max(last_place(shares), 1e-12)))
    rest = (whole - listed).round(decimals + 1)
    short = np.flatnonzero(rest > 1e-6 * whole)
    if not short.size:
        warn("The shares sum to 100%, so there is no rest for other sellers.")
        return table
    prices = _mean_prices(table, market)
    cells: dict[str, Any] = {name: REST for name in LABELS if name != "market_ids"}
    cells["firm_ids"] = f"{REST} ({MANY})"
    cells |= dict.fromkeys(("margins", "costs", "price_groups"), None)
    added = {name: [cell for _ in short] for name, cell in cells.items()}
    numbers = {"prices": prices} | {
        name: np.bincount(market, table.legible(name)) * rest / listed
        for name in SALES
        if table.has(name)
    }
    numbers["shares"] = rest
    for name in filter(table.has, numbers):
        added[name] = [_written(table, name, value) for value in numbers[name][short]]
    note(
        f"The part of 100% that the shares lack is {MANY}, which add nothing to HHI. They are the "
        f"row {REST!r}, at the mean price of the others."
    )
    copied = np.unique(market, return_index=True)[1][short]
    changes = {name: [*table.cells(name), *new] for name, new in added.items() if table.has(name)}
    return table.edited(np.append(np.arange(table.length), copied), changes)


def _mean_prices(table: Table, market: np.ndarray) -> Float[np.ndarray, " T"]:
    prices = table.legible("prices")
    sales = table.legible(next(filter(table.has, ("shares", *SALES)), "shares"))
    weights = np.where(prices > 0, np.nan_to_num(sales), 0)
    with np.errstate(invalid="ignore"):
        return np.bincount(market, weights * np.nan_to_num(prices)) / np.bincount(market, weights)


def _written(table: Table, column: str, value: float) -> Any:
    """A number for a column that may be text: with its unit, and with no decimal mark."""
    if not np.isfinite(value) or not any(isinstance(c, str) for c in table.cells(column)):
        return float(value)
    unit = "%" if table.unit(column) == "%" else ""
    return f"{round(value * (100 if unit else 1) * 1e12)}e-12{unit}"
