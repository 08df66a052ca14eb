"""Linear stability of a state, and the invasion of the species that it lacks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.neutral import Symmetries
from fempop.discretisation.equations import Equations
from fempop.errors import InputError
from fempop.parallel import reduce
from fempop.solvers.eigen import rightmost
from fempop.solvers.linear import LinearSolver
from fempop.solvers.options import Options
from fempop.solvers.pencil import Pencil
from fempop.solvers.scales import largest


class Stability(NamedTuple):
    values: NDArray[np.complex128]
    modes: NDArray[np.complex128]
    neutral: list[str | None]
    """For each eigenvalue: "translation", "conserved total", or None."""
    noise: float
    """The size below which a rate cannot be told from zero."""

    @property
    def telling(self) -> list[int]:
        """The places of the eigenvalues that decide stability."""
        return [n for n, label in enumerate(self.neutral) if label is None]

    @property
    def leading(self) -> complex:
        return complex(self.values[self.telling[0]]) if self.telling else 0j

    @property
    def unstable_count(self) -> int:
        return int(np.count_nonzero(self.values[self.telling].real > self.noise))

    @property
    def verdict(self) -> str:
        if abs(self.leading.real) <= self.noise:
            return "marginal"
        return "unstable" if self.leading.real > 0 else "stable"


class Analyser:
    """Holds the solvers that serve for any number of states of one problem."""

    def __init__(self, equations: Equations, options: Options, method: str = "auto") -> None:
        self.equations = equations
        self.linear = LinearSolver(equations, options, method)
        self.symmetries = Symmetries(equations)

    def stability(self, x: NDArray, count: int) -> Stability:
        """At least `count` eigenvalues, beside the neutral ones, if there are so many."""
        equations, pencil = self.equations, Pencil(self.linear, x)
        laws = self.symmetries.conserved(x, pencil.units)
        slides = self.symmetries.translations(x, pencil.units)
        values, modes = rightmost(pencil, count + len(laws) + len(slides))
        noise = 1e-14 * pencil.fastest_rate + 1e-9 * np.abs(values).max()
        neutral: list[str | None] = [None] * len(values)
        for n in np.argsort(np.abs(values))[: len(laws)]:
            if abs(values[n]) < 1e3 * noise:
                neutral[n] = "conserved total"
        scaled = modes / pencil.units * equations.free
        squares = reduce(equations.comm, (np.abs(scaled) ** 2).sum(axis=1) @ equations.space.masses)
        likeness = np.zeros(len(values))
        for weights in slides:
            overlap = (modes * weights).sum(axis=(1, 2))
            likeness += (reduce(equations.comm, [overlap.real, overlap.imag]) ** 2).sum(axis=0)
        likeness *= equations.space.measure / squares
        for n in np.argsort(np.abs(values) + np.where(likeness > 0.7, 0, np.inf))[: len(slides)]:
            if likeness[n] > 0.7:
                neutral[n] = "translation"
        return Stability(values, modes, neutral, noise)

    def invasion_rates(self, x: NDArray) -> dict[str, float]:
        """The growth rate, when rare, of each species that is absent and has no source.

        Absent species that feed each other, such as the stages of one population, share one rate.
        """
        from scipy.sparse.csgraph import connected_components

        equations, count = self.equations, self.equations.species_count
        sizes = largest(equations.comm, x[:count]) + largest(
            equations.comm, equations.residual(0.0, x)[:count]
        )
        absent = np.flatnonzero(sizes == 0)
        if not len(absent):
            return {}
        pencil, feeds = Pencil(self.linear, x), np.zeros((len(x), len(x)), dtype=bool)
        for column in range(len(x)):
            push = np.zeros(x.shape)
            push[column] = np.abs(np.sin(np.arange(1, x.shape[1] + 1)))
            feeds[:, column] = largest(equations.comm, pencil.multiply(push)) > 0
        groups = connected_components(feeds[np.ix_(absent, absent)], connection="strong")[1]
        rates: dict[str, float] = {}
        for group in np.unique(groups):
            rows = absent[groups == group]
            if len(absent) < count and feeds[np.ix_(rows, np.flatnonzero(sizes > 0))].any():
                continue  # a resident would make it, if the resident changed
            # What feeds it through a field, as in nonlocal dispersal, must stay in the problem.
            fields = range(count, len(x)) if feeds[rows, count:].any() else ()
            rate = rightmost(Pencil(self.linear, x, [*rows, *fields]), 1).values[0].real
            rates |= {equations.names[row]: float(rate) for row in rows}
        return rates

    def close(self) -> None:
        self.linear.close()


def rate_of(invader: str, rates: Mapping[str, float]) -> float:
    """The invader's entry in `Analyser.invasion_rates`, which it must have."""
    if invader not in rates:
        raise InputError(
            f"invader: {invader} cannot be absent, since something other than itself produces it. "
            "Leave the invader out, and look at the leading eigenvalue."
        )
    return rates[invader]
