"""Pictures of results. They need the `plot` extra, and each returns its matplotlib axes."""

import textwrap
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.single_moves import break_even
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import check_single, parse_prices
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import profit_weights
from jaxbertrand.measures.quantities import profits
from jaxbertrand.reports.axes import axes_or_new, plain_text
from jaxbertrand.reports.moment_plot import sensitivity
from jaxbertrand.reports.parties import of_parties
from jaxbertrand.reports.report import Report, exhibits_of
from jaxbertrand.reports.roles import merging_firms
from jaxbertrand.solvers.solution import Solution
from jaxbertrand.support.display import amount
from jaxbertrand.verdicts.scan import markup_range

__all__ = ["convergence", "price_changes", "profit_curve", "scenarios", "sensitivity"]


_MOST_NAMES = 10
_TITLE_WIDTH = 36
_ROOM_FOR_A_NAME = (0.12, 0.04)
"""Its width and its height, as parts of those of the axes."""


def price_changes(report: Report, ax: Any = None) -> Any:
    """Each product's price change against its price. The merging parties stand out.

    Args:
        report: from `compare`. The products whose prices change most are named.
        ax: the matplotlib axes to draw on; by default new ones.

    Examples:
        >>> panel = jb.calibrate(jb.example_sheet()).panel
        >>> merged = panel.replace(firms={"B": "A"})
        >>> print(jb.plots.price_changes(jb.compare(panel, merged)).get_ylabel())
        Price change (%)
    """
    ax = axes_or_new(ax)
    exhibits = exhibits_of(report)
    columns = exhibits.tables["products"]
    merging = set(merging_firms(exhibits.tables["parties"]))
    involved = of_parties(columns, merging)
    beaten = columns["flag"] == "beaten"
    series = [
        ("rivals" if merging else "products", ~involved & ~beaten, "0.55", "o"),
        ("merging parties", involved & ~beaten, "C0", "o"),
        ("in beaten markets", beaten, "C3", "x"),
    ]
    for label, shown, colour, marker in series:
        if shown.any():
            x = columns["price_before"][shown]
            y = 100 * columns["price_change"][shown]
            size = 12 if beaten.size > 50 else 36
            ax.scatter(x, y, size, colour, marker=marker, alpha=0.7, linewidths=0.8, label=label)
    failed = np.sum(exhibits.tables["markets"]["flag"] == "failed")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel=plain_text(f"Price before ({exhibits.money})"), ylabel="Price change (%)")
    ax.margins(0.1)
    points = np.column_stack([columns["price_before"], 100 * columns["price_change"]])
    _name_points(ax, points, columns.get("product_ids", np.arange(beaten.size)))
    ax.legend(title=f"{failed} failed markets not shown" if failed else None)
    return ax


def _name_points(ax: Any, points: Float[np.ndarray, "N 2"], names: np.ndarray) -> None:
    """Name the points farthest from the axis, as long as the names do not overlap."""
    places = points / np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    named: list[int] = []
    for k in np.argsort(-np.abs(points[:, 1]))[: np.isfinite(points[:, 1]).sum()]:
        if (np.abs(places[named] - places[k]) > _ROOM_FOR_A_NAME).any(axis=1).all():
            named.append(k)
            ax.annotate(plain_text(names[k]), points[k], (4, 3), textcoords="offset points", size=8)
        if len(named) == _MOST_NAMES:
            break


