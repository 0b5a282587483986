"""`latex_table`: the estimates of several models in one table."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxbertrand.estimation import latex
from jaxbertrand.estimation.parameter_vector import BLOCKS
from jaxbertrand.estimation.result import Estimates, usable_model
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.support import inputs


def latex_table(
    models: Mapping[Any, Estimates] | Sequence[Estimates],
    path: str | os.PathLike[str] | None = None,
    digits: int = 4,
) -> str:
    """A LaTeX `tabular` with a column for each model, and standard errors below the estimates.

    Models share a row where they have the same parameter, and a cell is blank where one lacks it.

    Args:
        models: estimates by their headings, or a list of them, which is numbered.
        path: a file to write it to as well.
        digits: how many are significant.

    Examples:
        >>> print(jb.latex_table({"Logit": logit, "Mixed": mixed}))  # doctest: +SKIP
    """
    inputs.check_count("digits", digits)
    if isinstance(models, list | tuple):
        models = {f"({k})": model for k, model in enumerate(models, start=1)}
    named = models if isinstance(models, Mapping) else {}
    if not named or not all(isinstance(model, Estimates) for model in named.values()):
        raise TypeError(
            'models must be a list of Estimates, or a mapping such as {"Logit": first}.'
        )

    terms: dict[tuple[str, str], str] = {}
    cells: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for k, model in enumerate(named.values()):
        vector = usable_model(model, "latex_table").setup.vector
        numbers = zip(np.asarray(model.values), np.asarray(model.standard_errors), strict=True)
        spellings = list(map(normal_label, vector.terms))
        for block, term, spelling, pair in zip(
            vector.blocks, vector.terms, spellings, numbers, strict=True
        ):
            # Labels of nests that differ only in spaces would otherwise fall into one row.
            key = (block, term if "rho" in block else spelling)
            terms.setdefault(key, term)
            cells.setdefault(key, [(np.nan, np.nan)] * len(named))[k] = pair

    lines = [
        rf"\begin{{tabular}}{{ll{'r' * len(named)}}}",
        r"\hline",
        latex.row("Parameter", "Term", *(latex.text(str(name)) for name in named)),
        r"\hline",
    ]
    for key in sorted(cells, key=lambda key: _place(key[0])):
        values = [latex.number(value, digits) for value, _ in cells[key]]
        errors = [latex.in_brackets(error, digits) for _, error in cells[key]]
        lines.append(latex.row(latex.symbol(key[0]), latex.text(terms[key]), *values))
        lines.append(latex.row("", "", *errors))
    lines.append(r"\hline")
    summaries = [_summary(model, digits) for model in named.values()]
    for title in summaries[0]:
        heading = rf"\multicolumn{{2}}{{l}}{{{title}}}"
        lines.append(latex.row(heading, *(summary[title] for summary in summaries)))
    if not all(model.converged for model in named.values()):
        states = ["" if model.converged else "Not converged" for model in named.values()]
        lines.append(latex.row("", "", *states))
    return latex.written("\n".join([*lines, r"\hline", r"\end{tabular}", ""]), path)


def _place(block: str) -> int:
    """The user's own parameters come last."""
    return BLOCKS.index(block) if block in BLOCKS else len(BLOCKS)


def _summary(model: Estimates, digits: int) -> dict[str, str]:
    fitted = usable_model(model, "latex_table")
    layout = fitted.demand.layout
    return {
        "Observations": str(layout.length),
        "Markets": str(len(layout.market_ids)),
        "Moments": str(fitted.setup.moments),
        "Standard errors": "clustered" if fitted.setup.clustered else "robust",
        "GMM objective": latex.number(float(model.objective), digits),
        "Hansen's $p$-value": latex.number(float(model.overidentification.p_value), digits),
    }
