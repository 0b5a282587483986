"""A table of estimates as a LaTeX `tabular`."""

import re

import numpy as np

from jaxbertrand.estimation.parameter_vector import BLOCKS


def tabular(columns: dict[str, np.ndarray], objective: float, converged: bool, digits: int) -> str:
    """`columns` are each parameter's block, its term, its estimate and its standard error."""

    def number(value: float) -> str:
        if np.isnan(value):
            return ""
        mantissa, _, exponent = f"{value:#.{digits}g}".partition("e")
        return rf"${mantissa}\times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"

    lines = [
        r"\begin{tabular}{llrr}",
        r"\hline",
        r"Parameter & Term & Estimate & Standard error \\",
        r"\hline",
    ]
    for block, term, value, error in zip(*columns.values(), strict=True):
        symbol = r"\rho_{\mathrm{sub}}" if block == "subnest_rho" else f"\\{block}"
        cells = (
            f"${symbol}$" if block in BLOCKS else _as_latex(block),
            _as_latex(term),
            number(value),
            "" if np.isnan(error) else f"({number(error)})",
        )
        lines.append(" & ".join(cells) + r" \\")
    lines += [
        r"\hline",
        rf"\multicolumn{{2}}{{l}}{{GMM objective}} & {number(objective)} & \\",
    ]
    if not converged:
        lines.append(r"\multicolumn{4}{l}{Not converged} \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _as_latex(text: str) -> str:
    named = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum"}
    named |= {"<": "textless", ">": "textgreater", "|": "textbar"}
    return re.sub(
        r"[&%$#_{}\\~^<>|]",
        lambda m: f"\\{named[m[0]]}{{}}" if m[0] in named else f"\\{m[0]}",
        text,
    )
