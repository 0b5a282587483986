"""Ownership matrices from the weights that firms put on each other's profits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.support.inputs import array_module, check_finite, float_dtype, numbers
from jaxbertrand.support.labels import factorize
from jaxbertrand.support.memory import check_dense


def ownership_matrix(
    firms: Any, weights: Mapping[tuple[Any, Any], Any] | None = None
) -> Float[Array, "... J J"]:
    """The `ownership` of a market with partial or common ownership.

    Args:
        weights: `{(f, g): w}` makes firm f value a unit of firm g's profit at w, which may be
            traced. Pairs that are left out are 1 within a firm and 0 between firms.

    Examples:
        >>> print(jb.ownership_matrix(["A", "B"], {("A", "B"): 0.25}))
        [[1.   0.25]
         [0.   1.  ]]
    """
    names, codes = factorize("firms", firms)
    alternative = "Where owners are whole firms, firms alone says so in O(J)."
    check_dense("ownership_matrix", (*codes.shape, codes.shape[-1]), float_dtype(), alternative)
    positions = {name: position for position, name in enumerate(names.tolist())}
    between: Any = np.eye(len(names), dtype=float_dtype())
    for pair, given in (weights or {}).items():
        if not isinstance(pair, tuple) or len(pair) != 2 or not positions.keys() >= set(pair):
            raise ValueError(f"ownership has the key {pair!r}; expected a pair of labels in firms.")
        weight = numbers(f"ownership[{pair!r}]", given)
        check_finite(f"ownership[{pair!r}]", weight)
        entry = np.zeros(between.shape, bool)
        entry[positions[pair[0]], positions[pair[1]]] = True
        between = array_module(between, weight).where(entry, weight, between)
    return between[codes[..., :, None], codes[..., None, :]]
