"""Read the `bounds` of `estimate`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.estimation.parameter_vector import BLOCKS, ParameterVector
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.numerics.least_squares import Box
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import finder, suggestion
from jaxbertrand.tables.frames import Table

_MOST_RHO = 0.99
"""PyBLP's default upper bound."""


def check_keys(bounds: Any, own: Collection[str]) -> Mapping[str, Any]:
    """`bounds` by block, or by the name of one of the user's `own` parameters."""
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        raise TypeError(f'bounds must be a mapping such as {{"sigma": (0, None)}}, got {bounds!r}.')
    known = (*(block for block in BLOCKS if block != "gamma"), *own)
    if faults := [name for name in bounds if name not in known]:
        raise ValueError(
            f"bounds has the key {faults[0]!r}; expected one of {known}."
            f"{suggestion(faults[0], known)}"
        )
    return bounds


def read_bounds(bounds: Mapping[str, Any], vector: ParameterVector, products: Table) -> Box:
    """A lower and an upper bound for every entry of `vector`."""
    is_rho = np.isin(vector.blocks, ["rho", "subnest_rho"])
    limits = np.array([np.where(is_rho, 0, -np.inf), np.where(is_rho, _MOST_RHO, np.inf)])

    def set_limits(positions: Any, pair: Float[np.ndarray, "2 ..."]) -> None:
        limits[:, positions] = np.where(np.isnan(pair), limits[:, positions], pair)

    for name, given in bounds.items():
        if name not in vector.blocks:
            raise ValueError(f"bounds has an entry for {name}, but no {name} is estimated.")
        places = vector.places[name]
        positions = places[places >= 0]
        if not isinstance(given, Mapping):
            set_limits(positions, read_pair(name, given, places.shape)[:, places >= 0])
            continue
        terms = [vector.terms[k] for k in positions]
        find = finder(f"bounds[{name!r}]", terms, lambda label: _spelling(label, products))
        for label, pair in given.items():
            set_limits(positions[find(label)], read_pair(name, pair, ()))

    lower, upper = limits
    faults = (lower > upper) | (is_rho & ((lower < 0) | (upper >= 1)))
    if faults.any():
        k = faults.argmax()
        range_of_rho = ", and both in [0, 1)" if is_rho[k] else ""
        raise ValueError(
            f"The bounds of {vector.names[k]} are [{lower[k]:g}, {upper[k]:g}]; expected "
            f"the lower one first{range_of_rho}."
        )
    return Box(lower, upper)


def read_pair(name: str, given: Any, shape: tuple[int, ...]) -> Float[np.ndarray, "2 ..."]:
    """A lower and an upper bound in `shape`, with NaN for the default."""
    argument = f"bounds[{name!r}]"
    if not isinstance(given, Sequence | np.ndarray) or len(given) != 2:
        raise TypeError(f"{argument} must be a pair (lower, upper), got {given!r}.")

    def side(value: Any) -> np.ndarray:
        array = np.asarray(inputs.numbers(argument, np.nan if value is None else value), float)
        if name == "sigma" and shape and array.shape in ((), shape[:1]):  # It bounds the diagonal.
            return np.where(np.eye(shape[0], dtype=bool), array, np.nan)
        array = array.reshape(shape) if array.size == np.prod(shape) else array
        inputs.check_shape(argument, array, f"one for each entry of {name}", shape, ())
        return np.broadcast_to(array, shape)

    return np.array([side(value) for value in given])


def _spelling(label: Any, products: Table) -> str:
    """One spelling for a term, or for the pair of labels of an entry of Σ or Π."""
    parts = label if isinstance(label, tuple) else str(label).split(", ")
    return ", ".join(dict.fromkeys(normal_label(part, products) for part in parts))
