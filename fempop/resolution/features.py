"""Features of the initial data and of the coefficients that fall between the nodes."""

import functools
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.inputs.quadrature import Means, Quadrature
from fempop.discretisation.spaces.space import Space
from fempop.discretisation.system.seeding import Seeding
from fempop.expressions.calculus import derivative
from fempop.expressions.tree import ONE
from fempop.model.events import Event
from fempop.parallel import reduce
from fempop.resolution.local import LocalModel
from fempop.resolution.state import Snapshot
from fempop.resolution.warning import AIM, UNRESOLVED, MeshWarning, amount

_MISSED = 1e-2
"""A release is missed if the nodes around it have less than this share of its density."""
_FAINTEST = 1e-3
"""A peak below this share of the greatest is the steep tail of another, and no release."""
_GROSS = 0.1
"""An error in the first total that is reported even if the run goes on to forget it."""
_REGION = ", or give the feature as a region, which the mesh then follows"


def initial_warnings(
    model: LocalModel, totals: NDArray, forgetting: NDArray, transient: bool
) -> Iterator[MeshWarning]:
    """`totals` are the last ones. Unless the `transient` is wanted, only what lasts counts."""
    equations, space = model.equations, model.equations.space
    quadrature, amplified = Quadrature(equations.environment, 0.0), Seeding(equations).amplified
    for row, species in enumerate(model.model.species):
        expression = model.model.initial[species.name]
        if not quadrature.applies_to(expression):
            continue
        means = quadrature.means(expression)
        gaps = means.true - means.nodal
        nodal, true, unsigned = _integrate(space, means.nodal, means.true, np.abs(gaps))
        if not (whole := _integrate(space, np.abs(means.true))[0]) > 0:
            continue
        first = abs(true - nodal) / whole
        error = first * np.exp(-forgetting[row])
        if transient:
            error = max(
                error, abs(true - nodal) / max(whole, totals[row]), first * (first > _GROSS)
            )
            error = max(error, unsigned / whole * (unsigned > UNRESOLVED * whole))
        top = reduce(space.comm, means.peak.max(initial=0), MPI.MAX)
        missed = (means.nearby < _MISSED * means.peak) & (means.peak > _FAINTEST * top)
        if amplified[row] and _integrate(space, missed)[0] and (transient or not totals[row]):
            error, gaps = 1.0, missed * means.peak
        place, size, wanted = _locate(space, means, gaps, error)
        finding = (
            f"The initial data of {species.name} have a feature near {place} that falls between "
            f"the nodes. They start with a total of {nodal:.4g} where {true:.4g} was meant, so the "
            f"answer may be off by {amount(error)}."
        )
        yield MeshWarning("initial", min(float(error), 1.0), finding, size, wanted, _REGION)


def event_warnings(model: LocalModel, event: Event, t: float, x: Owned) -> Iterator[MeshWarning]:
    """For an event that is about to act on this state."""
    equations, space = model.equations, model.equations.space
    quadrature = Quadrature(equations.environment, t, space.numbering.spread(x))
    amplified = Seeding(equations).amplified
    for name, expression in event.assignments.items():
        if quadrature.applies_to(expression):
            means = quadrature.means(expression)
            gaps = means.true - means.nodal
            missed, whole = _integrate(space, gaps, np.abs(means.true))
            error = abs(missed) / (whole + 1e-300)
            top = reduce(space.comm, means.peak.max(initial=0), MPI.MAX)
            hidden = (means.nearby < _MISSED * means.peak) & (means.peak > _FAINTEST * top)
            if amplified[equations.names.index(name)] and _integrate(space, hidden)[0]:
                error, gaps = 1.0, hidden * means.peak
            yield _warning(space, f"event {event.name}", means, gaps, error)


