"""Linear stability of a state, and the invasion of the species that it lacks."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.analysis.stability.neutral import Symmetries
from fempop.analysis.stability.warnings import warnings
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.parallel import reduce
from fempop.solvers.eigen.shifted import SolverChoices
from fempop.solvers.eigen.spectrum import Eigenvalue, Rightmost, Spectrum
from fempop.solvers.linear import LinearSolver
from fempop.solvers.options import Options
from fempop.solvers.scales import largest, natural_units

# A mode slides a pattern if translations make up this share of its square. The mesh takes the rest.
_MOSTLY = 0.7
# Each unstable mode must be found to be counted, so there is a limit to how many are.
MOST_MODES = 40


class Stability(NamedTuple):
    spectrum: Spectrum | None
    eigenvalues: list[Eigenvalue]
    neutral: list[str | None]
    """For each eigenvalue: "translation", "rotation", "conserved total", or None."""
    unresolved: complex | None
    """A place that may hold an eigenvalue that should have been among them."""

    @property
    def values(self) -> NDArray[np.complex128]:
        return np.array([each.value for each in self.eigenvalues])

    @property
    def noise(self) -> float:
        """The size below which some of the rates cannot be told from zero."""
        return max(each.noise for each in self.eigenvalues)

    @property
    def non_neutral(self) -> list[int]:
        """The places of the eigenvalues that decide stability."""
        return [n for n, label in enumerate(self.neutral) if label is None]

    @property
    def deciding(self) -> Rightmost:
        """The leading eigenvalue that is not neutral, or else the last neutral one."""
        first = self.eigenvalues[self.non_neutral[0] if self.non_neutral else -1]
        hidden = self.unresolved is not None and (
            not self.non_neutral or self.unresolved.real > first.value.real
        )
        return Rightmost([first], self.unresolved if hidden else None)

    @property
    def leading(self) -> complex:
        return self.deciding.leading.value if self.non_neutral else 0j

    @property
    def growth(self) -> float:
        """The leading growth rate; exactly 0 if it cannot be told from that."""
        return self.deciding.leading.growth if self.non_neutral else 0.0

    @property
    def unstable_count(self) -> int:
        return sum(self.eigenvalues[n].growth > 0 for n in self.non_neutral)

    @property
    def verdict(self) -> str:
        return "unstable" if self.growth > 0 else "stable" if self.growth < 0 else "marginal"

    def warnings(self, count: int) -> list[str]:
        """What is in doubt about the first `count` eigenvalues, and about the verdict."""
        shown = [
            self.eigenvalues[n] for n in self.non_neutral if n < count or n == self.non_neutral[0]
        ]
        return warnings(Rightmost(shown, self.unresolved))

    def warning_about_signs(self) -> str | None:
        """What is in doubt about the leading eigenvalue, or about how many are unstable."""
        relevant = [self.eigenvalues[n] for n in self.non_neutral[: self.unstable_count + 1]]
        edge = min((each.value.real for each in relevant), default=-np.inf)
        hidden = self.unresolved if self.unresolved and self.unresolved.real > edge else None
        return next(iter(warnings(Rightmost(relevant, hidden), sign_matters=False)), None)


class Analyser:
    """Holds the solvers that serve for any number of states of one problem."""

    def __init__(self, problem: DiscreteProblem, options: Options) -> None:
        self.problem, self.equations = problem, problem.equations
        self._settings = SolverChoices(options, problem.settings.preconditioner)
        self.symmetries = Symmetries(self.equations)

    @functools.cached_property
    def linear(self) -> LinearSolver:
        return LinearSolver(self.equations, *self._settings)

    def stability(self, x: Owned, count: int) -> Stability:
        """At least `count` eigenvalues, beside the neutral ones, if there are so many."""
        units = natural_units(self.equations, x)
        self.symmetries.follow(x, units)
        spectrum = Spectrum(self.equations, x, units, self._settings)
        laws, slides = self.symmetries.conserved(x, units), self.symmetries.translations(x, units)
        motion = self.symmetries.motion
        found, unresolved = spectrum.rightmost(count + len(laws) + len(slides))
        neutral: list[str | None] = [None] * len(found)
        slowest = sorted(range(len(found)), key=lambda n: abs(found[n].value))
        for n in slowest:
            wanting = neutral.count(motion) < len(slides)
            if wanting and self._sliding(found[n].mode(), slides, units) > _MOSTLY:
                neutral[n] = motion
        for n in [n for n in slowest if neutral[n] is None][: len(laws)]:
            if abs(found[n].value) < found[n].blur:
                neutral[n] = "conserved total"
        return Stability(spectrum, found, neutral, unresolved)

    def past_unstable(self, x: Owned, count: int, spare: int) -> Stability:
        """With `spare` eigenvalues more than are unstable, but no more than `MOST_MODES`."""
        while True:
            found = self.stability(x, count)
            wanted = min(found.unstable_count + spare, MOST_MODES)
            if wanted <= count or len(found.non_neutral) < count:
                return found
            count = wanted

    def _sliding(self, mode: NDArray, slides: list[NDArray], units: NDArray) -> float:
        """The share of a mode's square that translates the state."""
        space = self.equations.space
        square = (np.abs(mode / units * self.equations.free) ** 2).sum(axis=0) @ space.node_volumes
        overlaps = reduce(space.comm, [(mode * weights).sum() for weights in slides])
        along = (np.abs(overlaps) ** 2).sum()
        return float(along * space.measure / reduce(space.comm, square))

    def invasions(self, x: Owned, spectrum: Spectrum | None = None) -> dict[str, Rightmost]:
        """The leading eigenvalue, when rare, of each species that is absent and has no source.

        Absent species that feed each other, such as the stages of one population, share one.
        """
        from scipy.sparse.csgraph import connected_components

        equations, count = self.equations, self.equations.species_count
        sizes = largest(equations.comm, x[:count]) + largest(
            equations.comm, equations.residual(0.0, x)[:count]
        )
        absent, present = np.flatnonzero(sizes == 0), np.flatnonzero(sizes > 0)
        if not len(absent):
            return {}
        spectrum = spectrum or Spectrum(equations, x, natural_units(equations, x), self._settings)
        feeds = spectrum.couplings()
        groups = connected_components(feeds, connection="strong")[1]
        found: dict[int, Rightmost] = {}
        for group in np.unique(groups[absent]):
            rows = absent[groups[absent] == group]
            if equations.is_signed[rows].any():
                continue  # zero is then no absence
            if group in groups[present] or feeds[np.ix_(rows, present)].any():
                continue  # a resident would make it, if the resident changed
            if (rightmost := spectrum.rightmost(1, list(rows))).eigenvalues:
                found |= dict.fromkeys(rows, rightmost)
        return {equations.names[row]: found[row] for row in sorted(found)}

    def close(self) -> None:
        if "linear" in vars(self):
            self.linear.close()


def invasion_of(invader: str, invasions: Mapping[str, Rightmost]) -> Rightmost:
    """The invader's entry in `Analyser.invasions`, which it must have."""
    if invader not in invasions:
        raise InputError(
            f"invader: {invader} cannot be absent, since something other than itself produces it. "
            "Leave the invader out, and look at the leading eigenvalue."
        )
    return invasions[invader]
