"""Turn a formula's factors into columns.

formulaic expands the operators between factors, and codes categories and interactions. It is given
only stand-ins for the factors and then their values, so it has nothing to evaluate.
"""

import ast
import math
import re
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbertrand.formulas.arithmetic import Budget, Evaluator, Refused
from jaxbertrand.formulas.factors import Factor, column_name
from jaxbertrand.formulas.formula import Formula, Variables, shown_label
from jaxbertrand.formulas.learning import Learner, follows_other_rows
from jaxbertrand.formulas.tracing import TracingEvaluator
from jaxbertrand.support.inputs import float_dtype

_MOST_TERMS = 2500
_MOST_FACTORS = 6
"""Limits on a formula from a file: its terms once multiplied out, and the factors in one."""


class Encoder:
    """A formula that has seen its data. `labels` and `reads` describe each of its columns.

    Its categories and scales are those of `reference`, as are any summaries of the `settled`
    variables, such as their means.
    """

    def __init__(
        self,
        formula: Formula,
        reference: Variables,
        length: int,
        intercept: bool = True,
        settled: Collection[str] = (),
    ) -> None:
        self._formula = formula
        self._spec: Any = None
        self.labels: list[str] = []
        self.reads: list[set[str]] = []
        self._order: list[int] = []
        self._factors: list[list[str]] = []
        self._states: dict[Any, Any] = {}
        self._statistics: dict[ast.expr, Any] = {}
        self._trees: dict[str, ast.expr] = {}
        if formula.is_empty:
            return
        import formulaic

        factors = {factor.text: factor for factor in formula.outline.factors.values()}
        with formula.explaining_errors():
            self._terms = expanded_terms(formula)
        used = (f.expr for term in self._terms for f in term.factors if f.expr in factors)
        self._trees = {text: factors[text].tree for text in used}
        budget = Budget(unlimited=formula.trusted)
        learner = Learner(_frame(reference, length), self._states, budget, settled)
        self._statistics = learner.statistics
        values = self._evaluate(learner, length, {})
        written = self._terms
        if not formula.text.startswith("0 + "):
            written = sorted(written, key=lambda term: term.degree > 0)
        literals = {f.expr for term in written for f in term.factors if f.expr not in factors}
        if literals - {"1"} or not all(_is_column(v, length) for v in values.values()):
            # Lower-order terms claim their categories first, but columns follow the written order.
            by_degree = formulaic.SimpleFormula(self._terms, _ordering="degree")
            self._spec = self._expand(by_degree, values, length).model_spec
        for term in written:
            if term.degree == 0 and not intercept:
                continue
            texts = [f.expr for f in term.factors if f.expr in factors]
            names = [":".join(texts) or "Intercept"]
            if self._spec is not None:
                columns = self._spec.term_indices[term]
                self._order += columns
                names = [self._spec.column_names[column] for column in columns]
            variables = {name for text in texts for name in factors[text].variables}
            for name in names:
                self.labels.append(shown_label(name))
                self.reads.append(variables)
                self._factors.append(texts)

    @property
    def scaled(self) -> set[str | None]:
        """The variables from which a transform such as `center` took its scale."""
        return {column_name(part) for call in self._states for part in ast.walk(call)}

    def with_traced(
        self, variables: Variables, traced: Variables, length: int
    ) -> Float[Any, "N K"]:
        """The columns if some variables are `traced`. Each is linear in each of its factors."""
        trees = {
            text: tree
            for text, tree in self._trees.items()
            if any(column_name(part) in traced for part in ast.walk(tree))
        }
        plain = self._evaluator(_frame(variables, length), trusted=True)
        with self._formula.explaining_errors():
            values = {text: TracingEvaluator(traced, plain)(tree) for text, tree in trees.items()}
        rest = self(variables, length, dict.fromkeys(trees, np.ones(length)))
        columns = []
        for untraced, texts in zip(rest.T.astype(float_dtype()), self._factors, strict=True):
            traced_factors = [values[text] for text in texts if text in values]
            columns.append(math.prod(traced_factors, start=untraced))
        return jnp.stack(columns, axis=1)

    def __call__(
        self, variables: Variables, length: int, known: Variables | None = None
    ) -> Float[np.ndarray, "N K"]:
        """`known` has the values of any factors that are not to be computed."""
        if self._formula.is_empty:
            return np.zeros((length, 0))
        values = self._evaluate(self._evaluator(_frame(variables, length)), length, known or {})
        matrix: Any = None if self._spec is None else self._expand(self._spec, values, length)
        with self._formula.explaining_errors(), np.errstate(all="ignore"):
            if matrix is None and all(_is_column(value, length) for value in values.values()):
                numbers = {text: np.asarray(value, float) for text, value in values.items()}
                columns = [
                    math.prod(map(numbers.__getitem__, texts), start=np.ones(length))
                    for texts in self._factors
                ]
                return np.array(columns).reshape(-1, length).T
            if np.iscomplexobj(matrix) or np.ndim(matrix) != 2 or len(matrix) != length:
                raise ValueError("each term must give a real number for each row.")
            return np.asarray(matrix, float)[:, self._order]

    def check_edit(self, before: Any, after: Any) -> None:
        """Raise if an edit from one dataframe to another would change what a factor has learned.

        Factors that read a column which is not in `before` are passed over.
        """
        for text, tree in self._trees.items():
            names = list(dict.fromkeys(Factor(text, tree).variables))
            if column_name(tree) is not None or not names or not set(names) <= set(before):
                continue

            def evaluate(frame: Any, tree: ast.expr = tree) -> Any:
                return self._evaluator(frame)(tree)

            with self._formula.explaining_errors(), np.errstate(all="ignore"):
                follows = follows_other_rows(evaluate, before[names], after[names])
            if follows:
                raise ValueError(
                    f"The term {shown_label(text)!r} of {self._formula.name} is computed from "
                    "other rows too, so it is not known what it should be after this edit. Make it "
                    "a column of products, and give that column the values that you mean."
                )

    def _evaluator(self, frame: Any, trusted: bool = False) -> Evaluator:
        budget = Budget(unlimited=trusted or self._formula.trusted)
        return Evaluator(frame, self._states, budget, self._statistics)

    def _evaluate(self, evaluate: Evaluator, length: int, known: Variables) -> dict[str, Any]:
        with self._formula.explaining_errors(), np.errstate(all="ignore"):
            values = {k: known[k] if k in known else evaluate(t) for k, t in self._trees.items()}
            if not evaluate.budget.unlimited:
                self._pay_for_columns(values, length, evaluate.budget)
        return values

    def _expand(self, spec: Any, values: dict[str, Any], length: int) -> Any:
        import formulaic
        import pandas as pd

        with (
            self._formula.explaining_errors(),
            np.errstate(all="ignore"),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            rows = pd.DataFrame(index=range(length))
            return formulaic.model_matrix(
                spec, rows, context=values, output="numpy", na_action="ignore"
            )

    def _pay_for_columns(self, values: dict[str, Any], length: int, budget: Budget) -> None:
        known = {} if self._spec is None else self._spec.encoder_state
        sizes = {}
        for text, value in values.items():
            _, state = known.get(text, (None, {}))
            sizes[text] = _size(text, value, state.get("categories", ()), length)
        for term in self._terms:
            parts = [sizes[factor.expr] for factor in term.factors if factor.expr in sizes]
            columns = math.prod(part.columns for part in parts)
            budget.spend(max(length, 16 * sum(part.label for part in parts)), columns)


def _frame(variables: Variables, length: int) -> Any:
    import pandas as pd

    return pd.DataFrame(dict(variables), index=range(length))


def _is_column(value: Any, length: int) -> bool:
    """Whether a factor is a plain number in each row. Products of such need no formulaic."""
    dtype = None if hasattr(value, "__formulaic_metadata__") else getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu" and value.shape == (length,)


class _Size(NamedTuple):
    """Bounds on the columns that a factor makes, and on the length of their labels."""

    columns: int
    label: int


def _size(text: str, value: Any, known: Any, length: int) -> _Size:
    import pandas as pd

    metadata = getattr(value, "__formulaic_metadata__", None)
    data = getattr(value, "__wrapped__", value)
    if isinstance(data, dict):  # a spline's columns
        return _Size(len(data), len(text))
    if isinstance(data, str) or np.shape(data)[:1] not in ((), (length,)):
        raise ValueError(f"{text} must give a value for each row.")
    if np.ndim(data) == 2:
        return _Size(np.shape(data)[1], len(text))
    if metadata is None and not isinstance(data, pd.Series) and np.asarray(data).dtype.kind in "OU":
        raise ValueError(f"{text} gives text, which needs C() around it.")
    if metadata is None and np.asarray(data).dtype.kind != "O" and data is not None:
        return _Size(1, len(text))
    # A list of levels or contrasts has at most one entry for each comma.
    levels = {*known, *pd.unique(pd.Series(data))}
    longest = max(map(len, map(str, levels)), default=0)
    return _Size(max(len(levels), text.count(",") + 1, 2), 2 * len(text) + longest)


def expanded_terms(formula: Formula) -> list[Any]:
    """The terms in the written order, with each factor to be looked up by its text."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import Factor, Term

    parser = DefaultFormulaParser()
    factors = formula.outline.factors

    def named(factor: Any) -> Any:
        if factor.expr not in factors:
            return factor
        return Factor(factors[factor.expr].text, eval_method="lookup")

    try:
        if not formula.trusted:
            _check_expansion(parser.get_ast(formula.outline.text))
        terms = parser.get_terms(formula.outline.text).root
    except FormulaicError as error:
        cause = re.sub(r"\bf\d+\b", lambda name: factors[name[0]].text.strip("`"), str(error))
        raise ValueError(cause) from None
    return [Term(map(named, term.factors)) for term in terms]


class _Expansion(NamedTuple):
    """Bounds on the terms that a part of a formula stands for, and on the factors in each."""

    terms: int = 1
    factors: int = 1


def _check_expansion(tree: Any) -> None:
    """Refuse a formula before it is multiplied out. A long sum is too deep for recursion."""
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", ())
    sizes: dict[int, _Expansion] = {}
    work = 0
    for node in reversed(nodes):
        parts = [sizes[id(argument)] for argument in getattr(node, "args", ())]
        size = _expansion(node, *parts) if len(parts) == 2 else next(iter(parts), _Expansion())
        sizes[id(node)] = size
        work += size.terms
        if size.terms > _MOST_TERMS or work > _MOST_TERMS**2 // 2:
            raise Refused(f"it multiplies out to more than {_MOST_TERMS:,} terms")
        if size.factors > _MOST_FACTORS:
            raise Refused(f"one of its terms has more than {_MOST_FACTORS} factors")


def _expansion(node: Any, left: _Expansion, right: _Expansion) -> _Expansion:
    total = left.terms + right.terms
    product = left.terms * right.terms
    match node.operator.symbol:
        case "+" | "-":
            return _Expansion(total, max(left.factors, right.factors))
        case ":":
            return _Expansion(product, left.factors + right.factors)
        case "*":
            return _Expansion(total + product, left.factors + right.factors)
        case "/":
            return _Expansion(total, left.terms * left.factors + right.factors)
        case "in":
            return _Expansion(total, right.terms * right.factors + left.factors)
    exponent = getattr(node.args[1], "token", "")
    if not exponent.isdigit():
        raise ValueError("the power of a sum of terms must be a whole number.")
    power = min(int(exponent), _MOST_FACTORS + 1)
    return _Expansion(left.terms**power, left.factors * power)
