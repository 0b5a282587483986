"""What a calibration was given and what it fitted, and the same calibration at other inputs."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration.calibrated import Calibrator
from jaxbertrand.calibration.prediction import ObservedMarket, Rho
from jaxbertrand.calibration.target_fitting import ALPHA, MOST_RHO, NEST, SHARED
from jaxbertrand.panels.contents import Variant, input_columns

FACTORS = (0.8, 1.2)
_TARGETS = {
    "margins": "Margins",
    "diversions": "Diversion ratios",
    "elasticity": "Market elasticity",
}
_NESTING = ("Nesting parameter", "Nesting parameter of subnests")


def _gathered(markets: list[ObservedMarket], name: str) -> Float[np.ndarray, " n"]:
    values = np.concatenate([np.ravel(getattr(market, name)) for market in markets])
    return values[~np.isnan(values)]


def given_and_fitted(
    calibrator: Calibrator,
    markets: list[ObservedMarket],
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
        ("Price coefficient", "fitted", values[ALPHA]),
    ]
    for k in np.flatnonzero([calibrator.has_nests, calibrator.has_subnests]):
        rows.append((_NESTING[k], "fitted" if np.isnan(rho[k]) else "given", values[NEST + k]))
    return input_columns(rows)


def variants(
    calibrator: Calibrator,
    markets: list[ObservedMarket],
    rho: Rho,
    values: Float[np.ndarray, " 3+T"],
) -> Iterator[Variant]:
    """Each kind of target, and each parameter but α, times each of the `FACTORS`.

    Whatever else was fitted is fitted again. An outside share that follows from the elasticity
    moves with that, and has no variant of its own.
    """

    def variant(title: str, factor: float, old: Any, rho: Any = rho, **changes: Any) -> Variant:
        """Each of the `changes` gives a field's new value from the position of its market."""

        def build() -> Any:
            moved = [
                dataclasses.replace(market, **{name: new(t) for name, new in changes.items()})
                for t, market in enumerate(markets)
            ]
            return calibrator.fit(moved, rho, values).panel

        capped = np.any(_times(old, factor) < factor * old)
        limit = f", up to {MOST_RHO}" if capped else ""
        return Variant(title, f"{factor:g} times as large{limit}", build)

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
        for k, has_level in enumerate([calibrator.has_nests, calibrator.has_subnests]):
            fitted = values[NEST + k]
            moved = list(rho)
            moved[k] = _times(fitted, factor)
            is_disordered = calibrator.has_subnests and moved[0] > moved[1]
            if has_level and fitted > 0 and not is_disordered:
                yield variant(_NESTING[k], factor, fitted, tuple(moved))


def _times(values: Any, factor: float) -> Any:
    """No fraction rises above 0.99."""
    return np.minimum(factor * values, np.maximum(values, MOST_RHO))
