"""Read words such as "£m", "000 tonnes" or "pence per kg" as a unit, and convert between units."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from jaxbertrand.tables.numerals import CURRENCY_CODES


class Currency(NamedTuple):
    """One that may be any of `codes`, as $ may. A penny is `worth` 0.01 of its code's unit."""

    name: str
    codes: frozenset[str]
    worth: float = 1


class Measure(NamedTuple):
    """What is counted or priced. Those of one `kind` convert by their `size`.

    The 1,000 of "per 1,000" has no kind, and goes with any.
    """

    name: str
    kind: str
    size: float = 1


class Unit(NamedTuple):
    """What a caption says of a unit. Each part is None if it says nothing of that.

    Attributes:
        multiple: such as 1,000 for "thousands".
        unread: the caption's other words, but for years and such words as "in".
    """

    currency: Currency | None = None
    multiple: float | None = None
    measure: Measure | None = None
    unread: tuple[str, ...] = ()

    @property
    def is_stated(self) -> bool:
        return bool(self.currency or self.multiple or self.measure)

    @property
    def money(self) -> float:
        """Its worth in whole dollars, pounds or the like."""
        multiple = self.multiple or 1
        return multiple * self.currency.worth if self.currency else multiple


def _by_word(table: dict[str, float]) -> dict[str, float]:
    return {word: value for words, value in table.items() for word in words.split()}


MULTIPLES = _by_word(
    {
        "ten": 10,
        "dozen doz": 12,
        "hundred": 1e2,
        "thousand thous thou ths thsd k tsd tausend millier 千": 1e3,
        "万": 1e4,
        "lakh": 1e5,
        "million m mm mn mln mil mill mio millionen millones 百万": 1e6,
        "crore cr": 1e7,
        "billion bn bln bil mrd milliard milliarden": 1e9,
        "trillion tn trn": 1e12,
    }
)
MULTIPLE_NAMES = {1e3: "thousand", 1e6: "million", 1e9: "billion"}
_KILOGRAMS_IN_A_POUND = 0.45359237
_SIZES = {
    "mass": {
        "g gram gramme": 1e-3,
        "kg kilo kilogram kilogramme": 1,
        "t tonne tonnen": 1e3,
        "kt kilotonne": 1e6,
        "lb": _KILOGRAMS_IN_A_POUND,
    },
    "volume": {
        "ml": 1e-3,
        "cl": 1e-2,
        "l ltr litre liter": 1,
        "hl hectolitre hectoliter": 1e2,
        "kl m3": 1e3,
    },
    "energy": {"kwh": 1, "mwh": 1e3, "gwh": 1e6, "twh": 1e9},
}
METRES = "metre|meter"
PACK_SIZES = ("ml", "cl", "oz", "g")
# These convert to nothing else. A ton or a gallon depends on the country, and MT is a tonne or a
# million of them.
_OWN_KINDS = (
    f"ton mt cwt oz|ounce gal|gallon pint bbl|barrel bushel therm m2 {METRES} km "
    "case pack|packet bottle can box|boxes bag carton crate keg pallet serving dose"
)
_MEASURES = {
    word: Measure(word, kind, size)
    for kind, sizes in _SIZES.items()
    for word, size in _by_word(sizes).items()
} | {word: Measure(word, kind) for kind in _OWN_KINDS.split() for word in kind.split("|")}

