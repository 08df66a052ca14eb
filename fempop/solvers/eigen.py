"""The rightmost eigenvalues of −J v = λ M v.

The work is done on T = (J + σM)⁻¹M, whose eigenvalues are 1/(σ − λ). Constraints have no mass, so
fields and Dirichlet rows go to zero there and add nothing. One shift sees only its own
neighbourhood, so a ladder of shifts, from the largest rate in the problem downward, is probed for
anything that lies far to the right or high above the axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from fempop.errors import SolverError
from fempop.parallel import reduce
from fempop.solvers.linear import Shell
from fempop.solvers.pencil import Pencil

_DENSE_UP_TO = 240
_PROBE_STEPS = 16
_RUNG = 40


class Spectrum(NamedTuple):
    values: NDArray[np.complex128]
    """Rightmost first; of a complex pair, the one above the axis first."""
    modes: NDArray[np.complex128]
    """A state for each value."""


class _Sighting(NamedTuple):
    value: complex
    error: float
    shift: float


def rightmost(pencil: Pencil, count: int) -> Spectrum:
    """At most `count` eigenvalues, and one more where that completes a pair."""
    if pencil.dimension == 0:
        raise SolverError("every node has a Dirichlet value, so nothing can move. Refine the mesh.")
    small = pencil.size <= _DENSE_UP_TO or pencil.dimension <= 3 * count + 2 * _PROBE_STEPS
    values, modes = pencil.dense_spectrum() if small else _Search(pencil, count).spectrum()
    order = np.lexsort([-values.imag, np.abs(values.imag), -values.real])
    order = order[: count + (len(order) > count and values[order[count - 1]].imag > 0)]
    return Spectrum(values[order], modes[order].reshape(len(order), *pencil.shape) * pencil.units)


class _Search:
    def __init__(self, pencil: Pencil, count: int) -> None:
        self.pencil, self.count, self.comm = pencil, count, pencil.comm
        self.basis = np.zeros((0, pencil.local_size))
        """Orthonormal rows that span the modes found so far. All later work is done beside them."""
        self.sightings: list[_Sighting] = []

    def spectrum(self) -> tuple[NDArray, NDArray]:
        shift, restarts = self.pencil.fastest_rate / 10, 6
        while len(self.basis) < self.count:
            shift, reach = self._descend(shift)
            if not self._converge(shift, reach, self.count - len(self.basis), restarts):
                if restarts > 500:
                    raise SolverError("the eigenvalues did not converge. Ask for fewer of them.")
                restarts *= 5
        for _ in range(4 * self.count + 20):
            values, modes = self.pencil.spectrum_within(self.basis)
            # One Krylov space holds only one copy of a double eigenvalue, so look again here too.
            suspects = self._suspects([*self.sightings, *self._probe(shift)], values)
            if not suspects:
                return values, modes
            best = max(suspects, key=lambda sighting: sighting.value.real)
            self.sightings = [other for other in self.sightings if other.shift != best.shift]
            distance = abs(best.shift - best.value)
            line = min(best.value.real - 3 * best.error, best.shift) - 0.05 * distance
            if self._converge(best.shift, distance, 1, 100, line):
                self.sightings += self._probe(best.shift) if best.shift != shift else []
            elif best.value.real - best.error > np.sort(values.real)[-self.count]:
                raise SolverError(f"an eigenvalue near {best.value:.4g} did not converge.")
            elif best.shift == shift:
                return values, modes
        raise SolverError("the rightmost eigenvalues are too crowded to be told apart.")

    def _suspects(self, sightings: Sequence[_Sighting], values: NDArray) -> list[_Sighting]:
        """Those that are not yet found, and may lie to the right of the last one wanted."""
        last = np.sort(values.real)[-self.count]
        suspects = []
        for sighting in sightings:
            value, error, shift = sighting
            fresh = sighting not in self.sightings  # seen beside the basis, so not in it
            known = not fresh and np.abs(values - value).min() <= 3 * error + 1e-4 * abs(
                shift - value
            )
            distinct = fresh or error < 0.1 * abs(value - last)
            slack = error if abs(value.imag) > error else 0
            if distinct and not known and value.real + slack > last + 1e-5 * abs(shift - last):
                suspects.append(sighting)
        return suspects

    def _descend(self, shift: float) -> tuple[float, float]:
        """A shift close enough to the nearest eigenvalue left to resolve it, and its distance."""
        for _ in range(10):
            sightings = self._probe(shift)
            if not sightings:
                return shift, abs(shift)
            first = min(sightings, key=lambda sighting: abs(shift - sighting.value))
            distance = abs(shift - first.value)
            self.sightings += sightings
            if first.error < 1e-3 * distance or abs(first.value.imag) > distance / 3:
                break
            shift = first.value.real + max(distance / _RUNG, abs(first.value.imag))
        return shift, abs(shift - first.value)

    def _beside(self, v: NDArray, basis: NDArray) -> tuple[NDArray, NDArray]:
        """`v` less its part in the span of `basis`, and the coefficients of that part."""
        total = np.zeros(len(basis))
        for _ in range(2 if len(basis) else 0):
            part = reduce(self.comm, basis @ v)
            v, total = v - part @ basis, total + part
        return v, total

    def _norm(self, v: NDArray) -> float:
        return float(np.sqrt(reduce(self.comm, v @ v)))

    def _apply(self, v: NDArray, shift: float, rtol: float) -> NDArray:
        return self._beside(self.pencil.invert(v, shift, rtol), self.basis)[0]

    def _start(self, shift: float, rtol: float) -> NDArray:
        noise = self._beside(self.pencil.random(), self.basis)[0]
        v = self._apply(noise, shift, rtol)  # which satisfies the constraints
        return v / self._norm(v)

    def _probe(self, shift: float) -> list[_Sighting]:
        """What a few steps of Arnoldi's method can make out."""
        vectors = np.zeros((_PROBE_STEPS + 1, self.pencil.local_size))
        vectors[0] = self._start(shift, 1e-5)
        h = np.zeros((_PROBE_STEPS + 1, _PROBE_STEPS))
        for n in range(1, _PROBE_STEPS + 1):
            v, h[:n, n - 1] = self._beside(self._apply(vectors[n - 1], shift, 1e-5), vectors[:n])
            h[n, n - 1] = self._norm(v)
            if h[n, n - 1] < 1e-7 * np.abs(h).max():
                break
            vectors[n] = v / h[n, n - 1]
        ritz, shapes = scipy.linalg.eig(h[:n, :n])
        residuals = np.abs(h[n, n - 1] * shapes[-1]) + 1e-5 * np.abs(ritz).max()
        return [
            _Sighting(shift - 1 / mu, residual / abs(mu) ** 2, shift)
            for mu, residual in zip(ritz, residuals, strict=True)
            if residual < 0.1 * abs(mu)
        ]

    def _converge(
        self, shift: float, reach: float, count: int, restarts: int, line: float = -np.inf
    ) -> bool:
        """Add to the basis the modes that SLEPc finds nearest the shift, about `reach` away.

        Given a `line`, it works on the Cayley transform, in which whatever lies to the right of
        Re λ = line is dominant, however far from the shift.
        """
        centre = 0.5 / (shift - line)
        sizes = ((self.pencil.local_size, None),) * 2
        shell = Shell(
            lambda v: (
                reach * (self._apply(v, shift, 1e-9) - centre * self._beside(v, self.basis)[0])
            )
        )
        operator = PETSc.Mat().createPython(sizes, shell, self.comm)
        operator.setUp()
        start = operator.createVecRight()
        start.array[:] = self._start(shift, 1e-9)
        solver = SLEPc.EPS().create(self.comm)
        try:
            solver.setOperators(operator)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            solver.setDimensions(count, max(2 * count + 10, 20))
            solver.setTolerances(1e-7, restarts)
            solver.setInitialSpace([start])
            self.pencil.options.configure(solver)
            solver.solve()
            found = solver.getInvariantSubspace() if solver.getConverged() else []
        finally:
            for item in (solver, operator, start):
                item.destroy()
        for vector in found:
            v = self._beside(vector.array_r.copy(), self.basis)[0]
            self.basis = np.vstack([self.basis, v / self._norm(v)])
            vector.destroy()
        return bool(found)
