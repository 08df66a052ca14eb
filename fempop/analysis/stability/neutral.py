"""The directions in which a steady state can move at no cost: conserved totals, and slides."""

import functools
import math

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from fempop.analysis.stability.symmetry import can_slide, can_turn, round_centre
from fempop.arrays import Floats, Indices, Owned
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.spaces.space import Space
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.terms.frame import slope_matrices
from fempop.domain.meshing.pairing import leaders
from fempop.model.model import AXES
from fempop.parallel import reduce
from fempop.solvers.scales import largest
from fempop.solvers.stepping.timeline import Timeline

_WAVENUMBERS = (1, 4)
"""Test states add waves of about the domain's size, so that any mesh resolves them."""
_DISTURBANCE = 0.1
"""Those have this share of each species' size."""
_SEED = 11
"""Fixed, so that all ranks agree."""
_CONSERVED = 1e-10
"""A total is conserved if its rate, beside the sum of its parts, is round-off in all of them."""
_MOST_PARTS = 40
"""With more separate parts, only the totals over all of them are tested."""
_SOFTENING = 1e-4
"""Brings the flux across a cut down to the size of the others."""
_INDEPENDENT = 0.1
"""A slide is a new one if this share of it is left when the others are taken out."""
_UNEVENNESS = 0.03
"""A slide below this share of the state's whole slope comes only of the mesh's unevenness."""
_FLAT = 1e-6
"""A state that varies by less than this share of its size along an axis has no pattern to slide."""
_MESH_PUSH = 0.25
"""An uneven mesh pushes a pattern of wavenumber k by less than this times (hk)² of its terms. The
most seen, for a sharp peak on a coarse disk, is a fifth of that."""
_NUDGE = 1e-3
"""The terms' size is measured by a change of this share of the pattern."""


def sliding_axes(equations: Equations) -> tuple[int, ...]:
    """The periodic axes along which the equations are the same everywhere. Collective."""
    return tuple(axis for axis in equations.space.domain.periodic if can_slide(equations, axis))


