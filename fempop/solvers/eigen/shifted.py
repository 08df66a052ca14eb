"""Solves (J + σM) x = b on one block, for a shift σ that may be complex."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.errors import SolverError
from fempop.solvers.eigen.inverses import EXACT, BlockInverse, methods
from fempop.solvers.eigen.pencil import ROUND_OFF, Pencil
from fempop.solvers.eigen.recycling import Recycler
from fempop.solvers.gmres import gmres
from fempop.solvers.options import Options

FINE = 1e-10
"""The relative residual of a solve whose result is to be kept."""

_PROOFS = 2
"""Factors that have solved this many systems at the first pass are sound, and not judged again."""
_FINEST_PASS = 1e-9
"""GMRES is asked for no more at a time, since near an eigenvalue its own estimate drifts."""
_MOST_PASSES = 4
"""Two reach round-off if all is well."""
_FEW_ITERATIONS = 40
"""Beyond this, exact factors are the cheaper."""
_MANY_ITERATIONS = 600
"""The limit if factors are out of reach, or would not help: none holds the kernels exactly."""
_MARGIN = 4
"""GMRES measures a mean where the test takes a maximum, so it is asked for so much more."""
_STALLED = 0.1
"""A pass that does not gain a digit will not reach the tolerance."""


class SolverChoices(NamedTuple):
    options: Options
    preconditioner: str = "auto"

    def exact(self, pencil: Pencil) -> "SolverChoices":
        """The same with exact factors, if the block can afford them."""
        first, *others = methods(pencil, *self)
        is_optional = first not in EXACT and others
        return self._replace(preconditioner="pivoted") if is_optional else self


class Unsolved(SolverError):
    """No method solved the shifted equations. Another shift may still serve."""


class Shifted:
    """Solves are judged by their true residual. One that fails is redone by a surer method."""

    def __init__(self, pencil: Pencil, shift: complex, settings: SolverChoices) -> None:
        self.pencil, self._options = pencil, settings.options
        self.shift = shift if shift.imag else shift.real
        self._methods = methods(pencil, *settings)
        self._inverses: dict[bool, BlockInverse] = {}
        self._recyclers: dict[bool, Recycler] = {}
        self._as_asked = any(key.startswith("ksp_") for key in self._options.user)
        self._proofs = 0
        # A residual counts against its row's size, so fields and fine cells count alike.
        entries = np.abs(pencil.stiffness) + abs(shift) * np.abs(pencil.mass_entries)
        self._sizes = pencil.pattern.row_sums(entries + pencil.pattern.transpose(entries)) / 2
        self._sizes[self._sizes == 0] = 1

    @property
    def is_direct(self) -> bool:
        """Whether solves are exact but for round-off, even in the tails of their solutions."""
        return self._methods[0] in EXACT and not self.pencil.kernels

    def __enter__(self) -> "Shifted":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def solve(self, b: NDArray, transposed: bool = False, rtol: float = FINE) -> NDArray:
        transposed = transposed and not self.pencil.is_symmetric
        b = b.astype(complex) if self.shift.imag else b
        if self._proofs >= _PROOFS:
            return self._inverses[False](b, transposed)
        with np.errstate(all="ignore"):
            while (x := self._refined(b, transposed, rtol)) is None:
                if self._as_asked:  # such as "preonly", where the inverse is not exact
                    self._as_asked = False
                elif len(self._methods) > 1:
                    self.close()
                    del self._methods[0]
                else:
                    raise Unsolved("a linear solve for the eigenvalues did not converge.")
        return x

    def _refined(self, b: NDArray, transposed: bool, rtol: float) -> NDArray | None:
        pencil, sizes = self.pencil.transposed if transposed else self.pencil, self._sizes
        inverse, is_exact = self._inverse(transposed)
        is_exact = is_exact and not pencil.kernels and not self._as_asked
        rtol = FINE if is_exact else rtol

        def multiply(v: NDArray) -> NDArray:
            return (pencil.multiply(v) + self.shift * pencil.mass(v)) / sizes

        def precondition(v: NDArray) -> NDArray:
            return inverse(v * sizes)

        x, residual = np.zeros_like(b), b / sizes
        error = size = pencil.greatest(np.abs(residual))
        for number in range(_MOST_PASSES if size else 0):
            wanted = rtol * size / error / _MARGIN
            if is_exact:
                x = x + precondition(residual)
            elif pencil.kernels and not self._as_asked and len(self._methods) > 1:
                if transposed not in self._recyclers:
                    self._recyclers[transposed] = Recycler(pencil, multiply, precondition, b.dtype)
                x = x + self._recyclers[transposed].solve(residual, wanted, _MANY_ITERATIONS)
            else:
                x = x + self._iterate(multiply, precondition, residual, max(wanted, _FINEST_PASS))
            residual, previous = b / sizes - multiply(x), error
            error = pencil.greatest(np.abs(residual))
            if not np.isfinite(error):
                return None
            if error <= max(rtol * size, ROUND_OFF * pencil.greatest(np.abs(x))):
                self._proofs += is_exact and number == 0
                return x
            # Near an eigenvalue, round-off in a hub's long sums can exceed b. A pass mends it.
            if error > _STALLED * previous and (number > 0 or not pencil.has_hub):
                return None
        return None if size else x

    def _inverse(self, transposed: bool) -> tuple[Callable[[NDArray], NDArray], bool]:
        """Exact factors serve the transpose too. Anything else is built again for it."""
        method = self._methods[0]
        own = transposed and method not in EXACT
        if own not in self._inverses:
            pencil = self.pencil.transposed if own else self.pencil
            self._inverses[own] = BlockInverse(pencil, self.shift, self._options, method)
        inverse = self._inverses[own]
        return lambda b: inverse(b, transposed and not own), inverse.is_exact

    def _iterate(self, multiply: Callable, inverse: Callable, b: NDArray, rtol: float) -> NDArray:
        can_give_up = (
            len(self._methods) > 1 and self._methods[0] != "user" and not self.pencil.kernels
        )
        most = _FEW_ITERATIONS if can_give_up else _MANY_ITERATIONS
        with self._options.blamed():
            options = self._options if self._as_asked else None
            found = gmres(self.pencil.comm, multiply, b, rtol, inverse, most, options)
        return found.x * (not can_give_up or found.iterations < most)

    def close(self) -> None:
        self._recyclers.clear()
        self._proofs = 0
        while self._inverses:
            self._inverses.popitem()[1].close()
