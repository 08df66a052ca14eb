"""Krylov methods on T = (J + σM)⁻¹M, always beside the modes that are already found."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.optimize import linear_sum_assignment
from slepc4py import SLEPc

from fempop.parallel import reduce
from fempop.solvers.linear import Shell
from fempop.solvers.pencil import Pencil, tidy

PROBE_STEPS = 16
_ROUGH, _FINE = 1e-4, 1e-8


class Sighting(NamedTuple):
    """A rough eigenvalue, its uncertainty, and the shift from which it was seen."""

    value: complex
    error: float
    shift: float

    @property
    def distance(self) -> float:
        return abs(self.shift - self.value)

    @property
    def oscillates(self) -> bool:
        return abs(self.value.imag) > max(self.error, 1e-3 * self.distance)


class Deflation:
    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._comm = pencil, pencil.comm
        self.basis = np.zeros((0, pencil.local_size))
        """Orthonormal rows that span the modes found so far."""
        self._values: list[complex] = []

    def spectrum(self) -> tuple[NDArray, NDArray]:
        """The eigenvalues and modes found so far."""
        rough, modes = self._pencil.spectrum_within(self.basis)
        # SLEPc's own values are the better, since J magnifies what error the modes have.
        values = tidy(np.array(self._values))
        return values[linear_sum_assignment(np.abs(rough[:, None] - values))[1]], modes

    def _beside(self, v: NDArray, basis: NDArray) -> tuple[NDArray, NDArray]:
        """`v` less its part in the span of `basis`, and the coefficients of that part."""
        total = np.zeros(len(basis))
        for _ in range(2 if len(basis) else 0):
            part = reduce(self._comm, basis @ v)
            v, total = v - part @ basis, total + part
        return v, total

    def _norm(self, v: NDArray) -> float:
        return float(np.sqrt(reduce(self._comm, v @ v)))

    def _apply(self, v: NDArray, shift: float, rtol: float) -> NDArray:
        return self._beside(self._pencil.invert(v, shift, rtol), self.basis)[0]

    def _start(self, shift: float, rtol: float) -> NDArray:
        noise = self._beside(self._pencil.random(), self.basis)[0]
        v = self._apply(noise, shift, rtol)  # which satisfies the constraints
        return v / self._norm(v)

    def probe(self, shift: float) -> list[Sighting]:
        """What a few steps of Arnoldi's method can make out, nearest first."""
        vectors = np.zeros((PROBE_STEPS + 1, self._pencil.local_size))
        vectors[0] = self._start(shift, _ROUGH)
        h = np.zeros((PROBE_STEPS + 1, PROBE_STEPS))
        for n in range(1, PROBE_STEPS + 1):
            v, h[:n, n - 1] = self._beside(self._apply(vectors[n - 1], shift, _ROUGH), vectors[:n])
            h[n, n - 1] = self._norm(v)
            if h[n, n - 1] < 1e-7 * np.abs(h).max():
                break
            vectors[n] = v / h[n, n - 1]
        ritz, shapes = scipy.linalg.eig(h[:n, :n])
        residuals = np.abs(h[n, n - 1] * shapes[-1]) + _ROUGH * np.abs(ritz)
        sightings = [
            Sighting(shift - 1 / mu, residual / abs(mu) ** 2, shift)
            for mu, residual in zip(ritz, residuals, strict=True)
            if residual < 0.1 * abs(mu) and abs(mu) > 1e-3 * np.abs(ritz).max()
        ]
        return sorted(sightings, key=lambda sighting: sighting.distance)

    def converge(
        self,
        shift: float,
        reach: float,
        count: int,
        restarts: int,
        line: float = -np.inf,
        oscillating: bool = False,
    ) -> list[complex]:
        """Add to the basis the modes nearest the shift, about `reach` away, and give their values.

        Given a `line`, SLEPc works on the Cayley transform, in which whatever lies to the right of
        Re λ = line is dominant. If `oscillating`, it passes over real eigenvalues.
        """
        centre = 0.5 / (shift - line)

        def transform(v: NDArray) -> NDArray:
            product = self._apply(v, shift, _FINE)
            return reach * (
                product - centre * self._beside(v, self.basis)[0] if centre else product
            )

        sizes = ((self._pencil.local_size, None),) * 2
        operator = PETSc.Mat().createPython(sizes, Shell(transform), self._comm)
        operator.setUp()
        start = operator.createVecRight()
        start.array[:] = self._start(shift, _FINE)
        solver = SLEPc.EPS().create(self._comm)
        try:
            solver.setOperators(operator)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            solver.setDimensions(count, max(2 * count + 10, 20))
            if oscillating:
                solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_IMAGINARY)
            solver.setTolerances(1e-6, restarts)
            solver.setInitialSpace([start])
            self._pencil.options.configure(solver)
            solver.solve()
            values = []
            for n in range(solver.getConverged()):
                value = shift - 1 / (complex(solver.getEigenvalue(n)) / reach + centre)
                # From far away, a blend of small eigenvalues passes for one. It shows in its error.
                if solver.getErrorEstimate(n) > 1e-8 + 1e-5 * abs(value) / abs(shift - value):
                    break
                values.append(value)
            vectors = solver.getInvariantSubspace() if values else []
        finally:
            for item in (solver, operator, start):
                item.destroy()
        for vector in vectors[: len(values)]:
            v = self._beside(vector.array_r.copy(), self.basis)[0]
            self.basis = np.vstack([self.basis, v / self._norm(v)])
        self._values += values
        for vector in vectors:
            vector.destroy()
        return values
