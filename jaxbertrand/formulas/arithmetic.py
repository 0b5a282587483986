"""Compute one factor of a formula by walking its tree. Nothing here calls `eval`.

A formula from a file may call only the functions that are listed here, and pays for each step from
a budget before it takes it. One that the user typed may call any other too, and has no budget.
"""

import ast
import builtins
import functools
import inspect
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxbertrand.formulas.factors import column_name
from jaxbertrand.support import memory

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.MatMult: operator.matmul,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: np.logical_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

# Each group of functions has the most arguments that they take by position. NumPy would write its
# result into the next one.
_NUMPY = {
    "abs absolute sign sqrt cbrt square log log2 log10 log1p exp exp2 expm1 floor ceil": 1,
    "sin cos tan arctan sinh cosh tanh arcsinh logical_not mean median std var sum min max": 1,
    "add subtract multiply divide power minimum maximum logical_and logical_or round isin": 2,
    "where clip": 3,
}
_METHODS = {"abs mean median std var sum min max": 0, "round isin astype": 1, "clip between": 2}
_KEYWORDS = {"ddof", "decimals", "lower", "upper", "a_min", "a_max", "inclusive"}
_TYPES = ("float", "float64", "int", "int64", "bool", "str", "category")
_TRANSFORMS = {"I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"} | {
    f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
}
_CONSTANTS = {"np.pi", "np.e", "np.inf"}
_LONGEST_TEXT = 1000
_WIDEST_BASIS = 200
"""Limits on a formula from a file: the characters of a constant, and the columns of a spline."""
_LEAST_COST = 4096
"""The cells that could be filled in the time that it takes to start any step."""


def _by_name(groups: dict[str, int]) -> dict[str, int]:
    return {name: most for names, most in groups.items() for name in names.split()}


_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "round")},
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x to the power of 10.
}
_MOST_ARGUMENTS = {
    **{f"np.{name}": most for name, most in _by_name(_NUMPY).items()},
    **{f".{name}": most for name, most in _by_name(_METHODS).items()},
    **_by_name({"abs sqrt log log2 log10 log1p exp exp2 exp10 len sum min max": 1, "round": 2}),
}


class Refused(Exception):
    """A formula from a file asks for what it may not have. The message is a clause."""


class Budget:
    """The cells that one evaluation may still fill. They take an eighth of the dense limit."""

    def __init__(self, unlimited: bool) -> None:
        self.unlimited = unlimited
        self._spent = 0

    def spend(self, rows: int, columns: int = 1) -> None:
        self._spent += max(rows, columns, _LEAST_COST) * columns
        if not self.unlimited and not memory.fits((8, self._spent), np.dtype(float)):
            raise Refused("it takes more work than jaxbertrand.set_dense_limit allows")


