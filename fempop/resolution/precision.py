"""Warns when densities too faint for the steps to follow grow until they decide the outcome."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fempop.analysis.uniform.dispersion import Dispersion
from fempop.arrays import Floats, Mask
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.model.fields import Average
from fempop.parallel import anywhere, reduce
from fempop.solvers.scales import TINY
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer

_ROUND_OFF = 1e-13
"""A step that changes no species by this share of its maximum has shown nothing but round-off."""
_CALM = 1e-3
"""Land is calm until some species has moved by this share of its maximum."""
_FOLDINGS = 18
"""In so many e-foldings of an instability, round-off grows to a hundredth of that. The tail of a
real front rises twice as fast, and so ends the calm in twelve."""
_QUICKENED = 1e3
"""An instability ends the calm at over so many times its slowest pace, as a slow drift does not."""
_LEVEL = 0.02
"""Round-off ends the calm in land that is level to this share, as a front or a pattern is not."""
_AROUND = 5
"""That is judged within so many of the model's lengths."""
_MOST_STATES = 16
"""The instability of so many states is looked for, since each costs a dispersion relation."""
_STATE_DIGITS = 2
"""States are one if they agree to so many decimals of each species' maximum."""
_TIMES = 7
"""An instability that depends on time is averaged over so many moments."""
_PATTERN = 1e-2
"""A species has a pattern once it varies by this share of its peak."""
_CUTOFF_LAG = 0.006
"""A tail that ends at ε slows a pulled front by π²/(2 ln²ε) (Brunet and Derrida, 1997)."""
_CUTOFF_FELT = 250
"""That lag sets in as exp(−this / e-foldings), which lies above what Fisher's front shows."""


class _Instability(NamedTuple):
    rate: float = 0.0
    length: float = 0.0
    """The longest distance over which the model acts."""


