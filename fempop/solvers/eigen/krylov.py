"""Shift-and-invert: Krylov methods on T = (J + σM)⁻¹M, whose eigenvalues are 1/(σ − λ).

The eigenvalues nearest the shift σ are the largest there. Fields have no mass, so they add none.
"""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from fempop.solvers.eigen.check import Pairs
from fempop.solvers.eigen.pencil import Pencil
from fempop.solvers.eigen.shifted import FINE, Shifted, Unsolved
from fempop.solvers.gmres import shell_matrix
from fempop.solvers.options import Options

ARNOLDI_STEPS = 18
"""Enough to make out an eigenvalue that stands apart at six times, or a sixth of, the distance."""
ROUGH = 1e-4
"""The relative residual of a solve that only serves to choose the next shift."""

# SLEPc's tolerances for a mode and for a left vector. An eigenvalue's error is their product.
_EXACT = (1e-11, 1e-8)
# The same where solves are iterative, and each digit costs more.
_ITERATIVE = (1e-8, 1e-6)
# An iterative solve must be so much more accurate than that.
_MARGIN = 10
# If so many restarts are not enough, a nearer shift is the cheaper way.
_RESTARTS = 8
# A unit vector with less than this outside the subspace is in it already, but for its error.
_NEW = 1e-4
# Vectors that keep this much of their length are independent, and can be added all at once.
_ORTHONORMAL = 0.99
# Krylov–Schur keeps twice the vectors that are wanted, and so many more.
_SPARE = 8
# Fields have no mass, so small singular values are true ones, and none is dropped.
_NO_CUTOFF = 1e-30
_SEED = 7


