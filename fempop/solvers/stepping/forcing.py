"""Looks ahead at a model's explicit dependence on time, so that no step jumps over an event."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.inputs.environment import Environment
from fempop.discretisation.system.equations import Equations
from fempop.expressions.operations import STEPS
from fempop.expressions.tree import Expr, call, free_parts, walk
from fempop.parallel import reduce

_SAMPLES = 100_000
"""The run is looked at so often. A briefer pulse can be missed, unless it is written as a
switch."""
_SITES, _THINNING = 100, 50
"""What varies in space too is looked at in so many places, and at one time in so many."""
_MOST_CHANGE = 0.25
"""No step lets anything change by more than this share of its range."""
_UNSEEN_RANGES = 25
"""A term in UFL cannot be looked at, so it is taken to cross its range so often: 100 steps."""
_SAME_SWITCH = 1e-12
"""Switches within this share of the run are one."""
_BISECTIONS = 64
"""Enough to reach the last bit of a time."""


class Forcing:
    def __init__(self, equations: Equations, start: float, end: float) -> None:
        environment, model = equations.environment, equations.model
        self.jumps: list[float] = []
        """The last instant before each switch, such as that of `t > 5` or `mod(t, 1)`."""
        self._times: NDArray | None = None
        if not equations.time_dependent or not start < end < np.inf:
            return
        self._times = times = np.linspace(start, end, _SAMPLES + 1)
        roots = list(model.expressions())
        clocks = [n for n in walk(roots) if "t" in n.names and environment.is_uniform(n)]
        switches = [
            _switches(environment, node, times) for node in clocks if node.op in (*STEPS, "mod")
        ]
        switches += [series.changes(start, end) for series in environment.series.values()]
        jumps = np.unique(np.concatenate([[], *switches]))
        self.jumps = list(jumps[np.diff(jumps, prepend=-np.inf) > _SAME_SWITCH * (end - start)])

        # How much anything that depends on time changes in each sample, as a share of its range.
        change = np.full(
            _SAMPLES, (1 if clocks or environment.series else _UNSEEN_RANGES) / _SAMPLES
        )
        varying = {*environment.arrays, *model.unknowns}
        for part in (part for part in free_parts(roots, varying) if "t" in part.names):
            change = np.maximum(change, _changes(environment.evaluate(part, times)[:, None]))
        for part in free_parts(roots, model.unknowns):
            if "t" in part.names and not environment.is_uniform(part):
                count = len(environment.sites.dofs)
                sites = np.linspace(0, count - 1, min(count, _SITES)).astype(int)
                coarse = _changes(environment.evaluate(part, times[::_THINNING, None], sites))
                change = np.maximum(change, np.repeat(coarse / _THINNING, _THINNING))
        change[np.searchsorted(times, self.jumps, side="right").clip(1, _SAMPLES) - 1] = (
            1 / _SAMPLES
        )
        self._variation = np.cumsum(np.append(0, reduce(equations.comm, change, MPI.MAX)))

    def longest_step(self, t: float) -> float:
        """The longest over which nothing changes by much."""
        if self._times is None:
            return np.inf
        reached = np.interp(t, self._times, self._variation) + _MOST_CHANGE
        until = np.interp(reached, self._variation, self._times, right=np.inf)
        return float(max(until - t, self._times[1] - self._times[0]))


def _switches(environment: Environment, node: Expr, times: NDArray) -> NDArray[np.float64]:
    level = call("floor", node.args[0] / node.args[1]) if node.op == "mod" else node
    values = np.nan_to_num(environment.evaluate(level, times))
    cells = np.flatnonzero(np.diff(values))
    before, after = times[cells], times[cells + 1]
    for _ in range(_BISECTIONS):
        middle = (before + after) / 2
        unchanged = environment.evaluate(level, middle) == values[cells]
        before, after = np.where(unchanged, middle, before), np.where(unchanged, after, middle)
    return before


def _changes(values: NDArray) -> NDArray[np.float64]:
    """For values over times and places, the largest change between times, over the range."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    span = np.ptp(values, axis=0).max(initial=0)
    return np.abs(np.diff(values, axis=0)).max(axis=1, initial=0) / (span or 1)
