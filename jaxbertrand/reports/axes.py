"""What all plots share."""

from typing import Any


def axes_or_new(ax: Any, height: float = 4) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: run `pip install ".[plot]"` in a checkout.'
        ) from error
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def plain_text(label: Any) -> str:
    """Text that matplotlib will not take for mathematics."""
    return str(label).replace("$", r"\$")
