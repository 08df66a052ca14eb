"""Solves the rows that have a tail, with an error that is small beside each node's own value.

Multigrid's coarse grids spread an error over the whole domain, and pivoting carries round-off from
one species to another. Gauss–Seidel sweeps and a factorisation without pivoting do neither.
"""

import math

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.parallel import reduce
from fempop.solvers.factorisation import affordable, factorisation, set_up
from fempop.solvers.matrix import SparseMatrix
from fempop.solvers.options import Options
from fempop.solvers.scales import TINY

_REDUCTION = 0.03
"""The share of the error that the sweeps may leave. From 0.1, BDF's predictor would amplify it."""
_CHEAPER_SWEEPS = {1: 0, 2: 6, 3: 40}
"""By dimension: beyond so many sweeps, a factorisation costs less."""
_MOST_SWEEPS = 200
"""Where no factorisation fits in memory, sweeps go this far before the tail is given up."""
_JACOBI_STEPS = 4
"""A symmetric Gauss–Seidel sweep does as much as so many Jacobi steps."""
_MOST_SHARE = 0.9
"""None of those is taken to remove more of the error."""


class TailSolver:
    def __init__(self, sparse: SparseMatrix, options: Options, rows: tuple[int, ...]) -> None:
        self._sparse, self._options, self.rows = sparse, options, list(rows)
        equations = sparse.equations
        indices = np.concatenate([sparse.index_sets[row].getIndices() for row in rows])
        self._indices = PETSc.IS().createGeneral(indices, equations.comm)
        self._matrix: PETSc.Mat | None = None
        self._factors: PETSc.PC | None = None
        self._load = PETSc.Vec().createMPI((len(indices), None), comm=equations.comm)
        self._solution = self._load.duplicate()
        self._sweeps = 0

    def update(self, exact: bool) -> bool:
        """Take up the matrix's present values. Give False if no method can be afforded."""
        sparse, space = self._sparse, self._sparse.equations.space
        self._matrix = sparse.matrix.createSubMatrix(self._indices, self._indices, self._matrix)
        sweeps = self._sweeps_needed()
        if affordable(space, len(self.rows)) and (
            exact or sweeps > _CHEAPER_SWEEPS[space.dimension]
        ):
            self._sweeps = 0
            self._factors = self._factors or self._create_factors()
            set_up(self._factors)
            return True
        self._sweeps = math.ceil(min(sweeps, _MOST_SWEEPS))
        return sweeps <= _MOST_SWEEPS

    def _sweeps_needed(self) -> float:
        """In a tail, one Jacobi step removes the share of the error that mass has of the
        diagonal."""
        sparse, equations = self._sparse, self._sparse.equations
        smoothed = any(field.is_elliptic and field.row in self.rows for field in equations.fields)
        if smoothed or equations.space.degree > 1 or self.rows[0] >= equations.species_count:
            return math.inf
        assert self._matrix is not None
        self._matrix.getDiagonal(self._load)
        diagonal = self._load.array_r.reshape(len(self.rows), -1) / sparse.scale
        ratios = (diagonal / equations.space.lumped_mass)[equations.free[self.rows]]
        stiffest = np.where(ratios > 0, ratios, np.inf).max(initial=0)
        share = sparse.shift / float(reduce(equations.comm, stiffest + TINY, MPI.MAX))
        if not share > 0:
            return math.inf
        return max(
            1.0, math.log(_REDUCTION) / (_JACOBI_STEPS * math.log1p(-min(share, _MOST_SHARE)))
        )

    def _create_factors(self) -> PETSc.PC:
        equations = self._sparse.equations
        symmetric = len(self.rows) == 1 and self.rows[0] in equations.symmetric
        chosen = factorisation(equations.space, len(self.rows), symmetric)
        chosen |= {"mat_mumps_cntl_1": 0, "mat_mumps_icntl_6": 0}  # no pivoting
        suffix = f"tail{'x'.join(map(str, self.rows))}_"
        self._options.default({suffix + key: value for key, value in chosen.items()})
        pc = PETSc.PC().create(equations.comm)
        pc.setOperators(self._matrix)
        self._options.configure(pc, suffix)
        return pc

    def solve(self, load: NDArray, result: NDArray) -> None:
        """Overwrite these rows of `result`, taking its other rows as known."""
        sparse, rows = self._sparse, self.rows
        result[rows] = 0
        self._load.array[:] = load[rows].ravel()
        if any(row in rows and column not in rows for row, column in sparse.blocks):
            sparse.source.array[:] = result.ravel()
            sparse.matrix.mult(sparse.source, sparse.target)
            self._load.array[:] -= sparse.target.array_r.reshape(load.shape)[rows].ravel()
        if self._sweeps:
            assert self._matrix is not None
            kinds = PETSc.Mat.SORType
            kind = kinds.LOCAL_SYMMETRIC_SWEEP | kinds.ZERO_INITIAL_GUESS
            self._matrix.SOR(self._load, self._solution, sortype=kind, its=self._sweeps)
        else:
            assert self._factors is not None
            self._factors.apply(self._load, self._solution)
        result[rows] = self._solution.array_r.reshape(len(rows), -1)

    def close(self) -> None:
        for item in (self._factors, self._matrix, self._indices, self._load, self._solution):
            if item is not None:
                item.destroy()
