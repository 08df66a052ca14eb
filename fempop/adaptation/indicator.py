"""The size that each cell should have, for a state or a mode."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fempop.adaptation.tails import TailLevels
from fempop.arrays import Floats, Local, Mask, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.domain.arrays import UNIT_CELL, snapped
from fempop.domain.meshing.hierarchy import OVERSIZE
from fempop.domain.meshing.quality import gradients
from fempop.domain.meshing.size_field import SizeField
from fempop.expressions.calculus import derivative
from fempop.expressions.tree import ZERO, Expr, call
from fempop.model.model import Species
from fempop.parallel import anywhere, reduce
from fempop.solvers.scales import TINY, largest

_CHORD = 8
"""A straight line over a cell of size h misses a curve by h² u″ over this."""
_BEND = 1.54
"""A logistic front's greatest curvature over its greatest slope squared. A front that is narrower
than a cell shows its slope, and not its curvature."""
_FAINT_PATTERN = 0.05
"""A pattern that is fainter than this share of its species' maximum is judged as if it were so."""
_TAIL = 50
"""(slope × size)² over the tolerance, in a tail. Its speed is then right to about that
tolerance."""
_TAIL_TOP = 0.2
"""A tail begins at this share of the maximum."""
_DEEP_FROM = 4
"""What reaches a front has lain within about twice so many e-foldings of it, in a short run."""
_DEEP_SPREAD = 1.2
"""That depth grows by this times the root of the run's e-foldings, as a random walk strays."""
_DEEPEST_FACTOR = 4
"""Deeper in a tail, cells may be up to so many times larger."""
_LEAST_DIFFUSION = 0.01
"""Where diffusion vanishes, a tail is judged by this share of the greatest."""
_MOST_HALVINGS = 8
"""A curvature that a cell is far too large to show is no more than a hint, so it asks for cells
that are at most so many times smaller."""
_SHORT_LIVED = 3
"""In a run, no cell is below this times the root of the tolerance times the model's length."""
_BRIEF = 0.01
"""That length is at most what diffusion covers in this share of the run."""
_SMALL = 0.05
"""It is also at most this share of the domain."""
_JUMP_CELLS = 4
"""A jump that moves gets cells of the species' extent times the root of the tolerance, over
this."""
_SLACK = 1.1
"""A cell may exceed the size that it asks for by this factor, so that meshes do not flicker."""
_NEXT_LEVEL = 1.6
"""It is too coarse at so many times its lattice's size, which is clearly the next level up."""
_HELD = 1.9
"""The finest level is kept where a size of up to so many times its own is asked for."""
_MARGIN = 0.25
"""Over the root of the tolerance, how many cells around a feature share its size: about its
width."""


class Wanted(NamedTuple):
    """For each of this rank's cells."""

    sizes: Floats
    rows: np.ndarray
    """The unknown that asks for it."""


class Lengths(NamedTuple):
    """The narrowest features that a model could keep up."""

    least: float
    """Anywhere, by its reaction alone; infinite if it has none."""
    local: Floats | float
    """In each cell, by any means."""


