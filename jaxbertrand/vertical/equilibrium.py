"""`solve_vertical`, and its result."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.games.vertical import Vertical
from jaxbertrand.market.calling import parse_prices
from jaxbertrand.market.chain import Chain, Supply
from jaxbertrand.market.market import Market
from jaxbertrand.solvers.chain_method import find
from jaxbertrand.solvers.options import MAX_STEPS, Options
from jaxbertrand.solvers.solution import warn_if_failed
from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.support import inputs
from jaxbertrand.support.display import Block, Printable
from jaxbertrand.verdicts.proof.premises import accounts_in_float64, in_float64
from jaxbertrand.verdicts.verdict import Verdict, judge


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
    _game: tuple[Chain, Float[Array, " J"], Float[Array, " J"], Float[Array, " J"]]

    _BY_PRODUCT: ClassVar[tuple[str, ...]] = (
        *("prices", "wholesale_prices", "shares", "retailer_profits", "supplier_profits"),
    )

    __repr__ = Printable.__repr__

    @property
    def _wholesale_margins(self) -> Float[Array, "... J"]:
        """They are in the batch's shape, also for a panel."""
        *_, margins = self._game
        return margins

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
        given = prices, inputs.as_array(costs) + inputs.as_array(margins), costs
        market = Vertical(chain).retail_game(*given).market
        chain = dataclasses.replace(chain, market=accounts_in_float64(chain.market))
        exact = Vertical(chain).retail_game(*in_float64(given)).market
        return dataclasses.replace(
            judge(market, prices, None, True, effort, exact), _retail_only=True
        )

    def _describe(self) -> Sequence[Block]:
        steps = np.asarray(self.steps)
        status = str(self.status).replace("prices are stationary. Run verify", _CONVERGED)
        blocks: list[Block] = [
            status,
            f"{steps.mean():.4g} steps, residual {np.max(np.asarray(self.residual)):.1e}.",
        ]
        if self.prices.ndim == 1:
            names = "price", "wholesale price", "share", "retailer's profit", "supplier's profit"
            columns = (getattr(self, name) for name in self._BY_PRODUCT)
            blocks.append(
                {"product": np.arange(self.prices.size), **dict(zip(names, columns, strict=True))}
            )
        return blocks


_CONVERGED = "the conditions of both levels hold. For the retail prices, run this result's verify()"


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
    start = (
        None if initial_prices is None else parse_prices(market, initial_prices, "initial_prices")
    )
    options = Options.parse(market.costs.dtype, None, rtol, max_steps)
    solution = solve_chain(Vertical(chain, start), options)
    warn_if_failed(solution.status)
    return solution


def solve_chain(game: Vertical, options: Options) -> VerticalSolution:
    chain = game.chain
    found = find(game, options.rtol, options.max_steps)
    xp = inputs.array_module(found, chain.supply)
    outcome = found.outcome
    wholesale = xp.where(
        chain.market.available, xp.asarray(chain.supply.costs) + xp.asarray(found.margins), 0
    )
    return VerticalSolution(
        found.prices,
        inputs.to_device(wholesale),
        outcome.shares,
        outcome.retailer_profits,
        outcome.supplier_profits,
        inputs.to_device(xp.asarray(found.status) == Code.CONVERGED.value),
        Status(found.status),
        found.steps,
        found.residual,
        (chain, found.prices, outcome.retail_margins, found.margins),
    )
