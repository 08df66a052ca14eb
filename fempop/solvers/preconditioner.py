"""Approximate inverses of the Jacobian, from the cheapest that works to the surest."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.discretisation.spaces.space import Space
from fempop.solvers.factorisation import apply, factorisation, set_up
from fempop.solvers.matrix import Linearisation
from fempop.solvers.options import Options
from fempop.solvers.tail_solver import TailSolver
from fempop.solvers.totals import TotalCorrection

# Counts of nodes at which the next method overtakes, as measured in two and three dimensions.
_SPLIT_FROM, _SHARED_FROM = 600, 3_000
_MULTIGRID_FROM = {2: 60_000, 3: 4_000}
# The factors of more unknowns would take over 5 GB.
_LARGEST_FACTORISATION = 3_000_000
# Multigrid's interpolation is made for one balance of mass and diffusion, and serves while the
# shift stays within this factor.
_REBUILD = 30
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_aggressive_coarsening": 1,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_levels_pc_sor_local_forward": True,
}


def choose(space: Space) -> str:
    nodes = space.numbering.starts[-1]
    if space.dimension == 1 or nodes < (_SPLIT_FROM if space.comm.size == 1 else _SHARED_FROM):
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
    """

    def __init__(self, linearisation: Linearisation, options: Options, kind: str) -> None:
        self.linearisation, self.options, self.kind = linearisation, options, kind
        self.shift = self._built_for = 0.0
        self.count = 0
        self._method: _Whole | _Sweep | None = None
        self._totals: TotalCorrection | None = None
        self._tails: dict[tuple[int, ...], TailSolver] = {}
        self.tail_solvers: list[TailSolver] = []
        """Those in use since the last `update`."""
        self.lost_tails: set[int] = set()
        """The rows that have had a tail that no affordable method could keep."""

    @property
    def is_exact(self) -> bool:
        """Whether it is made of factorisations alone."""
        chosen = any(key.endswith("pc_type") for key in self.options.user)
        return self.kind != "multigrid" and not chosen

    def keep_tails(self, groups: Sequence[tuple[int, ...]]) -> None:
        """From the next `update`, solve each of these groups of rows to relative accuracy."""
        old, self.tail_solvers = self._tails, []
        self._tails = {
            rows: old.pop(rows)
            if rows in old
            else TailSolver(self.linearisation, self.options, rows)
            for rows in groups
        }
        for solver in old.values():
            solver.close()

    def strengthen(self) -> bool:
        """Move on to a surer method, if there is one."""
        too_large = self.linearisation.matrix.getSize()[0] > _LARGEST_FACTORISATION
        if self.kind == "pivoted" or too_large or "pc_type" in self.options.user:
            return False
        self.kind = "pivoted"
        self._close_method()
        self.update()
        return True

    def update(self) -> None:
        """Take up the matrix's present values."""
        shift = abs(self.linearisation.shift)
        if (
            self.kind == "multigrid"
            and not self._built_for / _REBUILD <= shift <= _REBUILD * self._built_for
        ):
            self._built_for = shift
            if isinstance(self._method, _Sweep):
                self._method.forget_species()
        if self._method is None:
            self._method = (_Whole if self.kind in ("coupled", "pivoted") else _Sweep)(self)
        self.tail_solvers = []
        with self.options.blamed():
            for rows, solver in self._tails.items():
                if self._method.keeps_tail(rows):
                    continue
                if solver.update(exact=self.kind == "pivoted"):
                    self.tail_solvers.append(solver)
                else:
                    self.lost_tails.update(rows)
            self._method.update()
            self._totals = TotalCorrection(self.linearisation, self._sparse_inverse)
        self.shift = self.linearisation.shift
        self.count += 1

    def __call__(self, v: NDArray) -> NDArray[np.float64]:
        assert self._totals is not None
        return self._totals.solve(self._sparse_inverse, v)

    def _sparse_inverse(self, v: NDArray) -> NDArray[np.float64]:
        assert self._method is not None
        return self._method.apply(v) * self.linearisation.scale

    def create(
        self, matrix: PETSc.Mat, suffix: str, fields: int, symmetric: bool = False
    ) -> PETSc.PC:
        """A PC for a matrix that couples so many fields, with options that start with `suffix`."""
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix)
        if f"{suffix}pc_type" not in self.options.user:
            space, pivoted = self.linearisation.equations.space, self.kind == "pivoted"
            exact = factorisation(space, fields, symmetric, pivoted)
            defaults = _MULTIGRID if self.kind == "multigrid" else exact
            self.options.default({suffix + key: value for key, value in defaults.items()})
        self.options.configure(pc, suffix)
        return pc

    def _close_method(self) -> None:
        if self._method is not None:
            self._method.close()
        self._method = None

    def close(self) -> None:
        self._close_method()
        self.keep_tails([])


class _Whole:
    def __init__(self, owner: Preconditioner) -> None:
        self._owner = owner
        self._linearisation = linearisation = owner.linearisation
        equations = linearisation.equations
        self._pc = owner.create(linearisation.matrix, "", equations.shape[0])
        if self._pc.getType() == "fieldsplit":
            for name, rows in zip(equations.names, linearisation.index_sets, strict=True):
                self._pc.setFieldSplitIS((name, rows))

    def keeps_tail(self, rows: tuple[int, ...]) -> bool:
        """Only PETSc's own factorisation is sure not to pivot."""
        if any(key.startswith(("pc_", "redundant_")) for key in self._owner.options.user):
            return False
        return self._pc.getType() == "redundant" or self._pc.getFactorSolverType() == "petsc"

    def update(self) -> None:
        set_up(self._pc)

    def apply(self, v: NDArray) -> NDArray[np.float64]:
        source, target = self._linearisation.source, self._linearisation.target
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
        self._owner, self._linearisation = owner, owner.linearisation
        self._equations = equations = owner.linearisation.equations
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
        sets, old = self._linearisation.index_sets, self._blocks.get((row, column))
        self._blocks[row, column] = self._linearisation.matrix.createSubMatrix(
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
                if (row, column) in self._linearisation.blocks:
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