_DOLLARS = "USD CAD AUD NZD HKD SGD MXN"
_CODES = {*CURRENCY_CODES, *_DOLLARS.split(), "INR", "BRL", "PLN", "CZK", "HUF", "ZAR", "KRW"}
_CURRENCIES = {
    word: Currency(word, frozenset(codes.split()), worth)
    for words, codes, worth in (
        *((code.lower(), code, 1) for code in _CODES),
        ("$ dollar peso", _DOLLARS, 1),
        ("us$", "USD", 1),
        ("c$ ca$", "CAD", 1),
        ("a$ au$", "AUD", 1),
        ("r$", "BRL", 1),
        ("€ euro", "EUR", 1),
        ("£ pound sterling", "GBP", 1),
        ("¥", "JPY CNY", 1),
        ("yen", "JPY", 1),
        ("yuan rmb", "CNY", 1),
        ("₹ rs rupee", "INR", 1),
        ("franc", "CHF", 1),
        ("kr", "SEK NOK DKK", 1),
        ("zł", "PLN", 1),
        ("kč", "CZK", 1),
        ("¢ cent ct", f"{_DOLLARS} EUR ZAR", 0.01),
        ("p pence penny gbx", "GBP", 0.01),
        ("c", "C", 1),  # Alone it may be cents or a footnote, so it converts to nothing.
    )
    for word in words.split()
}
_CURRENCY_WORDS = "|".join(
    word
    for word, money in _CURRENCIES.items()
    if word.isalpha() and len(word) > 1 and money.worth == 1
)
CURRENCY = re.compile(rf"[$€£¥¤₠-₿]|\b({_CURRENCY_WORDS}|money|currency)s?\b", re.IGNORECASE)
"""Finds a sign or a word for money, but none for a part such as a cent."""
_FILLERS = re.compile(
    r"in|of|are|is|en|x|s|units?|each|items?|pieces?|pcs|all|figures|given|shown|stated|expressed"
    r"|measured|reported|quoted|money|currency|(19|20)\d\d|fy\d+|[qh][1-4]"
)
_PER_PERIOD = re.compile(
    r"(\b(per|an?) |/ ?)(annum|year|yr|quarter|month|week|day)\b|\bp\.a\b", re.I
)
_TOKEN = re.compile(
    r"\b(?:us|ca?|au?|r)\$|\bm[23]\b|\bfy\d+|\b[qh][1-4]\b"
    # In "12m" or "M9", the letter may be months or metres, so it is not read as a multiple.
    r"|(?<![\d.,])(?!100)[1-9]\d{0,2}(?:\.\d+)?[ -]?(?:mm?|k)\b|\bm\d\d?\b"
    r"|(?<![=\d])\d+(?:(?:[,.' ]000)+|\.\d\d?)?(?!\d)"
    r"|[^\W\d_]+|[/$¢-¥₠-₿]",
    re.IGNORECASE,
)
_SCALED_CODE = re.compile(
    "(?P<before>[tkm])?(?P<code>{})(?P<after>k|mn?|bn)?".format("|".join(_CODES)), re.IGNORECASE
)
_RESPELLINGS = (
    (r"(10\^|1e\+?0?)(\d)\b", lambda power: str(10 ** int(power[2]))),
    (r"(?<=[$€£¥]) ?b\b|(?-i:\(B\))", " bn"),
    (r"(?-i:GBp)", "pence"),
    (r"\b10 ?k\b", "10000"),
    (r"(?<=[$€£¥])1 ?(?=[mk]\b)", ""),
    (r"(?<!\d)(?<!\d )(?-i:\bM[Ll]\b)", "Mlitre"),
    (r"\bt(?=€)", "k "),
    (r"\bc(?= ?/| per\b)", "cent"),
    (r"\bmetric tons?\b", "tonne"),
    (r"(\bper |/ ?)pounds?\b", "/lb"),
    (r"(\bper |/ ?)m\b", "/metre"),
    (r"\bus (dollars?\b|\$)", "USD"),
    (r"\bper ?cent\b", "percent"),
    (r"\b(20\d\d)/\d+", r"\1"),
)


def read_unit(caption: str) -> Unit:
    """The unit that a caption names. A number before a measure is part of it, as in "100 g"."""
    currency = measure = other = None
    multiple = amount = 1.0
    is_rate = False
    unread: list[str] = []
    tokens = list(_tokens(caption))
    words = [token.casefold() for token in tokens]
    for place, word in enumerate(words):
        singular = word.removesuffix("s") if len(word) > 2 else word
        if word in ("per", "/"):
            is_rate = True
        elif _FILLERS.fullmatch(word):
            continue
        elif factor := _multiple(word) or _multiple(singular):
            if is_rate:
                amount *= factor
            elif _may_be_a_size(*words[place : place + 3]):
                amount *= factor
                unread.append(f"{word} {words[place + 1]}")
            elif factor != multiple:  # "Thousands (000s)" says one thing twice.
                multiple *= factor
        elif found := _measure(word):
            if unread and unread[-1].replace(".", "", 1).isdecimal():
                amount *= float(unread.pop()) or 1
            measure = measure or found
        elif money := _currency(word) or _currency(singular):
            if currency is None or money.worth < currency.worth or money.codes < currency.codes:
                currency = money._replace(name=tokens[place])
        else:
            unread.append(word)
            if place and words[place - 1] in ("per", "/") and word.isalpha():
                other = Measure(singular, singular)
    measure = measure or other
    if amount != 1:
        each = measure or Measure("units", "")
        measure = Measure(f"{amount:,.12g} {each.name}", each.kind, amount * each.size)
    return Unit(currency, None if multiple == 1 else multiple, measure, tuple(unread))


