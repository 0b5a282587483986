"""Expressions in the columns of a consumer, of their first choice and of their second."""

import ast
import contextlib
import copy
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, TypeGuard

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxbertrand.formulas.arithmetic import Budget, Evaluator
from jaxbertrand.formulas.factors import ColumnName, Factor, column_name, outline, spelled
from jaxbertrand.formulas.tracing import TracingEvaluator
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.support.entries import suggestion
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.layout import Groups, Layout, cells_by_product

_LABELS = ("firm_ids", "product_ids", "nesting_ids", "subnesting_ids")
_SECOND = "second choice: "
_AS_LABEL = "label: "
_SUMMARIES = {"mean", "median", "std", "var", "sum", "min", "max", "len"}
_SUMMARIES |= {"center", "scale", "standardize", "C"}


def read_expression(text: str) -> ast.expr:
    """Its tree, in which the columns within `second()` have names of their own."""
    try:
        (factor,) = outline(f"{{{text}}}").factors.values()
        return _Seconds().visit(copy.deepcopy(factor.tree))
    except ValueError as error:
        raise ValueError(f"Cannot evaluate {text!r}: {error}") from None


class _Seconds(ast.NodeTransformer):
    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix

    def visit(self, node: ast.AST) -> Any:
        if (name := column_name(node)) is not None:
            return ColumnName(self._prefix + name)
        match node:
            case ast.Call(func=ast.Name(id="second"), args=[inner], keywords=[]) if (
                not self._prefix
            ):
                return _Seconds(_SECOND).visit(inner)
            case ast.Call(func=ast.Name(id=call) | ast.Attribute(attr=call)) if call in _SUMMARIES:
                raise ValueError(f"{call} is of a whole column. Compute it first, in the table.")
        return self.generic_visit(node)


def mentions_inside(texts: Iterable[str]) -> set[str]:
    """The choices, of "first" and "second", for which these expressions read `inside`."""
    names = {name for text in texts for name in Factor(text, read_expression(text)).variables}
    spellings = {"first": "inside", "second": f"{_SECOND}inside"}
    return {choice for choice, name in spellings.items() if name in names}


def _comparisons(node: ast.AST) -> Iterator[ast.expr]:
    """Those that are joined by & or |, or negated, count as one."""
    if _is_comparison(node):
        yield node
    else:
        for part in ast.iter_child_nodes(node):
            yield from _comparisons(part)


def _is_comparison(node: ast.AST) -> TypeGuard[ast.expr]:
    match node:
        case ast.Compare() | ast.Call(func=ast.Attribute(attr="isin")):
            return True
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Invert() | ast.Not()):
            return True
    return False


def _with_labels(tree: ast.expr, products: Table) -> ast.expr:
    """A copy in which the columns that are compared as labels have names of their own.

    They are those that are tested for equality with another column, and Categoricals.
    """
    tree = copy.deepcopy(tree)
    for sides in _equalities(tree):
        columns = [s for s in sides if isinstance(s, ColumnName) and _header(s.id) != "inside"]
        for column in columns:
            if len(columns) > 1 or products.is_categorical(_header(column.id)):
                column.id = _AS_LABEL + column.id
    return tree


def _equalities(tree: ast.expr) -> Iterator[list[ast.expr]]:
    """The sides of each test by ==, !=, `in` or `isin`."""
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()]):
                yield [left, *node.comparators]
            case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr="isin")):
                yield node.args
            case ast.Call(func=ast.Attribute(value=owner, attr="isin")):
                yield [owner, *node.args]


def _constants(sides: Iterable[ast.expr]) -> Iterator[Any]:
    """The numbers and texts that are written out among `sides`, alone or in a list."""
    for side in sides:
        for item in getattr(side, "elts", [side]):
            with contextlib.suppress(ValueError):  # It is computed.
                yield ast.literal_eval(item)


def _holds_ids(table: Table, name: str) -> bool:
    return name.endswith("_ids") or table.title(name) in map(table.title, _LABELS)


def _check_values_occur(text: str, table: Table, name: str, values: Iterable[Any]) -> None:
    """A label that no row has is a mistake. A plain number may just not have come up."""
    for value in values:
        is_label = isinstance(value, str) or _holds_ids(table, name) or table.is_categorical(name)
        present = np.unique(_read(table, name, is_label)).tolist()
        is_outside_good = value == "" if is_label else value == 0
        if value in present or is_outside_good:
            continue
        fault = f"In {text!r}, no row of {table.name} has {value!r} in {table.title(name)!r}."
        if is_label:
            raise ValueError(f"{fault} Its labels are {listing(list(map(repr, present)), 20)}.")
        inputs.warn(f"{fault} Its values are {listing([f'{v:g}' for v in present], 20)}.")


def _header(name: str) -> str:
    return name.removeprefix(_AS_LABEL).removeprefix(_SECOND)


