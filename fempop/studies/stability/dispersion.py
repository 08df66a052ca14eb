"""Uniform equilibria, and how waves of each length grow on them."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.branches.follower import HALVE, Advance, Follower, StepLimits
from fempop.analysis.stability.analyser import Analyser
from fempop.analysis.uniform.dispersion import Dispersion, PlaneWave
from fempop.analysis.uniform.kinetics import Kinetics, classify
from fempop.analysis.uniform.pulsed import PulsedKinetics
from fempop.discretisation.discrete import DiscreteProblem, domain_info, plain_diffusion
from fempop.errors import InputError
from fempop.model.fields import Constants
from fempop.model.model import Model
from fempop.model.reader import read_model
from fempop.parallel import on_root, together
from fempop.problem import Problem, ProblemLike
from fempop.resolution.patterns import wavenumber_warnings
from fempop.result import Result
from fempop.results.findings import Equilibrium, Findings, Onset
from fempop.scenario.scenario import as_scenario, specification_of
from fempop.storage.files import replacing
from fempop.studies.common.examine import check_bracket, parameter_key
from fempop.studies.common.session import Output, Session
from fempop.studies.common.uniform import (
    initial_means,
    require_uniform,
    require_whole_totals,
    uniform_model,
)

_MOST_MODES = 150
"""Of the domain's modes, more take minutes to find."""
_NEUTRAL = 1e-12
"""Growth below this share of the kinetics' typical rate is round-off."""
_STEPS = StepLimits(longest=1 / 16, shortest=1e-10, growth=1)
"""As shares of the bracket. They never grow, so they bisect a change."""


