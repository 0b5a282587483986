"""Check that a product table and an agent table describe markets, and lay them out."""

import re
import zlib
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.demand.nests import paired
from jaxbertrand.market.conduct import group_codes
from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Advice, Note
from jaxbertrand.tables.captions import price_currency
from jaxbertrand.tables.frames import Table, row_hashes
from jaxbertrand.tables.headers import plain
from jaxbertrand.tables.layout import Groups, Layout, cells_by_product
from jaxbertrand.tables.markets import agents_by_market

_FEWEST_IMPORTANCE_DRAWS = 30
_MOST_IMPORTANCE_WEIGHT = 1.25
_WEIGHT_TOLERANCE = 0.02
"""A market's weights may sum to this far from 1 with no warning."""


def lay_out(products: Table, agents: Table | None, need_ids: bool = True) -> tuple[Layout, Groups]:
    """The layout of the products, and the agents' rows by market."""
    market_ids, market = products.labels("market_ids")
    product_ids, codes = _read_product_ids(products) if need_ids else (None, [])
    keys = [market, *codes] if codes else None
    if (keys or not products.pending) and (twins := products.repeated_rows(keys)):
        first, row = twins
        cause = f"a duplicate of {products.row_name(first)} in market {market_ids[market[row]]}"
        if product_ids is not None:
            raise products.fault("product_ids", row, f"product {product_ids[row]} is {cause}")
        raise products.fault(
            "market_ids", row, f"the row is {cause}; if they are two products, add product_ids"
        )
    if agents is None:
        by_market = Groups.of(np.arange(len(market_ids)))
    else:
        by_market = agents_by_market(products, agents, market_ids, market)
    layout = Layout(
        products=Groups.of(market),
        draws=by_market.counts,
        market_ids=market_ids,
        product_ids=product_ids,
        backend=products.backend,
        index=products.index,
        agents=None if agents is None else by_market.to_slots(_fingerprints(agents)),
        currency=price_currency(products),
    )
    return layout, by_market


def _read_product_ids(products: Table) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """Each row's id, which is a tuple if it has several columns, and the codes of each column."""
    parts = products.numbered("product_ids")
    if parts is None:
        return None, []
    if len(parts.columns) == 1 and products.has("product_ids"):
        columns = [products.labels("product_ids")]
    else:
        columns = list(map(parts.labels, parts.columns))
    labels = [names[codes] for names, codes in columns]
    ids = labels[0]
    if len(labels) > 1:
        ids = np.fromiter(zip(*(column.tolist() for column in labels), strict=True), object)
    return ids, [codes for _, codes in columns]


def _fingerprints(agents: Table) -> Int[np.ndarray, "N 2"]:
    """For each agent, a hash of what identifies it, and a hash of all of its numbers."""
    columns = agents.numeric_columns()
    nodes = agents.numbered("nodes")
    identity = {} if nodes is None else nodes.numeric_columns()
    if agents.has("agent_ids"):
        names, codes = agents.labels("agent_ids")
        identity["agent_ids"] = np.array([zlib.crc32(str(n).encode()) for n in names], float)[codes]

    def combined(parts: dict[str, np.ndarray]) -> np.ndarray:
        return np.broadcast_to(row_hashes(parts[name] for name in sorted(parts)), agents.length)

    return np.column_stack([combined(identity), combined(columns | identity)])


