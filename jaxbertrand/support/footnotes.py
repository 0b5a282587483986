"""Footnote marks on numbers, names and headers, as in 150000², Birch* and Price [1]."""

import re

RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
SIGNS = RAISED_DIGITS + "*∗＊†‡§¶※⁽⁾ⁱⁿ₀-₉①-⑳ʰ-ʸˡ-ˣᴬ-ᵡᶜᶠᶻ"
"""The characters that can only be marks, as the inside of a regular expression's brackets."""

_KEY = r"(?:\d{1,2}|[a-z]|[*†‡]+|(?:note|fn\.?) ?\d{1,2})"
_MARK = rf"(?:[{SIGNS}]|\[{_KEY}\]|\({_KEY}\)|\^{_KEY}|(?<=\s){_KEY}\))"
_LAST = re.compile(rf"{_MARK}$", re.IGNORECASE)
_FIRST = re.compile(rf"[{SIGNS}]+\s*")
_MOST_MARKS = 8
_LONGEST_MARK = 10


def unmarked(text: str) -> str:
    """`text` without the marks around it. Text that is only a mark, such as "(3)", is kept."""
    rest = text.strip()
    if first := _FIRST.match(rest):
        rest = rest[first.end() :]
    for _ in range(_MOST_MARKS):
        last = _LAST.search(rest, max(len(rest) - _LONGEST_MARK, 1))
        if last is None:
            break
        rest = rest[: last.start()].rstrip(" \xa0,")
    return rest or text
