"""Keep the import paths of modules that were released under another name."""

import importlib
import sys

_MOVED = {
    "game.vehicles": "examples.vehicles",
    "storage.files": "storage.archive",
    "tables.assembly": "panels.assembly",
    "tables.datasets": "examples.datasets",
    "tables.panel": "panels.panel",
    "tables.plots": "reports.plots",
    "tables.pyblp_import": "panels.pyblp_import",
    "tables.report": "reports.comparison",
    "tables.specification": "panels.specification",
}


def keep_released_paths() -> None:
    for old, new in _MOVED.items():
        package, name = old.split(".")
        module = sys.modules[f"jaxbertrand.{old}"] = importlib.import_module(f"jaxbertrand.{new}")
        setattr(importlib.import_module(f"jaxbertrand.{package}"), name, module)
