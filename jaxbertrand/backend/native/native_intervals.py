"""Hand the intervals of the proof to the compiled kernel, which needs no compilation by JAX."""

import ctypes
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxbertrand.backend.native import library


def extend(
    counts: tuple[int, int, int],
    by_draw: Sequence[Float[np.ndarray, "R S"]],
    quarters: Float[np.ndarray, "4 13"],
    limits: Float[np.ndarray, "R 7"],
    enclosures: Float[np.ndarray, "R 6"],
) -> Float[np.ndarray, "R 6"]:
    """The new enclosures. `counts` are the form, the turns and those left, as in intervals.h."""
    arrays = [np.ascontiguousarray(array, float) for array in (*by_draw, quarters, limits)]
    arrays.append(np.array(enclosures, float, order="C"))
    rows, draws = shape = by_draw[0].shape
    assert [array.shape for array in arrays] == [shape] * len(by_draw) + [
        (4, 13),
        (rows, 7),
        (rows, 6),
    ]
    places = [array.ctypes.data for array in arrays]
    places[len(by_draw) : len(by_draw)] = {9: [0, 0], 11: []}[len(by_draw)]
    fields = [counts[0], rows, draws, *counts[1:], *places]
    function = library.symbol("jaxbertrand_extend")
    function.restype = ctypes.c_bool
    if not function((ctypes.c_int64 * len(fields))(*fields), library.BEST_INSTRUCTIONS):
        raise MemoryError(f"There is no memory to bound gains over {draws:,} draws.")
    return arrays[-1]
