"""Cut a formula into its factors, such as `x` and `log(x)`, and the operators between them.

This is the only reading of a formula's text. Whatever follows works on the trees that it gives.
"""

import ast
import copy
import keyword
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

QUOTED = r"""`(?:[^`]|``)++`|'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
"""A name in backticks, in which a backtick is doubled, or a text constant."""

_TOKEN = re.compile(rf"""{QUOTED}|[`'"].*|%in%|[\w.]+|.""", re.DOTALL)
_OPERATORS = {"+", "-", "*", "/", ":", "^", "%in%", "(", ")", "[", "]"}
_OPENING = {"(", "[", "{"}
_CLOSING = {")", "]", "}"}
_NAMESPACES = ("np", "contr")
_NAMING: dict[type, str] = {
    ast.Lambda: "a lambda",
    ast.comprehension: "a comprehension",
    ast.NamedExpr: "an assignment",
}


class ColumnName(ast.Name):
    """A name that stands for a column, whatever function may share it."""

    _fields = ("id",)


class Factor(NamedTuple):
    """`text` is one spelling for all the ways to write the factor."""

    text: str
    tree: ast.expr

    @property
    def variables(self) -> list[str]:
        names = (column_name(node) for node in ast.walk(self.tree))
        return [name for name in names if name is not None]

    @property
    def categories(self) -> Iterator[str]:
        """The variables that it treats as labels: those in `C()`, or compared with text."""
        for node in ast.walk(self.tree):
            match node:
                case ast.Call(func=ast.Name(id="C"), args=[ColumnName(id=name), *_]):
                    yield name
                case ast.Compare(left=left, comparators=others):
                    yield from _beside_text([left, *others])
                case ast.Call(func=ast.Attribute(value=owner, attr="isin"), args=arguments):
                    yield from _beside_text([owner, *arguments])


class Outline(NamedTuple):
    """A formula in which `factors[name]` is written as `name`, so that it holds no user's text."""

    text: str
    factors: dict[str, Factor]


def column_name(node: ast.AST) -> str | None:
    """The column that a node stands for, by its name or as patsy's `Q("name")`."""
    match node:
        case ColumnName(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(str(name))]):
            return name
    return None


def quote(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def outline(formula: str) -> Outline:
    """A factor is a name, a call, an expression in braces, or a comparison in parentheses."""
    tokens = _TOKEN.findall(formula)
    ends, compares = _brackets(tokens)
    names: dict[str, str] = {}
    factors: dict[str, Factor] = {}
    text = ""
    start = 0
    while start < len(tokens):
        token = tokens[start]
        end = start + 1
        if token == "{" or start in compares:
            end = ends[start]
            inside = tokens[start + 1 : end - 1]
            factor = _expression(inside if token == "{" else ["I", "(", *inside, ")"])
        elif token in _OPERATORS or token.isspace() or re.fullmatch(r"[0-9]*\.?[0-9]+\.?", token):
            text += token if token in _OPERATORS else f" {token} "
            start = end
            continue
        elif re.match(r"`.|\w|\.\w", token, re.DOTALL):
            while end < len(tokens) and (tokens[end] in ("(", "[") or tokens[end][0] == "."):
                end = ends.get(end, end + 1)
            factor = _column(token) if end == start + 1 else _expression(tokens[start:end])
        else:
            raise ValueError(f"{token} has no meaning between terms. Arithmetic goes inside I().")
        name = names.setdefault(factor.text, f"f{len(names)}")
        factors[name] = factor
        text = f"{text} {name} "
        start = end
    return Outline(text, factors)


def _brackets(tokens: list[str]) -> tuple[dict[int, int], set[int]]:
    """The position after each opening bracket's partner, and those that hold a comparison."""
    ends = {}
    compares = set()
    opened = []
    for position, token in enumerate(tokens):
        if token in _OPENING:
            opened.append(position)
        elif token in _CLOSING:
            if not opened or tokens[opened[-1]] + token not in ("()", "[]", "{}"):
                raise ValueError(f"a {token} closes nothing.")
            ends[opened.pop()] = position + 1
        elif token in ("=", "<", ">") and opened:
            compares.add(opened[-1])
        elif token[0] in "`'\"" and not re.fullmatch(QUOTED, token, re.DOTALL):
            raise ValueError(f"a {token[0]} is never closed.")
    if opened:
        raise ValueError(f"a {tokens[opened[-1]]} is never closed.")
    return ends, compares


def _unquote(token: str) -> str:
    return token[1:-1].replace("``", "`") if token[0] == "`" else token


def _column(token: str) -> Factor:
    name = _unquote(token)
    return Factor(quote(name), ColumnName(name))


def _expression(tokens: list[str]) -> Factor:
    """Python's parser reads it, with stand-ins for the names that it would refuse or respell."""
    if "#" in tokens:
        raise ValueError("a formula cannot hold a comment.")
    quoted: dict[str, str] = {}

    def stand_in(name: str) -> str:
        key = f"é{len(quoted)}"  # Every name that is left is ASCII.
        quoted[key] = name
        return f" {key} "

    source = ""
    for token in tokens:
        if token[0] == "`":
            token = stand_in(_unquote(token))
        elif token[0] not in "'\"" and not token.isspace() and not token.isascii():
            token = ".".join(p if p.isascii() else stand_in(p) for p in token.split("."))
        source += " " if token.isspace() else token
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = _Resolver(quoted).visit(ast.parse(source.strip(), mode="eval").body)
    except (SyntaxError, MemoryError) as error:  # Python's parser says so of deep nesting.
        cause = getattr(error, "msg", "too deeply nested")
        raise ValueError(f"{''.join(tokens)[:200]!r} is not arithmetic ({cause}).") from None
    if isinstance(tree, ColumnName):
        return Factor(quote(tree.id), tree)
    return Factor(spelled(tree), tree)


def spelled(tree: ast.expr) -> str:
    return ast.unparse(_Speller().visit(copy.deepcopy(tree)))


class _Speller(ast.NodeTransformer):
    """Puts backticks around the columns that need them."""

    def visit_ColumnName(self, node: ColumnName) -> ast.expr:
        plain = node.id.isidentifier() and not keyword.iskeyword(node.id)
        return ast.Name(node.id if plain else quote(node.id))


class _Resolver(ast.NodeTransformer):
    """Marks each name that is neither called nor one of `_NAMESPACES` as a column."""

    def __init__(self, quoted: dict[str, str]) -> None:
        self.quoted = quoted

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ColumnName(self.quoted.get(node.id, node.id))

    def visit(self, node: ast.AST) -> Any:
        """These give names to values, which would be mistaken for columns."""
        if (construct := _NAMING.get(type(node))) is not None:
            raise ValueError(
                f"a term cannot hold {construct}. Compute that column first, in the table."
            )
        return super().visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        in_namespace = isinstance(node.value, ast.Name) and node.value.id in _NAMESPACES
        return node if in_namespace else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        self.generic_visit(node)
        if isinstance(function, ast.Name):
            node.func = ast.Name(self.quoted.get(function.id, function.id))
        return node


def _beside_text(operands: list[ast.expr]) -> list[str]:
    cells = [cell for operand in operands for cell in getattr(operand, "elts", [operand])]
    has_text = any(isinstance(c, ast.Constant) and isinstance(c.value, str) for c in cells)
    return [operand.id for operand in operands if has_text and isinstance(operand, ColumnName)]
