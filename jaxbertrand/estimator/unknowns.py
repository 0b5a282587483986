"""Which parameters are estimated, where they start, and their bounds."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.demand.nests import parse_rho, parse_subnest_rho
from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.estimator import guesses
from jaxbertrand.numerics.least_squares import Box
from jaxbertrand.panels.model import Parameters
from jaxbertrand.panels.specification import Specification
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import as_vector, entries, finder, suggestion
from jaxbertrand.tables.estimates import place_sigma, read_pi, read_sigma
from jaxbertrand.tables.formulas import normal_label

BLOCKS = ("beta", "sigma", "pi", "rho", "subnest_rho", "gamma")
MOST_RHO = 0.99


@dataclasses.dataclass(frozen=True, eq=False)
class Vector:
    """All the parameters as one vector, in the order of the table of estimates.

    Attributes:
        blocks, terms: for each, its name in `BLOCKS` and what it multiplies.
        places: for each block, the position of each of its entries, or −1 for one that stays 0.
        demand: those positions as the model takes its parameters.
        searched: whether the optimiser moves it. The others are concentrated out.
    """

    blocks: list[str]
    terms: list[str]
    places: dict[str, Int[np.ndarray, "..."]]
    demand: Parameters
    searched: Bool[np.ndarray, " V"]

    @property
    def names(self) -> list[str]:
        return [f"{b}[{t}]" if t else b for b, t in zip(self.blocks, self.terms, strict=True)]

    def searched_places(self) -> Parameters:
        """As `demand`, but positions among the searched parameters."""
        position = np.append(np.where(self.searched, np.cumsum(self.searched) - 1, -1), -1)
        return jax.tree.map(lambda places: position[places], self.demand)


def pick(places: Any, values: Float[Any, "... V"], fill: float = 0) -> Any:
    """The entries of `values` at a tree of `places`, with `fill` at −1."""
    xp = inputs.array_module(values, places)
    values = xp.asarray(values)
    padded = xp.concatenate([values, xp.full((*values.shape[:-1], 1), fill, values.dtype)], -1)
    return jax.tree.map(lambda at: padded[..., at], places)


class Unknowns(NamedTuple):
    """`start` and `box` are for the searched parameters. Equal bounds hold one where it is."""

    vector: Vector
    start: Float[Any, " P"]
    box: Box


class _Block(NamedTuple):
    """Starting values and their labels, of which the `counted` ones are parameters."""

    values: Any
    labels: np.ndarray
    counted: Bool[np.ndarray, "..."]


def read_unknowns(
    model: Specification, given: Mapping[str, Any], bounds: Any, costs: Sequence[str] | None
) -> Unknowns:
    """`given` has the starting values by block, and `costs` the labels of any supply terms."""
    bounds = _check_bounds(bounds)
    blocks = _starting_blocks(model, given, bounds.get("beta"), costs is not None)
    places, terms = {}, []
    names: list[str] = []
    if costs is not None:
        blocks["gamma"] = _Block(
            np.full(len(costs), np.nan), np.array(costs, object), np.ones(len(costs), bool)
        )
    for name, block in blocks.items():
        order = np.cumsum(block.counted).reshape(block.counted.shape) - 1
        places[name] = np.where(block.counted, len(names) + order, -1)
        terms += block.labels[block.counted].tolist()
        names += [name] * block.counted.sum()
    xp = inputs.array_module([block.values for block in blocks.values()])
    start = xp.concatenate(
        [xp.asarray(b.values).ravel()[b.counted.ravel()] for b in blocks.values()]
    )
    start = start.astype(inputs.float_dtype())

    searched = ~np.isin(names, ["beta", "gamma"])
    searched[places["beta"]] = _searched_beta(blocks["beta"].values)
    vector = Vector(names, terms, places, _as_the_model_takes(model, places), searched)
    lower, upper = _limits(model, vector, bounds)
    if (
        inputs.is_concrete(start)
        and (outside := searched & ((start < lower) | (start > upper))).any()
    ):
        guessed = np.array([given.get(name) is None for name in names])
        if (faults := np.flatnonzero(outside & ~guessed & (start != 0))).size:
            k = faults[0]
            raise ValueError(
                f"{vector.names[k]} starts at {start[k]:g}, outside its bounds [{lower[k]:g}, "
                f"{upper[k]:g}]."
            )
    held = start == 0
    box = Box(*(xp.where(held, 0, side).astype(start.dtype)[searched] for side in (lower, upper)))
    return Unknowns(vector, xp.clip(start[searched], *box), box)


def _searched_beta(values: Sequence[Any]) -> list[bool]:
    return [not inputs.is_concrete(value) or not np.isnan(value) for value in values]


def _starting_blocks(
    model: Specification, given: Mapping[str, Any], beta_bounds: Any, supply: bool
) -> dict[str, _Block]:
    demand, table = model._model, model._products
    linear, random = (np.array(d.labels, object) for d in (demand.linear, demand.random))
    traits = np.array(model._demographics, object)
    sigma, pi = given["sigma"], given["pi"]
    if sigma is None and pi is None:
        pi = guesses.pi(demand)
    diagonal = not inputs.is_concrete(sigma) and (
        entries("sigma", sigma) is not None or np.ndim(sigma) == 1
    )
    sigma = read_sigma(
        guesses.sigma(demand, model._nodes) if sigma is None else sigma, random.tolist(), table
    )
    pi = read_pi(guesses.pi(demand) if pi is None else pi, random.tolist(), traits.tolist(), table)
    pairs = np.where(
        np.eye(random.size, dtype=bool), random[:, None], random[:, None] + ", " + random
    )
    shape = np.eye(random.size, dtype=bool) if diagonal else np.tri(random.size, dtype=bool)
    blocks = {
        "beta": _Block(_beta(model, given["beta"], beta_bounds, supply), linear, linear == linear),
        "sigma": _Block(sigma, pairs, _nonzero(sigma, shape)),
        "pi": _Block(pi, random[:, None] + ", " + traits, _nonzero(pi, np.ones(pi.shape, bool))),
    }
    levels: dict[str, Any] = {
        "rho": (demand.nests, parse_rho),
        "subnest_rho": (demand.subnests, parse_subnest_rho),
    }
    for name, (level, parse) in levels.items():
        if level is None and given[name] is not None:
            column = "nesting_ids" if name == "rho" else "subnesting_ids"
            raise ValueError(f"{name} needs a column {column!r} in products.")
        if level is not None:
            groups, _ = level
            value = guesses.RHO[name] if given[name] is None else given[name]
            values = inputs.as_array(parse(value, groups, inputs.float_dtype()))
            labels = np.array([str(group) for group in groups.tolist()], object)
            if not isinstance(value, Mapping) and np.size(value) == 1:
                values, labels = values[0], np.array("", object)
            blocks[name] = _Block(values, labels, _nonzero(values, np.ones(values.shape, bool)))
    return blocks


def _nonzero(values: Any, otherwise: Bool[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    """A traced value may be 0 or not, so it counts, and is held by its bounds if it is."""
    return np.asarray(np.asarray(values) != 0) if inputs.is_concrete(values) else otherwise


def _beta(model: Specification, given: Any, bounds: Any, supply: bool) -> list[Any]:
    """A start for each linear term that cannot be concentrated out, and NaN for the others."""
    demand, labels = model._model, list(model._model.linear.labels)
    find = finder("beta", labels, lambda label: normal_label(label, model._products))
    values: list[Any] = [np.nan] * len(labels)
    if (named := entries("beta", given)) is not None:
        for (label, *_), value in as_vector(named).items():
            values[find(label)] = inputs.numbers(f"beta[{label!r}]", value).reshape(())
    elif given is not None:
        given = [np.nan if v is None else v for v in given] if isinstance(given, list) else given
        array = inputs.numbers("beta", given).reshape(-1)
        inputs.check_shape("beta", array, "one for each linear term, or NaN", (len(labels),))
        values = list(array)
    needed = np.array([label in demand.linear.forms for label in labels], bool)
    needed &= supply or demand.form is LogIncomePrice
    if isinstance(bounds, Mapping):
        needed[[find(label) for label in bounds]] = True
    elif bounds is not None:
        needed |= np.isfinite(_pair("beta", bounds, (len(labels),))).any(axis=0)
    lacking = needed & ~np.array(_searched_beta(values), bool)
    guess = guesses.beta(demand) if lacking.any() else values
    return [guess[k] if lacking[k] else value for k, value in enumerate(values)]


def _as_the_model_takes(model: Specification, places: Mapping[str, np.ndarray]) -> Parameters:
    demand = model._model
    sigma = place_sigma(places["sigma"] + 1, demand.agents.nodes.shape[-1], model._nodes) - 1
    rho, subnest_rho = (
        None if level is None else np.broadcast_to(places[name], level[0].shape)
        for name, level in (("rho", demand.nests), ("subnest_rho", demand.subnests))
    )
    return Parameters(places["beta"], sigma, places["pi"], rho, subnest_rho)


def _check_bounds(bounds: Any) -> Mapping[str, Any]:
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        raise TypeError(f'bounds must be a mapping such as {{"sigma": (0, None)}}, got {bounds!r}.')
    if faults := [name for name in bounds if name not in BLOCKS[:-1]]:
        raise ValueError(
            f"bounds has the key {faults[0]!r}; expected one of {BLOCKS[:-1]}."
            f"{suggestion(faults[0], BLOCKS[:-1])}"
        )
    return bounds


def _limits(model: Specification, vector: Vector, bounds: Mapping[str, Any]) -> Box:
    nested = np.isin(vector.blocks, ["rho", "subnest_rho"])
    limits = np.array([np.where(nested, 0, -np.inf), np.where(nested, MOST_RHO, np.inf)])
    for name, given in bounds.items():
        if name not in vector.blocks:
            raise ValueError(f"bounds has an entry for {name}, but no {name} is estimated.")
        places = vector.places[name]
        if not isinstance(given, Mapping):
            pair = _pair(name, given, places.shape)[:, places >= 0]
            limits[:, places[places >= 0]] = np.where(
                np.isnan(pair), limits[:, places[places >= 0]], pair
            )
            continue
        at = places[places >= 0]
        find = finder(f"bounds[{name!r}]", [vector.terms[k] for k in at], lambda t: _key(t, model))
        for label, given_pair in given.items():
            k, pair = at[find(label)], _pair(name, given_pair, ())
            limits[:, k] = np.where(np.isnan(pair), limits[:, k], pair)
    if (
        faults := np.flatnonzero(
            (limits[0] > limits[1]) | (nested & ((limits[0] < 0) | (limits[1] >= 1)))
        )
    ).size:
        k = faults[0]
        raise ValueError(
            f"The bounds of {vector.names[k]} are [{limits[0, k]:g}, {limits[1, k]:g}]; expected "
            f"the lower one first{', and both in [0, 1)' * bool(nested[k])}."
        )
    return Box(*limits)


def _key(label: Any, model: Specification) -> str:
    parts = label if isinstance(label, tuple) else str(label).split(", ")
    return ", ".join(dict.fromkeys(normal_label(part, model._products) for part in parts))


def _pair(name: str, given: Any, shape: tuple[int, ...]) -> Float[np.ndarray, "2 ..."]:
    """A lower and an upper bound in `shape`, with NaN for the default."""
    if not isinstance(given, Sequence | np.ndarray) or len(given) != 2:
        raise TypeError(f"bounds[{name!r}] must be a pair (lower, upper), got {given!r}.")

    def side(value: Any) -> np.ndarray:
        array = np.asarray(
            inputs.numbers(f"bounds[{name!r}]", np.nan if value is None else value), float
        )
        if name == "sigma" and array.shape == shape[:1]:  # It bounds the diagonal.
            return np.where(np.eye(len(array), dtype=bool), array, np.nan)
        array = array.reshape(shape) if array.size == np.prod(shape) else array
        inputs.check_shape(f"bounds[{name!r}]", array, f"one for each entry of {name}", shape, ())
        return np.broadcast_to(array, shape)

    return np.array([side(value) for value in given])