class PrecisionCheck(Observer):
    """It may follow several loops in turn. Every rank calls `warn` with the same text, once."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._told = warn, set[str]()
        self._problem: DiscreteProblem | None = None
        self._known: dict[tuple[float, ...], _Instability] = {}
        self._must_stay_uniform = False

    def start(self, loop: TimeLoop) -> None:
        if self._problem is None:
            self._must_stay_uniform = _is_uniform(loop.problem) and _spread(loop) <= _ROUND_OFF
        if loop.problem is not self._problem:
            self._problem, self._t, self._last = loop.problem, loop.t, _species(loop)
            self._anchor = self._last.copy()
            """Each node's state when it became calm."""
            self._since = np.full(loop.x.shape[1], loop.t)
            """That time, or the last at which nothing but round-off changed the node."""
            self._slowest = np.full(loop.x.shape[1], np.inf)

    def _tell(self, kind: str, text: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            self._warn(text)

    def observe(self, loop: TimeLoop) -> None:
        if "round-off" not in self._told and loop.t > self._t and self._is_seeded_by_errors(loop):
            self._tell(
                "round-off",
                f"By t = {loop.t:.4g}, errors as small as round-off had grown in an unstable "
                "state, so they decide when and how it breaks up. Give the initial data the "
                "disturbance that you mean, as with `+ normal(0, 1e-3)`; or end the run earlier.",
            )
        for name in loop.extinctions.recoveries:
            self._tell(
                f"recovery of {name}",
                f"By t = {loop.t:.4g}, {name} could have recovered from densities too small to be "
                "followed, so its numbers from then on are unknown. Set time.atol = 0, which "
                "follows it down to 1e-280; or give time.extinction, if it should die out.",
            )

    def _is_seeded_by_errors(self, loop: TimeLoop) -> bool:
        if self._must_stay_uniform and _spread(loop) > _PATTERN:
            return True
        t, u, sizes = loop.t, _species(loop), loop.sizes[:, None] + TINY
        change = (np.abs(u - self._last) / sizes).max(axis=0)
        pace, self._t, self._last = change / (t - self._t), t, u
        ends = (np.abs(u - self._anchor) > _CALM * sizes).any(axis=0)
        suspect = self._suspect(loop, ends & (pace > _QUICKENED * self._slowest))
        np.minimum(self._slowest, pace, out=self._slowest)
        np.copyto(self._anchor, u, where=ends)
        self._slowest[ends], self._since[ends | (change < _ROUND_OFF)] = np.inf, t
        return any(_is_level(loop, *each) for each in loop.comm.allgather(suspect) if each)

    def _suspect(self, loop: TimeLoop, among: Mask) -> tuple[Floats, Floats, float] | None:
        """Of these nodes, the one that was calm for longest, if round-off had time to end that.

        It gives the place, the state and the model's length there.
        """
        if not among.any():
            return None
        node = int(np.flatnonzero(among)[self._since[among].argmin()])
        state, since = self._anchor[:, node], float(self._since[node])
        # A thinner species would look level whatever its shape, as a tail in a flow does.
        state = np.where(np.abs(state) > _LEVEL * loop.sizes, state, 0)
        key = tuple(np.round(state / (loop.sizes + TINY), _STATE_DIGITS).tolist())
        if key not in self._known and len(self._known) < _MOST_STATES:
            self._known[key] = _instability(loop, node, state, since)
        rate, length = self._known.get(key, _Instability())
        if rate * (loop.t - since) < _FOLDINGS:
            return None
        space = loop.problem.space
        return space.points[space.numbering.owned[node]], state, length


def cutoff_error(loop: TimeLoop) -> float:
    """A bound on the relative error in totals, from fronts whose tails round-off has ended."""
    foldings = loop.stepper.control.departure_foldings + TINY
    return loop.problem.space.dimension * _CUTOFF_LAG * float(np.exp(-_CUTOFF_FELT / foldings))


def _species(loop: TimeLoop) -> Floats:
    return loop.x[: len(loop.sizes)].copy()


def _spread(loop: TimeLoop) -> float:
    """The greatest range of any species, as a share of its peak."""
    u, peaks = loop.x[: len(loop.sizes)], np.maximum(loop.sizes, loop.stepper.control.peaks)
    ends = [u.max(axis=1, initial=-np.inf), -u.min(axis=1, initial=np.inf)]
    return float(np.max(reduce(loop.comm, ends, MPI.MAX).sum(axis=0) / (peaks + TINY)))


def _is_level(loop: TimeLoop, place: Floats, state: Floats, length: float) -> bool:
    space = loop.problem.space
    near = np.linalg.norm(space.points[space.numbering.owned] - place, axis=1) <= _AROUND * length
    gaps = np.abs(loop.x[: len(state), near].T - state)
    return not anywhere(loop.comm, np.any(gaps > _LEVEL * loop.sizes))


def _is_uniform(problem: DiscreteProblem) -> bool:
    """Whether the model is sure to keep a uniform state uniform."""
    model, space = problem.model, problem.space
    gradients = {field.name for field in model.fields if field.is_gradient}
    drifts = any({part.name for part in s.velocity} - gradients for s in model.species)
    loses = any(isinstance(f, Average) and not f.kernel.renormalise for f in model.fields)
    return space.has_geometry and not (
        model.uses() & problem.equations.environment.arrays.keys()
        or problem.extra
        or any(species.conditions for species in model.species)
        or ((drifts or loses) and len(space.domain.periodic) < space.dimension)
    )


def _instability(loop: TimeLoop, node: int, state: Floats, since: float) -> _Instability:
    """The growth rate of the fastest wave among the species that are present in this state.

    The others have a tail, whose relative error stays small. Only this rank takes part.
    """
    equations, present = loop.equations, np.flatnonzero(state).tolist()
    if not present:
        return _Instability()
    environment, model, rates = equations.environment, equations.model, []
    site = np.flatnonzero(environment.sites.dofs == equations.space.numbering.owned[node])[:1]
    constants = {**environment.constants, **equations.extents}
    constants |= {name: float(values[site].sum()) for name, values in environment.arrays.items()}
    for t in np.linspace(loop.t, since, _TIMES if equations.time_dependent else 1):
        try:
            relation = Dispersion(model, {**constants, "t": t}, state)
            k = relation.wavenumbers() if equations.space.has_geometry else np.zeros(1)
            rate = relation.eigenvalues(k, among=present).real.max(axis=1)
            for event in (event for event in model.events if event.every):
                factors = np.linalg.eigvals(relation.jump(event, k, 0.0)[:, present][:, :, present])
                rate += np.log(np.abs(factors).max(axis=1) + TINY) / (event.every or 1)
        except (InputError, np.linalg.LinAlgError):  # nothing is linear there
            return _Instability()
        rates.append(rate.max())
    length = max(relation.lengths(), default=0) * equations.space.has_geometry
    return _Instability(float(np.mean(rates)), length)
