"""Approximate inverses of the Jacobian, from the cheapest that works to the surest."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Owned
from fempop.discretisation.spaces.space import Space
from fempop.solvers.factorisation import MULTIGRID, apply, factorisation, set_up
from fempop.solvers.matrix import Entries, SparseMatrix
from fempop.solvers.operator import Operator
from fempop.solvers.options import Options
from fempop.solvers.tail_solver import TailSolver
from fempop.solvers.totals import TotalCorrection

_SPLIT_FROM = 600
"""From so many nodes, a sweep over the species beats one factorisation on one rank."""
_SPLIT_SHARED_FROM = 3_000
"""The same on several ranks, where the sweep uses multigrid."""
_MULTIGRID_FROM = {2: 60_000, 3: 4_000}
"""By dimension: from so many nodes, multigrid beats a factorisation of each species."""
_LARGEST_FACTORISATION = 3_000_000
"""The factors of more unknowns would take over 5 GB."""
_REBUILD = 30
"""Multigrid's interpolation is made for one balance of mass and diffusion, and serves while the
shift stays within this factor."""
_MULTIGRID = MULTIGRID | {
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_pc_sor_local_forward": True,
}
"""For a matrix that changes at every step, and a few iterations with each."""


def choose(space: Space) -> str:
    nodes = space.numbering.starts[-1]
    if space.dimension == 1 or nodes < (
        _SPLIT_FROM if space.comm.size == 1 else _SPLIT_SHARED_FROM
    ):
        return "coupled"
    if space.comm.size > 1 or nodes > _MULTIGRID_FROM[space.dimension]:
        return "multigrid"
    return "split"


class Preconditioner:
    """One of:

    - "split": a sweep over the species, then the fields, with an exact solve for each;
    - "multigrid": the same sweep, with one cycle of algebraic multigrid for each;
    - "coupled": one factorisation of the whole matrix, or whatever `pc_type` the user gives;
    - "pivoted": the same with pivoting, by MUMPS.

    Where these would spread errors into a tail, a `TailSolver` has the last word on its rows.
    They all hold the totals still, and a `TotalCorrection` lets those move.

    The transpose has a preconditioner of the same kind, which is built when it is first needed.
    """

    def __init__(self, options: Options, kind: str) -> None:
        self.options, self.kind = options, kind
        self.entries = Entries(np.zeros(0), 0.0)
        """Those that it was last built from."""
        self.count = 0
        self._built_for = 0.0
        self._method: _Whole | _Sweep | None = None
        self._totals: TotalCorrection | None = None
        self._transposed: Preconditioner | None = None
        self._tail_groups: Sequence[tuple[int, ...]] = []
        self._tails: dict[tuple[int, ...], TailSolver] = {}
        self.tail_solvers: list[TailSolver] = []
        """Those in use since the last `update`."""
        self.lost_tails: set[int] = set()
        """The rows that have had a tail that no affordable method could keep."""

    @property
    def is_ready(self) -> bool:
        return self._method is not None

    @property
    def is_exact(self) -> bool:
        """Whether it is made of factorisations alone."""
        chosen = any(key.endswith("pc_type") for key in self.options.user)
        return self.kind != "multigrid" and not chosen

    def keep_tails(self, groups: Sequence[tuple[int, ...]]) -> None:
        """From the next `update`, solve each of these groups of rows to relative accuracy."""
        self._tail_groups = groups

    def strengthen(self, operator: Operator) -> bool:
        """Move on to a surer method for this operator, if there is one."""
        too_large = operator.solver.matrix.matrix.getSize()[0] > _LARGEST_FACTORISATION
        if self.kind == "pivoted" or too_large or "pc_type" in self.options.user:
            return False
        self.kind = "pivoted"
        self.close()
        self.update(operator)
        return True

    def update(self, operator: Operator) -> None:
        """Become the inverse of this operator, or something like it."""
        self._build(operator.solver.matrix, operator.entries)
        with self.options.blamed():
            self._totals = TotalCorrection(operator, self._sparse_inverse)
        self.count += 1

    def _build(self, sparse: SparseMatrix, entries: Entries) -> None:
        self.sparse, self.entries, shift = sparse, entries, abs(entries.shift)
        sparse.load(entries)
        if (
            self.kind == "multigrid"
            and not self._built_for / _REBUILD <= shift <= _REBUILD * self._built_for
        ):
            self._built_for = shift
            if isinstance(self._method, _Sweep):
                self._method.forget_species()
        if self._method is None:
            self._method = (_Whole if self.kind in ("coupled", "pivoted") else _Sweep)(self)
        for rows in sorted(self._tails.keys() - self._tail_groups):
            self._tails.pop(rows).close()
        self.tail_solvers = []
        with self.options.blamed():
            for rows in self._tail_groups:
                if self._method.keeps_tail(rows):
                    continue
                if rows not in self._tails:
                    self._tails[rows] = TailSolver(sparse, self.options, rows)
                if self._tails[rows].update(exact=self.kind == "pivoted"):
                    self.tail_solvers.append(self._tails[rows])
                else:
                    self.lost_tails.update(rows)
            self._method.update()

    def __call__(self, load: Owned, transposed: bool = False) -> Owned:
        assert self._totals is not None
        return self._totals(load, transposed)

    def _sparse_inverse(self, load: Owned, transposed: bool = False) -> Owned:
        if not transposed:
            assert self._method is not None
            return self._method.apply(load) * self.sparse.scale
        other = self._transposed = self._transposed or Preconditioner(self.options, self.kind)
        if other.entries is not self.entries:
            other.keep_tails(self._tail_groups)
            other._build(self.sparse.transposed, self.entries)
        return other._sparse_inverse(load)

    def create(
        self, matrix: PETSc.Mat, suffix: str, fields: int, symmetric: bool = False
    ) -> PETSc.PC:
        """A PC for a matrix that couples so many fields, with options that start with `suffix`."""
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix)
        if f"{suffix}pc_type" not in self.options.user:
            space, pivoted = self.sparse.equations.space, self.kind == "pivoted"
            exact = factorisation(space, fields, symmetric, pivoted)
            defaults = _MULTIGRID if self.kind == "multigrid" else exact
            self.options.default({suffix + key: value for key, value in defaults.items()})
        self.options.configure(pc, suffix)
        return pc

    def close(self) -> None:
        for item in (self._method, self._transposed, *self._tails.values()):
            if item is not None:
                item.close()
        self._method, self._transposed, self._tails, self.tail_solvers = None, None, {}, []


class _Whole:
    def __init__(self, owner: Preconditioner) -> None:
        self._owner = owner
        self._sparse = sparse = owner.sparse
        equations = sparse.equations
        self._pc = owner.create(sparse.matrix, "", equations.shape[0])
        if self._pc.getType() == "fieldsplit":
            for name, rows in zip(equations.names, sparse.index_sets, strict=True):
                self._pc.setFieldSplitIS((name, rows))

    def keeps_tail(self, rows: tuple[int, ...]) -> bool:
        """Only PETSc's own factorisation is sure not to pivot."""
        if any(key.startswith(("pc_", "redundant_")) for key in self._owner.options.user):
            return False
        return self._pc.getType() == "redundant" or self._pc.getFactorSolverType() == "petsc"

    def update(self) -> None:
        set_up(self._pc)

    def apply(self, v: NDArray) -> NDArray[np.float64]:
        source, target = self._sparse.source, self._sparse.target
        source.array[:] = v.ravel()
        apply(self._pc, source, target)
        result = target.array_r.reshape(v.shape)
        for solver in self._owner.tail_solvers:
            result = result.copy()
            solver.solve(v, result)
        return result

    def close(self) -> None:
        self._pc.destroy()


