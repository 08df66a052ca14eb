"""The linear spreading speed: the least of growth(λ)/λ over the tails exp(−λx) (Weinberger,
2002)."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from fempop.analysis.orbits.seasons import analyser_for
from fempop.analysis.stability.analyser import invasion_of
from fempop.analysis.stability.warnings import warnings
from fempop.analysis.uniform.dispersion import Dispersion
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.seeding import Seeding
from fempop.solvers.options import Options

SIDES = {"right": 1, "left": -1}
_RATIO = 1.5
"""Tails are tried at this ratio, until the slowest lies between two."""
_SHALLOWEST = 1e-6
"""None is tried below this share of the first guess."""
_STEEPEST = 1e6
"""Over the model's shortest length. An edge that is steeper is sharp."""
_LONGEST_EXPONENT = 300
"""The steepness times a kernel's reach, beyond which its weights would overflow."""
_TOLERANCE = 1e-4
"""On the logarithm of the steepness. The speed's error is its square."""
_STEPPED_TOLERANCE = 5e-3
"""The same where growth is found by steps in time, whose errors would hide a finer one."""
_NEAR = 0.02
"""A finer mesh seldom moves the logarithm of the best steepness by more."""
_AROUND = (0.25, 0.5, 2)
"""These multiples of the best are tried too, for a picture."""
_NO_GROWTH = 1e-8
"""A rate below this share of a typical one is only the error of the state that it is taken at."""
_RIPPLES = 17
"""So many wavenumbers are tried for the ripples on a tail, before the best is refined."""


class Spread(NamedTuple):
    speed: float
    """Outward: positive if the edge on that side advances."""
    steepness: float
    """Of the tail ahead of it."""
    rougher: float
    """The speed with half as many samples of kernels and seasons, or of a sharp edge's slope."""
    curvature: float = 0.0
    """Of a tail's speed against the logarithm of its steepness."""
    curve: tuple[tuple[float, float], ...] = ()
    """The steepnesses that were tried, with the speed at which each such tail would move."""

    @property
    def tolerance(self) -> float:
        """Within which the least speed was found."""
        return self.curvature * _TOLERANCE**2


def least_ratio(
    growth: Callable[[float], float],
    guess: float,
    most: float,
    pole: float,
    tolerance: float = _TOLERANCE,
) -> Spread:
    """For a convex `growth` that is positive at 0, and infinite from a `pole` on. The ratio may
    fall all the way to `most`."""
    seen: dict[float, float] = {}

    def steepness(place: float) -> float:
        return 1 / (math.exp(-place) + 1 / pole)

    def ratio(place: float) -> float:
        if place not in seen:
            seen[place] = growth(steepness(place)) / steepness(place)
        return seen[place]

    step, top = math.log(_RATIO), math.log(most)
    place = min(math.log(guess), top - step)
    while ratio(place - step) < ratio(place) and place > math.log(_SHALLOWEST * guess):
        place -= step
    while place < top and ratio(min(place + step, top)) < ratio(place):
        place = min(place + step, top)
    if place >= top:  # the edge is sharp, and the ratio's limit is growth's last slope
        ratios = [ratio(top - n * math.log(2)) for n in range(3)]
        limit, rougher = 2 * ratios[0] - ratios[1], 2 * ratios[1] - ratios[2]
        return Spread(limit if abs(limit) > _TOLERANCE * abs(ratio(top)) else 0.0, pole, rougher)
    bounds = (place - step, min(place + step, top))
    best = minimize_scalar(ratio, bounds=bounds, options={"xatol": tolerance})
    for around in (best.x + math.log(factor) for factor in _AROUND):
        ratio(min(around, top))
    places = sorted(seen)
    other = min(places, key=lambda at: abs(abs(at - best.x) - step / 2))
    curvature = 2 * (seen[other] - best.fun) / math.log(steepness(other) / steepness(best.x)) ** 2
    curve = tuple((steepness(at), seen[at]) for at in places)
    return Spread(float(best.fun), steepness(best.x), float(best.fun), curvature, curve)


def kin_of(equations: Equations, rows: Sequence[int]) -> list[int]:
    """These unknowns, and all that both come from them and give rise to them, as stages do."""
    reaches = Seeding(equations).reaches
    return sorted({*rows, *np.flatnonzero((reaches & reaches.T)[rows].any(axis=0)).tolist()})


def grows(relation: Dispersion, rate: float) -> bool:
    return bool(rate > _NO_GROWTH * relation.typical_rate)


