"""PETSc's GMRES, on functions of arrays."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.solvers.options import Options
from fempop.solvers.scales import HUGE

type LinearMap = Callable[[NDArray], NDArray]

RESTART = 150
"""Beyond the count that any solve should need, since a restart can stall GMRES."""


class _Shell:
    """Lets PETSc use a function of arrays as a matrix, or as a preconditioner."""

    def __init__(self, function: LinearMap) -> None:
        self.function = function

    def mult(self, _: object, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array[:] = self.function(source.array_r).ravel()

    apply = mult


def weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """A callback for PETSc that does not keep its owner alive.

    Python cannot see a cycle through PETSc, so the owner and its MPI communicators would never be
    freed, and a script would run out of them after a few hundred studies.
    """
    reference = weakref.WeakMethod(method)

    def call(*arguments: Any) -> Any:
        if (alive := reference()) is None:
            raise ReferenceError("Keep the Result for as long as you use its PETSc solvers.")
        return alive(*arguments)

    return call


def shell_matrix(comm: MPI.Comm, size: int, multiply: LinearMap) -> PETSc.Mat:
    """A square matrix with so many rows on this rank. The caller must destroy it."""
    matrix = PETSc.Mat().createPython(((size, None),) * 2, _Shell(multiply), comm)
    matrix.setUp()
    return matrix


def create_ksp(matrix: PETSc.Mat, kind: str, most_iterations: int) -> PETSc.KSP:
    """With no preconditioner yet. The caller must destroy it."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType(kind)
    ksp.getPC().setType("none")
    ksp.setTolerances(atol=0, divtol=HUGE, max_it=most_iterations)
    ksp.setGMRESRestart(RESTART)
    return ksp


def set_preconditioner(ksp: PETSc.KSP, precondition: LinearMap) -> None:
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Shell(precondition))


class Iterate(NamedTuple):
    x: NDArray
    converged: bool
    iterations: int


def gmres(
    comm: MPI.Comm,
    multiply: LinearMap,
    b: NDArray,
    rtol: float,
    precondition: LinearMap | None = None,
    most_iterations: int = RESTART,
    options: Options | None = None,
) -> Iterate:
    """One solve, for a flat `b` that may be complex. The preconditioner goes on the right.

    The user's `options` may choose another Krylov method.
    """

    def on_reals(function: LinearMap) -> LinearMap:
        return lambda v: function(v.view(b.dtype)).view(float)

    matrix = shell_matrix(comm, len(b.view(float)), on_reals(multiply))
    solution, load = matrix.createVecs()
    load.array[:] = b.view(float)
    ksp = create_ksp(matrix, "gmres" if precondition is None else "fgmres", most_iterations)
    try:
        ksp.setTolerances(rtol=rtol)
        if options is not None:
            options.configure(ksp)
        if precondition is not None:
            set_preconditioner(ksp, on_reals(precondition))
        with np.errstate(all="ignore"), options.blamed() if options else contextlib.nullcontext():
            ksp.solve(load, solution)
        x = solution.array_r.copy().view(b.dtype)
        return Iterate(x, ksp.getConvergedReason() > 0, ksp.getIterationNumber())
    finally:
        for item in (ksp, matrix, solution, load):
            item.destroy()
