"""The text of a specification: formulas, lists of terms, and the labels of their columns."""

import ast
import contextlib
import dataclasses
import keyword
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.tables.frames import Table

INCOME_TERM = "log(1 - prices/income)"
"""The one term that mixes the two tables. In a formula it stands as a variable of this name."""

Variables = Mapping[str, np.ndarray]
# formulaic makes any quoted name safe for Python but a keyword, so a keyword gets this suffix.
_SUFFIX = "§"
_KEYWORDS = re.compile(rf"`({'|'.join(keyword.kwlist)})`")
_NAMES = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])([^\W\d]\w*)(?![\w.]| *[(=](?!=))""")
_HARMLESS_CALLS = {
    "I",
    "C",
    "log",
    "log1p",
    "log10",
    "exp",
    "sqrt",
    "abs",
    "center",
    "scale",
    "poly",
}
_HARMLESS_NODES = (
    *(ast.Expression, ast.Name, ast.Load, ast.keyword, ast.List, ast.Tuple),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """The columns that the argument called `name` asks for, in the order that it asks for them.

    One that is not `trusted` came from a file, and is run only if it is plain arithmetic.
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

    @property
    def variables(self) -> list[str]:
        """The names of the columns that the formula reads."""
        found = (quoted or plain for quoted, plain in _NAMES.findall(self.text))
        return [name for name in dict.fromkeys(found) if name not in ("", "True", "False")]

    def is_category(self, variable: str) -> bool:
        """Whether the formula itself treats a variable as labels."""
        return bool(
            re.search(
                rf"\bC\( *`?{re.escape(variable)}`? *[,)]|\b{re.escape(variable)} *== *['\"]",
                self.text,
            )
        )

    def encoder(self, reference: Variables, length: int) -> "Encoder":
        """What turns variables into columns, with the categories and scales of `reference`."""
        return Encoder(self, reference, length)


class Encoder:
    """A formula that has seen its data. `labels` and `reads` describe each of its columns."""

    def __init__(self, formula: Formula, reference: Variables, length: int) -> None:
        self._formula, self._spec = formula, None
        self.labels: list[str] = []
        self.reads: list[set[str]] = []
        self._order: list[int] = []
        if formula.text == "0":
            return
        import formulaic

        text = _KEYWORDS.sub(rf"`\1{_SUFFIX}`", formula.text)
        if not formula.trusted:
            _check_harmless(formula.name, text)
        self._spec = self._apply(text, reference, length).model_spec
        # Lower-order terms claim their categories first, but columns follow the written order.
        written = list(formulaic.Formula(text, _ordering="none"))
        if not formula.text.startswith("0 + "):
            written.sort(key=lambda term: term != "1")
        for term in written:
            for column in self._spec.term_indices[term]:
                self._order.append(column)
                self.labels.append(_shown(self._spec.column_names[column].replace(_SUFFIX, "")))
                factors = " ".join(map(_quoted, term.factors)).replace(_SUFFIX, "")
                self.reads.append(set(Formula("", factors).variables))

    def __call__(self, variables: Variables, length: int) -> Float[np.ndarray, "N K"]:
        if self._spec is None:
            return np.zeros((length, 0))
        return np.asarray(self._apply(self._spec, variables, length), float)[:, self._order]

    def _apply(self, spec: Any, variables: Variables, length: int) -> Any:
        import formulaic
        import pandas as pd

        aliases = {name + _SUFFIX: variables[name] for name in variables if keyword.iskeyword(name)}
        frame = pd.DataFrame({**variables, **aliases}, index=range(length))
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                return formulaic.model_matrix(
                    spec, frame, context={}, output="numpy", na_action="ignore"
                )
        except (formulaic.errors.FormulaicError, Warning, ValueError, SyntaxError) as error:
            cause = str(error).splitlines()[0]
            raise ValueError(
                f"Cannot evaluate {self._formula.name}, {self._formula.text!r}: {cause}"
            ) from None


def _check_harmless(name: str, text: str) -> None:
    """Refuse a formula that could do anything but compute columns. Parsing it runs nothing."""
    import formulaic

    def is_harmless(node: ast.AST) -> bool:
        if isinstance(node, ast.Call | ast.Attribute):
            called = node.func if isinstance(node, ast.Call) else node
            return ast.unparse(called).removeprefix("np.") in _HARMLESS_CALLS
        if isinstance(node, ast.Constant):
            return "`" not in str(node.value) and "_quoted_" not in str(node.value)
        return isinstance(node, _HARMLESS_NODES)

    for factor in (factor for term in formulaic.Formula(text) for factor in term.factors):
        if factor.eval_method.value == "python":
            code = re.sub(r"`[^`'\"\\#]*`", "_quoted_", factor.expr)
            with contextlib.suppress(SyntaxError):
                if all(map(is_harmless, ast.walk(ast.parse(code, mode="eval")))):
                    continue
            raise ValueError(
                f"This panel came from a file, and its {name} term {factor.expr!r} is more than "
                "arithmetic, so it is not run. If you trust it, build the panel with from_tables."
            )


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
    """`text`, cut at each single `operator` outside brackets."""
    parts, depth = [""], 0
    for token in re.findall(r"`[^`]*`|\*\*|.", text):
        depth += (token in "([") - (token in ")]")
        if token == operator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def _unwrap(factor: str) -> str:
    return factor[2:-1] if re.fullmatch(r"I\(.*\)", factor) and _balanced(factor[2:-1]) else factor


def _balanced(text: str) -> bool:
    return bool(np.all(np.cumsum([(c == "(") - (c == ")") for c in text]) >= 0))


def _shown(column: str) -> str:
    if column == "Intercept":
        return "1"
    return ":".join(map(_unwrap, _split(column, ":"))).replace("`", "")


def _quoted(factor: Any) -> str:
    return f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr


def _name_income_term(text: str, table: Table) -> str:
    prices, income = (f"(?:{name}|{re.escape(table.title(name))})" for name in ("prices", "income"))
    inner = rf" *1 *- *{prices} */ *{income} *"
    return re.sub(rf"log\((?:{inner}|I\({inner}\))\)", f"`{INCOME_TERM}`", text)


def _list_item(term: str, table: Table) -> str:
    """An item of a list as a term of a formula. All operators but `:` are arithmetic in it."""
    term = term.strip()
    if term == "1":
        return term
    if table.has(term):
        return f"`{term}`"
    if len(factors := _split(term, ":")) > 1:
        return ":".join(_list_item(factor, table) for factor in factors)
    # A column's name need not be one that Python could read.
    for pattern in (r"(- *)(.+)()", r"(-? *1 */ *)(.+)()", r"(-? *log\( *)(.+?)( *\))"):
        if (simple := re.fullmatch(pattern, term)) and table.has(simple[2]):
            return f"I({simple[1]}`{simple[2]}`{simple[3]})"
    term = _name_income_term(term, table).replace("^", "**")
    if re.fullmatch(r"[\w ]+", term):
        return f"`{term}`"
    whole_call = re.fullmatch(r"\w+\((.*)\)", term)
    return (
        term
        if (whole_call and _balanced(whole_call[1])) or term == f"`{INCOME_TERM}`"
        else f"I({term})"
    )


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
