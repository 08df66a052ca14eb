"""What the analyses share: the state that they look at, and the parameter that they vary."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fempop.adaptation.first_mesh import first_mesh
from fempop.adaptation.tails import TailLevels
from fempop.analysis.orbits.seasons import require_period
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError, suggest
from fempop.scenario.specification import Specification
from fempop.solvers.driver.period_map import Path
from fempop.solvers.scales import largest
from fempop.studies.common.session import Session
from fempop.studies.dynamics.steady import require_autonomous, steady_state

PLACES = ("steady", "initial", "zero")
_MOST_EIGENVALUES = 500
_REPEATS = 1e-2
"""A periodic state comes back to within this share of its size, on any steps that follow it."""
_STEADY = 1e-3
"""A steady state changes by less than this share in the time in which its modes do."""


def check_request(problem: DiscreteProblem, at: str, invader: str | None = None) -> None:
    (require_period if problem.is_seasonal else require_autonomous)(problem)
    if at not in PLACES:
        raise InputError(f"at: unknown state '{at}'. {suggest(at, PLACES)}")
    check_invader(problem, invader)


def check_invader(problem: DiscreteProblem, invader: str | None) -> None:
    species = [species.name for species in problem.model.species]
    if invader is not None and invader not in species:
        raise InputError(f"invader: unknown species '{invader}'. {suggest(invader, species)}")
    if invader is not None and problem.equations.is_signed[species.index(invader)]:
        raise InputError(
            f"invader: {invader} is signed, so it is no population. Leave the invader out, and "
            "look at the leading eigenvalue."
        )


def without(problem: DiscreteProblem, invader: str | None) -> DiscreteProblem:
    """The problem with the invader absent from the initial data."""
    if invader is None:
        return problem
    initial = problem.spec.get("initial") or {}
    if not isinstance(initial, Mapping):
        initial = {species.name: {"state": initial} for species in problem.model.species}
    return problem.changed({"initial": {**initial, invader: 0}})


def prepared(session: Session, problem: DiscreteProblem, at: str) -> DiscreteProblem:
    """The problem on the mesh that its data need, if an accuracy is asked and no run will adapt
    it."""
    if problem.plan is None or at == "steady":
        return problem
    tails = TailLevels(np.zeros(problem.equations.species_count), 0.0)
    return first_mesh(problem, tails if at == "initial" else None)


def state_at(session: Session, problem: DiscreteProblem, at: str) -> tuple[DiscreteProblem, Owned]:
    """The state, and the problem on whose mesh it is."""
    if at == "steady":
        return steady_state(session, problem)
    if at == "initial":
        return problem, problem.initial_state()
    return problem, problem.completed(0.0, np.zeros(problem.equations.shape))


def question_steadiness(
    session: Session, problem: DiscreteProblem, x: Owned, path: Path | None, rate: float
) -> None:
    """Warn if the state's eigenvalues, which are of about this `rate`, soon cease to hold."""
    comm, count = problem.comm, problem.equations.species_count
    sizes = largest(comm, x[:count])
    if path is not None:
        if np.any((changes := largest(comm, (path.end - x)[:count])) > _REPEATS * sizes):
            session.warn(
                f"This state does not repeat (a period changes it by {changes.max():.3g}), so its "
                "exponents describe only the first period. Use `--at steady`."
            )
    elif np.any(
        (speeds := largest(comm, problem.equations.rates(0.0, x))) > _STEADY * rate * sizes
    ):
        session.warn(
            f"This state is not steady (|du/dt| reaches {speeds.max():.3g}), so its eigenvalues "
            "describe only this instant. Use `--at steady`, or give a steady state as initial data."
        )


def parameter_key(spec: Specification, parameter: str) -> str:
    """The dotted key of a parameter that is given by its name alone, or by its key."""
    parameters, constants = spec.table.table("parameters"), spec.table.constants
    name = parameter.removeprefix("parameters.")
    if name in constants:
        return f"parameters.{name}"
    if name in parameters:
        raise parameters.error(
            name, "is not a constant, so it cannot be varied. Scale it by one that is."
        )
    if "." in name:
        return name
    if spec.get(f"domain.{name}") is not None:
        return f"domain.{name}"
    cure = f"{suggest(name, constants)} Any other number is named as table.key, as in domain.side."
    raise parameters.error(None, f"there is no parameter '{name}' to vary. {cure}")


def check_bracket(between: Sequence[float]) -> tuple[float, float]:
    if len(between) != 2 or not all(map(math.isfinite, between)) or between[0] == between[1]:
        raise InputError(f"between: expected two different numbers, found {list(between)}.")
    return float(between[0]), float(between[1])


def check_count(count: int) -> None:
    if not 1 <= count <= _MOST_EIGENVALUES:
        raise InputError(f"count: must be from 1 to {_MOST_EIGENVALUES}, but is {count}.")
