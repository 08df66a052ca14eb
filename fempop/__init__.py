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
    from fempop.studies.continuation import continuation
    from fempop.studies.cycle import cycle
    from fempop.studies.dispersion import dispersion
    from fempop.studies.fit import fit
    from fempop.studies.mesh import mesh
    from fempop.studies.run import run
    from fempop.studies.stability import stability
    from fempop.studies.states import states
    from fempop.studies.steady import steady
    from fempop.studies.survey import survey
    from fempop.studies.sweep import sweep
    from fempop.studies.threshold import threshold
    from fempop.studies.wave import wave
else:
    _MODULES = {
        "Domain": "domain.domain",
        "Problem": "problem",
        "Result": "result",
        "Scenario": "scenario.scenario",
        "doctor": "checkup",
        "load": "result",
        "measure": "results.measure",
        "models": "scenario.library",
        "reproduce": "papers.reproduce",
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'fempop' has no attribute {name!r}")
        module = _MODULES.get(name, f"studies.{name}")
        return getattr(importlib.import_module(f"fempop.{module}"), name)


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
