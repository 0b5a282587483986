"""A table of estimates as a LaTeX `tabular`."""

import re

import numpy as np

from jaxbertrand.estimation.unknowns import BLOCKS


def tabular(columns: dict[str, np.ndarray], objective: float, converged: bool, digits: int) -> str:
    """`columns` are each parameter's block, its term, its estimate and its standard error."""

    def number(value: float) -> str:
        text = re.sub(
            r"e([+-]\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}", f"{value:#.{digits}g}"
        )
        return "" if np.isnan(value) else f"${text}$"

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
            number(error) and f"({number(error)})",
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
