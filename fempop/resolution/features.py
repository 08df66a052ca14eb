"""The errors that features narrower than a cell leave.

Every input has its true integral, so numbers that are added or removed are right. What a mesh
cannot show is the density within a cell: the dip at a narrow sink, or the height of a release.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Local, Mask, Owned
from fempop.discretisation.spaces.placement import misfits
from fempop.discretisation.spaces.space import add_at
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.seeding import Seeding
from fempop.domain.arrays import cell_sizes
from fempop.expressions.calculus import derivative
from fempop.expressions.layers import is_layered
from fempop.expressions.separation import marks_in
from fempop.expressions.tree import ONE, Expr
from fempop.model.model import Species
from fempop.parallel import reduce
from fempop.resolution.local import LocalModel
from fempop.resolution.singular import end_warnings
from fempop.resolution.state import Snapshot
from fempop.resolution.unseen import Unseen, in_simplices, unseen_in
from fempop.resolution.warning import AIM, UNRESOLVED, MeshWarning, amount
from fempop.solvers.scales import TINY

_KINK = 6
"""A gain g at one place in a cell of size h raises the density there by g h²/D over this."""
_SPREADING = 12
"""A release fills its cell in a time of h²/D over this."""
_ISOLATED = 0.5
"""A release founds a population of its own if it brings this share of what its cell then holds."""
_REGION = ", or give the feature as a region, which the mesh then follows"


class _Evaluation(NamedTuple):
    """A support, with a time and a state at which expressions are taken on it."""

    model: LocalModel
    support: Support
    t: float
    local: Local

    def unseen(self, expression: Expr) -> Unseen | None:
        environment = self.model.equations.environment
        return unseen_in(environment, expression, self.t, self.local, self.support)

    def values(self, expression: Expr) -> Floats:
        environment = self.model.equations.environment
        return in_simplices(environment, expression, self.t, self.local, self.support)

    def is_layered(self, function: Expr, chosen: Mask) -> Mask:
        environment, support = self.model.equations.environment, self.support
        if function.names & {*environment.functions, *environment.space.partial_regions}:
            return np.zeros(chosen.sum(), dtype=bool)
        arrays, corners = environment.arrays_at(self.t, function.names), support.corners[chosen]
        at_corners = {name: each[corners[:, : support.size]] for name, each in arrays.items()}
        return is_layered(function, {**environment.constants, "t": self.t}, at_corners)

    def nodal(self, values: Floats) -> Floats:
        """At the nodes of each simplex, from local values."""
        return values[self.support.sites.dofs[self.support.corners]]

    def shared(self, values: Floats) -> Floats:
        """In a plane, each cell's mean if it also held the parts that lie around one of its nodes.

        A small feature that falls in several cells acts on the density as a whole.
        """
        space, support = self.model.equations.space, self.support
        if support.size < 3:
            return values
        dofs = support.sites.dofs[support.corners[:, : support.size]]
        sums = add_at(dofs, np.repeat(values * support.sizes, support.size), space.local_size)
        around = space.numbering.spread(space.numbering.collect(sums[None]))[0]
        return around[dofs].max(axis=1, initial=0) / (support.sizes + TINY)

    def integrate(self, *values: NDArray) -> Floats:
        return reduce(self.model.equations.comm, [self.support.sizes @ each for each in values])

    @property
    def widths(self) -> Floats:
        space = self.model.equations.space
        corners = space.cell_dofs[self.support.cells, : space.dimension + 1]
        return cell_sizes(space.points[corners, : space.dimension])

    def resistance(self, row: int) -> Floats:
        """The rise in a species' density, for a unit of gain at one place in each simplex."""
        species, volumes = self.model.model.species[row], self.model.equations.space.volumes
        spread = np.abs(self.values(species.least_diffusion + species.motility))
        per_volume = self.support.sizes / volumes[self.support.cells]
        return per_volume * self.widths**2 / (_KINK * spread + TINY**0.5)

    def warning(
        self, kind: str, what: str, unseen: Unseen, scores: NDArray, error: float
    ) -> MeshWarning:
        """It names the simplex with the greatest score."""
        space, support, best = self.model.equations.space, self.support, (-1.0, "", 1.0, 1.0)
        if len(scores):
            n = int(np.argmax(scores := np.abs(scores) * support.sizes))
            size, height = float(self.widths[n]), max(abs(unseen.heights[n]), unseen.hidden[n])
            share = AIM / max(min(error, UNRESOLVED), AIM)  # a jump is placed to order 1
            if height > unseen.missed[n] > 0:
                share = max(share, (unseen.missed[n] / height) ** (1 / (support.size - 1)) / 4)
            place = space.place(support.sites.dofs[support.corners[n, 0]], 4)
            best = (float(scores[n]), place, size, size * float(share))
        _, place, size, wanted = max(space.comm.allgather(best))
        finding = (
            f"{what} a feature near {place} that falls between the nodes. Its total is kept but "
            f"not its shape, so the answer may be off by {amount(error)}."
        )
        return MeshWarning(kind, min(float(error), 1.0), finding, size, wanted, _REGION)