def coefficient_warnings(state: Snapshot, duration: float = np.inf) -> Iterator[MeshWarning]:
    model, space = state.model, state.graph.space
    quadrature = Quadrature(model.equations.environment, state.t, state.local)
    for row in state.present:
        species, u = model.model.species[row], np.abs(state.x[row])
        density = state.local[row][space.cell_dofs].mean(axis=1)
        if quadrature.applies_to(species.reaction):
            means = quadrature.means(species.reaction)
            gaps = means.true - means.nodal
            # A gain that is missed is undone by the turnover, or adds up until the end.
            turnover = np.abs(state.reactions[row]) + np.abs(state.kinetics[row, row]) * u
            renewed = state.graph.integrate(turnover)[0] + state.totals[row] / duration
            error = abs(_integrate(space, gaps)[0]) / (renewed + 1e-300)
            yield _warning(space, f"reaction of {species.name}", means, gaps, error)
        yield from transport_warnings(state, quadrature, row, density)
    for field in model.model.fields:
        if state.present and not field.boundaries and quadrature.applies_to(field.source):
            means = quadrature.means(field.source)
            gaps = means.true - means.nodal
            missed, whole = _integrate(space, gaps, np.abs(means.true))
            error = abs(missed) / (whole + 1e-300)
            yield _warning(space, f"source of {field.name}", means, gaps, error)


def growth_misfit(
    state: Snapshot, row: int, weights: NDArray
) -> tuple[float, float, Callable[[float], MeshWarning]] | None:
    """The error that ∂f/∂u between the nodes makes in the rate of a mode with these weights.

    With it come the size of ∂f/∂u in that mode, and the doubt for a given relative error.
    """
    model, space = state.model, state.graph.space
    species = model.model.species[row]
    slope = derivative(species.reaction, species.name)
    quadrature = Quadrature(model.equations.environment, state.t, state.local)
    if not quadrature.applies_to(slope):
        return None
    means = quadrature.means(slope)
    weights = state.graph.spread(weights)[space.cell_dofs].mean(axis=1)
    gaps = (means.true - means.nodal) * weights
    shift, pace = _integrate(space, gaps, np.abs(means.true) * weights)
    what = f"reaction of {species.name}"
    return abs(shift), pace, functools.partial(_warning, space, what, means, gaps)


def transport_warnings(
    state: Snapshot, quadrature: Quadrature, row: int, density: NDArray
) -> Iterator[MeshWarning]:
    """`density` weighs each cell: a feature where nobody lives does nothing."""
    species, space = state.model.model.species[row], state.graph.space
    spread = species.diffusion + species.motility
    # A barrier counts by its resistance, and a well by the density that it would hold.
    parts = [("diffusion", ONE / spread), *(("velocity", w) for w in species.velocity)]
    parts.append(("preference", species.preference))
    for key, expression in [*parts, ("taxis", species.sensitivity * species.taxis / spread)]:
        if not quadrature.applies_to(species.taxis if key == "taxis" else expression):
            continue
        means = quadrature.means(expression)
        gaps = (means.true - means.nodal) * density
        scale = np.ones(len(gaps)) if key == "taxis" else np.abs(means.true)
        missed, whole = _integrate(space, np.abs(gaps), scale * density)
        if whole > 0:
            yield _warning(space, f"{key} of {species.name}", means, gaps, missed / whole)


def _warning(space: Space, what: str, means: Means, gaps: NDArray, error: float) -> MeshWarning:
    place, size, wanted = _locate(space, means, gaps, error)
    finding = (
        f"The {what} has a feature near {place} that falls between the nodes, so the answer may be "
        f"off by {amount(error)}."
    )
    return MeshWarning("coefficient", min(float(error), 1.0), finding, size, wanted, _REGION)


def _integrate(space: Space, *values: NDArray) -> NDArray[np.float64]:
    return reduce(space.comm, [space.volumes @ each for each in values])


def _locate(space: Space, means: Means, gaps: NDArray, error: float) -> tuple[str, float, float]:
    """The cell with the greatest gap: its place, its size, and the size that would do."""
    best = (-1.0, "", 1.0, 1.0)
    if len(gaps):
        cell = int(np.argmax(np.abs(gaps) * space.volumes))
        corners = space.points[space.cell_dofs[cell, : space.dimension + 1]]
        size = float(np.linalg.norm(corners[1:] - corners[0], axis=1).mean())
        wanted = size * AIM / max(min(error, UNRESOLVED), AIM)  # a jump is placed to order 1
        if means.peak[cell] > 2 * abs(means.nearby[cell]) and means.true[cell] > 0:
            wanted = size * (means.true[cell] / means.peak[cell]) ** (1 / space.dimension) / 4
        place = space.place(space.cell_dofs[cell, 0], 4)
        best = (float(abs(gaps[cell]) * space.volumes[cell]), place, size, float(wanted))
    return max(space.comm.allgather(best))[1:]
