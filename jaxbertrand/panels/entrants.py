"""The sampling error of absorbed fixed effects, which an interval needs if a product is added.

An entrant's ξ is given as a number that includes its fixed effects. With dummies in their place,
those effects would vary with the other parameters. They do so here too. The effect of a group is
the mean of its rows' ξ, so it moves with ξ, and it also has a sampling error of its own.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import Effect, by_row, group_effects, solve_normal
from jaxbertrand.panels.estimated_columns import UNKNOWN_GROUP, EstimatedColumns
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields


class AbsorbedError(NamedTuple):
    """What the sampling error of absorbed effects depends on.

    Attributes:
        with_groups: the covariance of each group's sum of ξ with the other estimates.
        residuals, clusters: ξ without its fixed effects, and each row's cluster.
    """

    with_groups: Float[Any, "G V"]
    residuals: Float[Any, " N"]
    clusters: Int[np.ndarray, " N"] | None


def covariance_with_groups(
    effects: Sequence[Effect],
    residuals: Float[Any, " N"],
    influence: Float[Any, "N V"],
    clusters: Int[np.ndarray, " N"] | None,
) -> Float[Any, "G V"]:
    """That of each group's sum of ξ with estimates on which each row has this `influence`."""
    if clusters is not None:
        influence = Effect.of(clusters, influence.dtype).sums(influence)[clusters]
    products = residuals[:, None] * influence
    return inputs.array_module(products).concatenate([effect.sums(products) for effect in effects])


class EntrantEffects(NamedTuple):
    """The total fixed effect of each of E kinds of entrant, as a further parameter.

    Attributes:
        by_group, by_row: weights on the groups' sums of ξ, or on ξ itself, that give each effect.
        to_groups: the likeliest errors of all the groups' effects, given errors in those E.
    """

    effects: Sequence[Effect]
    by_group: Float[np.ndarray, "G E"]
    by_row: Float[np.ndarray, "N E"]
    to_groups: Float[np.ndarray, "G E"]

    @classmethod
    def of(cls, columns: EstimatedColumns, groups: Int[np.ndarray, "n D"]) -> "EntrantEffects":
        effects = [Effect.of(effect.codes, np.dtype(float)) for effect in columns.effects]
        average = np.full(groups.shape[1], UNKNOWN_GROUP)  # An entrant may be given the mean ξ.
        dummies = columns.dummies(np.unique(np.vstack([groups, average]), axis=0))
        by_group = np.column_stack([solve_normal(effects, row) for row in dummies])
        weights = by_row(effects, by_group)
        inverse = np.linalg.pinv(weights.T @ weights, 1e-10, hermitian=True)
        return cls(effects, by_group, weights, by_group @ inverse)

    def joint_covariance(
        self, covariance: Float[Any, "V V"], absorbed: AbsorbedError
    ) -> Float[Any, "V+E V+E"]:
        """That of the estimates, which have this `covariance`, and then the effects."""
        xp = inputs.array_module(covariance, absorbed.residuals)
        influence = xp.asarray(self.by_row, covariance.dtype) * absorbed.residuals[:, None]
        if absorbed.clusters is not None:
            influence = Effect.of(absorbed.clusters, covariance.dtype).sums(influence)
        cross = matmul(self.by_group.T.astype(covariance.dtype), absorbed.with_groups)
        return xp.block([[covariance, cross.T], [cross, matmul(influence.T, influence)]])

    def moved(self, panel: Panel, xi: Float[Any, " N"], errors: Float[Any, " E"]) -> Panel:
        """`panel`, whose ξ keeps the fixed effects of the estimated `xi`, as if they were dummies.

        Its utilities stay as they are, and its entrants get the change in their effects.
        """
        assert panel.source is not None
        current = inputs.as_array(panel.xi)
        effects = [
            effect._replace(counts=effect.counts.astype(xi.dtype)) for effect in self.effects
        ]
        changes = group_effects(effects, current - xi)
        changes += matmul(self.to_groups.astype(xi.dtype), errors)
        without = inputs.to_device(current - by_row(effects, changes))
        source = dataclasses.replace(
            panel.source,
            recovered=panel.source.recovered | {"xi": without},
            effect_changes=inputs.to_device(changes),
        )
        return with_fields(panel, xi=without, source=source)
