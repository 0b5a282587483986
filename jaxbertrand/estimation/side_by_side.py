"""`latex_table`: the estimates of several models in one table."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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

    columns = [_entries(model) for model in named.values()]
    terms = {key: entry.term for column in columns for key, entry in column.items()}
    lines = [
        rf"\begin{{tabular}}{{ll{'r' * len(named)}}}",
        r"\hline",
        latex.row("Parameter", "Term", *(latex.text(str(name)) for name in named)),
        r"\hline",
    ]
    for key in sorted(terms, key=lambda key: _place(key[0])):
        entries = [column.get(key, _Entry("", np.nan, np.nan)) for column in columns]
        values = [latex.number(entry.value, digits) for entry in entries]
        errors = [latex.in_brackets(entry.error, digits) for entry in entries]
        lines.append(latex.row(latex.symbol(key[0]), latex.text(terms[key]), *values))
        lines.append(latex.row("", "", *errors))
    lines.append(r"\hline")
    summaries = [_summary(model, digits) for model in named.values()]
    for title in summaries[0]:
        if any(cells := [summary[title] for summary in summaries]):
            lines.append(latex.row(rf"\multicolumn{{2}}{{l}}{{{title}}}", *cells))
    return latex.written("\n".join([*lines, r"\hline", r"\end{tabular}", ""]), path)


class _Entry(NamedTuple):
    term: str
    value: float
    error: float


def _entries(model: Estimates) -> dict[tuple[str, str], _Entry]:
    """By block and term, in one spelling unless that would make two terms of the model alike."""
    vector = usable_model(model, "latex_table").setup.vector
    keys = list(zip(vector.blocks, map(normal_label, vector.terms), strict=True))
    if len(set(keys)) < len(keys):
        keys = list(zip(vector.blocks, vector.terms, strict=True))
    entries = map(_Entry, vector.terms, np.asarray(model.values), np.asarray(model.standard_errors))
    return dict(zip(keys, entries, strict=True))


def _place(block: str) -> int:
    """The user's own parameters come last."""
    return BLOCKS.index(block) if block in BLOCKS else len(BLOCKS)


def _summary(model: Estimates, digits: int) -> dict[str, str]:
    fitted = usable_model(model, "latex_table")
    layout = fitted.demand.layout
    effects = fitted.setup.columns.effects if fitted.setup.columns else ()
    return {
        "Fixed effects in demand": latex.text(", ".join(":".join(e.columns) for e in effects)),
        "Observations": str(layout.length),
        "Markets": str(len(layout.market_ids)),
        "Moments": str(fitted.setup.moments),
        "Standard errors": "clustered" if fitted.setup.clustered else "robust",
        "GMM objective": latex.number(float(model.objective), digits),
        "Hansen's $p$-value": latex.number(float(model.overidentification.p_value), digits),
        "Search": "" if model.converged else "Not converged",
    }
