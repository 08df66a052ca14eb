"""The search behind `threshold`: it varies the parameter, and confirms the change that it finds."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.branches.follower import Advance, Follower, NotFound, StepLimits
from fempop.analysis.orbits.orbit import Shooter
from fempop.analysis.orbits.seasons import SeasonalAnalyser, analyser_for, require_period
from fempop.analysis.stability.analyser import Analyser, invasion_of
from fempop.analysis.stability.root import Crossing, cross
from fempop.analysis.stability.transfer import transfer
from fempop.analysis.stability.warnings import warnings
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import NoChange, SolverError
from fempop.solvers.driver.period_map import Path
from fempop.solvers.eigen.spectrum import Rightmost
from fempop.solvers.scales import largest
from fempop.studies.common.examine import prepared, state_at, without
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Session

_LONGEST_STEP = 1 / 8
"""As a share of the bracket. A state that changes more than that is hard to know again."""
_GROWTH = 1.5
"""After a step that succeeds at once, the next is so much longer."""
_FURTHEST = 0.3
"""If Newton's method moves a state further, in units, it has found another."""
_VANISHED = 1e-3
"""So it has if a species falls below this share of its size in one step."""
_SAME_STATE = 1e-3
"""A state that changes by less than this share across a jump in its growth rate goes on."""


class Trial(NamedTuple):
    value: float
    problem: DiscreteProblem
    x: Owned
    growth: float
    """The leading growth rate, or the invader's; exactly 0 if it cannot be told from that."""
    found: Rightmost
    """That eigenvalue. Its mode is `found.leading.mode()`."""
    path: Path | None = None
    """Under seasons, the state's course through a period."""


class Threshold(NamedTuple):
    value: float
    below: str
    above: str
    """What holds on each side."""
    critical: Trial
    """The trial at the threshold, or the last before the state is lost."""
    warnings: list[str]
    is_loss: bool = False
    """Whether the state ends there."""


