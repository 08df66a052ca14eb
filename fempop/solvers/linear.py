"""Solves (J + shift M) v = b by preconditioned GMRES."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.solvers.matrix import Linearisation
from fempop.solvers.options import Options
from fempop.solvers.preconditioner import Preconditioner, choose
from fempop.solvers.scales import HUGE, TINY

_SLACK = 2
"""A solver's own estimate of its residual may be off by this factor."""
RESTART = 150
"""Beyond the count that any solve should need, since a restart can stall GMRES."""
_MOST_ITERATIONS, _MOST_WITH_KERNELS = 60, 600
"""Beyond the first, new factors are cheaper. But no preconditioner holds the kernels exactly."""


class Shell:
    """Lets PETSc use a function of arrays as a matrix, or as a preconditioner."""

    def __init__(self, function: Callable[[NDArray], NDArray]) -> None:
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


class LinearSolver:
    """The shift is exact in every product, however old the Jacobian and its factors are.

    A solver of the user's choice may stop early, or measure something else. So its true residual is
    computed, and if that is too large, GMRES finishes the work.

    GMRES works on unknowns divided by `units`, so a rare species counts as much as a common one.
    """

    def __init__(self, equations: Equations, options: Options, method: str = "auto") -> None:
        self.equations, self.options = equations, options
        kind = choose(equations.space) if method == "auto" else method
        kind = "coupled" if "pc_type" in options.user else kind
        self.linearisation = linearisation = Linearisation(equations, kind == "coupled")
        self.preconditioner = Preconditioner(linearisation, options, kind)
        self.shift = 0.0
        self._units = self._residual_units = np.ones(1)
        self.iterations = 0
        sizes = ((linearisation.size, None),) * 2
        self.operator = PETSc.Mat().createPython(
            sizes, Shell(weakly(self._multiply)), equations.comm
        )
        self.operator.setUp()
        # On the right, the preconditioner is applied once less. But multigrid leaves a rough
        # residual that hides a smooth error, so it goes on the left, where the error is measured.
        self._on_right = kind != "multigrid" and options.user.keys().isdisjoint(
            {"pc_type", "ksp_type", "species_pc_type"}
        )
        self.ksp = self._create_ksp("fgmres" if self._on_right else "gmres")
        self._finisher = None
        if any(key.startswith(("ksp_", "pc_", "species_", "fields_")) for key in options.user):
            self._finisher = self._create_ksp("fgmres")
            self._finisher.setInitialGuessNonzero(True)
        self._right, self._solution = linearisation.vector(), linearisation.vector()
        self.configure()

    def _create_ksp(self, kind: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.equations.comm)
        ksp.setOperators(self.operator)
        ksp.setType(kind)
        kernels = any(field.has_kernel for field in self.equations.fields)
        ksp.setTolerances(
            atol=0, divtol=HUGE, max_it=_MOST_WITH_KERNELS if kernels else _MOST_ITERATIONS
        )
        ksp.setGMRESRestart(RESTART)
        self._attach_preconditioner(ksp)
        return ksp

    def _attach_preconditioner(self, ksp: PETSc.KSP) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(weakly(self._precondition)))

    def configure(self) -> None:
        """Read the options. Those for `pc` are meant for the preconditioner behind the shell."""
        self.ksp.monitorCancel()  # a TS or a SNES that shares it has read the same options
        self.options.configure(self.ksp)
        self._attach_preconditioner(self.ksp)

    def _multiply(self, v: NDArray) -> NDArray:
        product = self.linearisation(v.reshape(self.equations.shape) * self._units, self.shift)
        product /= self._residual_units
        return product

    def _precondition(self, v: NDArray) -> NDArray:
        solution = self.preconditioner(v.reshape(self.equations.shape) * self._residual_units)
        solution /= self._units
        return solution

    def update(self, t: float, x: Owned, shift: float, *, factorise: bool = True) -> None:
        self.shift = shift
        self.linearisation.update(t, x, shift)
        if factorise:
            self.preconditioner.update()

    def solve(self, b: NDArray, rtol: float, units: NDArray) -> NDArray[np.float64] | None:
        """The solution, or None if GMRES did not reach it."""
        if "ksp_rtol" not in self.options.user:
            self.ksp.setTolerances(rtol=rtol)
        self._units = self._residual_units = units
        if self._on_right:  # a residual counts as the change that it would make if nothing spread
            inertia = (
                np.where(self.equations.free, abs(self.shift) or 1, 1)
                * self.equations.space.node_volumes
            )
            self._residual_units = units * inertia
        self._right.array[:] = (b / self._residual_units).ravel()
        solved = self._run(self.ksp)
        if self._finisher is not None:
            solved = self._finish(self._finisher, rtol)
        self._units = self._residual_units = np.ones(1)  # a SNES of the user's calls the KSP itself
        return self._solution.array_r.reshape(b.shape) * units if solved else None

    def _run(self, ksp: PETSc.KSP) -> bool:
        with np.errstate(all="ignore"), self.options.blamed():
            ksp.solve(self._right, self._solution)
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            ksp.getPC().setFailedReason(0)
        return bool(ksp.getConvergedReason() > 0)

    def _finish(self, finisher: PETSc.KSP, rtol: float) -> bool:
        """Flexible GMRES starts from the true residual, and does nothing if that is small."""
        if not np.isfinite(self._solution.norm()):
            self._solution.zeroEntries()
        finisher.setTolerances(rtol=0, atol=_SLACK * rtol * self._right.norm() + TINY)
        return self._run(finisher)

    def solve_surely(self, b: NDArray, rtol: float, units: NDArray) -> NDArray[np.float64] | None:
        """As `solve`, moving on to surer preconditioners for as long as it fails."""
        while (solution := self.solve(b, rtol, units)) is None and self.preconditioner.strengthen():
            pass
        return solution

    def close(self) -> None:
        self.preconditioner.close()
        self.linearisation.close()
        for item in (self.ksp, self.operator, self._right, self._solution):
            item.destroy()
        if self._finisher is not None:
            self._finisher.destroy()
