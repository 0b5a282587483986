"""Match the names that a user types to those in the file, and stop where one firm may have two."""

import shlex
import unicodedata
from collections.abc import Sequence

from jaxbertrand.support import inputs
from jaxbertrand.support.entries import finder
from jaxbertrand.support.footnotes import unmarked
from jaxbertrand.support.labels import may_be_one_firm
from jaxbertrand.tables.frames import Table


def find_label(flag: str, name: str, labels: Sequence[str], may_be_new: bool = False) -> str:
    """The label that `name` is, or else the only one that it is but for case, spaces and marks."""
    known = list(dict.fromkeys(labels))
    alike = [label for label in known if _loose(label) == _loose(name)]
    if name in known or len(alike) == 1:
        return name if name in known else alike[0]
    if alike:
        raise ValueError(f"{flag} {name} could be {alike[0]!r} or {alike[1]!r}; spell it as one.")
    if may_be_new:
        inputs.warn(f"{name!r} is not in the file, so it is a new firm.")
        return name
    return known[finder(flag, known)(name)]


def _loose(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", unmarked(text)).casefold().split())


def one_spelling(table: Table, same: Sequence[Sequence[str]]) -> dict[str, str]:
    """The name of each label's firm. Each list in `same` is one firm, called by its first name."""
    firms = {label: label for label in table.texts("firm_ids")}
    for names in same:
        if len(names) < 2:
            raise ValueError("--same-firm needs two spellings, as in --same-firm Alder ALDER.")
        first, *others = (firms[find_label("--same-firm", name, list(firms))] for name in names)
        firms = {label: first if firm in others else firm for label, firm in firms.items()}
        inputs.warn(f"As you asked, {' and '.join(map(repr, names))} are one firm.")
    return firms


def check_parties(
    table: Table,
    firms: dict[str, str],
    deals: Sequence[Sequence[str]],
    different: Sequence[Sequence[str]],
) -> None:
    """Refuse a label that looks like a party's, unless the user has said which firm it is."""
    apart = [
        [firms[find_label("--different-firms", name, list(firms))] for name in names]
        for names in different
    ]
    if any(len(set(names)) < max(len(names), 2) for names in apart):
        raise ValueError("--different-firms needs two firms that are not the same.")
    labels, parties = table.texts("firm_ids"), {firm for deal in deals for firm in deal}
    spellings = [label for label in firms if firms[label] in parties]
    sentences: list[str] = []
    for label in firms:
        alike = (
            party
            for party in spellings
            if not any({firms[party], firms[label]} <= set(names) for names in apart)
            and may_be_one_firm(party, label)
        )
        if label in spellings or len(sentences) == 5 or (party := next(alike, None)) is None:
            continue
        rows = [row for row, text in enumerate(labels) if text == label]
        pair = shlex.join([firms[party], label])
        sentences.append(
            f"The firm {label!r}, of {table.list_rows(rows)}, looks like the merging party "
            f"{party!r}. Pass --same-firm {pair} if they are one firm, or "
            f"--different-firms {pair} if not."
        )
    if sentences:
        raise ValueError(" ".join(sentences))
