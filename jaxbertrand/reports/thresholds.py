"""The thresholds of concentration in the merger guidelines of the US and the EU."""

from typing import Any

import numpy as np

from jaxbertrand.reports.outcomes import Columns

THRESHOLDS = ("us_hhi", "us_share", "eu_hhi", "eu_share")
GUIDELINES = (
    "US: an HHI above 1,800 after the merger, or a merged firm's share above 30%, each with a rise "
    "in HHI of more than 100 (Department of Justice and Federal Trade Commission, Merger "
    "Guidelines, 2023, section 2.1).",
    "EU: an HHI of 1,000 to 2,000 after the merger with a rise of 250 or more, a higher one with a "
    "rise of 150 or more, or a merged firm's share above 25% (European Commission, Guidelines on "
    "the assessment of horizontal mergers, OJ C 31, 5.2.2004, paragraphs 18 to 20).",
    "They are applied at the shares before the merger, after any divestiture, and in the markets "
    "as they were given. A rival that buys a divested product counts as a merged firm too.",
)


def threshold_columns(markets: Columns, screened: Any) -> Columns:
    """Whether each market passes each of the `THRESHOLDS`, or None if it is not `screened`."""
    merged_share = np.where(markets["overlap"], markets["share_merged"], 0)
    # Rounding keeps a share of exactly 30% from counting as more.
    share = np.fmax(merged_share, markets["share_buyer"]).round(6)
    rise = markets["hhi_change_at_old_shares"].round(2)
    hhi = (markets["hhi_before"] + markets["hhi_change_at_old_shares"]).round(2)
    passed = {
        "us_hhi": (hhi > 1800) & (rise > 100),
        "us_share": (share > 0.3) & (rise > 100),
        "eu_hhi": (hhi >= 1000) & (rise >= np.where(hhi > 2000, 150, 250)),
        "eu_share": (share > 0.25) & (rise > 0),
    }
    known = screened & ~np.isnan(hhi)
    return {name: np.where(known, passed[name], np.array(None)) for name in THRESHOLDS}


def above_thresholds(markets: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Whether each market passes a threshold of the US, and one of the EU. None is no verdict."""
    us = np.logical_or(markets["us_hhi"], markets["us_share"])
    eu = np.logical_or(markets["eu_hhi"], markets["eu_share"])
    return us, eu
