"""Put a user's parameters in the order of the terms, by label wherever they have labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.support.entries import Entries, as_vector, entries, finder
from jaxbertrand.tables.frames import Table


def read_beta(
    value: Any, terms: Sequence[str], table: Table, name: str = "beta", kind: str = "linear"
) -> Float[Any, " K1"]:
    """A coefficient for each term of this `kind`."""
    if (given := entries(name, value)) is not None:
        given = as_vector(given)
        value = _arrange(name, given, [terms], table)
        named = {normal_label(key[0], table) for key in given}
        if faults := [term for term in terms if normal_label(term, table) not in named]:
            raise ValueError(f"{name} has no entry for the {kind} term {faults[0]!r}.")
    return _checked(name, value, f"one for each {kind} term ({_names(terms)})", (len(terms),))


def read_sigma(value: Any, terms: Sequence[str], table: Table) -> Float[Any, "K2 K2"]:
    """The lower triangular root of the covariance of tastes. Labels that are left out get 0."""
    if (given := entries("sigma", value)) is not None:
        if any(key[0] != key[-1] for key in given):
            given = _matrix_or_vector(given, terms, table)
        cells = {(key[0], key[-1]): entry for key, entry in given.items()}
        value = _arrange("sigma", cells, [terms, terms], table)
    size = len(terms)
    meaning = f"random terms ({_names(terms)}) by nodes, or the diagonal"
    sigma = _checked("sigma", value, meaning, (size, size), (size,))
    xp = inputs.array_module(sigma)
    if sigma.ndim == 1:
        return xp.diag(sigma)
    if xp is np and np.triu(sigma, 1).any():
        row, column = np.argwhere(np.triu(sigma, 1))[0]
        inputs.warn(
            f"sigma has entries above the diagonal, such as that for {terms[row]!r} and "
            f"{terms[column]!r}. They are ignored, as in PyBLP: sigma is the lower triangular "
            "Cholesky root of the covariance, in the order of the random terms."
        )
    return xp.tril(sigma)


def read_pi(
    value: Any, terms: Sequence[str], demographics: Sequence[str], table: Table
) -> Float[Any, "K2 D"]:
    """The effect of each demographic on each taste. Labels that are left out get 0."""
    if (given := entries("pi", value)) is not None:
        value = _arrange(
            "pi", _both_labels(given, terms, demographics, table), [terms, demographics], table
        )
    meaning = f"random terms ({_names(terms)}) by demographics ({_names(demographics)})"
    return _checked("pi", value, meaning, (len(terms), len(demographics)))


def place_sigma(
    sigma: Float[Any, "K2 K2"], columns: int, named: Sequence[str | None] | None
) -> Float[Any, "K2 V"]:
    """`sigma` with a column for each of the `columns` of nodes.

    As in PyBLP, if there are fewer of those than terms, they go to the nonzero columns of `sigma`.
    """
    if named is not None:
        unnamed = np.array([name is None for name in named], bool)
        if inputs.is_concrete(sigma) and np.asarray(sigma)[:, unnamed].any():
            raise ValueError("sigma has a nonzero column for a term whose entry in nodes is None.")
        return sigma
    if columns == len(sigma):
        return sigma
    cure = "Say which term takes which column, as in nodes=['nodes0', None, 'nodes1']."
    if not inputs.is_concrete(sigma):
        raise ValueError(
            f"agents has no column 'nodes{columns}', and a traced sigma does not show which terms "
            f"need no nodes. {cure}"
        )
    used: Any = np.asarray(sigma).any(axis=0)
    if used.sum() > columns:
        raise ValueError(
            f"agents has no column 'nodes{columns}'; expected one for each of the {used.sum()} "
            "nonzero columns of sigma."
        )
    if used.sum() < columns and not used[: used.sum()].all():
        inputs.warn(
            f"agents has {columns} columns of nodes, and they go in turn to the {used.sum()} "
            "nonzero columns of sigma. PyBLP assigns them by the starting sigma, so this is wrong "
            f"if an entry was estimated at exactly 0. {cure}"
        )
    return np.pad(np.asarray(sigma)[:, used], ((0, 0), (0, columns - used.sum())))


def _names(labels: Sequence[str]) -> str:
    return listing(labels, 8) or "none"


def _knows(label: Any, labels: Sequence[str], table: Table) -> bool:
    return normal_label(label, table) in {normal_label(known, table) for known in labels}


def _matrix_or_vector(given: Entries, terms: Sequence[str], table: Table) -> Entries:
    """A table of one column or row whose heading names no term holds the diagonal."""
    is_matrix = all(_knows(label, terms, table) for key in given for label in key)
    return given if is_matrix else as_vector(given)


def _both_labels(
    given: Entries, terms: Sequence[str], demographics: Sequence[str], table: Table
) -> Entries:
    """Entries of Π as (term, demographic), though given the other way round or by one of them."""
    if all(len(key) == 1 for key in given):
        if len(demographics) == 1 and all(_knows(key[0], terms, table) for key in given):
            return {(key[0], demographics[0]): value for key, value in given.items()}
        if len(terms) == 1:
            return {(terms[0], key[0]): value for key, value in given.items()}
    turned = all(_knows(k[0], demographics, table) and _knows(k[-1], terms, table) for k in given)
    if turned and not all(_knows(key[0], terms, table) for key in given):
        return {key[::-1]: value for key, value in given.items()}
    return given


def _arrange(name: str, given: Entries, axes: Sequence[Sequence[str]], table: Table) -> Any:
    """Nested lists with each entry in its place, and 0 elsewhere."""
    finders = [finder(name, axis, lambda label: normal_label(label, table)) for axis in axes]
    cells = np.zeros([len(axis) for axis in axes], object)
    taken = set()
    for key, value in given.items():
        if len(key) != len(axes):
            raise ValueError(f"{name} has the key {key!r}; expected {len(axes)} labels an entry.")
        place = tuple(find(label) for find, label in zip(finders, key, strict=True))
        if place in taken:
            raise ValueError(f"{name} has two labels for one entry; the second is {key!r}.")
        taken.add(place)
        cells[place] = inputs.numbers(f"{name}[{key[0]!r}]", value).reshape(())[()]
    return cells.tolist()


def _checked(name: str, value: Any, meaning: str, *shapes: tuple[int, ...]) -> Any:
    if value is None and 0 not in shapes[0]:
        raise ValueError(f"{name} is missing; expected shape {shapes[0]}: {meaning}.")
    array = inputs.numbers(
        name, np.zeros(shapes[0], int) if value is None else value, inputs.float_dtype()
    )
    array = inputs.as_array(array)
    if np.squeeze(np.empty(shapes[0])).shape == array.squeeze().shape:  # PyBLP's are columns.
        array = array.reshape(shapes[0])
    inputs.check_shape(name, array, meaning, *shapes)
    inputs.check_finite(name, array)
    return array
