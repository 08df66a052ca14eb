"""Checks of one state: its layers and peaks, its fronts, and its hold against a flow."""

import functools
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.parallel import anywhere, reduce
from fempop.resolution.local import LocalModel, Transport, blame_flow
from fempop.resolution.warning import MeshWarning, amount, finer
from fempop.solvers.scales import largest

_JUMP = 0.25
"""A front that climbs this share of the species' range between two nodes has four cells or less."""
_SHARP = 2
"""Growth rate × h²/D at which a front's speed is off by about 8%. From 8, a front can be pinned."""
_CELLS_PER_WIDTH = 3
"""So many cells to the front's width √(D/r) give its speed to 0.5%."""
_PEAK = 0.7
"""A node is a peak of its own if its neighbours average less than this share of it."""
_UNIFORM = 1e-3
"""A species that varies by less than this share of its maximum has no shape to resolve."""


class Snapshot:
    """A state, with what several checks need to know of it. `change` is ∂u/∂t, if not zero."""

    def __init__(
        self, model: LocalModel, t: float, x: Owned, change: NDArray | None = None
    ) -> None:
        equations, count = model.equations, model.equations.species_count
        self.model, self.graph, self.t, self.x = model, model.graph, t, x
        self.local = equations.space.numbering.spread(x)
        self.change = np.zeros(x[:count].shape) if change is None else change
        self.totals = self.graph.integrate(*np.abs(x[:count]))
        self.maxima = largest(equations.comm, x[:count])
        self.ranges = self.maxima - reduce(
            equations.comm, x[:count].min(1, initial=np.inf), MPI.MIN
        )
        self.present = np.flatnonzero((self.totals > 1e-250) & (self.maxima < 1e100)).tolist()
        species = model.model.species
        self.transport = {
            n: Transport(model, species[n], t, self.local, x[n]) for n in self.present
        }
        self.reactions = np.array([model.values(s.reaction, t, self.local) for s in species])
        self.kinetics = model.kinetics(t, self.local)
        for row, gain in equations.extra_gains(t, self.local).items():
            self.reactions[row] += gain

    @functools.cached_property
    def effects(self) -> NDArray[np.float64]:
        return self.model.effects(self.t, self.local)

    def restoration(self, row: int, duration: float) -> float:
        """The gain, in a unit of time, that would double a species' total if it were misjudged.

        Reactions undo it as far as they are not in proportion to the density. Otherwise it adds up.
        """
        regulation = np.abs(self.reactions[row] - self.kinetics[row, row] * self.x[row])
        return float(self.graph.integrate(regulation)[0] + self.totals[row] / duration)

    def shaped(self) -> list[int]:
        return [row for row in self.present if self.ranges[row] > _UNIFORM * self.maxima[row]]

    def warnings(self, importance: NDArray | None = None) -> Iterator[MeshWarning]:
        """A species' errors count in proportion to its `importance`, which is at most 1."""
        for row in self.shaped():
            weight = 1.0 if importance is None else float(importance[row])
            for check in (_layers, _peak, _sharp_front, _washout, _crosswind):
                if warning := check(self, row):
                    yield warning._replace(error=warning.error * weight)

    def warning(
        self, kind: str, row: int, error: float, scores: NDArray, finding: str
    ) -> MeshWarning:
        """`finding` may hold {name}, {place} and {amount}. The place has the greatest score."""
        transport = self.transport[row]
        place, (size, peclet) = self.graph.at_greatest(scores, transport.size, transport.peclet)
        name, size = self.model.equations.names[row], self.graph.cell_size(size)
        text = finding.format(name=name, place=place, amount=amount(error)) + blame_flow(peclet)
        return MeshWarning(kind, min(error, 1.0), text, size, finer(size, error, peclet))


def _layers(state: Snapshot, row: int) -> MeshWarning | None:
    """The error of joining nodes by straight lines, and the flux's own, against the total."""
    graph, transport, u = state.graph, state.transport[row], state.x[row]
    bends = np.abs(graph.laplacian(transport.rises)) * transport.moves
    # Where a step falls between two nodes, the error is three times what its curvature says.
    roughness = bends * graph.volumes / (graph.degrees * state.ranges[row])
    shape = transport.size**2 * bends / (12 * graph.space.dimension**0.5) * (1 + 4 * roughness)
    moved = np.abs(state.change[row] - state.reactions[row]) * state.model.equations.free[row]
    errors = np.maximum(shape, np.minimum(transport.theta * moved, np.abs(u) / 2))
    error = graph.for_degree(graph.integrate(errors)[0] / state.totals[row])
    finding = (
        "{name} has a layer, a peak or a pattern near {place} that is too fine for the mesh, "
        "so its densities may be off by {amount}."
    )
    return state.warning("layer", row, error, errors, finding)


