"""Which parameters are estimated, where the search for them starts, and within what bounds."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.demand.nests import parse_rho, parse_subnest_rho
from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.estimation import guesses
from jaxbertrand.estimation.bounds import check_keys, read_bounds, read_pair
from jaxbertrand.estimation.guesses import Guess
from jaxbertrand.estimation.parameter_vector import BLOCKS, ParameterVector
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.numerics.least_squares import Box
from jaxbertrand.panels.model import DemandModel, Parameters
from jaxbertrand.specification.data import ModelData
from jaxbertrand.specification.parameters import place_sigma, read_pi, read_sigma
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import as_vector, entries, finder


class SearchSpace(NamedTuple):
    """The start of θ, its bounds and its `typical` size. Equal bounds hold an entry where it is."""

    vector: ParameterVector
    start: Float[Any, " P"]
    box: Box
    typical: Float[Any, " P"]

    @property
    def is_fixed(self) -> Bool[Any, " P"]:
        return self.box.lower == self.box.upper


class _ParameterBlock(NamedTuple):
    """Starting values and their labels, of which the `counted` ones are parameters."""

    values: Any
    labels: np.ndarray
    counted: Bool[np.ndarray, "..."]
    searched: Any = True

    @property
    def parameters(self) -> Float[Any, " n"]:
        return inputs.as_array(self.values).ravel()[self.counted.ravel()]


def read_search_space(
    data: ModelData,
    given: Mapping[str, Any],
    own: Any,
    earlier: Mapping[str, Guess],
    bounds: Any,
    needs_costs: bool,
) -> SearchSpace:
    """Starting values that are left out come from `earlier` estimates, or else are guessed.

    Args:
        given, own: the user's starting values by block, and those of their own parameters.
        needs_costs: whether costs are recovered, for which the price terms must be searched for.
    """
    if own is None:
        own = {name: guess.values for name, guess in earlier.items() if name not in BLOCKS}
    own_blocks = _own_blocks(own)
    bounds = check_keys(bounds, own_blocks)
    blocks = _demand_blocks(data, given, earlier, bounds.get("beta"), needs_costs) | own_blocks
    if (cost_terms := data.gmm_terms.cost_terms()) is not None:
        labels = np.array(cost_terms.labels, object)
        counted = np.ones(labels.size, bool)
        blocks["gamma"] = _ParameterBlock(np.zeros(labels.size), labels, counted, searched=False)
    parts = [block.parameters for block in blocks.values()]
    start = inputs.array_module(parts).concatenate(parts).astype(inputs.float_dtype())
    vector = _laid_out(data, blocks)
    lower, upper = read_bounds(bounds, vector, data.products)
    vector = dataclasses.replace(vector, fixed=lower == upper)

    # Only a start that was given holds a zero, so only a traced one makes the bounds traced.
    typed = [name for name in blocks if given.get(name) is not None]
    zeros = [
        block.parameters == 0 if name in typed else np.zeros(block.counted.sum(), bool)
        for name, block in blocks.items()
    ]
    xp = inputs.array_module(zeros)
    held_at_zero = xp.concatenate(zeros)
    searched = vector.searched
    is_users = searched & np.isin(vector.blocks, [*typed, *own_blocks])
    outside = is_users & ~held_at_zero & ((start < lower) | (start > upper))
    if inputs.is_concrete(outside) and outside.any():
        k = outside.argmax()
        raise ValueError(
            f"{vector.names[k]} starts at {start[k]:g}, outside its bounds [{lower[k]:g}, "
            f"{upper[k]:g}]."
        )
    box = Box(
        lower=xp.where(held_at_zero, 0, lower).astype(start.dtype)[searched],
        upper=xp.where(held_at_zero, 0, upper).astype(start.dtype)[searched],
    )
    typical = typical_sizes(data.demand, vector, start)[searched]
    return SearchSpace(vector, inputs.array_module(start).clip(start[searched], *box), box, typical)


def typical_sizes(
    demand: DemandModel, vector: ParameterVector, values: Float[Any, " V"]
) -> Float[Any, " V"]:
    """For Σ and Π, what would spread utility by about a half. For the others, their `values`."""
    by_term = guesses.taste_deviations(demand)
    xp = inputs.array_module(values, by_term)
    sigma_rows, _ = np.nonzero(vector.places["sigma"] >= 0)
    of_sigma = by_term[sigma_rows]
    of_pi = (by_term[:, None] / guesses.demographic_sizes(demand)[None])[vector.places["pi"] >= 0]
    first = vector.places["beta"].size  # Σ and Π follow β.
    last = first + of_sigma.size + of_pi.size
    others = xp.where(values == 0, 1, abs(values))
    return xp.concatenate([others[:first], of_sigma, of_pi, others[last:]]).astype(values.dtype)


def _laid_out(data: ModelData, blocks: Mapping[str, _ParameterBlock]) -> ParameterVector:
    """The parameters of each block in turn."""
    places = {}
    names: list[str] = []
    terms = []
    searched = []
    for name, block in blocks.items():
        order = np.cumsum(block.counted).reshape(block.counted.shape) - 1
        places[name] = np.where(block.counted, len(names) + order, -1)
        names += [name] * block.counted.sum()
        terms += block.labels[block.counted].tolist()
        searched.append((block.counted & block.searched)[block.counted])

    def by_nest(name: str, level: tuple[np.ndarray, np.ndarray] | None) -> Any:
        return None if level is None else np.broadcast_to(places[name], level[0].shape)

    demand = data.demand
    # `place_sigma` takes 0 for an entry that is no parameter.
    sigma = place_sigma(places["sigma"] + 1, demand.agents.nodes.shape[-1], data.first.nodes) - 1
    of_demand = Parameters(
        beta=places["beta"],
        sigma=sigma,
        pi=places["pi"],
        rho=by_nest("rho", demand.nests),
        subnest_rho=by_nest("subnest_rho", demand.subnests),
    )
    return ParameterVector(names, terms, places, of_demand, np.concatenate(searched))


def _own_blocks(given: Any) -> dict[str, _ParameterBlock]:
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
        blocks[name] = _ParameterBlock(value, np.array("", object), np.array(True))
    return blocks


def _demand_blocks(
    data: ModelData,
    given: Mapping[str, Any],
    earlier: Mapping[str, Guess],
    beta_bounds: Any,
    needs_costs: bool,
) -> dict[str, _ParameterBlock]:
    sigma = _sigma_block(data, given["sigma"], earlier.get("sigma"))
    pi = _pi_block(data, given["pi"], earlier.get("pi"))
    beta = _beta_block(data, given["beta"], earlier.get("beta"), beta_bounds, needs_costs)
    blocks = {"beta": beta, "sigma": sigma, "pi": pi}
    for name, column, level in (
        ("rho", "nesting_ids", data.demand.nests),
        ("subnest_rho", "subnesting_ids", data.demand.subnests),
    ):
        if level is not None:
            nests, _ = level
            blocks[name] = _rho_block(name, nests, given[name], earlier.get(name))
        elif given[name] is not None:
            raise ValueError(f"{name} needs a column {column!r} in products.")
    return blocks


def _sigma_block(data: ModelData, given: Any, earlier: Guess | None) -> _ParameterBlock:
    terms = np.array(data.demand.random.labels, object)
    diagonal = np.eye(terms.size, dtype=bool)
    if given is None:
        start = earlier or guesses.sigma(data.demand, data.first.nodes)
    else:
        is_diagonal = entries("sigma", given) is not None or np.ndim(given) == 1
        possible = diagonal if is_diagonal else np.tri(terms.size, dtype=bool)
        start = _nonzero(read_sigma(given, terms.tolist(), data.products), possible)
    labels = np.where(diagonal, terms[:, None], terms[:, None] + ", " + terms)
    return _ParameterBlock(start.values, labels, start.counted)


def _pi_block(data: ModelData, given: Any, earlier: Guess | None) -> _ParameterBlock:
    terms = np.array(data.demand.random.labels, object)
    demographics = data.first.demographics
    if given is None:
        start = earlier or guesses.pi(data.demand, data.gmm_terms.effects("demand"))
    else:
        start = _nonzero(read_pi(given, terms.tolist(), demographics, data.products))
    labels = terms[:, None] + ", " + np.array(demographics, object)
    return _ParameterBlock(start.values, labels, start.counted)


def _rho_block(name: str, nests: np.ndarray, given: Any, earlier: Guess | None) -> _ParameterBlock:
    """One parameter for all `nests`, or one for each."""
    if given is None:
        start = earlier or _nonzero(np.array(guesses.RHO[name]))
    else:
        parse: Any = parse_rho if name == "rho" else parse_subnest_rho
        values = inputs.as_array(parse(given, nests, inputs.float_dtype()))
        is_by_nest = isinstance(given, Mapping) or np.size(given) > 1
        start = _nonzero(values if is_by_nest else values[0])
    labels = [str(nest) for nest in nests.tolist()] if start.counted.ndim else ""
    return _ParameterBlock(start.values, np.array(labels, object), start.counted)


def _nonzero(values: Any, possible: Any = True) -> Guess:
    """A traced value may be 0 or not, so it counts if it is `possible`; bounds then hold a 0."""
    counted = np.asarray(values) != 0 if inputs.is_concrete(values) else possible
    return Guess(values, np.broadcast_to(counted, values.shape))


def _beta_block(
    data: ModelData, given: Any, earlier: Guess | None, bounds: Any, needs_costs: bool
) -> _ParameterBlock:
    """A term is searched for if it has a start or a bound, or cannot be concentrated out."""
    demand = data.demand
    labels = list(demand.linear.labels)
    find = finder("beta", labels, lambda label: normal_label(label, data.products))
    values: list[Any] = [np.nan] * len(labels)
    if (named := entries("beta", given)) is not None:
        for key, value in as_vector(named).items():
            values[find(key[0])] = inputs.numbers(f"beta[{key[0]!r}]", value).reshape(())
    elif isinstance(given, list | tuple) and len(given) == len(labels):
        values = [inputs.numbers("beta", np.nan if v is None else v).reshape(()) for v in given]
    elif given is not None:
        array = inputs.numbers("beta", given).reshape(-1)
        inputs.check_shape("beta", array, "one for each linear term, or NaN", (len(labels),))
        values = list(inputs.as_array(array))
    has_start = np.array([not inputs.is_concrete(v) or not np.isnan(v) for v in values], bool)

    searched = has_start.copy()
    if needs_costs or demand.form is LogIncomePrice:
        searched |= np.isin(labels, list(demand.linear.forms))
    if isinstance(bounds, Mapping):
        searched[[find(label) for label in bounds]] = True
    elif bounds is not None:
        searched |= np.isfinite(read_pair("beta", bounds, (len(labels),))).any(axis=0)
    if earlier is not None and given is None:
        searched |= earlier.counted
    if (lacking := searched & ~has_start).any():
        guess = guesses.beta(demand) if earlier is None else earlier.values
        values = [guess[k] if lacking[k] else value for k, value in enumerate(values)]
    return _ParameterBlock(values, np.array(labels, object), np.ones(len(labels), bool), searched)
