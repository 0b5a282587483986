"""`solve_vertical`, and its result."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.games.vertical import Vertical
from jaxbertrand.market.calling import parse_prices
from jaxbertrand.market.chain import Chain, Supply
from jaxbertrand.market.market import Market
from jaxbertrand.solvers.chain_method import find_margins
from jaxbertrand.solvers.options import MAX_STEPS, Options
from jaxbertrand.solvers.solution import warn_if_failed
from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.support import inputs
from jaxbertrand.support.display import Block, Printable
from jaxbertrand.verdicts.proof.premises import accounts_in_float64, in_float64
from jaxbertrand.verdicts.verdict import Verdict, for_retail_only, judge

_BY_PRODUCT = {
    "prices": "price",
    "wholesale_prices": "wholesale price",
    "shares": "share",
    "retailer_profits": "retailer's profit",
    "supplier_profits": "supplier's profit",
}
"""The fields of a solution that have an entry for each product, and their headings in print."""


class _ChainStatus(Status):
    """A `Status` with the sentence that a supply chain prints when it has converged."""

    _SENTENCES: ClassVar[dict[Code, str]] = Status._SENTENCES | {
        Code.CONVERGED: (
            "Converged: the conditions of both levels hold. For the retail prices, run this "
            "result's verify() to see if they are an equilibrium."
        )
    }


class VerticalSolution(Printable, eqx.Module):
    """Prices at both levels, and what follows from them. In a batch, each has a leading axis.

    Attributes:
        prices: what consumers pay. If the solve failed, its numbers are those of the last finite
            step, and their derivatives are NaN.
        wholesale_prices: what retailers pay. For an integrated product it is the supplier's cost.
        shares: as in a `Solution`.
        retailer_profits: by product. They have all of an integrated product's profit.
        supplier_profits: by product.
        converged: whether the first-order conditions of both levels hold.
        status: why the solver stopped.
        steps: the number of updates.
        residual: the largest step that the conditions still ask for, relative to the price.

    Examples:
        >>> market = jb.example_market()
        >>> solution = jb.solve_vertical(market, ["X", "Y", "Y"], 0.2, retailer_power=0.6)
        >>> print(solution.verify().proved)
        [ True  True]
    """

    prices: Float[Array, " J"]
    wholesale_prices: Float[Array, " J"]
    shares: Float[Array, " J"]
    retailer_profits: Float[Array, " J"]
    supplier_profits: Float[Array, " J"]
    converged: Bool[Array, ""]
    status: Status
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    # The chain, and its retail prices, retail margins and wholesale margins in the batch's shape.
    # It is a plain tuple because saved files hold it as one.
    _game: tuple[Chain, Float[Array, " J"], Float[Array, " J"], Float[Array, " J"]]

    __repr__ = Printable.__repr__

    @property
    def profits(self) -> Float[Array, " J"]:
        """Each product's profit at both levels."""
        return inputs.to_device(
            inputs.as_array(self.retailer_profits) + inputs.as_array(self.supplier_profits)
        )

    def verify(self, *, effort: int = 1) -> Verdict:
        """Judge the retail game at these wholesale prices, as `jb.verify` does.

        A retailer that is also a supplier counts its margins on its rivals' sales. The verdict says
        nothing of whether a supplier could gain from a large change in its prices.
        """
        inputs.check_count("effort", effort)
        chain, prices, _, margins = self._game
        costs = chain.supply.costs
        wholesale = inputs.as_array(costs) + inputs.as_array(margins)
        market = Vertical(chain).retail_game(prices, wholesale, costs).market
        # The proof needs the retailers' costs without the rounding of float32.
        chain = dataclasses.replace(chain, market=accounts_in_float64(chain.market))
        exact = Vertical(chain).retail_game(*in_float64((prices, wholesale, costs))).market
        verdict = judge(market, prices, known=None, effort=effort, exact=exact)
        return for_retail_only(verdict)

    def _describe(self) -> Sequence[Block]:
        steps = np.asarray(self.steps)
        blocks: list[Block] = [
            str(_ChainStatus(self.status.code)),
            f"{steps.mean():.4g} steps, residual {np.max(np.asarray(self.residual)):.1e}.",
        ]
        if self.prices.ndim == 1:
            columns = {heading: getattr(self, name) for name, heading in _BY_PRODUCT.items()}
            blocks.append({"product": np.arange(self.prices.size), **columns})
        return blocks


def wholesale_margins_of(solution: VerticalSolution) -> Float[Array, "... J"]:
    """Wholesale prices less suppliers' costs, in the batch's shape even for a panel."""
    *_, margins = solution._game
    return margins


def in_row_order(solution: VerticalSolution, to_rows: Callable[[Any], Any]) -> VerticalSolution:
    """`solution`, with each result by market and product passed through `to_rows`."""
    rows: dict[str, Any] = {
        name: inputs.to_device(to_rows(getattr(solution, name))) for name in _BY_PRODUCT
    }
    return dataclasses.replace(solution, **rows)


def solve_vertical(
    market: Market,
    suppliers: Any,
    supplier_costs: ArrayLike,
    *,
    retailer_power: ArrayLike | None = None,
    initial_prices: ArrayLike | None = None,
    rtol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> VerticalSolution:
    """Find wholesale and retail prices when suppliers sell through retailers.

    A product whose supplier has its retailer's label is integrated: it is transferred at cost, and
    its owner counts both margins. Failures and derivatives are as in `solve`.

    Args:
        market: one market or a batch. Its `firms` are the retailers, and its `costs` their own.
        suppliers: a label for each product.
        supplier_costs: a scalar, or the supplier's marginal cost of each product.
        retailer_power: None if suppliers set wholesale prices first, and foresee retail prices.
            Otherwise the retailer's power in (0, 1], for all products or for each, in Nash-in-Nash
            bargaining at given retail prices.
        initial_prices: retail prices to start from; by default total costs. The search first finds
            the wholesale margins that go with them.
        rtol: as in `solve`.
        max_steps: as in `solve`.

    Examples:
        >>> market = jb.example_market()
        >>> solution = jb.solve_vertical(market, ["X", "Y", "Y"], 0.2, retailer_power=0.6)
        >>> print(np.round(solution.wholesale_prices, 3))
        [1.027 1.2   1.376]
    """
    chain = Chain.of(market, Supply.parse(market, suppliers, supplier_costs, retailer_power))
    start = None
    if initial_prices is not None:
        start = parse_prices(market, initial_prices, "initial_prices")
    options = Options.parse(market.costs.dtype, None, rtol, max_steps)
    solution = solve_chain(Vertical(chain, start), options)
    warn_if_failed(solution.status)
    return solution


def solve_chain(game: Vertical, options: Options) -> VerticalSolution:
    chain = game.chain
    result = find_margins(game, options.rtol, options.max_steps)
    outcome = result.outcome
    xp = inputs.array_module(result, chain.supply)
    wholesale = xp.asarray(chain.supply.costs) + xp.asarray(result.margins)
    return VerticalSolution(
        prices=result.prices,
        wholesale_prices=inputs.to_device(xp.where(chain.market.available, wholesale, 0)),
        shares=outcome.shares,
        retailer_profits=outcome.retailer_profits,
        supplier_profits=outcome.supplier_profits,
        converged=inputs.to_device(xp.asarray(result.status) == Code.CONVERGED.value),
        status=Status(result.status),
        steps=result.steps,
        residual=result.residual,
        _game=(chain, result.prices, outcome.retail_margins, result.margins),
    )