def _peak(state: Snapshot, row: int) -> MeshWarning | None:
    graph, transport, u = state.graph, state.transport[row], state.x[row]
    top = (u == state.maxima[row]) & state.model.equations.free[row] & transport.moves
    level = graph.gather(1.0 * (np.abs(transport.rises) < (1 - _PEAK) / 2 * state.maxima[row]))
    drops = (1 - graph.neighbour_mean(u) / state.maxima[row]) * (top & (level == 0))
    drop = float(reduce(graph.comm, drops.max(initial=0), MPI.MAX))
    if drop < 1 - _PEAK:
        return None
    finding = (
        "The peak of {name} at {place} stands on one node, so its height is set by the mesh. "
        "If it only grows as the mesh is refined, the model blows up."
    )
    return state.warning("peak", row, drop**2, drops, finding)


def _sharp_front(state: Snapshot, row: int) -> MeshWarning | None:
    """A jump between two nodes, with states in between that would grow faster than they spread."""
    graph, transport, equations = state.graph, state.transport[row], state.model.equations
    free = graph.spread(1.0 * equations.free[row]) > 0
    jumps = np.abs(transport.rises) > _JUMP * state.ranges[row]
    jumps = np.flatnonzero(jumps & free[graph.starts] & free[graph.ends] & (graph.weights > 0))
    if not anywhere(graph.comm, len(jumps)):
        return None
    here, there = graph.starts[jumps], graph.ends[jumps]
    marked = np.zeros(graph.space.local_size, dtype=bool)
    marked[here] = True
    nodes = np.flatnonzero(marked[graph.space.numbering.owned] & transport.moves)
    rates = np.zeros(len(graph.volumes))
    for share in (0.1, 0.5, 0.9):
        between = state.local.copy()
        between[:, here] = (1 - share) * state.local[:, here] + share * state.local[:, there]
        matrices = state.model.kinetics(state.t, between)[:, :, nodes].transpose(2, 0, 1)
        matrices = matrices[:, state.present][:, :, state.present]
        rates[nodes] = np.maximum(rates[nodes], np.linalg.eigvals(matrices).real.max(axis=1))
    spreads = np.maximum(transport.diffusion, 1e-3 * transport.numerical_diffusion + 1e-300)
    sharpness = rates * transport.size**2 / spreads
    place, (sharpest, size) = graph.at_greatest(sharpness, sharpness, transport.size)
    if sharpest <= _SHARP:
        return None
    width = size / sharpest**0.5
    finding = (
        f"{equations.names[row]} has a front near {place} of width {width:.2g}, which falls "
        "between two nodes. It may be pinned to the mesh, or move at a speed that the mesh sets."
    )
    return MeshWarning("front", 1.0, finding, graph.cell_size(size), width / _CELLS_PER_WIDTH)


def _washout(state: Snapshot, row: int) -> MeshWarning | None:
    """A species holds its place in a flow only if r > q²/4D. The mesh's own diffusion helps it."""
    graph, transport, model = state.graph, state.transport[row], state.model
    species = model.model.species[row]
    closed = len(graph.space.domain.periodic) == graph.space.dimension
    if not species.drifts or closed or model.equations.species[row].balance.has_immigration:
        return None
    rare = state.x.copy()
    rare[row] = 0
    if model.equations.totals:  # one that limits it leaves just the growth that holds its place
        for field in model.equations.fields:
            field.solve(state.t, rare)
    rate = model.kinetics(state.t, graph.space.numbering.spread(rare))[row, row]
    loss = transport.speed * transport.peclet / (4 * transport.size)
    on_mesh = transport.speed / transport.size * np.tanh(transport.peclet / 4)
    held = np.abs(state.x[row]) * ((on_mesh < rate) & (rate < loss))
    share = graph.integrate(held)[0] / state.totals[row]
    if share < 0.5:  # a mere band, between places where it grows and where it is carried off
        return None
    finding = (
        "{name} holds its place against the flow near {place} only because of the mesh. "
        "The model itself would wash it downstream."
    )
    return state.warning("washout", row, 1.0, held, finding)


def _crosswind(state: Snapshot, row: int) -> MeshWarning | None:
    """Across a flow, the mesh's diffusion widens a plume, which then looks smooth."""
    graph, transport, u = state.graph, state.transport[row], state.x[row]
    if graph.space.dimension == 1 or not state.model.model.species[row].velocity:
        return None
    inland = graph.neighbour_mean(1.0 * state.model.equations.free[row]) > 1 - 1e-9
    bends = np.abs(graph.laplacian(transport.rises)) * inland
    departure = np.abs(u - state.totals[row] / graph.space.measure)
    renewal = np.abs(state.kinetics[row, row]) * departure + np.abs(state.change[row])
    added = transport.numerical_diffusion * bends
    false, true, other, variation = graph.integrate(
        added, transport.diffusion * bends, renewal, departure
    )
    error = (
        graph.for_degree(false / (false + true + other + 1e-300)) * variation / state.totals[row]
    )
    finding = "{name} is smeared across the flow near {place}, so it may be off by {amount}."
    return state.warning("smearing", row, error / 2, added, finding)
