"""What the titles and footnotes around a table say of its columns' units."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxbertrand.tables.units import Unit, read_unit
from jaxbertrand.tables.unknown_words import is_like_a_multiple, unknown_words

_SUBJECT = re.compile(
    r"\b(?:(?P<prices>prices?|preise?|prix)|(?P<costs>costs?)|(?P<margins>margins?)"
    r"|(?P<market_size>market sizes?)|(?P<shares>shares?)"
    r"|(?P<quantities>quantit\w+|(?:sales )?volumes?(?: sales)?|units sold|unit sales"
    r"|absatz|mengen?)"
    r"|(?P<revenues>(?:sales )?revenues?|turnover|sales values?|value sales|ums[aä]tze?)"
    r"|(?P<sales>sales))\b",
    re.IGNORECASE,
)
_SENTENCE_END = re.compile(r";|\.\s+(?=[A-Z][a-z])")
_PAUSE = re.compile(r",(?!\d{3})|[:()\[\]]|\s[-–—]\s|\b(?:and|except|but|with)\b", re.IGNORECASE)
# Neither "2.3 million", "1,000 shoppers" nor "Special K" is a unit.
_NO_UNIT = re.compile(
    r"(?<!in )(?<!in [$€£¥])(?<![x×])(?<![x×] )(?<![\d,.])[1-9](\d|[,. ]\d)*+(?!s\b)"
    r"( ?(thousand|million|billion|pence|cents?|bn|[a-z])\b)?"
    r"|(?<![$€£¥])(?<![$€£¥] )(?<![\d/])(?<!in )\b[a-z]\b(?! ?[$€£¥/])"
    r"|\b(miles?|mill?s?|can|nearest \S+)\b",
    re.IGNORECASE,
)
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


class Remark(NamedTuple):
    """A sentence that gives the `unit` of some `columns`. It has none if it does not say which.

    `doubtful` words stand where a unit would, and look like a multiple.
    """

    text: str
    unit: Unit
    columns: frozenset[str] = frozenset()
    doubtful: tuple[str, ...] = ()


def statement(column: str, lines: Iterable[str]) -> str:
    """The first words that say what shares are of, or that margins are money."""
    if column not in _STATEMENTS:
        return ""
    matches = map(_STATEMENTS[column].search, lines)
    return next((match[0].strip() for match in matches if match), "")


def read_remarks(lines: Iterable[str]) -> list[Remark]:
    sentences = (sentence.strip() for line in lines for sentence in _SENTENCE_END.split(line))
    found = (remark for text in sentences for remark in _remarks(text))
    return [remark for remark in found if remark.unit.is_stated or remark.doubtful]


def _remarks(sentence: str) -> Iterator[Remark]:
    """A unit is that of the columns named before it, if no other words stand beside it."""
    subjects: set[str] = set()
    is_answered = False
    for clause in _PAUSE.split(sentence):
        if named := list(_SUBJECT.finditer(clause)):
            subjects = set() if is_answered else subjects
            subjects = subjects | {str(named[-1].lastgroup)}
            is_answered = False
            yield _loose(sentence, clause[: named[-1].start()])
            clause = clause[named[-1].end() :]
        unit = read_unit(clause)
        # In "Prices and sales (thousands)", the thousands may be those of the sales alone.
        is_unclear = unit.multiple and "prices" in subjects and len(subjects) > 1
        if subjects and not unit.unread and not is_unclear:
            is_answered |= unit.is_stated
            yield Remark(sentence, unit, _columns(subjects, unit))
        else:
            yield _loose(sentence, clause)


def _loose(sentence: str, words: str) -> Remark:
    """Among other words, a measure counts only after "in" or "per": "Cola cans" gives no unit."""
    unit = read_unit(words)
    is_initials = re.fullmatch(r"\W*(\b[^\W\d]\b\W*)*", words)  # as in M&S
    if unit.unread or is_initials:
        unit = read_unit(_NO_UNIT.sub(" ", words))
    if not re.search(r"\b(in|per)\b|/", words, re.IGNORECASE) and not re.match("Units?:", sentence):
        unit = unit._replace(measure=None)
    unknown = unknown_words(re.split(r"\bin\b", words)[-1])
    is_doubtful = all(word.isalpha() and is_like_a_multiple(word) for word in unknown)
    return Remark(sentence, unit, doubtful=tuple(unknown) if is_doubtful else ())


def _columns(subjects: set[str], unit: Unit) -> frozenset[str]:
    columns = subjects - {"sales", "shares"}
    if "sales" in subjects:
        columns |= {"quantities", "revenues"}
    if unit.currency:
        columns.discard("quantities")
    elif unit.measure:
        columns.discard("revenues")
    return frozenset(columns)
