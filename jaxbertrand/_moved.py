"""Keep what was released under another name, for programs and for pickles."""

import importlib
import sys
import types
from typing import Any

from jaxbertrand.games.pricing import Conditions
from jaxbertrand.specification.data import ModelData
from jaxbertrand.specification.first_reading import FirstReading
from jaxbertrand.specification.gmm_terms import GmmTerms
from jaxbertrand.specification.specification import Specification, data_of

# Each released module, and the modules that now hold its names.
_MOVED = {
    "analysis.equilibria": ["verdicts.equilibria"],
    "analysis.measures": ["measures.competition"],
    "analysis.verdict": ["verdicts.verdict"],
    "analysis.welfare": ["measures.welfare"],
    "estimation.fit": ["fitting.fit"],
    "estimation.fixed_effects": ["numerics.fixed_effects"],
    "estimation.gmm": ["fitting.gmm"],
    "estimation.inversion": ["solvers.inversion"],
    "estimation.parameters": ["fitting.parameters"],
    "estimation.target_fitting": ["calibration.target_fitting"],
    "estimation.uncertainty": ["fitting.bootstrap", "fitting.delta_method", "fitting.interval"],
    "estimation.updates": ["fitting.updates"],
    "estimator.accuracy": ["estimation.accuracy"],
    "estimator.baseline": ["estimation.baseline"],
    "estimator.criterion": ["estimation.criterion"],
    "estimator.equations": ["estimation.equations"],
    "estimator.estimate": ["estimation.estimate"],
    "estimator.findings": ["estimation.diagnostics"],
    "estimator.guesses": ["estimation.guesses"],
    "estimator.implied": ["estimation.implied"],
    "estimator.latex": ["estimation.latex"],
    "estimator.micro": ["estimation.micro"],
    "estimator.native_model": ["estimation.native_model"],
    "estimator.optimal": ["estimation.optimal"],
    "estimator.own_moments": ["estimation.own_moments"],
    "estimator.precision": ["estimation.precision"],
    "estimator.result": ["estimation.result"],
    "estimator.simulate": ["estimation.simulate"],
    "estimator.steps": ["estimation.steps"],
    "estimator.surveys": ["estimation.surveys"],
    "estimator.trials": ["estimation.inner_loop"],
    "estimator.unknowns": ["estimation.parameter_vector"],
    "game.closed_forms": ["games.closed_forms"],
    "game.conditions": ["games.pricing"],
    "game.constraints": ["games.limits"],
    "game.costs": ["market.costs"],
    "game.market": ["market.market"],
    "game.ownership": ["market.ownership"],
    "game.quantities": ["measures.cost_recovery", "measures.quantities"],
    "game.stacking": ["market.stacking"],
    "game.standard": ["market.standard"],
    "game.sums": ["games.sums"],
    "game.vehicles": ["examples.vehicles"],
    "games.native_jacobian": ["games.native_derivatives"],
    "market.stakes": ["market.profit_weights"],
    "native.library": ["backend.native.library"],
    "panels.calibrated": ["calibration.calibrated"],
    "panels.calibration": ["calibration.calibrate"],
    "panels.goodness": ["calibration.goodness"],
    "panels.pyblp_import": ["specification.pyblp_import", "specification.pyblp_intervals"],
    "panels.specification": ["specification.from_tables", "specification.specification"],
    "panels.variants": ["calibration.variants"],
    "solvers.base": ["solvers.abstract"],
    "storage.files": ["storage.archive"],
    "support.limits": ["support.memory"],
    "support.settings": ["backend.settings"],
    "tables.arithmetic": ["formulas.arithmetic"],
    "tables.assembly": ["panels.assembly"],
    "tables.choices": ["formulas.choices"],
    "tables.datasets": ["examples.datasets"],
    "tables.dittos": ["sheets.dittos"],
    "tables.encoder": ["formulas.encoder"],
    "tables.estimates": ["specification.parameters"],
    "tables.factors": ["formulas.factors"],
    "tables.files": ["sheets.files"],
    "tables.formulas": ["formulas.formula"],
    "tables.gmm_terms": ["specification.gmm_terms"],
    "tables.instruments": ["estimation.instruments"],
    "tables.margins": ["calibration.margins"],
    "tables.panel": ["panels.panel"],
    "tables.plots": ["reports.plots"],
    "tables.pyblp_import": ["specification.pyblp_import"],
    "tables.replacing": ["specification.replacing"],
    "tables.report": ["reports.comparison"],
    "tables.reserved": ["specification.reserved"],
    "tables.sales": ["calibration.sales"],
    "tables.sheets": ["sheets.sheet"],
    "tables.small_firms": ["sheets.small_firms"],
    "tables.specification": ["specification.from_tables", "specification.specification"],
    "tables.stata": ["sheets.stata"],
    "tables.targets": ["calibration.targets"],
    "tables.tastes": ["calibration.tastes"],
    "tables.terms": ["formulas.terms"],
    "tables.total_evidence": ["sheets.totals.evidence"],
    "tables.total_markets": ["sheets.totals.markets"],
    "tables.total_parts": ["sheets.totals.parts"],
    "tables.total_rows": ["sheets.totals.rows"],
    "tables.total_subsets": ["sheets.totals.sums"],
    "tables.totals": ["sheets.totals.review"],
    "tables.tracing": ["formulas.tracing"],
    "tables.workbooks": ["sheets.workbooks"],
    "vertical.chain": ["market.chain"],
    "vertical.solve": ["vertical.equilibrium"],
}

