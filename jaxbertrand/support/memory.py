"""A quick error in place of a dense array that would exhaust memory."""

import math

import numpy as np

_limit: float = 2 * 2**30


def set_dense_limit(limit: float) -> float:
    """Allow dense J×J and S×J arrays of up to `limit` bytes, and return the limit before.

    The default is 2 GiB. A computation holds several arrays of the size that is checked.

    Examples:
        >>> before = jb.set_dense_limit(8 * 2**30)
        >>> print(jb.set_dense_limit(before) / 2**30)
        8.0
    """
    global _limit
    if not limit > 0:
        raise ValueError(f"limit must be a positive number of bytes, got {limit!r}.")
    previous = _limit
    _limit = limit
    return previous


def fits(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    """Whether a dense array of `shape` is within the limit."""
    return math.prod(shape) * np.dtype(dtype).itemsize <= _limit


def check_dense(what: str, shape: tuple[int, ...], dtype: np.dtype, alternative: str) -> None:
    """Raise if an array of `shape` exceeds the limit."""
    if not fits(shape, dtype):
        size = math.prod(shape) * np.dtype(dtype).itemsize
        raise ValueError(
            f"{what} needs a dense {' × '.join(f'{n:,}' for n in shape)} array of "
            f"{size / 2**30:.3g} GiB, above the memory limit of {_limit / 2**30:.3g} GiB. "
            f"{alternative} Or raise the limit with jaxbertrand.set_dense_limit(bytes)."
        )
