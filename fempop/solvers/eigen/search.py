"""Looks for the rightmost eigenvalues of a large block.

One shift sees only its own neighbourhood. So the search starts beyond the bounds on the spectrum,
and always follows the Ritz value that could lie furthest right: it moves the shift toward it until
it stands out, and then converges it. It ends when none could lie right of the last value wanted.
"""

from typing import NamedTuple

import numpy as np

from fempop.solvers.eigen.bounds import ACCURACY, SpectralBounds
from fempop.solvers.eigen.check import Pairs, check
from fempop.solvers.eigen.krylov import ROUGH, InvariantSubspace
from fempop.solvers.eigen.pencil import Pencil
from fempop.solvers.eigen.shifted import Shifted, SolverChoices, Unsolved

# Each shift sees distances within about this factor either way.
_SIGHT = 6
# So a move nearer by this factor leaves no distance unseen.
_APPROACH = 30
# A Ritz value with a larger relative residual than this says nothing.
_VAGUE = 0.1
# One stands out if its residual is below this and it has no close neighbour, or below the square.
_CLEAR = 2e-3
# Even from close by, one probe makes no more than this many stand out.
_MOST_STANDING = 4
# Ten decades take seven moves. The rest allow for several groups of oscillating modes.
_MOST_MOVES = 80
# Each eigenvalue that is wanted may take so many more.
_MOVES_EACH = 4
# A Ritz value this accurate, beside its distance, gains nothing from a nearer shift.
_SHARP = _CLEAR**3
# The left vectors of a multiple eigenvalue come one copy at a time.
_LEFT_TRIES = 3


class RitzValue(NamedTuple):
    value: complex
    error: float
    shift: complex
    hope: float
    """The growth rate that it is worth following for."""
    rank: int
    """Its place by distance from the shift, if all up to it stand out there; otherwise 0."""

    @property
    def distance(self) -> float:
        return abs(self.shift - self.value)


class SearchResult(NamedTuple):
    right: Pairs
    left: Pairs
    unresolved: complex | None
    """A place that may hold an eigenvalue that matters, which the search could not settle."""