class Symmetries:
    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.axes = tuple(equations.frame) or sliding_axes(equations)

    @functools.cached_property
    def _parts(self) -> tuple[Indices, int]:
        return _separate_parts(self._equations.space)

    def conserved(self, x: Owned, units: NDArray) -> list[NDArray[np.float64]]:
        """Weights whose product with the state no dynamics can change."""
        equations, (parts, many) = self._equations, self._parts
        count, random = equations.species_count, np.random.default_rng(_SEED)
        place = equations.space.unit_points()[equations.space.numbering.owned]
        totals, sizes = [], np.zeros((count, many))
        period = equations.model.period or 0
        times = Timeline.of(equations, 0.0, period).samples()
        # Smooth, unrelated states, on which only a true law holds.
        for t in [*random.uniform(0, period, count * many + 2), *times]:
            waves = np.sin(
                random.uniform(*_WAVENUMBERS, (len(x), len(AXES))) @ place.T
                + random.uniform(0, math.tau, (len(x), many))[:, parts]
            )
            state = np.abs(x) + _DISTURBANCE * units * (2 + waves)
            for row, total in equations.totals.items():  # one may hand back just what is lost
                state[row] = total.value(0.0, equations.space.numbering.spread(state))
            rates = self._losses(state, t)
            totals.append(np.ravel([np.bincount(parts, row, many) for row in rates]))
            sizes += [np.bincount(parts, np.abs(row), many) for row in rates]
        sums, sizes = reduce(equations.comm, totals), reduce(equations.comm, sizes.ravel())
        if not np.isfinite(sums).all():
            return []
        sizes[sizes == 0] = 1
        _, singular, directions = scipy.linalg.svd(sums / sizes)
        laws = []
        for direction in (directions[singular < _CONSERVED] / sizes).reshape(-1, count, many):
            weights = np.zeros(x.shape)
            weights[:count] = direction[:, parts] / np.abs(direction * units[:count, :1]).max()
            laws.append(weights * equations.space.lumped_mass / equations.space.measure)
        return laws

    def _losses(self, state: Owned, t: float) -> Owned:
        equations, count = self._equations, self._equations.species_count
        environment, local = equations.environment, equations.space.numbering.spread(state)
        losses = equations.residual(t, state, stiff=False)
        if equations.space.twins is not None:
            losses += _SOFTENING * (equations.residual(t, state) - losses)
        for event in equations.model.events:
            for name, expression in event.assignments.items():
                row = equations.names.index(name)
                after = Pointwise(environment, expression).values(t, local)
                change = state[row] - environment.sites.to_owned(after)
                losses[row] += change * equations.space.lumped_mass / (event.every or 1)
        return losses[:count]

    @property
    def motion(self) -> str:
        return "translation" if self.axes else "rotation"

    def translations(self, x: Owned, units: NDArray) -> list[NDArray[np.float64]]:
        """For each way a pattern can slide or turn, weights that measure how far a change does so.

        A change of unit root mean square, in these units, gives 1 if it is a pure slide.
        """
        space, centre = self._equations.space, self.centre
        if not self.axes and centre is None:
            return []
        slopes = self._slope_moments(x / units)
        slides = [(slopes[a], (space.upper - space.lower)[a]) for a in self.axes]
        if centre is not None:
            across, up = (space.points[space.numbering.owned, :2] - centre).T / self._radius
            slides = [(across * slopes[1] - up * slopes[0], self._radius)]
        steepness = math.sqrt(sum(self._product(each, each) for each in slopes))
        found: list[NDArray] = []
        for moments, length in slides:
            whole = math.sqrt(self._product(moments, moments))
            for other in found:  # oblique stripes slide the same way along both axes
                moments = moments - other * units * self._product(moments, other * units)
            size = math.sqrt(self._product(moments, moments))
            steepest = largest(space.comm, moments / space.node_volumes * space.measure).max()
            if (
                size > max(_INDEPENDENT * whole, _UNEVENNESS * steepness)
                and steepest * length > _FLAT
            ):
                found.append(moments / size / units)
        return found

    def travels(self, x: Owned, units: NDArray, slides: list[NDArray]) -> bool:
        """Whether the residual moves a pattern along its `translations` by more than the error of
        the mesh could. Holding such a pattern in place does not make it steady."""
        equations, space = self._equations, self._equations.space
        residual, volumes = equations.residual(0.0, x), space.node_volumes
        drift = reduce(space.comm, [(weights * residual / volumes).sum() for weights in slides])
        means = reduce(space.comm, x @ volumes)[:, None] / space.measure
        pattern = (x - means) / units * equations.free
        # The terms cancel in the pattern itself, but not in its square.
        nudge = _NUDGE * pattern**2 / largest(space.comm, pattern).max()
        change = (equations.residual(0.0, x + nudge * units) - residual) / units * equations.free
        terms = math.sqrt(self._product(change, change)) / space.measure / _NUDGE
        steps = [each * volumes ** (1 / space.dimension) for each in self._slope_moments(x / units)]
        moments = pattern * volumes / space.measure
        coarseness = sum(self._product(s, s) for s in steps) / self._product(moments, moments)
        return bool(np.linalg.norm(drift) > _MESH_PUSH * coarseness * terms)

    def follow(self, x: Owned, units: NDArray) -> None:
        """Give a frame that can move the velocity at which this state changes least."""
        equations, space = self._equations, self._equations.space
        if not equations.frame:
            return
        count, weights = equations.species_count, np.sqrt(space.node_volumes / space.measure)
        slopes = np.array(
            [(each / units * weights)[:count].ravel() for each in equations.slopes(x)]
        )
        squares = reduce(space.comm, slopes @ slopes.T)
        squares += np.eye(len(slopes)) * (_FLAT / np.max(space.upper - space.lower)) ** 2
        for _ in range(2):  # upwinding makes the rates not quite linear in it
            rates = (equations.rates(0.0, x) / units[:count] * weights).ravel()
            equations.velocity = equations.velocity - np.linalg.solve(
                squares, reduce(space.comm, slopes @ rates)
            )

    def _product(self, a: NDArray, b: NDArray) -> float:
        space = self._equations.space
        return float(reduce(space.comm, (a * b / space.node_volumes).sum())) * space.measure

    def _slope_moments(self, x: Owned) -> list[Owned]:
        """For each axis, the mean of the species' slopes times each basis function."""
        equations, space = self._equations, self._equations.space
        local, weights = space.numbering.spread(x).T, equations.free / space.measure
        return [space.numbering.collect((matrix @ local).T) * weights for matrix in self._slopes]

    @functools.cached_property
    def _slopes(self) -> list[scipy.sparse.csr_array]:
        space = self._equations.space
        entries = slope_matrices(self._equations.environment, tuple(range(space.dimension)))
        return list(map(space.matrix, entries.values()))

    @property
    def _radius(self) -> float:
        return float(np.max(self._equations.space.upper - self._equations.space.lower)) / 2

    @functools.cached_property
    def _round_centre(self) -> Floats | None:
        return None if self.axes else round_centre(self._equations)

    @property
    def centre(self) -> Floats | None:
        """Of a disk or a ring on which the model, as its parameters are now, is alike all round."""
        centre = self._round_centre
        is_alike = centre is not None and can_turn(self._equations, centre, self._radius)
        return centre if is_alike else None


def _separate_parts(space: Space) -> tuple[Indices, int]:
    """For each owned node, the number of its part of the mesh; and their count."""
    linked = space.stiffness.data != 0
    pieces = leaders(space.rows[linked], space.columns[linked], space.local_size)
    firsts, pieces = np.unique(pieces, return_inverse=True)
    starts = np.cumsum([0, *space.comm.allgather(len(firsts))])
    pieces = pieces + starts[space.comm.rank]
    owners = space.numbering.spread(1.0 * pieces[space.numbering.owned][None])[0].astype(np.int64)
    links = np.hstack(space.comm.allgather(np.unique([pieces, owners], axis=1)))
    kinds, parts = np.unique(leaders(links[0], links[1], starts[-1]), return_inverse=True)
    if len(kinds) > _MOST_PARTS:
        return np.zeros(space.numbering.size, dtype=np.int64), 1
    return parts[pieces[space.numbering.owned]], len(kinds)
