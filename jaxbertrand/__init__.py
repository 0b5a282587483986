"""Bertrand-Nash equilibrium prices under mixed logit demand, after Morrow and Skerlos."""

from jaxbertrand import _moved
from jaxbertrand.backend.settings import configure
from jaxbertrand.calibration.calibrate import Calibration, calibrate
from jaxbertrand.demand import draws, models
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.part_worths import InterpolatedPrice
from jaxbertrand.demand.price import AbstractPriceUtility, LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.demand.utilities import FactoredUtility
from jaxbertrand.estimation import instruments
from jaxbertrand.estimation.accuracy import accuracy
from jaxbertrand.estimation.estimate import estimate
from jaxbertrand.estimation.own_moments import Moment
from jaxbertrand.estimation.result import Estimates
from jaxbertrand.estimation.side_by_side import latex_table
from jaxbertrand.estimation.simulate import simulate
from jaxbertrand.estimation.surveys import Survey
from jaxbertrand.examples.small import example_market, example_sheet
from jaxbertrand.examples.vehicles import vehicle_market
from jaxbertrand.fitting.bootstrap import bootstrap
from jaxbertrand.fitting.delta_method import delta_method
from jaxbertrand.fitting.fit import Fit, fit
from jaxbertrand.fitting.gmm import (
    LinearIV,
    gmm_objective,
    moment_covariance,
    sandwich_covariance,
)
from jaxbertrand.fitting.interval import Interval
from jaxbertrand.fitting.posterior import posterior_interval
from jaxbertrand.games import closed_forms
from jaxbertrand.games.sums import which_kernel
from jaxbertrand.market.costs import AbstractCostCurve, LinearCosts, PowerCosts
from jaxbertrand.market.market import Market
from jaxbertrand.market.ownership import ownership_matrix
from jaxbertrand.market.stacking import shard_draws, stack
from jaxbertrand.market.standard import Standard
from jaxbertrand.measures.competition import (
    aggregate_elasticity,
    compensating_cost_reductions,
    diversion_ratios,
    elasticities,
    hhi,
    market_elasticity,
    markups,
    passthrough,
    upward_pricing_pressure,
)
from jaxbertrand.measures.cost_recovery import implied_costs
from jaxbertrand.measures.quantities import (
    buyer_costs,
    choice_probabilities,
    combined_gradient,
    eta,
    firm_profits,
    natural_residual,
    profits,
    quantities,
    shares,
    tax_revenue,
    zeta,
)
from jaxbertrand.measures.removal import long_run_diversion_ratios
from jaxbertrand.measures.welfare import consumer_surplus
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.welfare import compensating_variation
from jaxbertrand.reports import plots
from jaxbertrand.reports.comparison import compare, find_remedies
from jaxbertrand.reports.report import Report
from jaxbertrand.reports.screens import hypothetical_monopolist, merger_screens
from jaxbertrand.reports.substitution import characteristic_elasticities, substitution_by_firm
from jaxbertrand.reports.sweep import Sweep, sweep
from jaxbertrand.sheets.sheet import read_sheet
from jaxbertrand.solvers.abstract import AbstractSolver, Step
from jaxbertrand.solvers.accelerated import AcceleratedZeta
from jaxbertrand.solvers.fixed_point import EtaFPI, ZetaFPI
from jaxbertrand.solvers.gauss_newton import GaussNewton
from jaxbertrand.solvers.inversion import Inversion, invert_shares
from jaxbertrand.solvers.monte_carlo import Simulation, monte_carlo, replicate
from jaxbertrand.solvers.nash import NashEquilibrium, nash
from jaxbertrand.solvers.newton import EtaNewton, GradientNewton, ZetaNewton
from jaxbertrand.solvers.solution import Solution
from jaxbertrand.solvers.solve import solve, solve_batch
from jaxbertrand.solvers.status import Status
from jaxbertrand.solvers.tatonnement import Tatonnement
from jaxbertrand.specification.from_tables import from_tables
from jaxbertrand.specification.pyblp_import import from_pyblp
from jaxbertrand.specification.pyblp_intervals import interval_from_pyblp
from jaxbertrand.specification.specification import Specification
from jaxbertrand.storage.archive import load, save
from jaxbertrand.support.inputs import JaxBertrandWarning
from jaxbertrand.support.memory import set_dense_limit
from jaxbertrand.verdicts.equilibria import (
    Continuation,
    Equilibrium,
    find_equilibria,
    follow_deviations,
)
from jaxbertrand.verdicts.verdict import Verdict, verify
from jaxbertrand.vertical.equilibrium import VerticalSolution, solve_vertical
from jaxbertrand.vertical.recovery import VerticalCosts, recover_vertical

_moved.keep_released_paths()

__version__ = "0.2.0"

__all__ = [
    "AbstractCostCurve",
    "AbstractPriceUtility",
    "AbstractSolver",
    "AcceleratedZeta",
    "Calibration",
    "Continuation",
    "Equilibrium",
    "Estimates",
    "EtaFPI",
    "EtaNewton",
    "FactoredUtility",
    "Fit",
    "GaussNewton",
    "GradientNewton",
    "InterpolatedPrice",
    "Interval",
    "Inversion",
    "JaxBertrandWarning",
    "LinearCosts",
    "LinearIV",
    "LinearPrice",
    "LogIncomePrice",
    "LogPrice",
    "Market",
    "MixedLogit",
    "Moment",
    "NashEquilibrium",
    "Panel",
    "PowerCosts",
    "Report",
    "Simulation",
    "Solution",
    "Specification",
    "Standard",
    "Status",
    "Step",
    "Survey",
    "Sweep",
    "Tatonnement",
    "Verdict",
    "VerticalCosts",
    "VerticalSolution",
    "ZetaFPI",
    "ZetaNewton",
    "accuracy",
    "aggregate_elasticity",
    "bootstrap",
    "buyer_costs",
    "calibrate",
    "characteristic_elasticities",
    "choice_probabilities",
    "closed_forms",
    "combined_gradient",
    "compare",
    "compensating_cost_reductions",
    "compensating_variation",
    "configure",
    "consumer_surplus",
    "delta_method",
    "diversion_ratios",
    "draws",
    "elasticities",
    "estimate",
    "eta",
    "example_market",
    "example_sheet",
    "find_equilibria",
    "find_remedies",
    "firm_profits",
    "fit",
    "follow_deviations",
    "from_pyblp",
    "from_tables",
    "gmm_objective",
    "hhi",
    "hypothetical_monopolist",
    "implied_costs",
    "instruments",
    "interval_from_pyblp",
    "invert_shares",
    "latex_table",
    "load",
    "long_run_diversion_ratios",
    "market_elasticity",
    "markups",
    "merger_screens",
    "models",
    "moment_covariance",
    "monte_carlo",
    "nash",
    "natural_residual",
    "ownership_matrix",
    "passthrough",
    "plots",
    "posterior_interval",
    "profits",
    "quantities",
    "read_sheet",
    "recover_vertical",
    "replicate",
    "sandwich_covariance",
    "save",
    "set_dense_limit",
    "shard_draws",
    "shares",
    "simulate",
    "solve",
    "solve_batch",
    "solve_vertical",
    "stack",
    "substitution_by_firm",
    "sweep",
    "tax_revenue",
    "upward_pricing_pressure",
    "vehicle_market",
    "verify",
    "which_kernel",
    "zeta",
]
