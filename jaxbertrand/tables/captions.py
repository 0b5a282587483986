"""What a header, a row of units, a title or a footnote says that shares and margins measure."""

import re
from collections.abc import Iterable

from jaxbertrand.tables.frames import CAPTIONS, Table
from jaxbertrand.tables.numerals import CURRENCY_CODES

CURRENCY = re.compile(
    rf"[$€£¥¤₠-₿]|\b({'|'.join(sorted(CURRENCY_CODES))}|inr|brl|mxn|nzd|pln|czk|huf|zar|krw|rmb|kr"
    r"|zł|dollars?|euros?|pounds|yen|yuan|francs|rupees|pesos|money|currency)\b",
    re.IGNORECASE,
)
SCALE = re.compile(r"000|thousand|million|billion|(?<![a-z])(k|m|mn|mio|bn)\b", re.IGNORECASE)
_BASIS = r"(revenue|value|spend|expenditure|turnover|dollar|sales|umsatz|[$€£¥])"
_NO_STOP = r"[^.,;:()]"
_STATEMENTS = {
    "shares": re.compile(
        rf"\bshares?\b[\s:,(]*((are|is|\w+ed|as|a|\d+)\s+)*(%|percent\w*)?\s*"
        rf"\b(by|of|in|on|from)\s+((total|net|gross|retail|market)\s+)?{_BASIS}{_NO_STOP}*"
        rf"|(?<!and )(?<!unit )(?<!volume ){_BASIS}[- ](based )?(market )?shares?\b"
        rf"|\bshares?\s*[(:]\s*{_BASIS}{_NO_STOP}*|\w*anteile? nach (umsatz|wert)",
        re.IGNORECASE,
    ),
    "margins": re.compile(
        r"\bmargins?( and prices?)?[\s:(]+((are|is|\w+ed)\s+)*(in\b|per\b|[$€£¥])"
        rf"((?! and | by | for ){_NO_STOP})*",
        re.IGNORECASE,
    ),
}


def statement(column: str, lines: Iterable[str]) -> str:
    """The first words among titles and footnotes that give the unit of shares or of margins."""
    found = (_STATEMENTS[column].search(line[:1000]) for line in lines)
    return next((match[0].strip() for match in found if match), "")


def captions(table: Table, column: str) -> list[str]:
    """The column's header, and then what else its file says of it. An earlier one prevails."""
    title = table.title(column)
    return [title.replace("_", " "), *table.attrs.get(CAPTIONS, {}).get(title, ())]


def described(table: Table, column: str, caption: str) -> str:
    """The column as a message names it, with the `caption` unless that is its header."""
    is_header = caption == captions(table, column)[0]
    return f"The column {table.title(column)!r}" + f", described as {caption!r}," * (not is_header)
