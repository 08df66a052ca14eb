"""When each species first passes a chosen density at each place, and the area that it occupies."""

import base64
import collections
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.domain.adaptive import AdaptiveDomain
from fempop.domain.meshing.remap import carried
from fempop.domain.meshing.size_field import SizeField
from fempop.parallel import together
from fempop.results.writer import FrameWriter
from fempop.scenario.table import Table
from fempop.storage.frames import write_frame

NAME = "arrival.vtu"
_COARSER = 4
"""Arrival times are smooth, so they are kept on cells so many times larger than the front had."""


class Arrival:
    """`table` gives the density that counts as being there, for each species that is followed."""

    def __init__(self, problem: DiscreteProblem, table: Table) -> None:
        equations = problem.equations
        species = equations.names[: equations.species_count]
        table.allow(species, "species")
        self._problem, self._space, self._count = problem, problem.space, len(species)
        self.levels = {name: table.number(name, above=0) for name in table}
        self._rows = {name: species.index(name) for name in table}
        self.times = {name: np.full(equations.shape[1], np.nan) for name in table}
        """At each owned node; NaN where the species has not come yet."""
        self._recent: collections.deque[tuple[float, NDArray]] = collections.deque(maxlen=3)
        # On rank 0, the times at the nodes of earlier meshes, and the sizes that those had.
        self._ids, self._ledger = np.zeros(0, dtype=np.uint64), np.zeros((len(self.levels), 0))
        self._sizes = SizeField()

    def local_times(self) -> dict[str, Floats]:
        spread = self._space.numbering.spread
        return {name: spread(times[None])[0] for name, times in self.times.items()}

    def _update_ledger(self, adaptive: AdaptiveDomain) -> None:
        times = adaptive.gather(self._space.input_nodes, np.array([*self.local_times().values()]))
        if times is not None and adaptive.mesh is not None:
            kept = ~np.isnan(self._ledger).all(axis=0) & ~np.isin(self._ids, adaptive.mesh.ids)
            self._ids = np.append(self._ids[kept], adaptive.mesh.ids)
            self._ledger = np.hstack([self._ledger[:, kept], times])
            self._sizes = SizeField.union([self._sizes, adaptive.sizes.scaled(_COARSER)])

    def move_to(self, problem: DiscreteProblem) -> None:
        """Go on with another mesh of the same base. Collective."""
        old, new = self._problem.adaptive, problem.adaptive
        times = np.full((len(self.levels), problem.equations.shape[1]), np.nan)
        if self.levels and self._recent and old is not None and new is not None:
            self._update_ledger(old)
            nodes = problem.space.input_nodes[problem.space.numbering.owned]
            times = new.scatter(nodes, functools.partial(carried, self._ids, self._ledger))
        self.times = dict(zip(self.levels, times, strict=True))
        self._problem, self._space = problem, problem.space
        self._recent.clear()

    def write(self, writer: FrameWriter, path: Path, t: float) -> None:
        """A mesh that moves has left the early front behind, so the times get a mesh of their
        own."""
        if (adaptive := self._problem.adaptive) is None:
            writer.write(path, t, self.local_times())
            return
        self._update_ledger(adaptive)
        with together(adaptive.comm):
            if adaptive.hierarchy is not None:
                present = [] if adaptive.is_capped else [adaptive.sizes]
                mesh = adaptive.hierarchy.refined(SizeField.union([self._sizes, *present]))
                points, times = mesh.arrays.points, carried(self._ids, self._ledger, mesh)
                points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
                write_frame(path, points, mesh.arrays.cells, t, list(self.levels), times)

    def memory(self) -> dict[str, Any]:
        """What a checkpoint must hold beside the `times`."""
        arrays = {"ids": self._ids, "times": self._ledger}
        texts = {key: base64.b64encode(array.tobytes()).decode() for key, array in arrays.items()}
        return {**texts, "sizes": self._sizes.to_lists()} if len(self._ids) else {}

    def restore(self, memory: Mapping[str, Any]) -> None:
        if memory:
            self._ids = np.frombuffer(base64.b64decode(memory["ids"]), np.uint64)
            self._ledger = np.frombuffer(base64.b64decode(memory["times"])).reshape(
                -1, len(self._ids)
            )
            self._sizes = SizeField.from_lists(memory["sizes"])

    def observe(self, t: float, x: Owned) -> None:
        """Call this with the first state, and after every step."""
        self._recent.append((t, x))
        for name, level in self.levels.items():
            row = self._rows[name]
            nodes = np.flatnonzero((x[row] >= level) & np.isnan(self.times[name]))
            history = [(time, state[row, nodes]) for time, state in self._recent]
            self.times[name][nodes] = _crossing(history, level)

    def occupied(self, x: Owned) -> NDArray[np.float64]:
        """For each species, the measure of the land at or above its level; NaN if it has none."""
        found = np.full(self._count, np.nan)
        for name, level in self.levels.items():
            found[self._rows[name]] = self._space.measure_above(x[self._rows[name]], level)
        return found


def _crossing(history: list[tuple[float, NDArray]], level: float) -> NDArray | float:
    """When the densities passed `level`, which they did in the last step.

    Growth is nearly exponential, so time is interpolated as a function of log density: by a
    parabola where that stays within the step, and by a line where not.
    """
    if len(history) == 1:
        return history[0][0]
    (earliest, first), (start, old), (end, new) = history[0], *history[-2:]
    with np.errstate(all="ignore"):
        a, b, c = (np.log(values / level) for values in (first, old, new))
        slope = (end - start) / (c - b)
        line = start - b * slope
        parabola = line + b * c * (slope - (start - earliest) / (b - a)) / (c - a)
    line = np.where(old > 0, line, start + (end - start) * (level - old) / (new - old))
    return np.where((a < b) & (start <= parabola) & (parabola <= end), parabola, line)
