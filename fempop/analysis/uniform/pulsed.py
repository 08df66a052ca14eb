"""Uniform states that repeat with the model's period, and how fast waves grow on them."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import root

from fempop.analysis.uniform.dispersion import ALL, Among, Dispersion
from fempop.arrays import Floats
from fempop.expressions.evaluate import Program
from fempop.expressions.tree import ZERO, Expr, substitute, symbol
from fempop.model.calendar import calendar
from fempop.model.events import Event
from fempop.model.fields import uniform_values
from fempop.model.model import Model

_RTOL, _ATOL, _FEWEST_STEPS = 1e-10, 1e-40, 50
"""For one period. No step is longer than its share by the last, so that no season is missed."""
_DECADES, _LEAD_IN = (0, -1, 1, -3, 3), 10
"""Searches start so many decades from the initial means, both at once and so many periods on."""
_DEFECT, _SAME, _NEUTRAL, _FINITE = 1e-8, 1e-5, 1e-6, 30 * math.log(10)
"""A state repeats to the first share, and is another to the second. It is one of a family if a
multiplier is within the third of 1. It lies within 30 decades of 1."""
_MOST_CALLS = 100_000
"""A period that takes more evaluations is blowing up."""
_STEPS_PER_FOLDING, _STEPS = 3, (12, 400)
"""The linear equations take so many steps for each e-folding of the kinetics, within limits."""
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_BLEND = 0.25 + np.array([1, -1]) * math.sqrt(3) / 6
"""The times and the weights of the commutator-free Magnus method of order 4."""


class PulsedKinetics:
    """The model with space taken out. Its states are those at the start of a period."""

    def __init__(
        self, model: Model, constants: Mapping[str, float], means: NDArray | None, period: float
    ) -> None:
        self.names = [species.name for species in model.species]
        self.is_signed = np.array([species.is_signed for species in model.species])
        self.model, self.constants, self.period = model, constants, period
        self._means = np.ones(len(self.names)) if means is None else means
        self._calendar = calendar(model, period)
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

    def legs(self, u: Floats) -> Iterator[tuple[float, float, Callable, Event | None, Floats]]:
        """Each stretch of a period: its ends, its states, its event, and the state after that."""
        start, calls = 0.0, itertools.count()

        def rates(t: float, u: Floats) -> Floats:
            if next(calls) > _MOST_CALLS or not np.isfinite(found := self._rates(t, u)).all():
                raise FloatingPointError
            return found

        for end, event in [*self._calendar, (self.period, None)]:
            path: Callable = lambda _, u=u: u  # noqa: E731
            if end > start and not self._is_still:
                atol = np.where(self.is_signed, _RTOL * (np.abs(u).max() or 1), _ATOL)
                options = {"rtol": _RTOL, "atol": atol, "max_step": self.period / _FEWEST_STEPS}
                found = solve_ivp(rates, (start, end), u, "LSODA", dense_output=True, **options)
                if not found.success:
                    raise FloatingPointError
                path, u = found.sol, found.y[:, -1]
            u = u if event is None else self._jumps[event.name](end, u)
            yield start, end, path, event, u
            start = end

    def after(self, u: Floats, periods: int = 1) -> Floats:
        """NaN if it blows up."""
        with warnings.catch_warnings(action="ignore"):
            try:
                for _ in range(periods):
                    *_, (*_, u) = self.legs(u)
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


class PulsedDispersion(Dispersion):
    """Its rates are Floquet exponents: the logarithm of a period's multiplier, over the period."""

    def __init__(self, kinetics: PulsedKinetics, densities: Floats, lowest: float = 0.0) -> None:
        model, self._period = kinetics.model, kinetics.period

        def frozen(t: float, u: Floats) -> Dispersion:
            return Dispersion(model, {**kinetics.constants, "t": t}, u)

        super().__init__(model, {**kinetics.constants, "t": 0.0}, densities, lowest)
        self._factors: list[tuple[float | Event, list[Dispersion]]] = []
        for start, end, path, event, _ in kinetics.legs(densities):
            if end > start:
                looks = [frozen(t, path(t)) for t in np.linspace(start, end, _STEPS[0] + 1)[:-1]]
                samples = np.array([each.matrices(np.array([0, 1.0])) for each in looks])
                rate = np.abs(np.linalg.eigvals(samples[:, 0])).max()
                count = int(np.clip(_STEPS_PER_FOLDING * rate * (end - start), *_STEPS))
                count = 1 if np.all(samples == samples[0]) and "t" not in model.uses() else count
                step = (end - start) / count
                for times in start + step * (np.arange(count)[:, None] + _GAUSS):
                    self._factors.append((step, [frozen(t, path(t)) for t in times]))
            if event is not None:
                self._factors.append((event, [frozen(end, path(end))]))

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