def _cells(state: Snapshot) -> _Evaluation:
    return _Evaluation(state.model, state.model.equations.environment.cells, state.t, state.local)


def release_warnings(
    model: LocalModel,
    what: str,
    assignments: Mapping[str, Expr],
    t: float,
    states: tuple[Owned, Owned],
    duration: float,
) -> Iterator[MeshWarning]:
    """For initial data or an event, with the `states` before and after, and the time to follow.

    A release that is spread over its cell is too thin, until it would have spread so by itself.
    """
    equations, spread = model.equations, model.equations.space.numbering.spread
    place, after = (
        _Evaluation(model, equations.environment.cells, t, spread(states[0])),
        spread(states[1]),
    )
    for name, expression in assignments.items():
        if (unseen := place.unseen(expression)) is None:
            continue
        row, peaked = equations.names.index(name), after.copy()
        dofs = equations.space.cell_dofs
        for sign in (1, -1):
            heights = np.zeros(after.shape[1])
            np.maximum.at(
                heights, dofs, np.broadcast_to(sign * unseen.heights[:, None], dofs.shape)
            )
            peaked[row] += sign * equations.space.numbering.greatest(heights)
        change = np.abs(np.diagonal(model.kinetics(t, Local(peaked)) - model.kinetics(t, after)))
        rates = place.nodal(model.graph.spread(change.max(axis=1))).max(axis=1, initial=0)
        lasting = place._replace(local=after).resistance(row) * _KINK / _SPREADING
        errors = np.minimum(1, lasting * (rates + 1 / (duration + TINY))) * (unseen.heights != 0)
        density = np.abs(place.nodal(after[row])).mean(axis=1)
        gaps = errors * unseen.missed
        missed, whole = place.integrate(gaps + unseen.inexact, density)
        error = missed / (whole + TINY)
        if Seeding(equations).amplified[row]:
            founding = errors * (unseen.heights > 0) * (unseen.missed > _ISOLATED * density)
            error = max(error, float(reduce(equations.comm, founding.max(initial=0), MPI.MAX)))
        yield place.warning("initial", what.format(name=name), unseen, gaps + unseen.inexact, error)


def coefficient_warnings(state: Snapshot, duration: float = np.inf) -> Iterator[MeshWarning]:
    model, cells = state.model, _cells(state)
    for row in state.present:
        species, u = model.model.species[row], np.abs(state.x[row])
        turnover = np.abs(state.reactions[row]) + np.abs(state.kinetics[row, row]) * u
        renewed = state.graph.integrate(turnover)[0] + state.totals[row] / duration
        restored = state.restoration(row, duration)
        for key, rate, support in model.equations.species[row].gains:
            place = cells._replace(support=support)
            if (unseen := place.unseen(rate)) is None:
                continue
            gain = place.shared(unseen.missed)
            rise = np.minimum(1, gain * place.resistance(row) / state.maxima[row])
            felt = np.abs(place.values(derivative(rate, species.name))) * state.maxima[row]
            gaps = rise * np.minimum(unseen.missed, felt) + unseen.inexact
            missed, own = place.integrate(gaps, np.abs(place.values(rate)))
            error = missed / (max(restored, own) + TINY)
            yield place.warning(
                "coefficient", f"The {key} of {species.name} has", unseen, gaps, error
            )
        density = np.abs(state.local[row])
        yield from transport_warnings(state, row, density, density, renewed / state.totals[row])
    for row in range(len(state.totals)):
        yield from refuge_warnings(state, row, 1 / duration)
    for field, equation in zip(model.model.fields, model.equations.fields, strict=True):
        place = cells._replace(support=equation.support)
        if state.present and (unseen := place.unseen(field.source)) is not None:
            missed, whole = place.integrate(unseen.inexact, np.abs(place.values(field.source)))
            what, error = f"The source of {field.name} has", missed / (whole + TINY)
            yield place.warning("coefficient", what, unseen, unseen.inexact, error)


def refuge_warnings(state: Snapshot, row: int, least: float) -> Iterator[MeshWarning]:
    """A place within a cell where a species could grow by itself, at more than the `least` rate."""
    place, species = _cells(state), state.model.model.species[row]
    slope = derivative(species.reaction, species.name)
    if (unseen := place.unseen(slope)) is not None:
        holds = (unseen.missed * place.resistance(row) > 1) & (unseen.heights > 0)
        holds &= place.values(slope) + unseen.heights > least
        error = float(place.integrate(1.0 * holds)[0] > 0)
        what = f"The reaction of {species.name} has"
        yield place.warning("coefficient", what, unseen, 1.0 * holds, error)


