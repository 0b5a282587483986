"""Other ways to hold the S×J matrix of utilities. Like it, each has `shape`, `dtype` and `T`."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.numerics.arrays import dot
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.inputs import (
    KeepsPrecision,
    check_finite,
    check_shape,
    float_dtype,
    numbers,
    to_device,
)
from jaxbertrand.support.memory import check_dense


class FactoredUtility(KeepsPrecision, eqx.Module):
    """utility[s, j] = mean[j] + tastes[s] · characteristics[j], formed in blocks of draws.

    Args:
        mean: (J,), the mean utility of each product.
        tastes: (S, K), the coefficients of each draw.
        characteristics: (J, K).

    Examples:
        >>> print(jb.FactoredUtility([1, 2], [[-1], [1]], [[0.5], [1]]).dense())
        [[0.5 1. ]
         [1.5 3. ]]
    """

    mean: Float[Array, " J"]
    tastes: Float[Array, "S K"]
    characteristics: Float[Array, "J K"]

    AXES: ClassVar[dict[str, str]] = {"mean": "J", "tastes": "SK", "characteristics": "JK"}

    def __init__(self, mean: ArrayLike, tastes: ArrayLike, characteristics: ArrayLike) -> None:
        given = {"mean": mean, "tastes": tastes, "characteristics": characteristics}
        align = Alignment()
        given = {name: align(name, value, self.AXES[name]) for name, value in given.items()}
        align.keep_in(self)
        dtype = float_dtype(*given.values())
        arrays = {name: numbers(name, value, dtype) for name, value in given.items()}
        if arrays["tastes"].ndim != 2:
            raise ValueError(f"tastes has shape {arrays['tastes'].shape}; expected (S, K).")
        shape = (arrays["mean"].size, arrays["tastes"].shape[1])
        check_shape("mean", arrays["mean"], "one entry for each product", shape[:1])
        check_shape("characteristics", arrays["characteristics"], "products by tastes", shape)
        for name, array in arrays.items():
            check_finite(name, array)
        self.mean = to_device(arrays["mean"])
        self.tastes = to_device(arrays["tastes"])
        self.characteristics = to_device(arrays["characteristics"])

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.tastes.shape[:-1], self.mean.shape[-1])

    @property
    def dtype(self) -> np.dtype:
        return self.mean.dtype

    @property
    def T(self) -> Float[Array, "J S"]:
        return self.mean[:, None] + dot(self.characteristics, self.tastes.T)

    def dense(self) -> Float[Array, "S J"]:
        """The whole matrix."""
        check_dense("Expanding utility", self.shape, self.dtype, "Keep it factored.")
        return self.mean[..., None, :] + dot(self.tastes, self.characteristics.mT)


class TransposedUtility(eqx.Module):
    """Utility stored with draws last, as the kernel reads it, so that no pass has to transpose."""

    T: Float[Array, "J S"]

    AXES: ClassVar[dict[str, str]] = {"T": "JS"}

    @property
    def shape(self) -> tuple[int, ...]:
        return self.T.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.T.dtype

    def dense(self) -> Float[Array, "S J"]:
        """The matrix as it was given."""
        return self.T.T
