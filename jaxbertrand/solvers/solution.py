"""The result of a solve."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.failures import report_failures
from jaxbertrand.games.limits import ConstraintEffects
from jaxbertrand.games.pricing import product_notes
from jaxbertrand.solvers.history import History
from jaxbertrand.solvers.status import Status
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.indexing import Indexable, length_of
from jaxbertrand.support.inputs import as_array, is_concrete, to_device, warn
from jaxbertrand.support.messages import Advice

RESTARTED = (
    "were found only after a restart from other prices, so they may not be the equilibrium nearest "
    "to the start."
)

BY_PRODUCT = (
    "prices",
    "shares",
    "profits",
    "priced_out",
    "at_floor",
    "at_cap",
    "constraints",
    "_unravelled",
    "_at_kink",
)


def _effect(name: str, meaning: str) -> Any:
    def get(solution: "Solution") -> Float[Array, " J"]:
        if solution.constraints is None:
            return to_device(np.zeros(solution.prices.shape, solution.prices.dtype))
        return getattr(solution.constraints, name)

    return property(get, doc=meaning)


class Solution(Indexable, Printable, eqx.Module):
    """Prices and what follows from them. In a batch, every field has a leading axis, and the
    solution is indexed as the batch is.

    Attributes:
        prices, shares, profits: by product, and 0 for unavailable ones. If the solve failed they
            belong to the last finite iterate of the attempt that `status` describes, and their
            derivatives are NaN.
        converged: whether the prices are stationary. `verify` says if they are an equilibrium.
        status: why the solver stopped.
        steps: the number of price updates.
        evaluations: of the first-order conditions, not counting products inside linear solves.
        residual: the largest ζ residual, relative to its product's price or markup.
        priced_out: products priced above every consumer's reservation price, and so unsold.
        at_floor, at_cap: products whose bound binds.
        history: each step, if it was asked for.
        attempts: how many attempts were made.
        restarted: whether the prices were found from another start than the one given. They may
            then be another equilibrium than the nearest.
        constraints: what capacities and a standard do, or None if there are none. The properties
            give the same either way.

    Examples:
        >>> solution = jb.solve(jb.example_market())
        >>> print(solution.converged, np.round(solution.shares, 3))
        True [0.127 0.074 0.062]
    """

    prices: Float[Array, " J"]
    shares: Float[Array, " J"]
    profits: Float[Array, " J"]
    converged: Bool[Array, ""]
    status: Status
    steps: Int[Array, ""]
    evaluations: Int[Array, ""]
    residual: Float[Array, ""]
    priced_out: Bool[Array, " J"]
    at_floor: Bool[Array, " J"]
    at_cap: Bool[Array, " J"]
    history: History | None
    attempts: Int[Array, ""] | int = 1
    restarted: Bool[Array, ""] | bool = False
    constraints: ConstraintEffects | None = None
    _unravelled: Bool[Array, " J"] | None = None
    _at_kink: Bool[Array, " J"] | None = None

    __repr__ = Printable.__repr__

    shadow_costs = _effect("shadow_costs", "What the constraints add to each marginal cost.")
    multipliers = _effect(
        "multipliers",
        "For each product, what a unit of excess costs its firm under the standard. It is positive "
        "where that binds, and with trading it is the price of a credit.",
    )
    fines = _effect("fines", "Each firm's fine, shared among its products by their excess.")
    credit_payments = _effect(
        "credit_payments", "What each product pays for credits. It is negative if it earns them."
    )

    @property
    def at_capacity(self) -> Bool[Array, " J"]:
        """The products whose capacity binds."""
        if self.constraints is None:
            return to_device(np.zeros(self.prices.shape, bool))
        return to_device(as_array(self.constraints.capacity_costs) > 0)

    @property
    def unravelled(self) -> Bool[Array, " J"]:
        """The products that adverse selection has cost 99% of their sales."""
        return self._or_none(self._unravelled)

    @property
    def at_kink(self) -> Bool[Array, " J"]:
        """The products whose price rests at an inner level of an `InterpolatedPrice`."""
        return self._or_none(self._at_kink)

    def _or_none(self, products: Bool[Array, " J"] | None) -> Bool[Array, " J"]:
        return to_device(np.zeros(self.prices.shape, bool) if products is None else products)

    def __len__(self) -> int:
        if self.prices.ndim == len(self.status.shape):
            raise TypeError(
                "A panel's solution has its products in the table's rows, and cannot be indexed by "
                "market. Use solution.prices[panel.rows(market_id)]."
            )
        return length_of(self.status.shape)

    def _describe(self) -> Sequence[Block]:
        steps = np.asarray(self.steps)
        residual = np.asarray(self.residual)
        effort = f"{steps.mean():.4g} steps{' on average' if steps.ndim else ''}"
        blocks: list[Block] = [str(self.status), f"{effort}, residual {residual.max():.1e}."]
        if steps.ndim and not np.all(self.converged):
            blocks.append(
                f"Failed positions: {listing(np.flatnonzero(~np.asarray(self.converged)))}."
            )
        if np.any(self.restarted):
            where = f" at positions {listing(np.flatnonzero(self.restarted))}" if steps.ndim else ""
            blocks.append(f"The prices{where} {RESTARTED}")
        notes = product_notes(self)
        blocks += [f"Products {note}: {np.sum(on)}." for note, on in notes.items() if np.any(on)]
        if self.prices.ndim == 1:
            table = {"product": np.arange(self.prices.size), "price": self.prices}
            table |= {"share": self.shares, "profit": self.profits}
            if self.constraints is not None:
                table["shadow cost"] = self.shadow_costs
            if any(np.any(on) for on in notes.values()):
                table["note"] = np.select(list(map(np.asarray, notes.values())), list(notes), "")
            blocks.append(table)
        return blocks


def map_by_product(function: Callable[[Array], Array], solution: Solution) -> Solution:
    """`solution`, with `function` applied to each array that has an entry for each product."""
    changes = {name: jax.tree.map(function, getattr(solution, name)) for name in BY_PRODUCT}
    return dataclasses.replace(solution, **changes)


def warn_about(solution: Solution, labels: np.ndarray | None = None) -> None:
    """Outside `jit`, say which markets failed, and which products unravel."""
    warn_if_failed(solution.status, labels)
    gone = solution._unravelled
    if gone is not None and is_concrete(gone) and np.any(np.asarray(gone)):
        places = [
            place[0] if len(place) == 1 else tuple(place) for place in np.argwhere(gone).tolist()
        ]
        warn(
            f"The market unravels for the products at positions {listing(places)}: their buyers "
            "cost so much more than the mean consumer that the price drives away over 99% of sales."
        )


def warn_if_failed(status: Status, labels: np.ndarray | None = None) -> None:
    """Outside `jit`, say which markets failed and why."""
    report_failures(status.code)
    if not is_concrete(status) or not (failed := np.flatnonzero(np.asarray(status))).size:
        return
    if not status.shape:
        warn(str(status))
        return
    names = listing(failed if labels is None else labels[failed])
    warn(
        f"{failed.size} of {status.code.size} markets failed",
        Advice(f": {names}"),
        ".",
        Advice(f"\n{status}"),
    )
