"""Models that repeat with a given period: their periodic states, and the stability of those."""

import contextlib
import functools

import numpy as np

from fempop.analysis.orbits.floquet import Coordinates, multipliers
from fempop.analysis.orbits.orbit import Shooter, Solved
from fempop.analysis.stability.analyser import Analyser, Stability
from fempop.analysis.stability.neutral import Symmetries
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.system.seeding import Seeding
from fempop.errors import SolverError
from fempop.parallel import reduce
from fempop.scenario.settings import rounded_time
from fempop.solvers.driver.period_map import Path, PeriodMap
from fempop.solvers.eigen.spectrum import Eigenvalue, Rightmost
from fempop.solvers.options import Options
from fempop.solvers.scales import largest, natural_units
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.method import StepFailed
from fempop.solvers.stepping.observer import Observer
from fempop.solvers.stepping.timeline import Timeline

_PAIRS = 48
"""To test its period, the model is compared at so many pairs of times."""
_MAP_PAIRS = 6
"""The same where each means reading maps."""
_FURTHEST = 1000
"""The times of a pair are up to so many periods apart, which shows a slow drift."""
_SEED = 7
"""Fixed, so that a study can be repeated exactly."""
_SWITCHED = 64
"""Its switches must repeat over so many periods."""
_ALIKE = 1e-8
"""Residuals that differ by less than this share differ by the round-off of a late time."""
_FIRST_PERIODS = 2
"""The run before Newton's method starts with so many, and then doubles in length."""
_MOST_PERIODS = 4096
"""A solution that has not settled by then is taken never to."""
_NEAR = 0.25
"""Newton's method is tried once a period changes no species by more than this share, and it may
move the state this far."""
_VERY_NEAR = 10
"""Over `rtol`. An unstable state counts only if the run is this near it."""
_LEVEL = 1e-9
"""A species that varies by less than this share of its mean is uniform but for round-off."""
_STILL = 0.1
"""A species that has fallen below this share of its peak, and still falls, is dying out."""
_CHEAP = 64
"""Before so many periods, going on costs less than Newton's method, so `_NEAR` is smaller in
proportion."""
_LONGEST_CYCLE = 16
"""A solution that repeats only after several periods is recognised up to so many."""


def require_period(problem: DiscreteProblem) -> None:
    """Refuse a model that does not repeat itself after `time.period`."""
    equations, period, comm = problem.equations, problem.model.period, problem.comm
    assert period is not None
    timeline, environment = Timeline.of_period(equations, period), equations.environment
    events = timeline.events
    units = natural_units(equations, np.ones(equations.shape))
    coordinates = Coordinates(equations, units)
    x = 2 + coordinates.state(next(coordinates.guesses())) / units
    local, random = equations.space.numbering.spread(x / 4), np.random.default_rng(_SEED)

    def look(t: float, event_only: bool) -> np.ndarray:
        trees = [tree for event in events if event_only for tree in event.assignments.values()]
        parts = [Pointwise(environment, tree).values(t, local) for tree in trees]
        return np.nan_to_num(
            np.array(parts) if event_only else equations.residual(t, x / 4, stiff=False)
        )

    def compare(t: float, later: float, event_only: bool = False) -> None:
        first, second = look(t, event_only), look(later, event_only)
        sizes = largest(comm, first) + largest(comm, second)
        if np.any(largest(comm, first - second) > _ALIKE * sizes):
            raise problem.spec.table.table("time").error(
                "period",
                f"the model does not have this period: it differs between t = {t:.6g} and "
                f"{later:.6g}. Give a time after which every rate, map and event repeats.",
            )

    count = _MAP_PAIRS if environment.series else _PAIRS
    pairs = [(t, False) for t in random.uniform(0, period, count * equations.time_dependent)]
    pairs += [(leg.end, True) for leg in timeline.legs() if leg.events for _ in range(_MAP_PAIRS)]
    for number, (t, event_only) in enumerate(pairs):
        later = t + period * round(_FURTHEST ** (number % _MAP_PAIRS / (_MAP_PAIRS - 1)))
        compare(t, later, event_only)
    if not environment.series:
        for t in Timeline.of(equations, 0.0, period, events=()).samples():
            compare(t, t + period)
        for leg in list(Timeline.of(equations, 0.0, _SWITCHED * period, events=()).legs())[1:]:
            compare((middle := (leg.start + leg.end) / 2) % period, middle)