def dispersion(
    scenario: ProblemLike,
    output: Output = None,
    *,
    parameter: str | None = None,
    between: Sequence[float] | None = None,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Find the uniform equilibria, and how fast waves of each length grow on them.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to solve, or the file that describes it. With no domain, it is taken to be on an
        endless line.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    parameter : str, optional
        A parameter in which to look for the onset of instability.
    between : pair of float, optional
        Its values on either side of that onset.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        Its summary lists the `equilibria`, and its `table` has growth against wavenumber.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(species={"u": {"reaction": "u*(1 - u)", "diffusion": 1}})
    >>> [entry["type"] for entry in fempop.dispersion(scenario).summary["equilibria"]]
    ['stable node', 'unstable node']
    """
    if (parameter is None) != (between is None):
        raise InputError("parameter and between: give both to find an onset, or neither.")
    endless = False
    if not isinstance(scenario, Problem):
        with together(comm):
            scenario = as_scenario(specification_of(scenario))
        if endless := scenario.get("domain") is None:
            scenario = scenario.set({"domain.shape": "interval"})
    with Session("dispersion", scenario, output, overwrite, comm, progress) as session:
        problem, model = session.problem, session.problem.model
        require_whole_totals(model, endless)
        require_uniform(problem)
        means = initial_means(problem)
        constants = {**problem.equations.environment.constants, **problem.equations.extents}
        kinetics, relation_at = uniform_model(model, constants, means)
        states = kinetics.equilibria()
        relations = [relation_at(state, 0.0) for state in states]
        modes = None if endless else _domain_wavenumbers(session, relations)
        if lowest := _lowest_wavenumber(model, modes):
            relations = [relation_at(state, lowest) for state in states]
        session.findings["equilibria"] = [
            _describe(kinetics.names, state, relation, modes)
            for state, relation in zip(states, relations, strict=True)
        ]
        if parameter is not None and between is not None:
            session.findings |= _onsets(problem, parameter, check_bracket(between), means, modes)
        session.begin()
        if not states:
            session.notice("The kinetics have no non-negative equilibrium.")
        if any(species.conditions for species in model.species):
            session.notice("Boundary conditions play no part here. `stability` takes them in.")
        if modes is not None and any(species.tensor for species in model.species):
            session.notice(
                "The domain's modes are those of even diffusion, each taken in the direction of "
                "the fastest wave. `stability` gives those of the matrix."
            )
        session.recorder.table("dispersion.csv", _curves(relations))
        if isinstance(kinetics, PulsedKinetics):
            session.findings["period"] = kinetics.period
        elif len(kinetics.names) == 2:
            on_root(session.comm, lambda: _save_phase_plane(session, kinetics, states))
            session.findings["phase_plane"] = "phase_plane.npz"
        return session.finish()


def _lowest_wavenumber(model: Model, modes: NDArray | None) -> float:
    """With a total, that of the domain's longest wave, or infinity if it has none. Otherwise 0."""
    total = next((field for field in model.fields if field.is_total), None)
    if total is None or modes is None:
        return 0.0
    if np.count_nonzero(modes == 0) > 1:
        raise total.table.error(
            total.key,
            "the domain is in separate parts, so some modes with k = 0 change this total and some "
            "do not. Use `stability`.",
        )
    return float(modes[modes > 0].min(initial=np.inf))


def _grows(relation: Dispersion, rate: complex) -> bool:
    return rate.real > _NEUTRAL * relation.typical_rate


def _describe(
    names: Sequence[str], state: NDArray, relation: Dispersion, modes: NDArray | None
) -> Equilibrium:
    local = relation.eigenvalues(np.zeros(1))[0]
    local, fastest = local[np.lexsort([-local.imag, -local.real])], relation.fastest()
    travels = fastest.wavenumber > 0 and abs(fastest.rate.imag) > 1e-7 * relation.typical_rate
    flips = relation.flips(fastest.rate)
    travels, instability = travels and not flips, None
    if _grows(relation, fastest.rate):
        instability = "uniform" if _grows(relation, local[0]) else "wave" if travels else "Turing"
        instability = "flip" if flips and instability == "Turing" else instability
    entry: Equilibrium = {
        "state": dict(zip(names, state.tolist(), strict=True)),
        "type": classify(local, relation.typical_rate),
        "eigenvalues": [[value.real, value.imag] for value in local.astype(complex).tolist()],
        "instability": instability,
        "fastest": {
            "wavenumber": fastest.wavenumber,
            "growth": fastest.rate.real,
            "speed": -fastest.rate.imag / fastest.wavenumber if travels else 0.0,
            "angle": math.degrees(fastest.angle),
        },
    }
    if modes is not None:
        growths = relation.rates(modes, fastest.angle).real
        growths[np.abs(growths) < _NEUTRAL * relation.typical_rate] = 0
        entry["domain_modes"] = [
            {"wavenumber": k, "growth": g}
            for k, g in zip(modes.tolist(), growths.tolist(), strict=True)
        ]
    return entry


def _band(relation: Dispersion) -> float:
    """The wavenumber beyond which nothing grows, or the one at which most happens."""
    k, fastest = relation.wavenumbers(), relation.fastest()
    growth = relation.rates(k, fastest.angle).real
    if _grows(relation, growth[-1]):  # short waves grow without end
        return float(k[-1] / 300)
    growing = k[growth > _NEUTRAL * relation.typical_rate]
    falling = k[growth < growth.max() - max(abs(growth.max()), 0.1 * relation.typical_rate)]
    return float(
        growing.max() if len(growing) else max(fastest.wavenumber, falling.min(initial=k[-1] / 300))
    )


def _curves(relations: Sequence[Dispersion]) -> list[dict[str, float]]:
    rows = []
    for number, relation in enumerate(relations):
        k = np.linspace(0, 1.4 * (_band(relation) or 1), 1001)
        rates = relation.rates(k, relation.fastest().angle)
        rows += [
            {"equilibrium": number, "wavenumber": each, "growth": rate.real, "frequency": rate.imag}
            for each, rate in zip(k.tolist(), rates.tolist(), strict=True)
        ]
    return rows


def _domain_wavenumbers(session: Session, relations: Sequence[Dispersion]) -> NDArray[np.float64]:
    """The wavenumbers of the domain's Laplacian modes, as far as patterns can grow."""
    space, domain = session.problem.space, session.problem.domain
    patterned = [r for r in relations if r.fastest().wavenumber > 0 and _grows(r, r.fastest().rate)]
    top = max(map(_band, patterned), default=0.0)
    # Weyl's law, with room for the boundary's share.
    per_mode = [math.pi, 4 * math.pi, 6 * math.pi**2][space.dimension - 1]
    count = int(1.3 * space.measure * top**space.dimension / per_mode) + 10
    whole_line = math.isclose(space.measure, space.upper[0] - space.lower[0])
    if space.dimension == 1 and whole_line and space.has_geometry:
        return np.arange(min(count, 10_000)) * math.pi * (1 + bool(domain.periodic)) / space.measure
    if count > _MOST_MODES and space.has_geometry:
        session.notice(
            f"Only the domain's first {_MOST_MODES} modes are listed; more may be unstable."
        )
    problem = plain_diffusion(space)
    count = min(count if space.has_geometry else int(space.numbering.starts[-1]), _MOST_MODES)
    with contextlib.closing(Analyser(problem, session.options)) as analyser:
        found = analyser.stability(np.ones(problem.equations.shape), count)
    k = np.sqrt(np.where(-found.values.real > 1e3 * found.noise, -found.values.real, 0))[:count]
    session.warn_of_mesh(wavenumber_warnings(space, min(top, k.max())))
    return k


def _onsets(
    problem: DiscreteProblem,
    parameter: str,
    ends: tuple[float, float],
    means: NDArray | None,
    modes: NDArray | None,
) -> Findings:
    key, lowest = parameter_key(problem.spec, parameter), _lowest_wavenumber(problem.model, modes)

    def model_at(value: float) -> tuple[Model, Constants]:
        spec = problem.spec.changed({key: value})
        if spec.geometry() != problem.spec.geometry():
            raise InputError(f"parameter: {key} shapes the domain. Use `threshold` for that.")
        model = read_model(spec.table, domain_info(problem.domain), spec.limits)
        constants = {name: spec.table.constants[name] for name in model.constants}
        return model, constants | problem.equations.extents

    def among_modes(relation: Dispersion) -> PlaneWave:
        assert modes is not None
        rates = relation.rates(modes)
        n = rates.real.argmax()
        return PlaneWave(float(modes[n]), 0.0, complex(rates[n]))

    search = functools.partial(_onset, parameter, model_at, means, ends, lowest)
    onset = search(Dispersion.fastest)
    if onset is None:
        raise InputError(
            f"between: no equilibrium changes its stability as {key} goes from {ends[0]:g} to "
            f"{ends[1]:g}. Choose a bracket with a change in it."
        )
    on_domain = None if modes is None else search(among_modes)
    return {"onset": onset, "domain_onset": on_domain} if on_domain else {"onset": onset}


class _Uniform(NamedTuple):
    value: float
    state: NDArray
    mode: PlaneWave
    grows: bool


def _onset(
    parameter: str,
    model_at: Callable[[float], tuple[Model, Constants]],
    means: NDArray | None,
    ends: tuple[float, float],
    lowest: float,
    fastest: Callable[[Dispersion], PlaneWave],
) -> Onset | None:
    """Walk each equilibrium across the bracket, and bisect the first change in its stability."""
    changed: list[_Uniform] = []

    def look(value: float, near: NDArray) -> _Uniform | None:
        kinetics, relation_at = uniform_model(*model_at(value), means)
        for state in kinetics.refine(near[None])[:1]:
            mode = fastest(relation := relation_at(state, lowest))
            return _Uniform(value, state, mode, _grows(relation, mode.rate))
        return None

    def attempt(span: float, _: object, here: _Uniform, step: float) -> Advance[_Uniform] | float:
        value, margin = here.value + step * span, abs(step * span) / 2
        if changed and abs(changed[-1].value - value) < margin:
            return HALVE
        if (there := look(value, here.state)) is not None and there.grows == here.grows:
            return Advance(there, is_last=min(abs(value - end) for end in ends) < margin)
        changed.extend(filter(None, [there]))
        return HALVE

    starts = [
        (state, start, goal - start)
        for start, goal in (ends, ends[::-1])
        for state in uniform_model(*model_at(start), means)[0].equilibria()
    ]
    for state, start, span in sorted(starts, key=lambda entry: -np.count_nonzero(entry[0])):
        if (first := look(start, state)) is None:
            continue
        follower = Follower(_STEPS)
        steps = follower.walk(functools.partial(attempt, span), first, _STEPS.longest)
        last = [first, *(each for _, each in steps)][-1]
        if changed:
            mode = (changed[-1] if changed[-1].grows else last).mode
            names = [species.name for species in model_at(start)[0].species]
            return {
                "parameter": parameter,
                "value": last.value + follower.step * span,
                "wavenumber": mode.wavenumber,
                "frequency": abs(mode.rate.imag),
                "state": dict(zip(names, last.state.tolist(), strict=True)),
            }
    return None


def _save_phase_plane(session: Session, kinetics: Kinetics, states: Sequence[NDArray]) -> None:
    reach = np.abs([*states, np.zeros(2)]).max(axis=0)
    reach[reach == 0] = reach.max() or 1
    u, v = (
        np.linspace(-int(s), 1, 241) * size * 1.4
        for s, size in zip(kinetics.is_signed, reach, strict=True)
    )
    # Just off the axes, where rates that vanish on them would hide the nullclines' signs.
    grid = np.stack(np.meshgrid(*(np.where(a == 0, 1e-9 * a[-1], a) for a in (u, v))), axis=-1)
    with replacing(session.folder.path / "phase_plane.npz") as file:
        np.savez_compressed(file, u=u, v=v, rates=kinetics.rates(grid), names=kinetics.names)
