"""Keep what was released under another name, for programs and for pickles."""

import importlib
import sys
import types

from jaxbertrand.games.pricing import Conditions

# Each released module, and the modules that now hold its names.
_MOVED = {
    "analysis.equilibria": ["verdicts.equilibria"],
    "analysis.measures": ["measures.competition"],
    "analysis.verdict": ["verdicts.verdict"],
    "analysis.welfare": ["measures.welfare"],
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
    "native.library": ["backend.native.library"],
    "solvers.base": ["solvers.abstract"],
    "storage.files": ["storage.archive"],
    "support.limits": ["support.memory"],
    "support.settings": ["backend.settings"],
    "tables.assembly": ["panels.assembly"],
    "tables.datasets": ["examples.datasets"],
    "tables.panel": ["panels.panel"],
    "tables.plots": ["reports.plots"],
    "tables.pyblp_import": ["panels.pyblp_import"],
    "tables.report": ["reports.comparison"],
    "tables.specification": ["panels.specification"],
    "vertical.chain": ["market.chain"],
    "vertical.solve": ["vertical.equilibrium"],
}


def keep_released_paths() -> None:
    for old, homes in _MOVED.items():
        modules = [importlib.import_module(f"jaxbertrand.{home}") for home in homes]
        module = modules[0]
        if len(modules) > 1:
            module = types.ModuleType(f"jaxbertrand.{old}")
            for part in modules:
                vars(module).update({k: v for k, v in vars(part).items() if not k.startswith("__")})
        _register(f"jaxbertrand.{old}", module)
    Conditions.pull = Conditions.ascent  # type: ignore[attr-defined]  # Users' solvers may read it.


def _register(name: str, module: types.ModuleType) -> None:
    parent, _, last = name.rpartition(".")
    if parent not in sys.modules:
        package = types.ModuleType(parent)
        package.__path__ = []
        _register(parent, package)
    sys.modules[name] = module
    setattr(sys.modules[parent], last, module)
