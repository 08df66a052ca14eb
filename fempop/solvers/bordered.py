"""Linear systems of the Jacobian, which may be singular, with a few more rows and columns."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.parallel import reduce
from fempop.solvers.linear import RESTART, LinearSolver, Shell


class Bordered:
    """Solves J v + Σ aᵢ columnᵢ = b together with rowⱼ · v + (corner a)ⱼ = cⱼ, by GMRES.

    J is that of `linear`, whose preconditioner must be ready. The extra unknowns are of size 1.
    """

    def __init__(
        self,
        linear: LinearSolver,
        units: NDArray,
        columns: Sequence[NDArray],
        rows: Sequence[NDArray],
        corner: NDArray | None = None,
        shift: float = 0.0,
    ) -> None:
        """With a `shift`, J has that multiple of the mass matrix added."""
        self._shift = shift
        self._linear, self._units, self._comm = linear, units, linear.equations.comm
        self._shape, self._extra = linear.equations.shape, len(columns)
        self._columns = np.reshape(columns, (self._extra, *self._shape))
        self._rows = np.reshape(rows, (self._extra, *self._shape))
        self._corner = np.zeros((self._extra,) * 2) if corner is None else corner
        self._eliminate()

    def _eliminate(self) -> None:
        responses = [self._linear.preconditioner(column) for column in self._columns]
        self._responses = np.reshape(responses, self._columns.shape)
        products = np.tensordot(self._rows, self._responses, axes=([1, 2], [1, 2]))
        self._schur = self._corner - reduce(self._comm, products)

    def _dot(self, v: NDArray) -> NDArray[np.float64]:
        return reduce(self._comm, np.tensordot(self._rows, v, axes=2))

    def _split(self, flat: NDArray) -> tuple[NDArray, NDArray]:
        size = self._shape[0] * self._shape[1]
        extra = self._comm.bcast(flat[size:].copy()) if self._extra else np.zeros(0)
        return flat[:size].reshape(self._shape) * self._units, extra

    def _join(self, v: NDArray, extra: NDArray) -> NDArray[np.float64]:
        return np.append((v / self._units).ravel(), extra if self._comm.rank == 0 else [])

    def _precondition(self, b: NDArray, c: NDArray) -> NDArray[np.float64]:
        v = self._linear.preconditioner(b)
        extra = np.linalg.solve(self._schur, c - self._dot(v))
        return self._join(v - np.tensordot(extra, self._responses, axes=1), extra)

    def _apply(self, flat: NDArray) -> NDArray[np.float64]:
        v, extra = self._split(flat)
        b = self._linear.linearisation(v, self._shift) + np.tensordot(extra, self._columns, axes=1)
        return self._precondition(b, self._dot(v) + self._corner @ extra)

    def solve(self, b: NDArray, c: Sequence[float], rtol: float) -> tuple[NDArray, NDArray] | None:
        """v and a, or None if GMRES did not reach them."""
        while (solution := self._attempt(b, np.array(c, dtype=float), rtol)) is None:
            if not self._linear.preconditioner.strengthen():
                break
            self._eliminate()
        return solution

    def last_column(self, rtol: float) -> tuple[NDArray, float] | None:
        """Of the inverse: v and the last unknown, where the last equation alone has a 1."""
        solution = self.solve(np.zeros(self._shape), list(np.eye(self._extra)[-1]), rtol)
        return solution and (solution[0], float(solution[1][-1]))

    def _attempt(self, b: NDArray, c: NDArray, rtol: float) -> tuple[NDArray, NDArray] | None:
        if not np.isfinite(self._schur).all() or np.linalg.slogdet(self._schur)[0] == 0:
            return None
        with np.errstate(all="ignore"):
            right = self._precondition(b, c)
            sizes = ((len(right), None),) * 2
            operator = PETSc.Mat().createPython(sizes, Shell(self._apply), self._comm)
            operator.setUp()
            solution, load = operator.createVecs()
            load.array[:] = right
            ksp = PETSc.KSP().create(self._comm)
            ksp.setOperators(operator)
            ksp.getPC().setType("none")
            ksp.setTolerances(rtol=rtol, atol=0, max_it=RESTART)
            ksp.setGMRESRestart(RESTART)
            ksp.solve(load, solution)
        result = self._split(solution.array_r) if ksp.getConvergedReason() > 0 else None
        for item in (ksp, operator, solution, load):
            item.destroy()
        return result
