"""Keeps the mesh of a run suited to its state, and a little ahead of it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fempop.adaptation.first_mesh import MOST_PASSES, hidden_peaks
from fempop.adaptation.indicator import SizeIndicator, Wanted
from fempop.adaptation.tails import TailLevels
from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.domain.meshing.hierarchy import RefinedMesh
from fempop.domain.meshing.remap import conserving
from fempop.domain.meshing.size_field import SizeField
from fempop.expressions.tree import ZERO
from fempop.model.events import Event
from fempop.parallel import reduce
from fempop.solvers.scales import HUGE
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer

_LEAD = {1: 15, 2: 2.2}
"""By dimension: the cells that are made ready ahead of a moving feature, times the root of the
tolerance. Making a mesh then costs about as much as carrying them."""
_MOST_LEAD = {1: 400, 2: 60}
"""Their greatest count, beyond which the feature may have turned or stopped."""
_TAIL_LEAD = 1.4
"""A tail is several times as wide as a front, so it is worth leading by more."""
_CAPPED_LIFE = 50
"""A mesh that the limit on cells keeps too coarse is only made again after so many steps."""
_START_UP = 8
"""The implicit method's first steps on a mesh are too short to move anything."""
_CHECKS = 10
"""A mesh is looked at about so often in its life."""
_FEWEST_STEPS = 2
"""A look costs about a step, so there are at least so many between two."""
_MOST_STEPS = 20
"""There are at most so many, since a state at rest may begin to move."""
_MOVED = 0.7
"""A feature has moved into a cell if the size that it asks for has fallen to this share."""
_EMPTIED = 0.4
"""A mesh is made coarser once this share of its cells would do."""
_SMOOTHED = 4
"""Or once its smallest could be so many times larger, which lengthens explicit steps."""
_RESTLESS = 30
"""On the way to a steady state, meshes only grow after so many, so that a cycle can be noticed."""