class ThresholdSearch:
    def __init__(
        self,
        session: Session,
        key: str,
        ends: tuple[float, float],
        at: str,
        invader: str | None,
        bar: Progress,
    ) -> None:
        self._session, self._key, self._ends = session, key, ends
        self._at, self._invader, self._bar = at, invader, bar
        self._base = prepared(session, without(session.problem, invader), at)
        self._extremes = [self._base.changed({key: end}) for end in ends]  # bad input shows now
        for problem in (problem for problem in self._extremes if problem.is_seasonal):
            require_period(problem)
        remeshed = self._extremes[0].domain is not self._extremes[1].domain
        # Each new mesh, or grid of time steps, moves the answer by more than a finer search gains.
        remeshed |= self._base.is_seasonal
        self._tolerance = (1e-6 if remeshed else 1e-9) * abs(ends[1] - ends[0])
        self._finest_step = (3e-4 if remeshed else 1e-6) * abs(ends[1] - ends[0])
        # So does an edge that crosses a node. Steps worth this share of the value are not jumps.
        self._slack = 5e-3 if remeshed else 1e-3
        self.growths: dict[float, float] = {}
        self.followed: dict[str, float | list[str]] = {}

    def _analyser(
        self, problem: DiscreteProblem
    ) -> contextlib.closing[Analyser | SeasonalAnalyser]:
        return contextlib.closing(analyser_for(problem, self._session.options))

    def _judge(
        self,
        value: float,
        problem: DiscreteProblem,
        x: Owned,
        analyser: Analyser | SeasonalAnalyser,
    ) -> Trial:
        if self._invader is not None:
            found = invasion_of(self._invader, analyser.invasions(x))
            growth = found.leading.growth
        else:
            stability = analyser.stability(x, 1)
            found, growth = stability.deciding, stability.growth
        self.growths[value] = growth
        self._bar.update(len(self.growths), f"{self._key} = {value:.6g}")
        path = analyser.path(x) if isinstance(analyser, SeasonalAnalyser) else None
        return Trial(value, problem, x, growth, found, path)

    def _afresh(self, value: float) -> Trial:
        known = dict(zip(self._ends, self._extremes, strict=True))
        problem = known.get(value) or self._base.changed({self._key: value})
        problem, x = state_at(self._session, problem, self._at)
        with self._analyser(problem) as analyser:
            return self._judge(value, problem, x, analyser)

    def _onward(self, last: Trial, value: float) -> Trial | None:
        """The same state at another value, if Newton's method finds it close by."""
        problem = last.problem.changed({self._key: value})
        count = len(problem.model.species)
        guess = transfer(last.problem.space, last.x, problem.space).copy()
        guess[:count] = np.maximum(guess[:count], problem.equations.least)
        guess = problem.completed(0.0, guess)
        with self._analyser(problem) as analyser:
            if (found := self._corrected(analyser, guess)) is None:
                return None
            (x, distance), is_density = found, ~problem.equations.is_signed
            old, new = (largest(problem.comm, each[:count]) for each in (guess, x))
            if distance > _FURTHEST or np.any((new < _VANISHED * old) & is_density):
                return None
            return self._judge(value, problem, x, analyser)

    def _corrected(
        self, analyser: Analyser | SeasonalAnalyser, guess: Owned
    ) -> tuple[Owned, float] | None:
        """The state near a guess, and its distance from that."""
        problem = analyser.problem
        if isinstance(analyser, Analyser):
            corrector = Corrector(analyser, guess)
            point = corrector.correct(Point(guess, 0.0))
            if point is None or corrector.is_negative(point.x):
                return None
            return point.x, corrector.norm(point.plus(-1, Point(guess, 0.0)))
        with contextlib.closing(Shooter(problem, self._session.options, guess)) as shooter:
            solved = shooter.correct(start := shooter.guess(guess, problem.model.period or 1))
            return solved and (solved.orbit.x, shooter.norm(solved.orbit.plus(-1, start)))

    def _word(self, growth: float) -> str:
        if self._invader is not None:
            return f"{self._invader} {'can' if growth > 0 else 'cannot'} invade"
        return "unstable" if growth > 0 else "stable"

    def bracket(self) -> Threshold:
        """The threshold of a state that is given at every value."""
        first, second = map(self._afresh, self._ends)
        if first.growth * second.growth > 0 or first.growth == second.growth:
            raise self._no_change([first, second])
        return self._changed(
            *self._cross(first, second, lambda _, v: self._afresh(v)), first, second
        )

    def follow(self) -> Threshold:
        """The threshold of a steady state, which is followed from one end."""
        starts, failures = [], []
        for end in self._ends:
            try:
                starts.append(self._afresh(end))
            except SolverError as error:  # beyond a Hopf point, say; the other end may serve
                failures.append(error)
        if not starts:
            raise failures[0]
        # Where a species comes in, it is the state without it whose growth rate passes through 0.
        starts.sort(key=lambda trial: len(_present(trial)))
        for start in starts:
            self.growths = {start.value: start.growth}
            self.followed = {"from": start.value, "present": _present(start)}
            if found := self._walk(start, self._ends[start.value == self._ends[0]]):
                return found
        raise self._no_change(starts)

    def _walk(self, start: Trial, goal: float) -> Threshold | None:
        way, longest = np.sign(goal - start.value), _LONGEST_STEP * abs(goal - start.value)
        follower = Follower(StepLimits(longest, self._finest_step, _GROWTH))
        path, changes = [start], list[Threshold]()

        def attempt(_: Trial | None, last: Trial, step: float) -> Advance[Trial] | float:
            value = goal if step >= abs(goal - last.value) * (1 - 1e-9) else last.value + way * step
            trial, shorter = self._onward(last, float(value)), abs(value - last.value) / 2
            if trial is not None and (trial.growth > 0) == (start.growth > 0):
                return Advance(trial, is_last=value == goal)
            known = {v: growth for v, growth in self.growths.items() if v != value}
            if trial is not None:
                with contextlib.suppress(NotFound):
                    crossing, critical = self._cross(last, trial, self._nearby)
                    # A jump may only be onto another branch, which a shorter step would avoid.
                    is_final = shorter < self._finest_step
                    if crossing.is_root or is_final or self._is_continuous(critical, crossing):
                        changes.append(self._changed(crossing, critical, last, trial))
                        return Advance(trial, is_last=True)
            self.growths = known
            return shorter / step

        path += [trial for _, trial in follower.walk(attempt, start, longest)]
        if follower.stalled:
            return self._lost(path, float(path[-1].value + way * follower.step))
        return next(iter(changes), None)

    def _nearby(self, nearest: Trial, value: float) -> Trial:
        # At the root itself the Jacobian is singular, so Newton's method may need a little room.
        for offset in (0, self._tolerance, self._finest_step):
            toward = np.sign(nearest.value - value)
            if trial := self._onward(nearest, value + toward * offset):
                return trial
        raise NotFound

    def _is_continuous(self, critical: Trial, crossing: Crossing) -> bool:
        """Whether the state is the same on both sides of a jump in its growth rate."""
        space, count = critical.problem.space, critical.problem.equations.species_count
        sizes = largest(space.comm, critical.x[:count])
        for side in (-1, 1):
            value = float(np.median([crossing.value + side * self._finest_step, *self._ends]))
            if (trial := self._onward(critical, value)) is None:
                return False
            change = transfer(trial.problem.space, trial.x, space) - critical.x
            if np.any(largest(space.comm, change[:count]) > _SAME_STATE * sizes):
                return False
        return True

    def _cross(
        self, first: Trial, second: Trial, attempt: Callable[[Trial, float], Trial]
    ) -> tuple[Crossing, Trial]:
        trials = {trial.value: trial for trial in (first, second)}

        def growth(value: float) -> float:
            if value not in trials:
                trials[value] = attempt(trials[min(trials, key=lambda v: abs(v - value))], value)
            return trials[value].growth

        ends = (first.value, second.value)
        crossing = cross(growth, ends, self._tolerance, self._slack)
        return crossing, trials[crossing.value]

    def _changed(self, crossing: Crossing, critical: Trial, *sides: Trial) -> Threshold:
        low, high = sorted(sides, key=lambda trial: trial.value)
        texts = self._warnings([critical, low, high])
        if not crossing.is_root:
            texts.append(
                f"Growth jumps from {crossing.below:.4g} to {crossing.above:.4g} at {self._key} = "
                f"{crossing.value:.6g}, without passing through zero, so this is a switch and not "
                "a bifurcation. If the model has a step there, smooth it; if the parameter moves "
                "an edge or remakes the mesh, lower domain.mesh_size."
            )
        words = self._word(low.growth or -high.growth), self._word(high.growth or -low.growth)
        return Threshold(crossing.value, *words, critical, texts)

    def _lost(self, path: list[Trial], value: float) -> Threshold:
        """A state ends where an eigenvalue reaches zero. Otherwise Newton's method failed."""
        start, last = path[0], path[-1]
        # Toward a fold it falls as the root of the distance, so by far more than half from here.
        far = [t for t in path if abs(t.value - value) > 100 * self._finest_step] or [start]
        first, earlier, final = map(self._slowest_rate, (start, far[-1], last))
        texts = self._warnings([last, start])
        if final > max(first, earlier) / 2:
            raise SolverError(
                f"the state could not be followed past {self._key} = {last.value:.6g}, though no "
                "eigenvalue nears zero there. Does the model or the domain jump at that value?"
            )
        if final > earlier / 2:
            texts.append(
                f"The state could not be followed past {self._key} = {last.value:.6g}, but no "
                f"eigenvalue is seen to reach zero there (the nearest is {final:.3g} away), so it "
                "may go on. Follow it with `fempop continue`."
            )
        words = [self._word(start.growth), "the state does not exist"]
        below, above = words if start.value < value else words[::-1]
        return Threshold(value, below, above, last, texts, is_loss=True)

    def _slowest_rate(self, trial: Trial) -> float:
        """The distance from zero of the nearest among the rightmost eigenvalues."""
        if self._invader is None and trial.growth <= 0:
            return abs(trial.growth)
        with self._analyser(trial.problem) as analyser:
            found = analyser.stability(trial.x, 6)
        return float(min(np.abs(found.values[found.non_neutral]), default=0))

    def _warnings(self, trials: Sequence[Trial]) -> list[str]:
        """Those about the first of these trials that has any."""
        name = f"the invasion rate of {self._invader}" if self._invader else "the growth rate"
        for trial in trials:
            where = f"{name} at {self._key} = {trial.value:.6g}"
            if texts := warnings(trial.found, where, sign_matters=False):
                return texts
        return []

    def _no_change(self, trials: Sequence[Trial]) -> NoChange:
        facts = "; ".join(
            f"at {t.value:g}, {self._word(t.growth)} (growth rate {t.growth:.4g})" for t in trials
        )
        return NoChange(
            f"between: nothing changes as {self._key} goes from {self._ends[0]:g} to "
            f"{self._ends[1]:g}: {facts}. Choose a bracket with one change in it."
            + "".join(f" {text}" for text in self._warnings(trials))
        )


def _present(trial: Trial) -> list[str]:
    equations = trial.problem.equations
    sizes = largest(equations.comm, trial.x[: equations.species_count])
    return [name for name, size in zip(equations.names, sizes, strict=False) if size > 0]
