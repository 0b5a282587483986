"""Try a quick way to compute something, and fall back on a careful one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxbertrand.numerics.arrays import select
from jaxbertrand.numerics.batching import any_in_group


def with_fallback(quick: Callable[..., Any], careful: Callable[..., Any], *arguments: Any) -> Any:
    """`careful(*arguments)`, unless `quick` can stand in for it. Derivatives use `careful`.

    `quick` returns its result, and whether that can be trusted.
    """

    @eqx.filter_custom_jvp
    def run(*arguments: Any) -> Any:
        result, trusted = quick(*arguments)
        return jax.lax.cond(
            any_in_group(~trusted),
            lambda: select(trusted, result, careful(*arguments)),
            lambda: result,
        )

    run.def_jvp(lambda primals, tangents: eqx.filter_jvp(careful, primals, tangents))
    return run(*arguments)
