"""Warn of columns that are numbers here and categories in PyBLP, where that is another model."""

from typing import Any, NamedTuple

from jaxbertrand.formulas.encoder import expanded_terms
from jaxbertrand.formulas.factors import Factor, column_name
from jaxbertrand.formulas.formula import Formula
from jaxbertrand.support.inputs import warn
from jaxbertrand.tables.frames import Table


class _Interaction(NamedTuple):
    """A term's factors: those that are categories here, and the rest."""

    categories: set[str]
    numbers: set[str]


def warn_about_dtypes(name: str, given: Any, table: Table, absorbs: bool = False) -> None:
    """Only a formula can have come from PyBLP, so a list of terms is taken at its word."""
    if not isinstance(given, str):
        return
    formula = Formula.parse(name, given, table)
    factors = {factor.text: factor for factor in formula.outline.factors.values()}
    doubtful = [text for text, factor in factors.items() if _is_doubtful(factor, formula, table)]
    if not doubtful:
        return
    categories = {text for text, factor in factors.items() if _is_category(factor, formula, table)}
    written = [{f.expr for f in term.factors} & factors.keys() for term in expanded_terms(formula)]
    if absorbs:
        written.append(set())  # Fixed effects stand for a constant.
    terms = [_Interaction(texts & categories, texts - categories) for texts in written]
    for text in doubtful:
        (column,) = factors[text].variables
        is_dummy = set(table.numbers(column)) <= {0, 1}
        involved = [term for term in terms if text in term.numbers]
        if all(is_dummy and _has_base(term, text, terms) for term in involved):
            continue
        shown = column if column.isidentifier() else text
        warn(
            f"{table.name} column {table.title(column)!r} is not stored as numbers, but {name} "
            "reads it as a number. PyBLP would take each of its values as a category, which is "
            f"another model. Write I({shown}) for the number, or C({shown}) for the categories."
        )


def _has_base(term: _Interaction, dummy: str, terms: list[_Interaction]) -> bool:
    """Whether another term covers the rows in which `dummy` is 0. PyBLP then drops that level."""
    return any(
        other.numbers == term.numbers - {dummy} and other.categories >= term.categories
        for other in terms
    )


def _bare_column(factor: Factor, table: Table) -> str | None:
    name = column_name(factor.tree)
    return name if name is not None and table.title(name) in table.columns else None


def _is_category(factor: Factor, formula: Formula, table: Table) -> bool:
    if (name := _bare_column(factor, table)) is None:
        return factor.text.startswith("C(")
    return formula.is_category(name) or table.holds_words(name)


def _is_doubtful(factor: Factor, formula: Formula, table: Table) -> bool:
    """Prices, and text with a currency or a percent sign, can only be meant as numbers."""
    name = _bare_column(factor, table)
    if name is None or table.is_price(name) or _is_category(factor, formula, table):
        return False
    if table.holds_objects(name):
        return not table.from_file and not table.unit(name)
    return table.holds_booleans(name)
