"""A table of estimates as a LaTeX `tabular`."""

import os
import re

import numpy as np

from jaxbertrand.estimation.parameter_vector import BLOCKS
from jaxbertrand.support import inputs
from jaxbertrand.support.writing import replacing


def tabular(columns: dict[str, np.ndarray], objective: float, converged: bool, digits: int) -> str:
    """`columns` are those of `Estimates.table`."""
    inputs.check_count("digits", digits)
    lines = [
        r"\begin{tabular}{llrr}",
        r"\hline",
        r"Parameter & Term & Estimate & Standard error \\",
        r"\hline",
    ]
    names = ("parameter", "term", "estimate", "standard_error")
    for block, term, value, error in zip(*(columns[name] for name in names), strict=True):
        lines.append(
            row(symbol(block), text(term), number(value, digits), in_brackets(error, digits))
        )
    lines += [
        r"\hline",
        rf"\multicolumn{{2}}{{l}}{{GMM objective}} & {number(objective, digits)} & \\",
    ]
    if not converged:
        lines.append(r"\multicolumn{4}{l}{Not converged} \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def written(table: str, path: str | os.PathLike[str] | None) -> str:
    """The `table`, which is also written to any `path`."""
    if path is not None:
        with replacing(path) as file:
            file.write(table.encode())
    return table


def row(*cells: str) -> str:
    return " & ".join(cells) + r" \\"


def number(value: float, digits: int) -> str:
    """With so many significant `digits`. NaN is blank."""
    if np.isnan(value):
        return ""
    mantissa, _, exponent = f"{value:#.{digits}g}".partition("e")
    return rf"${mantissa}\times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"


def in_brackets(error: float, digits: int) -> str:
    return "" if np.isnan(error) else f"({number(error, digits)})"


def symbol(block: str) -> str:
    """A block's Greek letter, or the name of a user's own parameter."""
    if block not in BLOCKS:
        return text(block)
    return r"$\rho_{\mathrm{sub}}$" if block == "subnest_rho" else f"$\\{block}$"


def text(plain: str) -> str:
    named = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum"}
    named |= {"<": "textless", ">": "textgreater", "|": "textbar"}
    return re.sub(
        r"[&%$#_{}\\~^<>|]",
        lambda m: f"\\{named[m[0]]}{{}}" if m[0] in named else f"\\{m[0]}",
        plain,
    )
