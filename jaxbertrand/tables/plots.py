"""Pictures of results. They need the `plot` extra, and each returns its matplotlib axes."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxbertrand.analysis.scan import break_even, markup_range
from jaxbertrand.game import accounts
from jaxbertrand.game.calling import check_single, parse_prices
from jaxbertrand.game.conditions import evaluate
from jaxbertrand.game.market import Market
from jaxbertrand.game.quantities import profits
from jaxbertrand.solvers.solution import Solution
from jaxbertrand.tables.report import Report

__all__ = ["convergence", "price_changes", "profit_curve"]


def price_changes(report: Report, ax: Any = None) -> Any:
    """Each product's price change against its price. Firms that gained products stand out."""
    ax, columns = _axes(ax), report._products
    markets, before, after = (
        columns[k].tolist() for k in ("market_ids", "firm_before", "firm_after")
    )
    buyers = {(t, new) for t, old, new in zip(markets, before, after, strict=True) if old != new}
    involved = np.array([pair in buyers for pair in zip(markets, after, strict=True)])
    beaten = columns["flag"] == "beaten"
    series = [
        ("other firms" if buyers else "products", ~involved & ~beaten, "0.55", "o"),
        ("firms that gained products", involved & ~beaten, "C0", "o"),
        ("in beaten markets", beaten, "C3", "x"),
    ]
    for label, shown, colour, marker in series:
        if shown.any():
            x, y = columns["price_before"][shown], 100 * columns["price_change"][shown]
            ax.scatter(
                x, y, s=12, color=colour, marker=marker, alpha=0.6, linewidths=0.8, label=label
            )
    failed = np.sum(report._markets["flag"] == "failed")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="Price before", ylabel="Price change (%)")
    ax.legend(title=f"{failed} failed markets not shown" if failed else None)
    return ax


def convergence(solutions: Solution | Mapping[str, Solution], ax: Any = None) -> Any:
    """The ζ residual at each step, for solutions found with `history=True`."""
    named = solutions if isinstance(solutions, Mapping) else {"solution": solutions}
    ax = _axes(ax)
    for name, solution in named.items():
        if solution.history is None or solution.history.residual.ndim != 1:
            raise ValueError(f"{name} has no history of one market; use solve(..., history=True).")
        residuals = np.asarray(solution.history.residual)[: int(solution.steps) + 1]
        label = name if solution.converged else f"{name} ({solution.status.name})"
        ax.semilogy(np.maximum(residuals, np.finfo(residuals.dtype).eps), marker=".", label=label)
    ax.set(xlabel="Step", ylabel="Largest relative ζ residual")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def profit_curve(
    market: Market, prices: ArrayLike, product: int, grid: ArrayLike | None = None, ax: Any = None
) -> Any:
    """The profit of a product's firm as that one price moves. `grid` defaults to a wide range."""
    check_single(market, "profit_curve", "Use panel.market(id).")
    current = jnp.asarray(parse_prices(market, prices))
    if not 0 <= product < current.size:
        raise ValueError(f"product is {product}; expected a position below {current.size}.")
    if grid is None:
        point = jax.jit(evaluate)(market, current)
        least, most = markup_range(market, point)
        wide = break_even(market, point) + jnp.geomspace(least / 4, most / 4, 300)
        grid = accounts.project(market, wide)[:, product]
    weights = accounts.profit_weights(market)[product]
    moves = jnp.append(jnp.asarray(grid, current.dtype), current[product])
    values = jax.lax.map(
        lambda p: jnp.sum(weights * profits(market, current.at[product].set(p))), moves
    )
    ax = _axes(ax)
    ax.plot(moves[:-1], values[:-1])
    ax.plot(moves[-1], values[-1], "o", color="C3", label="current price")
    if moves.min() > 0 and moves.max() > 20 * moves.min():
        ax.set_xscale("log")
    firm = str(np.asarray(market.firms)[product]).replace("$", r"\$")
    ax.set(xlabel=f"Price of product {product}", ylabel=f"Profit of firm {firm}")
    ax.legend()
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: run `pip install ".[plot]"` in a checkout.'
        ) from error
    return pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
