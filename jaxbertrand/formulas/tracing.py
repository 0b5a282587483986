"""Compute a formula's factors from columns that JAX is tracing."""

import ast
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxbertrand.formulas.arithmetic import Budget, Evaluator, function_name
from jaxbertrand.formulas.factors import column_name

_OWN: dict[str, Any] = {"I": lambda x: x, "exp10": functools.partial(jnp.power, 10.0)}


class TracingEvaluator(Evaluator):
    """Whatever reads none of the `traced` columns is left to the `plain` evaluator."""

    def __init__(self, traced: Mapping[str, Any], plain: Evaluator) -> None:
        super().__init__(traced, {}, Budget(unlimited=True))
        self._plain = plain

    def __call__(self, node: ast.expr) -> Any:
        reads_traced = any(column_name(part) in self._columns for part in ast.walk(node))
        if reads_traced and node not in self._plain.statistics:
            return super().__call__(node)
        value = self._plain(node)
        return value.to_numpy() if hasattr(value, "to_numpy") else value

    def _call(self, node: ast.Call) -> Any:
        name = function_name(node.func)
        in_jax = None if name == "poly" else getattr(jnp, name.removeprefix("np."), None)
        if (function := _OWN.get(name.removeprefix("np.")) or in_jax) is None:
            raise ValueError(
                f"{ast.unparse(node.func)} cannot take a traced column. Use arithmetic and the "
                "functions of jax.numpy, or compute that column first."
            )
        named = self._mapping([k.arg for k in node.keywords], [k.value for k in node.keywords])
        return function(*self._each(node.args), **named)
