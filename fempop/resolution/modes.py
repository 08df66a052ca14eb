"""The error that the mesh makes in an eigenvalue."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.resolution.features import growth_misfits, refuge_warnings, transport_warnings
from fempop.resolution.local import Transport, blame_flow
from fempop.resolution.state import Snapshot
from fempop.resolution.warning import MeshWarning, amount, finer

_NEAR_ZERO = 0.5
"""An eigenvalue near zero is judged against this share of the rate of transport in its mode."""
_SHARES = 1e-3
"""A species with a smaller share in an eigenvalue does not matter to it."""


class Mode(NamedTuple):
    value: complex
    shape: NDArray
    influence: NDArray
    """For each unknown and node, the size of the left eigenvector times that of the right one."""
    is_steady: bool = True
    """Otherwise its rate is a mean over time, and tells nothing of its movement at one moment."""


class ModeError:
    """To first order, the flux's error θ (Lv/v)² averaged over the places that bear on the mode."""

    def __init__(self, state: Snapshot, mode: Mode) -> None:
        self._state, self.value, graph = state, mode.value, state.graph
        equations, count = state.model.equations, len(state.totals)
        influence = mode.influence[:count] * equations.free[:count]
        shares = graph.integrate(*influence)
        weights = influence / (shares.sum() or 1)
        self._rows = np.flatnonzero(shares > _SHARES * shares.sum()).tolist()
        self.shift = self.pace = 0.0
        """The estimated error, and the rate of transport in the mode."""
        self._worst = (-1.0, "", 1.0, 0.0)
        for row in self._rows:
            self._add(row, mode, weights[row])
        self._shape, self._weights = mode.shape, equations.space.numbering.spread(weights)
        self._misfits = [
            each for row in self._rows for each in growth_misfits(state, row, self._weights[row])
        ]

    def _add(self, row: int, mode: Mode, weights: NDArray) -> None:
        state, graph, model = self._state, self._state.graph, self._state.model
        species, v = model.model.species[row], mode.shape[row]
        transport = Transport(model, species, state.t, state.local, v.real)
        sizes = np.where(np.abs(v) > 1e-200, np.abs(v), np.inf)
        slopes = model.slopes(species.reaction, state.t, state.local)
        others = {n: slope * mode.shape[n] for n, slope in slopes.items() if n != row}
        phases = np.exp(-1j * np.angle(v))
        moved = np.abs(mode.value - slopes.get(row, 0) - sum(others.values()) * phases / sizes)
        bends = np.hypot(*(graph.laplacian(graph.rises(part)) for part in (v.real, v.imag))) / sizes
        if not mode.is_steady:
            slope = (
                np.hypot(*(graph.magnitude(graph.rises(part)) for part in (v.real, v.imag))) / sizes
            )
            moved = np.minimum(
                transport.diffusion * bends + transport.speed * slope,
                1 / (transport.theta + 1e-300),
            )
        # Where the mode itself drives a drift, that can balance its diffusion, and hide it.
        movers = frozenset().union(*(e.names for k, e in species.coefficients() if k != "reaction"))
        steered = row in state.present and not movers.isdisjoint(model.equations.names)
        own = np.maximum(moved, transport.diffusion * bends) if steered else moved
        fields = model.equations.names[len(state.totals) :]
        blurred = sum(np.abs(others[n]) for n in others if n >= len(state.totals)) / sizes
        blurred = blurred + (steered and not movers.isdisjoint(fields)) * own
        errors = np.minimum(transport.theta * own, 1) * moved
        errors += np.minimum(transport.size**2 * bends / 8, 1) * blurred
        error, pace = graph.integrate(weights * errors, weights * (own + blurred))
        self.shift += graph.for_degree(error / pace) * pace if pace else 0
        self.pace += pace
        place, (size, peclet) = graph.at_greatest(
            weights * errors, transport.size, transport.peclet
        )
        self._worst = max(self._worst, (error, place, graph.cell_size(size), peclet))

    @property
    def scale(self) -> float:
        return max(abs(self.value), _NEAR_ZERO * self.pace, 1e-300)

    def warnings(self, what: str, scale: float | None = None) -> Iterator[MeshWarning]:
        """`what` may be off. Its error is 1 if the eigenvalue's is `scale`."""
        error, (_, place, size, peclet) = self.shift / (scale or self.scale), self._worst
        finding = (
            f"The mesh is too coarse for the mode near {place}, so {what} may be off by "
            f"{amount(error)}.{blame_flow(peclet)}"
        )
        yield MeshWarning("mode", min(error, 1.0), finding, size, finer(size, error, peclet))
        for shift, warning in self._misfits:
            yield warning(shift / (scale or self.scale))
        for row in self._rows:
            shape = self._state.graph.spread(np.abs(self._shape[row]))
            yield from transport_warnings(self._state, row, shape, self._weights[row], self.scale)
            yield from refuge_warnings(self._state, row, self.value.real)

    def sign_warnings(self, what: str, noise: float) -> Iterator[MeshWarning]:
        """For an eigenvalue that decides a verdict. Below `noise`, an error is only round-off."""
        shift = self.shift + sum(shift for shift, _ in self._misfits)
        if shift > max(abs(self.value.real), noise):
            _, place, size, _ = self._worst
            finding = (
                f"The mesh's error in {what}, which arises near {place}, is about {shift:.1g}. "
                f"That is more than its real part, {self.value.real:.2g}, so its sign is in doubt."
            )
            wanted = size * max(abs(self.value.real) / shift, 0.04) ** 0.5 / 2
            yield MeshWarning("sign", 0.1, finding, size, wanted)
