"""Spatial population models on any domain, as a plugin for DOLFINx."""

import contextlib
import importlib
from typing import Any

from fempop.errors import FempopError, FempopWarning, InputError, Interrupted, SolverError
from fempop.version import VERSION as __version__  # noqa: F401

# With MPI loaded, a script may go on to import dolfinx. If it is missing, first use explains.
with contextlib.suppress(ImportError, RuntimeError):
    import mpi4py.MPI  # noqa: F401

# Public names load on first use, which keeps `fempop --help` quick.
_PUBLIC = {
    "Domain": "fempop.domain.domain",
    "Problem": "fempop.discretisation.problem",
    "Result": "fempop.results.result",
    "Scenario": "fempop.scenario.scenario",
    "continuation": "fempop.studies.continuation",
    "dispersion": "fempop.studies.dispersion",
    "doctor": "fempop.checkup",
    "load": "fempop.results.result",
    "measure": "fempop.results.measure",
    "mesh": "fempop.studies.mesh",
    "models": "fempop.scenario.library",
    "reproduce": "fempop.papers.reproduce",
    "run": "fempop.studies.run",
    "stability": "fempop.studies.stability",
    "steady": "fempop.studies.steady",
    "sweep": "fempop.studies.sweep",
    "threshold": "fempop.studies.threshold",
}

__all__ = ["FempopError", "FempopWarning", "InputError", "Interrupted", "SolverError", *_PUBLIC]


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'fempop' has no attribute {name!r}")
    return getattr(importlib.import_module(_PUBLIC[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