class ChoiceColumns:
    """Columns along the axes of markets, draws, first choices and second choices.

    The outside good is the first entry of the last two. Only the `covered` markets are there.
    """

    def __init__(
        self,
        products: Table,
        agents: tuple[Table, Groups] | None,
        layout: Layout,
        covered: Int[np.ndarray, " T"],
    ) -> None:
        self._products = products
        self._agents = agents
        self._tables = [products] if agents is None else [products, agents[0]]
        self._covered = covered
        self._groups = layout.products
        choices = 1 + layout.products.rows.shape[1]
        self.shape = len(covered), int(layout.draws.max()), choices, choices

    def evaluate(self, text: str, tree: ast.expr) -> Float[Any, "#T #S #J #K"]:
        """A part of the expression `text`."""
        tree = _with_labels(tree, self._products)
        labelled = set(Factor(text, tree).categories)
        names = dict.fromkeys(Factor(text, tree).variables)
        columns = {name: self._column(name, name in labelled) for name in names}
        traced = {name: v for name, v in columns.items() if not inputs.is_concrete(v)}
        try:
            values = TracingEvaluator(traced, Evaluator(columns, {}, Budget(unlimited=True)))(tree)
            values = inputs.as_array(values).astype(float)
            return values.reshape(values.shape or (1, 1, 1, 1))
        except Exception as error:  # The functions that it calls can raise anything.
            raise ValueError(f"Cannot evaluate {text!r}: {error}") from None

    def check_labels(self, text: str) -> None:
        """Raise if `text` compares a column with a label that none of its rows has."""
        for sides in _equalities(read_expression(text)):
            names = [_header(side.id) for side in sides if isinstance(side, ColumnName)]
            for name, table in itertools.product(names, self._tables):
                if table.title(name) in table.columns:
                    _check_values_occur(text, table, name, _constants(sides))

    def met_by_outside_good(self, text: str) -> Iterator[tuple[str, str]]:
        """Each comparison in `text` that the outside good meets, and as which choice."""
        for node in _comparisons(read_expression(text)):
            values = self.evaluate(text, node)
            for choice, axis in {"first": 2, "second": 3}.items():
                if values.shape[axis] == 1 or not inputs.is_concrete(values):
                    continue
                # The other choice is then a product, since nobody names the outside good twice.
                outside = np.moveaxis(values, axis, 0)[0]
                if outside[..., min(1, outside.shape[-1] - 1) :].any():
                    yield _written(node), choice

    def _column(self, marked: str, labelled: bool) -> Any:
        """`marked` is a header, with any prefixes that say how it is used."""
        name = _header(marked)
        is_second = name != marked.removeprefix(_AS_LABEL)
        products = self._products
        agents, by_market = self._agents or (None, None)
        of_agents = agents is not None and (agents.has(name) or agents.has(f"{name}0"))
        if name == "inside" and (of_agents or products.has(name)):
            raise ValueError(
                "In a survey, inside is 1 for every product. Rename the column 'inside'."
            )
        if products.has(name) and products.title(name) == products.title("market_ids"):
            by_product = self._groups.to_slots(_read(products, name, labelled))
            return by_product[self._covered, :1, None, None]
        if of_agents and products.has(name):
            raise ValueError(
                f"Both agents and products have a column {name!r}. Rename one of them."
            )
        if agents is not None and by_market is not None and agents.has(name):
            if is_second:
                raise ValueError(f"second() takes columns of products, and {name!r} is of agents.")
            return by_market.to_slots(_read(agents, name, labelled))[self._covered, :, None, None]

        values = self._by_product(name, labelled, of_agents)[self._covered]
        blank: Any = 0
        if values.dtype.kind in "OU":
            blank = ""
        elif _holds_ids(products, name) or marked.startswith(_AS_LABEL):
            blank = np.nan  # The outside good is not the firm or the product numbered 0.
        outside = np.full((*values.shape[:2], 1), blank)
        values = inputs.array_module(values).concatenate([outside, values], axis=2)
        return values[:, :, None] if is_second else values[..., None]

    def _by_product(self, name: str, labelled: bool, of_agents: bool) -> Shaped[Any, "T #S J"]:
        """A column of products, or the agents' columns name0, name1, ... for each product."""
        products = self._products
        if of_agents and self._agents is not None:
            agents, by_market = self._agents
            needed = cells_by_product(agents, by_market, self._groups)
            matrix = agents.matrix(name, needed, at_least=True)
            last = np.minimum(np.arange(needed.shape[1]), needed.sum(axis=1, keepdims=True) - 1)
            return by_market.to_slots(np.take_along_axis(matrix, last, 1))
        if name == "inside":
            return self._groups.to_slots(np.ones(products.length))[:, None]
        if products.has(name):
            return self._groups.to_slots(_read(products, name, labelled))[:, None]
        headers = [header for table in self._tables for header in table.columns]
        raise ValueError(
            f"Neither agents nor products has a column {name!r}.{suggestion(name, headers)}"
        )


def _written(node: ast.expr) -> str:
    """A part of an expression as its user might write it."""
    return re.sub(f"`{_SECOND}(.+?)`", r"second(\1)", spelled(node))


def _read(table: Table, name: str, labelled: bool) -> Any:
    if table.title(name) not in table.pending and (labelled or table.holds_words(name)):
        names, codes = table.labels(name)
        return np.array(names.tolist())[codes]
    return table.array(name)
