"""The rightmost eigenvalues of −J v = λ M v.

The work is done on T = (J + σM)⁻¹M, whose eigenvalues are 1/(σ − λ). Constraints have no mass, so
fields and Dirichlet rows go to zero there and add nothing. One shift sees only its own
neighbourhood, so a ladder of shifts, from the largest rate in the problem downward, is probed for
anything that lies far to the right or high above the axis.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.errors import SolverError
from fempop.solvers.krylov import PROBE_STEPS, Deflation, Sighting
from fempop.solvers.pencil import Pencil

_DENSE_UP_TO = 240
_RUNG = 40


class Spectrum(NamedTuple):
    values: NDArray[np.complex128]
    """Rightmost first; of a complex pair, the one above the axis first."""
    modes: NDArray[np.complex128]
    """A state for each value."""


def rightmost(pencil: Pencil, count: int) -> Spectrum:
    """At most `count` eigenvalues, and one more where that completes a pair."""
    if pencil.dimension == 0:
        raise SolverError("every node has a Dirichlet value, so nothing can move. Refine the mesh.")
    small = pencil.size <= _DENSE_UP_TO or pencil.dimension <= 3 * count + 2 * PROBE_STEPS
    values, modes = pencil.dense_spectrum() if small else _Search(pencil, count).spectrum()
    order = np.lexsort([-values.imag, np.abs(values.imag), -values.real])
    order = order[: count + (len(order) > count and values[order[count - 1]].imag > 0)]
    return Spectrum(values[order], modes[order].reshape(len(order), *pencil.shape) * pencil.scaling)


class _Search:
    def __init__(self, pencil: Pencil, count: int) -> None:
        self._pencil, self._count, self._krylov = pencil, count, Deflation(pencil)
        self._sightings: list[Sighting] = []
        self._cleared: list[float] = []
        """Frequencies at which the rightmost mode not yet found is known not to matter."""

    def spectrum(self) -> tuple[NDArray, NDArray]:
        shift = self._nearest_ones()
        for _ in range(4 * self._count + 20):
            values, modes = self._krylov.spectrum()
            last = np.sort(values.real)[-self._count]
            # One Krylov space holds only one copy of a double eigenvalue, so look again here too.
            seen = [s for s in self._sightings if _is_new(s, values, last)] + self._krylov.probe(
                shift
            )
            suspects = [sighting for sighting in seen if self._may_matter(sighting, last)]
            if not suspects:
                return values, modes
            best = max(suspects, key=lambda sighting: sighting.value.real)
            self._sightings = [other for other in self._sightings if other.shift != best.shift]
            if not self._pursue(best, last) and best.shift == shift and not best.oscillates:
                return values, modes
            if best.shift != shift:
                self._sightings += self._krylov.probe(best.shift)
        raise SolverError("the rightmost eigenvalues are too crowded to be told apart.")

    def _nearest_ones(self) -> float:
        """Come down the ladder until enough eigenvalues have converged, and give the last shift."""
        shift, restarts, must_move = self._pencil.fastest_rate / 10, 5, False
        for _ in range(30 + 3 * self._count):
            sightings = self._krylov.probe(shift)
            self._sightings += sightings
            first = sightings[0] if sightings else Sighting(0j, abs(shift), shift)
            closer = first.value.real + max(
                first.distance / _RUNG, abs(first.value.imag), 3 * first.error
            )
            can_move = abs(closer - first.value) < first.distance / 2
            gaps = [abs(other.value - first.value) for other in sightings[1:2]]
            resolved = first.error < 1e-3 * first.distance < 0.03 * max([abs(first.value), *gaps])
            if can_move and (must_move or not resolved):
                shift, must_move = closer, False
                continue
            wanted = self._count - len(self._krylov.basis)
            found = self._krylov.converge(shift, first.distance, wanted, restarts)
            if len(found) >= wanted:
                return shift
            must_move = True
            restarts = restarts if found else min(3 * restarts, 200)
        raise SolverError("the eigenvalues did not converge. Ask for fewer of them.")

    def _may_matter(self, sighting: Sighting, last: float) -> bool:
        """Whether it may lie to the right of the last eigenvalue wanted."""
        value, margin = sighting.value, sighting.error
        if any(abs(abs(value.imag) - frequency) < 0.3 * frequency for frequency in self._cleared):
            margin = -margin
        elif not sighting.oscillates:  # on the real axis, Arnoldi's values come from the left
            margin = -3e-4 * sighting.distance
        return value.real + margin > last

    def _pursue(self, suspect: Sighting, last: float) -> bool:
        value, error, shift = suspect
        if suspect.oscillates:
            shift = value.real + abs(value.imag)  # from here it stands out most
            found = self._krylov.converge(shift, abs(shift - value), 1, 100, oscillating=True)
            near = [
                other
                for other in found
                if abs(abs(other.imag) - abs(value.imag)) < 0.3 * abs(value.imag)
            ]
            if not found or (near and min(other.real for other in near) <= last):
                self._cleared.append(abs(value.imag))
        else:
            line = min(value.real - 3 * error, shift) - 1e-3 * suspect.distance
            found = self._krylov.converge(shift, suspect.distance, 1, 100, line)
        if not found and value.real - error > last:
            raise SolverError(f"an eigenvalue near {value:.4g} did not converge.")
        return bool(found)


def _is_new(sighting: Sighting, values: NDArray, last: float) -> bool:
    """Whether an earlier sighting is clear, and is none of the eigenvalues found since."""
    clear = sighting.error < 0.1 * abs(sighting.value - last)
    return clear and bool(np.abs(values - sighting.value).min() > 3 * sighting.error)