class EigenvalueSearch:
    def __init__(self, pencil: Pencil, bounds: SpectralBounds, settings: SolverChoices) -> None:
        self._pencil, self._bounds, self._settings = pencil, bounds, settings
        self._right = self._left = InvariantSubspace(pencil, settings.options)
        if not pencil.is_symmetric:
            self._left = InvariantSubspace(pencil, settings.options, transposed=True)
        self._open: list[RitzValue] = []
        self._solver: Shifted | None = None

    def run(self, count: int, floor: float, patient: bool) -> SearchResult:
        """Look for `count` eigenvalues, or all those right of `floor` if they are fewer.

        Unless `patient`, stop at the first that is ill conditioned, for a better scaling.
        """
        bounds, failed = self._bounds, []
        top = bounds.growth if bounds.certain else 0.0  # an estimate is as large as `frequency`
        try:
            self._probe(top + max(bounds.spacing, bounds.frequency / _SIGHT))
            for _ in range(_MOST_MOVES + _MOVES_EACH * count):
                rates = np.sort(self._right.pairs.values.real)[::-1]
                last = max(floor, rates[count - 1] if len(rates) >= count else -np.inf)
                tie = bounds.noise + ACCURACY**2 * abs(last) if last > -np.inf else 0
                best = max(self._open, key=lambda ritz: ritz.hope, default=None)
                if best is None or best.hope <= last + tie:
                    break
                self._open.remove(best)
                try:
                    found = self._follow(best, count - int(np.sum(rates > best.hope)), last + tie)
                except Unsolved:  # what has been found stays good
                    failed.append(best._replace(value=complex(best.hope, best.value.imag)))
                    continue
                if found and not patient and self._is_ill_conditioned(count):
                    return SearchResult(self._right.pairs, self._left.pairs, best.value)
        except Unsolved:
            return SearchResult(self._right.pairs, self._left.pairs, complex(bounds.growth))
        finally:
            if self._solver is not None:
                self._solver.close()
        # The benefit of the doubt decides where to look. A warning needs the Ritz value itself.
        left_over = [
            r.value for r in (*failed, *self._open) if min(r.value.real, r.hope) > last + tie
        ]
        if last == -np.inf:  # too few were found, so the rest lie somewhere below
            left_over.append(min(rates, default=top) - bounds.noise)
        unresolved = max(left_over, key=lambda value: value.real, default=None)
        return SearchResult(self._right.pairs, self._left.pairs, unresolved)

    def _is_ill_conditioned(self, count: int) -> bool:
        found = check(self._pencil, self._bounds, self._right.pairs, self._left.pairs, count)
        return any(each.error > each.tolerance for each in found)

    def _at(self, shift: complex) -> Shifted:
        if self._solver is None or self._solver.shift != shift:
            if self._solver is not None:
                self._solver.close()
            self._solver = Shifted(self._pencil, shift, self._settings)
        return self._solver

    def _follow(self, ritz: RitzValue, missing: int, last: float) -> bool:
        """Converge it if it stands out, or else move the shift nearer. Say which it was."""
        wanted = max(ritz.rank, (missing + 1) // 2 if ritz.shift.imag else missing)
        if self._is_ready(ritz, wanted) and len(values := self._converge(ritz, wanted)):
            self._open = [r for r in self._open if not _is_among(r, values)]
            # One Krylov space holds only one copy of a double eigenvalue, so look again.
            if values.real.max() > last or not _is_among(ritz, values):
                self._probe(ritz.shift)
            return True
        step = max(ritz.distance / _APPROACH, 2 * ritz.error, self._bounds.resolution)
        height = ritz.value.imag if ritz.value.imag > step else 0.0
        self._probe(complex(ritz.value.real + step, height))
        return False

    def _is_ready(self, ritz: RitzValue, wanted: int) -> bool:
        """Whether enough stand out with it, or it is too sharp to gain by a nearer shift."""
        standing = max(r.rank for r in (ritz, *self._open) if r.shift == ritz.shift)
        is_sharp = ritz.error < _SHARP * ritz.distance
        return ritz.rank > 0 and (standing >= min(wanted, _MOST_STANDING) or is_sharp)

    def _converge(self, ritz: RitzValue, count: int) -> np.ndarray:
        """Add the eigenvalues nearest its shift, with their left vectors, and give them."""
        solver, known = self._at(ritz.shift), self._right.pairs.values
        new = self._right.extend(solver, ritz.distance, count)
        for _ in range(_LEFT_TRIES if len(new) else 0):
            if (missing := len(self._right.basis) - len(self._left.basis)) <= 0:
                break
            wanted = (missing + 1) // 2 if ritz.shift.imag else missing
            mix = np.cos(np.arange(len(new)) * len(self._left.basis)) @ new
            self._left.extend(solver, ritz.distance, wanted, mix)
        values = self._right.pairs.values
        for value in known:
            values = np.delete(values, np.abs(values - value).argmin())
        return values

    def _probe(self, shift: complex) -> None:
        """Take the Ritz values at this shift, in place of those that it sees better."""
        inverses, residuals = self._right.ritz_values(self._at(shift))
        sizes = np.maximum(np.abs(inverses), np.finfo(float).tiny)
        gaps = np.abs(inverses[:, None] - inverses) + np.diag(sizes)
        apart = (residuals < _CLEAR * sizes) & (gaps.min(axis=1) > sizes / _APPROACH)
        sharp = np.cumprod(apart | (residuals < _CLEAR**2 * sizes))
        seen = []
        for n in np.flatnonzero(sizes > ROUGH * sizes[0]):
            value, share = shift - 1 / inverses[n], residuals[n] / sizes[n]
            if share > _VAGUE and n > 0:
                continue
            error = min(share, 2 * _VAGUE) / sizes[n]
            # On the real axis, and around a complex shift, the nearest speaks for those behind it.
            leads = n == 0 or sharp[n] or (not shift.imag and abs(value.imag) > error)
            hope = value.real + (error if leads else -error)
            if n == 0 or shift.imag or value.imag <= 0:
                value = complex(value.real, abs(value.imag))
                seen.append(RitzValue(value, error, shift, hope, int(sharp[n] * (n + 1))))
        reach = _SIGHT / 2 / sizes[0]
        self._open = seen + [
            ritz
            for ritz in self._open
            if ritz.shift != shift and abs(ritz.value - shift) > min(ritz.distance, reach)
        ]


def _is_among(ritz: RitzValue, values: np.ndarray) -> bool:
    return bool(np.abs(values - ritz.value).min() <= 2 * ritz.error + ROUGH * ritz.distance)
