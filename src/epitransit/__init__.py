"""Epidemics in places joined by travel, where people are also infected on the way.

The names here are the whole public interface. Each is imported on first use, so that
importing the package, and the command line's `--help`, are instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from epitransit.version import __version__ as __version__

if TYPE_CHECKING:
    from epitransit import plot as plot
    from epitransit.files.scenarios import build as build
    from epitransit.files.scenarios import load as load

_HOMES = {
    "model.errors": ("ComputationError", "EpitransitError", "EpitransitWarning", "InputError"),
    "model.scenario": ("Scenario",),
    "files.scenarios": ("build", "load", "to_networkx"),
    "files.results": ("open_results",),
    "analysis.reproduction": ("reproduction_number",),
    "analysis.overview": ("analyze",),
    "analysis.thresholds": ("threshold",),
    "analysis.continuation": ("branch",),
    "analysis.convergence": ("convergence",),
    "analysis.symbolic": ("symbolic",),
    "analysis.importance": ("routes",),
    "studies.simulation": ("simulate",),
    "studies.comparison": ("compare",),
    "studies.sweeps": ("sweep",),
    "studies.sensitivity": ("sensitivity",),
    "studies.fitting": ("fit",),
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted([*_MODULES, "plot"])


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("epitransit.plot")
    if name not in _MODULES:
        raise AttributeError(f"epitransit has no {name!r}")
    return getattr(importlib.import_module(f"epitransit.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
