"""The multipliers by which one period scales small disturbances."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.orbits.arnoldi import Subspace, dominant, orthonormal
from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.errors import SolverError
from fempop.parallel import reduce
from fempop.solvers.driver.moves import halved
from fempop.solvers.driver.period_map import Path, PeriodMap
from fempop.solvers.eigen.spectrum import Eigenvalue
from fempop.solvers.scales import SMALLEST, largest
from fempop.solvers.stepping.method import StepFailed

_RESIDUAL = 0.1
"""Over `rtol`, the residual of a multiplier."""
_STEP_ERROR = 3
"""Over `rtol`. Steps are halved until that changes the logarithm of each multiplier by less than
this, or by this share of itself."""
_MOST_HALVINGS = 6
"""Each doubles the cost. After these, a multiplier may be left inaccurate."""
_TOLERATED = 10
"""It is inaccurate at so many times the error that was aimed at, as the orbit itself would be."""
_HALVING_GAIN = 16
"""At order 4. For an error that one halving would not cure, steps are chosen to suit the modes."""
_LEAST_MULTIPLIER = 1e-145
"""The square of a smaller one would underflow. This is given in its place, as inaccurate."""
_DEEP_TAIL = 1e-4
"""In a flow, a mode that falls below this share of its peak is sought again in units of its own
size."""
_DEPTH_SEEN = 1e-7
"""Each such search sees down to this share."""
_MOST_SCALINGS = 40
"""So many reach the least density that is followed."""
_SEED = 3
"""Fixed, so that a study can be repeated exactly."""
_WAVES = 6
"""A guess has so many, each three times as short as the last."""


class Coordinates:
    """Flat vectors of the values that evolve, whose length is the root mean square in `units`."""

    def __init__(
        self, equations: Equations, units: NDArray, rows: Sequence[int] | None = None
    ) -> None:
        self.equations, self.comm, self.units, space = (
            equations,
            equations.comm,
            units,
            equations.space,
        )
        self.chosen = equations.free.copy()
        if rows is not None:
            self.chosen[np.setdiff1d(np.arange(len(self.chosen)), rows)] = False
        self.weights = (np.sqrt(space.node_volumes / space.measure) / units)[self.chosen]

    def flat(self, v: NDArray) -> NDArray:
        return v[self.chosen] * self.weights

    def state(self, flat: NDArray) -> NDArray:
        v = np.zeros(self.chosen.shape, dtype=flat.dtype)
        v[self.chosen] = flat / self.weights
        return v

    def functional(self, weights: Owned) -> Floats:
        """The flat vector whose products are those of states with these weights."""
        return weights[self.chosen] / self.weights

    def dot(self, a: Floats, b: Floats) -> float:
        return float(reduce(self.comm, a @ b))

    def norm(self, flat: Floats) -> float:
        return math.sqrt(self.dot(flat, flat))

    def guesses(self) -> Iterator[Floats]:
        """Smooth, unrelated states with some of every mode, alike on any number of ranks."""
        space, random = self.equations.space, np.random.default_rng(_SEED)
        places = space.unit_points()[space.numbering.owned].T
        for number in itertools.count():
            waves = (
                random.normal(0, 1, (_WAVES, len(self.chosen), 4))
                * 3.0 ** np.arange(1, _WAVES + 1)[:, None, None]
            )
            ripples = np.sin(waves[:, :, :3] @ places + waves[:, :, 3:]).mean(axis=0)
            yield self.flat(self.units * (ripples + (number == 0)))


class Multipliers(NamedTuple):
    values: NDArray[np.complex128]
    """From the greatest down."""
    errors: Floats
    """Of their logarithms."""
    is_accurate: NDArray[np.bool_]
    modes: list[NDArray]
    path: Path

    def exponents(self, period_map: PeriodMap) -> list[Eigenvalue]:
        """Their modes are those at the end of the period, before any events there."""
        period, found = self.path.period, []

        def late(mode: NDArray) -> NDArray:
            if self.path.end is self.path.before_events and not period_map.equations.fields:
                return mode
            real, imaginary = (
                period_map.tangent(self.path, p, before_events=True) for p in (mode.real, mode.imag)
            )
            return real + 1j * imaginary

        for value, error, is_accurate, mode in zip(*self[:4], strict=True):
            # It is found now, while the solvers are open.
            shape = functools.partial(np.array, late(mode), dtype=complex)
            noise = _RESIDUAL**2 * period_map.rtol / period
            exponent = complex(np.log(value)) / period
            influence = functools.partial(np.square, np.abs(shape()))
            found.append(
                Eigenvalue(exponent, error / period, noise, is_accurate, shape, influence, True)
            )
        return found


def _allowed(period_map: PeriodMap, values: NDArray[np.complex128]) -> Floats:
    """The errors of their logarithms.

    A cycle's multipliers are what is left once its neutral one is taken out, so they share that
    one's error, however small they are. Shorter steps would chase it in vain.
    """
    shares = _STEP_ERROR * np.maximum(1, np.abs(np.log(values)))
    if not period_map.problem.is_seasonal:
        shares = np.maximum(shares, 1 / np.abs(values))
    return period_map.rtol * shares


def _clear_count(period_map: PeriodMap, found: Subspace) -> int:
    """How many come before the first that is lost in the errors of far greater ones."""
    values = found.pairs()[0]
    is_faint = np.abs(values) < period_map.rtol * np.abs(values[0])
    is_lost = is_faint & (found.errors > _TOLERATED * _allowed(period_map, values))
    return int(np.append(is_lost, True).argmax())


def multipliers(
    period_map: PeriodMap,
    path: Path,
    coordinates: Coordinates,
    count: int,
    neutral: Sequence[Owned] = (),
    laws: Sequence[Owned] = (),
    check: bool = True,
) -> Multipliers:
    """The greatest, apart from those of the `neutral` directions and the conserved totals.

    Fewer come back if the rest are too faint to find. To `check` them is to refine the steps.
    """
    search = _MultiplierSearch(period_map, coordinates, count, neutral, laws)
    try:
        found = search.balanced(path)
        values, vectors = found.pairs()
        changes = np.zeros(len(values))
        for number in range(_MOST_HALVINGS if check and len(values) else 0):
            clear = min(count, _clear_count(period_map, found))
            finer = period_map.along(path.states[0], path.period, halved(path.grid))
            images = np.array([search.product(finer, v) for v in found.basis])
            coarse = values
            values, vectors = found._replace(
                matrix=reduce(coordinates.comm, found.basis @ images.T)
            ).pairs()
            changes = np.array([np.abs(np.log(value / coarse)).min() for value in values])
            excess = (changes / _allowed(period_map, values))[:clear].max()
            if excess > _HALVING_GAIN and not number and period_map.problem.is_seasonal:
                shapes = [search.coordinates.state(v) for v in vectors[:clear]]
                with contextlib.suppress(StepFailed):  # the disturbed state may blow up
                    finer = period_map.suited_to(path, np.abs(shapes).sum(axis=0))
            path = finer
            if excess <= 1 or number == _MOST_HALVINGS - 1:
                break
            # Steps that were far too long may have put another mode first.
            fresh = min(changes[:clear].max(), 1) * next(search.coordinates.guesses())
            start = vectors.real.sum(axis=0) + vectors.imag.sum(axis=0) + fresh
            image = search.product(path, start)
            if (size := largest(coordinates.comm, image[None])[0]) < _LEAST_MULTIPLIER:
                bound, mode = np.array([_LEAST_MULTIPLIER]), search.coordinates.state(vectors[0])
                return Multipliers(bound + 0j, -np.log(bound) / 2, np.array([False]), [mode], path)
            found = search.once(path, image / size)
            values, vectors = found.pairs()
    except StepFailed:
        raise SolverError("a disturbance could not be followed through the period.") from None
    errors = changes + found.errors + search.drift
    is_accurate = errors <= _TOLERATED * _allowed(period_map, values)
    count = min(count, _clear_count(period_map, found)) if check and len(values) else count
    last = count + bool(len(values) > count and values[count - 1].imag > 0)
    modes = [search.coordinates.state(v) for v in vectors[:last]]
    return Multipliers(values[:last], errors[:last], is_accurate[:last], modes, path)


class _MultiplierSearch:
    def __init__(
        self,
        period_map: PeriodMap,
        coordinates: Coordinates,
        count: int,
        neutral: Sequence[Owned],
        laws: Sequence[Owned],
    ) -> None:
        self._map, self.coordinates, self._count = period_map, coordinates, count
        self._neutral, self._laws = neutral, laws
        self.drift = 0.0
        """How far the logarithm of the greatest moved, when the units last changed."""

    def product(self, path: Path, flat: Floats) -> Floats:
        return self.coordinates.flat(self._map.tangent(path, self.coordinates.state(flat)))

    def once(self, path: Path, start: Floats | None = None) -> Subspace:
        coordinates = self.coordinates
        apart = [*map(coordinates.functional, self._laws), *map(coordinates.flat, self._neutral)]
        locked = orthonormal(coordinates.comm, apart, len(coordinates.weights))
        starts = itertools.chain([] if start is None else [start], coordinates.guesses())
        operator, rtol = functools.partial(self.product, path), _RESIDUAL * self._map.rtol
        return dominant(coordinates.comm, operator, starts, locked, self._count, rtol)

    def balanced(self, path: Path) -> Subspace:
        """In a strong flow, a vector with a tiny residual can have a false multiplier, unless its
        far tail is right too."""
        equations, found = self._map.equations, self.once(path)
        for _ in range(_MOST_SCALINGS if any(s.drifts for s in equations.model.species) else 0):
            old, (values, vectors) = self.coordinates, found.pairs()
            sizes = np.abs([old.state(v) for v in vectors]).sum(axis=0) / old.units
            if not len(values):
                break
            sizes = sizes / largest(old.comm, sizes).max()
            if not largest(old.comm, 1.0 * (old.chosen & (sizes < _DEEP_TAIL))).any():
                self.drift = 0.0
                break
            rows = np.flatnonzero(largest(old.comm, 1.0 * old.chosen)).tolist()
            units = np.maximum(old.units * np.maximum(sizes, _DEPTH_SEEN), SMALLEST)
            self.coordinates = Coordinates(equations, units, rows)
            found = self.once(path)
            self.drift = float(np.abs(np.log(np.abs(found.pairs()[0][:1] / values[0]))).sum())
            if self.drift < self._map.rtol:
                break
        return found
