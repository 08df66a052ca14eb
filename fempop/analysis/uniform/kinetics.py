"""The model with space taken out, and its non-negative equilibria."""

import itertools
from collections.abc import Mapping

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fempop.errors import InputError
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import Program
from fempop.expressions.tree import substitute, symbol
from fempop.model.fields import uniform_values
from fempop.model.model import Model

_MOST_SPECIES = 10
"""Each subset of the species is searched, so the work doubles with each."""
_STARTS = 300
"""Newton's method starts from so many states on each face."""
_WIDE = 9
"""Half of them lie within so many decades of a density of 1, to suit any unit."""
_NARROW = 2
"""The rest lie within so many, as most equilibria do."""
_SPREADS = (0.5, 2, 6)
"""In each start, the species differ by up to one of these counts of decades."""
_STEP_LIMITS = (0.2, 20)
"""An iteration multiplies a density by a factor within these limits."""
_MOST_ITERATIONS = 80
"""So many cross 50 decades."""
_ROUND_OFF = 1e-14
"""A smaller update changes nothing."""
_RANK_CUTOFF = 1e-13
"""Smaller singular values are dropped from an update."""
_SMALL_DEFECT = 1e-10
"""An equilibrium has no greater defect."""
_SMALL_STEP = 1e-6
"""Nor a longer last step: a rate that only tends to zero has a small defect too."""
_FINITE = 1e30
"""A density further from 1 is on its way to zero or to infinity."""
_DEFECT_WEIGHT = 1e-3
"""A row that has no slope is scaled by this share of its defect, so that it is no root."""
_SAME = 1e-5
"""Equilibria this near, relatively, are one. A double root has only half the digits."""
_SINGULAR = 1e-9
"""A rate below this share of the others is zero."""
_REAL = 1e-7
"""So is a frequency below this share, into which round-off can split a double rate."""
_LAW_SAMPLES = 40
"""Conserved totals are sought from so many more states than there are species."""
_LAW_SPREAD = 4
"""Those lie up to so many e-foldings from the means."""
_CONSERVED = 1e-11
"""A total is conserved if its rate is below this share of its parts' in all of them."""
_SEED = 5


