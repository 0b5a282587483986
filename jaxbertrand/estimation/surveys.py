"""`Survey`: micro moments as conditional means, and their factors by market."""

import ast
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.formulas.choices import ChoiceColumns, mentions_inside, read_expression
from jaxbertrand.specification.data import ModelData
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import finder
from jaxbertrand.support.labels import as_list
from jaxbertrand.support.memory import check_dense

Factors = dict[str, Float[Any, "T n ..."]]
"""Arrays whose product is wanted, each under its further axes: s for the draws, and j and k for the
first and the second choice, of which the outside good is the first."""


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """Micro moments from one survey of consumers, for `estimate`.

    Args:
        observations: how many consumers were asked. It sets the weight of their means.
        means: `{("age", "minivan"): 41.2}` says that the mean age of minivan buyers is 41.2. Each
            side is an expression in columns of agents and products, and a key that is one
            expression is a mean over everyone asked. Product columns are 0 for the outside good,
            and `inside` is 1 for every product. `second(x)` is x for the second choice.
        markets: those that the survey covers; by default all. They count equally.
        weights: an expression for the chance of being asked, such as "inside" for buyers alone.

    Examples:
        >>> means = {("age", "minivan"): 41.2, ("second(minivan)", "minivan"): 0.6}
        >>> print(jb.Survey(500, means).names)
        ['E[age | minivan]', 'E[second(minivan) | minivan]']
    """

    observations: Any
    means: Mapping[str | tuple[str, str], Any]
    _: dataclasses.KW_ONLY
    markets: Any = None
    weights: str = "1"

    def __post_init__(self) -> None:
        count = inputs.numbers("observations", self.observations)
        inputs.check_shape("observations", count, "one number", ())
        inputs.check_values("observations", count, lambda n: np.isfinite(n) & (n > 0), "above 0")
        means = self.means.to_dict() if hasattr(self.means, "to_dict") else self.means
        if not isinstance(means, Mapping) or not means:
            raise TypeError('means must be a mapping such as {("age", "minivan"): 41.2}.')
        object.__setattr__(self, "means", dict(means))
        for key, mean in means.items():
            sides = key if isinstance(key, tuple) and len(key) == 2 else (key,)
            if not all(isinstance(side, str) for side in sides):
                raise TypeError(
                    f"means has the key {key!r}; expected an expression, or two of them."
                )
            inputs.check_shape(
                f"means[{key!r}]", inputs.numbers(f"means[{key!r}]", mean), "one number", ()
            )
            inputs.check_finite(f"means[{key!r}]", mean)
        if not isinstance(self.weights, str):
            raise TypeError(
                f'weights must be an expression such as "inside", got {self.weights!r}.'
            )
        for text in (self.weights, *(side for pair in _pairs(self) for side in pair)):
            read_expression(text)

    @property
    def names(self) -> list[str]:
        """Those of the means."""
        return [f"E[{v}]" if given == "1" else f"E[{v} | {given}]" for v, given in _pairs(self)]


def _pairs(survey: Survey) -> list[tuple[str, str]]:
    """The expressions for each mean's value and for its condition."""
    return [(key, "1") if isinstance(key, str) else key for key in survey.means]


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """A survey on a model's markets.

    `parts` has each mean's value times its condition, then each condition, and then 1. `weights`
    has one row, for the chance of being asked.
    """

    survey: Survey
    covered: Int[np.ndarray, " T"]
    parts: Factors
    weights: Factors

    @classmethod
    def of(cls, survey: Survey, data: ModelData) -> "Sample":
        layout = data.demand.layout
        if data.demand.spending:
            raise ValueError(
                "Surveys cannot go with spending shares, which are no choices of a buyer."
            )
        covered = np.arange(len(layout.market_ids))
        if survey.markets is not None:
            find = finder("markets", layout.market_ids.tolist())
            covered = np.unique([find(market) for market in as_list(survey.markets)]).astype(int)
            if not covered.size:
                raise ValueError("markets is empty; expected those that the survey covers.")
        columns = ChoiceColumns(data.products, data.first.agents, layout, covered)
        factors = functools.cache(lambda text: _factors(columns, text))
        asked = factors(survey.weights)
        _check_chances(f"weights, {survey.weights!r},", asked)
        parts: list[Sequence[_SurveyFactor]] = [
            factors(value) + factors(given) for value, given in _pairs(survey)
        ]
        parts += [factors(given) for _, given in _pairs(survey)]
        for name, (_, given) in zip(survey.names, _pairs(survey), strict=True):
            _check_chances(f"The condition of {name}", factors(given) + asked)
        stacked = _stacked([_finite(part, asked) for part in (*parts, [])], columns)
        _warn_about_outside_good(survey, columns, factors)
        return cls(survey, covered, stacked, _stacked([_finite(asked, [])], columns))


