"""The value of a parameter at which stability or invasibility changes, or a state is lost."""

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from fempop.analysis.corrector import Corrector, Point
from fempop.analysis.stability import Analyser, rate_of
from fempop.analysis.transfer import transfer
from fempop.discretisation.problem import Problem
from fempop.errors import InputError, SolverError
from fempop.results.result import Result
from fempop.solvers.scales import largest
from fempop.studies.examine import check_bracket, check_request, parameter_key, state_at, without
from fempop.studies.progress import Progress
from fempop.studies.session import Output, Session, Subject


class _Trial(NamedTuple):
    value: float
    problem: Problem
    x: NDArray
    growth: float
    """The leading growth rate, or the invader's; exactly 0 if it cannot be told from that."""


def threshold(
    scenario: Subject,
    output: Output = None,
    *,
    parameter: str,
    between: Sequence[float],
    at: str = "steady",
    invader: str | None = None,
    check_convergence: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Search `between` two values of a `parameter`: any table.key, even one of the domain.

    At "steady", the state that the initial data lead to at one end is followed toward the other,
    until its stability changes or it ceases to exist. With an `invader`, the state lacks that
    species, and the question is whether it can invade.
    """
    ends = check_bracket(between)
    with Session("threshold", scenario, output, overwrite, comm, progress) as session:
        check_request(session.problem, at, invader)
        key = parameter_key(session.problem.scenario, parameter)
        with Progress(session.comm, progress, "threshold") as bar:
            search = _Search(session, key, ends, at, invader, bar)
            value, before, after, origin = search.follow() if at == "steady" else search.bracket()
        session.begin()
        below, above = (before, after) if origin < value else (after, before)
        session.findings |= {
            "parameter": parameter,
            "at": at,
            "threshold": value,
            "below": below,
            "above": above,
        }
        session.findings["invader"] = invader
        if at == "steady":
            session.findings["followed"] = search.followed
        session.recorder.table(
            "threshold.csv", [{"value": v, "growth": g} for v, g in sorted(search.growths.items())]
        )
        again = functools.partial(
            threshold, parameter=parameter, between=between, at=at, invader=invader
        )
        return session.finish(again if check_convergence else None)


def _present(trial: _Trial) -> list[str]:
    equations = trial.problem._equations
    sizes = largest(equations.comm, trial.x[: equations.species_count])
    return [name for name, size in zip(equations.names, sizes, strict=False) if size > 0]


class _Search:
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
        self._base = without(session.problem, invader)
        self._extremes = [self._base._changed({key: end}) for end in ends]  # bad input shows now
        remeshed = self._extremes[0].domain is not self._extremes[1].domain
        # Each new mesh moves the answer by more than a finer search would gain.
        self._tolerance = (1e-6 if remeshed else 1e-9) * abs(ends[1] - ends[0])
        self._finest_step = (3e-4 if remeshed else 1e-6) * abs(ends[1] - ends[0])
        self.growths: dict[float, float] = {}
        self.followed: dict[str, object] = {}

    def _analyser(self, problem: Problem) -> contextlib.closing[Analyser]:
        method = problem._settings.preconditioner
        return contextlib.closing(Analyser(problem._equations, self._session.options, method))

    def _judge(self, value: float, problem: Problem, x: NDArray, analyser: Analyser) -> _Trial:
        if self._invader is not None:
            growth = rate_of(self._invader, analyser.invasion_rates(x))
        else:
            found = analyser.stability(x, 1)
            growth = 0.0 if found.verdict == "marginal" else found.leading.real
        self.growths[value] = growth
        self._bar.update(len(self.growths), f"{self._key} = {value:.6g}")
        return _Trial(value, problem, x, growth)

    def _afresh(self, value: float) -> _Trial:
        known = dict(zip(self._ends, self._extremes, strict=True))
        problem = known.get(value) or self._base._changed({self._key: value})
        x = state_at(problem, self._at, self._session.options)
        with self._analyser(problem) as analyser:
            return self._judge(value, problem, x, analyser)

    def _onward(self, last: _Trial, value: float) -> _Trial | None:
        """The same state at another value, if Newton's method finds it close by."""
        problem = last.problem._changed({self._key: value})
        guess = problem._completed(
            0.0, np.maximum(transfer(last.problem._space, last.x, problem._space), 0)
        )
        with self._analyser(problem) as analyser:
            corrector = Corrector(analyser, guess)
            point = corrector.correct(Point(guess, 0.0))
            if point is None or corrector.is_negative(point.x):
                return None
            move, count = point.plus(-1, Point(guess, 0.0)), problem._equations.species_count
            old, new = (largest(problem.comm, x[:count]) for x in (guess, point.x))
            if corrector.product(move, move) > 0.3**2 or np.any(new < 1e-3 * old):
                return None
            return self._judge(value, problem, point.x, analyser)

    def _word(self, growth: float) -> str:
        if self._invader is not None:
            return f"{self._invader} {'can' if growth > 0 else 'cannot'} invade"
        return "unstable" if growth > 0 else "stable"

    def bracket(self) -> tuple[float, str, str, float]:
        """The threshold, what holds before and after it, and the end that counts as before."""
        first, second = map(self._afresh, self._ends)
        if first.growth * second.growth > 0 or first.growth == second.growth:
            raise self._no_change([first, second])

        def growth(value: float) -> float:
            return self.growths[value] if value in self.growths else self._afresh(value).growth

        value = brentq(growth, *self._ends, xtol=self._tolerance)
        return (
            value,
            self._word(-second.growth or first.growth),
            self._word(second.growth or -first.growth),
            first.value,
        )

    def follow(self) -> tuple[float, str, str, float]:
        """As `bracket`, for a steady state."""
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

    def _walk(self, start: _Trial, goal: float) -> tuple[float, str, str, float] | None:
        last, longest = start, (goal - start.value) / 8
        step, grow = longest, True
        while last.value != goal:
            value = goal if abs(step) >= abs(goal - last.value) * (1 - 1e-9) else last.value + step
            trial = self._onward(last, value)
            if trial is not None and (trial.growth > 0) == (start.growth > 0):
                step = min(1.5 * step, longest, key=abs) if grow else step
                last, grow = trial, True
                continue
            if trial is not None and (root := self._root(last, trial)) is not None:
                return root, self._word(start.growth), self._word(trial.growth), start.value
            self.growths.pop(value, None)
            step, grow = (value - last.value) / 2, False
            if abs(step) < self._finest_step:
                self._confirm_loss(last)
                return (
                    last.value + step,
                    self._word(start.growth),
                    "the state does not exist",
                    start.value,
                )
        return None

    def _root(self, last: _Trial, beyond: _Trial) -> float | None:
        """Where growth passes through zero; None if it jumps, as it does onto another branch."""
        trials = [last, beyond]

        def growth(value: float) -> float:
            nearest = min(trials, key=lambda trial: abs(trial.value - value))
            trial = nearest if nearest.value == value else self._onward(nearest, value)
            if trial is None:  # so close to the root that the Jacobian is singular
                return 0.0
            trials.append(trial)
            return trial.growth

        root = brentq(growth, last.value, beyond.value, xtol=self._tolerance)
        smallest = min(abs(trial.growth) for trial in trials)
        if smallest <= 0.05 * abs(last.growth - beyond.growth):
            return root
        for trial in trials[1:]:
            if trial is not last:
                self.growths.pop(trial.value, None)
        return None

    def _confirm_loss(self, last: _Trial) -> None:
        """A state ends where an eigenvalue reaches zero. Otherwise Newton's method failed."""
        typical = max(map(abs, self.growths.values()))
        if self._invader is None and last.growth < 0 and abs(last.growth) > 0.5 * typical:
            raise SolverError(
                f"the state could not be followed past {self._key} = "
                f"{last.value:.6g}, though it is "
                "still firmly stable there. Does the model or the domain jump at that value?"
            )

    def _no_change(self, trials: Sequence[_Trial]) -> InputError:
        facts = "; ".join(
            f"at {t.value:g}, {self._word(t.growth)} (growth rate {t.growth:.4g})" for t in trials
        )
        return InputError(
            f"between: nothing changes as {self._key} goes from {self._ends[0]:g} to "
            f"{self._ends[1]:g}: "
            f"{facts}. Choose a bracket with one change in it."
        )
