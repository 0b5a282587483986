"""Match pandas series and dataframes to each other by label, along named axes."""

from typing import Any

import numpy as np

from jaxbertrand.support.inputs import kept_beside, warn


class Alignment:
    """The order of each axis, such as products (J) or draws (S), as the inputs so far set it.

    The first input on an axis gives its order. A later one with the same labels is put in that
    order. One that shares no label with any before it can only go by position.
    """

    def __init__(self, lost: bool = False) -> None:
        self._labels: dict[str, tuple[Any, ...]] = {}
        self._lost = lost

    @classmethod
    def of(cls, owner: Any) -> "Alignment":
        """A copy of what `owner` kept."""
        kept = kept_beside(owner).get("alignment")
        alignment = cls(lost=kept is None or kept._lost)
        alignment._labels = {} if kept is None else dict(kept._labels)
        return alignment

    def keep_in(self, owner: Any) -> None:
        """It is no field of `owner`, so that labels cause no recompilation."""
        kept_beside(owner)["alignment"] = self

    def join(self, other: "Alignment", name: str, own_name: str) -> "Alignment":
        """This with the labels of `other`, which must be in this order already."""
        for axis, theirs in other._labels.items():
            ours = self._labels.get(axis, ())
            new = [labels for labels in theirs if not any(map(labels.equals, ours))]
            if any(set(labels) == set(known) for labels in new for known in ours):
                raise ValueError(
                    f"{name} has the labels of {own_name} in another order. Reindex its inputs."
                )
            self._labels[axis] = (*ours, *new)
        return self

    def __call__(self, name: str, value: Any, axes: str) -> Any:
        """`value` in the order so far. `axes` has a letter for each of its axes."""
        if not is_pandas(value):
            if value is not None and not np.isscalar(value):
                self._labels = dict.fromkeys(axes, ()) | self._labels
            return value
        for position, (axis, labels) in enumerate(zip(axes, value.axes, strict=False)):
            if len(labels) > 1:
                value = self._match(name, value, position, axis)
        return value

    def by_product(self, name: str, value: Any) -> Any:
        """As a call, for one entry a product. In a batch, each market has products of its own."""
        return self(name, value, "TJ" if is_pandas(value) and value.ndim == 2 else "J")

    def _match(self, name: str, value: Any, position: int, axis: str) -> Any:
        labels = value.axes[position]
        known = self._labels.get(axis)
        for wanted in known or ():
            if labels.equals(wanted):
                return value
            if len(wanted) != len(labels):  # That is for the caller to name.
                continue
            shared = set(labels) & set(wanted)
            if len(shared) == len(labels):
                return value.take(labels.get_indexer(wanted), axis=position)
            if shared and not (_is_default(labels) or _is_default(wanted)):
                odd = next((label for label in labels if label not in shared), None)
                fault = "repeats a label" if odd is None else f"has the label {odd!r}"
                raise ValueError(
                    f"{name} {fault}, and so cannot be matched to the labels of the other inputs. "
                    "Reindex it, or pass .to_numpy() if it is in their order."
                )
        in_doubt = self._lost or (known is not None and labels.dtype.kind in "iu")
        if in_doubt and not labels.is_monotonic_increasing:
            warn(
                f"{name} has an unsorted index, and there are no such labels to match it to. It "
                "is read in its own order; pass .to_numpy() if that is right."
            )
        self._labels[axis] = (*(known or ()), labels)
        return value


def is_pandas(value: Any) -> bool:
    return hasattr(type(value), "iloc")


def keep_labelled(owner: Any, **arguments: Any) -> None:
    """Keep those of a constructor's arguments that have labels, for whoever matches them later."""
    if labelled := {name: value.copy() for name, value in arguments.items() if is_pandas(value)}:
        kept_beside(owner)["labelled"] = labelled


def as_given(owner: Any, name: str, otherwise: Any) -> Any:
    """An argument that `keep_labelled` kept."""
    return kept_beside(owner).get("labelled", {}).get(name, otherwise)


def _is_default(labels: Any) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
