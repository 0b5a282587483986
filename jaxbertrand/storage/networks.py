"""The functions that a saved network may name. A file holds no code, so there are no others."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbertrand.storage.values import Unknown

_OF_NN = (
    *("celu", "elu", "gelu", "hard_tanh", "identity", "leaky_relu", "log_sigmoid", "mish"),
    *("relu", "selu", "sigmoid", "silu", "soft_sign", "softplus", "squareplus"),
)
_OF_NUMPY = ("arcsinh", "arctan", "cos", "exp", "log", "log1p", "sin", "sqrt", "square", "tanh")


@functools.cache
def _functions() -> dict[str, Callable[..., Any]]:
    defaults = inspect.signature(eqx.nn.MLP.__init__).parameters
    return {
        **{name: getattr(jax.nn, name) for name in _OF_NN if hasattr(jax.nn, name)},
        **{name: getattr(jnp, name) for name in _OF_NUMPY},
        **{f"MLP {name}": defaults[name].default for name in ("activation", "final_activation")},
    }


def name_of(function: jax.tree_util.Partial) -> str:
    """That of a function which a form holds."""
    for name, known in _functions().items():
        if function.func is known and not function.args and not function.keywords:
            return name
    raise TypeError(
        f"a file holds no code, and so not {function.func!r}. Use an activation of jax.nn, such "
        "as jax.nn.softplus, or call your function in the form's own method"
    )


def function_named(name: str) -> jax.tree_util.Partial:
    if name not in _functions():
        raise Unknown(f"a function {name[:80]}")
    return jax.tree_util.Partial(_functions()[name])
