"""Match the names that a user types to those in the file, and stop where one thing may have two."""

import collections
import shlex
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxbertrand.support import inputs
from jaxbertrand.support.entries import finder
from jaxbertrand.support.footnotes import unmarked
from jaxbertrand.support.lookalikes import lookalikes, may_be_one_firm
from jaxbertrand.tables.frames import Table

_MOST_QUESTIONS = 5
_MOST_LONE_ROWS = 50


class LabelKind(NamedTuple):
    """What a label names, with the flags that say whether two labels are one."""

    name: str
    same: str
    different: str


FIRM = LabelKind("firm", "--same-firm", "--different-firms")
MARKET = LabelKind("market", "--same-market", "--different-markets")


def find_label(flag: str, name: str, labels: Sequence[str]) -> str:
    """The label that `name` is, or else the only one that it is but for case, spaces and marks."""
    known = list(dict.fromkeys(labels))
    alike = [label for label in known if _loose(label) == _loose(name)]
    if name in known:
        return name
    if len(alike) == 1:
        return alike[0]
    if alike:
        raise ValueError(f"{flag} {name} could be {alike[0]!r} or {alike[1]!r}; spell it as one.")
    return known[finder(flag, known)(name)]


def _loose(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", unmarked(text)).casefold().split())


def not_among(labels: Sequence[str], names: Sequence[str]) -> list[str]:
    """The `names` that `find_label` would not find."""
    known = set(map(_loose, set(labels)))
    return [name for name in names if _loose(name) not in known]


def one_spelling(
    kind: LabelKind, labels: Sequence[str], same: Sequence[Sequence[str]]
) -> dict[str, str]:
    """What each label stands for. Each list in `same` is one thing, called by its first name."""
    spelled = {label: label for label in labels}
    for names in same:
        if len(names) < 2:
            raise ValueError(f"{kind.same} needs two spellings, as in {kind.same} Elm ELM.")
        first, *others = (spelled[find_label(kind.same, name, labels)] for name in names)
        spelled = {label: first if name in others else name for label, name in spelled.items()}
        inputs.warn(f"As you asked, {' and '.join(map(repr, names))} are one {kind.name}.")
    return spelled


class _Pair(NamedTuple):
    """A `label` that looks like a `known` one, which may be in a `role`."""

    label: str
    known: str
    role: str = ""


def check_firms(
    table: Table,
    firms: dict[str, str],
    deals: Sequence[Sequence[str]],
    different: Sequence[Sequence[str]],
) -> None:
    """Ask about a label that looks like a party's, and a new buyer that looks like any firm."""
    parties = {firm for deal in deals for firm in deal}
    in_file = set(table.texts("firm_ids"))
    labels = list(firms)
    placed = {firms[label] for label in in_file}
    pairs = []
    for position, label in enumerate(labels):
        if firms[label] in parties:
            continue
        is_new_buyer = firms[label] not in placed
        for known in labels if label in in_file else labels[:position]:
            is_party = firms[known] in parties
            if (is_party or is_new_buyer) and may_be_one_firm(known, label):
                pairs.append(_Pair(label, known, "the merging party " if is_party else ""))
    _ask(FIRM, table, ["firm_ids"], firms, pairs, different)


def spelled_markets(
    table: Table, same: Sequence[Sequence[str]], different: Sequence[Sequence[str]]
) -> dict[str, list[str]]:
    """The columns that make up a market, with one spelling for each label."""
    columns = {title: table.texts(title) for title in table.titles("market_ids")}
    spelled = one_spelling(MARKET, [label for texts in columns.values() for label in texts], same)
    columns = {title: [spelled[text] for text in texts] for title, texts in columns.items()}
    pairs = [pair for texts in columns.values() for pair in _alike_markets(table, texts)]
    _ask(MARKET, table, list(columns), spelled, pairs, different)
    return columns


def _alike_markets(table: Table, markets: Sequence[str]) -> Iterator[_Pair]:
    """Labels that differ only in form, and a row alone in a market that is a slip from another.

    Names a slip apart are common among markets, so that counts only if the other lacks the product.
    """
    counts = collections.Counter(filter(None, markets))
    labels = [label for label, _ in counts.most_common()]
    for position, _ in lookalikes(np.array(labels, object)):
        label = labels[position]
        twins = (k for k in labels if k != label and any(lookalikes(np.array([k, label], object))))
        yield _Pair(label, next(twins))
    sold = set(zip(markets, table.product_texts, strict=True))
    for label in [label for label in labels if counts[label] == 1][:_MOST_LONE_ROWS]:
        product = table.product_texts[markets.index(label)]
        for known in labels:
            is_missing = counts[known] > 1 and not (product and (known, product) in sold)
            if is_missing and may_be_one_firm(known, label):
                yield _Pair(label, known)


def _ask(
    kind: LabelKind,
    table: Table,
    columns: Sequence[str],
    spelled: dict[str, str],
    pairs: Sequence[_Pair],
    different: Sequence[Sequence[str]],
) -> None:
    """Refuse the `pairs` of which the user has not said whether they are one."""
    apart = [
        {spelled[find_label(kind.different, name, list(spelled))] for name in names}
        for names in different
    ]
    if any(len(group) < max(len(names), 2) for group, names in zip(apart, different, strict=True)):
        raise ValueError(f"{kind.different} needs two {kind.name}s that are not the same.")
    questions: dict[str, str] = {}
    for label, known, role in pairs:
        both = {spelled[known], spelled[label]}
        is_answered = len(both) == 1 or any(both <= names for names in apart)
        if is_answered or label in questions or len(questions) == _MOST_QUESTIONS:
            continue
        rows = [k for name in columns for k, text in enumerate(table.texts(name)) if text == label]
        place = f"of {table.list_rows(rows)}" if rows else "which is not in the file"
        pair = shlex.join([spelled[known], label])
        questions[label] = (
            f"The {kind.name} {label!r}, {place}, looks like {role}{known!r}. Pass {kind.same} "
            f"{pair} if they are one {kind.name}, or {kind.different} {pair} if not."
        )
    if questions:
        raise ValueError(" ".join(questions.values()))
