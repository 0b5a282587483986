"""The saved format: each class by its name in a file, with the names and types of its fields.

The names in quotes and the keywords of `fields` are the format, and never change. All else is how
today's code maps to them. docs/saving.md says how to rename or add a field or a class.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import narwhals as nw
import numpy as np

from jaxbertrand.calibration.calibrate import Calibration
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.nests import Nests
from jaxbertrand.demand.part_worths import InterpolatedPrice
from jaxbertrand.demand.price import AbstractPriceUtility, LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.demand.utilities import FactoredUtility
from jaxbertrand.estimation.fitted import GmmSetup, MomentMatrices
from jaxbertrand.estimation.parameter_vector import ParameterVector
from jaxbertrand.estimation.result import Estimates, for_saving
from jaxbertrand.estimation.search_summary import EstimationStatus, OptimisationSummary
from jaxbertrand.formulas.formula import Formula
from jaxbertrand.formulas.terms import Design, Terms
from jaxbertrand.games.limits import ConstraintEffects
from jaxbertrand.market.chain import Chain, Supply
from jaxbertrand.market.conduct import Conduct, PriceGroups
from jaxbertrand.market.costs import AbstractCostCurve, LinearCosts, PowerCosts
from jaxbertrand.market.market import Market
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.market.standard import Standard
from jaxbertrand.panels.batches import Batches
from jaxbertrand.panels.contents import Record
from jaxbertrand.panels.cost_function import CostFunction
from jaxbertrand.panels.estimated_columns import AbsorbedEffect, EstimatedColumns
from jaxbertrand.panels.model import Agents, DemandModel, Parameters, Source
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.report import Report
from jaxbertrand.solvers.history import History
from jaxbertrand.solvers.nash import GameStatus, NashEquilibrium
from jaxbertrand.solvers.solution import Solution
from jaxbertrand.solvers.status import Status
from jaxbertrand.storage import consistency
from jaxbertrand.support.labels import Labels
from jaxbertrand.support.messages import Note
from jaxbertrand.tables.dataframes import write_table
from jaxbertrand.tables.layout import Groups, Layout
from jaxbertrand.verdicts.verdict import Verdict
from jaxbertrand.vertical.equilibrium import VerticalSolution
from jaxbertrand.vertical.recovery import VerticalCosts

REQUIRED: Any = dataclasses.MISSING


class Field(NamedTuple):
    """A field in a file. One with nothing to say but its type is written as that type alone.

    Attributes:
        attribute: what the class calls it, if that differs.
        default: what a file without it gets. It is left out of a file while it has this value.
        write, read: conversions from the attribute to the file, and back.
    """

    type: Any
    attribute: str = ""
    default: Any = REQUIRED
    write: Callable[[Any], Any] = lambda value: value
    read: Callable[[Any], Any] = lambda value: value


@dataclasses.dataclass
class Entry:
    """A class in a file.

    Attributes:
        check: raises if the fields, by their names in the file, do not fit together.
        derived: the attributes that are not saved, each as a function of those fields.
        prepare: gives the object that is written in place of one.
    """

    kind: type
    fields: dict[str, Field]
    check: Callable[[Any], None] = lambda saved: None
    derived: Mapping[str, Callable[[Any], Any]] = dataclasses.field(default_factory=dict)
    prepare: Callable[[Any], Any] = lambda value: value


def fields(**types: Any) -> dict[str, Field]:
    given = {name: t if isinstance(t, Field) else Field(t) for name, t in types.items()}
    return {name: f._replace(attribute=f.attribute or name) for name, f in given.items()}


def _with_conduct(convert: Callable[[Any], str]) -> Callable[[dict[str, Any]], dict[str, Any]]:
    return lambda policies: {k: convert(v) if k == "conduct" else v for k, v in policies.items()}


Array: Any = jax.Array | np.ndarray
Numbers: Any = Array | np.generic | float | int
Backend: Any = nw.Implementation | type | None
Sequence: Any = tuple | list

SAVED = (
    Market,
    Panel,
    Solution,
    VerticalSolution,
    VerticalCosts,
    Verdict,
    Report,
    Calibration,
    Estimates,
    NashEquilibrium,
)
"""The classes that a whole file may hold."""

OWN = (AbstractPriceUtility, AbstractCostCurve)
"""A user's subclass of one of these is saved under its own name, with its own fields. So is
any other module within it, such as a network."""

SCHEMA = {
    "Market": Entry(
        Market,
        fields(
            demand=MixedLogit,
            costs=Array,
            owners=Labels,
            ownership=Field(Array | FirmWeights | None, "_ownership"),
            available=Array,
            min_prices=Array,
            max_prices=Array,
            unit_tax=Array,
            tax_rate=Array,
            size=Numbers,
            cost_curve=AbstractCostCurve | None,
            capacities=Array | None,
            standard=Standard | None,
            small_firms=Field(Array | None, default=None),
            conduct=Field(str, default="bertrand", write=str.lower, read=Conduct.parse),
            price_groups=Field(PriceGroups | None, default=None),
        ),
        derived={"_profit_weights": lambda saved: None},
    ),
    "PriceGroups": Entry(
        PriceGroups,
        fields(index=Array, place=Array, blocks=tuple, markets=int),
        consistency.price_groups,
    ),
    "FirmWeights": Entry(
        FirmWeights, fields(rivals=Array, first=Array, second=Array, excess=Array)
    ),
    "MixedLogit": Entry(
        MixedLogit,
        fields(
            utility=Array | FactoredUtility,
            price=AbstractPriceUtility,
            outside=Array,
            weights=Array,
            nests=Nests | None,
            mesh=Field(type(None), write=lambda mesh: None),  # Devices belong to one process.
            spending=bool,
            _costs=Array | None,
        ),
    ),
    "FactoredUtility": Entry(
        FactoredUtility, fields(mean=Array, tastes=Array, characteristics=Array)
    ),
    "Nests": Entry(Nests, fields(index=Array, rho=Array, inner=Nests | None), consistency.nests),
    "LinearPrice": Entry(LinearPrice, fields(alpha=Numbers)),
    "LogPrice": Entry(LogPrice, fields(alpha=Numbers)),
    "LogIncomePrice": Entry(LogIncomePrice, fields(alpha=Numbers, income=Numbers)),
    "InterpolatedPrice": Entry(
        InterpolatedPrice, fields(levels=Array, worths=Array), consistency.part_worths
    ),
    "LinearCosts": Entry(LinearCosts, fields(slope=Numbers, at=Numbers)),
    "PowerCosts": Entry(PowerCosts, fields(elasticity=Numbers, at=Numbers)),
    "Standard": Entry(Standard, fields(excess=Array, trading=bool, fine=Numbers)),
    "Labels": Entry(
        Labels,
        fields(ids=Array, index=Array, names=np.ndarray | None, slots=int | None, keys=Array),
        consistency.labels,
    ),
    "Supply": Entry(Supply, fields(suppliers=Labels, costs=Array, retailer_power=Array | None)),
    "Chain": Entry(
        Chain,
        fields(market=Market, supply=Supply, upstream=Array, count=int, linked=bool),
        consistency.chain,
    ),
    "Status": Entry(Status, fields(code=Numbers)),
    "GameStatus": Entry(GameStatus, fields(code=Numbers)),
    "NashEquilibrium": Entry(
        NashEquilibrium,
        fields(
            choices=Array,
            payoffs=Array,
            converged=Numbers,
            status=GameStatus,
            locally_optimal=Array,
            steps=Numbers,
        ),
    ),
    "History": Entry(History, fields(prices=Array, residual=Array, gradient=Array)),
    "ConstraintEffects": Entry(
        ConstraintEffects,
        fields(
            shadow_costs=Array | None,
            capacity_costs=Array | None,
            multipliers=Array | None,
            fines=Array | None,
            credit_payments=Array | None,
        ),
    ),
    "Solution": Entry(
        Solution,
        fields(
            prices=Array,
            shares=Array,
            profits=Array,
            converged=Numbers,
            status=Status,
            steps=Numbers,
            evaluations=Numbers,
            residual=Numbers,
            priced_out=Array,
            at_floor=Array,
            at_cap=Array,
            history=History | None,
            attempts=Numbers,
            restarted=Numbers,
            constraints=ConstraintEffects | None,
            _unravelled=Array | None,
            _at_kink=Field(Array | None, default=None),
        ),
    ),
    "VerticalSolution": Entry(
        VerticalSolution,
        fields(
            prices=Array,
            wholesale_prices=Array,
            shares=Array,
            retailer_profits=Array,
            supplier_profits=Array,
            converged=Numbers,
            status=Status,
            steps=Numbers,
            residual=Numbers,
            _game=tuple,
        ),
    ),
    "VerticalCosts": Entry(
        VerticalCosts,
        fields(
            retail_margins=Array,
            wholesale_margins=Array,
            total_costs=Array,
            supplier_costs=Array | None,
            retailer_power=Array | None,
            converged=Numbers,
            status=Status,
        ),
    ),
    "Verdict": Entry(
        Verdict,
        fields(
            stationary=Numbers,
            locally_optimal=Numbers,
            deviation_found=Numbers,
            deviation_gain=Array,
            relative_gain=Array,
            deviation_prices=Field(Array, write=lambda prices: prices[...]),
            concave=Array,
            residual=Numbers,
            owners=Labels,
            gain_bound=Numbers,
            relative_bound=Numbers,
            proved=Numbers,
            _obstacle=Numbers,
            _retail_only=bool,
        ),
    ),
    "Panel": Entry(
        Panel,
        fields(
            markets=Field(Market, attribute="batches", write=lambda batches: batches.whole),
            prices=Array,
            layout=Layout,
            xi=Array | None,
            source=Source | None,
            record=Record,
            supply=Supply | None,
        ),
        derived={"batches": lambda saved: Batches.of(saved["markets"], saved["layout"])},
    ),
    "Note": Entry(Note, fields(text=str, plain=str)),
    "Record": Entry(
        Record,
        fields(
            notes=Sequence,
            fit=dict | None,
            inputs=Field(dict | None, default=None),
            file=Field(str, default=""),
            period=Field(str, default=""),
        ),
        derived={"command": lambda saved: "", "uncertainty": lambda saved: None},
    ),
    "Layout": Entry(
        Layout,
        fields(
            products=Groups,
            draws=Array,
            market_ids=Array,
            product_ids=Array | None,
            backend=Backend,
            index=object,
            agents=Array | None,
            currency=str,
        ),
    ),
    "Groups": Entry(
        Groups, fields(market=Array, slot=Array, rows=Array, counts=Array), consistency.groups
    ),
    "Source": Entry(
        Source,
        fields(
            model=DemandModel,
            parameters=Parameters,
            recovered=dict,
            columns=Field(EstimatedColumns | None, default=None),
            cost_function=Field(CostFunction | None, default=None),
            gamma=Field(Array | None, default=None),
        ),
        derived={"effect_changes": lambda saved: None},
    ),
    "EstimatedColumns": Entry(
        EstimatedColumns,
        fields(
            effects=Sequence,
            of_costs=dict,
            rows=Array | None,
            cost_effects=Field(dict | None, default=None),
        ),
    ),
    "CostFunction": Entry(
        CostFunction, fields(terms=Terms, estimated=Design, current=Array, log=bool, moved=bool)
    ),
    "AbsorbedEffect": Entry(AbsorbedEffect, fields(columns=dict, codes=Array)),
    "Model": Entry(
        DemandModel,
        fields(
            layout=Layout,
            firms=Array,
            prices=Array,
            shares=Array | None,
            linear=Design,
            random=Design,
            agents=Agents,
            rc_types=Sequence,
            epsilon_scale=Numbers,
            nests=Sequence | None,
            terms=Sequence,
            renamed=Mapping,
            observed=bool,
            subnests=Sequence | None,
            spending=bool,
            outside_good=Field(bool, default=True),
            price_groups=Field(Array | None, default=None),
        ),
    ),
    "Parameters": Entry(
        Parameters,
        fields(beta=Array, sigma=Array, pi=Array, rho=Array | None, subnest_rho=Array | None),
    ),
    "Agents": Entry(
        Agents,
        fields(
            weights=Array,
            nodes=Array,
            demographics=Array,
            income=Array | None,
            availability=Array | None,
        ),
    ),
    "Design": Entry(
        Design,
        fields(labels=Sequence, constant=Array, loading=Array, forms=dict, data=dict),
        consistency.design,
    ),
    "Terms": Entry(
        Terms,
        fields(
            formula=Formula,
            reference=dict | None,
            readable=bool,
            intercept=Field(bool, default=True),
        ),
        lambda saved: consistency.table(saved["reference"] or {}),
    ),
    "Formula": Entry(
        Formula, fields(name=str, text=str, trusted=Field(bool, read=lambda claim: False))
    ),
    "Calibration": Entry(
        Calibration,
        fields(
            panel=Panel,
            alpha=Numbers,
            rho=Numbers,
            outside_share=Numbers,
            fit=Field(type(None), write=lambda table: None),
            notes=Sequence,
            _fit=dict,
            subnest_rho=Numbers | None,
        ),
        lambda saved: consistency.table(saved["_fit"]),
        {"fit": lambda saved: write_table(saved["_fit"], saved["panel"].layout.backend)},
    ),
    "Estimates": Entry(
        Estimates,
        fields(
            values=Array,
            covariance=Array,
            objective=Array,
            converged=Array,
            status=EstimationStatus,
            xi=Array,
            omega=Array | None,
            quality=Field(Array, "_quality"),
            explained_costs=Field(Array | None, "_explained_costs"),
            matched=Field(Array, "_matched"),
            statistic=Field(Array, "_statistic"),
            held=Field(Array, "_held"),
            search=Field(OptimisationSummary, "_search"),
            policies=Field(
                dict, "_policies", write=_with_conduct(str.lower), read=_with_conduct(Conduct.parse)
            ),
            model=Field(DemandModel, "_data"),
            origin=Field(GmmSetup, "_origin"),
            covariance_root=Field(Array | None, "_covariance_root", default=None),
            with_effects=Field(Array | None, "_with_effects", default=None),
            at_zero=Field(Array | None, "_at_zero", default=None),
            matrices=Field(MomentMatrices | None, "_matrices", default=None),
        ),
        prepare=for_saving,
    ),
    "MomentMatrices": Entry(
        MomentMatrices,
        fields(to_stated=Array, weight_root=Array, covariance=Array, sensitivity=Array),
    ),
    "EstimationStatus": Entry(EstimationStatus, fields(code=Array)),
    "Search": Entry(
        OptimisationSummary,
        fields(
            x=Array, objective=Array, status=Array, by_step=Array, gradient=Array, evaluations=Array
        ),
    ),
    "Origin": Entry(
        GmmSetup,
        fields(
            vector=ParameterVector,
            steps=int,
            moments=int,
            clustered=bool,
            matched=Sequence,
            changes=Field(type(None), write=lambda function: None),
            notes=Sequence,
            clusters=Field(Array | None, default=None),
            columns=Field(EstimatedColumns | None, default=None),
            cost_function=Field(CostFunction | None, default=None),
            moment_labels=Field(Sequence | None, default=None),
        ),
    ),
    "Vector": Entry(
        ParameterVector,
        fields(
            blocks=Sequence,
            terms=Sequence,
            places=dict,
            demand=Parameters,
            searched=Array,
            fixed=Field(Array | None, default=None),
        ),
    ),
    "Report": Entry(
        Report,
        fields(exhibits=Field(Exhibits, "_exhibits", write=Exhibits.complete), notes=Sequence),
        derived={
            "products": lambda saved: saved["exhibits"].table("products"),
            "firms": lambda saved: saved["exhibits"].table("firms"),
            "markets": lambda saved: saved["exhibits"].table("markets"),
        },
    ),
    "Exhibits": Entry(
        Exhibits,
        fields(
            tables=dict,
            backend=Backend,
            index=object,
            currency=str,
            per_buyer=bool | np.bool_,
            case=type(None),
            notes=Sequence,
            spending=Field(bool, default=False),
            period=Field(str, default=""),
        ),
        consistency.exhibits,
    ),
}
