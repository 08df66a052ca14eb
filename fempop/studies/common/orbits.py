"""Writes and checks an orbit: of the seasons, of a cycle, or of a modulated wave."""

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.parallel import reduce
from fempop.resolution.checks import looks
from fempop.solvers.driver.period_map import Path
from fempop.studies.common.integration import clipping_warnings
from fempop.studies.common.session import Session
from fempop.studies.verification.evidence import DECLINED

_FRAMES = {True: 200, False: 24}
"""The most that are written: on a line, and otherwise."""


def clipped(equations: Equations, x: Owned) -> Owned:
    """Steps on a fixed grid are not kept non-negative, and may miss zero by their error."""
    x = x.copy()
    if equations.space.degree == 1:
        x[: equations.species_count] = x[: equations.species_count].clip(equations.least)
    return x


def record_orbit(session: Session, path: Path) -> None:
    """Write its history and its frames. The session must have begun."""
    equations, recorder = session.problem.equations, session.recorder
    states = [clipped(equations, x) for x in path.states]
    for number, (t, x) in enumerate(zip(path.times, states, strict=True)):
        recorder.step(number, t, x)
    wanted = np.linspace(0, path.period, _FRAMES[equations.space.dimension == 1] + 1)
    for number in np.unique(np.searchsorted(path.times, wanted * (1 + 1e-9), side="right") - 1):
        recorder.frame(path.times[number], states[number])
    session.state = (path.period, states[-1])
    totals = reduce(
        session.comm, [x[: equations.species_count] @ equations.space.lumped_mass for x in states]
    )
    mean = reduce(session.comm, path.mean[: equations.species_count] @ equations.space.lumped_mass)
    session.per_species["limited_mass"] = path.limiter.added
    for text in clipping_warnings(session.problem, path.limiter):
        session.warn(text)
    session.per_species["total_over_period"] = mean
    session.findings["period"] = path.period
    for name, value, peak in zip(equations.names, mean, np.abs(totals).max(axis=0), strict=False):
        least = float(peak * (1 if equations.is_signed[equations.names.index(name)] else DECLINED))
        session.evidence.quantities[f"the total of {name} over the period"] = (float(value), least)
    for _, x in looks(path):  # for the next mesh to resolve
        session.evidence.add_mode(session.problem, x, lambda x=x: x)  # type: ignore[misc]
