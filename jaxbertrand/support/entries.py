"""Read numbers that come with labels: mappings, series and dataframes of any library."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Argument, refusal

Entries = dict[tuple[Any, ...], Any]
"""Values by their labels: one label in a vector, and two in a matrix."""


def entries(name: str, value: Any) -> Entries | None:
    """The entries of `value`, or None if it has no labels and so goes by position."""
    if isinstance(value, Mapping):
        return _distinct(name, _flatten(name, value))
    rows = _index(name, value)
    if not hasattr(value, "columns"):
        return None if rows is None else _distinct(name, _vector(rows, np.asarray(value)))
    columns = list(value.columns)
    cells = np.asarray(value.to_numpy(), object)
    if rows is None and cells.size and all(isinstance(cell, str) for cell in cells[:, 0]):
        rows = list(cells[:, 0])
        columns = columns[1:]
        cells = cells[:, 1:]
    if rows is None and not any(isinstance(column, str) for column in columns):
        return None
    if rows is None:
        return _distinct(name, _unlabelled_rows(name, columns, cells))
    pairs = [
        ((row, columns[k]), cells[i, k]) for i, row in enumerate(rows) for k in range(len(columns))
    ]
    return _distinct(name, pairs)


def as_vector(given: Entries) -> Entries:
    """`given`, without the second label if it is a table of one column or one row."""
    for kept in (0, 1):
        if all(len(key) == 2 for key in given) and len({key[1 - kept] for key in given}) == 1:
            return {(key[kept],): value for key, value in given.items()}
    return given


def finder(
    name: str | Argument, labels: Sequence[Any], normal: Callable[[Any], Any] = lambda label: label
) -> Callable[[Any], int]:
    """A function from a label to its position in `labels`, once both are made `normal`."""
    positions = {normal(label): position for position, label in enumerate(labels)}

    def find(label: Any) -> int:
        if normal(label) not in positions:
            raise refusal(
                name,
                f" has the label {label!r}; expected one of "
                f"{listing([repr(known) for known in labels], 12) or 'none'}."
                f"{suggestion(label, labels)}",
            )
        return positions[normal(label)]

    return find


def suggestion(word: Any, choices: Iterable[Any]) -> str:
    """A sentence that names the nearest choice, if one is near."""
    spelled = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).casefold(), spelled, 1)
    return f" Did you mean {spelled[close[0]]!r}?" if close else ""


def _index(name: str, value: Any) -> list[Any] | None:
    index = getattr(value, "index", None)
    if index is None or callable(index):
        return None
    labels = list(index)
    if not all(isinstance(label, int | np.integer) for label in labels):
        return labels
    if labels != sorted(labels):
        warn(
            f"{name} has an unsorted index of numbers, which names nothing. It is read in its own "
            "row order; label it, or pass .to_numpy() if that is right."
        )
    return None


def _vector(labels: Iterable[Any], values: Iterable[Any]) -> list[tuple[tuple[Any, ...], Any]]:
    keys = (label if isinstance(label, tuple) else (label,) for label in labels)
    return list(zip(keys, values, strict=True))


def _flatten(name: str, mapping: Mapping[Any, Any]) -> list[tuple[tuple[Any, ...], Any]]:
    pairs = []
    for key, value in _vector(mapping.keys(), mapping.values()):
        inner = entries(name, value)
        pairs += [(key, value)] if inner is None else [(key + k, v) for k, v in inner.items()]
    return pairs


def _unlabelled_rows(name: str, columns: list[Any], cells: np.ndarray) -> list[Any]:
    if len(cells) == 1:
        return _vector(columns, cells[0])
    raise ValueError(
        f"{name} has labelled columns but no labels for its rows. Put them in the index or the "
        "first column, or pass .to_numpy() to read it by position."
    )


def _distinct(name: str, pairs: Sequence[tuple[tuple[Any, ...], Any]]) -> Entries:
    found: Entries = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{name} has the label {', '.join(map(repr, key))} twice.")
        found[key] = value
    return found