def growth_misfits(
    state: Snapshot, row: int, weights: Floats
) -> Iterator[tuple[float, Callable[[float], MeshWarning]]]:
    """The error that gains between the nodes make in the rate of a mode with these local weights.

    With it comes the warning for any relative error.
    """
    name = state.model.equations.names[row]
    for key, rate, support in state.model.equations.species[row].gains:
        place = _cells(state)._replace(support=support)
        if (unseen := place.unseen(derivative(rate, name))) is None:
            continue
        resistance = place.resistance(row)
        moves = resistance * TINY**0.25 < place.widths**2
        gaps = unseen.missed**2 * resistance * moves + unseen.inexact
        gaps *= place.nodal(weights).mean(axis=1)
        what = f"The {key} of {name} has"
        yield (
            place.integrate(gaps)[0],
            functools.partial(place.warning, "coefficient", what, unseen, gaps),
        )


def transport_warnings(
    state: Snapshot, row: int, shape: Floats, weights: Floats, pace: float
) -> Iterator[MeshWarning]:
    """For the local `shape` of a state or a mode, which is otherwise renewed at this `pace`.

    A feature counts by the local `weights`, since one where nobody lives does nothing.
    """
    species, place = state.model.model.species[row], _cells(state)
    spread, density = species.diffusion + species.motility, place.nodal(weights).mean(axis=1)
    # A trap counts by the density that it would hold.
    parts = [("velocity", part) for part in species.velocity]
    parts += [("preference", species.preference), ("motility", ONE / species.motility)]
    for key, expression in [*parts, ("taxis", species.sensitivity * species.taxis / spread)]:
        if (unseen := place.unseen(expression)) is not None:
            gaps = np.abs(unseen.gained) * density
            scale = np.ones(len(gaps)) if key == "taxis" else np.abs(place.values(expression))
            missed, whole = place.integrate(gaps, scale * density)
            what = f"The {key} of {species.name} has"
            yield place.warning("coefficient", what, unseen, gaps, missed / (whole + TINY))
    yield from _diffusion_warnings(place, species, place.nodal(shape), density, pace)
    yield from end_warnings(state, row, shape, pace)


def _diffusion_warnings(
    place: _Evaluation, species: Species, shape: Floats, density: Floats, pace: float
) -> Iterator[MeshWarning]:
    """A barrier that runs straight across a cell has its true resistance. Other shapes have not."""
    environment, spread = place.model.equations.environment, species.diffusion + species.motility
    function, rest = environment.separation.factors(species.diffusion)
    is_exact = not species.tensor and not marks_in(environment.separation.marked(rest))
    if (unseen := place.unseen(ONE / spread)) is None or (is_exact and place.support.size == 2):
        return  # on a line, resistances simply add up
    is_narrow, is_straight = (
        (unseen.heights > 0) | (unseen.hidden > 0),
        np.zeros(len(density), dtype=bool),
    )
    if is_exact and function is not ONE and environment.space.degree == 1:
        is_straight[is_narrow] = place.is_layered(function, is_narrow)
    gaps = np.abs(unseen.gained) * density * ~is_straight
    missed, whole = place.integrate(gaps, np.abs(place.values(ONE / spread)) * density)
    what = f"The diffusion of {species.name} has"
    yield place.warning("coefficient", what, unseen, gaps, missed / (whole + TINY))
    # A passage, or a gap in a barrier, counts by what could flow through it.
    if place.support.size > 2 and (passages := place.unseen(spread)) is not None:
        squares = (np.ptp(shape, axis=1) / place.widths) ** 2
        opening = np.maximum(passages.gained, 0) * (passages.hidden > 0)
        gaps = squares * np.where(is_narrow & ~is_straight, place.values(spread), opening)
        missed, flowing, held = place.integrate(
            gaps, squares / (np.abs(place.values(ONE / spread)) + TINY), (shape**2).mean(axis=1)
        )
        error = missed / (missed + flowing + pace * held + TINY)
        yield place.warning("coefficient", what, passages, gaps, error)


def outline_warnings(equations: Equations) -> Iterator[MeshWarning]:
    """Of the places that the mesh does not follow, if whole cells or facets must stand for them."""
    for name, error, size in misfits(equations.model, equations.space):
        finding = (
            f"The mesh does not follow {name}, and {error:.1%} of it is misplaced, since whole "
            "cells or facets must stand for it here."
        )
        cure = f", or make the mesh with {name} in it"
        yield MeshWarning(
            "outline", min(error, 1.0), finding, size, size * AIM / max(error, AIM), cure
        )
