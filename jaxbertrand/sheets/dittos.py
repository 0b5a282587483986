"""Labels that stand for the one above, or for none."""

import re

import numpy as np

from jaxbertrand.support.inputs import warn
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.headers import LABELS

_DITTO = re.compile(
    r"""[-–— ]*(["'`´‘’“”„″〃»]+|,,|ditto|dito|dto\.|do\.|-do-|idem|ibid|(same )?as above|同上)"""
    r"[-–—. ]*",
    re.IGNORECASE,
)
_DASH = re.compile(r"[-‐‑‒–—―−]+")


def without_dittos(table: Table) -> Table:
    """`table` with the label above for each ditto mark. A dash for a firm or market is a blank."""
    changes = {}
    for name in LABELS:
        for title in table.titles(name):
            cells = table.cells(title)
            texts = table.texts(title)
            marks = set(filter(_DITTO.fullmatch, set(texts)))
            dash_is_blank = name in ("firm_ids", "market_ids")
            has_dashes = dash_is_blank and any(map(_DASH.fullmatch, set(texts)))
            if not marks and not has_dashes:
                continue
            cells = [
                "" if has_dashes and _DASH.fullmatch(text) else cell
                for cell, text in zip(cells, texts, strict=True)
            ]
            dittos = [row for row, text in enumerate(texts) if text in marks]
            for row in dittos:
                if not row or not texts[row - 1] or cells[row - 1] == "":
                    cause = f"{texts[row]!r} is a ditto mark with no label above it; write one"
                    raise table.fault(title, row, cause)
                cells[row] = cells[row - 1]
            if dittos:
                warn(
                    f"Ditto marks under {title!r} are read as the label above, for "
                    f"{table.list_rows(dittos)}."
                )
            changes[title] = cells
    return table.edited(np.arange(table.length), changes) if changes else table
