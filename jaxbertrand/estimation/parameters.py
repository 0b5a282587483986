"""The free floats of a parameter tree as one vector, and the way back."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int


class Template(eqx.Module):
    """A parameter tree, and where its free floats stand among all of its floats."""

    parameters: Any
    positions: Int[np.ndarray, " P"]

    @classmethod
    def parse(cls, parameters: Any, fixed: Any) -> "Template":
        """`fixed` is a prefix of the tree, with booleans or boolean arrays."""
        parameters = jax.tree.map(
            lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, parameters
        )

        def spread(mask: Any, tree: Any) -> Any:
            return jax.tree.map(lambda a: np.broadcast_to(np.asarray(mask, bool), a.shape), tree)

        try:
            held = jax.tree.map(spread, fixed, eqx.filter(parameters, eqx.is_inexact_array))
        except ValueError as error:
            raise ValueError(
                f"fixed must have the structure and shapes of parameters: {error}"
            ) from None
        positions = np.flatnonzero(~np.concatenate([[], *jax.tree.leaves(held)], None).astype(bool))
        if not positions.size:
            raise ValueError(
                "parameters has no free floats to fit; write 1.0 for 1, and check fixed."
            )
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
