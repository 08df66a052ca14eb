"""A search for all the steady states that it can find."""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.branches.crossings import span
from fempop.analysis.branches.relaxation import relaxed
from fempop.analysis.orbits.lattice import Lattice
from fempop.analysis.stability.analyser import Analyser, Stability
from fempop.analysis.states.deflation import deflated_newton, walked
from fempop.analysis.states.guesses import domain_modes, parts, patchworks, uniform_levels
from fempop.arrays import Floats, Owned
from fempop.errors import InputError
from fempop.parallel import reduce
from fempop.solvers.options import Options
from fempop.solvers.scales import largest, natural_units

_SAME = 1e-5
"""Two states are one within this distance, in units."""
_MIRRORED = 0.03
"""They are images of each other within this share of their spread: no mesh is symmetric."""
_GONE = 1e-7
"""A species below this share of its unit is absent."""
_EIGENVALUES = 4
"""So many are first found for each state."""
_PUSHED = 3
"""A state is pushed along so many of its modes, since its neighbours lie along the slowest."""
_PUSH = 0.4
"""Such a push, in units, is large enough to keep Newton's method from coming back."""
_FACTORS = (4, 16)
"""These multiples of a state are tried, for far greater ones of the same shape."""
_TRACE = 0.02
"""A guess has this share of a species where its level has none, so that the species can spread."""
_PATIENCE = 80
"""The search ends after so many guesses in a row that find nothing new."""


@dataclass
class State:
    x: Owned
    stability: Stability
    group: int
    """States that are mirror images share one."""
    samples: Floats


