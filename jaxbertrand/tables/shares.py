"""Observed shares, from fractions, percentages, or quantities and a market size."""

import numpy as np
from jaxtyping import Float

from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Argument
from jaxbertrand.tables.captions import stated_unit
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.layout import Layout
from jaxbertrand.tables.numerals import is_single
from jaxbertrand.tables.units import multiple_name

UNSOLD = "so no mean utility reproduces it; drop products that did not sell"
SINGLE_NOISE = 1e-6
"""How far from 1 the sum of inside shares may be if they were computed in float32."""


def has_quantities(products: Table) -> bool:
    """Whether the table gives quantities in place of shares."""
    return not products.has("shares") and products.has("quantities")


def read_quantities(products: Table, spending: bool) -> Float[np.ndarray, " N"]:
    """The units sold, or under `spending` the money spent on them."""
    return products.positive("quantities", UNSOLD) * (products.numbers("prices") if spending else 1)


def read_sizes(products: Table, layout: Layout) -> Float[np.ndarray, " T"]:
    """Each market's `market_size`, which may be written in any or all of its rows."""
    if not products.has("market_size"):
        raise ValueError(
            "products has quantities and no shares, so it needs the size of each market, outside "
            "good included. Add a column 'market_size', or pass size."
        )
    groups = layout.products
    given = products.numbers("market_size", needed=np.zeros(products.length, bool))
    sizes = np.fmax.reduce(groups.to_slots(given), axis=1)
    if (faults := np.flatnonzero(~(np.isfinite(sizes) & (sizes > 0)))).size:
        t = faults[0]
        cause = f"market {layout.market_ids[t]} has the size {sizes[t]}; expected a positive number"
        raise products.fault("market_size", groups.rows[t, 0], cause)
    if (faults := np.flatnonzero(given < sizes[groups.market])).size:
        row = faults[0]
        cause = f"{given[row]:g} differs from {sizes[groups.market[row]]:g} in the same market"
        raise products.fault("market_size", row, f"{cause}; expected one size a market")
    return sizes


def warn_about_scales(products: Table) -> None:
    """Only `calibrate` converts units. Estimates may refer to the numbers as they are written."""
    for column in filter(products.has, ("quantities", "market_size")):
        if multiple := stated_unit(products, column).unit.multiple:
            warn(
                f"The column {products.title(column)!r} seems to be in {multiple_name(multiple)}. "
                "It is taken as it stands, so give quantities and market sizes on one scale. "
                "Profit and surplus are on that scale too."
            )


def read_fractions(products: Table, layout: Layout) -> Float[np.ndarray, " N"]:
    """The column of shares. It is in percent if every market has a share above 1."""
    shares = products.positive("shares", UNSOLD)
    slots = layout.products.weights_to_slots(shares)
    above = slots.max(axis=1) > 1
    is_percent = above.any() if "%" in products.title("shares") else above.all()
    is_at_most_all = slots.sum(axis=1).max() < 105  # It is 100%, and room for rounding.
    return from_percent(products, "shares", shares, is_percent and is_at_most_all)


def from_percent(
    table: Table, column: str, values: Float[np.ndarray, " N"], look_like_percent: bool
) -> Float[np.ndarray, " N"]:
    """A column as fractions, with a warning if its numbers and its header do not both say how."""
    title = table.title(column)
    if table.unit(column) == "%":
        return values
    if look_like_percent and "%" not in title:
        warn(
            Argument(table.name),
            f" column {title!r} has numbers above 1, so it is read as percent.",
        )
    elif "%" in title and np.nanmax(values, initial=0) <= 1:
        warn(
            Argument(table.name),
            f" column {title!r} has no number above 1, so it is read as fractions, "
            "with 0.3 for 30%. If 0.3 means 0.3%, divide the column by 100.",
        )
    return values / 100 if look_like_percent else values


def read_shares(
    products: Table,
    layout: Layout,
    weights: Float[np.ndarray, "T S"],
    sizes: Float[np.ndarray, " T"] | None,
    spending: bool,
) -> Float[np.ndarray, " N"]:
    """Shares that leave room for the outside good. `sizes` stand in for a `market_size`."""
    if has_quantities(products):
        sizes = read_sizes(products, layout) if sizes is None else sizes
        column = "quantities"
        shares = read_quantities(products, spending) / sizes[layout.products.market]
        cure = "Check the market's size"
    else:
        column = "shares"
        shares = read_fractions(products, layout)
        cure = "If they are in percent, divide them by 100. For inside shares, use calibrate"
    slots = layout.products.weights_to_slots(shares)
    mass = weights.sum(axis=1)
    noise = SINGLE_NOISE if is_single(shares) else 1e-12
    has_no_room = slots.sum(axis=1, dtype=float) >= np.minimum(mass, 1) * (1 - noise)
    if (faults := np.flatnonzero(has_no_room)).size:
        t = faults[0]
        limit = "1" if mass[t] > 1 - 1e-9 else f"the agents' total weight, {mass[t]:g}"
        cause = (
            f"the shares of market {layout.market_ids[t]} sum to {slots[t].sum():.6g}; expected "
            f"less than {limit}, to leave a share for the outside good. {cure}"
        )
        raise products.fault(column, layout.products.rows[t, slots[t].argmax()], cause)
    return shares