def _tokens(caption: str) -> Iterator[str]:
    text = re.sub("10([³⁶⁹])", r"10^\1", caption[:1000]).replace("_", " ").replace("’", "'")
    text = _PER_PERIOD.sub(" ", unicodedata.normalize("NFKC", text))
    for pattern, spelling in _RESPELLINGS:
        text = re.sub(pattern, spelling, text, flags=re.IGNORECASE)  # type: ignore[call-overload]
    for token in _TOKEN.findall(text):
        if joined := _SCALED_CODE.fullmatch(token):  # Such as TEUR or USDm.
            scale = (joined["before"] or joined["after"] or "").casefold()
            yield from filter(None, (joined["code"], "k" if scale == "t" else scale))
        else:
            yield token


def _multiple(word: str) -> float | None:
    if zeros := re.fullmatch(r"1?(0{2,12})", re.sub("[,.' ]", "", word)):
        return 10.0 ** len(zeros[1])
    return MULTIPLES.get(word)


def _measure(word: str) -> Measure | None:
    return _MEASURES.get(word) or _MEASURES.get(word.removesuffix("s") if len(word) > 2 else word)


def _may_be_a_size(number: str, measure: str = "", container: str = "") -> bool:
    """As in "100 g" or "1000 kg bags", where the number need not be a multiple."""
    is_packed = measure in PACK_SIZES or bool(_measure(measure) and _measure(container))
    return number.startswith("1") and is_packed


def _currency(word: str) -> Currency | None:
    is_sign = len(word) == 1 and word != "¤" and unicodedata.category(word) == "Sc"
    return _CURRENCIES.get(word, Currency(word, frozenset([word])) if is_sign else None)


def disagree(first: Unit, second: Unit) -> bool:
    """Whether two captions cannot both be true of one column."""
    if first.multiple and second.multiple and first.multiple != second.multiple:
        return True
    if first.currency and second.currency:
        is_same = first.currency.codes & second.currency.codes
        if not is_same or first.currency.worth != second.currency.worth:
            return True
    return bool(first.measure and second.measure and measure_ratio(first, second) != 1)


def combined(first: Unit, second: Unit) -> Unit:
    """`first`, with what it leaves open from `second`."""
    return Unit(
        first.currency or second.currency,
        first.multiple or second.multiple,
        first.measure or second.measure,
    )


def money_ratio(ours: Unit, theirs: Unit) -> float:
    """Our unit of money in theirs, or NaN if that would take an exchange rate."""
    if ours.currency and theirs.currency and not ours.currency.codes & theirs.currency.codes:
        return math.nan
    return ours.money / theirs.money


def measure_ratio(ours: Unit, theirs: Unit) -> float:
    """Our measure in theirs, or NaN if they are of two kinds. An unnamed one is like the other."""
    if ours.measure and theirs.measure:
        kinds = {ours.measure.kind, theirs.measure.kind} - {""}
        if len(kinds) > 1:
            return math.nan
        if ours.measure.kind == theirs.measure.kind:
            return ours.measure.size / theirs.measure.size
    return count(ours) / count(theirs)


def total_ratio(ours: Unit, prices: Unit, is_money: bool) -> float:
    """What 1 in a column of totals is, in the prices' money or measure, or NaN."""
    if is_money:
        return money_ratio(ours, prices)
    multiple = ours.multiple or 1
    return multiple * measure_ratio(ours, prices)


def count(unit: Unit) -> float:
    """The 1,000 of "per 1,000"."""
    return unit.measure.size if unit.measure and not unit.measure.kind else 1


def multiple_name(multiple: float) -> str:
    """Such as "thousands"."""
    return f"{MULTIPLE_NAMES.get(multiple, f'{multiple:,.12g}')}s"


def money_name(unit: Unit) -> str:
    """Such as "£" or "thousands of £", or nothing if the unit has neither part."""
    parts = [unit.multiple and multiple_name(unit.multiple), unit.currency and unit.currency.name]
    return " of ".join(part for part in parts if part)
