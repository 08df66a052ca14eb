"""What initial data say of a front: which way it faces, and what lies ahead of it."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from fempop.analysis.uniform.dispersion import Dispersion
from fempop.analysis.uniform.kinetics import Kinetics
from fempop.analysis.uniform.pulsed import PulsedKinetics
from fempop.analysis.waves.spreading import Spread, grows, growth_rate, uniform_spread
from fempop.analysis.waves.window import Profile, along_line
from fempop.arrays import Floats, Mask
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.system.seeding import Seeding
from fempop.errors import NoWave, SolverError

_EMPTY = 1e-3
"""A density below this share of its greatest is none, unless the kinetics keep it so low."""
_ROUND_OFF = 1e-12
"""A resident that is within this share of its resting value is at it."""
_FAR = 0.1
"""The far tail of the initial data is this share of the line, and below this share of their top."""
_SLOWED = 1.5
"""A release is too tall to set the scales if halving it slows the kinetics by this factor."""
_FIRST_WAIT = 10
"""On their way to rest, the kinetics first run for so many of their times."""
_MOST_WAITS = 9
"""That is doubled so often."""
_ARRIVED = 1e-3
"""They have come to an equilibrium once they are within this share of it."""


class Invasion:
    def __init__(
        self,
        base: DiscreteProblem,
        kinetics: Kinetics | PulsedKinetics,
        relation_at: Callable[[Floats, float], Dispersion],
    ) -> None:
        self.kinetics, self.relation_at = kinetics, relation_at
        line = along_line(base, base.initial_state())
        peaks = np.abs(line.values).max(axis=1)
        if not np.any(np.ptp(line.values, axis=1) > _EMPTY * peaks):
            raise NoWave(
                "no wave: the initial data are the same everywhere. Start a front, as with "
                'u = "x < 20"; or name an invader, to get its linear speed alone.'
            )
        lines = {s: Profile((s * line.places)[::s], line.values[:, ::s]) for s in (1, -1)}
        ends = {side: self._end(each, peaks) for side, each in lines.items()}
        side = 1 if np.count_nonzero(ends[1]) <= np.count_nonzero(ends[-1]) else -1
        if self._gives_way(ends[-side], ends[side]) and not self._gives_way(ends[side], peaks):
            side = -side
        self.side, self._initial, self.ahead = side, lines[side], rest_state(kinetics, ends[side])
        self.absent = np.flatnonzero((self.ahead == 0) & ~kinetics.is_signed).tolist()
        self.invaders = [row for row in self.absent if _arising(base, peaks > 0)[row]]
        self._relation = relation = relation_at(self.ahead, 0.0)
        self.unstable = unstable_residents(relation, len(peaks), self.absent)
        """The residents ahead, if a small disturbance of them would grow."""
        self.spreads = uniform_spread(base, relation, self.invaders, self.unstable)
        self.linear: Spread | None = self.spreads.get("right" if side > 0 else "left")
        self.sizes = self._lasting(peaks)
        """Of each species."""
        relations = [relation, *(relation_at(u, 0.0) for u in (self.sizes / 2, self.sizes))]
        self.rate = max(each.typical_rate for each in relations)
        self.lengths = [length for each in relations for length in each.lengths()]
        if not self.lengths:
            raise NoWave("no wave: nothing spreads. Give a species a diffusion, or a kernel.")
        self.pace = min(self.lengths) * self.rate
        """A speed that is typical of the model."""

    def _end(self, line: Profile, peaks: Floats) -> Floats:
        """The densities at the end ahead, with no trace of a tail."""
        end, far = line.values[:, -1], line.values[:, -math.ceil(_FAR * len(line.places)) :]
        is_empty = np.abs(end) < _EMPTY * peaks
        level = end * (~is_empty | (np.ptp(far, axis=1) < _EMPTY * np.abs(end)))
        if level[is_empty].any():
            with contextlib.suppress(SolverError):
                rest = np.abs(rest_state(self.kinetics, level))
                is_empty &= (rest == 0) | (np.abs(level) < _EMPTY * rest)
        return np.where(is_empty, 0, level)

    def _gives_way(self, u: Floats, others: Floats) -> bool:
        """Whether these densities are an equilibrium that a few of the `others` would overturn."""
        if (rest := _equilibrium_at(self.kinetics, u)) is None:
            return False
        relation = self.relation_at(rest, 0.0)
        among = np.flatnonzero((rest != 0) | (others != 0) | self.kinetics.is_signed).tolist()
        rates = relation.eigenvalues(np.zeros(1), among=among)[0] if among else np.zeros(0)
        return grows(relation, rates[rates.imag == 0].real.max(initial=0))

    def _lasting(self, u: Floats) -> Floats:
        """These densities, without the top of a release that the kinetics would soon cut down."""
        kinetics = self.kinetics
        while True:
            half = u / 2
            if isinstance(kinetics, Kinetics):
                lower = np.where(kinetics.rates(half) < 0, half, u)
            else:
                lower = np.where(kinetics.after(half) < half, half, u)
            before, after = (self.relation_at(each, 0.0).typical_rate for each in (u, lower))
            if not before > _SLOWED * after:
                return u
            u = lower

    def start(self) -> Profile:
        """The initial data round the front, with nothing in the land ahead that could grow."""
        values = self._initial.values.copy()
        tops = np.minimum(values.max(axis=1), self.sizes)[:, None]
        values[self.absent] *= (values > _EMPTY * tops)[self.absent]
        gaps = self._initial.departures
        is_undisturbed = gaps <= _EMPTY * np.minimum(gaps.max(axis=1), self.sizes)[:, None]
        values[self.unstable] = np.where(is_undisturbed, self.ahead[:, None], values)[self.unstable]
        profile = self._initial._replace(values=values)
        return Profile(profile.places - profile.position(np.ptp(values, axis=1) > 0), values)

    def speed_of_initial_tail(self) -> float:
        """That at which the initial data's far tail would carry a front, if it went on for ever."""
        relation, places, rows = self._relation, self._initial.places, self.invaders
        if self.unstable and grows(relation, growth_rate(relation, [], self.unstable, 0.0, 0.0)):
            rows = rows + self.unstable
        gaps = np.abs(self._initial.values - self.ahead[:, None])
        tail = (gaps * (gaps > _ROUND_OFF * np.abs(self.ahead)[:, None]))[rows].sum(axis=0)
        if self.linear is None or tail[-1] <= 0:
            return -math.inf
        near = max(np.flatnonzero(tail > _FAR * tail.max())[-1], round(len(tail) * (1 - _FAR)))
        near = min(near, len(tail) - 2)
        steepness = math.log(tail[near] / tail[-1]) / (places[-1] - places[near])
        if not 0 < steepness < self.linear.steepness:
            return math.inf if steepness <= 0 else -math.inf
        return growth_rate(relation, rows, [], self.side * steepness) / steepness


