"""Travelling waves, and the speeds of invaders."""

import contextlib
import math
from collections.abc import Iterator

from mpi4py import MPI

from fempop.analysis.orbits.orbit import Shooter
from fempop.analysis.stability.analyser import Analyser
from fempop.analysis.waves.spreading import SIDES, kin_of
from fempop.model.fields import Average
from fempop.problem import ProblemLike
from fempop.result import Result
from fempop.studies.common.examine import check_count
from fempop.studies.common.observers import ShowProgress
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Output, Session
from fempop.studies.dynamics.cycle import report_cycle
from fempop.studies.stability.stability import write_modes
from fempop.studies.waves.request import Wave, check_wave
from fempop.studies.waves.search import WaveSearch

_GROWS = 1e-3
"""The state behind a front is unstable if it has this share of the kinetics' rate."""
_FELT = 0.01
"""A front feels the part of a kernel that would add this share to the growth of its tail."""


def wave(
    scenario: ProblemLike,
    output: Output = None,
    *,
    invader: str | None = None,
    count: int = 3,
    accuracy: float | None = None,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Find the travelling wave that the initial data lead to: its speed, shape and stability.

    On an interval it is a front, on a line that is taken to be endless. On a periodic interval it
    is a pattern. Speeds are positive toward greater x.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to solve, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    invader : str, optional
        A species whose linear speed is wanted, even if the initial data start no front of it.
    count : int
        How many eigenvalues to find, or multipliers for a modulated wave.
    accuracy : float, optional
        The relative error allowed in the speed. By default it is 2e-5, or 1e-3 for a wave whose
        shape changes.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        Its summary has the `speed`, the `linear_speed`, and the `regime`, pulled or pushed.

    Examples
    --------
    With a strong Allee effect, a front travels at (1 − 2a)/√2.

    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval", "length": 50},
    ...     species={"u": {"reaction": "u*(1 - u)*(u - 0.25)", "diffusion": 1}},
    ...     initial={"u": "x < 20"},
    ... )
    >>> round(fempop.wave(scenario).summary["speed"], 3)
    0.354
    """
    check_count(count)
    with Session("wave", scenario, output, overwrite, comm, progress, accuracy, True) as session:
        check_wave(session.problem, invader)
        with Progress(session.comm, progress, "wave") as bar:
            found = WaveSearch(session, session.problem, ShowProgress(bar)).find(invader)
        session.begin()
        _report(session, found)
        if found.solved is not None:
            with contextlib.closing(
                Shooter(found.problem, session.options, found.solved.orbit.x)
            ) as shooter:
                report_cycle(session, shooter, found.solved, count)
        elif found.x is not None:
            session.state = (0.0, found.x)
            session.recorder.frame(0.0, found.x)
            if found.kind != "changing front":
                _examine(session, found, count)
        return session.finish()


def _report(session: Session, found: Wave) -> None:
    findings, speeds = session.findings, found.linear_speeds
    given = session.problem.spec.get("domain.mesh_size")
    is_known = math.isfinite(found.error) and found.growth is None
    session.move_to(found.problem)
    findings |= {
        "wave": found.kind,
        "speed": found.speed,
        "speed_error": found.error if is_known else None,
    }
    if "pattern" not in found.kind:
        side = 1 if found.invasion is None else found.invasion.side
        findings["linear_speed"] = speeds.get("right" if side > 0 else "left")
        findings |= {"linear_speeds": speeds, "regime": found.regime}
    curves = [(edge, *pair) for edge, each in found.spreads.items() for pair in each.curve]
    if rows := [
        dict(zip(("edge", "steepness", "outward_speed"), row, strict=True)) for row in curves
    ]:
        session.recorder.table("wave.csv", rows)
    if given is not None:
        session.notice("`wave` chooses its own mesh, so it need not keep domain.mesh_size.")
    if found.kind == "invader" and not speeds:
        session.notice("The invader cannot grow when rare, so it has no linear speed.")
    if found.kind == "changing front":
        session.notice(
            "This front has no fixed shape, so its speed is a mean, its profile is that of one "
            "moment, and it has no eigenvalues."
        )
    for text in found.notices:
        session.notice(text)
    for text in [*found.warnings, *_cut_tails(found)]:
        session.warn(text)


def _cut_tails(found: Wave) -> Iterator[str]:
    """Of the kernels given as expressions, those whose `radius` holds the front back."""
    equations = found.problem.equations
    constants, count = equations.environment.constants, equations.species_count
    tilts = [SIDES[edge] * each.steepness for edge, each in found.spreads.items() if each.curve]
    rows = kin_of(equations, range(count))[count:]
    fields = [equations.model.fields[row - count] for row in rows]
    for field in (field for field in fields if isinstance(field, Average)):
        if any(field.kernel.share_cut_off(constants, tilt) > _FELT for tilt in tilts):
            yield (
                f"The kernel of {field.name} is cut off at its `radius` where the front still "
                "feels its tail, so the speed depends on that radius. Raise it. With a tail that "
                "falls more slowly than any exponential, no speed is great enough."
            )


def _examine(session: Session, found: Wave, count: int) -> None:
    assert found.x is not None
    with contextlib.closing(Analyser(found.problem, session.options)) as analyser:
        stability = analyser.stability(found.x, count)
        write_modes(
            session, stability.values, [each.mode() for each in stability.eigenvalues[:count]]
        )
    verdict = stability.verdict
    if found.behind_growth > _GROWS:
        verdict = "unstable"
        session.notice(
            "The state behind the front is unstable, so it will give way to another, or to a wake."
        )
    elif found.regime == "pulled" and verdict == "stable":
        verdict = "marginal"
        session.notice(
            "Disturbances of a pulled front fade more slowly than any exponential. Its eigenvalues "
            "are those of the window, and would reach zero on an endless line."
        )
    session.findings |= {
        "eigenvalues": [[value.real, value.imag] for value in stability.values[:count].tolist()],
        "neutral": stability.neutral[:count],
        "verdict": verdict,
    }
    for text in stability.warnings(count):
        session.warn(text)
