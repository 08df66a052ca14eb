"""Whether a state is stable."""

import contextlib
import functools
import time
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.doubts import doubts
from fempop.analysis.stability import Analyser, Stability, invasion_of
from fempop.errors import InputError
from fempop.resolution.checks import StateCheck
from fempop.results.result import Result
from fempop.solvers.eigen.spectrum import Rightmost
from fempop.solvers.integrator import rates
from fempop.solvers.scales import largest
from fempop.studies.examine import check_request, state_at, without
from fempop.studies.session import Output, Session, Subject
from fempop.studies.steady import reach_steady_state, start


def stability(
    scenario: Subject,
    output: Output = None,
    *,
    at: str = "steady",
    count: int = 5,
    invader: str | None = None,
    check_convergence: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """The `count` rightmost eigenvalues, with their modes, at "steady", "initial" or "zero".

    Each species that is absent gets its invasion rate. An `invader` is left out from the start.
    """
    if not 1 <= count <= 500:
        raise InputError(f"count: must be from 1 to 500, but is {count}.")
    with Session("stability", scenario, output, overwrite, comm, progress) as session:
        problem = session.problem
        check_request(problem, at, invader)
        residents = without(problem, invader)
        if at == "steady":
            with contextlib.closing(start(residents, session.options)) as integrator:
                session.begin()
                reach_steady_state(session, integrator).destroy()
            x = integrator.x
        else:
            x = state_at(residents, at, session.options)
            session.begin()
            session.state = (0.0, x)
            session.recorder.frame(0.0, x)
        started = time.monotonic()
        method = problem._settings.preconditioner
        with contextlib.closing(Analyser(problem._equations, session.options, method)) as analyser:
            found = analyser.stability(x, count)
            invasions = analyser.invasions(x, found.spectrum)
        if invader is not None:
            invasion_of(invader, invasions)
        session.findings |= {
            "invasion_rates": {name: each.leading.value.real for name, each in invasions.items()},
            "at": at,
            "eigenvalues": [[value.real, value.imag] for value in found.values[:count].tolist()],
            "neutral": found.neutral[:count],
            "verdict": found.verdict,
        }
        modes = [each.mode() for each in found.eigenvalues[:count]]
        session.findings["eigenvalue_seconds"] = session.comm.bcast(time.monotonic() - started)
        _write_modes(session, found.values, modes)
        for text in found.doubts(count):
            session.warn(text)
        for name, invasion in invasions.items():
            for text in doubts(invasion, f"the invasion rate of {name}"):
                session.warn(text)
        _question_steadiness(session, x, found)
        _question_mesh(session, x, found, count, invasions, at)
        again = functools.partial(stability, at=at, count=count, invader=invader)
        return session.finish(again if check_convergence else None)


def _write_modes(session: Session, values: NDArray, modes: list[NDArray]) -> None:
    """Each mode is scaled so that its largest value is 1."""
    equations, arrays = session.problem._equations, {}
    for number, (value, mode) in enumerate(zip(values, modes, strict=False), 1):
        mode = mode[: equations.species_count]
        peak = mode.flat[np.abs(mode).argmax()] if mode.size else 0
        mode = mode / max(session.comm.allgather(peak), key=abs)
        for suffix, part in [("", mode.real), (":imag", mode.imag)][: 1 + bool(value.imag)]:
            for name, array in zip(
                equations.names, equations.space.numbering.spread(part), strict=False
            ):
                arrays[f"{name}:{number}{suffix}"] = array
    session.recorder.writer.write(session.folder.path / "modes.vtu", 0.0, arrays)


def _question_steadiness(session: Session, x: NDArray, found: Stability) -> None:
    equations = session.problem._equations
    speeds = largest(session.comm, rates(equations, 0.0, x))
    sizes = largest(session.comm, x[: equations.species_count])
    if np.any(speeds > 1e-3 * (np.abs(found.values).max() + 1e4 * found.noise) * sizes):
        session.warn(
            f"This state is not steady (|du/dt| reaches {speeds.max():.3g}), so its eigenvalues "
            "describe only this instant. Use `--at steady`, or give a steady state as initial data."
        )


def _question_mesh(
    session: Session,
    x: NDArray,
    found: Stability,
    count: int,
    invasions: Mapping[str, Rightmost],
    at: str,
) -> None:
    check = StateCheck(session.problem._equations, x)
    flaws = [] if at == "steady" else check.doubts()  # a steady state was checked when found
    # The leading eigenvalue decides, and the last one asked for has the finest mode.
    shown = [n for n in found.telling if n < count] or found.telling[:1]
    for n in sorted({*shown[:1], *shown[-1:]}):
        flaws += check.of_eigenvalue(found.eigenvalues[n], f"eigenvalue {n + 1}", n == shown[0])
    for name, invasion in invasions.items():
        flaws += check.of_eigenvalue(invasion.leading, f"the invasion rate of {name}", True)
    session.warn_of_mesh(flaws)
