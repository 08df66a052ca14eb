"""The oscillation that the initial data lead to."""

import contextlib
import functools

from mpi4py import MPI

import numpy as np

from fempop.adaptation.first_mesh import first_mesh
from fempop.analysis.orbits.attractor import Attractor, Rigid
from fempop.analysis.orbits.orbit import Shooter, Solved
from fempop.analysis.orbits.recurrence import mean_speeds
from fempop.analysis.stability.neutral import sliding_axes
from fempop.errors import SolverError
from fempop.problem import ProblemLike
from fempop.resolution.checks import StateCheck
from fempop.resolution.precision import PrecisionCheck
from fempop.result import Result
from fempop.studies.common.examine import check_count
from fempop.studies.common.observers import ShowProgress
from fempop.studies.common.orbits import record_orbit
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Output, Session
from fempop.studies.dynamics.steady import require_autonomous
from fempop.studies.verification.accuracy import solve_to_accuracy

_NEUTRAL = 10
"""Over `rtol`: a multiplier so near to the unit circle cannot be told from it."""
_KEPT = 100
"""Over `rtol`: the most that a period may change the direction of the motion itself."""


def cycle(
    scenario: ProblemLike,
    output: Output = None,
    *,
    count: int = 5,
    accuracy: float | None = None,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Find the oscillation that the initial data lead to: its period, orbit and stability.

    On a periodic domain, the state may come back shifted. If the solution comes to rest or never
    repeats, it raises `SolverError`.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        What to solve, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    count : int
        How many Floquet multipliers to find, from the greatest down.
    accuracy : float, optional
        The relative error allowed in the period and the mean totals, such as 0.01. fempop then
        chooses the meshes and the time tolerance.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        With the frames of one period. Its summary has the `period`, the `multipliers` and the
        `verdict`.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "patches", "count": 1},
    ...     species={
    ...         "n": {"reaction": "n*(1 - n/4) - n*p/(1 + n)"},
    ...         "p": {"reaction": "p*(n/(1 + n) - 0.5)"},
    ...     },
    ...     initial={"n": 1, "p": 1},
    ... )
    >>> round(fempop.cycle(scenario).summary["period"], 2)
    18.44
    """
    check_count(count)
    with Session("cycle", scenario, output, overwrite, comm, progress, accuracy) as session:
        require_autonomous(session.problem)
        solve_to_accuracy(session, functools.partial(_solve, count))
        return session.finish()


def _solve(count: int, session: Session) -> None:
    problem = session.problem
    if axes := sliding_axes(problem.equations):  # whose mesh must stay the same everywhere
        problem = problem.in_frame(axes)
    elif problem.plan is not None:
        problem = first_mesh(problem, None)
    with Progress(session.comm, session.progress, "cycle") as bar:
        attractor = Attractor(problem, session.options, seeks_waves=False)
        found = attractor.find(ShowProgress(bar), PrecisionCheck(session.warn))
    if isinstance(found, Rigid):
        raise SolverError(
            f"no cycle: the solution has come to rest by t = {attractor.time:.6g}. Use "
            "`steady`; or look for a Hopf point with `continue --cycles`."
        )
    session.move_to(problem)
    session.begin()
    with contextlib.closing(Shooter(problem, session.options, found.orbit.x)) as shooter:
        report_cycle(session, shooter, found, count)
    session.evidence.quantities["the period"] = (found.path.period, found.path.period)
    check = StateCheck(problem.equations, found.orbit.x, found.path)
    session.warn_of_mesh(check.warnings(problem.plan is not None))


def report_cycle(session: Session, shooter: Shooter, solved: Solved, count: int) -> None:
    """Write the orbit, as it is seen from its frame, and find its multipliers."""
    findings, rtol = session.findings, shooter.map.rtol
    shooter.rescale(solved.path)
    solved = solved._replace(path=shooter.path(solved.orbit, solved.path.grid))
    record_orbit(session, solved.path)
    if shooter.equations.frame:
        _report_drift(session, shooter, solved)
    neutral = shooter.neutral(solved.path)
    # The neutral ones are among the `count`, unless others exceed them.
    found = shooter.multipliers(solved, fewer := max(count - len(neutral) - len(shooter.laws), 1))
    if fewer < count and np.abs(found.values[-1:]).max(initial=0) > 1:
        found = shooter.multipliers(solved, count)
    trivial, slips = zip(
        *(shooter.along_itself(found.path, number) for number in neutral), strict=True
    )
    labels = ["translation" if number else "time" for number in neutral] + [
        "conserved total"
    ] * len(shooter.laws)
    values = [*trivial, *[1.0] * len(shooter.laws), *found.values.tolist()]
    listed = sorted(
        zip(values, [*labels, *[None] * len(found.values)], strict=True),
        key=lambda pair: -abs(pair[0]),
    )
    listed = listed[: count + (len(listed) > count and listed[count - 1][0].imag > 0)]
    findings["multipliers"] = [[complex(value).real, complex(value).imag] for value, _ in listed]
    findings["neutral"] = [label for _, label in listed]
    growth = float(np.log(np.abs(found.values[0]))) if len(found.values) else -np.inf
    is_clear = abs(growth) > _NEUTRAL * rtol + found.errors[:1].sum()
    findings["verdict"] = "marginal" if not is_clear else "unstable" if growth > 0 else "stable"
    if len(listed) < count and shooter.problem.space.has_geometry:
        session.notice(
            f"Only {len(listed)} multipliers could be found: any other disturbance all but "
            "vanishes within a period."
        )
    if not is_clear:
        session.warn(
            "The orbits beside this one close almost as well, so it is one of a family, or "
            "is near a bifurcation. Its size and period may then depend on the initial data."
        )
    if shooter.is_inaccurate(solved):
        session.warn("The orbit did not settle as the time steps were halved. Compare with `run`.")
    if max(slips) > _KEPT * rtol * max(1, np.exp(growth)):
        session.warn(
            f"A multiplier that must be 1 is off by {max(slips):.1g}, so the others are in doubt. "
            "Lower time.rtol, and refine the mesh."
        )
    for value, error in zip(
        found.values[~found.is_accurate], found.errors[~found.is_accurate], strict=True
    ):
        if abs(value) >= abs(listed[-1][0]) and abs(value) * error > _KEPT * rtol:
            session.warn(
                f"The multiplier {value:.4g} may be off by {error:.1g} of itself. Lower time.rtol."
            )


def _report_drift(session: Session, shooter: Shooter, solved: Solved) -> None:
    path, equations = solved.path, shooter.equations
    session.findings["shift"] = (equations.velocity * path.period).tolist()
    if len(equations.frame) == 1:
        session.per_species["speed"] = mean_speeds(equations, path)
    if equations.velocity.any():
        session.notice("The frames follow the pattern, which comes back shifted after each period.")