# Each class that a released pickle or a user's own game names, and what its module calls it now.
_RENAMED = {
    "estimation.parameter_vector.Vector": "ParameterVector",
    "estimation.result.Origin": "GmmSetup",
    "estimation.result.Overidentification": "ChiSquaredTest",
    "estimation.result.Search": "OptimisationSummary",
    "formulas.factors.Column": "ColumnName",
    "formulas.terms.Columns": "TermMatrix",
    "games.base.Columns": "GameColumns",
    "games.bertrand.Evaluation": "BertrandEvaluation",
    "games.pricing.Outcome": "PricingOutcome",
    "games.pricing.Unknowns": "PricingUnknowns",
    "panels.model.Model": "DemandModel",
    "specification.gmm_terms.Estimation": "GmmTerms",
    "reports.outcomes.Outcome": "SolvedPanel",
}


def keep_released_paths() -> None:
    for old, homes in _MOVED.items():
        modules = [importlib.import_module(f"jaxbertrand.{home}") for home in homes]
        module = modules[0]
        if len(modules) > 1:
            module = types.ModuleType(f"jaxbertrand.{old}")
            for part in modules:
                _copy_names(part, module)
        _register(f"jaxbertrand.{old}", module)
    for old, name in _RENAMED.items():
        home, _, old_name = old.rpartition(".")
        module = importlib.import_module(f"jaxbertrand.{home}")
        setattr(module, old_name, getattr(module, name))
    Conditions.pull = Conditions.ascent  # type: ignore[attr-defined]  # Users' solvers may read it.
    Specification.__setstate__ = _unpickle_specification  # type: ignore[attr-defined]


def _unpickle_specification(model: Specification, state: dict[str, Any]) -> None:
    """A released one held the parts of its `ModelData` as attributes of its own."""
    if "_data" in state:
        data = state["_data"]
    elif state.get("_first") is not None:
        data = data_of(state["_first"]).with_columns(state["_columns"])
    else:
        old = state["_estimation"]
        absorbed = {side: [[name] for name in names] for side, names in old.absorbed.items()}
        first = FirstReading(
            products=state["_products"],
            agents=state["_agents"],
            demand=state["_model"],
            gmm_terms=GmmTerms(old.table, old.supply, old.costs_type, old.instruments, absorbed),
            variables=state["_variables"],
            demographics=state["_demographics"],
            nodes=state["_nodes"],
            ownership=state["_ownership"],
            **state["_conduct"],
        )
        data = ModelData(first)
    model._data = data


def _copy_names(source: types.ModuleType, target: types.ModuleType) -> None:
    for name in dir(source):
        if not name.startswith("__"):
            setattr(target, name, getattr(source, name))


def _register(name: str, module: types.ModuleType) -> None:
    parent, _, last = name.rpartition(".")
    if parent not in sys.modules:
        package = types.ModuleType(parent)
        package.__path__ = []
        _register(parent, package)
    sys.modules[name] = module
    setattr(sys.modules[parent], last, module)