class _Yearly(Observer):
    """Keeps the states at the ends of the last few periods."""

    def __init__(self, period: float, x: Owned) -> None:
        self._period, self._count, self.states = period, 0, [x]

    def next_stop(self, t: float) -> float:
        return rounded_time((self._count + 1) * self._period)

    def observe(self, loop: TimeLoop) -> None:
        if loop.t >= self.next_stop(loop.t) or loop.is_finished:
            self._count += 1
            self.states = [*self.states[-_LONGEST_CYCLE:], loop.x]


def periodic_state(
    problem: DiscreteProblem, options: Options, *observers: Observer
) -> tuple[Solved, list[str], int]:
    """The one that the initial data lead to, with any warnings, and the count of periods run."""
    period, equations, comm = problem.model.period, problem.equations, problem.comm
    assert period is not None
    x, count, rtol = problem.initial_state(), equations.species_count, problem.settings.rtol
    yearly, done = _Yearly(period, x), 0
    begun = max((event.times[0] / period for event in problem.model.events), default=0)
    peaks = largest(comm, x[:count])

    def change(back: int) -> np.ndarray:
        return largest(comm, (x - yearly.states[-1 - back])[:count]) / np.maximum(
            sizes, np.finfo(float).tiny
        )

    while done < _MOST_PERIODS:
        start, done = done * period, max(2 * done, _FIRST_PERIODS + int(begun))
        with contextlib.closing(TimeLoop(problem, options, start, x, done * period)) as loop:
            loop.add(yearly, *observers)
            if not start:
                loop.begin()
            loop.run()
            x, sizes = loop.x.copy(), loop.sizes
            peaks = np.maximum(peaks, loop.stepper.control.peaks)
        is_dying = sizes < np.minimum(largest(comm, yearly.states[-2][:count]), _STILL * peaks)
        # Newton's method costs as much as many periods, so at first it waits until it is sure.
        if np.all((change(1) * max(1, _CHEAP / done) < _NEAR) | is_dying):
            found = _attempt(problem, options, x, is_dying, change(1))
            if found is not None:
                return *found, done
        for back in range(2, len(yearly.states)):
            if change(back).max() < _VERY_NEAR * rtol < _STILL**2 * change(1).max():
                raise SolverError(
                    f"no periodic state: by t = {done * period:.6g} the solution repeats "
                    f"only every {back} periods. Set time.period = {back * period:g} to study that."
                )
    raise SolverError(
        f"no periodic state after {done} periods. The solution may have a rhythm of its own, or be "
        "chaotic. See what happens with `fempop run`."
    )


def _attempt(
    problem: DiscreteProblem, options: Options, x: Owned, is_dying: np.ndarray, changes: np.ndarray
) -> tuple[Solved, list[str]] | None:
    assert problem.model.period is not None
    count = problem.equations.species_count
    with contextlib.closing(Shooter(problem, options, x)) as shooter:
        if (solved := shooter.correct(shooter.guess(x, problem.model.period))) is None:
            return None
        move = solved.orbit.x - x
        move[:count][is_dying] = 0
        distance = largest(problem.comm, move[:count] / shooter.coordinates.units[:count]).max()
        if distance > _NEAR:
            return None
        is_there = max(distance, changes.max()) < _VERY_NEAR * shooter.map.rtol
        if not is_there and np.any(
            np.abs(_felt_multipliers(shooter, solved.path, x)) > 1 + shooter.map.rtol
        ):
            return None
        solved = shooter.refined(solved)
        warning = (
            "The periodic state did not settle as the time steps were halved. Compare with `run`."
        )
        return solved, [warning] * shooter.is_inaccurate(solved)


