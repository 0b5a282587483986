"""The columns of a specification as numbers, split into what moves with price and what does not."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.formulas.encoder import Encoder
from jaxbertrand.formulas.formula import INCOME_TERM, Formula, Variables
from jaxbertrand.support.inputs import array_module, is_concrete
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.layout import Groups, cells_by_product

PRICE_SCALES: dict[Any, Callable[[Any], Any]] = {
    LinearPrice: lambda p: p,
    LogPrice: lambda p: array_module(p).log(p),
}
"""The function of price that each form multiplies by −α."""


class Design(NamedTuple):
    """Columns as `constant + loading * f(price)`, and the form f of each that involves price.

    `data` has the table's columns that they were computed from, by header.
    """

    labels: Sequence[str]
    constant: Float[np.ndarray, "N K"]
    loading: Float[np.ndarray, "N K"]
    forms: dict[str, Any]
    data: Variables = {}


class TermMatrix(NamedTuple):
    """Columns of numbers with their labels."""

    labels: list[str]
    values: Float[Any, "N K"]

    def where(self, kept: Any) -> "TermMatrix":
        kept = np.asarray(kept, bool)
        return TermMatrix([self.labels[k] for k in np.flatnonzero(kept)], self.values[:, kept])

    def without(self, label: str) -> "TermMatrix":
        return self.where([own != label for own in self.labels])

    def beside(self, other: "TermMatrix") -> "TermMatrix":
        xp = array_module(self.values, other.values)
        return TermMatrix(self.labels + other.labels, xp.hstack([self.values, other.values]))


def read_columns(formula: Formula, table: Table, first: Table | None = None) -> TermMatrix:
    """A formula's columns as they are in the data, whatever they involve.

    If `table` is an edit of a `first` one, they keep what they learned from that.
    """
    variables = _read_variables(formula, table)
    reference = variables if first is None else _read_variables(formula, first)
    reference = {k: variables[k] if _is_stand_in(v) else v for k, v in reference.items()}
    encode = _encoder(formula, reference, table)
    values = encode(variables, table.length)
    _check_finite(table, encode, values)
    if first is not None:
        _check_edit(encode, reference, variables, table)
    if traced := _traced(variables, table):
        values = encode.with_traced(variables, traced, table.length)
    return TermMatrix(encode.labels, values)


def terms_reading(formula: Formula, table: Table, titles: Collection[str]) -> frozenset[str]:
    """The labels of a formula's columns that are computed from any column with these `titles`."""
    names = {name for name in formula.variables if table.title(name) in titles}
    if not names:
        return frozenset()
    encode = _encoder(formula, _read_variables(formula, table), table)
    pairs = zip(encode.labels, encode.reads, strict=True)
    return frozenset(label for label, read in pairs if read & names)


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """A formula on products.

    Attributes:
        reference: the data that fixed its categories and scales, if it has any.
        readable: whether it gives the columns of an edited table. One from PyBLP may not.
        intercept: whether it keeps its constant.
    """

    formula: Formula
    reference: Variables | None = None
    readable: bool = True
    intercept: bool = True

    @classmethod
    def parse(
        cls, name: str, terms: str | Sequence[str], table: Table, intercept: bool = True
    ) -> "Terms":
        """Without an `intercept`, as under fixed effects, that column is dropped."""
        formula = Formula.parse(name, terms, table)
        return cls(formula, _read_variables(formula, table), intercept=intercept)

    def read(self, table: Table, earlier: Design | None = None) -> Design:
        """The columns for the rows of `table`, which may be an edit of the `earlier` ones' data."""
        if not self.readable:
            raise ValueError(
                "PyBLP's labels do not describe the columns of an interaction of two categories, "
                "so products cannot be read by them. Build the panel with from_tables."
            )
        variables = _read_variables(self.formula, table)
        encode = _encoder(self.formula, self.reference or variables, table, self.intercept)
        observed = encode(variables, table.length)
        _check_finite(table, encode, observed)
        awaited = {name for name in variables if is_awaited(table, name)}
        if faults := sorted(awaited & encode.scaled):
            raise ValueError(
                f"{self.formula.name} scales {faults[0]!r} by its own values, which are not known."
            )
        prices = _numbers(table, "prices")
        design = _design(encode, variables, observed, prices, table)
        traced = {k: v for k, v in _traced(variables, table).items() if not table.is_price(k)}
        if traced:
            design = _traced_design(design, encode, variables, traced, table)
        if earlier is not None and not self.formula.trusted:
            self._check_against(earlier, encode, table)
        if earlier is not None:
            known = {table.title(header): column for header, column in earlier.data.items()}
            before = {k: known[table.title(k)] for k in variables if table.title(k) in known}
            _check_edit(encode, before, variables, table)
        data = {table.title(k): traced.get(k, v) for k, v in variables.items() if k != INCOME_TERM}
        return design._replace(data=data | {table.title("prices"): prices})

    def _check_against(self, earlier: Design, encode: Encoder, table: Table) -> None:
        """ξ is what the saved columns left, so other columns would shift utility without a word."""
        length, width = earlier.constant.shape
        agrees = len(encode.labels) == width
        data = {table.title(header): column for header, column in earlier.data.items()}
        data[INCOME_TERM] = np.zeros(length)
        titles = {name: table.title(name) for name in self.formula.variables}
        if agrees and self.reference and {*titles.values(), table.title("prices")} <= data.keys():
            variables = {name: data[title] for name, title in titles.items()}
            prices = data[table.title("prices")]
            again = _design(encode, variables, encode(variables, length), prices, table)
            old, new = (np.array([d.constant, d.loading]) for d in (earlier, again))
            agrees = np.allclose(new, old, 1e-5, 1e-5 * np.abs(old).max((0, 1)))
        if not agrees:
            raise ValueError(
                f"This panel came from a file, and its {self.formula.name} formula does not give "
                "the columns that were saved with it. Build the panel again with from_tables."
            )


