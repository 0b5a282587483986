"""Which parameters are estimated, where they start, and their bounds."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.demand.nests import parse_rho, parse_subnest_rho
from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.estimation import guesses
from jaxbertrand.estimation.guesses import Guess
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.least_squares import Box
from jaxbertrand.panels.model import Model, Parameters
from jaxbertrand.specification.parameters import place_sigma, read_beta, read_pi, read_sigma
from jaxbertrand.specification.specification import Specification
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import as_vector, entries, finder, suggestion

BLOCKS = ("beta", "sigma", "pi", "rho", "subnest_rho", "gamma")
MOST_RHO = 0.99


@dataclasses.dataclass(frozen=True, eq=False)
class Vector:
    """All the parameters as one vector, in the order of the table of estimates.

    Attributes:
        blocks, terms: for each, its name in `BLOCKS` or the user's own, and what it multiplies.
        places: for each block, the position of each of its entries, or −1 for one that stays 0.
        demand: those positions as the model takes its parameters.
        searched: whether the optimiser moves it. The others are concentrated out.
        fixed: whether equal bounds hold it. It is None in an old file.
    """

    blocks: list[str]
    terms: list[str]
    places: dict[str, Int[np.ndarray, "..."]]
    demand: Parameters
    searched: Bool[np.ndarray, " V"]
    fixed: Bool[np.ndarray, " V"] | None = None

    @property
    def names(self) -> list[str]:
        return [f"{b}[{t}]" if t else b for b, t in zip(self.blocks, self.terms, strict=True)]

    def searched_places(self) -> Parameters:
        """As `demand`, but positions among the searched parameters."""
        return jax.tree.map(self._among_searched, self.demand)

    @property
    def own(self) -> list[str]:
        """The names of the user's own parameters."""
        return [name for name in self.blocks if name not in BLOCKS]

    def own_places(self) -> Int[np.ndarray, " Q"]:
        """Their positions among the searched parameters."""
        return self._among_searched(np.array([self.places[name] for name in self.own], int))

    def searched_terms(self, linear: Float[Any, "N K1"]) -> Float[Any, "N P"]:
        """The `linear` term that each searched parameter multiplies, or zeros."""
        places = self._among_searched(self.places["beta"])
        chosen = places[:, None] == np.arange(self.searched.sum())[None]
        return matmul(linear, chosen.astype(linear.dtype))

    def _among_searched(self, places: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        return np.append(np.where(self.searched, np.cumsum(self.searched) - 1, -1), -1)[places]


def pick(places: Any, values: Float[Any, "... V"], fill: float = 0) -> Any:
    """The entries of `values` at a tree of `places`, with `fill` at −1."""
    xp = inputs.array_module(values, places)
    values = xp.asarray(values)
    padded = xp.concatenate([values, xp.full((*values.shape[:-1], 1), fill, values.dtype)], -1)
    return jax.tree.map(lambda at: padded[..., at], places)


class Unknowns(NamedTuple):
    """The arrays are for the searched parameters. Equal bounds hold one where it is."""

    vector: Vector
    start: Float[Any, " P"]
    box: Box
    typical: Float[Any, " P"]


class _Block(NamedTuple):
    """Starting values and their labels, of which the `counted` ones are parameters."""

    values: Any
    labels: np.ndarray
    counted: Bool[np.ndarray, "..."]
    searched: Any = True

    @property
    def parameters(self) -> Float[Any, " n"]:
        return inputs.as_array(self.values).ravel()[self.counted.ravel()]


def read_unknowns(
    model: Specification,
    given: Mapping[str, Any],
    own: Any,
    earlier: Mapping[str, Guess] | None,
    bounds: Any,
    needs_costs: bool,
) -> Unknowns:
    """`given` has the starting values by block, and `own` those of the user's own parameters. Any
    that are left out come from `earlier` estimates, or else are guessed."""
    earlier = earlier or {}
    own = {k: v.values for k, v in earlier.items() if k not in BLOCKS} if own is None else own
    bounds = _check_bounds(bounds, own := _own_blocks(own))
    blocks = _starting_blocks(model, given, earlier, bounds.get("beta"), needs_costs) | own
    places = {}
    terms = []
    names: list[str] = []
    if (costs := model._estimation.cost_terms()) is not None:
        count = len(costs.labels)
        blocks["gamma"] = _Block(
            np.zeros(count), np.array(costs.labels, object), np.ones(count, bool), False
        )
    for name, block in blocks.items():
        order = np.cumsum(block.counted).reshape(block.counted.shape) - 1
        places[name] = np.where(block.counted, len(names) + order, -1)
        terms += block.labels[block.counted].tolist()
        names += [name] * block.counted.sum()
    parts = [block.parameters for block in blocks.values()]
    start = inputs.array_module(parts).concatenate(parts).astype(inputs.float_dtype())
    searched = np.concatenate([(b.counted & b.searched)[b.counted] for b in blocks.values()])

    vector = Vector(names, terms, places, _as_the_model_takes(model, places), searched)
    lower, upper = _limits(model, vector, bounds)
    vector = dataclasses.replace(vector, fixed=lower == upper)
    # Only a start that was given holds a zero, so only a traced one makes the bounds traced.
    typed = {name for name in blocks if given.get(name) is not None}
    zeros = [
        b.parameters == 0 if k in typed else np.zeros(b.counted.sum(), bool)
        for k, b in blocks.items()
    ]
    held = inputs.array_module(zeros).concatenate(zeros)
    outside = (
        searched & np.isin(names, [*typed, *own]) & ~held & ((start < lower) | (start > upper))
    )
    if inputs.is_concrete(outside) and outside.any():
        k = outside.argmax()
        raise ValueError(
            f"{vector.names[k]} starts at {start[k]:g}, outside its bounds [{lower[k]:g}, "
            f"{upper[k]:g}]."
        )
    xp = inputs.array_module(held)
    box = Box(*(xp.where(held, 0, side).astype(start.dtype)[searched] for side in (lower, upper)))
    typical = typical_sizes(model._model, vector, start)[searched]
    return Unknowns(vector, inputs.array_module(start).clip(start[searched], *box), box, typical)


def typical_sizes(model: Model, vector: Vector, values: Float[Any, " V"]) -> Float[Any, " V"]:
    """For Σ and Π, what would spread utility by about a half. For the others, their `values`."""
    spread = guesses.taste_spreads(model)
    xp = inputs.array_module(values, spread)
    by_pi = spread[:, None] / guesses.demographic_sizes(model)[None]
    of_sigma = spread[np.nonzero(vector.places["sigma"] >= 0)[0]]
    of_pi = by_pi[vector.places["pi"] >= 0]
    first = vector.places["beta"].size  # Σ and Π follow β.
    last = first + of_sigma.size + of_pi.size
    others = xp.where(values == 0, 1, abs(values))
    return xp.concatenate([others[:first], of_sigma, of_pi, others[last:]]).astype(values.dtype)


def _own_blocks(given: Any) -> dict[str, _Block]:
    if not isinstance(given, Mapping):
        raise TypeError(f'parameters must be a mapping such as {{"weight": 0.5}}, got {given!r}.')
    blocks = {}
    for name, value in given.items():
        if not isinstance(name, str) or name in BLOCKS:
            raise ValueError(
                f"parameters has the key {name!r}; expected a name not among {BLOCKS}."
            )
        value = inputs.numbers(f"parameters[{name!r}]", value)
        inputs.check_shape(f"parameters[{name!r}]", value, "one number", ())
        inputs.check_finite(f"parameters[{name!r}]", value)
        blocks[name] = _Block(value, np.array("", object), np.array(True))
    return blocks


def _starting_blocks(
    model: Specification,
    given: Mapping[str, Any],
    earlier: Mapping[str, Guess],
    beta_bounds: Any,
    needs_costs: bool,
) -> dict[str, _Block]:
    demand = model._model
    table = model._products
    linear, random = (np.array(d.labels, object) for d in (demand.linear, demand.random))
    traits = np.array(model._demographics, object)
    if (sigma := given["sigma"]) is None:
        sigma = earlier.get("sigma") or guesses.sigma(demand, model._nodes)
    else:
        diagonal = entries("sigma", sigma) is not None or np.ndim(sigma) == 1
        shape = np.eye(random.size, dtype=bool) if diagonal else np.tri(random.size, dtype=bool)
        sigma = _typed(read_sigma(sigma, random.tolist(), table), shape)
    if (pi := given["pi"]) is None:
        pi = earlier.get("pi") or guesses.pi(demand, model._estimation.effects("demand"))
    else:
        pi = _typed(read_pi(pi, random.tolist(), traits.tolist(), table))
    pairs = np.where(
        np.eye(random.size, dtype=bool), random[:, None], random[:, None] + ", " + random
    )
    beta, searched = _beta(model, given["beta"], earlier.get("beta"), beta_bounds, needs_costs)
    blocks = {
        "beta": _Block(beta, linear, np.ones(linear.size, bool), searched),
        "sigma": _Block(sigma.values, pairs, sigma.counted),
        "pi": _Block(pi.values, random[:, None] + ", " + traits, pi.counted),
    }
    levels: dict[str, Any] = {
        "rho": (demand.nests, parse_rho),
        "subnest_rho": (demand.subnests, parse_subnest_rho),
    }
    for name, (level, parse) in levels.items():
        if level is None and given[name] is not None:
            column = "nesting_ids" if name == "rho" else "subnesting_ids"
            raise ValueError(f"{name} needs a column {column!r} in products.")
        if level is None:
            continue
        groups, _ = level
        value = given[name]
        if value is None:
            rho = earlier.get(name) or _typed(np.array(guesses.RHO[name]))
        else:
            values = inputs.as_array(parse(value, groups, inputs.float_dtype()))
            rho = _typed(values if isinstance(value, Mapping) or np.size(value) > 1 else values[0])
        labels = np.array(
            [str(group) for group in groups.tolist()] if rho.counted.ndim else "", object
        )
        blocks[name] = _Block(rho.values, labels, rho.counted)
    return blocks


def _typed(values: Any, possible: Any = True) -> Guess:
    """A traced value may be 0 or not, so it counts if it is `possible`; bounds then hold a 0."""
    counted = np.asarray(values) != 0 if inputs.is_concrete(values) else possible
    return Guess(values, np.broadcast_to(counted, values.shape))


def _beta(
    model: Specification, given: Any, earlier: Guess | None, bounds: Any, needs_costs: bool
) -> tuple[list[Any], Bool[np.ndarray, " K1"]]:
    """A start for each linear term, and the terms that are not concentrated out."""
    demand = model._model
    labels = list(model._model.linear.labels)
    find = finder("beta", labels, lambda label: normal_label(label, model._products))
    values: list[Any] = [np.nan] * len(labels)
    if (named := entries("beta", given)) is not None:
        for (label, *_), value in as_vector(named).items():
            values[find(label)] = inputs.numbers(f"beta[{label!r}]", value).reshape(())
    elif isinstance(given, list | tuple) and len(given) == len(labels):
        values = [inputs.numbers("beta", np.nan if v is None else v).reshape(()) for v in given]
    elif given is not None:
        array = inputs.numbers("beta", given).reshape(-1)
        inputs.check_shape("beta", array, "one for each linear term, or NaN", (len(labels),))
        values = list(inputs.as_array(array))
    typed = np.array([not inputs.is_concrete(v) or not np.isnan(v) for v in values], bool)
    needed = np.array([label in demand.linear.forms for label in labels], bool)
    needed &= needs_costs or demand.form is LogIncomePrice
    if isinstance(bounds, Mapping):
        needed[[find(label) for label in bounds]] = True
    elif bounds is not None:
        needed |= np.isfinite(_pair("beta", bounds, (len(labels),))).any(axis=0)
    if earlier is not None and given is None:
        needed |= earlier.counted
    if (lacking := needed & ~typed).any():
        guess = guesses.beta(demand) if earlier is None else earlier.values
        values = [guess[k] if lacking[k] else value for k, value in enumerate(values)]
    return values, needed | typed


def _as_the_model_takes(model: Specification, places: Mapping[str, np.ndarray]) -> Parameters:
    demand = model._model
    sigma = place_sigma(places["sigma"] + 1, demand.agents.nodes.shape[-1], model._nodes) - 1
    rho, subnest_rho = (
        None if level is None else np.broadcast_to(places[name], level[0].shape)
        for name, level in (("rho", demand.nests), ("subnest_rho", demand.subnests))
    )
    return Parameters(places["beta"], sigma, places["pi"], rho, subnest_rho)


def _check_bounds(bounds: Any, own: Mapping[str, Any]) -> Mapping[str, Any]:
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        raise TypeError(f'bounds must be a mapping such as {{"sigma": (0, None)}}, got {bounds!r}.')
    known = (*BLOCKS[:-1], *own)
    if faults := [name for name in bounds if name not in known]:
        raise ValueError(
            f"bounds has the key {faults[0]!r}; expected one of {known}."
            f"{suggestion(faults[0], known)}"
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
            k = at[find(label)]
            pair = _pair(name, given_pair, ())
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
        if name == "sigma" and shape and array.shape in ((), shape[:1]):  # It bounds the diagonal.
            return np.where(np.eye(shape[0], dtype=bool), array, np.nan)
        array = array.reshape(shape) if array.size == np.prod(shape) else array
        inputs.check_shape(f"bounds[{name!r}]", array, f"one for each entry of {name}", shape, ())
        return np.broadcast_to(array, shape)

    return np.array([side(value) for value in given])


def true_values(
    model: Specification, vector: Vector, truth: Mapping[str, Any]
) -> Float[np.ndarray, " V"]:
    """Parameters by block, as `simulate` takes them, in the order of `vector`."""
    if faults := [name for name in dict.fromkeys(vector.blocks) if name not in truth]:
        raise ValueError(f"truth has no entry for {faults[0]!r}.")
    demand = model._model
    table = model._products
    costs = [
        term for block, term in zip(vector.blocks, vector.terms, strict=True) if block == "gamma"
    ]
    dtype = inputs.float_dtype()
    nests, subnests = (
        level[0] if level else np.zeros(0) for level in (demand.nests, demand.subnests)
    )
    readers: dict[str, Any] = {
        "beta": lambda given: read_beta(given, demand.linear.labels, table),
        "sigma": lambda given: read_sigma(given, demand.random.labels, table),
        "pi": lambda given: read_pi(given, demand.random.labels, model._demographics, table),
        "rho": lambda given: parse_rho(given, nests, dtype),
        "subnest_rho": lambda given: parse_subnest_rho(given, subnests, dtype),
        "gamma": lambda given: read_beta(given, costs, table, "gamma", "supply"),
    }
    values = np.full(len(vector.blocks), np.nan)
    for name in set(vector.blocks):
        places, true = np.broadcast_arrays(
            vector.places[name], readers.get(name, float)(truth[name])
        )
        values[places[places >= 0]] = true[places >= 0]
        if np.any(values[places[places >= 0]] != true[places >= 0]):
            raise ValueError(f"truth has several values of {name}, but only one was estimated.")
    return values
