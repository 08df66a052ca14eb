"""Uniform states that repeat with the model's period, and how fast waves grow on them."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import root

from fempop.analysis.uniform.dispersion import ALL, Among, Dispersion
from fempop.arrays import Floats
from fempop.expressions.evaluate import Program
from fempop.expressions.tree import ZERO, Expr, substitute, symbol
from fempop.model.events import Event
from fempop.model.fields import uniform_values
from fempop.model.model import Model
from fempop.solvers.stepping.timeline import Leg, Timeline

_RTOL = 1e-10
"""Of one period. Newton's method differences the map, so this is far below what it must reach."""
_ATOL = 1e-100
"""A density keeps its digits down to here, since one that is tiny in winter may recover."""
_DECADES = (0, -1, 1, -3, 3)
"""Searches start so many decades from the initial means."""
_LEAD_IN = 10
"""They start again from where so many periods lead, which is near any state that attracts."""
_DEFECT = 1e-8
"""A state repeats if a period changes it by less than this share."""
_SAME = 1e-5
"""States that differ by less than this share are one."""
_NEUTRAL = 1e-6
"""A state is one of a family if a multiplier is this near 1."""
_FINITE = 30 * math.log(10)
"""Searches keep within 30 decades of 1."""
_MOST_CALLS = 100_000
"""A piece of a period that takes more evaluations is blowing up."""
_STEPS_PER_FOLDING = 3
"""The linear equations take so many steps for each e-folding of the kinetics."""
_FEWEST_STEPS = 12
"""They take at least so many from one switch or event to the next, as the state changes too."""
_MOST_STEPS = 400
"""Kinetics that would need more are stiff, and the exponentials deal with that exactly."""
_STEP_ERROR = 1e-6
"""In e-foldings. A step is halved while two rules for its integral differ by more."""
_MOST_HALVINGS = 30
"""Enough for the tail of the briefest pulse that the timeline can tell from a jump."""
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_BLEND = 0.25 + np.array([1, -1]) * math.sqrt(3) / 6
"""The times and the weights of the commutator-free Magnus method of order 4."""


class LegPart(NamedTuple):
    """A part of a leg, in which the forcing changes little."""

    leg: Leg
    start: float
    end: float
    state_at: Callable[[float], Floats]


class UniformJump(NamedTuple):
    event: Event
    t: float
    before: Floats


