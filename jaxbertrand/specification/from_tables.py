"""`from_tables`: a panel from tables and known parameters, in one call."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import ArrayLike

from jaxbertrand.market.standard import Standard
from jaxbertrand.panels.contents import Record
from jaxbertrand.panels.panel import Panel
from jaxbertrand.specification.specification import Specification
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.tables.frames import Renames


def from_tables(
    products: Any,
    agents: Any = None,
    *,
    linear: str | Sequence[str] = (),
    random: str | Sequence[str] = (),
    demographics: str | Sequence[str] = (),
    beta: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    rho: Any = None,
    delta: str | ArrayLike | None = None,
    xi: str | ArrayLike | None = None,
    costs: str | ArrayLike | None = None,
    lognormal: Sequence[str] = (),
    nodes: Sequence[str | None] | Mapping[str, str] | None = None,
    columns: Renames | None = None,
    rc_types: Sequence[str] | Mapping[str, str] | None = None,
    epsilon_scale: float = 1.0,
    tax_rate: str | ArrayLike | None = None,
    unit_tax: str | ArrayLike | None = None,
    ownership: Any = None,
    size: Any = None,
    subnest_rho: Any = None,
    spending: bool = False,
    capacities: str | ArrayLike | None = None,
    standard: Standard | None = None,
    consumer_costs: ArrayLike | None = None,
    shadow_costs: str | ArrayLike | None = None,
    small_firms: str | ArrayLike | None = None,
    conduct: str | None = None,
    price_groups: Any = None,
) -> Panel:
    """A panel from dataframes and estimates: `Specification(...).panel(...)` in one call.

    Args:
        products, agents, linear, random, demographics: as in `Specification`.
        lognormal, nodes, columns, rc_types, epsilon_scale, spending: as in `Specification`.
        beta: the coefficients of the linear terms.
        sigma, pi: the spread of the random terms, and the effects of demographics on them.
        rho, subnest_rho: the nesting parameters, if the table has nests or subnests.
        delta, xi, costs, shadow_costs: as in `Specification.panel`.
        tax_rate, unit_tax, ownership, size, capacities, standard, consumer_costs, small_firms: the
            baseline's own.
        conduct, price_groups: likewise.

    Examples:
        >>> panel = jb.from_tables(jb.example_sheet(), linear="0 + prices", beta={"prices": -0.4})
        >>> print(np.round(panel.costs, 3))
        [6.875 8.429 8.222]
    """
    with inputs.collect_warnings() as notes:
        model = Specification(
            products,
            agents,
            linear=linear,
            random=random,
            demographics=demographics,
            lognormal=lognormal,
            nodes=nodes,
            columns=columns,
            rc_types=rc_types,
            epsilon_scale=epsilon_scale,
            spending=spending,
        )
        panel = model.panel(
            beta,
            sigma,
            pi,
            rho,
            delta=delta,
            xi=xi,
            costs=costs,
            tax_rate=tax_rate,
            unit_tax=unit_tax,
            ownership=ownership,
            size=size,
            subnest_rho=subnest_rho,
            capacities=capacities,
            standard=standard,
            consumer_costs=consumer_costs,
            shadow_costs=shadow_costs,
            small_firms=small_firms,
            conduct=conduct,
            price_groups=price_groups,
        )
    return with_fields(panel, record=Record(tuple(notes)))
