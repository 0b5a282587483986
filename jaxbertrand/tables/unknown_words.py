"""The words of a caption that are not read as a unit, and which of them look like a multiple."""

import difflib
import re

from jaxbertrand.tables.units import MULTIPLES, read_unit

MONTHS = (
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?"
)
_ORDINARY = re.compile(
    r"[\d.,' ]+|to|at|on|by|for|from|the|an?|and|or|no|d[ei]?|with|before|after|last|past|full"
    r"|end(ed|ing)?|net|gross|(ex|in)(cl?|cluding)?|pre|post|vat|gst|tax(es)?|duty|fob|cif"
    r"|us|uk|eu|local|real|nominal|constant|current|actual|est(imated?)?|approx|adj(usted)?"
    r"|average|avg|mean|median|weighted|total|retail|wholesale|list|shelf|sales?|sold|shipped"
    r"|prices?|value|volume|number|count|billings?|annual(i[sz]ed)?|annum|daily|yr|mths?|wks?"
    rf"|(year|quarter|month|week)(s|ly)?|fiscal|calendar|[fc]y|ytd|ltm|ttm|mat|{MONTHS}"
)
"""Words that say which sales or prices these are, and nothing of their unit."""
_PREFIXES = ("k", "t", "m", "mm", "mn", "g", "b", "bn")
_LONGEST_ABBREVIATION = 4
_LIKENESS = 0.7
"""By difflib's ratio, "tusen" and "miljoner" are this like a multiple, and "billed" is not."""


def unknown_words(caption: str) -> list[str]:
    return [word for word in read_unit(caption).unread if not _ORDINARY.fullmatch(word)]


def is_like_a_multiple(word: str) -> bool:
    """Such as "12m", "1000 ml", "kbbl" or "millioner"."""
    if re.search(r"\d", word):
        return True
    rests = [word.removeprefix(prefix) for prefix in _PREFIXES if word.startswith(prefix)]
    if any(rest == "units" or (len(rest) > 1 and read_unit(rest).is_stated) for rest in rests):
        return True
    is_long = len(word) > _LONGEST_ABBREVIATION
    names = [name for name in MULTIPLES if name[0] == word[0]]
    return is_long and bool(difflib.get_close_matches(word, names, cutoff=_LIKENESS))


def abbreviations(caption: str) -> list[str]:
    """Short words beside nothing longer, as in "tys. zł". Capitals, as in "IRI", are a name."""
    found = []
    for clause in re.split("[,;:]", caption):
        words = [word for word in unknown_words(clause) if not _is_in_capitals(word, clause)]
        if all(len(word) <= _LONGEST_ABBREVIATION for word in words):
            found += words
    return found


def _is_in_capitals(word: str, caption: str) -> bool:
    return word.upper().isupper() and word.upper() in caption