def _encoder(
    formula: Formula, reference: Variables, table: Table, intercept: bool = True
) -> Encoder:
    """Summaries of prices are not kept, since a term must follow price wherever it has it."""
    length = max(map(len, reference.values()), default=table.length)
    settled = [
        k for k, v in reference.items() if not _involves_price(k, table) and not _is_stand_in(v)
    ]
    return Encoder(formula, reference, length, intercept, settled)


def is_awaited(table: Table, name: str) -> bool:
    """Whether a column has no numbers yet, as prices have none before they are simulated."""
    title = table.title(name)
    return title in table.pending and table.pending[title] is None


def _involves_price(name: str, table: Table) -> bool:
    return name == INCOME_TERM or table.is_price(name)


def _check_edit(encode: Encoder, before: Variables, after: Variables, table: Table) -> None:
    """Prices are left alike on both sides. A traced column is taken to have changed."""
    import pandas as pd

    any_prices = {name: 2.0 for name in after if _involves_price(name, table)}
    known = {}
    for name, values in before.items():
        if not is_concrete(values):
            known[name] = 2 * _stand_in(len(values))
        elif not _is_stand_in(values):
            known[name] = np.asarray(values)
    old = pd.DataFrame(known).assign(**any_prices)
    new = pd.DataFrame(dict(after)).assign(**any_prices)
    encode.check_edit(old, new)


def _design(
    encode: Encoder,
    variables: Variables,
    observed: Float[np.ndarray, "N K"],
    prices: Float[np.ndarray, " N"],
    table: Table,
) -> Design:
    constant = observed.copy()
    loading = np.zeros_like(observed)
    forms: dict[str, Any] = {}
    plain_prices = {name for name in variables if table.is_price(name)}
    for moving in (plain_prices, variables.keys() & {INCOME_TERM}):
        columns = [k for k, read in enumerate(encode.reads) if read & moving]
        if not columns:
            continue

        def at(trial: np.ndarray, moving: Any = moving, columns: Any = columns) -> np.ndarray:
            return encode({**variables, **dict.fromkeys(moving, trial)}, len(prices))[:, columns]

        labels = [encode.labels[k] for k in columns]
        scales = {LogIncomePrice: lambda x: x} if INCOME_TERM in moving else PRICE_SCALES
        part = split_by_price(labels, at, prices, scales)
        if twice := forms.keys() & part.forms.keys():
            raise _unrepresentable(min(twice))
        constant[:, columns] = part.constant
        loading[:, columns] = part.loading
        forms |= part.forms
    return Design(encode.labels, constant, loading, forms)


def _traced_design(
    design: Design, encode: Encoder, variables: Variables, traced: Variables, table: Table
) -> Design:
    """`design`, whose forms were found at stand-ins, with the numbers of the `traced` columns."""
    moving = [name for name in variables if _involves_price(name, table)]
    # The prices at which the function of price is 0 and 1.
    at_zero, at_one = (1.0, np.e) if LogPrice in design.forms.values() else (0.0, 1.0)

    def at(price: float) -> Float[Any, "N K"]:
        prices = dict.fromkeys(moving, np.full(table.length, price))
        return encode.with_traced({**variables, **prices}, traced, table.length)

    design = design._replace(constant=at(at_zero))
    if any(read & traced.keys() and read.intersection(moving) for read in encode.reads):
        return design._replace(loading=at(at_one) - design.constant)
    return design


def split_by_price(
    labels: Sequence[str],
    at: Callable[[Float[np.ndarray, " N"]], Float[np.ndarray, "N K"]],
    prices: Float[np.ndarray, " N"],
    scales: dict[Any, Callable[[Any], Any]] = PRICE_SCALES,
) -> Design:
    """Find how each column depends on its row's price, by evaluating it `at` trial prices."""
    prices = prices.astype(float)  # In float32, rounding would hide every form.
    unit = np.full(prices.shape, np.abs(prices).mean() or 1.0)
    # Uneven trials expose a column that depends on the prices of other rows, such as their mean.
    uneven = np.where(prices > 0, prices, unit) * (1.5 + np.sin(np.arange(prices.size)))
    trials = [unit, 2 * unit, unit / 1000, 1000 * unit, uneven]
    values = np.array([at(trial) for trial in trials])
    constant = np.zeros_like(values[0])
    loading = np.zeros_like(values[0])
    forms = {}
    for k, label in enumerate(labels):
        for form, scale in scales.items():
            x = scale(np.array(trials))
            y = values[..., k]
            slope = (y[1] - y[0]) / (x[1] - x[0])
            level = y[0] - slope * x[0]
            rounding = 1e-10 * (np.abs(y) + np.abs(y[1]) + np.abs(y[0]))
            if np.all(np.abs(level + slope * x - y) <= rounding):
                constant[:, k] = level
                loading[:, k] = slope
                forms[label] = form
                break
        else:
            raise _unrepresentable(label)
    return Design(labels, constant, loading, forms)