class Evaluator:
    """`states` has what transforms such as `center` learned from the first data that they saw, and
    `statistics` has the values there of nodes such as `x.mean()`."""

    def __init__(
        self,
        columns: Mapping[str, Any],
        states: dict[Any, Any],
        budget: Budget,
        statistics: dict[ast.expr, Any] | None = None,
    ) -> None:
        self._columns = columns
        self._states = states
        self.budget = budget
        self.statistics = statistics or {}
        self._trusted = budget.unlimited

    def __call__(self, node: ast.expr) -> Any:
        if (name := column_name(node)) is not None:
            return self._columns[name]
        if node in self.statistics:
            return self.statistics[node]
        match node:
            case ast.Constant(value=str(text)) if len(text) <= _LONGEST_TEXT:
                return text
            case ast.Constant(value=int() | float() | None as value):
                return _bounded(value)
            case ast.List(elts=items) | ast.Tuple(elts=items) if all(map(_is_literal, items)):
                return (list if isinstance(node, ast.List) else tuple)(map(self, items))
            case ast.UnaryOp(op=sign, operand=operand):
                return self._operate(sign, self(operand))
            case ast.BinOp(left=left, op=sign, right=right) if not isinstance(sign, ast.MatMult):
                return self._operate(sign, self(left), self(right))
            case ast.Compare(left=left, ops=signs, comparators=others):
                values = list(map(self, [left, *others]))
                return functools.reduce(
                    operator.and_, map(self._compare, signs, values, values[1:])
                )
            case ast.Call():
                return self._call(node)
            case ast.Attribute() if function_name(node) in _CONSTANTS | _CONTRASTS:
                return _look_up(function_name(node))
        if not self._trusted:
            raise _unlisted(function_name(node) or type(node).__name__)
        return self._unlisted(node)

    def _unlisted(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                return _look_up(name)
            case ast.Attribute(value=owner, attr=name):
                return getattr(self(owner), name)
            case ast.Subscript(value=owner, slice=key):
                return self(owner)[self(key)]
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(part and self(part) for part in (lower, upper, step)))
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                kinds: dict[type, Any] = {ast.List: list, ast.Tuple: tuple, ast.Set: set}
                return kinds[type(node)](self._each(items))
            case ast.Dict(keys=keys, values=values):
                return self._mapping([key and self(key) for key in keys], values)
            case ast.BinOp(left=left, right=right):
                return self(left) @ self(right)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return self(body if self(test) else otherwise)
        raise ValueError(f"it has Python's {type(node).__name__}. Use &, | or np.where instead.")

    def _each(self, nodes: list[ast.expr]) -> list[Any]:
        values: list[Any] = []
        for node in nodes:
            if self._trusted and isinstance(node, ast.Starred):
                values += list(self(node.value))
            else:
                values.append(self(node))
        return values

    def _mapping(self, keys: list[Any], nodes: list[ast.expr]) -> dict[Any, Any]:
        """A key of None stands for `**`."""
        entries: dict[Any, Any] = {}
        for key, node in zip(keys, nodes, strict=True):
            entries |= self(node) if key is None else {key: self(node)}
        return entries

    def _operate(self, sign: ast.AST, *values: Any) -> Any:
        self._pay(values, may_be_text=isinstance(sign, ast.Add))
        if not self._trusted:  # A list times a number would be repeated.
            values = tuple(np.array(v) if isinstance(v, list | tuple) else v for v in values)
        if isinstance(sign, ast.Add | ast.Sub | ast.USub):  # A comparison counts as 0 or 1.
            values = tuple(
                v * 1.0 if getattr(v, "dtype", None) == np.dtype(bool) else v for v in values
            )
        if _overflows(sign, values):
            raise ValueError("a power in it is too large for any number.")
        return _bounded(_OPERATORS[type(sign)](*values))

    def _compare(self, sign: ast.AST, left: Any, right: Any) -> Any:
        if type(sign) not in _OPERATORS:
            if not isinstance(right, list | tuple) or not isinstance(sign, ast.In | ast.NotIn):
                raise ValueError("`in` needs a list, and `is` should be ==.")
            self._pay([left], may_be_text=True, copies=len(right))
            return np.isin(left, right, invert=isinstance(sign, ast.NotIn))
        if any(_is_text(a) and _is_numeric(b) for a, b in ((left, right), (right, left))):
            raise ValueError("it compares text with a number, which are never equal.")
        self._pay([left, right], may_be_text=True)
        return _OPERATORS[type(sign)](left, right)

    def _call(self, node: ast.Call) -> Any:
        name = function_name(node.func)
        owner = []
        if not name and isinstance(node.func, ast.Attribute):
            name = f".{node.func.attr}"
            owner = [self(node.func.value)]
        if not self._trusted and name not in {*_MOST_ARGUMENTS, *_TRANSFORMS, *_CONTRASTS}:
            raise _unlisted(name or "a call of a result")
        if owner:
            function = getattr(owner[0], name[1:])
        else:
            function = _look_up(name) if name else self(node.func)
        values = self._each(node.args)
        named = self._mapping([k.arg for k in node.keywords], [k.value for k in node.keywords])
        if not self._trusted:
            self._check_call(name, function, owner, values, named)
        if getattr(function, "__is_stateful_transform__", False):
            named["_state"] = self._states.setdefault(node, {})
        return _bounded(function(*values, **named))

    def _check_call(
        self, name: str, function: Any, owner: list[Any], values: list[Any], named: dict[str, Any]
    ) -> None:
        if name not in _MOST_ARGUMENTS:
            if any(key.startswith("_") for key in named):
                raise _unlisted(f"{name} with those arguments")
            given = inspect.signature(function).bind(*values, **named).arguments
            return self._pay_for_transform(name, given)
        if len(values) > _MOST_ARGUMENTS[name] or named.keys() - _KEYWORDS:
            raise _unlisted(f"{name} with those arguments")
        operands = [*owner, *values, *(v for key, v in named.items() if key != "inclusive")]
        if name == ".astype":
            if not isinstance(operands[-1], str) or operands[-1] not in _TYPES:
                raise _unlisted("astype with that type")
            return self._pay(owner, may_be_text=True, copies=4)
        if name.endswith(".isin"):
            return self._pay(operands[:1], may_be_text=True, copies=np.size(operands[-1]))
        return self._pay(operands, may_be_text=name in ("np.where", "len"))

    def _pay_for_transform(self, name: str, given: dict[str, Any]) -> None:
        if name in ("I", "C", *_CONTRASTS):  # Categories are paid for when they become columns.
            options = (value for key, value in given.items() if key != "data")
            if any(hasattr(value, "shape") or isinstance(value, dict) for value in options):
                raise _unlisted(f"{name} with computed levels or contrasts")
            return self.budget.spend(0)
        width = 1
        if name not in ("center", "scale", "standardize"):
            counts = [given.get("df") or 0, given.get("degree", 3), np.size(given.get("knots", ()))]
            if not all(isinstance(count, int) for count in counts):
                raise ValueError(f"{name} needs whole numbers for its degree and its df.")
            if (width := sum(map(abs, counts))) > _WIDEST_BASIS:
                raise Refused(f"its {name} has more than {_WIDEST_BASIS} columns")
            if name == "bs":  # Its recursion makes a basis for each degree.
                width *= 1 + abs(given.get("degree", 3))
        sized = [v for k, v in given.items() if k not in ("knots", "constraints", "extrapolation")]
        return self._pay(sized, copies=width)

    def _pay(self, values: Any, may_be_text: bool = False, copies: int = 1) -> None:
        """Pay for an array of the shape that `values` broadcast to."""
        if self._trusted:
            return
        words = [value for value in values if value is not None and not _is_numeric(value)]
        if words and not may_be_text:
            raise Refused("it does arithmetic on what is not a number")
        longest = sum(max(map(len, map(str, np.ravel(word))), default=0) for word in words)
        cells = math.prod(np.broadcast_shapes(*map(np.shape, values)))
        self.budget.spend(cells * (1 + longest // 16), max(copies, 1))


def function_name(node: ast.expr) -> str:
    """A function's name such as "np.log", and nothing for an attribute of anything computed."""
    if isinstance(node, ast.Attribute):
        owner = function_name(node.value)
        return f"{owner}.{node.attr}" if owner else ""
    return node.id if type(node) is ast.Name else ""


def _look_up(path: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    root, *attributes = path.split(".")
    for names in (_FUNCTIONS, TRANSFORMS, vars(builtins)):
        if root in names:
            return functools.reduce(getattr, attributes, names[root])
    raise ValueError(f"there is no function {root}.")


def _unlisted(what: str) -> Refused:
    return Refused(f"{what} is more than arithmetic, so it is not run")


def _is_literal(node: ast.expr) -> bool:
    """Whether an item of a list is made of constants alone."""
    kinds = ast.Constant, ast.List, ast.Tuple, ast.UnaryOp, ast.unaryop, ast.expr_context
    return all(isinstance(part, kinds) for part in ast.walk(node))


def _overflows(sign: ast.AST, values: tuple[Any, ...]) -> bool:
    """Whether a power or a shift of Python's integers would pass the largest float, 2¹⁰²⁴."""
    if not isinstance(sign, ast.Pow | ast.LShift) or not all(isinstance(v, int) for v in values):
        return False
    base, exponent = values
    stays_small = abs(base) <= 1 if isinstance(sign, ast.Pow) else base == 0
    return exponent > 1024 and not stays_small


def _bounded(value: Any) -> Any:
    """Python's integers grow without limit, and floats do not."""
    return float(value) if isinstance(value, int) and value.bit_length() > 63 else value


def _is_numeric(value: Any) -> bool:
    return not _is_text(value) and np.asarray(value).dtype.kind in "biuf"


def _is_text(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    if isinstance(value, str):
        return True
    if dtype is None or dtype.kind not in "OU":
        return False
    return all(isinstance(cell, str) for cell in np.ravel(value)[:1])
