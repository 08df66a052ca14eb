"""Solves a single elliptic equation, outside the solvers of the whole system."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.discretisation.spaces.space import Space
from fempop.errors import SolverError
from fempop.parallel import reduce

_MULTIGRID_FROM = 5_000
"""From so many nodes, multigrid solves one equation sooner than a factorisation."""
_MOST_ITERATIONS = 300
"""Multigrid needs some twenty. Ten times as many means that the mesh is at fault."""


def solve_scalar(
    space: Space, values: NDArray, load: NDArray, rtol: float, name: str, exact: bool = False
) -> NDArray[np.float64]:
    """Solve one elliptic equation, whose matrix has these `values` in the space's pattern.

    An `exact` solve, by a factorisation, is right even where the solution is very small.
    """
    numbering, size = space.numbering, float(reduce(space.comm, np.abs(load).sum()))
    if size == 0:
        return np.zeros(numbering.size)
    scale = numbering.starts[-1] / space.measure
    index = numbering.rows(0, 1)
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes(((numbering.size, None),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(index[space.rows], index[space.columns])
    matrix.setValuesCOO(scale * values)
    solver = PETSc.KSP().create(space.comm)
    solver.setOperators(matrix)
    solver.setType("gmres")
    solver.setTolerances(rtol=rtol, atol=0, max_it=_MOST_ITERATIONS)
    if exact and PETSc.Sys.hasExternalPackage("mumps"):
        solver.getPC().setType("lu")
        solver.getPC().setFactorSolverType("mumps")
    elif space.comm.size == 1 and (space.dimension == 1 or numbering.size < _MULTIGRID_FROM):
        solver.getPC().setType("lu")
    else:
        large = numbering.starts[-1] > _MULTIGRID_FROM and not exact
        solver.getPC().setType("gamg" if large else "redundant")
    solution, right = matrix.createVecs()
    right.array[:] = load / size
    solver.solve(right, solution)
    result = solution.array_r * (scale * size)
    reason = solver.getConvergedReason()
    for item in (solver, matrix, solution, right):
        item.destroy()
    if reason < 0:
        raise SolverError(f"the equation for {name} could not be solved. Check the mesh's quality.")
    return result