def _unrepresentable(label: str) -> ValueError:
    return ValueError(
        f"Cannot represent the term {label.replace(' ** ', '**')!r}: price must enter linearly, as "
        f"a log or as {INCOME_TERM}, times anything that does not involve it. Write an "
        "AbstractPriceUtility for other forms."
    )


def price_form(linear: Design, random: Design) -> Any:
    """The one form in which price enters utility."""
    forms = linear.forms | random.forms
    if not forms:
        raise ValueError(
            "No term involves prices, so no firm has a best price. linear and random must have "
            'price in one form, such as the term "prices".'
        )
    if len(set(forms.values())) > 1:
        raise ValueError(
            f"Cannot represent the terms {', '.join(map(repr, forms))} together: linear and random "
            "must have price in one form. Write an AbstractPriceUtility for other forms."
        )
    return next(iter(forms.values()))


def read_demographics(
    terms: str | Sequence[str], agents: Table, groups: Groups, products: Groups
) -> tuple[list[str], Float[np.ndarray, "T S D #J"]]:
    """Labels and values. As in PyBLP, columns x0, x1, ... give x for each product of a market."""
    formula = Formula.parse("demographics", terms, agents)
    width = products.rows.shape[1]
    wide = [name for name in formula.variables if not agents.has(name) and agents.has(f"{name}0")]
    needed: Any = cells_by_product(agents, groups, products) if wide else None
    by_product = {name: agents.matrix(name, needed, at_least=True) for name in wide}
    shared = _read_variables(formula, agents, skip=by_product)
    layers = [
        shared | {k: v[:, j] for k, v in by_product.items()}
        for j in range(width if by_product else 1)
    ]
    encode = Encoder(formula, layers[0], agents.length)
    values = np.stack([encode(layer, agents.length) for layer in layers], axis=-1)
    if by_product:
        values = np.where(needed[:, None], values, 0)
    _check_finite(agents, encode, values.sum(axis=-1))
    return encode.labels, groups.to_slots(values)


def _read_variables(formula: Formula, table: Table, skip: Any = ()) -> dict[str, np.ndarray]:
    variables = {}
    has_price = any(map(table.is_price, formula.variables))
    for name in formula.variables:
        if name in skip:
            continue
        if name == INCOME_TERM:
            variables[name] = np.zeros(table.length)
        elif name in ("shares", table.renamed.get("shares")) and formula.name != "supply":
            raise ValueError(f"{formula.name} involves shares; utility may not depend on them.")
        elif name == "income" and has_price and not table.has(name):
            raise ValueError(
                f"Cannot represent {formula.name}: income, a column of agents, may enter it only "
                f"as {INCOME_TERM}. To divide price by income, use the demographic 1/income."
            )
        elif table.title(name) in table.pending and not formula.is_category(name):
            variables[name] = _numbers(table, name)
        elif formula.is_category(name) or (table.holds_words(name) and not table.is_price(name)):
            names, codes = table.labels(name)
            variables[name] = np.array(names.tolist())[codes]
        else:
            variables[name] = table.numbers(name).astype(float)
    return variables


def _numbers(table: Table, name: str) -> Float[np.ndarray, " N"]:
    """A column, or a stand-in if it is pending, from which only labels and forms are taken."""
    if table.title(name) in table.pending:
        return _stand_in(table.length)
    return table.numbers(name)


def _stand_in(length: int) -> Float[np.ndarray, " N"]:
    """Positive and uneven numbers, for which any usual term has a value."""
    return 1.5 + np.sin(np.arange(length)) / 4


def _is_stand_in(values: Any) -> bool:
    return is_concrete(values) and np.array_equal(values, _stand_in(len(values)))


def _traced(variables: Variables, table: Table) -> dict[str, Any]:
    pending = {name: table.pending.get(table.title(name)) for name in variables}
    return {name: values for name, values in pending.items() if values is not None}


def _check_finite(table: Table, encode: Encoder, values: Float[np.ndarray, "N K"]) -> None:
    known = [not table.pending.keys() & map(table.title, read) for read in encode.reads]
    if (faults := np.argwhere(~np.isfinite(values) & np.array(known, bool))).size:
        row, k = faults[0]
        raise table.fault(
            min(encode.reads[k], default="prices"),
            row,
            f"the term {encode.labels[k]!r} is {values[row, k]}; a log needs a positive number, "
            "and a ratio a divisor that is not 0",
        )
