"""Linear systems of the Jacobian, which may be singular, with a few more rows and columns."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fempop.parallel import reduce
from fempop.solvers.gmres import gmres
from fempop.solvers.operator import Operator


class Bordered:
    """Solves A v + Σ aᵢ columnᵢ = b together with rowⱼ · v + (corner a)ⱼ = cⱼ, by GMRES.

    The preconditioner of the operator A must be up to date. The extra unknowns are of size 1.
    """

    def __init__(
        self,
        operator: Operator,
        units: NDArray,
        columns: Sequence[NDArray],
        rows: Sequence[NDArray],
        corner: NDArray | None = None,
    ) -> None:
        self._operator, self._units, self._comm = operator, units, operator.equations.comm
        self._shape, self._extra = operator.equations.shape, len(columns)
        self._columns = np.reshape(columns, (self._extra, *self._shape))
        self._rows = np.reshape(rows, (self._extra, *self._shape))
        self._corner = np.zeros((self._extra,) * 2) if corner is None else corner
        self._eliminate()

    def _eliminate(self) -> None:
        responses = [self._operator.approximate_solve(column) for column in self._columns]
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
        v = self._operator.approximate_solve(b)
        extra = np.linalg.solve(self._schur, c - self._dot(v))
        return self._join(v - np.tensordot(extra, self._responses, axes=1), extra)

    def _apply(self, flat: NDArray) -> NDArray[np.float64]:
        v, extra = self._split(flat)
        b = self._operator(v) + np.tensordot(extra, self._columns, axes=1)
        return self._precondition(b, self._dot(v) + self._corner @ extra)

    def solve(self, b: NDArray, c: NDArray, rtol: float) -> tuple[NDArray, NDArray] | None:
        """v and a, or None if GMRES did not reach them."""
        while (solution := self._attempt(b, c, rtol)) is None:
            if not self._operator.solver.preconditioner.strengthen(self._operator):
                break
            self._eliminate()
        return solution

    def last_column(self, rtol: float) -> tuple[NDArray, float] | None:
        """Of the inverse: v and the last unknown, where the last equation alone has a 1."""
        solution = self.solve(np.zeros(self._shape), np.eye(self._extra)[-1], rtol)
        return solution and (solution[0], float(solution[1][-1]))

    def _attempt(self, b: NDArray, c: NDArray, rtol: float) -> tuple[NDArray, NDArray] | None:
        if not np.isfinite(self._schur).all() or np.linalg.slogdet(self._schur)[0] == 0:
            return None
        with np.errstate(all="ignore"):
            found = gmres(self._comm, self._apply, self._precondition(b, c), rtol)
        return self._split(found.x) if found.converged else None