def unstable_residents(relation: Dispersion, count: int, absent: list[int]) -> list[int]:
    """The other species, if their uniform state is unstable; otherwise none."""
    rows = [row for row in range(count) if row not in absent]
    if not rows:
        return []
    fastest = relation.eigenvalues(relation.wavenumbers(), among=rows).real.max()
    return rows if grows(relation, fastest) else []


def _arising(problem: DiscreteProblem, is_present: Mask) -> Mask:
    """Marks the species that are there at the start, and those that they give rise to."""
    count = len(is_present)
    reaches = Seeding(problem.equations).reaches[:count, :count]
    return is_present | reaches[:, is_present].any(axis=1)


def _equilibrium_at(kinetics: Kinetics | PulsedKinetics, u: Floats) -> Floats | None:
    if isinstance(kinetics, Kinetics) and not kinetics.rates(u).any():
        return u
    for found in kinetics.refine(u[None]):
        if np.allclose(found, u, rtol=_ARRIVED, atol=_ARRIVED**3 * np.abs(u).max()):
            return found
    return None


def rest_state(kinetics: Kinetics | PulsedKinetics, u: Floats) -> Floats:
    """The uniform state that these densities lead to."""
    count = _FIRST_WAIT
    for _ in range(_MOST_WAITS):
        if (found := _equilibrium_at(kinetics, u)) is not None:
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
