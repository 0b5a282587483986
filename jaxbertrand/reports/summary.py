"""The findings of a report in a few lines. Markets with different flags are never mixed."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.support.display import Block, amount, counted, listing
from jaxbertrand.verdicts.verdict import UPSTREAM

_WARNINGS = {
    "failed": "no prices were found. They are left out below; see the status columns.",
    "beaten": (
        "prices are not stationary, or some firm gains by deviating. They are kept apart below; "
        "see the verdict columns, or follow the deviations."
    ),
}
_FURTHER_TOTALS = {
    "fine": "Fines",
    "retailer_profit": "Profit at retail",
    "supplier_profit": "Profit at wholesale",
}
_EFFECTS = {
    "double_margin_effect": "Price, from removing the double margin",
    "rivals_costs_effect": "Price, from changing rivals' costs",
}


def alerts(markets: Columns, notes: Sequence[str]) -> Iterator[str]:
    """What a reader must know before trusting any number."""
    flags = markets["flag"]
    for flag, meaning in _WARNINGS.items():
        if (ids := markets["market_ids"][flags == flag]).size:
            where = f"{ids.size} of {flags.size} markets ({listing(ids, 10)})"
            yield f"{flag.upper()} in {where}: {meaning}"
    yield from (f"Note: {note}" for note in notes)


def verdicts(markets: Columns) -> Iterator[str]:
    """How sure it is that the prices are equilibria."""
    if "proved_before" not in markets:
        return
    flags, proved = markets["flag"], markets["proved_before"] & markets["proved_after"]
    rest = (flags == "ok") & ~proved
    counts = {"proved": proved, "unbeaten": rest, "beaten": flags == "beaten"}
    line = ", ".join(f"{chosen.sum()} {name}" for name, chosen in counts.items())
    yield f"Whether prices are a Nash equilibrium on both sides, by market: {line}."
    if "supplier_profit_before" in markets:
        yield UPSTREAM
    bounds = np.maximum(markets["gain_bound_before"], markets["gain_bound_after"])
    if (bounded := bounds[rest & np.isfinite(bounds)]).size:
        where = "those" if bounded.size == rest.sum() else f"{bounded.size} of those"
        yield (
            f"In {where} that are unbeaten but not proved, no firm can gain more than "
            f"{amount(100 * bounded.max())}% of its profit."
        )
    reasons = (
        markets[f"unproved_because_{side}"][rest & np.isinf(markets[f"gain_bound_{side}"])]
        for side in ("before", "after")
    )
    yield from sorted(set(np.concatenate(list(reasons))))
    for side in ("before", "after"):
        if (moved := np.nan_to_num(markets.get(f"moved_{side}", [0])) > 1e-6).any():
            yield (
                f"Following deviations moved the prices {side} the change in "
                f"{counted(moved.sum(), 'market')} ({listing(markets['market_ids'][moved])}), by "
                f"up to {markets[f'moved_{side}'][moved].max():.1%}."
            )


def findings(exhibits: Exhibits) -> list[Block]:
    """A table with a column for each flag, and the sentence that says how to read it."""
    markets, parties = exhibits.tables["markets"], exhibits.tables["parties"]
    flags, money = markets["flag"], exhibits.total_money
    groups = {flag: flags == flag for flag in ("ok", "unverified", "beaten") if flag in flags}
    if not groups:
        return []
    merging = list(dict.fromkeys(parties["firm_ids"][parties["role"] == "party"].tolist()))
    change = {
        name: markets[f"{name}_after"] - markets[f"{name}_before"] for name in ("profit", "tax")
    }
    means = {
        "Price, merging parties": (markets["price_change_parties"], "+.2%", merging),
        "Price, rivals": (markets["price_change_rivals"], "+.2%", merging),
        "Price, all products": (markets["price_change"], "+.2%", True),
        "HHI before": (markets["hhi_before"], ",.0f", True),
        "HHI change at old shares": (markets["hhi_change_at_old_shares"], "+,.0f", merging),
        "HHI change in the new equilibrium": (markets["hhi_change"], "+,.0f", True),
    }
    totals = {
        "Consumer surplus": (markets["surplus_change"], True),
        "Profit, merging parties": (markets["profit_change_parties"], merging),
        "Profit, rivals": (markets["profit_change_rivals"], merging),
        "Profit, all firms": (change["profit"], True),
        "Tax revenue": (change["tax"], np.nan_to_num(change["tax"]).any()),
    }
    for name, title in _FURTHER_TOTALS.items():
        if f"{name}_after" in markets:
            totals[title] = markets[f"{name}_after"] - markets[f"{name}_before"], True
    means |= {title: (markets[k], "+.2%", True) for k, title in _EFFECTS.items() if k in markets}
    rows = {"Markets": [str(chosen.sum()) for chosen in groups.values()]}
    for title, (values, form, shown) in means.items():
        if shown:
            known = (values[chosen & ~np.isnan(values)] for chosen in groups.values())
            rows[title] = [format(part.mean(), form) if part.size else "-" for part in known]
    for title, (values, shown) in totals.items():
        if shown:
            rows[title] = [amount(values[chosen].sum(), "+") for chosen in groups.values()]
    table = {
        "Change": list(rows),
        **dict(zip(groups, zip(*rows.values(), strict=True), strict=True)),
    }
    sentences = [f"The merging parties are {listing(merging, 10)}."] * bool(merging)
    sentences += ["Prices and HHI are for the mean market, and the rest are totals."] * (
        flags.size > 1
    )
    sentences.append(f"Surplus, profit and tax are in {money}.")
    return [" ".join(sentences), table, *dict.fromkeys(verdicts(markets))]


def headline(exhibits: Exhibits) -> str:
    products, markets = (len(exhibits.tables[name]["flag"]) for name in ("products", "markets"))
    return f"{counted(products, 'product')} in {counted(markets, 'market')}."
