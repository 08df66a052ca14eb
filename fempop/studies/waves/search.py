"""The search behind `wave`: which kind of wave a scenario asks for, and on how fine a mesh."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fempop.adaptation.estimate import estimate
from fempop.adaptation.first_mesh import first_mesh
from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.orbits.attractor import Attractor, Rigid
from fempop.analysis.orbits.orbit import Orbit, Shooter, Solved
from fempop.analysis.orbits.recurrence import mean_speeds
from fempop.analysis.orbits.seasons import require_period
from fempop.analysis.stability.analyser import Analyser
from fempop.analysis.stability.neutral import Symmetries, sliding_axes
from fempop.analysis.waves.edge import MEASURED, Edge
from fempop.analysis.waves.front import MOST_CELLS, Front, FrontSolver
from fempop.analysis.waves.invasion import Invasion, rest_state, unstable_residents
from fempop.analysis.waves.spreading import PeriodicHabitat, Spread, kin_of, uniform_spread
from fempop.analysis.waves.window import carried
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.plan import GIVEN_SCALE, MeshPlan, most_cells
from fempop.domain.meshing.cut import uncut
from fempop.errors import InputError, NoWave
from fempop.resolution.checks import StateCheck
from fempop.resolution.precision import PrecisionCheck
from fempop.resolution.warning import worst
from fempop.scenario.settings import RTOL
from fempop.solvers.scales import largest, natural_units
from fempop.solvers.stepping.observer import Observer
from fempop.studies.common.examine import state_at, without
from fempop.studies.common.session import Session
from fempop.studies.common.uniform import UniformModel, initial_means, uniform_model
from fempop.studies.dynamics.steady import require_autonomous
from fempop.studies.waves.request import Wave

_SOLVED = 2e-5
"""The accuracy of a speed that is solved for, unless another is asked for."""
_STEPPED = 1e-3
"""The same for one that takes steps in time."""
_ON_BRANCH = 2e-4
"""The same on a branch, which has many waves to solve for."""
_TOLERATED = 1e-2
"""If no accuracy was asked for, a greater error is a warning."""
_ROOM = 2
"""On a branch, a front may widen so many times."""
_SLOW = 0.1
"""A speed near zero is judged against this share of a speed that is typical of the model."""
_MOST_RESTARTS = 4
"""A mesh that cannot show the pattern is halved so often, and the run begun again."""
_SURE = 0.2
"""The lag of a pulled front, or the decline of an invader, is sure once its error is below this
share of it."""
_INITIAL_CELLS = 2000
"""A front's initial data are read from at least so many, since a narrow release must stay tall."""


def _error_of(spread: Spread) -> float:
    """Of a linear speed in a uniform habitat, which needs no mesh."""
    return estimate([2, 1], [spread.rougher, spread.speed]) + spread.tolerance


def _halved(problem: DiscreteProblem, times: int = 1) -> DiscreteProblem:
    """With every cell cut in two, so many times."""
    if times <= 0:
        return problem
    finer = MeshPlan(GIVEN_SCALE / 2**times).base(problem.spec, problem.comm, problem.domain)
    return problem.rebuilt(domain=finer)


def _graded(problem: DiscreteProblem) -> DiscreteProblem:
    """With small cells at each narrow feature, which meshes could otherwise all misplace alike."""
    adapted = first_mesh(problem.rebuilt(plan=MeshPlan(GIVEN_SCALE)), None)
    return problem.rebuilt(domain=uncut(adapted.domain))


