"""Approximate inverses of the Jacobian, from the cheapest that works to the surest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.discretisation.space import Space
from fempop.solvers.matrix import Linearisation
from fempop.solvers.options import Options

# Counts of nodes at which the next method overtakes, as measured in two and three dimensions.
_SPLIT_FROM = 600
_MULTIGRID_FROM = {2: 150_000, 3: 4_000}
_LARGEST_FACTORISATION = 3_000_000


def choose(space: Space) -> str:
    nodes = space.numbering.starts[-1]
    if space.dimension == 1 or nodes < _SPLIT_FROM * (1 if space.comm.size == 1 else 5):
        return "coupled"
    if space.comm.size > 1 or nodes > _MULTIGRID_FROM[space.dimension]:
        return "multigrid"
    return "split"


class Preconditioner:
    """One of:

    - "split": a sweep over the fields, then the species, with an exact solve for each;
    - "multigrid": the same sweep, with one cycle of algebraic multigrid for each;
    - "coupled": one factorisation of the whole matrix;
    - "pivoted": the same with pivoting, by MUMPS.
    """

    def __init__(self, linearisation: Linearisation, options: Options, kind: str) -> None:
        self.linearisation, self.options, self.kind = linearisation, options, kind
        self.shift = 0.0
        self.count = 0
        self._pc: PETSc.PC | None = None

    def strengthen(self) -> bool:
        """Move on to a surer method, if there is one."""
        too_large = self.linearisation.matrix.getSize()[0] > _LARGEST_FACTORISATION
        if self.kind == "pivoted" or too_large or "pc_type" in self.options.user:
            return False
        self.kind = "pivoted"
        self.close()
        self.update()
        return True

    def update(self) -> None:
        """Take up the matrix's present values."""
        first = self._pc is None
        if self._pc is None:
            self._pc = self._create()
        self._pc.setReusePreconditioner(False)
        try:
            self._pc.setUp()
            if self._pc.getType() == "fieldsplit":
                self._set_up_blocks(self._pc, first)
        except PETSc.Error as error:
            if self.options.user:
                raise self.options.refusal(error) from None
            raise
        self._pc.setReusePreconditioner(True)
        self.shift = self.linearisation.shift
        self.count += 1

    def _order(self) -> list[int]:
        equations = self.linearisation.equations
        return [
            *range(equations.species_count, equations.shape[0]),
            *range(equations.species_count),
        ]

    def _set_up_blocks(self, pc: PETSc.PC, first: bool) -> None:
        species = self.linearisation.equations.species_count
        for row, solver in zip(self._order(), pc.getFieldSplitSubKSP(), strict=True):
            if first or row < species:  # a field's own block never changes
                solver.getPC().setReusePreconditioner(False)
                solver.setUp()
                solver.getPC().setReusePreconditioner(True)

    def _create(self) -> PETSc.PC:
        equations, matrix = self.linearisation.equations, self.linearisation.matrix
        pc = PETSc.PC().create(equations.comm)
        pc.setOperators(matrix)
        whole = self.kind in ("coupled", "pivoted") or equations.shape[0] == 1
        if self.options.user.get("pc_type", "fieldsplit") != "fieldsplit":
            self.options.configure(pc)
        elif whole and "pc_type" not in self.options.user:
            self.options.default(self._method("", equations.shape[0]))
            self.options.configure(pc)
        else:
            names = [name if name.isascii() else str(n) for n, name in enumerate(equations.names)]
            if len({name.lower() for name in names}) < len(names):  # PETSc's options ignore case
                names = [str(row) for row in range(len(names))]
            self.options.default({"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"})
            self.options.configure(pc)
            start, size = matrix.getOwnershipRange()[0], equations.shape[1]
            for row in self._order():
                prefix = f"fieldsplit_{names[row]}_"
                self.options.default({f"{prefix}ksp_type": "preonly", **self._method(prefix, 1)})
                rows = PETSc.IS().createStride(size, start + row * size, 1, equations.comm)
                pc.setFieldSplitIS((names[row], rows))
                rows.destroy()
        return pc

    def _method(self, prefix: str, fields: int) -> dict[str, Any]:
        space = self.linearisation.equations.space
        large = space.dimension > 1 and fields * space.numbering.starts[-1] > 20_000
        parallel = space.comm.size > 1
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        if space.dimension == 1 or space.numbering.starts[-1] < 100:
            ordering = "rcm"
        native = {
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "petsc",
            "pc_factor_mat_ordering_type": ordering,
            "pc_factor_zeropivot": 1e-300,
        }
        wants_mumps = self.kind == "pivoted" or (large and (parallel or fields > 1))
        if self.kind == "multigrid":
            options: dict[str, Any] = {
                "pc_type": "gamg",
                "pc_gamg_reuse_interpolation": True,
                "pc_gamg_aggressive_coarsening": 0,
                "mg_levels_ksp_type": "richardson",
                "mg_levels_ksp_max_it": 1,
                "mg_levels_pc_type": "sor",
            }
        elif wants_mumps and PETSc.Sys.hasExternalPackage("mumps"):
            options = {
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_14": 100,
            }
        elif parallel:
            options = {"pc_type": "redundant", **{f"redundant_{k}": v for k, v in native.items()}}
        else:
            options = native
        return {prefix + key: value for key, value in options.items()}

    def __call__(self, v: NDArray) -> NDArray[np.float64]:
        linearisation = self.linearisation
        assert self._pc is not None
        linearisation.source.array[:] = v.ravel()
        self._pc.apply(linearisation.source, linearisation.target)
        return linearisation.target.array_r.reshape(v.shape) * linearisation.scale

    def close(self) -> None:
        if self._pc is not None:
            self._pc.destroy()
        self._pc = None