class PulsedKinetics:
    """The model with space taken out. Its states are those at the start of a period."""

    def __init__(
        self, model: Model, constants: Mapping[str, float], means: NDArray | None, period: float
    ) -> None:
        self.names = [species.name for species in model.species]
        self.is_signed = np.array([species.is_signed for species in model.species])
        self.model, self.constants, self.period = model, constants, period
        self._means = np.ones(len(self.names)) if means is None else means
        timeline = Timeline.uniform(model, constants, period)
        self._legs = [(leg, timeline.pieces(leg)) for leg in timeline.legs()]
        uniform = uniform_values(model.fields)

        def compiled(trees: list[Expr]) -> Callable[[float, Floats], Floats]:
            inputs = map(symbol, ["t", *self.names, *constants])
            program = Program([substitute(tree, uniform) for tree in trees], inputs)
            return lambda t, u: np.array(program([t, *u, *constants.values()]), dtype=float)

        self._is_still = all(species.reaction is ZERO for species in model.species)
        self._rates = compiled([species.reaction for species in model.species])
        self._jumps = {
            event.name: compiled([event.assignments.get(name, symbol(name)) for name in self.names])
            for event in model.events
        }

    def course(self, u: Floats) -> Iterator[tuple[LegPart | UniformJump, Floats]]:
        """The parts of a period in order, each with the state that it leaves."""
        for leg, pieces in self._legs:
            for start, end in pieces:
                state_at, u = self._carried(leg, start, end, u)
                yield LegPart(leg, start, end, state_at), u
            for event in leg.events:
                before, u = u, self._jumps[event.name](leg.end, u)
                yield UniformJump(event, leg.end, before), u

    def _carried(self, leg: Leg, start: float, end: float, u: Floats) -> tuple[Callable, Floats]:
        if self._is_still:
            return lambda _: u, u
        calls = itertools.count()

        def rates(t: float, u: Floats) -> Floats:
            found = self._rates(leg.inside(t), u)
            if next(calls) > _MOST_CALLS or not np.isfinite(found).all():
                raise FloatingPointError
            return found

        size = np.abs(u).max() or 1
        atol = np.where(u == 0, _RTOL**2 * size, _ATOL)  # what starts from nothing has no digits
        atol[self.is_signed] = _RTOL * size
        found = solve_ivp(rates, (start, end), u, "LSODA", dense_output=True, rtol=_RTOL, atol=atol)
        if not found.success:
            raise FloatingPointError
        return found.sol, found.y[:, -1]

    def after(self, u: Floats, periods: int = 1) -> Floats:
        """NaN if it blows up."""
        with warnings.catch_warnings(action="ignore"):
            try:
                for _ in range(periods):
                    *_, (_, u) = self.course(u)
            except (FloatingPointError, ValueError):
                return np.full(len(u), np.nan)
        return u

    def present(self, u: NDArray) -> NDArray[np.bool_]:
        return (u > 0) | self.is_signed

    def refine(self, starts: NDArray) -> NDArray[np.float64]:
        """The states that Newton's method reaches from these, with the same species absent."""
        return np.array([u for start in starts if (u := self._refined(start)) is not None])

    def _refined(self, start: Floats) -> Floats | None:
        present = self.present(start)
        signed = self.is_signed[present]

        def state(values: Floats) -> Floats:
            u = np.zeros(len(start))
            u[present] = np.where(signed, values, np.exp(values.clip(-_FINITE, _FINITE)))
            return u

        def coordinates(u: Floats) -> Floats:
            return np.where(signed, u[present], np.log(np.abs(u[present]) + _ATOL))

        def defect(values: Floats) -> Floats:
            return np.nan_to_num(coordinates(self.after(state(values))) - values, nan=_FINITE)

        values = coordinates(start)
        if present.any() and np.abs(defect(values)).max() > _RTOL:
            values = root(defect, values, tol=_RTOL, options={"eps": _RTOL, "factor": 1}).x
        u = state(values)
        is_root = np.all(np.abs(defect(values)) < _DEFECT) and np.all(
            signed | (abs(values) < _FINITE / 2)
        )
        return u if is_root and not self.after(u)[~present].any() else None

    def equilibria(self) -> list[NDArray[np.float64]]:
        """Those with the most species first. Of a family, only the one that the means lead to."""
        found: list[Floats] = []
        for face in itertools.product(*([True] if s else [True, False] for s in self.is_signed)):
            for decades in _DECADES if any(face) else (0,):
                start = np.where(self._means != 0, self._means, 1) * 10.0**decades * face
                later = self.after(start, _LEAD_IN)
                starts = [later, start] if np.isfinite(later).all() else [start]
                for u in self.refine(np.array(starts)):
                    if any(
                        np.allclose(u, other, rtol=_SAME, atol=_ATOL + _DEFECT * self.is_signed)
                        for other in found
                    ):
                        continue
                    rates = PulsedDispersion(self, u).eigenvalues(np.zeros(1))[0]
                    is_alike = any(np.array_equal(u > 0, other > 0) for other in found)
                    if not is_alike or np.abs(rates).min() * self.period > _NEUTRAL:
                        found.append(u)
        return sorted(found, key=lambda u: (-np.count_nonzero(self.present(u)), *u))


