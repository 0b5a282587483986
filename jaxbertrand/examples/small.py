"""Two tiny generated examples, on which the reference shows each function."""

from typing import Any

from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.price import LinearPrice
from jaxbertrand.market.market import Market


def example_market() -> Market:
    """A generated market with three kinds of consumer and three products. Firm A has two.

    Examples:
        >>> print(np.round(jb.example_market().costs, 3))
        [1.  1.5 2. ]
    """
    utility = [[1, 2, 1.5], [2, 1, 0.5], [0, 1, 2]]
    demand = MixedLogit(utility, LinearPrice([2, 1, 0.7]), weights=[0.5, 0.3, 0.2])  # type: ignore[arg-type]
    return Market(demand, [1, 1.5, 2], ["A", "A", "B"])  # type: ignore[arg-type]


def example_sheet() -> Any:
    """A generated pandas table of three products, with their prices, shares and one margin.

    Examples:
        >>> print(jb.example_sheet())
          product_ids firm_ids  prices  shares  margins
        0           a        A    10.0     0.2   0.3125
        1           b        B    12.0     0.3      NaN
        2           c        C    11.0     0.1      NaN
    """
    import pandas as pd

    labels = {"product_ids": ["a", "b", "c"], "firm_ids": ["A", "B", "C"]}
    numbers = {"prices": [10.0, 12, 11], "shares": [0.2, 0.3, 0.1], "margins": [0.3125, None, None]}
    return pd.DataFrame(labels | numbers)
