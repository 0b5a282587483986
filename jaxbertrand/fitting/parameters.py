"""The free floats of a parameter tree as one vector, and the way back."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxbertrand.support import inputs
from jaxbertrand.support.entries import as_vector, entries


def ravel_estimates(estimates: Any) -> tuple[Float[Array, " P"], Callable[[Array], Any]]:
    """Estimates as one vector, and the way back. A labelled series comes back as a dictionary.

    Integers become floats, since `ravel_pytree` would round any change in them away.
    """
    estimates = as_tree(estimates)
    dtype = inputs.float_dtype(*jax.tree.leaves(estimates))

    def parse(path: Any, leaf: Any) -> Any:
        name = f"estimates{jax.tree_util.keystr(path)}"
        array = leaf if eqx.is_inexact_array(leaf) else inputs.numbers(name, leaf, dtype)
        inputs.check_finite(name, array)
        return array

    return ravel_pytree(jax.tree.map_with_path(parse, estimates))


def as_tree(estimates: Any) -> Any:
    """`estimates`, with a labelled series turned into a dictionary."""
    if hasattr(estimates, "to_numpy") and (given := entries("estimates", estimates)) is not None:
        return {key[0]: value for key, value in as_vector(given).items()}
    return estimates


def _warn_about_integers(prefix: Any, fixed: Any, tree: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        is_number = isinstance(leaf, int | np.integer | np.ndarray | jax.Array)
        if is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.integer) and not np.all(fixed):
            inputs.warn(
                f"parameters{jax.tree_util.keystr(prefix + path)} is an integer, so it is not "
                "fitted. Write 1.0 for 1, or name it in fixed."
            )


class FreeParameters(eqx.Module):
    """A parameter tree, and where its free floats stand among all of its floats."""

    parameters: Any
    positions: Int[np.ndarray, " P"]

    @classmethod
    def parse(cls, parameters: Any, fixed: Any) -> "FreeParameters":
        """`fixed` is a prefix of the tree, with booleans or boolean arrays."""
        parameters = jax.tree.map(
            lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, parameters
        )

        def for_each_entry(mask: Any, tree: Any) -> Any:
            return jax.tree.map(lambda a: np.broadcast_to(np.asarray(mask, bool), a.shape), tree)

        try:
            held = jax.tree.map(for_each_entry, fixed, eqx.filter(parameters, eqx.is_inexact_array))
        except ValueError as error:
            raise ValueError(
                f"fixed must have the structure and shapes of parameters: {error}"
            ) from None
        is_held = np.concatenate([np.zeros(0, bool), *jax.tree.leaves(held)], axis=None)
        positions = np.flatnonzero(~is_held)
        if not positions.size:
            raise ValueError(
                "parameters has no free floats to fit; write 1.0 for 1, and check fixed."
            )
        jax.tree.map_with_path(_warn_about_integers, fixed, parameters)
        return cls(parameters, positions)

    @eqx.filter_jit
    def pick(self, tree: Any) -> Float[Array, " P"]:
        """The free entries of a tree shaped like the parameters."""
        return ravel_pytree(eqx.filter(tree, eqx.is_inexact_array))[0][self.positions]

    @eqx.filter_jit
    def filled(self, free: Float[Array, " P"]) -> Any:
        """The parameters, with these values in the free entries."""
        floats, rest = eqx.partition(self.parameters, eqx.is_inexact_array)
        return eqx.combine(self._put(floats, free), rest)

    def alone(self, free: Float[Array, " P"]) -> Any:
        """The tree that an optimiser sees: only its floats, with zeros in the fixed entries."""
        floats = eqx.filter(self.parameters, eqx.is_inexact_array)
        return self._put(jax.tree.map(jnp.zeros_like, floats), free)

    def _put(self, floats: Any, free: Float[Array, " P"]) -> Any:
        vector, unravel = ravel_pytree(floats)
        return unravel(vector.at[self.positions].set(free))
