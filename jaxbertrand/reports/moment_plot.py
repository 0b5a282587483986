"""A picture of which moments drive an estimate."""

from typing import Any

import numpy as np

from jaxbertrand.reports.axes import axes_or_new, plain_text
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.support.entries import finder


def sensitivity(table: Any, row: Any = None, ax: Any = None, *, most: int = 15) -> Any:
    """A bar for each moment in one row of `Estimates.sensitivity`, the longest first.

    Args:
        table: from `sensitivity(scaled=True)`, whose columns can be compared, or one row of it.
        row: the label of a parameter or a result, if the table has several.
        ax: the matplotlib axes to draw on; by default new ones.
        most: how many moments to show.

    Examples:
        >>> table = estimates.sensitivity(scaled=True)  # doctest: +SKIP
        >>> jb.plots.sensitivity(table, "beta[prices]")  # doctest: +SKIP
    """
    import pandas as pd

    inputs.check_count("most", most)
    table = table.to_frame().T if isinstance(table, pd.Series) else table
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must come from Estimates.sensitivity, got {type(table).__name__}.")
    if row is None and len(table) != 1:
        raise ValueError(
            f"table has several rows, so pass one of {listing(list(table.index), 12)}."
        )
    chosen = table.iloc[0 if row is None else finder("row", list(table.index))(row)]
    values = chosen.to_numpy(float)
    if np.isnan(values).any():
        raise ValueError(
            f"The sensitivities of {chosen.name} are NaN, so there is nothing to draw."
        )
    shown = np.argsort(-np.abs(values), kind="stable")[:most]
    ax = axes_or_new(ax)
    labels = list(map(plain_text, chosen.index[shown]))
    ax.barh(-np.arange(shown.size), values[shown], tick_label=labels)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_xlabel(plain_text(f"Change in {chosen.name}"))
    ax.set_ylabel(
        "Moment" if shown.size == values.size else f"The {most} strongest of {values.size} moments"
    )
    return ax
