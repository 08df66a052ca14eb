"""The PETSc options of multigrid and of exact factorisations, and which of those are affordable."""

from typing import Any

from petsc4py import PETSc

from fempop.discretisation.spaces.space import Space
from fempop.solvers.scales import TINY

_MOST_UNKNOWNS = {1: 10**9, 2: 3_000_000, 3: 400_000}
"""By dimension: the factors of so many unknowns take about 5 GB."""
_MUMPS_FROM = 20_000
"""From so many unknowns, MUMPS beats PETSc's own factorisation if they are coupled or shared."""
_MUMPS_ALONE_FROM = {2: 200_000, 3: 20_000}
"""The same for a single unknown on one rank."""
_BANDED = 100
"""Below so many nodes, a banded ordering is as good as nested dissection."""
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
"""Its workspace is doubled, since pivoting can fill more than its analysis foresees."""
MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 1,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def affordable(space: Space, fields: int) -> bool:
    return bool(fields * space.numbering.starts[-1] <= _MOST_UNKNOWNS[space.dimension])


def factorisation(
    space: Space, fields: int, symmetric: bool = False, pivoted: bool = False
) -> dict[str, Any]:
    """For a matrix that couples so many fields. Only MUMPS pivots."""
    nodes, parallel = space.numbering.starts[-1], space.comm.size > 1
    large = space.dimension > 1 and fields * nodes > (
        _MUMPS_FROM if parallel or fields > 1 else _MUMPS_ALONE_FROM[space.dimension]
    )
    if (pivoted or large) and PETSc.Sys.hasExternalPackage("mumps"):
        return dict(MUMPS)
    return native(nodes, space.dimension, parallel, symmetric)


def ordering(size: int, dimension: int) -> str:
    """The one that keeps factors sparse, on a mesh of so many nodes."""
    if dimension == 1 or size < _BANDED:
        return "rcm"
    return "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"


def native(size: int, dimension: int, parallel: bool, symmetric: bool = False) -> dict[str, Any]:
    """PETSc's own factorisation, which does not pivot. In parallel, each rank does it all."""
    options = {
        "pc_type": "cholesky" if symmetric and not parallel else "lu",
        "pc_factor_mat_solver_type": "petsc",
        "pc_factor_mat_ordering_type": ordering(size, dimension),
        "pc_factor_zeropivot": TINY,
    }
    if parallel:
        return {"pc_type": "redundant", **{f"redundant_{k}": v for k, v in options.items()}}
    return options


def _has_failed(pc: PETSc.PC) -> bool:
    return bool(pc.getFailedReason() > 0 and pc.getFactorSolverType() == "mumps")


def set_up(pc: PETSc.PC) -> None:
    """Set up now, and keep the result even when the matrix next changes."""
    if _has_failed(pc):  # and would never factorise again
        operators = pc.getOperators()
        pc.reset()
        pc.setOperators(*operators)
    pc.setReusePreconditioner(False)
    pc.setUp()
    pc.setReusePreconditioner(True)


def apply(pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
    """The factors of a singular matrix give NaN, which the solvers look for. MUMPS would raise."""
    if _has_failed(pc):
        target.set(float("nan"))
    else:
        pc.apply(source, target)
