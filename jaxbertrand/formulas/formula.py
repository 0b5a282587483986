"""The text of a specification: formulas, lists of terms, and the labels of their columns."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxbertrand.formulas.arithmetic import Refused
from jaxbertrand.formulas.factors import QUOTED, Outline, outline, quote
from jaxbertrand.tables.frames import Table

INCOME_TERM = "log(1 - prices/income)"
"""The one term that mixes the two tables. In a formula it stands as a variable of this name."""

Variables = Mapping[str, np.ndarray]
_LONGEST_LOADED = 100_000
_DEPTH_CHANGES = {"(": 1, "[": 1, ")": -1, "]": -1}


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """The columns that the argument called `name` asks for, in the order that it asks for them.

    One that is not `trusted` came from a file, and is held to a list of functions and a budget.
    """

    name: str
    text: str
    trusted: bool = True

    @classmethod
    def parse(cls, name: str, terms: str | Sequence[str], table: Table) -> "Formula":
        """A formula has a constant unless it starts with 0. A list has only the terms in it."""
        if isinstance(terms, str):
            _check_operators(name, terms)
            return cls(name, _name_income_term(terms, table))
        if not isinstance(terms, Sequence | np.ndarray) and not hasattr(terms, "tolist"):
            terms = [terms]
        if not all(isinstance(term, str) for term in terms):
            raise TypeError(
                f'{name} must be a formula such as "0 + prices + x" or a list of terms such as '
                f'["1", "prices"], got {terms!r}.'
            )
        if len({normal_label(term, table) for term in terms}) < len(terms):
            raise ValueError(f"{name} repeats a term: {list(terms)}.")
        return cls(name, " + ".join(["0", *(_list_item(term, table) for term in terms)]))

    @functools.cached_property
    def outline(self) -> Outline:
        with self.explaining_errors():
            if not self.trusted and len(self.text) > _LONGEST_LOADED:
                raise Refused(f"it is longer than {_LONGEST_LOADED:,} characters")
            return outline(self.text)

    @property
    def is_empty(self) -> bool:
        return self.text == "0"

    @property
    def variables(self) -> list[str]:
        """The names of the columns that the formula reads."""
        factors = self.outline.factors.values()
        return list(dict.fromkeys(name for factor in factors for name in factor.variables))

    def is_category(self, variable: str) -> bool:
        """Whether the formula itself treats a variable as labels."""
        return variable in self._categories

    @functools.cached_property
    def _categories(self) -> set[str]:
        return {name for factor in self.outline.factors.values() for name in factor.categories}

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        shown = self.text if len(self.text) < 300 else f"{self.text[:300]}..."
        subject = f"Cannot evaluate {self.name}, {shown!r}"
        try:
            yield
        except Refused as error:
            raise ValueError(
                f"{subject}: this panel came from a file, and {error}. If you trust the formula, "
                "build the panel with from_tables."
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # The functions that a formula calls can raise anything.
            cause = "it is nested too deeply." if isinstance(error, RecursionError) else str(error)
            first_line, _, _ = cause.partition("\n")
            raise ValueError(f"{subject}: {first_line or repr(error)}") from None


def normal_label(label: Any, table: Table | None = None) -> str:
    """One spelling for a column's label, whether PyBLP, patsy, formulaic or a person wrote it."""
    text = str(label)
    for name, title in (table.renamed if table else {}).items():
        text = re.sub(rf"(?<!\w){re.escape(title)}(?!\w)", name, text)
    text = re.sub(r"\[np\.\w+\((.*?)\)\]", r"[\1]", text)  # PyBLP prints NumPy's own types.
    text = re.sub(r"""[\s`'"]|np\.""", "", text).replace("[T.", "[")
    factors = [f for part in _split(text, ":") for f in _split(_unwrap(part), "*")]
    if len(factors) == 1 and factors[0].casefold() in ("intercept", "const", "constant", "_cons"):
        return "1"
    return "*".join(sorted(re.sub(r"^C\((.+)\)\[", r"\1[", factor) for factor in factors))


def _split(text: str, operator: str) -> list[str]:
    """`text`, cut at each single `operator` outside brackets and quotes."""
    parts = [""]
    depth = 0
    for token in re.findall(rf"(?<!\w)(?:{QUOTED})|\*\*|.", text, re.DOTALL):
        depth += _DEPTH_CHANGES.get(token, 0)
        if token == operator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def _unwrap(factor: str) -> str:
    return factor[2:-1] if re.fullmatch(r"I\(.*\)", factor) and _balanced(factor[2:-1]) else factor


def _balanced(text: str) -> bool:
    """Whether no parenthesis closes before one has opened."""
    brackets = re.findall(r"[()]", re.sub(QUOTED, "", text))
    return bool(np.all(np.cumsum([_DEPTH_CHANGES[bracket] for bracket in brackets]) >= 0))


def shown_label(column: str) -> str:
    """The label for a column that formulaic named."""
    if column == "Intercept":
        return "1"
    if len(column) < 2000:  # Splitting can take quadratic time.
        column = ":".join(map(_unwrap, _split(column, ":")))
    return column.replace("`", "")


def _name_income_term(text: str, table: Table) -> str:
    prices, income = (f"`?(?:{n}|{re.escape(table.title(n))})`?" for n in ("prices", "income"))
    inner = rf" *1 *- *{prices} */ *{income} *"
    pattern = rf"({QUOTED})|(?:np\.)?log\((?:{inner}|I\({inner}\))\)"
    return re.sub(pattern, lambda found: found[1] or quote(INCOME_TERM), text)


def _list_item(term: str, table: Table) -> str:
    """An item of a list as a term of a formula. All operators but `:` are arithmetic in it."""
    term = term.strip()
    if term == "1":
        return term
    if table.has(term):
        return quote(term)
    if len(factors := _split(term, ":")) > 1:
        return ":".join(_list_item(factor, table) for factor in factors)
    # A column's name need not be one that Python could read.
    for pattern in (r"(- *)(.+)()", r"(-? *1 */ *)(.+)()", r"(-? *log\( *)(.+?)( *\))"):
        if (simple := re.fullmatch(pattern, term)) and table.has(simple[2]):
            return f"I({simple[1]}{quote(simple[2])}{simple[3]})"
    term = re.sub(rf"({QUOTED})|\^", lambda found: found[1] or "**", _name_income_term(term, table))
    if re.fullmatch(r"[\w ]+", term):
        return quote(term)
    whole_call = re.fullmatch(r"\w+\((.*)\)", term)
    if (whole_call and _balanced(whole_call[1])) or term == quote(INCOME_TERM):
        return term
    return f"I({term})"


def _check_operators(name: str, formula: str) -> None:
    """Refuse what reads as arithmetic, but in a formula silently means something else."""
    for term in (term.strip() for term in _split(formula, "+")):
        if re.fullmatch(r"\w+ *(\*\*|\^) *\d+|\d+ */.+", term):
            raise ValueError(
                f"Cannot represent the term {term!r} of {name}: in a formula, arithmetic goes "
                f"inside I(), as in I({term.replace('^', '**')})."
            )
    if len(_split(formula, "~")) > 1 or len(_split(formula, "|")) > 1:
        raise ValueError(f"{name} must be the right-hand side of a formula alone, got {formula!r}.")
