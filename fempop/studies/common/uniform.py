"""Models that are the same everywhere: how to tell one, and its kinetics."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.orbits.seasons import require_period
from fempop.analysis.uniform.dispersion import Dispersion
from fempop.analysis.uniform.kinetics import Kinetics
from fempop.analysis.uniform.pulsed import PulsedDispersion, PulsedKinetics
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.model.fields import Constants
from fempop.model.model import Model
from fempop.parallel import reduce
from fempop.studies.dynamics.steady import require_autonomous

type UniformModel = tuple[Kinetics | PulsedKinetics, Callable[[NDArray, float], Dispersion]]


def uniform_model(model: Model, constants: Constants, means: NDArray | None) -> UniformModel:
    """The kinetics, and what gives the relation at one of their states, from a wavenumber up."""
    if not model.events and not (model.period and "t" in model.uses()):
        return Kinetics(model, constants, means), functools.partial(Dispersion, model, constants)
    kinetics = PulsedKinetics(
        model, constants, means, model.period or max(e.every or 0 for e in model.events)
    )
    return kinetics, functools.partial(PulsedDispersion, kinetics)


def require_whole_totals(model: Model, endless: bool) -> None:
    for field in model.fields:
        if field.is_total and endless:
            raise field.table.error(
                field.key, "has no finite value on an endless line. Give the scenario a [domain]."
            )
        if field.part is not None:
            raise field.table.error(
                field.part,
                "a total over a part of the domain mixes waves of all lengths, so there is no "
                f"dispersion relation. Use `stability`, or remove `{field.part}`.",
            )


def require_uniform(problem: DiscreteProblem) -> None:
    if problem.is_seasonal:
        require_period(problem)
    else:
        require_autonomous(problem, may_have_events=True)
    model, environment = problem.model, problem.equations.environment
    if problem.extra:
        raise InputError(
            "terms: a dispersion relation cannot be derived from UFL. Use `stability`."
        )
    for barrier in (barrier for species in model.species for barrier in species.barriers):
        cure = "Use `stability`, or remove it."
        raise barrier.table.error(barrier.kind, f"a barrier mixes waves of all lengths. {cure}")
    coefficients = [(s.table, key, tree) for s in model.species for key, tree in s.coefficients()]
    for event in model.events:
        coefficients += [(event.table, "set", tree) for tree in event.assignments.values()]
    for table, key, tree in [*coefficients, *((f.table, None, f.source) for f in model.fields)]:
        if varying := sorted(tree.names & environment.arrays.keys()):
            causes = [
                f"parameters.{n}" for n, used in model.varying.items() if used.names & set(varying)
            ]
            raise table.error(
                key,
                f"varies in space (through {(causes or varying)[0]}), so no state is uniform and "
                "there is no dispersion relation. Use `stability`, or make it constant.",
            )


def initial_means(problem: DiscreteProblem) -> NDArray[np.float64] | None:
    count, space = len(problem.model.species), problem.space
    if len(problem.model.initial) < count:
        return None
    return reduce(problem.comm, problem.initial_state()[:count] @ space.lumped_mass) / space.measure
