"""The model with space taken out, and its non-negative equilibria."""

import itertools
from collections.abc import Mapping

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fempop.errors import InputError
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import Program
from fempop.expressions.tree import ZERO, Expr, substitute, symbol
from fempop.model.model import Model

_STARTS = 300
_MOST_SPECIES = 10


class Kinetics:
    """Arrays of densities have the species along their last axis.

    If the kinetics conserve a total, equilibria come in families; `means` then picks one of each.
    """

    def __init__(self, model: Model, constants: Mapping[str, float], means: NDArray | None) -> None:
        self.names = [species.name for species in model.species]
        self._constants, self._means, self._table = constants, means, model.table
        uniform: dict[str, Expr] = {}
        for field in model.fields:
            is_gradient = getattr(field, "axis", None) is not None
            uniform[field.name] = ZERO if is_gradient else substitute(field.source, uniform)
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
        spread = np.random.default_rng(3).uniform(-4, 4, (40 + len(self.names), len(self.names)))
        samples = np.nan_to_num(self.rates(size * np.exp(spread)), posinf=0, neginf=0)
        samples /= np.abs(samples).max(axis=1, keepdims=True) + 1e-300
        sizes = np.abs(samples).max(axis=0)
        sizes[sizes == 0] = 1
        _, singular, directions = scipy.linalg.svd(samples / sizes)
        laws = directions[singular < 1e-11] / sizes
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
        random = np.random.default_rng(5)
        for face in itertools.product([True, False], repeat=count):
            levels = np.append(
                random.uniform(-9, 9, _STARTS // 2), random.uniform(-2, 2, _STARTS // 2)
            )
            widths = random.choice([0.5, 2, 6], (_STARTS, 1))
            starts = 10 ** (levels[:, None] + widths * random.uniform(-1, 1, (_STARTS, count)))
            distinct: list[NDArray] = []
            for u in self.refine(starts * face):
                if not any(np.allclose(u, other, rtol=1e-5, atol=0) for other in distinct):
                    distinct.append(u)
            isolated = [u for u in distinct if not self.is_degenerate(u)]
            family = sorted((u for u in distinct if self.is_degenerate(u)), key=tuple)
            found += sorted([*isolated, *family[len(family) // 2 :][:1]], key=tuple)
        return sorted(found, key=lambda u: -np.count_nonzero(u))

    def is_degenerate(self, u: NDArray) -> bool:
        present = u > 0
        if not present.any():
            return False
        singular = np.linalg.svd(self._system(u[None], present)[1][0], compute_uv=False)
        return bool(singular.min() < 1e-9)

    def _system(self, u: NDArray, present: NDArray) -> tuple[NDArray, NDArray]:
        """Growth per head, and conserved totals, against log densities; each row has size 1."""
        kept = u[:, present]
        defects = self.rates(u)[:, present] / kept
        slopes = self.jacobian(u)[:, present][:, :, present] * kept[:, None, :] / kept[:, :, None]
        slopes -= defects[:, :, None] * np.eye(kept.shape[1])
        if len(self._laws):
            defects = np.concatenate([defects, (u - self._means) @ self._laws.T], axis=1)
            slopes = np.concatenate([slopes, self._laws[:, present] * kept[:, None, :]], axis=1)
        sizes = np.abs(slopes).max(axis=2) + np.abs(defects) * 1e-3 + 1e-300
        return defects / sizes, slopes / sizes[:, :, None]

    def refine(self, starts: NDArray) -> NDArray[np.float64]:
        """The equilibria that Newton reaches from these starts, which share their zeros."""
        u, present = starts.copy(), starts[0] > 0
        with np.errstate(all="ignore"):
            if present.any():
                for _ in range(80):
                    defects, slopes = (
                        np.nan_to_num(a, posinf=0, neginf=0) for a in self._system(u, present)
                    )
                    steps = -(np.linalg.pinv(slopes, rcond=1e-13) @ defects[:, :, None])[:, :, 0]
                    if np.abs(steps).max() < 1e-14:
                        break
                    # Newton's step in the densities themselves, kept from crossing zero.
                    u[:, present] *= np.clip(1 + steps, 0.2, 20)
                good = (np.abs(self._system(u, present)[0]).max(axis=1) < 1e-10) & (
                    np.abs(steps).max(axis=1) < 1e-6
                )
                u = u[good & (u[:, present].min(axis=1) > 1e-30) & (u.max(axis=1) < 1e30)]
            elif self._means is not None and np.any(self._laws @ self._means):
                return u[:0]
            return u[(self.rates(u)[:, ~present] == 0).all(axis=1)]


def classify(eigenvalues: NDArray, pace: float) -> str:
    """The type of an equilibrium of the kinetics."""
    if np.any(np.abs(eigenvalues.real) < 1e-9 * pace):
        return "non-hyperbolic"
    if eigenvalues.real.min() < 0 < eigenvalues.real.max():
        return "saddle"
    spirals = abs(eigenvalues[eigenvalues.real.argmax()].imag) > 1e-7 * pace
    return (
        f"{'stable' if eigenvalues.real.max() < 0 else 'unstable'} {'focus' if spirals else 'node'}"
    )
