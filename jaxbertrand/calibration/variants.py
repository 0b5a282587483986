"""What a calibration was given and what it fitted, and the same calibration at other inputs."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration.calibrated import Template
from jaxbertrand.calibration.target_fitting import MOST_RHO, SHARED, Observed, Rho
from jaxbertrand.panels.contents import Variant, input_columns

FACTORS = (0.8, 1.2)
_TARGETS = {
    "margins": "Margins",
    "diversions": "Diversion ratios",
    "elasticity": "Market elasticity",
}
_NESTING = ("Nesting parameter", "Nesting parameter of subnests")


def _gathered(markets: list[Observed], name: str) -> Float[np.ndarray, " n"]:
    values = np.concatenate([np.ravel(getattr(market, name)) for market in markets])
    return values[~np.isnan(values)]


def given_and_fitted(
    template: Template,
    markets: list[Observed],
    rho: Rho,
    values: Float[np.ndarray, " 3+T"],
    spread: Any,
    origins: Mapping[str, str],
) -> dict[str, np.ndarray]:
    """`origins` says where "shares" and "margins" come from."""
    spreads = spread if isinstance(spread, Mapping) else {"prices": spread}
    fitted = np.isnan([market.outside_share for market in markets])
    rows: list[tuple[str, str, Any]] = [
        ("Prices", "given", _gathered(markets, "prices")),
        ("Market shares", origins["shares"], _gathered(markets, "shares")),
        *(
            (title, origins.get(name, "given"), _gathered(markets, name))
            for name, title in _TARGETS.items()
        ),
        *((f"Spread of tastes for {term}", "given", value) for term, value in spreads.items()),
        ("Outside share", "given", values[SHARED:][~fitted]),
        ("Outside share", "fitted", values[SHARED:][fitted]),
        ("Price coefficient", "fitted", values[0]),
    ]
    for k in np.flatnonzero(template.nested):
        rows.append((_NESTING[k], "fitted" if np.isnan(rho[k]) else "given", values[1 + k]))
    return input_columns(rows)


def variants(
    template: Template, markets: list[Observed], rho: Rho, values: Float[np.ndarray, " 3+T"]
) -> Iterator[Variant]:
    """Each kind of target, and each parameter but α, times each of the `FACTORS`.

    Whatever else was fitted is fitted again. An outside share that follows from the elasticity
    moves with that, and has no variant of its own.
    """

    def variant(title: str, factor: float, old: Any, rho: Any = rho, **changes: Any) -> Variant:
        def build() -> Any:
            moved = [
                dataclasses.replace(market, **{k: v(t) for k, v in changes.items()})
                for t, market in enumerate(markets)
            ]
            return template.fit(moved, rho, values).panel

        capped = np.any(_times(old, factor) < factor * old)
        return Variant(
            title, f"{factor:g} times as large" + f", up to {MOST_RHO}" * bool(capped), build
        )

    def scaled(name: str, factor: float) -> Any:
        return lambda t: _times(getattr(markets[t], name), factor)

    outside = values[SHARED:]
    follows = [np.isnan(m.outside_share) and not np.isnan(m.elasticity) for m in markets]
    for factor in FACTORS:
        for name, title in _TARGETS.items():
            if (old := _gathered(markets, name)).size:
                yield variant(title, factor, old, **{name: scaled(name, factor)})
        if outside.any() and not all(follows):
            shares = np.where(follows, np.nan, _times(outside, factor))
            yield variant(
                "Outside share",
                factor,
                np.where(follows, 0, outside),
                outside_share=shares.__getitem__,
            )
        for k in np.flatnonzero(template.nested & (values[1:SHARED] > 0)):
            moved = np.where(np.arange(2) == k, _times(values[1:SHARED], factor), rho)
            if not (template.nested[1] and moved[0] > moved[1]):
                yield variant(_NESTING[k], factor, values[1 + k], tuple(moved))


def _times(values: Any, factor: float) -> Any:
    """No fraction rises above 0.99."""
    return np.minimum(factor * values, np.maximum(values, MOST_RHO))