def _warn_about_outside_good(
    survey: Survey, columns: ChoiceColumns, factors: Callable[[str], list["_SurveyFactor"]]
) -> None:
    """Warn of a comparison that counts the outside good, unless `inside` or another factor says
    what is to become of it."""
    for name, (value, given) in zip(survey.names, _pairs(survey), strict=True):
        stated = mentions_inside([value, given, survey.weights])
        for text, beside in ((value, [value, given]), (given, [given]), (survey.weights, [])):
            counted = [f for part in (*beside, survey.weights) for f in factors(part)]
            for comparison, choice in columns.met_by_outside_good(text):
                if choice in stated or any(factor.excludes(choice) for factor in counted):
                    continue
                inside = "inside" if choice == "first" else "second(inside)"
                inputs.warn(
                    f"In {name}, {comparison!r} holds for the outside good, whose columns are 0 "
                    f"and which has no label. So it counts those whose {choice} choice is to buy "
                    f"nothing. To leave them out, multiply it by {inside}. To count them without "
                    f"this warning, multiply it by {inside} and add 1 - {inside}."
                )


@dataclasses.dataclass(frozen=True, eq=False)
class _SurveyFactor:
    """A factor of the expression `text`, by market, draw, first choice and second choice."""

    text: str
    values: Float[Any, "#T #S #J #K"]

    @property
    def axes(self) -> str:
        sizes = self.values.shape[1:]
        return "".join(axis for axis, size in zip("sjk", sizes, strict=True) if size > 1) or "s"

    def excludes(self, choice: str) -> bool:
        """Whether it is 0 for the outside good as the "first" or the "second" choice."""
        outside = self.values[:, :, 0] if choice == "first" else self.values[..., 0]
        return inputs.is_concrete(outside) and not outside.any()


def _factors(columns: ChoiceColumns, text: str) -> list[_SurveyFactor]:
    """A product's factors are kept apart, so that few need more than one axis."""

    def split(node: ast.expr) -> list[Any]:
        match node:
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return split(left) + split(right)
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return split(left) + [1 / divisor for divisor in split(right)]
        return [columns.evaluate(text, node)]

    with np.errstate(all="ignore"):
        factors = [_SurveyFactor(text, values) for values in split(read_expression(text))]
    columns.check_labels(text)
    return factors


def _by_axes(factors: Sequence[_SurveyFactor]) -> dict[str, Any]:
    kinds = dict.fromkeys(factor.axes for factor in factors)
    return {axes: math.prod(f.values for f in factors if f.axes == axes) for axes in kinds}


def _check_chances(name: str, factors: Sequence[_SurveyFactor]) -> None:
    for values in filter(inputs.is_concrete, _by_axes(_finite(factors, [])).values()):
        if (values < 0).any() or not values.any():
            fault = "is negative for some consumers" if values.any() else "holds for nobody asked"
            raise ValueError(f"{name} {fault}.")


def _finite(
    factors: Sequence[_SurveyFactor], others: Sequence[_SurveyFactor]
) -> list[_SurveyFactor]:
    """A factor need have no value where another is 0, as log(x) has none for the outside good."""

    def mended(factor: _SurveyFactor) -> _SurveyFactor:
        values = factor.values
        if inputs.is_concrete(values) and np.isfinite(values).all():
            return factor
        for other in (*factors, *others):
            xp = inputs.array_module(values, other.values)
            if other is not factor and np.less_equal(other.values.shape, values.shape).all():
                values = xp.where((other.values == 0) & ~xp.isfinite(values), 0, values)
        if inputs.is_concrete(values) and not np.isfinite(values).all():
            raise ValueError(
                f"{factor.text!r} has no finite value for some choice that the survey counts. "
                "Product columns are 0 for the outside good, so a log or a ratio of them needs a "
                'condition such as "inside".'
            )
        return _SurveyFactor(factor.text, values)

    return list(map(mended, factors))


def _stacked(parts: Sequence[Sequence[_SurveyFactor]], columns: ChoiceColumns) -> Factors:
    products = [_by_axes(part) for part in parts]
    dtype = inputs.float_dtype()
    stacks = {}
    for axes in sorted({"s"}.union(*products)):
        shape = [
            size if axis in f"t{axes}" else 1
            for axis, size in zip("tsjk", columns.shape, strict=True)
        ]
        cure = "Write it as a product of terms in agents, in the first choice and in the second."
        check_dense("A survey's expression", (len(parts), *shape), dtype, cure)
        xp = inputs.array_module(products)
        rows = [xp.broadcast_to(product.get(axes, 1), shape).astype(dtype) for product in products]
        sizes = (columns.shape["tsjk".index(axis)] for axis in axes)
        stacks[axes] = xp.stack(rows, axis=1).reshape(shape[0], len(parts), *sizes)
    return stacks
