"""How observations scatter about what is expected."""

import abc
import math
from typing import ClassVar

import numpy as np
from scipy import special, stats
from scipy.optimize import minimize_scalar

from fempop.arrays import Floats, Mask

_LEAST = 1e-12
"""No expected count or chance is taken to be nearer than this to what is impossible."""
_EXACT = 1e-9
"""An estimated spread is at least this share of the data's size, so exact data have a
likelihood."""
_DISPERSIONS = (1e-4, 1e6)
"""Beyond the second, the negative binomial cannot be told from the Poisson."""


class Noise(abc.ABC):
    """Its methods take the observed values y, the expected μ, and each row's s, if it has a
    `key`."""

    key: ClassVar[str | None] = None
    is_estimable: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    wanted: ClassVar[str] = "finite"
    """The same in words: what is expected must be so."""

    def faults(self, y: Floats, s: Floats) -> dict[str, Mask]:
        """The rows that it could not have produced, by the reason."""
        return {"a negative count": y < 0} if self.is_count else {}

    @abc.abstractmethod
    def law(self, mean: Floats, s: Floats) -> stats.rv_continuous | stats.rv_discrete:
        """The frozen distribution."""

    @abc.abstractmethod
    def log_density(self, y: Floats, mean: Floats, s: Floats) -> Floats: ...

    @abc.abstractmethod
    def in_mean(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        """The slope of the log density in μ, and Fisher's information about μ."""

    def in_scale(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        """The same for s, where that can be fitted."""
        return 0 * y, 0 * y

    def best_scale(self, y: Floats, mean: Floats) -> float:
        """The likeliest s, where it `is_estimable`."""
        return math.nan

    def deviations(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        """From the mean, and their variances, on the scale on which the noise is symmetric."""
        law = self.law(mean, s)
        return y - law.mean(), law.var()


class Normal(Noise):
    key, is_estimable = "spread", True

    def law(self, mean: Floats, s: Floats) -> stats.rv_continuous:
        return stats.norm(mean, s)

    def log_density(self, y: Floats, mean: Floats, s: Floats) -> Floats:
        return -(((y - mean) / s) ** 2) / 2 - np.log(s * math.sqrt(math.tau))

    def in_mean(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        return (y - mean) / s**2, 1 / s**2

    def in_scale(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        return (((y - mean) / s) ** 2 - 1) / s, 2 / s**2

    def best_scale(self, y: Floats, mean: Floats) -> float:
        return max(math.sqrt(np.mean((y - mean) ** 2)), _EXACT * (np.abs(y).max() or 1))


class Lognormal(Normal):
    """What is expected is the median."""

    bounds, wanted = (_LEAST**8, math.inf), "finite, and not negative"

    def faults(self, y: Floats, s: Floats) -> dict[str, Mask]:
        return {"a value that is not above zero": y <= 0}

    def law(self, mean: Floats, s: Floats) -> stats.rv_continuous:
        return stats.lognorm(s, scale=mean)

    def log_density(self, y: Floats, mean: Floats, s: Floats) -> Floats:
        return super().log_density(np.log(y), np.log(mean), s) - np.log(y)

    def in_mean(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        return np.log(y / mean) / (s**2 * mean), 1 / (s * mean) ** 2

    def in_scale(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        return super().in_scale(np.log(y), np.log(mean), s)

    def best_scale(self, y: Floats, mean: Floats) -> float:
        return super().best_scale(np.log(y), np.log(mean))

    def deviations(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        return np.log(y / mean), s**2


class Poisson(Noise):
    is_count, bounds, wanted = True, (_LEAST, math.inf), "finite, and not negative"

    def law(self, mean: Floats, s: Floats) -> stats.rv_discrete:
        return stats.poisson(mean)

    def log_density(self, y: Floats, mean: Floats, s: Floats) -> Floats:
        return y * np.log(mean) - mean - special.gammaln(y + 1)

    def in_mean(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        return y / mean - 1, 1 / mean


class NegativeBinomial(Poisson):
    """Its variance is μ + μ²/s."""

    key, is_estimable = "dispersion", True

    def law(self, mean: Floats, s: Floats) -> stats.rv_discrete:
        return stats.nbinom(s, np.minimum(s / (s + mean), 1 - _LEAST / 1000))

    def log_density(self, y: Floats, mean: Floats, s: Floats) -> Floats:
        ways = -special.betaln(y + 1, s) - np.log(y + s)
        return ways - s * np.log1p(mean / s) + y * np.log(mean / (s + mean))

    def in_mean(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        variance = mean + mean**2 / s
        return (y - mean) / variance, 1 / variance

    def in_scale(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        slope = (
            special.digamma(y + s)
            - special.digamma(s)
            - np.log1p(mean / s)
            + (mean - y) / (s + mean)
        )
        return slope, slope**2  # whose mean has no closed form

    def best_scale(self, y: Floats, mean: Floats) -> float:
        def misfit(logarithm: float) -> float:
            return -float(self.log_density(y, mean, np.exp([logarithm])).sum())

        return math.exp(
            minimize_scalar(misfit, bounds=np.log(_DISPERSIONS), options={"xatol": _EXACT}).x
        )


class Binomial(Noise):
    """What is expected is the chance of a detection in one visit."""

    key, is_count, bounds = "visits", True, (_LEAST, 1 - _LEAST)
    wanted = "the chance of a detection in one visit, from 0 to 1"

    def faults(self, y: Floats, s: Floats) -> dict[str, Mask]:
        return super().faults(y, s) | {"no visit": s <= 0, "more detections than visits": y > s}

    def law(self, mean: Floats, s: Floats) -> stats.rv_discrete:
        return stats.binom(s.astype(int), mean)

    def log_density(self, y: Floats, mean: Floats, s: Floats) -> Floats:
        ways = -special.betaln(y + 1, s - y + 1) - np.log(s + 1)
        return ways + y * np.log(mean) + (s - y) * np.log1p(-mean)

    def in_mean(self, y: Floats, mean: Floats, s: Floats) -> tuple[Floats, Floats]:
        return (y - s * mean) / (mean * (1 - mean)), s / (mean * (1 - mean))


NOISES: dict[str, Noise] = {
    "normal": Normal(),
    "lognormal": Lognormal(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
}
