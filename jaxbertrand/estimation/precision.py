"""The arithmetic that `estimate` runs in, and the derivatives that it does not have."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxbertrand.backend.widening import can_widen, rounded
from jaxbertrand.support import inputs

Function = TypeVar("Function", bound=Callable[..., Any])


def in_float64(estimate: Function) -> Function:
    """In float32 a flat objective leaves few digits, so `estimate` widens where it can."""

    @functools.wraps(estimate)
    def call(*arguments: Any, **options: Any) -> Any:
        if not can_widen():
            return estimate(*arguments, **options)
        with jax.enable_x64(True):
            found = estimate(*arguments, **options)
        numbers = rounded(dataclasses.replace(found, _data=None))
        return dataclasses.replace(numbers, _data=found._data)

    return cast(Function, call)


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