def read_weights(
    agents: Table, groups: Groups, layout: Layout, used: Collection[str]
) -> Float[np.ndarray, "T S"]:
    """The agents' weights by market, with zeros as padding. By default they are equal."""
    if not agents.has("weights"):
        taken = set(map(agents.title, used))
        for title in (title for title in agents.columns if title not in taken):
            if re.search(r"we?i?ght|wgt|wt$|^w$|^prob|^mass$|^freq", plain(title)):
                raise ValueError(
                    f"agents has no column 'weights'. If {title!r} holds them, pass "
                    f"columns={{'weights': {title!r}}}. For equal weights, drop that column."
                )
        return groups.filled / groups.counts[:, None]
    weights = groups.weights_to_slots(agents.numbers("weights"))
    if (faults := np.flatnonzero(weights.sum(axis=1) <= 0)).size:
        t = faults[0]
        cause = (
            f"the weights of market {layout.market_ids[t]} sum to {weights[t].sum():g}; expected "
            "a positive total"
        )
        raise agents.fault("weights", groups.rows[t, 0], cause)
    totals = weights.sum(axis=1)
    varied = (np.diff(np.sort(weights)) > 0).sum(axis=1)
    # Importance sampling gives many draws each a weight of its own, and leaves out some of the
    # mass.
    importance = (varied >= _FEWEST_IMPORTANCE_DRAWS) & (totals < _MOST_IMPORTANCE_WEIGHT)
    if (odd := np.flatnonzero((np.abs(totals - 1) > _WEIGHT_TOLERANCE) & ~importance)).size:
        warn(
            f"The agents' weights sum to {totals[odd[0]]:.4g} in market "
            f"{layout.market_ids[odd[0]]}, and are far from 1 in {odd.size} of {totals.size} "
            f"markets ({listing(layout.market_ids[odd])}). They are used as given, which scales "
            "shares and surplus. Unless they are importance weights, divide them by their sum."
        )
    return weights


def read_nodes(
    agents: Table, names: Sequence[str | None] | None, terms: int
) -> Float[np.ndarray, "N V"]:
    """The columns of nodes that are named, or else the first `terms` of those that there are."""
    if names is None:
        agents = agents.numbered("nodes") or agents
        names = [f"nodes{k}" for k in range(terms) if agents.has(f"nodes{k}")]
    columns = [np.zeros(agents.length) if name is None else agents.numbers(name) for name in names]
    return np.array(columns, float).reshape(len(names), agents.length).T


def read_availability(
    agents: Table, groups: Groups, layout: Layout
) -> Float[np.ndarray, "T S J"] | None:
    """The factor on each agent's odds of each product, if the table has one."""
    if agents.numbered("availability") is None:
        return None
    needed = cells_by_product(agents, groups, layout.products)
    values = agents.matrix("availability", needed, at_least=True)
    if (faults := np.argwhere(values < 0)).size:
        row, j = faults[0]
        raise agents.fault(f"availability{j}", row, f"{values[row, j]} is negative")
    return groups.to_slots(np.where(needed, values, 1))


def read_price_groups(products: Table, column: str | None = None) -> Int[np.ndarray, " N"] | None:
    """Codes from `column`, or else from any column price_groups."""
    if column is None and not products.has("price_groups"):
        return None
    return group_codes(products.cells(column or "price_groups"))


def read_ownership(products: Table, layout: Layout) -> Float[np.ndarray, "N J"] | None:
    """Each row's weights on the products of its market, if the table has them."""
    if products.numbered("ownership") is None:
        return None
    return products.matrix("ownership", layout.products.filled[layout.products.market])


def read_subnests(products: Table) -> tuple[np.ndarray, Int[np.ndarray, " N"]] | None:
    """The distinct (nest, subnest) pairs and each row's position among them, if there are any."""
    if not products.has("subnesting_ids"):
        return None
    nests, outer = products.labels("nesting_ids")
    subnests, inner = products.labels("subnesting_ids")
    return paired(nests[outer], subnests[inner])


def read_firms(products: Table) -> np.ndarray:
    """The firm of each row. Without a column for it, each row is a firm."""
    if not products.has("firm_ids"):
        warn(
            Note("products has no column 'firm_ids'", "The table names no firms"),
            ", so each product is taken to be a firm of its own. Shares, elasticities and "
            "diversion do not depend on that, but costs, profits and equilibrium prices do.",
            Advice(" To name the column, pass columns={'firm_ids': name}."),
        )
        return np.arange(products.length)
    names, codes = products.labels("firm_ids")
    return plain_labels(names)[codes]


def plain_labels(labels: np.ndarray) -> np.ndarray:
    """`labels` as an array of integers if that is what they all are."""
    whole = all(
        isinstance(x, int | np.integer) and not isinstance(x, bool) for x in labels.tolist()
    )
    return np.array(labels.tolist()) if whole else labels
