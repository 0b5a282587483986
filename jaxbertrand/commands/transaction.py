"""The mergers, divestitures and savings that the command was given, as a changed panel."""

import argparse

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.commands import flags, spellings
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support import inputs


def merge(
    panel: Panel, deals: list[list[str]], spelled: dict[str, str], options: argparse.Namespace
) -> Panel:
    """`spelled` has each label's firm. What is given for one market holds over what is for all."""
    firms = panel.firms.astype(object)
    parties = [firm for deal in deals for firm in deal]
    if gone := [firm for firm in parties if firm not in firms]:
        raise ValueError(f"{gone[0]!r} cannot both merge and be many small firms.")
    if faults := [firm for firm in parties if parties.count(firm) > 1]:
        raise ValueError(
            f"--merge names {faults[0]!r} twice; give each merger's firms once, together."
        )
    for buyer, *bought in deals:
        firms[np.isin(panel.firms, bought)] = buyer
    for flag, sales in (("--divest", options.divest), ("--divest-in", options.divest_in)):
        sold = np.zeros(firms.size, bool)
        for *market, name, buyer in sales:
            said = " ".join([flag, *market, name, buyer])
            rows = panel.layout.product_names == product(panel, flag, name)
            if market:
                rows &= _in_market(panel, flag, *market)
            buyer = spelled[spellings.find_label(flag, buyer, list(spelled))]
            if buyer not in panel.firms.tolist():
                inputs.warn(f"{buyer!r} is not in the file, so it is a new firm.")
            if not rows.any():
                raise ValueError(f"{said} names a product that is not in that market.")
            if not np.isin(panel.firms[rows], parties).all() or buyer in parties:
                raise ValueError(f"{said} must sell a party's product to another firm.")
            if np.any(sold & rows & (firms != buyer)):
                raise ValueError(f"{flag} sells {name!r} to two firms.")
            firms[rows] = buyer
            sold[rows] = True
    costs = np.asarray(panel.costs)
    saved = _savings(panel, np.isin(firms, parties), options)
    return panel.replace(firms=firms, costs=costs - saved * np.abs(costs))


def _savings(
    panel: Panel, kept: Bool[np.ndarray, " N"], options: argparse.Namespace
) -> Float[np.ndarray, " N"]:
    saved = np.full(kept.size, _fraction("--savings", options.savings or 0), float)
    given = np.zeros(kept.size, bool)
    for market, text in options.savings_in:
        rows = _in_market(panel, "--savings-in", market)
        if np.any(given & rows):
            raise ValueError(f"--savings-in is given twice for {market!r}.")
        if not kept[rows].any():
            inputs.warn(f"The merged firm sells nothing in {market!r}, so it saves nothing there.")
        saved[rows] = _fraction("--savings-in", flags.read("--savings-in", text))
        given[rows] = True
    return np.where(kept, saved, 0)


def _fraction(flag: str, value: float) -> float:
    if not -1 < value < 1:
        raise ValueError(f"{flag} is {value:g}; expected a fraction: 0.05 or 5%.")
    return value


def _in_market(panel: Panel, flag: str, name: str) -> Bool[np.ndarray, " N"]:
    labels = list(map(str, panel.market_ids.tolist()))
    return panel.layout.products.market == labels.index(spellings.find_label(flag, name, labels))


def product(panel: Panel, flag: str, name: str) -> str:
    if panel.layout.product_ids is None:
        raise ValueError(f"{flag} needs a column Product, or --column Product HEADER.")
    return spellings.find_label(flag, name, panel.layout.product_ids.tolist())