class Kinetics:
    """Arrays of densities have the species along their last axis.

    If the kinetics conserve a total, equilibria come in families; `means` then picks one of each.
    """

    def __init__(self, model: Model, constants: Mapping[str, float], means: NDArray | None) -> None:
        self.names = [species.name for species in model.species]
        self.is_signed = np.array([species.is_signed for species in model.species])
        self._constants, self._means, self._table = constants, means, model.table
        uniform = uniform_values(model.fields)
        rates = [substitute(species.reaction, uniform) for species in model.species]
        inputs = list(map(symbol, [*self.names, *constants]))
        self._rates = Program(rates, inputs)
        self._slopes = Program(
            [derivative(rate, name) for rate in rates for name in self.names], inputs
        )
        self._laws = self._conservation_laws()

    def _run(self, program: Program, u: NDArray) -> NDArray[np.float64]:
        values = program([*np.moveaxis(u, -1, 0), *self._constants.values()])
        return np.stack([np.broadcast_to(value, u.shape[:-1]) for value in values], axis=-1)

    def rates(self, u: NDArray) -> NDArray[np.float64]:
        return self._run(self._rates, u)

    def jacobian(self, u: NDArray) -> NDArray[np.float64]:
        return self._run(self._slopes, u).reshape(*u.shape, len(self.names))

    def _conservation_laws(self) -> NDArray[np.float64]:
        size = self._means.max() or 1 if self._means is not None else 1
        spread = np.random.default_rng(_SEED).uniform(
            -_LAW_SPREAD, _LAW_SPREAD, (_LAW_SAMPLES + len(self.names), len(self.names))
        )
        samples = np.nan_to_num(self.rates(size * np.exp(spread)), posinf=0, neginf=0)
        samples /= np.abs(samples).max(axis=1, keepdims=True) + np.finfo(float).tiny
        sizes = np.abs(samples).max(axis=0)
        sizes[sizes == 0] = 1
        _, singular, directions = scipy.linalg.svd(samples / sizes)
        laws = directions[singular < _CONSERVED] / sizes
        if len(laws) and self._means is None:
            message = (
                "the kinetics conserve a total, so the uniform state depends on the "
                "initial data. Give them."
            )
            raise self._table.error("initial", message)
        return laws

    def equilibria(self) -> list[NDArray[np.float64]]:
        """Those with the most species first. Newton's method starts from all over each face."""
        count = len(self.names)
        if count > _MOST_SPECIES:
            raise InputError(
                f"equilibria are found for at most {_MOST_SPECIES} species. Use `stability`."
            )
        found: list[NDArray] = []
        random = np.random.default_rng(_SEED)
        for face in itertools.product(*([True] if s else [True, False] for s in self.is_signed)):
            levels = np.append(
                random.uniform(-_WIDE, _WIDE, _STARTS // 2),
                random.uniform(-_NARROW, _NARROW, _STARTS // 2),
            )
            widths = random.choice(_SPREADS, (_STARTS, 1))
            starts = 10 ** (levels[:, None] + widths * random.uniform(-1, 1, (_STARTS, count)))
            if self.is_signed.any():
                starts *= np.where(self.is_signed, random.choice([-1, 1], starts.shape), 1)
            distinct: list[NDArray] = []
            for u in self.refine(starts * face):
                if not any(np.allclose(u, other, rtol=_SAME, atol=0) for other in distinct):
                    distinct.append(u)
            isolated = [u for u in distinct if not self.is_degenerate(u)]
            family = sorted((u for u in distinct if self.is_degenerate(u)), key=tuple)
            found += sorted([*isolated, *family[len(family) // 2 :][:1]], key=tuple)
        return sorted(found, key=lambda u: -np.count_nonzero(self.present(u)))

    def present(self, u: NDArray) -> NDArray[np.bool_]:
        """A signed species is never absent."""
        return (u > 0) | self.is_signed

    def _scales(self, u: NDArray, present: NDArray) -> NDArray[np.float64]:
        """What the steps of Newton's method are shares of."""
        return np.where(self.is_signed, np.abs(u) + 1, u)[:, present]

    def is_degenerate(self, u: NDArray) -> bool:
        present = self.present(u)
        if not present.any():
            return False
        singular = np.linalg.svd(self._system(u[None], present)[1][0], compute_uv=False)
        return bool(singular.min() < _SINGULAR)

    def _system(self, u: NDArray, present: NDArray) -> tuple[NDArray, NDArray]:
        """Growth per head, and conserved totals, against log densities; each row has size 1."""
        kept = self._scales(u, present)
        defects = self.rates(u)[:, present] / kept
        slopes = self.jacobian(u)[:, present][:, :, present] * kept[:, None, :] / kept[:, :, None]
        slopes -= defects[:, :, None] * np.diag(~self.is_signed[present])
        if len(self._laws):
            defects = np.concatenate([defects, (u - self._means) @ self._laws.T], axis=1)
            slopes = np.concatenate([slopes, self._laws[:, present] * kept[:, None, :]], axis=1)
        sizes = np.abs(slopes).max(axis=2) + np.abs(defects) * _DEFECT_WEIGHT + np.finfo(float).tiny
        return defects / sizes, slopes / sizes[:, :, None]

    def refine(self, starts: NDArray) -> NDArray[np.float64]:
        """The equilibria that Newton reaches from these starts, which share their zeros."""
        u, present = starts.copy(), self.present(starts[0])
        with np.errstate(all="ignore"):
            if present.any():
                for _ in range(_MOST_ITERATIONS):
                    defects, slopes = (
                        np.nan_to_num(a, posinf=0, neginf=0) for a in self._system(u, present)
                    )
                    steps = -(np.linalg.pinv(slopes, rcond=_RANK_CUTOFF) @ defects[:, :, None])[
                        :, :, 0
                    ]
                    if np.abs(steps).max() < _ROUND_OFF:
                        break
                    # Newton's step in the densities themselves, kept from crossing zero.
                    least = np.where(self.is_signed[present], -_STEP_LIMITS[1], _STEP_LIMITS[0])
                    u[:, present] += self._scales(u, present) * (
                        np.clip(1 + steps, least, _STEP_LIMITS[1]) - 1
                    )
                good = (np.abs(self._system(u, present)[0]).max(axis=1) < _SMALL_DEFECT) & (
                    np.abs(steps).max(axis=1) < _SMALL_STEP
                )
                least, most = self._scales(u, present).min(axis=1), np.abs(u).max(axis=1)
                u = u[good & (least > 1 / _FINITE) & (most < _FINITE)]
                u[self.is_signed & (np.abs(u) < _ROUND_OFF)] = 0
            elif self._means is not None and np.any(self._laws @ self._means):
                return u[:0]
            return u[(self.rates(u)[:, ~present] == 0).all(axis=1)]


def classify(eigenvalues: NDArray, typical_rate: float) -> str:
    """The type of an equilibrium of the kinetics."""
    if np.any(np.abs(eigenvalues.real) < _SINGULAR * typical_rate):
        return "non-hyperbolic"
    if eigenvalues.real.min() < 0 < eigenvalues.real.max():
        return "saddle"
    spirals = abs(eigenvalues[eigenvalues.real.argmax()].imag) > _REAL * typical_rate
    return (
        f"{'stable' if eigenvalues.real.max() < 0 else 'unstable'} {'focus' if spirals else 'node'}"
    )
