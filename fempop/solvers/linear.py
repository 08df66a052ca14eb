"""Solves (J + shift M) v = b by preconditioned GMRES."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.discretisation.equations import Equations
from fempop.model.model import Average
from fempop.solvers.matrix import Linearisation
from fempop.solvers.options import Options
from fempop.solvers.preconditioner import Preconditioner, choose


class Shell:
    """Lets PETSc use a function of arrays as a matrix, or as a preconditioner."""

    def __init__(self, function: Callable[[NDArray], NDArray]) -> None:
        self.function = function

    def mult(self, _: object, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array[:] = self.function(source.array_r).ravel()

    apply = mult


class LinearSolver:
    """The shift is exact in every product, however old the Jacobian and its factors are.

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
        self.operator = PETSc.Mat().createPython(sizes, Shell(self._multiply), equations.comm)
        self.operator.setUp()
        self.ksp = PETSc.KSP().create(equations.comm)
        self.ksp.setOperators(self.operator)
        # On the right, the preconditioner is applied once less. But multigrid leaves a rough
        # residual that hides a smooth error, so it goes on the left, where the error is measured.
        self._on_right = kind != "multigrid" and options.user.keys().isdisjoint(
            {"pc_type", "ksp_type", "species_pc_type"}
        )
        self.ksp.setType("fgmres" if self._on_right else "gmres")
        # No preconditioner holds the kernels exactly, so with them more iterations are no fault.
        kernels = any(isinstance(field, Average) for field in equations.model.fields)
        self.ksp.setTolerances(atol=0, divtol=1e100, max_it=600 if kernels else 60)
        self.ksp.setGMRESRestart(150)
        self._right, self._solution = linearisation.vector(), linearisation.vector()
        self.configure()

    def configure(self) -> None:
        """Read the options. Those for `pc` are meant for the preconditioner behind the shell."""
        self.options.configure(self.ksp)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(Shell(self._precondition))

    def _multiply(self, v: NDArray) -> NDArray:
        product = self.linearisation(v.reshape(self.equations.shape) * self._units, self.shift)
        product /= self._residual_units
        return product

    def _precondition(self, v: NDArray) -> NDArray:
        solution = self.preconditioner(v.reshape(self.equations.shape) * self._residual_units)
        solution /= self._units
        return solution

    def update(self, t: float, x: NDArray, shift: float, *, factorise: bool = True) -> None:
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
                np.where(self.equations.free, abs(self.shift) or 1, 1) * self.equations.space.masses
            )
            self._residual_units = units * inertia
        self._right.array[:] = (b / self._residual_units).ravel()
        with np.errstate(all="ignore"):
            self.ksp.solve(self._right, self._solution)
        self._units = self._residual_units = np.ones(1)  # a SNES of the user's calls the KSP itself
        self.iterations += self.ksp.getIterationNumber()
        if self.ksp.getConvergedReason() < 0:
            self.ksp.getPC().setFailedReason(0)
            return None
        return self._solution.array_r.reshape(b.shape) * units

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
