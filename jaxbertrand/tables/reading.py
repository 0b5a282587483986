"""Check that a product table and an agent table describe markets, and lay them out."""

import numpy as np
from jaxtyping import Float

from jaxbertrand.tables.frames import Table, spelling
from jaxbertrand.tables.layout import Groups, Layout


def lay_out(products: Table, agents: Table | None) -> tuple[Layout, Groups]:
    """The layout of the products, and the agents' rows by market."""
    market_ids, market = products.labels("market_ids")
    product_ids, keys = None, None
    if products.has("product_ids") or "product_ids" in products.renamed:
        names, codes = products.labels("product_ids")
        product_ids, keys = names[codes], [market, codes]
    if twins := products.repeated_rows(keys):
        first, row = twins
        cause = f"a duplicate of {products.row_name(first)} in market {market_ids[market[row]]}"
        if product_ids is not None:
            raise products.fault("product_ids", row, f"product {product_ids[row]} is {cause}")
        raise products.fault(
            "market_ids", row, f"the row is {cause}; if they are two products, add product_ids"
        )
    by_market = (
        Groups.of(np.arange(len(market_ids)))
        if agents is None
        else _agents_of(products, agents, market_ids, market)
    )
    layout = Layout(
        Groups.of(market),
        by_market.counts,
        market_ids,
        product_ids,
        products.backend,
        products.index,
    )
    return layout, by_market


def _agents_of(
    products: Table, agents: Table, market_ids: np.ndarray, market: np.ndarray
) -> Groups:
    """Agents of markets that have no products are left out."""
    names, codes = agents.labels("market_ids")
    position = {name: t for t, name in enumerate(market_ids.tolist())}
    assigned = np.array([position.get(name, -1) for name in names.tolist()])[codes]
    for t in np.setdiff1d(np.arange(len(market_ids)), assigned)[:1]:
        cause = (
            f"market {market_ids.tolist()[t]!r} has no agents, whose markets are such as "
            f"{names.tolist()[0]!r}"
        )
        raise products.fault("market_ids", int(np.argmax(market == t)), cause)
    spelled = {spelling(name).casefold() for name in position}
    for row in np.flatnonzero(assigned < 0):
        if spelling(label := names[codes[row]]).casefold() in spelled:
            raise agents.fault(
                "market_ids",
                row,
                f"{label!r} differs from a market of the products only in type, spaces or case",
            )
    kept = np.flatnonzero(assigned >= 0)
    groups = Groups.of(assigned[kept])
    return Groups(groups.market, groups.slot, kept[groups.rows], groups.counts)


def read_weights(agents: Table, groups: Groups, layout: Layout) -> Float[np.ndarray, "T S"]:
    """The agents' weights by market, with zeros as padding."""
    weights = groups.weights_to_slots(agents.numbers("weights"))
    for t in np.flatnonzero(weights.sum(axis=1) <= 0)[:1]:
        cause = (
            f"the weights of market {layout.market_ids[t]} sum to {weights[t].sum():g}; expected "
            "a positive total"
        )
        raise agents.fault("weights", groups.rows[t, 0], cause)
    return weights


def read_shares(
    products: Table, layout: Layout, weights: Float[np.ndarray, "T S"]
) -> Float[np.ndarray, " N"]:
    """Observed shares, which must leave room for the outside good."""
    shares = products.positive(
        "shares", "so no mean utility reproduces it; drop products that did not sell"
    )
    slots, mass = layout.products.weights_to_slots(shares), weights.sum(axis=1)
    for t in np.flatnonzero(slots.sum(axis=1) >= np.minimum(mass, 1) * (1 - 1e-12))[:1]:
        limit = "1" if mass[t] > 1 - 1e-9 else f"the agents' total weight, {mass[t]:g}"
        cause = (
            f"the shares of market {layout.market_ids[t]} sum to {slots[t].sum():.6g}; expected "
            f"less than {limit}, to leave a share for the outside good"
        )
        raise products.fault("shares", layout.products.rows[t, slots[t].argmax()], cause)
    return shares
