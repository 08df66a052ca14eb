"""The equations linearised at a state, in the forms that eigenvalue solvers need."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fempop.discretisation.terms import LumpedTerm
from fempop.errors import InputError, SolverError
from fempop.parallel import anywhere, reduce
from fempop.solvers.balance import drift_scaling
from fempop.solvers.linear import LinearSolver
from fempop.solvers.scales import fastest_rate, natural_units


class Pencil:
    """The pair (J, M). Vectors are flat, and divided by `scaling`.

    `rows` restricts it to some species, whose equations must not involve the others at this state.
    """

    def __init__(self, linear: LinearSolver, x: NDArray, rows: Sequence[int] | None = None) -> None:
        self.equations = equations = linear.equations
        self.comm, self.shape, self.options = equations.comm, equations.shape, linear.options
        self._linear, self._x, self._shift = linear, x, np.nan
        self.units = natural_units(equations, x)
        self.scaling = self.units * drift_scaling(equations, x)
        self._kept = np.ones(self.shape, dtype=bool)
        if rows is not None:
            self._kept[np.setdiff1d(range(len(x)), rows)] = False
        self._free = equations.free & self._kept
        self.local_size = x.size
        self.size, self.dimension = reduce(self.comm, [x.size, int(self._free.sum())]).astype(int)
        self._random = np.random.default_rng([7, self.comm.rank])
        self.fastest_rate = fastest_rate(equations, x, self.units, self._free)
        linear.update(0.0, x, 0.0, factorise=False)
        for term in equations.terms:
            if isinstance(term, LumpedTerm) and anywhere(self.comm, term.rate.is_steep):
                raise InputError(
                    f"the equation of {equations.names[term.row]} has an infinite slope at this "
                    "state, as √u has at 0, so there are no eigenvalues. Smooth it: sqrt(u + 1e-9)."
                )

    def multiply(self, v: NDArray) -> NDArray[np.float64]:
        """J v, as rows."""
        return self._linear.linearisation(v.reshape(self.shape) * self.scaling, 0.0) / self.scaling

    def random(self) -> NDArray[np.float64]:
        # The mean keeps smooth modes from being lost among the many rough ones.
        return ((self._random.normal(size=self.shape) + 1) * self._free).ravel()

    def invert(self, v: NDArray, shift: float, rtol: float) -> NDArray[np.float64]:
        """(J + shift M)⁻¹ M v."""
        linear = self._linear
        if shift != self._shift:
            linear.update(0.0, self._x, shift)
            self._shift = shift
        right = self.equations.mass(v.reshape(self.shape) * self.scaling)
        solution = linear.solve_surely(right, rtol, self.scaling)
        if solution is None:
            raise SolverError("a linear solve for the eigenvalues did not converge.")
        # So many solves share one shift that exact factors soon repay their cost.
        iterative = linear.preconditioner.kind in ("split", "multigrid")
        affordable = self.equations.space.dimension < 3 and self.size < 600_000
        if (
            iterative
            and affordable
            and not linear.linearisation.corrections
            and linear.ksp.getIterationNumber() > 9
        ):
            linear.preconditioner.strengthen()
        return (solution / self.scaling * self._kept).ravel()

    def spectrum_within(self, basis: NDArray) -> tuple[NDArray, NDArray]:
        """The eigenvalues and modes in an invariant subspace."""
        tests = basis * self._free.ravel()
        stiffness = [tests @ self.multiply(v).ravel() for v in basis]
        mass = [tests @ self.equations.mass(v.reshape(self.shape)).ravel() for v in basis]
        stiffness, mass = reduce(self.comm, [stiffness, mass])
        values, shapes = scipy.linalg.eig(-np.linalg.solve(mass.T, stiffness.T))
        return tidy(values), shapes.T @ basis

    def dense_spectrum(self) -> tuple[NDArray, NDArray]:
        """All eigenvalues and modes, for a problem too small for Krylov methods."""
        sizes = self.comm.allgather(self.local_size)
        start = sum(sizes[: self.comm.rank])
        mine = slice(start, start + self.local_size)
        identity = np.eye(self.size)[:, mine]
        columns = [
            (self.multiply(v).ravel(), self.equations.mass(v.reshape(self.shape)).ravel())
            for v in identity
        ]
        stiffness, mass = np.concatenate(self.comm.allgather(np.array(columns)), axis=2).transpose(
            1, 2, 0
        )
        free, kept = (
            np.concatenate(self.comm.allgather(m.ravel())) for m in (self._free, self._kept)
        )
        bound = kept & ~free
        follow = -np.linalg.solve(stiffness[np.ix_(bound, bound)], stiffness[np.ix_(bound, free)])
        reduced = stiffness[np.ix_(free, free)] + stiffness[np.ix_(free, bound)] @ follow
        values, shapes = scipy.linalg.eig(-np.linalg.solve(mass[np.ix_(free, free)], reduced))
        modes = np.zeros((len(values), self.size), dtype=complex)
        modes[:, free], modes[:, bound] = shapes.T, (follow @ shapes).T
        return tidy(values), modes[:, mine]


def tidy(values: NDArray) -> NDArray[np.complex128]:
    """Round-off can split a double real eigenvalue into a faintly complex pair."""
    faint = np.abs(values.imag) < 1e-7 * np.abs(values.real) + 1e-13 * np.abs(values).max()
    return np.where(faint, values.real, values).astype(complex)
