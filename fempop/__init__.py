"""Spatial population models on any domain, as a plugin for DOLFINx."""

import contextlib
import importlib
from typing import TYPE_CHECKING

from fempop.errors import FempopError, FempopWarning, InputError, Interrupted, SolverError
from fempop.version import VERSION as __version__  # noqa: F401

# With MPI loaded, a script may go on to import dolfinx. If it is missing, first use explains.
with contextlib.suppress(ImportError, RuntimeError):
    import mpi4py.MPI  # noqa: F401

# Editors and type checkers see these imports. At run time each name loads on first use, which keeps
# `fempop --help` quick.
if TYPE_CHECKING:
    from fempop.checkup import doctor
    from fempop.domain.domain import Domain
    from fempop.papers.reproduce import reproduce
    from fempop.problem import Problem
    from fempop.result import Result, load
    from fempop.results.measure import measure
    from fempop.scenario.library import models
    from fempop.scenario.scenario import Scenario
    from fempop.studies.branches.continuation import continuation
    from fempop.studies.branches.states import states
    from fempop.studies.data.fit import fit
    from fempop.studies.data.survey import survey
    from fempop.studies.dynamics.cycle import cycle
    from fempop.studies.dynamics.run import run
    from fempop.studies.dynamics.steady import steady
    from fempop.studies.mesh import mesh
    from fempop.studies.stability.dispersion import dispersion
    from fempop.studies.stability.stability import stability
    from fempop.studies.stability.threshold import threshold
    from fempop.studies.sweep import sweep
    from fempop.studies.waves.wave import wave
else:
    _MODULES = {
        "Domain": "domain.domain",
        "Problem": "problem",
        "Result": "result",
        "Scenario": "scenario.scenario",
        "continuation": "studies.branches.continuation",
        "cycle": "studies.dynamics.cycle",
        "dispersion": "studies.stability.dispersion",
        "doctor": "checkup",
        "fit": "studies.data.fit",
        "load": "result",
        "measure": "results.measure",
        "mesh": "studies.mesh",
        "models": "scenario.library",
        "reproduce": "papers.reproduce",
        "run": "studies.dynamics.run",
        "stability": "studies.stability.stability",
        "states": "studies.branches.states",
        "steady": "studies.dynamics.steady",
        "survey": "studies.data.survey",
        "sweep": "studies.sweep",
        "threshold": "studies.stability.threshold",
        "wave": "studies.waves.wave",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'fempop' has no attribute {name!r}")
        return getattr(importlib.import_module(f"fempop.{_MODULES[name]}"), name)


__all__ = [
    "Domain",
    "FempopError",
    "FempopWarning",
    "InputError",
    "Interrupted",
    "Problem",
    "Result",
    "Scenario",
    "SolverError",
    "continuation",
    "cycle",
    "dispersion",
    "doctor",
    "fit",
    "load",
    "measure",
    "mesh",
    "models",
    "reproduce",
    "run",
    "stability",
    "states",
    "steady",
    "survey",
    "sweep",
    "threshold",
    "wave",
]


def __dir__() -> list[str]:
    return sorted(__all__)
