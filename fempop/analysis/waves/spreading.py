"""The linear spreading speed: the least of growth(λ)/λ over the tails exp(−λx) (Weinberger,
2002)."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from fempop.analysis.orbits.seasons import analyser_for
from fempop.analysis.stability.analyser import invasion_of
from fempop.analysis.stability.warnings import warnings
from fempop.analysis.uniform.dispersion import Dispersion
from fempop.analysis.uniform.kinetics import Kinetics
from fempop.analysis.uniform.pulsed import PulsedKinetics
from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.seeding import Seeding
from fempop.errors import SolverError
from fempop.solvers.options import Options

SIDES = {"right": 1, "left": -1}
_RATIO, _SHALLOWEST = 1.5, 1e-6
"""Tails are tried at this ratio, from this share of the first guess."""
_TOLERANCE = 1e-4
"""On the logarithm of the steepness. The speed's error is its square."""
_STEEPEST, _LONGEST_EXPONENT = 1e6, 300
"""Over the model's shortest length; and over a kernel's reach, beyond which it would overflow."""
_AROUND = (0.25, 0.5, 2)
"""These multiples of the best are tried too, for a picture."""
_NO_GROWTH = 1e-10
_FIRST_WAIT, _MOST_WAITS, _ARRIVED = 10, 9, 1e-3
"""The kinetics run for so many of their times, doubled so often, until within this share of
rest."""


class Spread(NamedTuple):
    speed: float
    """Outward: positive if the edge on that side advances."""
    steepness: float
    """Of the tail ahead of it."""
    curve: tuple[tuple[float, float], ...] = ()
    """The steepnesses that were tried, with the speed at which each such tail would move."""


def least_ratio(growth: Callable[[float], float], guess: float, most: float) -> Spread:
    """For a convex `growth` that is positive at 0. The ratio may fall all the way to `most`."""
    seen: dict[float, float] = {}

    def ratio(place: float) -> float:
        if place not in seen:
            seen[place] = growth(math.exp(place)) / math.exp(place)
        return seen[place]

    step, top = math.log(_RATIO), math.log(most)
    place = min(math.log(guess), top - step)
    while ratio(place - step) < ratio(place) and place > math.log(_SHALLOWEST * guess):
        place -= step
    while place < top and ratio(min(place + step, top)) < ratio(place):
        place = min(place + step, top)
    if place >= top:  # the edge is sharp, and the ratio's limit is growth's last slope
        limit = 2 * ratio(top) - ratio(top - math.log(2))
        return Spread(limit if abs(limit) > _TOLERANCE * abs(ratio(top)) else 0.0, math.inf)
    bounds = (place - step, min(place + step, top))
    best = minimize_scalar(ratio, bounds=bounds, options={"xatol": _TOLERANCE})
    for around in (best.x + math.log(factor) for factor in _AROUND):
        ratio(min(around, top))
    curve = tuple((math.exp(place), seen[place]) for place in sorted(seen))
    return Spread(float(best.fun), math.exp(best.x), curve)


def kin_of(equations: Equations, rows: Sequence[int]) -> list[int]:
    """These unknowns, and all that both come from them and give rise to them, as stages do."""
    reaches = Seeding(equations).reaches
    return sorted({*rows, *np.flatnonzero((reaches & reaches.T)[rows].any(axis=0)).tolist()})


def uniform_spread(
    problem: DiscreteProblem, relation: Dispersion, invaders: list[int]
) -> dict[str, Spread]:
    """Toward each side, into the uniform state of the `relation`. Empty if they cannot grow
    there."""

    def growth(side: int, steepness: float) -> float:
        values = relation.eigenvalues(np.array([1j * side * steepness]), among=invaders)
        return float(values.real.max())

    if not invaders or growth(0, 0) <= _NO_GROWTH * relation.typical_rate:
        return {}
    lengths, constants = relation.lengths() or [1.0], problem.equations.environment.constants
    most, count = _STEEPEST / min(lengths), problem.equations.species_count
    linear = kin_of(problem.equations, invaders)
    for row, field in enumerate(problem.model.fields, count):
        if cutoff := field.cutoff(constants):
            most = min(most, _LONGEST_EXPONENT / cutoff)
        elif row in linear:  # no tail is steeper than a smoothed field's own
            most = min(most, (1 - _TOLERANCE**2) / field.length(constants))
    return {
        name: least_ratio(functools.partial(growth, side), 1 / max(lengths), most)
        for name, side in SIDES.items()
    }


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
        """The tails of a `coarser` mesh serve as guesses."""
        if self.growth(0, 0) <= 0:
            return {}
        space, found = self._problem.space, {}
        for name, side in SIDES.items():
            guess = coarser[name].steepness if coarser else 2 * math.pi / space.measure
            most = self._problem.cell_count / space.measure
            found[name] = least_ratio(functools.partial(self.growth, side), guess, most)
        return found


def rest_state(kinetics: Kinetics | PulsedKinetics, u: Floats) -> Floats:
    """The uniform state that these densities lead to."""
    count = _FIRST_WAIT
    for _ in range(_MOST_WAITS):
        if isinstance(kinetics, Kinetics) and not kinetics.rates(u).any():
            return u
        for found in kinetics.refine(u[None]):
            if np.allclose(found, u, rtol=_ARRIVED, atol=_ARRIVED**3 * np.abs(u).max()):
                return found
        before = u
        if isinstance(kinetics, PulsedKinetics):
            u = kinetics.after(u, count)
        else:
            rate = (
                np.abs(np.linalg.eigvals(kinetics.jacobian(u))).max()
                or np.abs(kinetics.rates(u)).max()
            )
            options = {"rtol": _ARRIVED**3, "atol": _ARRIVED**6 * (np.abs(u).max() or 1)}
            u = solve_ivp(
                lambda _, v: kinetics.rates(v), (0, count / rate), u, "LSODA", **options
            ).y[:, -1]
        if not np.isfinite(u).all():
            break
        u, count = np.where(np.abs(u) < _ARRIVED**3 * np.abs(before), 0, u), 2 * count
    raise SolverError(
        "the land ahead of the front does not come to rest, so there is no fixed state to invade. "
        "Start the residents at an equilibrium, or follow the invasion with `fempop run`."
    )