class Adapter(Observer):
    """It must come after any observer that stops the loop at rest, since it may overrule that."""

    def __init__(self, tails: TailLevels) -> None:
        self.tails = tails
        self.meshes = self.most_cells = 0
        self.was_capped = self._has_rested = False
        self._interval, self._level = _FEWEST_STEPS, math.inf

    def memory(self) -> dict[str, Any]:
        """What a resumed run needs to know, beside the `reference` state."""
        counts = [self.meshes - 1, self.most_cells, self.was_capped]
        pace = [
            self._interval,
            self._born,
            self._next,
            min(self._level, HUGE),
            *self._reference[:2],
        ]
        tails = {key: getattr(self.tails, key).tolist() for key in ("rates", "cutoffs")}
        return {"counts": counts, "pace": pace, **tails}

    def restore(self, memory: Mapping[str, Any], loop: TimeLoop, reference: Owned | None) -> None:
        """Call this after `start`. An older checkpoint has only the counts."""
        earlier, self.most_cells, self.was_capped = memory["counts"]
        self.meshes = earlier + 1
        if reference is not None:
            self._interval, self._born, self._next, level, t, tails = memory["pace"]
            self._refer_to(t, reference, tails)
            self._level, self.tails.rates = level, np.array(memory["rates"])
            loop.limiter.cutoffs = np.array(memory["cutoffs"])

    @property
    def reference(self) -> Owned:
        """The state for which the mesh was made. What has moved since shows against it."""
        return self._reference[2]

    def start(self, loop: TimeLoop) -> None:
        problem = loop.problem
        assert problem.plan is not None and problem.adaptive is not None
        self._indicator = SizeIndicator(problem, problem.plan.tolerance)
        self.after_event(loop)
        self._born, self._next = loop.steps, loop.steps + self._interval
        self.meshes += 1
        self.most_cells = max(self.most_cells, problem.cell_count)
        self.was_capped |= problem.adaptive.is_capped

    def _refer_to(self, t: float, x: Owned, tails: list) -> None:
        self._reference, indicator = (t, tails, x), self._indicator
        self.tails.rates, self.tails.levels, level = (
            np.array(tails[0]),
            np.array(tails[1]),
            tails[2],
        )
        sizes = indicator.for_state(t, x, self.tails, at_rest=False).sizes
        (self._first, self._level), self._means = (
            indicator.held(sizes, level),
            indicator.cell_means(x),
        )

    def _update_tails(self, loop: TimeLoop) -> None:
        self.tails.update(loop.problem, loop.stepper.growth, loop.t, loop.x)
        loop.limiter.cutoffs = self.tails.cutoffs

    def _wanted(self, loop: TimeLoop, at_rest: bool) -> Wanted:
        self._update_tails(loop)
        wanted = self._indicator.for_state(loop.t, loop.x, self.tails, at_rest)
        sizes, self._level = self._indicator.held(wanted.sizes, self._level)
        return wanted._replace(sizes=sizes)

    def observe(self, loop: TimeLoop) -> None:
        at_rest = loop.is_stopped and math.isinf(loop.end)
        is_starting = (
            loop.stepper.method is loop.stepper.implicit and loop.steps < self._born + _START_UP
        )
        if not at_rest and (loop.is_finished or loop.steps < self._next or is_starting):
            return
        age, wanted = loop.steps - self._born, self._wanted(loop, at_rest)
        self._next = loop.steps + min(max(self._interval, age // _CHECKS), _MOST_STEPS)
        adaptive = loop.problem.adaptive
        assert adaptive is not None
        if adaptive.is_capped and (at_rest or age < _CAPPED_LIFE):
            return  # no mesh would do, so only keep up with the motion
        if self._indicator.is_too_coarse(wanted.sizes):
            self._interval = max(_FEWEST_STEPS, min(age // _CHECKS, _MOST_STEPS))
        elif at_rest or self._keeps_cells(loop) or not self._is_too_fine(loop, wanted):
            return
        self._remesh(loop, wanted, at_rest)
        if at_rest:
            loop.go_on()

    def before_event(self, loop: TimeLoop, event: Event) -> None:
        """Refine the mesh until it suits the state that the event will leave, as well."""
        kept = SizeField()
        for number in range(MOST_PASSES if event.assignments else 0):
            indicator, problem, after = self._indicator, loop.problem, loop.after(event)
            assert problem.plan is not None and problem.adaptive is not None
            self.tails.update(problem, loop.stepper.growth, loop.t, after)
            sizes = indicator.for_state(loop.t, after, self.tails, at_rest=False).sizes
            inputs = [(tree, None) for tree in event.assignments.values()]
            hidden = hidden_peaks(problem, indicator, inputs, loop.t)
            sizes = np.minimum(indicator.held(sizes, self._level)[0], hidden)
            if problem.adaptive.is_capped or not indicator.is_too_coarse(sizes):
                return
            if number == 0:
                kept = indicator.size_field(self._wanted(loop, at_rest=False).sizes)
            kept = SizeField.union([kept, indicator.size_field(sizes)])
            self._move(loop, problem.refined(replace(problem.plan, moving=kept)))
            loop.stepper.solve_fields()

    def after_event(self, loop: TimeLoop) -> None:
        self._update_tails(loop)
        tails = [self.tails.rates.tolist(), self.tails.levels.tolist(), min(self._level, HUGE)]
        self._refer_to(loop.t, loop.x, tails)

    def _keeps_cells(self, loop: TimeLoop) -> bool:
        """Whether the mesh may no longer be made coarser.

        Against a flow, coarse cells would shelter a remnant that had been all but washed out.
        """
        flows = any(part is not ZERO for s in loop.problem.model.species for part in s.velocity)
        return math.isinf(loop.end) and (self.meshes > _RESTLESS or self._has_rested or flows)

    def _is_too_fine(self, loop: TimeLoop, wanted: Wanted) -> bool:
        space = loop.problem.space
        assert loop.problem.adaptive is not None
        base = loop.problem.adaptive.base.mesh.topology.index_map(space.dimension).size_global
        cells = [
            (self._indicator.sizes / sizes) ** space.dimension
            for sizes in (self._first, wanted.sizes)
        ]
        before, now = base + reduce(loop.comm, [counts.sum() for counts in cells])
        least = [
            sizes.min(initial=np.inf)
            for sizes in (self._first, wanted.sizes, self._indicator.sizes)
        ]
        finest, needed, present = reduce(loop.comm, least, MPI.MIN)
        is_refined = loop.problem.cell_count > base and math.isfinite(finest)
        return is_refined and (now < _EMPTIED * before or needed > _SMOOTHED * max(finest, present))

    def _remesh(self, loop: TimeLoop, wanted: Wanted, at_rest: bool) -> None:
        indicator, plan, sizes = self._indicator, loop.problem.plan, wanted.sizes
        assert plan is not None
        moved = (sizes < _MOVED * self._first) & indicator.asks(sizes) & (not at_rest)
        finest = reduce(loop.comm, sizes[moved].min(initial=np.inf), MPI.MIN)
        rows, cells = wanted.rows[moved], np.flatnonzero(moved)
        rises = np.sign((indicator.cell_means(loop.x) - self._means)[rows, cells])
        dimension = loop.problem.space.dimension
        lead = min(_LEAD[dimension] / math.sqrt(plan.tolerance), _MOST_LEAD[dimension])
        has_tail = np.append(self.tails.levels > 0, np.zeros(len(loop.x), dtype=bool))[rows]
        lengths = lead * np.where(has_tail, _TAIL_LEAD, 1) * np.sqrt(sizes[moved] * finest)
        ahead = indicator.directions(loop.x, wanted.rows, moved) * (-rises * lengths)[:, None]
        moving = indicator.size_field(sizes, (moved, ahead))
        if self._keeps_cells(loop):
            moving = SizeField.union([plan.moving, moving])
        self._has_rested |= at_rest
        self._move(loop, loop.problem.refined(replace(plan, moving=moving)))

    def _move(self, loop: TimeLoop, problem: DiscreteProblem) -> None:
        loop.restart(problem.completed(loop.t, transferred(loop.problem, loop.x, problem)), problem)


def transferred(old: DiscreteProblem, x: Owned, new: DiscreteProblem) -> Owned:
    """The species of a state, on another mesh of the same base, with their totals kept."""
    assert old.adaptive is not None and new.adaptive is not None
    count, source = old.equations.species_count, old.adaptive.mesh
    values = old.adaptive.gather(old.space.input_nodes, old.space.numbering.spread(x[:count]))
    nodes = new.space.input_nodes[new.space.numbering.owned]
    result = np.zeros(new.equations.shape)

    def remapped(target: RefinedMesh) -> Floats:
        assert source is not None and values is not None
        return conserving(source, values, target)

    result[:count] = new.adaptive.scatter(nodes, remapped)
    return result
