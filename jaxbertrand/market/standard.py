"""A standard on what a firm sells on average, such as fuel economy."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.support import inputs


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
        self.excess = excess  # type: ignore[assignment]  # A `Market` checks and converts it.
        self.trading = bool(trading)
        self.fine = fine