def _steps(
    stretch: LegPart, frozen: Callable[[float, Floats], Dispersion], is_forced: bool, halved: bool
) -> Iterator[tuple[float, list[Dispersion]]]:
    """The length of each step of the linear equations, and those at its two Gauss points.

    If they are `halved`, each that is short enough is cut in two once more.
    """
    leg, start, end, state_at = stretch

    @functools.cache
    def at(t: float) -> tuple[Dispersion, NDArray]:
        relation = frozen(leg.inside(t), state_at(t))
        return relation, relation.matrices(np.array([0, 1.0]))

    def divided(a: float, b: float, depth: int) -> Iterator[tuple[float, list[Dispersion]]]:
        """Simpson's rule sees the ends, where a pulse's tail may hide from Gauss's."""
        (first, early), (second, late) = (at(a + (b - a) * share) for share in _GAUSS)
        middle = (a + b) / 2
        gap = (at(a)[1] + 4 * at(middle)[1] + at(b)[1]) / 6 - (early + late) / 2
        error = np.abs(np.linalg.eigvals(gap[0])).max() * (b - a)
        spread = np.abs(gap[1] - gap[0]).max() / (np.abs(early[1] - early[0]).max() or np.inf)
        if depth > 0 and max(error, spread * (b - a) / (leg.end - leg.start)) > _STEP_ERROR:
            yield from divided(a, middle, depth - 1)
            yield from divided(middle, b, depth - 1)
        elif halved and depth >= 0:
            yield from divided(a, middle, -1)
            yield from divided(middle, b, -1)
        else:
            yield b - a, [first, second]

    share = (end - start) / (leg.end - leg.start)
    count = math.ceil(_FEWEST_STEPS * share)
    samples = np.array([at(t)[1] for t in np.linspace(start, end, count + 1)])
    foldings = np.abs(np.linalg.eigvals(samples[:, 0])).max() * (end - start)
    count = max(count, math.ceil(min(_STEPS_PER_FOLDING * foldings, _MOST_STEPS * share)))
    count = 1 if np.all(samples == samples[0]) and not is_forced else count
    for a, b in itertools.pairwise(np.linspace(start, end, count + 1)):
        yield from divided(a, b, _MOST_HALVINGS)


class PulsedDispersion(Dispersion):
    """Its rates are Floquet exponents: the logarithm of a period's multiplier, over the period."""

    def __init__(
        self, kinetics: PulsedKinetics, densities: Floats, lowest: float = 0.0, halved: bool = False
    ) -> None:
        model, self._period, self._kinetics = kinetics.model, kinetics.period, kinetics

        def frozen(t: float, u: Floats) -> Dispersion:
            return Dispersion(model, {**kinetics.constants, "t": t}, u)

        super().__init__(model, {**kinetics.constants, "t": 0.0}, densities, lowest)
        self._factors: list[tuple[float | Event, list[Dispersion]]] = []
        for part, _ in kinetics.course(densities):
            if isinstance(part, UniformJump):
                self._factors.append((part.event, [frozen(part.t, part.before)]))
            else:
                self._factors += _steps(part, frozen, "t" in model.uses(), halved)

    def refined(self) -> "PulsedDispersion":
        other = PulsedDispersion(self._kinetics, self._densities, self._lowest, halved=True)
        other.multipliers = super().refined().multipliers
        return other

    def eigenvalues(
        self, k: NDArray, angle: float = 0.0, among: Among = ALL
    ) -> NDArray[np.complex128]:
        identity = np.eye(len(self._model.species))[among][:, among]
        product: NDArray = identity * np.ones((len(k), 1, 1), dtype=complex)
        logs: NDArray = np.zeros(len(k))
        for action, states in self._factors:
            for state in states:  # a kernel's transform is the same at all times
                state.multipliers = self.multipliers
            if isinstance(action, Event):
                product = states[0].jump(action, k, angle)[:, among][:, :, among] @ product
                continue
            first, second = (
                action * state.matrices(k, angle)[:, among][:, :, among] for state in states
            )
            for a, b in (_BLEND, _BLEND[::-1]):
                exponent = a * first + b * second
                top = np.linalg.eigvals(exponent).real.max(axis=1)
                product = scipy.linalg.expm(exponent - top[:, None, None] * identity) @ product
                logs += top
        values = np.linalg.eigvals(product if k.any() else product.real).astype(complex)
        return (np.log(np.where(values == 0, _ATOL, values)) + logs[:, None]) / self._period

    @property
    def typical_rate(self) -> float:
        return max(super().typical_rate, 1 / self._period)

    def flips(self, rate: complex) -> bool:
        return math.isclose(abs(rate.imag) * self._period, math.pi, rel_tol=_SAME)
