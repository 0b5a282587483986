"""The weights that firms put on each other's profits."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.support.labels import Labels, factorize, key_of
from jaxbertrand.support.memory import check_dense


class FirmWeights(eqx.Module):
    """Weights that go with firms, and so follow a merger. In a batch each has a leading axis.

    A firm weighs its own profit by 1 and every other by `rivals`. To that, each pair of firms adds
    its `excess`. Firms are known by the `keys` of their labels.
    """

    rivals: Float[Array, ""]
    first: Int[Array, " K"]
    second: Int[Array, " K"]
    excess: Float[Array, " K"]

    AXES: ClassVar[dict[str, str]] = dict.fromkeys(("first", "second", "excess"), "K")

    @classmethod
    def parse(cls, given: Any, owners: Labels, dtype: np.dtype) -> "FirmWeights":
        """From one weight on all rivals, or from a mapping as `ownership_matrix` takes."""
        batch = owners.ids.shape[:-1]
        pairs = given if isinstance(given, Mapping) else {}
        on_rivals = 0 if isinstance(given, Mapping) else given
        rivals = inputs.spread("ownership", on_rivals, "a weight", batch, dtype)
        inputs.check_finite("ownership", rivals)
        if inputs.is_concrete(rivals) and (most := np.abs(rivals).max()) > 1:
            inputs.warn(
                f"ownership is {most:g} in size, so a rival's profit counts for more than the "
                "firm's own. For 40%, write 0.4."
            )
        known = set(np.ravel(owners.values).tolist()) if inputs.is_concrete(owners) else None
        keys = np.zeros((2, len(pairs)), "int32")
        excess = []
        for k, (pair, weight) in enumerate(pairs.items()):
            is_pair = isinstance(pair, tuple) and len(pair) == 2
            if not is_pair or (known is not None and not known >= set(pair)):
                raise ValueError(
                    f"ownership has the key {pair!r}; expected a pair of labels in firms."
                )
            name = f"ownership[{pair!r}]"
            own = pair[0] == pair[1]
            weight = inputs.numbers(name, weight, dtype)
            inputs.check_finite(name, weight)
            inputs.check_shape(name, weight, "one weight", ())
            keys[:, k] = list(map(key_of, pair))
            excess.append(weight - int(own))
        xp = inputs.array_module(excess)
        by_pair = (
            xp.broadcast_to(a, (*batch, len(pairs))) for a in (*keys, xp.array(excess, dtype))
        )
        return cls(*map(inputs.to_device, (rivals, *by_pair)))

    def among(
        self, keys: Int[Any, "... m"], same: Bool[Any, "... m n"], others: Int[Any, "... n"]
    ) -> Float[Any, "... m n"]:
        """The weights of some firms or products on `others`, of which the `same` are theirs."""
        xp = inputs.array_module(self, keys, others)
        rows = xp.asarray(keys)[..., None] == xp.asarray(self.first)[..., None, :]
        columns = xp.asarray(others)[..., None] == xp.asarray(self.second)[..., None, :]
        excess = xp.where(rows, xp.asarray(self.excess)[..., None, :], 0)
        added = matmul(excess, columns.mT.astype(excess.dtype))
        return xp.where(same, 1, xp.asarray(self.rivals)[..., None, None]) + added

    def matrix(self, owners: Labels) -> Float[Any, "... J J"]:
        index = inputs.as_array(owners.index)
        cure = "Solving needs no such matrix, but verdicts and screens with these weights do."
        check_dense("ownership", (*index.shape, index.shape[-1]), self.rivals.dtype, cure)
        return self.among(owners.keys, index[..., None] == index[..., None, :], owners.keys)

    def own(self, keys: Int[Any, "... J"]) -> Float[Any, "... J"]:
        """Each firm's weight on its own profit."""
        xp = inputs.array_module(self, keys)
        first, second, excess = (
            xp.asarray(a)[..., None, :] for a in (self.first, self.second, self.excess)
        )
        on_itself = (xp.asarray(keys)[..., None] == first) & (first == second)
        return 1 + xp.where(on_itself, excess, 0).sum(-1)

    def warn_if_lapsed(self, before: Labels, after: Labels) -> None:
        """Name any firm that is gone, unless its weights were all with the firm that bought it."""
        if not inputs.is_concrete(self, before, after):
            return
        old = np.asarray(before.keys)
        new = np.asarray(after.keys)
        pairs = np.array([self.first, self.second])[:, np.asarray(self.excess) != 0]
        lapsed = []
        for gone in np.setdiff1d(np.intersect1d(pairs, old), new):
            its_pairs = pairs[:, (pairs == gone).any(axis=0)]
            buyers = new[old == gone]
            if len({*its_pairs.flat, *buyers}) > 2:
                lapsed.append(np.asarray(before.values)[old == gone].tolist()[0])
        if lapsed:
            inputs.warn(
                f"The weights in ownership that name {listing(lapsed)} no longer apply. Those "
                "products now have the weights of their new owner. Pass ownership for any others."
            )


def ownership_matrix(
    firms: Any, weights: Mapping[tuple[Any, Any], Any] | None = None
) -> Float[Array, "... J J"]:
    """The `ownership` of a market with partial or common ownership, product by product.

    Args:
        weights: `{(f, g): w}` makes firm f value a unit of firm g's profit at w, which may be
            traced. Pairs that are left out are 1 within a firm and 0 between firms.

    Examples:
        >>> print(jb.ownership_matrix(["A", "B"], {("A", "B"): 0.25}))
        [[1.   0.25]
         [0.   1.  ]]
    """
    names, codes = factorize("firms", firms)
    alternative = "Where owners are whole firms, firms alone says so in O(J)."
    dtype = inputs.float_dtype()
    check_dense("ownership_matrix", (*codes.shape, codes.shape[-1]), dtype, alternative)
    owners = Labels(codes, codes).standing_for(names)  # type: ignore[arg-type]
    return FirmWeights.parse(dict(weights or {}), owners, dtype).matrix(owners)
