"""Labels and firms' names that differ, but were probably meant to be one."""

import functools
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from jaxbertrand.support.footnotes import unmarked
from jaxbertrand.support.inputs import warn

_LEGAL_FORMS = {"ag", "co", "company", "corp", "corporation", "gmbh", "inc", "llc", "ltd", "plc"}
# These also end ordinary labels, so they are passed over only in the names of firms.
_OTHER_FORMS = {"sa", "se", "nv", "bv", "ab", "as", "oy", "kg", "lp", "spa", "srl", "sarl", "pty"}
_COMMON_WORDS = {"the", "and", "group", "holding", "holdings", "limited", "incorporated"}
_FILLERS = _LEGAL_FORMS | _OTHER_FORMS | _COMMON_WORDS


def lookalikes(names: np.ndarray) -> Iterator[tuple[int, str]]:
    """The position of each distinct label that looks like an earlier one, and a sentence on it."""
    if names.dtype.kind not in "OU":
        return
    texts = {k: name for k, name in enumerate(names.tolist()) if isinstance(name, str)}
    seen: dict[str, Any] = {}
    # Cola (a) is like Cola, but not like Cola (b), so labels without a mark come first.
    for position, name in sorted(texts.items(), key=lambda item: unmarked(item[1]) != item[1]):
        if not (key := _skeleton(name)):
            continue
        twin = seen.get(_skeleton(unmarked(name))) or seen.setdefault(key, name)
        if twin is not name:
            cause = _difference(name, twin)
            yield (
                position,
                f"{name!r} and {twin!r} differ only in {cause}, and are read as two labels",
            )


def _difference(name: str, twin: str) -> str:
    if unmarked(name) == unmarked(twin):
        return "a footnote mark"
    return "case" if name.casefold() == twin.casefold() else "spelling"


def may_be_one_firm(first: str, second: str) -> bool:
    """Whether two names differ only in form, in words added to one, by a slip, or as initials.

    It errs towards yes, but names that are numbered or lettered, as Firm A and Firm B, differ.
    """
    if _skeleton(unmarked(first)) == _skeleton(unmarked(second)) != "":
        return True
    short, long = sorted(map(_words, (first, second)), key=lambda words: len("".join(words)))
    ours = "".join(short)
    theirs = "".join(long)
    if ours == theirs or (len(ours) > 1 and set(short) <= set(long)):
        return bool(ours)
    if _has_initials(first, second) or _has_initials(second, first):
        return True
    endings = [
        re.search(r"(\d+|(?<=[a-z\W_])[A-Z]|(?<=[\W_])[a-z]|\b[IVX]+)$", n) for n in (first, second)
    ]
    if all(endings) and len({ending[0].casefold() for ending in endings if ending}) > 1:
        return False
    if len(ours) >= 4 and theirs.startswith(ours):
        return True
    slips = 1 if len(theirs) >= 4 and not ours.isdigit() else 0
    if len(ours) >= 9:
        slips += 1
    return _within_slips(ours[:100], theirs[:100], slips)


def _has_initials(short: str, long: str) -> bool:
    """Whether `short` is or begins with the initials of `long`, as GM and GM Europe do."""
    words = _words(short)
    spellings = {"".join(words), *(word for word in words[:1] if word.upper() in short)}
    for name in (long, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", long)):
        telling = _words(name)
        every = re.findall(r"[^\W_]+", unmarked(name).casefold())
        for chosen in (telling, every, [w for w in telling if w not in ("of", "de", "und", "for")]):
            initials = "".join(word[0] for word in chosen)
            if len(initials) > 1 and initials.isalpha() and initials in spellings:
                return True
    return False


def _words(name: str) -> list[str]:
    """The words of a firm's name that tell it from others, without accents."""
    text = unicodedata.normalize("NFKD", re.sub("[™®©]", "", unmarked(name))).casefold()
    words = re.findall(
        r"[^\W_]+", "".join(c for c in text if not unicodedata.combining(c) and c != ".")
    )
    return [word for word in words if word not in _FILLERS] or words


def _within_slips(first: str, second: str, slips: int) -> bool:
    """Whether so many letters added, dropped, changed or swapped turn one into the other."""
    same = len(os.path.commonprefix([first, second]))
    first = first[same:]
    second = second[same:]
    if first == second or not slips:
        return first == second
    rests = [(first[1:], second), (first, second[1:]), (first[1:], second[1:])]
    if first[:2] == second[1::-1]:
        rests.append((first[2:], second[2:]))
    return any(_within_slips(*rest, slips - 1) for rest in rests)


@functools.lru_cache(2**12)
def _skeleton(label: str) -> str:
    """A label without the case, accents, punctuation, doubled letters or legal form in it."""
    text = unicodedata.normalize("NFKD", label).casefold().strip()
    if re.fullmatch(r"-?\d+(\.0*)?", text):
        return str(int(text.partition(".")[0]))
    text = re.sub(r"['’]s\b", "", "".join(c for c in text if not unicodedata.combining(c)))
    # Signs, and marks between digits, tell labels apart: A+ from A, and 1.6 from 16.
    words = re.findall(r"(?:[^\W_]|[+#]|(?<=\d)[\W_](?=\d)|(?<!\w)-(?=\d))+", text)
    if len(words) > 1 and words[-1] in _LEGAL_FORMS:
        words.pop()
    return "".join(
        re.sub(r"(.)\1", r"\1", word) if word.isalpha() and len(word) > 4 else word
        for word in words
    )


def warn_about_lookalikes(name: str, names: np.ndarray, known: Collection[Any] = ()) -> None:
    """Warn of labels that were probably meant to be one, unless all of them are `known`."""
    if not set(names.tolist()) <= set(known):
        for _, sentence in lookalikes(names):
            warn(f"In {name}, {sentence}.")