class _Sweep:
    """Block Gauss–Seidel. Unlike PETSc's field split, it stores and multiplies only the blocks that
    it needs, sets up a field's constant block once, and shares it among fields that are alike."""

    def __init__(self, owner: Preconditioner) -> None:
        self._owner, self._sparse = owner, owner.sparse
        self._equations = equations = owner.sparse.equations
        self._blocks: dict[tuple[int, int], PETSc.Mat] = {}
        self._solvers: dict[int, PETSc.PC] = {}
        self._rows = [row for row in range(equations.shape[0]) if row not in equations.totals]
        self._result = np.zeros(equations.shape)
        sizes = (equations.shape[1], None)
        self._parts = [
            PETSc.Vec().createWithArray(row, sizes, comm=equations.comm) for row in self._result
        ]
        self._load = self._parts[0].duplicate()

    def _extract(self, row: int, column: int) -> PETSc.Mat:
        sets, old = self._sparse.index_sets, self._blocks.get((row, column))
        self._blocks[row, column] = self._sparse.matrix.createSubMatrix(
            sets[row], sets[column], old
        )
        return self._blocks[row, column]

    def keeps_tail(self, rows: tuple[int, ...]) -> bool:
        chosen = any(key.startswith(("species_", "fields_")) for key in self._owner.options.user)
        return self._owner.kind == "split" and len(rows) == 1 and not chosen

    def _tails(self) -> dict[int, TailSolver]:
        return {row: solver for solver in self._owner.tail_solvers for row in solver.rows}

    def update(self) -> None:
        for row in sorted(self._rows - self._tails().keys()):
            for column in range(row):
                if (row, column) in self._sparse.blocks:
                    self._extract(row, column)
            is_species = row < self._equations.species_count
            if is_species or row not in self._solvers:
                block = self._extract(row, row)
                twins = [
                    other
                    for other in range(row)
                    if other >= self._equations.species_count
                    and other in self._solvers
                    and block.equal(self._blocks[other, other])
                ]
                if twins:
                    self._solvers[row] = self._solvers[twins[0]]
                    continue
                if row not in self._solvers:
                    suffix = "species_" if is_species else "fields_"
                    symmetric = row in self._equations.symmetric
                    self._solvers[row] = self._owner.create(block, suffix, 1, symmetric)
                set_up(self._solvers[row])

    def forget_species(self) -> None:
        for row in sorted(range(self._equations.species_count) & self._solvers.keys()):
            self._solvers.pop(row).destroy()

    def apply(self, v: NDArray) -> NDArray[np.float64]:
        if tails := self._tails():
            self._result[:] = 0
        for row in self._rows:
            if row in tails:
                if row == tails[row].rows[0]:
                    tails[row].solve(v, self._result)
                continue
            # Each load is negated, so that taking a coupling from it is one multiply-and-add.
            np.negative(v[row], out=self._load.array)
            for column in range(row):
                if (row, column) in self._blocks:
                    self._blocks[row, column].multAdd(self._parts[column], self._load, self._load)
            apply(self._solvers[row], self._load, self._parts[row])
            self._parts[row].scale(-1)
        return self._result

    def close(self) -> None:
        for item in (*self._solvers.values(), *self._blocks.values(), *self._parts, self._load):
            item.destroy()
