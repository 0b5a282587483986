"""Hand the intervals of the proof to the compiled kernel, which needs no compilation by JAX."""

import ctypes
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxbertrand.backend.native import library

# The kernel's number of arrays by draw. The last two may be absent, as null pointers.
_BY_DRAW = 11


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
    rows, draws = by_draw[0].shape
    assert all(array.shape == (rows, draws) for array in by_draw)
    assert [array.shape for array in arrays[-3:]] == [(4, 13), (rows, 7), (rows, 6)]
    assert len(by_draw) in (_BY_DRAW - 2, _BY_DRAW)
    pointers = [array.ctypes.data for array in arrays]
    absent = [0] * (_BY_DRAW - len(by_draw))
    form, turns, left = counts
    fields = [form, rows, draws, turns, left, *pointers[:-3], *absent, *pointers[-3:]]
    function = library.symbol("jaxbertrand_extend")
    function.restype = ctypes.c_bool
    if not function((ctypes.c_int64 * len(fields))(*fields), library.BEST_INSTRUCTIONS):
        raise MemoryError(f"There is no memory to bound gains over {draws:,} draws.")
    return arrays[-1]
