"""The arithmetic that `estimate` runs in, and the derivatives that it does not have."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxbertrand.backend.widening import can_widen, rounded
from jaxbertrand.specification.specification import Specification
from jaxbertrand.support import inputs

Function = TypeVar("Function", bound=Callable[..., Any])


def in_float64(estimate: Function) -> Function:
    """In float32 a flat objective leaves few digits, so `estimate` widens where it can."""

    @functools.wraps(estimate)
    def call(*arguments: Any, **options: Any) -> Any:
        if not can_widen():
            return estimate(*arguments, **options)
        with jax.enable_x64(True):
            estimates = estimate(*arguments, **options)
        # The data stay as they were given.
        return jax.tree.map(
            lambda node: node if _is_data(node) else rounded(node), estimates, is_leaf=_is_data
        )

    return cast(Function, call)


def _is_data(node: Any) -> bool:
    return isinstance(node, Specification)


def without_derivatives(tree: Any) -> Any:
    """`tree`, whose derivatives are refused. Those of a search's steps would mean nothing."""
    if inputs.is_concrete(tree):
        return tree
    return jax.tree.map(lambda a: a if inputs.is_concrete(a) else _refusing(a), tree)


@jax.custom_jvp
def _refusing(array: Any) -> Any:
    return array


@_refusing.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "estimate has no derivatives. Use its covariance or interval, or take differences."
    )