def _felt_multipliers(shooter: Shooter, path: Path, x: Owned) -> np.ndarray:
    """The greatest of those that could take a run at `x` away from a path.

    A species that is absent cannot, however well it would grow. Nor can a pattern, if the state
    stays uniform.
    """
    equations, comm = shooter.equations, shooter.equations.comm
    count, space = equations.species_count, equations.space
    rows = np.flatnonzero(largest(comm, x[:count])).tolist()

    def means(state: Owned) -> np.ndarray:
        return reduce(comm, state[rows] @ space.lumped_mass) / space.measure

    def is_level(state: Owned) -> bool:
        ranges = largest(comm, state[rows] - means(state)[:, None])
        return bool(np.all(ranges <= _LEVEL * np.abs(means(state))))

    if rows and not shooter.laws and is_level(x) and all(map(is_level, path.states)):
        pushes = (np.eye(len(x))[row][:, None] * equations.free for row in rows)
        return np.linalg.eigvals([means(shooter.map.tangent(path, push)) for push in pushes])
    present = Coordinates(equations, shooter.coordinates.units, rows)
    return multipliers(shooter.map, path, present, 1, (), shooter.laws, check=False).values


class SeasonalAnalyser:
    """As `Analyser`, for the state at the start of a period. Eigenvalues are Floquet exponents."""

    def __init__(self, problem: DiscreteProblem, options: Options) -> None:
        self.problem, self.equations = problem, problem.equations
        self.map = PeriodMap(problem, options)
        self._known: tuple[Owned | None, list[Eigenvalue]] = (None, [])
        self._last: tuple[Owned, Path] | None = None

    def path(self, x: Owned) -> Path:
        assert self.problem.model.period is not None
        if self._last is None or self._last[0] is not x:
            try:
                self._last = (x, self.map.adapted(x, self.problem.model.period))
            except StepFailed:
                raise SolverError("the state could not be followed through one period.") from None
        return self._last[1]

    def _rightmost(
        self, x: Owned, count: int, rows: list[int] | None, laws: list[Owned]
    ) -> Rightmost:
        coordinates = Coordinates(self.equations, natural_units(self.equations, x), rows)
        found = multipliers(self.map, self.path(x), coordinates, count, (), laws)
        return Rightmost(found.exponents(self.map), None)

    def stability(self, x: Owned, count: int) -> Stability:
        laws = Symmetries(self.equations).conserved(x, natural_units(self.equations, x))
        found = self._rightmost(x, count, None, laws).eigenvalues
        if not found:
            raise SolverError(
                "every disturbance dies within a period, too fast for its rate to be found."
            )
        self._known = (x, found)
        return Stability(None, found, [None] * len(found), None)

    def slowest(self, path: Path, rows: list[int]) -> list[Eigenvalue]:
        """Roughly, the leading exponent among these species, if there is one."""
        units = natural_units(self.equations, path.end)
        laws = Symmetries(self.equations).conserved(path.end, units)
        coordinates = Coordinates(self.equations, units, rows)
        found = multipliers(self.map, self.path(path.end), coordinates, 1, (), laws, check=False)
        return found.exponents(self.map)

    def invasions(self, x: Owned, _: object = None) -> dict[str, Rightmost]:
        equations, seeding = self.equations, Seeding(self.equations)
        count = equations.species_count
        sizes = functools.reduce(
            np.maximum, (largest(equations.comm, s[:count]) for s in self.path(x).states)
        )
        is_absent, found = (sizes == 0) & ~equations.is_signed, dict[str, Rightmost]()
        for row in np.flatnonzero(is_absent).tolist():
            kin = seeding.reaches[row, :count] & seeding.reaches[:count, row]
            rows = sorted({row, *np.flatnonzero(kin).tolist()})
            if equations.names[row] in found or (seeding.reaches[rows, :count] & ~is_absent).any():
                continue
            is_all = len(rows) == count and self._known[0] is x
            rightmost = (
                Rightmost(self._known[1][:1], None) if is_all else self._rightmost(x, 1, rows, [])
            )
            if rightmost.eigenvalues:
                found |= {equations.names[n]: rightmost for n in rows}
        return found

    def close(self) -> None:
        self.map.close()


def analyser_for(problem: DiscreteProblem, options: Options) -> Analyser | SeasonalAnalyser:
    return (SeasonalAnalyser if problem.is_seasonal else Analyser)(problem, options)
