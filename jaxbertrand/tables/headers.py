"""Find a column by its header, however that is spelled."""

import re
import unicodedata
from collections.abc import Iterable

from jaxbertrand.support.footnotes import unmarked
from jaxbertrand.support.messages import Argument, Message

# Only columns that a table cannot do without have other names. An optional one, such as
# nesting_ids, must not be taken from a column that was meant for something else.
_SYNONYMS = {
    "market_ids": ("market", "market_id"),
    "firm_ids": ("firm", "firms", "firm_id", "firm_name", "company", "owner"),
    "prices": ("price",),
    "shares": ("share", "market_share", "market_shares"),
    "quantities": ("quantity",),
    "margins": ("margin",),
}
SHEET_HEADERS = {
    "product_ids": ("product", "product_id", "product_name"),
    "nesting_ids": ("nest", "nest_id"),
    "subnesting_ids": ("subnest", "subnest_id"),
}
"""A sheet for calibration has no characteristics, so there these can mean nothing else."""
SALES_HEADERS = {
    "shares": (
        *(f"{kind}_share" for kind in ("revenue", "value", "spending", "volume", "unit")),
        *(f"share_of_{kind}" for kind in ("revenue", "value", "spending", "volume", "units")),
    ),
    "quantities": ("units", "units_sold", "unit_sales", "qty", "sales_volume"),
    "costs": ("cost", "marginal_cost", "marginal_costs"),
    "revenues": ("revenue", "turnover", "sales_value", "value_sales", "sales_revenue"),
}
"""These too, and "Volume" is not among them, since it may be the size of a bottle."""
USUAL_HEADERS = {
    "market_ids": "Market",
    "firm_ids": "Firm",
    "product_ids": "Product",
    "nesting_ids": "Nest",
    "subnesting_ids": "Subnest",
    "prices": "Price",
    "quantities": "Quantity",
    "revenues": "Revenue",
    "shares": "Share",
    "market_size": "Market size",
    "margins": "Margin",
    "costs": "Cost",
    "price_groups": "Price groups",
}
"""Each column that a sheet may have, as its users call it."""
LABELS = ("market_ids", "firm_ids", *SHEET_HEADERS)
SALES = ("quantities", "revenues", "shares")
AMOUNTS = ("prices", "quantities", "revenues", "market_size", "costs", "margins")
_KNOWN = {
    header
    for headers in (_SYNONYMS, SHEET_HEADERS, SALES_HEADERS)
    for name, others in headers.items()
    for header in (name, *others)
}
"""Only on these is a raised digit a footnote mark. On a characteristic it may be a power."""


def plain(header: str) -> str:
    """A header in lower case, with underscores for spaces and without its unit, as in (%)."""
    text = unicodedata.normalize("NFKC", header).casefold()
    return "_".join(re.sub(r"\s(\(.*\)|\[.*\])\s*$|\(?[%$€£]\)?\s*$", "", text).split())


def currency(header: str) -> str:
    """The unit that a header ends in, such as the $ of "Price ($)"."""
    header = unicodedata.normalize("NFKC", unmarked(header))
    found = re.search(r"\s[(\[](.+)[)\]]\s*$|\(?([$€£])\)?\s*$", header)
    return (found[1] or found[2]).strip() if found else ""


class AmbiguousHeader(ValueError):
    """Two headers could be the one that is wanted."""


class Headers:
    """The headers of the table called `name`."""

    def __init__(self, name: str, headers: Iterable[str]) -> None:
        self._name = name
        self._by_plain: dict[str, list[str]] = {}
        self._marked: dict[str, list[str]] = {}
        for header in headers:
            self._by_plain.setdefault(plain(header), []).append(header)
            if (bare := unmarked(header)) != header and plain(bare) in _KNOWN:
                self._marked.setdefault(plain(bare), []).append(header)

    def find(self, wanted: str) -> str | None:
        """The header that is `wanted` exactly, or else but for its spelling, or else a synonym."""
        if wanted in self._by_plain.get(plain(wanted), ()):
            return wanted
        for names in (["_".join(wanted.casefold().split())], _SYNONYMS.get(wanted, ())):
            found = [header for name in names for header in self._by_plain.get(name, ())]
            found = found or [header for name in names for header in self._marked.get(name, ())]
            if len(found) > 1:
                raise AmbiguousHeader(
                    Message(
                        Argument(self._name),
                        f" has both {found[0]!r} and {found[1]!r}, and either could be {wanted!r}. "
                        "Say which, as in ",
                        Argument("columns", {wanted: found[0]}),
                        ".",
                    )
                )
            if found:
                return found[0]
        return None