class SizeIndicator:
    def __init__(self, problem: DiscreteProblem, tolerance: float) -> None:
        self._equations, self._tolerance = problem.equations, tolerance
        self._space = space = problem.space
        dimension, cells = space.dimension, space.cell_dofs
        corners = space.points[:, :dimension][cells]
        self.centres = corners.sum(axis=1) / cells.shape[1]
        self.sizes = (space.volumes / UNIT_CELL[dimension]) ** (1 / dimension)
        self._gradient = [self._matrix(part) for part in gradients(corners).transpose(2, 0, 1)]
        self._mean = self._matrix(np.full(cells.shape, 1 / cells.shape[1]))
        self._spread = self._matrix(space.corner_weights).T
        assert problem.adaptive is not None
        self._unit, self._largest = problem.adaptive.unit, problem.adaptive.largest
        self._parts: dict[Expr, Pointwise] = {}

    def _matrix(self, weights: Floats) -> scipy.sparse.csr_array:
        """From local nodes to cells."""
        cells = self._space.cell_dofs
        starts = cells.shape[1] * np.arange(len(cells) + 1, dtype=cells.dtype)
        shape = (len(cells), self._space.local_size)
        return scipy.sparse.csr_array((weights.ravel(), cells.ravel(), starts), shape)

    def cell_means(self, x: Owned) -> Floats:
        return np.array([self._mean @ row for row in self._space.numbering.spread(x)])

    def _slopes(self, values: Floats) -> Floats:
        return np.array([matrix @ values for matrix in self._gradient])

    def _curvature(self, slopes: Floats) -> Floats:
        """From the change across each cell of the slope averaged at its corners."""
        space = self._space
        moments = space.numbering.collect(np.array([self._spread @ part for part in slopes]))
        smooth = space.numbering.spread(moments / space.lumped_mass)
        return np.sqrt(sum((matrix @ part) ** 2 for part in smooth for matrix in self._gradient))

    def _at_sites(self, expression: Expr, t: float, local: Local) -> Floats:
        if expression not in self._parts:
            self._parts[expression] = Pointwise(self._equations.environment, expression)
        return np.nan_to_num(self._parts[expression].values(t, local), posinf=0, neginf=0)

    def _on_cells(self, expression: Expr, t: float, local: Local) -> Floats | float:
        environment = self._equations.environment
        if environment.is_uniform(expression):
            return environment.evaluate(expression, t)
        values, sites = self._at_sites(expression, t, local), environment.sites
        return self._mean @ values if sites.are_nodes else values[sites.corners.T].mean(axis=0)

    def _greatest(self, values: Floats | float) -> float:
        return float(reduce(self._space.comm, np.max(values, initial=-np.inf), MPI.MAX))

    def _for_shape(self, values: Floats, lengths: Lengths, at_rest: bool) -> Floats:
        """Sizes at which straight lines follow these local values.

        A jump would ask for ever smaller cells, so they stop at a share of the values' extent, or
        of the model's own lengths: it soon smooths out anything finer than those.
        """
        space, tolerance = self._space, self._tolerance
        top, bottom = reduce(
            space.comm, [values.max(initial=-np.inf), -values.min(initial=np.inf)], MPI.MAX
        )
        scale = max(top + bottom, _FAINT_PATTERN * max(abs(top), abs(bottom)))
        if not scale > TINY:
            return np.full(len(self.sizes), np.inf)
        values = values / scale
        slopes = self._slopes(values)
        steepness = np.sqrt((slopes**2).sum(axis=0))
        bends = np.maximum(self._curvature(slopes), _BEND * steepness**2)
        sizes = np.sqrt(_CHORD * tolerance / (bends + TINY))
        amounts = [
            space.lumped_mass @ np.abs(values[space.numbering.owned]),
            space.volumes @ steepness,
        ]
        total, variation = reduce(space.comm, amounts)
        extent = min(total / (variation + TINY), np.max(space.upper - space.lower))
        share = tolerance if at_rest or space.dimension == 1 else math.sqrt(tolerance) / _JUMP_CELLS
        least = min(extent * share, lengths.least * math.sqrt(tolerance))
        if not at_rest:
            least = np.maximum(least, _SHORT_LIVED * math.sqrt(tolerance) * lengths.local)
        return np.maximum(sizes, np.maximum(least, self.sizes / _MOST_HALVINGS))

    def _lengths(self, row: int, t: float, local: Local, end: float) -> Lengths:
        equations, space = self._equations, self._space
        longest = _SMALL * float(np.max(space.upper - space.lower))
        if row >= equations.species_count:
            variance = equations.fields[row - equations.species_count].variance
            return Lengths(np.inf, min(math.sqrt(variance), longest))
        species = equations.model.species[row]
        slope = derivative(species.reaction, species.name)
        rate = self._greatest(np.abs(self._at_sites(slope, t, local)))
        diffusion = np.abs(self._on_cells(species.least_diffusion + species.motility, t, local))
        least = max(-self._greatest(-diffusion), _LEAST_DIFFUSION * self._greatest(diffusion))
        lengths = np.sqrt(diffusion / max(rate, 1 / (_BRIEF * end + TINY), TINY))
        if species.drifts or not equations.environment.is_uniform(species.motility):
            lengths = np.minimum(lengths, diffusion / (self._speeds(species, t, local) + TINY))
        return Lengths(
            math.sqrt(least / rate) if least and rate else np.inf, np.minimum(lengths, longest)
        )

    def _speeds(self, species: Species, t: float, local: Local) -> Floats:
        """A bound on its drift in each cell."""
        sites = self._equations.environment.sites
        taxis, motility, liking = (
            np.abs(self._slopes(np.array(sites.to_nodes(self._at_sites(part, t, local))))).sum(
                axis=0
            )
            for part in (species.taxis, species.motility, call("log", species.preference))
        )
        speeds = np.abs(self._on_cells(species.sensitivity, t, local)) * taxis + motility
        speeds += np.abs(self._on_cells(species.diffusion, t, local)) * liking
        return speeds + sum(np.abs(self._on_cells(part, t, local)) for part in species.velocity)

    def _for_tail(self, row: int, t: float, local: Local, top: float, tails: TailLevels) -> Floats:
        """Sizes that follow the logarithm of a tail, as far as a front could keep it so steep."""
        equations, rate = self._equations, tails.rates[row]
        species = equations.model.species[row]
        logs = np.log(np.clip(np.abs(local[row]) / top, tails.levels[row] / top, _TAIL_TOP))
        slopes = np.sqrt((self._slopes(logs) ** 2).sum(axis=0))
        diffusion = self._on_cells(species.least_diffusion + species.motility, t, local)
        pulses = (event.assignments.get(species.name, ZERO) for event in equations.model.events)
        uses = species.reaction.names.union(*(tree.names for tree in pulses))
        widths = [f.variance for f in equations.fields if equations.names[f.row] in uses]
        if not self._greatest(diffusion):  # it spreads by a field, such as a kernel of seeds
            diffusion = rate * min(filter(None, widths), default=0) / 2
        if not (greatest := self._greatest(diffusion)):
            return np.full(len(slopes), np.inf)
        diffusion = np.maximum(diffusion, _LEAST_DIFFUSION * greatest)
        loss = -self._on_cells(derivative(species.reaction, species.name), t, local)
        steepest = np.sqrt(np.maximum(rate, loss) / diffusion)
        depth = _DEEP_FROM + _DEEP_SPREAD * math.sqrt(tails.e_foldings[row])
        relief = np.clip(-(self._mean @ logs) / depth, 1, _DEEPEST_FACTOR)
        # Most of a tail asks for one size, which must not fall between two levels of the mesh.
        usual = math.sqrt(rate / greatest)
        size = snapped(np.array(math.sqrt(_TAIL * self._tolerance) / usual), self._unit)
        return size * usual / (np.minimum(slopes, steepest / relief) + TINY)

    def for_state(self, t: float, x: Owned, tails: TailLevels, at_rest: bool) -> Wanted:
        local = self._space.numbering.spread(x)
        sizes = np.array(
            [
                self._for_shape(values, self._lengths(row, t, local, tails.end), at_rest)
                for row, values in enumerate(local)
            ]
        )
        if not at_rest:
            tops = largest(self._space.comm, x)
            for row in np.flatnonzero(tails.levels).tolist():
                if tails.levels[row] < _TAIL_TOP * tops[row]:
                    sizes[row] = np.minimum(
                        sizes[row], self._for_tail(row, t, local, tops[row], tails)
                    )
        if len(sizes) == 1:
            return Wanted(sizes[0], np.zeros(len(self.sizes), dtype=int))
        return Wanted(sizes.min(axis=0), sizes.argmin(axis=0))

    def for_shapes(self, rows: Iterable[Floats]) -> Floats:
        """For owned values, such as the parts of modes."""
        sizes = np.full(len(self.sizes), np.inf)
        for values in rows:
            local = self._space.numbering.spread(values[None])[0]
            sizes = np.minimum(sizes, self._for_shape(local, Lengths(np.inf, 0.0), at_rest=True))
        return sizes

    def held(self, sizes: Floats, before: float) -> tuple[Floats, float]:
        """Sizes in which the finest level is slow to be given up, and that level, as it was
        `before`.

        A feature looks smoother on coarser cells. It could otherwise move onto them, and stay.
        """
        least = float(reduce(self._space.comm, sizes.min(initial=np.inf), MPI.MIN))
        if not math.isfinite(least):
            return sizes, np.inf
        level = float(snapped(np.array(least), self._unit))
        level = min(level, before) if least < _HELD * before else level
        return np.where(sizes < _HELD * level, np.minimum(sizes, level), sizes), level

    def asks(self, sizes: Floats) -> Mask:
        """Marks the cells whose sizes would halve some cell of the base mesh."""
        return OVERSIZE * sizes < self._largest

    def is_too_coarse(self, sizes: Floats) -> bool:
        near = self.sizes > sizes
        allowed = _NEXT_LEVEL * snapped(_SLACK * sizes[near], self._unit)
        return anywhere(self._space.comm, np.any(self.sizes[near] > allowed))

    def directions(self, x: Owned, rows: np.ndarray, cells: Mask) -> Floats:
        """In these cells, the unit vector up the slope of each one's own row."""
        found = np.zeros((int(cells.sum()), self._space.dimension))
        for row, values in enumerate(self._space.numbering.spread(x)):
            own = rows[cells] == row
            found[own] = self._slopes(values).T[cells][own]
        found /= np.abs(found).max(axis=1, keepdims=True, initial=0) + TINY
        return found / (np.linalg.norm(found, axis=1, keepdims=True) + TINY)

    def size_field(self, sizes: Floats, ahead: tuple[Mask, Floats] | None = None) -> SizeField:
        """Collective. Some cells may carry their size `ahead`, along a vector for each."""
        space, asking = self._space, self.asks(sizes)
        sizes = np.where(asking, snapped(np.minimum(sizes, self._largest), self._unit), np.inf)
        radii = np.maximum(self.sizes / 2, _MARGIN * sizes / math.sqrt(self._tolerance))
        fields = [SizeField.of(self.centres[asking], sizes[asking], radii[asking])]
        if ahead is not None:
            cells, vectors = ahead
            radii = np.maximum(np.linalg.norm(vectors, axis=1) / 2, radii[cells])
            fields.append(SizeField.of(self.centres[cells] + vectors / 2, sizes[cells], radii))
        return SizeField.union(field for part in space.comm.allgather(fields) for field in part)