def growth_rate(
    relation: Dispersion,
    invaders: list[int],
    residents: list[int],
    decay: float,
    highest: float = 0.0,
) -> float:
    """Of a tail exp(−decay x). The residents' departures from their state may have either sign, so
    their tail may have ripples, up to the `highest` wavenumber (van Saarloos, 2003)."""

    def rates(rows: list[int], k: Sequence[float] | np.ndarray) -> np.ndarray:
        return relation.eigenvalues(np.add(k, 1j * decay), among=rows).real.max(axis=1)

    fastest = max(rates(rows, [0])[0] for rows in (invaders, residents) if rows)
    if residents and highest:
        k = np.linspace(0, highest, _RIPPLES)
        if peak := int(rates(residents, k).argmax()):
            bounds, options = (k[peak - 1], k[peak] + k[1]), {"xatol": _TOLERANCE * k[1]}
            top = minimize_scalar(
                lambda k: -rates(residents, [k])[0], None, bounds, options=options
            )
            fastest = max(fastest, -top.fun)
    return float(fastest)


def _pole(problem: DiscreteProblem, rows: Sequence[int], side: int) -> float:
    """No tail is steeper than that of a field, among these `rows`, by which it spreads."""
    fields = enumerate(problem.model.fields, problem.equations.species_count)
    constants = problem.equations.environment.constants
    return min((f.steepest(constants, side) for row, f in fields if row in rows), default=math.inf)


def uniform_spread(
    problem: DiscreteProblem, relation: Dispersion, invaders: list[int], residents: list[int]
) -> dict[str, Spread]:
    """Toward each side, into the uniform state of the `relation`: of the invaders, and of a
    disturbance of `residents` that are unstable. Empty if nothing grows there."""
    if not residents and not (invaders and grows(relation, growth_rate(relation, invaders, [], 0))):
        return {}
    equations, lengths = problem.equations, relation.lengths() or [1.0]
    rows = range(len(equations.names)) if residents else kin_of(equations, invaders)
    pattern, finer = relation.fastest().wavenumber if residents else 0.0, relation.refined()

    def growth(relation: Dispersion, side: int, steepness: float) -> float:
        highest = 2 * (pattern + steepness)
        return growth_rate(relation, invaders, residents, side * steepness, highest)

    found, constants = {}, equations.environment.constants
    for name, side in SIDES.items():
        most, pole = _STEEPEST / min(lengths), _pole(problem, rows, side)
        for field in problem.model.fields:
            if (cutoff := field.cutoff(constants)) and pole * cutoff > _LONGEST_EXPONENT:
                most = min(most, _LONGEST_EXPONENT / cutoff)
        spread = least_ratio(
            functools.partial(growth, relation, side), 1 / max(lengths), most, pole
        )
        if spread.curve:
            spread = spread._replace(speed=growth(finer, side, spread.steepness) / spread.steepness)
        found[name] = spread
    return found


class PeriodicHabitat:
    """The growth of tails exp(−λx) φ(x), where φ repeats with the habitat."""

    def __init__(self, problem: DiscreteProblem, options: Options, x: Owned, invader: str) -> None:
        self._problem, self._options, self._x, self._invader = problem, options, x, invader
        self._rows = kin_of(problem.equations, [problem.equations.names.index(invader)])
        self.warnings: list[str] = []
        """Those about the last eigenvalue."""

    def growth(self, side: int, steepness: float) -> float:
        tilted = self._problem.tilted(np.array([side * steepness]), self._rows)
        with contextlib.closing(analyser_for(tilted, self._options)) as analyser:
            found = invasion_of(self._invader, analyser.invasions(self._x))
        self.warnings = warnings(found, f"the growth of {self._invader}'s tail", sign_matters=False)
        return found.leading.growth

    def spread(self, coarser: dict[str, Spread] | None) -> dict[str, Spread]:
        """Of an invader that grows when rare. The tails of a `coarser` mesh serve as guesses."""
        problem, found = self._problem, dict[str, Spread]()
        guess, most = np.array([2 * math.pi, problem.cell_count]) / problem.space.measure
        tolerance = _STEPPED_TOLERANCE if problem.is_seasonal else _TOLERANCE
        for name, side in SIDES.items():
            growth, pole = functools.partial(self.growth, side), _pole(problem, self._rows, side)
            near = _polished(growth, coarser[name], pole) if coarser else None
            found[name] = near or least_ratio(growth, guess, most, pole, tolerance)
            guess = min(found[name].steepness, most)
        return found


def _polished(growth: Callable[[float], float], old: Spread, pole: float) -> Spread | None:
    """By a parabola, if the slowest tail is still near the `old` one. It keeps that one's curve."""
    if not old.steepness < pole / 2:
        return None
    steepnesses = old.steepness * np.exp([-_NEAR, 0, _NEAR])
    below, middle, above = (growth(each) / each for each in steepnesses.tolist())
    slope, bend = (above - below) / 2, above - 2 * middle + below
    if not abs(slope) < bend:
        return None
    steepness = old.steepness * math.exp(-_NEAR * slope / bend)
    return old._replace(speed=middle - slope**2 / (2 * bend), steepness=steepness)