class WaveSearch:
    def __init__(
        self,
        session: Session,
        problem: DiscreteProblem,
        *observers: Observer,
        for_branch: bool = False,
    ) -> None:
        """A wave that is `for_branch` has a coarser mesh, and a longer window."""
        self._room, self._goal = (_ROOM, _ON_BRANCH) if for_branch else (1, _SOLVED)
        self._session, self._problem, self._observers = session, problem, observers
        self._options, self._asked = session.options, problem.settings.accuracy
        self._most_cells = min(most_cells(problem.spec), MOST_CELLS * (10 if self._asked else 1))

    def find(self, invader: str | None) -> Wave:
        problem = self._problem
        if problem.domain.periodic and not sliding_axes(problem.equations):
            return self.linear(invader or problem.equations.names[0])
        if not problem.domain.periodic:
            try:
                return self._front(invader)
            except NoWave:
                if invader is None:
                    raise
        return self._pattern() if invader is None else self.linear(invader)

    def _converge[T](
        self, first: T, finer: Callable[[T], T | None], wave: Callable[[T], Wave], goal: float
    ) -> Wave:
        """Halve the cells until the speed is accurate."""
        last, waves = first, [wave(first)]
        while 2 * waves[-1].problem.cell_count <= self._most_cells:
            if (better := finer(last)) is None:
                break
            waves.append(best := wave(last := better))
            rows = [each.numbers for each in waves if each.spreads.keys() == best.spreads.keys()]
            if len(rows) > 1:
                sizes = list(0.5 ** np.arange(len(rows)))
                errors = (estimate(sizes, column) for column in zip(*rows, strict=True))
                best.error = max(errors) + best.unsettled
                best.error += best.scale * best.problem.equations.environment.quadrature_error
            # In a habitat that varies, two meshes may agree by chance.
            is_enough = len(rows) > 2 or best.kind != "invader"
            if is_enough and best.error <= max((self._asked or goal) * best.scale, best.slack):
                break
        best = waves[-1]
        if not best.error <= max(self._allowed(best), best.slack):
            known = math.isfinite(best.error)
            amount = f"may be off by {best.error:.2g}" if known else "has an unknown error"
            what = "speed" if best.growth is None else "invader's growth rate"
            best.warnings.append(
                f"With {best.problem.cell_count:,} cells, the {what} {amount}. Raise "
                "limits.cells, or ask for less accuracy."
            )
        return best

    def _allowed(self, wave: Wave) -> float:
        return (self._asked or _TOLERATED) * wave.scale

    def _uniform(self, problem: DiscreteProblem) -> UniformModel:
        constants = {**problem.equations.environment.constants, **problem.equations.extents}
        return uniform_model(problem.model, constants, initial_means(problem))

    def _front(self, invader: str | None) -> Wave:
        problem = self._problem
        cells = min(_INITIAL_CELLS, self._most_cells / 2)
        fine = _halved(problem, math.ceil(math.log2(cells / problem.cell_count)))
        invasion = Invasion(fine, *self._uniform(problem))
        if invader is not None and problem.equations.names.index(invader) not in invasion.invaders:
            raise NoWave
        solver = FrontSolver(problem, self._options, invasion, self._room)
        linear = -math.inf if invasion.linear is None else invasion.linear.speed

        def raw(front: Front) -> Wave:
            kind = "front" if front.is_rigid else "changing front"
            wave = Wave(kind, front.problem, front.x, front.speed, invasion=invasion)
            wave.unsettled = abs(front.rise)
            wave.scale = max(abs(front.speed), _SLOW * invasion.pace)
            wave.spreads, wave.slack = invasion.spreads, _SURE * max(linear - front.speed, 0)
            if front.is_rigid:
                behind = invasion.relation_at(front.profile.values[:, 0], 0.0)
                wave.behind_growth = behind.fastest().rate.real / invasion.rate
            return wave

        def converged(front: Front) -> Wave:
            if not front.is_rigid and front.speed <= linear + MEASURED * abs(linear):
                return raw(front)
            goal = self._goal if front.is_rigid else _STEPPED
            return self._converge(front, solver.finer, raw, goal)

        wave = converged(front := solver.find(self._observers))
        if front.is_rigid and wave.error > max(_STEPPED * wave.scale, wave.slack):
            # At a sharp foot, the moving frame has order 1 at best, and a run does better.
            measured = converged(solver.find(self._observers, measures=True))
            if measured.error < wave.error:
                wave = replace(
                    wave, speed=measured.speed, error=measured.error, warnings=measured.warnings
                )
        wave.regime = "pushed" if invasion.invaders or invasion.unstable else None
        if invasion.linear is not None:
            edge = Edge(invasion.linear, front.profile.ahead, wave.scale)
            self._compare_with_linear(wave, edge, front)
        assert wave.speed is not None
        if invasion.speed_of_initial_tail() > wave.speed + _TOLERATED * wave.scale:
            wave.warnings.append(
                "The initial data have a tail so shallow that it would make the front faster than "
                "this, which is the speed after a release in a bounded area. Cut the tail off."
            )
        wave.speed *= invasion.side
        if any(species.conditions for species in problem.model.species):
            wave.notices.append(
                "A front is found on an endless line, so boundary conditions play no part."
            )
        return wave

    def _compare_with_linear(self, wave: Wave, edge: Edge, front: Front) -> None:
        """Give a pulled front its linear speed, and any front the error of its window."""
        assert wave.speed is not None
        was_accurate, linear = wave.error <= self._allowed(wave), edge.linear
        if edge.is_far_behind(wave.speed):
            wave.warnings.append(
                f"The front that was followed has the speed {wave.speed:.4g}, far below the linear "
                "speed, so it may not be the leading one. See what happens with `fempop run`."
            )
        if front.is_rigid or math.isfinite(wave.error):
            wave.speed, wave.error = edge.on_endless_line(wave.speed, wave.error)
        else:
            was_accurate = True
            wave.error = edge.push_hidden_in_run(front.speed, front.rise, front.age)
        if wave.speed <= linear.speed + (_SOLVED if front.is_rigid else MEASURED) * wave.scale:
            wave.error += max(wave.speed - linear.speed, 0) + _error_of(linear)
            wave.regime, wave.speed = "pulled", linear.speed
        if was_accurate and wave.error > self._allowed(wave):
            wave.warnings.append(
                "The front is so near the change from pulled to pushed that its speed may be off "
                f"by {wave.error:.2g}. Ask for less accuracy."
            )

    def _without(self, problem: DiscreteProblem, invader: str) -> tuple[DiscreteProblem, list[int]]:
        """The problem with no stage of the invader, and the rows of those."""
        equations = problem.equations
        rows = kin_of(equations, [equations.names.index(invader)])
        rows = [row for row in rows if row < equations.species_count]
        for row in rows:
            problem = without(problem, equations.names[row])
        return problem, rows

    def linear(self, invader: str) -> Wave:
        if self._problem.domain.periodic and not sliding_axes(self._problem.equations):
            return self._in_habitat(invader)
        problem, rows = self._without(self._problem, invader)
        problem.initial_state()  # which names any that are missing
        kinetics, relation_at = self._uniform(problem)
        means = initial_means(problem)
        assert means is not None
        ahead = rest_state(kinetics, means)
        if ahead[rows].any():
            raise InputError(
                f"invader: {invader} cannot be absent, since something other than itself "
                "produces it."
            )
        relation = relation_at(ahead, 0.0)
        spreads = uniform_spread(problem, relation, rows, [])
        error = max(map(_error_of, spreads.values()), default=math.inf)
        wave = Wave("invader", self._problem, error=error, spreads=spreads)
        wave.scale = max((abs(each.speed) for each in spreads.values()), default=math.inf)
        if error > self._allowed(wave):
            wave.warnings.append(
                f"The linear speed may be off by {error:.2g}, since a kernel or a season has a "
                "feature that is very narrow beside its `radius` or period. Ask for less accuracy."
            )
        if unstable_residents(relation, len(ahead), np.flatnonzero(ahead == 0).tolist()):
            if problem.domain.periodic:
                return self._in_habitat(invader)
            wave.warnings.append(
                "The residents' uniform state is unstable, so the invader would not meet "
                "it. To use their pattern, give one period of it with periodic = true."
            )
        return wave

    def _in_habitat(self, invader: str) -> Wave:
        def solve(problem: DiscreteProblem, coarser: Wave | None = None) -> Wave:
            is_alone = len(rows) == problem.equations.species_count
            problem, x = state_at(self._session, problem, "zero" if is_alone else "steady")
            habitat = PeriodicHabitat(problem, self._options, x, invader)
            if (rate := habitat.growth(0, 0)) <= 0:
                return Wave("invader", problem, growth=rate, scale=-rate, slack=-_SURE * rate)
            spreads = habitat.spread(coarser.spreads if coarser else None)
            scale = max(abs(each.speed) for each in spreads.values())
            return Wave("invader", problem, spreads=spreads, scale=scale, warnings=habitat.warnings)

        problem, rows = self._without(self._problem.changed({"solver.degree": 1}), invader)
        (require_period if problem.is_seasonal else require_autonomous)(problem)
        goal = _STEPPED if problem.is_seasonal else _SOLVED
        return self._converge(
            solve(_graded(problem)),
            lambda last: solve(_halved(last.problem), last),
            lambda wave: wave,
            goal,
        )

    def _pattern(self) -> Wave:
        require_autonomous(self._problem)
        rtol = self._problem.spec.get("time.rtol") or float(
            np.clip(self._asked or _STEPPED, RTOL, _STEPPED)
        )
        problem = self._problem.changed({"time.rtol": rtol}).in_frame((0,))
        for restarts in range(_MOST_RESTARTS + 1):
            observers = *self._observers, PrecisionCheck(self._session.warn)
            found = Attractor(problem, self._options, seeks_waves=True).find(*observers)
            x = found.x if isinstance(found, Rigid) else found.orbit.x
            check = StateCheck(
                problem.equations, x, None if isinstance(found, Rigid) else found.path
            )
            is_coarse = worst(check.warnings(is_adapted=True))
            if not is_coarse or restarts == _MOST_RESTARTS:
                break
            problem = _halved(problem)
        equations = problem.equations
        if not Symmetries(equations).translations(x, natural_units(equations, x)):
            ending = "comes to rest" if isinstance(found, Rigid) else "oscillates"
            raise NoWave(
                f"no wave: the solution {ending}, with no pattern. Start from another disturbance; "
                "or, for the speed of an invasion, name the invader or remove periodic = true."
            )
        relation = self._uniform(problem)[1](
            largest(problem.comm, x[: equations.species_count]), 0.0
        )
        pace = _SLOW * min(relation.lengths() or [problem.space.measure]) * relation.typical_rate

        def wave(each: tuple[DiscreteProblem, Rigid | Solved]) -> Wave:
            (problem, found), speed = each, float(each[0].equations.velocity[0])
            if isinstance(found, Rigid):
                return Wave("pattern", problem, found.x, speed, scale=max(abs(speed), pace))
            speeds = mean_speeds(problem.equations, found.path).tolist()
            speed, scale = next(filter(None, speeds), speed), max(*map(abs, speeds), pace)
            kind, x = "modulated pattern", found.orbit.x
            return Wave(kind, problem, x, speed, scale=scale, solved=found, speeds=speeds)

        goal = self._goal if isinstance(found, Rigid) else _STEPPED
        best = self._converge((problem, found), self._finer_pattern, wave, goal)
        if best.solved is None and best.speed is not None and abs(best.speed) < _SOLVED**2 * pace:
            best.speed = 0.0
        return best

    def _finer_pattern(
        self, coarse: tuple[DiscreteProblem, Rigid | Solved]
    ) -> tuple[DiscreteProblem, Rigid | Solved] | None:
        (old, found), problem = coarse, _halved(coarse[0])
        problem.equations.velocity = old.equations.velocity
        if isinstance(found, Rigid):
            x = carried(old, found.x, problem)
            with contextlib.closing(Analyser(problem, self._options)) as analyser:
                point = Corrector(analyser, x).correct(Point(x, 0.0))
            return point and (problem, Rigid(point.x))
        x = carried(old, found.orbit.x, problem)
        with contextlib.closing(Shooter(problem, self._options, x)) as shooter:
            solved = shooter.correct(Orbit(x, found.orbit.numbers), grid=found.path.grid)
        return solved and (problem, solved._replace(error=found.error))
