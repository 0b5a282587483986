"""A standard on what a firm sells on average, such as fuel economy."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment


class Standard(inputs.KeepsPrecision, eqx.Module):
    """Each firm must keep Σ quantity × excess ≤ 0 over its products, or pay a fine.

    Args:
        excess: (J,), how far each unit sold misses the target, such as its fuel use above the
            limit. It is negative for a product that beats the target.
        trading: whether the industry as a whole must meet the standard. Firms then trade credits,
            at one price that each takes as given.
        fine: what a firm may pay for each unit of excess instead. With trading, it caps the price
            of a credit.

    Examples:
        >>> market = jb.example_market().replace(standard=jb.Standard([1, -1, -0.2]))
        >>> print(np.round(jb.solve(market).multipliers, 3))
        [0.22 0.22 0.  ]
    """

    excess: Float[Array, " J"]
    trading: bool = eqx.field(static=True)
    fine: Float[Array, ""]

    AXES: ClassVar[dict[str, str]] = {"excess": "J"}

    def __init__(self, excess: ArrayLike, trading: bool = False, fine: Any = np.inf) -> None:
        inputs.check_switch("trading", trading)
        self.excess, self.trading, self.fine = excess, bool(trading), fine  # type: ignore[assignment]


def parse_standard(
    standard: Any, shape: tuple[int, ...], dtype: np.dtype, align: Alignment
) -> Standard | None:
    if standard is None:
        return None
    if not isinstance(standard, Standard):
        raise TypeError(
            f"standard must be such as Standard(excess), got {type(standard).__name__}."
        )
    excess = align.by_product("excess", standard.excess)
    excess = inputs.spread("excess", excess, "one for each product", shape, dtype)
    inputs.check_finite("excess", excess)
    fine = inputs.spread("fine", standard.fine, "one for each market", shape[:-1], dtype)
    inputs.check_values("fine", fine, lambda f: f >= 0, "at least 0, or inf for no fine")
    return Standard(inputs.to_device(excess), standard.trading, inputs.to_device(fine))
