"""Makes the linear operators of a problem, and solves with them by preconditioned GMRES."""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.arrays import Owned
from fempop.discretisation.system.equations import Equations
from fempop.solvers.factors import Factoriser
from fempop.solvers.gmres import create_ksp, set_preconditioner, shell_matrix, weakly
from fempop.solvers.matrix import Entries, SparseMatrix, Sparsity, entry_scale, state_vector
from fempop.solvers.operator import Operator, Scaled
from fempop.solvers.options import Options
from fempop.solvers.preconditioner import Preconditioner, choose
from fempop.solvers.scales import TINY
from fempop.solvers.totals import Inverse

_SLACK = 2
"""A solver's own estimate of its residual may be off by this factor."""
_MOST_ITERATIONS = 60
"""Beyond this, new factors are cheaper."""
_MOST_WITH_KERNELS = 600
"""No preconditioner holds the kernels exactly, so new factors would not help."""


class LinearSolver:
    """Its operators share one `preconditioner`, which the caller updates when it sees fit.

    A solver of the user's choice may stop early, or measure something else. So its true residual is
    computed, and if that is too large, GMRES finishes the work.

    GMRES divides unknowns by their units, so a rare species counts as much as a common one.
    """

    def __init__(self, equations: Equations, options: Options, method: str = "auto") -> None:
        self.equations, self.options = equations, options
        kind = choose(equations.space) if method == "auto" else method
        self.preconditioner = Preconditioner(
            options, "coupled" if "pc_type" in options.user else kind
        )
        self._symmetric_pattern = self.preconditioner.kind == "coupled"
        self._sparsity: Sparsity | None = None
        self._system: Scaled | None = None
        self.jacobians = self.iterations = 0
        self.shell = shell_matrix(
            equations.comm, math.prod(equations.shape), weakly(self._multiply)
        )
        """The operator as PETSc's time steppers and nonlinear solvers see it."""
        # On the right, the preconditioner is applied once less. But multigrid leaves a rough
        # residual that hides a smooth error, so it goes on the left, where the error is measured.
        self.is_on_right = (
            self.preconditioner.kind != "multigrid"
            and options.user.keys().isdisjoint({"pc_type", "ksp_type", "species_pc_type"})
        )
        self.ksp = self._create_ksp("fgmres" if self.is_on_right else "gmres")
        self._finisher = None
        if any(key.startswith(("ksp_", "pc_", "species_", "fields_")) for key in options.user):
            self._finisher = self._create_ksp("fgmres")
            self._finisher.setInitialGuessNonzero(True)
        self._load, self._solution = state_vector(equations), state_vector(equations)
        self.configure()

    def _create_ksp(self, kind: str) -> PETSc.KSP:
        kernels = any(field.has_kernel for field in self.equations.fields)
        ksp = create_ksp(self.shell, kind, _MOST_WITH_KERNELS if kernels else _MOST_ITERATIONS)
        set_preconditioner(ksp, weakly(self._precondition))
        return ksp

    def configure(self) -> None:
        """Read the options. Those for `pc` are meant for the preconditioner behind the shell."""
        self.ksp.monitorCancel()  # a TS or a SNES that shares it has read the same options
        self.options.configure(self.ksp)
        set_preconditioner(self.ksp, weakly(self._precondition))

    def at(self, t: float, x: Owned, shift: float = 0.0) -> Operator:
        """J + shift M at this time and state."""
        equations = self.equations
        jacobian = equations.jacobian(t, x, shift)
        if self._symmetric_pattern:
            jacobian.symmetrise_pattern()
        self._sparsity = self._sparsity or Sparsity.of(jacobian)
        values = np.concatenate([block[-1] for block in jacobian.blocks()])
        values *= entry_scale(equations)
        self.jacobians += 1
        entries = Entries(values, shift)
        return Operator(self, equations, entries, jacobian.actions, jacobian.totals, shift)

    @functools.cached_property
    def matrix(self) -> SparseMatrix:
        assert self._sparsity is not None
        return SparseMatrix(self.equations, self._sparsity)

    @functools.cached_property
    def factoriser(self) -> Factoriser:
        assert self._sparsity is not None
        return Factoriser(self.equations, self._sparsity)

    def is_direct(self, operator: Operator) -> bool:
        """Whether its `approximate_solve` is known to be exact."""
        return False

    def inverse(self, operator: Operator) -> Inverse:
        """What preconditions this operator."""
        self.matrix.load(operator.entries)  # some methods read the couplings as they go
        if not self.preconditioner.is_ready:
            self.preconditioner.update(operator)
        return self.preconditioner

    def expose(self, operator: Operator) -> None:
        """Make `shell` stand for this operator, for a solver of PETSc's that calls `ksp` itself."""
        self._system = Scaled(operator)

    def _multiply(self, v: NDArray) -> NDArray:
        assert self._system is not None
        return self._system.multiply(v)

    def _precondition(self, v: NDArray) -> NDArray:
        assert self._system is not None
        return self._system.precondition(v)

    def solve(self, system: Scaled, b: Owned, rtol: float, surely: bool) -> Owned | None:
        """For `Operator.solve`."""
        exposed, self._system = self._system, system
        try:
            self._load.array[:] = (b / system.load_units).ravel()
            while not (solved := self._iterate(rtol)) and surely and self._improve(system.operator):
                pass
        finally:
            self._system = exposed
        return self._solution.array_r.reshape(b.shape) * system.units if solved else None

    def _improve(self, operator: Operator) -> bool:
        """After a failure, make the preconditioner better, if that can be done."""
        return self.preconditioner.strengthen(operator)

    def _iterate(self, rtol: float) -> bool:
        if "ksp_rtol" not in self.options.user:
            self.ksp.setTolerances(rtol=rtol)
        solved = self._run(self.ksp)
        if self._finisher is None:
            return solved
        # Flexible GMRES starts from the true residual, and does nothing if that is small.
        if not np.isfinite(self._solution.norm()):
            self._solution.zeroEntries()
        self._finisher.setTolerances(rtol=0, atol=_SLACK * rtol * self._load.norm() + TINY)
        return self._run(self._finisher)

    def _run(self, ksp: PETSc.KSP) -> bool:
        with np.errstate(all="ignore"), self.options.blamed():
            ksp.solve(self._load, self._solution)
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            ksp.getPC().setFailedReason(0)
        return bool(ksp.getConvergedReason() > 0)

    def close(self) -> None:
        self.preconditioner.close()
        self._system = None
        if "matrix" in vars(self):
            self.matrix.close()
        for item in (self.ksp, self._finisher, self.shell, self._load, self._solution):
            if item is not None:
                item.destroy()