class InvariantSubspace:
    """The span of the modes found so far, or of the left eigenvectors if `transposed`.

    It is projected out of T, so that no mode is found twice and a double eigenvalue is. Vectors are
    multiplied by the root of the mass, so that their plain product is the integral.
    """

    def __init__(self, pencil: Pencil, options: Options, transposed: bool = False) -> None:
        self._pencil = pencil.transposed if transposed else pencil
        self._options, self._transposed = options, transposed
        self._root = np.sqrt(pencil.node_volumes)
        if transposed:  # at a field, a left eigenvector is larger by a rate, in whatever unit
            rates = np.abs(pencil.stiffness[pencil.pattern.diagonal]) / pencil.node_volumes
            self._root[~pencil.free] /= pencil.greatest(rates[pencil.free]) or 1
        self._random = np.random.default_rng([_SEED, pencil.comm.rank])
        self._latest: tuple[complex, NDArray, NDArray] | None = None
        self.basis = np.zeros((0, pencil.pattern.size))
        self.pairs = Pairs(np.zeros(0, dtype=complex), self.basis)

    def _outside(self, v: NDArray, basis: NDArray) -> tuple[NDArray, NDArray]:
        """`v` less its part in the span of orthonormal rows, and the coefficients of that part."""
        total = np.zeros(len(basis), dtype=v.dtype)
        for _ in range(2 if len(basis) else 0):
            part = self._pencil.total(
                (basis @ v.conj()).conj() if v.dtype == complex else basis @ v
            )
            v, total = v - part @ basis, total + part
        return v, total

    def _apply(self, solver: Shifted, v: NDArray, rtol: float) -> NDArray:
        x = solver.solve(self._pencil.mass(v / self._root), self._transposed, rtol)
        return self._outside(x * self._root, self.basis)[0]

    def _start(self, solver: Shifted, rtol: float, guess: NDArray | None = None) -> NDArray:
        if guess is None:  # the mean keeps smooth modes from being lost among the many rough ones
            means = np.cos(len(self.basis) + 2.0 * self._pencil.unknowns)
            guess = (self._random.normal(size=len(self._root)) + means) * self._root
        v = self._apply(solver, self._outside(guess, self.basis)[0], rtol)
        if not 0 < (size := self._pencil.norm(v)) < np.inf:
            raise Unsolved("a linear solve for the eigenvalues overflowed.")
        return v / size

    def ritz_values(self, solver: Shifted) -> tuple[NDArray, NDArray]:
        """Ritz values of T from a few steps of Arnoldi's method, largest first, and residuals."""
        start = self._start(solver, ROUGH)
        vectors = np.zeros((ARNOLDI_STEPS + 1, len(start)), dtype=start.dtype)
        vectors[0], h = start, np.zeros((ARNOLDI_STEPS + 1, ARNOLDI_STEPS), dtype=start.dtype)
        for n in range(1, ARNOLDI_STEPS + 1):
            v, h[:n, n - 1] = self._outside(self._apply(solver, vectors[n - 1], ROUGH), vectors[:n])
            h[n, n - 1] = self._pencil.norm(v)
            if not np.isfinite(h).all():
                raise Unsolved("a linear solve for the eigenvalues overflowed.")
            if abs(h[n, n - 1]) < FINE * np.abs(h).max():
                break
            vectors[n] = v / h[n, n - 1]
        values, shapes = scipy.linalg.eig(h[:n, :n])
        order = np.argsort(-np.abs(values))
        self._latest = (solver.shift, shapes[:, order], vectors[:n])
        return values[order], np.abs(h[n, n - 1] * shapes[-1, order])

    def extend(
        self, solver: Shifted, distance: float, count: int, guess: NDArray | None = None
    ) -> NDArray:
        """Add the `count` modes nearest the shift, about `distance` away; give the new rows."""
        before = len(self.basis)
        tolerance = (_EXACT if solver.is_direct else _ITERATIVE)[self._transposed]
        if self._latest is not None and self._latest[0] == solver.shift:  # carry on from there
            _, shapes, vectors = self._latest
            mix = shapes[:, :count].sum(axis=1)
            guess = (mix if solver.shift.imag else mix.real + mix.imag) @ vectors
        self._latest = None
        start = self._start(solver, tolerance / _MARGIN, guess)
        vectors = self._krylov_schur(solver, distance, count, start, tolerance)
        vectors = np.concatenate([vectors.real, vectors.imag]) if solver.shift.imag else vectors
        for _ in range(len(vectors)):  # the largest first, since some depend on the others
            vectors = vectors - self._pencil.total(vectors @ self.basis.T) @ self.basis
            sizes = np.sqrt(self._pencil.total((vectors**2).sum(axis=1)))
            if sizes.max() < _NEW:
                break
            new = vectors if sizes.min() > _ORTHONORMAL else vectors[[sizes.argmax()]]
            for v in new if not solver.shift.imag else new[:1]:
                v = self._outside(v, self.basis)[0]
                self.basis = np.vstack([self.basis, v / self._pencil.norm(v)])
        if len(self.basis) > before:
            self.pairs = self._rayleigh_ritz()
        return self.basis[before:]

    def _krylov_schur(
        self, solver: Shifted, distance: float, count: int, start: NDArray, tolerance: float
    ) -> NDArray:
        """SLEPc works in real numbers, so a complex vector is a real one of twice the length."""
        comm, copies, failures = self._pencil.comm, 2 if solver.shift.imag else 1, []

        def transform(v: NDArray) -> NDArray:
            try:
                product = self._apply(solver, v.view(start.dtype), tolerance / _MARGIN)
                return (distance * product).view(float)
            except Unsolved as error:  # it must not cross SLEPc, which would leave objects locked
                failures.append(error)
                eps.setTolerances(max_it=1)
                return 0 * v

        operator = shell_matrix(comm, copies * len(start), transform)
        first, eps = operator.createVecRight(), SLEPc.EPS().create(comm)
        first.array[:] = start.view(float)
        vectors: list[PETSc.Vec] = []
        try:
            eps.setOperators(operator)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setDimensions(copies * count, copies * max(2 * count + _SPARE, ARNOLDI_STEPS))
            eps.setTolerances(tolerance, _RESTARTS)
            eps.setInitialSpace([first])
            self._options.configure(eps)
            with self._options.blamed():
                eps.solve()
            if failures:
                raise failures[0]
            vectors = eps.getInvariantSubspace() if eps.getConverged() else []
            # Beside a far larger eigenvalue, the small ones converge only to its round-off.
            sizes = np.abs([eps.getEigenvalue(n) for n in range(len(vectors))])
            kept = np.cumprod(sizes > ROUGH * sizes.max(initial=0)).sum()
            rows = [vector.array_r.copy().view(start.dtype) for vector in vectors[:kept]]
            return np.array(rows).reshape(kept, len(start))
        finally:
            for item in (eps, operator, first, *vectors):
                item.destroy()

    def _rayleigh_ritz(self) -> Pairs:
        pencil, vectors = self._pencil, self.basis / self._root
        tests = vectors * pencil.free
        stiffness, mass = (
            pencil.total(tests @ np.transpose([product(v) for v in vectors]))
            for product in (pencil.multiply, pencil.mass)
        )
        values, shapes = scipy.linalg.eig(-np.linalg.lstsq(mass, stiffness, rcond=_NO_CUTOFF)[0])
        return Pairs(values, shapes.T @ vectors)
