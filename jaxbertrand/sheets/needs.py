"""Check at once that a sheet has every column that a calibration needs."""

from collections.abc import Iterator

from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import note
from jaxbertrand.support.messages import Argument, Message, refusal
from jaxbertrand.tables.captions import captions, remarks, stated_unit
from jaxbertrand.tables.frames import Renames, Table
from jaxbertrand.tables.headers import SALES, USUAL_HEADERS, AmbiguousHeader
from jaxbertrand.tables.meanings import candidates, meaning

_NEEDS = {
    "the firm that owns each product": ("firm_ids",),
    "the price": ("prices",),
    "the sales": SALES,
}
"""What a sheet must say, with the columns that can say it."""


def check_headers(table: Table, given: Renames) -> None:
    """`given` are the user's own names for columns."""
    if faults := header_faults(table, given):
        headers = listing(list(map(repr, table.columns)), 12)
        raise refusal(*faults, f"The headers are {headers}.")
    for column, role in (("firm_ids", "the firm"), ("prices", "the price")):
        if column in table.renamed and column not in given:
            note(f"The column {table.title(column)!r} is read as {role}.")


def header_faults(table: Table, given: Renames) -> list[Message]:
    return [*_missing_columns(table), *_doubtful_sales(table, given)]


def _missing_columns(table: Table) -> Iterator[Message]:
    """A sentence for each need that no header meets, or that several could."""
    could_be = candidates(table.spare_headers())
    for need, usual in _NEEDS.items():
        if any(_is_settled(table, column) for column in usual):
            continue
        named = [table.renamed[column] for column in usual if column in table.renamed]
        kinds = [*usual, "sales"] if usual == SALES else usual
        rivals = [(kind, title) for kind in kinds for title in could_be.get(kind, ())]
        if named:
            yield Message(f"There is no column {named[0]!r}, which you named for {need}. ")
        elif rivals:
            kind, title = rivals[0]
            yield Message(
                f"Each of {listing([repr(title) for _, title in rivals])} could be {need}. Say "
                "which, as in ",
                Argument("columns", {"quantities" if kind == "sales" else kind: title}),
                ". ",
            )
        else:
            options = [Message(Argument("columns", {column: "HEADER"})) for column in usual]
            is_pyblps = not table.columns.keys().isdisjoint(USUAL_HEADERS)
            names = [repr(column if is_pyblps else USUAL_HEADERS[column]) for column in usual]
            yield Message(
                f"There is no column {' or '.join(names)} for {need}. Call one so, or pass ",
                *[part for option in options for part in (" or ", option)][1:],
                ". ",
            )


def _is_settled(table: Table, column: str) -> bool:
    try:
        return table.title(column) in table.columns
    except AmbiguousHeader:
        return False


def _doubtful_sales(table: Table, given: Renames) -> Iterator[Message]:
    title = table.renamed.get("quantities")
    if title is None or "quantities" in given or meaning(title) != "sales":
        return
    said = " ".join(captions(table, "quantities")).casefold()
    unit = stated_unit(table, "quantities").unit
    in_units = [r for r in remarks(table) if "quantities" in r.columns and "unit" in r.text.lower()]
    if not (unit.currency or unit.measure or "unit" in said or in_units):
        yield Message(
            f"The column {title!r} could be units or money. Pass ",
            Argument("columns", {"quantities": title}),
            " for units, or ",
            Argument("columns", {"revenues": title}),
            " for money. ",
        )
