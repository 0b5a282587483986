"""A table of agents from a rule of integration, ours or PyBLP's."""

from typing import Any

import numpy as np

from jaxbertrand.demand.draws import Draws
from jaxbertrand.formulas.formula import Formula
from jaxbertrand.support.inputs import is_concrete
from jaxbertrand.tables.frames import Table


def is_rule(agents: Any) -> bool:
    return isinstance(agents, Draws) or hasattr(agents, "_build_many")


def agents_of_rule(rule: Any, products: Table, dimensions: int, demographics: Formula) -> Table:
    """Every market has the same `Draws`. An `Integration` builds nodes for each in turn."""
    if demographics.variables:
        raise ValueError(
            "agents is a rule of integration, which has no demographics. Pass a table of agents "
            "with them, and with the columns weights, nodes0, nodes1 and so on."
        )
    if not dimensions:
        raise ValueError("agents is a rule of integration, but random has no terms for its nodes.")
    market_ids = products.labels("market_ids")[0]
    if not isinstance(rule, Draws):
        market, nodes, weights = rule._build_many(dimensions, np.arange(len(market_ids)))
        columns = {"market_ids": market_ids[market], "nodes": nodes, "weights": weights}
        return Table("agents", columns, {})
    if not is_concrete(rule):
        raise TypeError("agents cannot be traced. Make the draws outside the traced function.")
    columns = {"nodes": np.asarray(rule.nodes), "weights": np.asarray(rule.weights)}
    return Table("agents", columns, {}).in_markets(market_ids)
