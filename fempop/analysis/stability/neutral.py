"""The directions in which a steady state can move at no cost: conserved totals, and slides."""

import functools
import math

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices, Owned
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.spaces.space import Space
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.terms.frame import slope_matrices
from fempop.domain.meshing.pairing import leaders
from fempop.expressions.evaluate import evaluate
from fempop.expressions.tree import free_parts
from fempop.model.model import AXES
from fempop.parallel import anywhere, reduce
from fempop.solvers.scales import largest
from fempop.solvers.stepping.timeline import Timeline

_WAVENUMBERS, _DISTURBANCE, _SEED = (1, 4), 0.1, 11
"""Test states add waves of about the domain's size, and of this share of each species' size."""
_CONSERVED = 1e-10
"""A total is conserved if its rate, beside the sum of its parts, is round-off in all of them."""
_MOST_PARTS = 40
"""With more separate parts, only the totals over all of them are tested."""
_SOFTENING = 1e-4
"""Brings the flux across a cut down to the size of the others."""
_INDEPENDENT, _OBLIQUE = 0.1, 0.03
"""A slide is a new one if the first share of it is left when the others are taken out. It is only
the mesh's unevenness if it is below the second share of the state's whole slope."""
_FLAT = 1e-6
"""A state that varies by less than this share of its size along an axis has no pattern to slide."""
_ROUND = 1e-6


def sliding_axes(equations: Equations) -> tuple[int, ...]:
    """The periodic axes along which the model is the same everywhere."""
    space = equations.space
    varying = equations.model.uses() & equations.environment.arrays.keys()
    periodic = space.domain.periodic if space.has_geometry and space.twins is None else ()
    return tuple(a for a in periodic if varying <= set(AXES) - {AXES[a]})


class Symmetries:
    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.axes = tuple(equations.frame) or sliding_axes(equations)

    @functools.cached_property
    def _parts(self) -> tuple[Indices, int]:
        return _separate_parts(self._equations.space)

    def conserved(self, x: Owned, units: NDArray) -> list[NDArray[np.float64]]:
        """Weights whose product with the state no dynamics can change."""
        equations, count, (parts, many) = (
            self._equations,
            self._equations.species_count,
            self._parts,
        )
        random = np.random.default_rng(_SEED)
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
                row, after = (
                    equations.names.index(name),
                    Pointwise(environment, expression).values(t, local),
                )
                change = state[row] - environment.sites.to_owned(after)
                losses[row] += change * equations.space.lumped_mass / (event.every or 1)
        return losses[:count]

    @property
    def motion(self) -> str:
        return "rotation" if not self.axes and self.centre is not None else "translation"

    def translations(self, x: Owned, units: NDArray) -> list[NDArray[np.float64]]:
        """For each way a pattern can slide or turn, weights that measure how far a change does so.

        A change of unit root mean square, in these units, gives 1 if it is a pure slide.
        """
        equations, space = self._equations, self._equations.space
        if not self.axes and self.centre is None:
            return []
        local = space.numbering.spread(x / units).T
        slopes = [
            space.numbering.collect((matrix @ local).T) * equations.free / space.measure
            for matrix in self._slopes
        ]
        slides = [(slopes[a], (space.upper - space.lower)[a]) for a in self.axes]
        if self.centre is not None and not self.axes:
            across, up = (space.points[space.numbering.owned, :2] - self.centre).T / self._radius
            slides = [(across * slopes[1] - up * slopes[0], self._radius)]
        steepness = math.sqrt(sum(self._product(each, each) for each in slopes))
        found: list[NDArray] = []
        for moments, length in slides:
            whole = math.sqrt(self._product(moments, moments))
            for other in found:  # oblique stripes slide the same way along both axes
                moments = moments - other * units * self._product(moments, other * units)
            size = math.sqrt(self._product(moments, moments))
            steepest = largest(space.comm, moments / space.node_volumes * space.measure).max()
            if size > max(_INDEPENDENT * whole, _OBLIQUE * steepness) and steepest * length > _FLAT:
                found.append(moments / size / units)
        return found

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

    @functools.cached_property
    def _slopes(self) -> list[scipy.sparse.csr_array]:
        space = self._equations.space
        entries = slope_matrices(self._equations.environment, tuple(range(space.dimension)))
        return list(map(space.matrix, entries.values()))

    @property
    def _radius(self) -> float:
        return float(np.max(self._equations.space.upper - self._equations.space.lower)) / 2

    @functools.cached_property
    def centre(self) -> Floats | None:
        """Of a disk or a ring on which the model is the same in every direction."""
        equations, space = self._equations, self._equations.space
        model, environment = equations.model, equations.environment
        if space.dimension != 2 or space.domain.periodic or not self._is_isotropic():
            return None
        facets = space.boundaries["all"]
        ends = space.points[space.cell_dofs[space.facet_corners(facets)][:, :2], :2]
        rim = np.concatenate(space.comm.allgather(ends))
        # The perpendicular bisector of every edge of a circle passes through its centre.
        along, squares = rim[:, 1] - rim[:, 0], np.diff((rim**2).sum(axis=2), axis=1)[:, 0] / 2
        centre = np.linalg.lstsq(along, squares)[0]
        if np.abs(along @ centre - squares).max() > _ROUND * self._radius**2:
            return None
        radii = np.linalg.norm(rim[:, 0] - centre, axis=1)
        for name in model.boundaries():
            mine = np.isin(facets, space.boundaries[name])
            inside = np.concatenate(space.comm.allgather(mine))
            if np.isclose(
                radii[inside][:, None], np.unique(radii[~inside].round(9)), rtol=_ROUND
            ).any():
                return None
        z = (environment.arrays["x"] - centre[0]) + 1j * (environment.arrays["y"] - centre[1])
        for part in free_parts(model.expressions(), model.unknowns):
            first, second = (
                evaluate(
                    part,
                    {
                        **environment.constants,
                        "x": w.real + centre[0],
                        "y": w.imag + centre[1],
                        "z": 0,
                        "t": 0,
                    },
                )
                for w in (z, z * np.exp(1j))
            )
            size = reduce(space.comm, np.max(np.abs(first), initial=0), MPI.MAX)
            if anywhere(space.comm, np.any(np.abs(first - second) > _ROUND * size)):
                return None
        return centre

    def _is_isotropic(self) -> bool:
        equations = self._equations
        model, constants = equations.model, equations.environment.constants
        gradients = {field.name for field in model.fields if field.is_gradient}
        return (
            model.uses() & equations.environment.arrays.keys() <= set(AXES)
            and equations.space.twins is None
            and all(field.is_isotropic(constants) for field in model.fields)
            and all(
                not s.tensor and {c.name for c in s.velocity} <= gradients for s in model.species
            )
            and all(each.extra is None for each in equations.species)
        )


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