class StateSearch:
    """Iterate over it for each new state. The likeliest guesses are tried first."""

    def __init__(self, analyser: Analyser, options: Options, start: Owned) -> None:
        """`start` is a first guess, and gives any conserved totals."""
        self._analyser, self._problem, equations = analyser, analyser.problem, analyser.equations
        self._count, space = equations.species_count, equations.space
        self._corrector = corrector = Corrector(analyser, start)
        means = reduce(space.comm, start[: self._count] @ space.lumped_mass) / space.measure
        levels = uniform_levels(self._problem, means)
        sizes = np.abs([*levels, largest(space.comm, start[: self._count])]).max(axis=0)
        typical = np.pad(sizes, (0, len(start) - self._count))[:, None] * np.ones(start.shape)
        corrector.units = natural_units(equations, typical)
        self._units = corrector.units[: self._count]
        self._lattice = Lattice(equations) if space.has_geometry else None
        self._queue: list[tuple[float, int, bool, Floats, Owned | None]] = []
        self._numbers = itertools.count()
        self.states: list[State] = []
        self.tried = 0
        ones, modes = np.ones(start.shape[1]), domain_modes(self._problem, options)
        plain = [start[: self._count], *(np.outer(u, ones) for u in levels), self._units * ones]
        for relaxes, guess in itertools.product((True, False), plain):
            self._add(0, relaxes, guess)
        for number, part in enumerate(parts(self._problem, modes)):
            for rank, guess in patchworks(levels or [0 * sizes, self._units[:, 0]], part):
                self._add(1 + (number + 1) * rank / 4, True, self._with_traces(guess))
                self._add(2 + (number + 1) * rank / 4, False, self._with_traces(guess))
        for (number, mode), level, sign in itertools.product(enumerate(modes), levels, (1, -1)):
            self._add(3 + number, False, np.outer(level, 1 + sign * 2 * _PUSH * mode))

    def _with_traces(self, guess: Floats) -> Floats:
        is_there = largest(self._problem.comm, guess)[:, None] > 0
        return np.where(guess == 0, _TRACE * self._units * is_there, guess)

    def _add(
        self, priority: float, relaxes: bool, species: Floats, mode: Owned | None = None
    ) -> None:
        """A guess follows the dynamics if it `relaxes`, or a `mode` if it has one."""
        heapq.heappush(self._queue, (priority, next(self._numbers), relaxes, species, mode))

    def __iter__(self) -> Iterator[State]:
        idle = 0
        while self._queue and idle < _PATIENCE:
            priority, _, relaxes, species, mode = heapq.heappop(self._queue)
            self.tried, idle = self.tried + 1, idle + 1
            if (x := self._solved(species, relaxes, mode)) is not None and (state := self._new(x)):
                self.states.append(state)
                self._follow_up(state, priority)
                if not relaxes and mode is None:  # deflation now turns it toward another
                    self._add(priority + 1, False, species)
                idle = 0
                yield state

    def _solved(self, species: Floats, relaxes: bool, mode: Owned | None) -> Owned | None:
        corrector, equations = self._corrector, self._corrector.equations
        x = np.zeros(equations.shape)
        x[: self._count] = species.clip(equations.least)
        try:
            x = self._problem.completed(0.0, corrector.with_totals(x))
        except InputError:  # the model has no meaning there
            return None
        if relaxes:
            rate = corrector.reach(equations.rates(0.0, x))
            near = relaxed(corrector, x, 1 / rate) if 0 < rate < np.inf else x
        elif mode is not None:
            near = walked(corrector, x, mode)
        else:
            near = deflated_newton(corrector, x, [state.x for state in self.states])
        if near is None or (point := corrector.correct(Point(near, 0.0))) is None:
            return None
        x = point.x.copy()
        sizes = largest(equations.comm, x[: self._count] / self._units)
        if np.any((sizes < _GONE) & (sizes > 0)):
            x[: self._count][sizes < _GONE] = 0
            x = (corrector.correct(Point(x, 0.0)) or point).x
        return None if corrector.is_negative(x) else x

    def _samples(self, x: Owned) -> Floats:
        values = x[: self._count] / self._units
        if self._lattice is not None:
            return self._lattice.sample(values)
        whole = np.hstack(self._problem.comm.allgather(values))
        return whole[:, np.lexsort(whole.round(6))]

    def _is_like(self, samples: Floats, other: Floats) -> bool:
        """Up to a slide."""
        if (lattice := self._lattice) is None:
            return bool(np.abs(samples - other).max() < _SAME)
        gap = lattice.distance(lattice.aligned(samples, other)[0], other)
        return gap < _MIRRORED * lattice.spread(other)

    def _new(self, x: Owned) -> State | None:
        corrector, lattice, samples = self._corrector, self._lattice, self._samples(x)
        can_slide = lattice is not None and bool(lattice.axes)
        for old in self.states:
            if corrector.norm(Point(x - old.x, 0.0)) < _SAME or (
                can_slide and self._is_like(samples, old.samples)
            ):
                return None
        found = self._analyser.past_unstable(x, _EIGENVALUES, _PUSHED)
        images = [reflect(samples) for reflect in lattice.reflections()] if lattice else [samples]
        groups = (
            old.group
            for old in self.states
            if (lattice or np.isclose(old.stability.leading, found.leading))
            and any(self._is_like(image, old.samples) for image in images)
        )
        return State(x, found, next(groups, len(self.states)), samples)

    def _follow_up(self, state: State, priority: float) -> None:
        corrector, species, lattice = self._corrector, state.x[: self._count], self._lattice
        if state.group < len(self.states) - 1:
            return  # what lies near it is an image of what lies near the first of its group
        for reflect in lattice.reflections() if lattice else ():
            assert lattice is not None
            if lattice.spread(state.samples) > _SAME and not self._is_like(
                image := reflect(state.samples), state.samples
            ):
                self._add(-1, False, lattice.at_nodes(image) * self._units)
        found = state.stability
        places = found.non_neutral[: max(_PUSHED, min(found.unstable_count, 2 * _PUSHED))]
        for number, mode in enumerate(
            span(corrector, [found.eigenvalues[n].mode() for n in places])
        ):
            push = mode[: self._count] / corrector.reach(mode)
            for sign in (1, -1):
                guess = np.maximum(
                    species + sign * _PUSH * push, np.minimum(_TRACE * species, species)
                )
                if number < _PUSHED:
                    self._add(max(priority, 0) / 2 + 2 + number, False, species, sign * mode)
                if number < found.unstable_count:
                    self._add(max(priority, 0) / 2 + 1 + number / 2, True, guess)
                self._add(max(priority, 0) / 2 + 2 + number, False, guess)
        for factor in _FACTORS:
            self._add(max(priority, 0) + 3, False, factor * species)