def scenarios(report: Report, ax: Any = None) -> Any:
    """What consumers gain or lose under the merger alone, with savings, and with each remedy.

    Args:
        report: from `compare`, or from its `with_remedies`.
        ax: the matplotlib axes to draw on; by default new ones.

    Examples:
        >>> panel = jb.calibrate(jb.example_sheet()).panel
        >>> report = jb.compare(panel, panel.replace(firms={"B": "A"})).with_remedies(most=1)
        >>> print([label.get_text() for label in jb.plots.scenarios(report).get_yticklabels()])
        ['The merger alone', 'A new firm buys a']
    """
    exhibits = exhibits_of(report)
    if isinstance(table := exhibits.columns("scenarios"), str):
        raise ValueError(table)
    changes = table["surplus_change"]
    ax = axes_or_new(ax, height=1.2 + 0.45 * changes.size)
    places = np.arange(changes.size)
    bars = ax.barh(places, np.nan_to_num(changes), color=np.where(table["remedy"], "C0", "0.55"))
    ax.bar_label(bars, ["not known" if np.isnan(x) else amount(x) for x in changes], padding=3)
    titles = [plain_text(textwrap.fill(title, _TITLE_WIDTH)) for title in table["scenario"]]
    ax.set_yticks(places, titles)
    ax.invert_yaxis()
    ax.axvline(0, color="black", linewidth=0.6)
    ax.use_sticky_edges = False
    ax.margins(x=0.4)
    ax.set_xlabel(plain_text(f"Change in consumer surplus\n({exhibits.total_money})"))
    return ax


def convergence(solutions: Solution | Mapping[str, Solution], ax: Any = None) -> Any:
    """The ζ residual at each step, for solutions found with `history=True`.

    Args:
        solutions: one solution, or a mapping from names to several.
        ax: the matplotlib axes to draw on; by default new ones.

    Examples:
        >>> solution = jb.solve(jb.example_market(), history=True)
        >>> print(jb.plots.convergence(solution).get_xlabel())
        Step
    """
    named = solutions if isinstance(solutions, Mapping) else {"solution": solutions}
    ax = axes_or_new(ax)
    for name, solution in named.items():
        if solution.history is None or solution.history.residual.ndim != 1:
            raise ValueError(f"{name} has no history of one market; use solve(..., history=True).")
        residuals = np.asarray(solution.history.residual)[: int(solution.steps) + 1]
        label = name if solution.converged else f"{name} ({solution.status.name})"
        positive = np.maximum(residuals, np.finfo(residuals.dtype).eps)
        ax.semilogy(positive, marker=".", label=plain_text(label))
    ax.set(xlabel="Step", ylabel="Largest relative ζ residual")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def profit_curve(
    market: Market,
    prices: ArrayLike,
    product: int,
    grid: ArrayLike | None = None,
    ax: Any = None,
    *,
    name: str | None = None,
    currency: str = "units of price",
) -> Any:
    """The profit of a product's firm as that one price moves.

    Args:
        product: the position of the price that moves.
        grid: the prices to try; by default a wide range.
        ax: the matplotlib axes to draw on; by default new ones.
        name: what to call the product; by default its position.
        currency: the unit of money to show.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(jb.plots.profit_curve(market, prices, 0, name="a", currency="€").get_xlabel())
        Price of a (€)
    """
    check_single(market, "profit_curve", "Use panel.market(id).")
    current = jnp.asarray(parse_prices(market, prices))
    if not 0 <= product < current.size:
        raise ValueError(f"product is {product}; expected a position below {current.size}.")
    if market.standard is not None and market.standard.trading:
        raise ValueError("profit_curve does not cover traded credits. Give their cost as unit_tax.")
    if not (game := game_of(market)).sets_each_price:
        raise ValueError(f"profit_curve does not cover {game.feature}, where no price moves alone.")
    if grid is None:
        point = jax.jit(Bertrand.at)(Bertrand(market), current)
        least, most = markup_range(market, point)
        wide = break_even(market, point) + jnp.geomspace(least / 4, most / 4, 300)
        grid = accounts.project(market, wide)[:, product]
    weights = profit_weights(market)[product]
    moves = jnp.append(jnp.asarray(grid, current.dtype), current[product])
    values = jax.lax.map(
        lambda p: jnp.sum(weights * profits(market, current.at[product].set(p))), moves
    )
    ax = axes_or_new(ax)
    ax.plot(moves[:-1], values[:-1])
    ax.plot(moves[-1], values[-1], "o", color="C3", label="current price")
    if moves.min() > 0 and moves.max() > 20 * moves.min():
        ax.set_xscale("log")
    name = f"product {product}" if name is None else name
    ax.set_xlabel(plain_text(f"Price of {name} ({currency})"))
    ax.set_ylabel(plain_text(f"Profit of firm {np.asarray(market.firms)[product]} ({currency})"))
    ax.legend()
    return ax
