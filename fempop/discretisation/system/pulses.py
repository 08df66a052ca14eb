"""What events do to a state, and how much they could multiply a species that is rare."""

import math

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.system.checks import Check, Validator
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.seeding import Seeding
from fempop.expressions.tree import Expr, substitute
from fempop.model.events import Event
from fempop.model.fields import uniform_values
from fempop.parallel import reduce


def assigned(equations: Equations, event: Event, t: float, x: Owned) -> Owned:
    """The state with the species that the event sets. Its fields are still those from before."""
    environment, space, after = equations.environment, equations.space, x.copy()
    local, table = space.numbering.spread(x), event.table.table("set")
    for name, expression in event.assignments.items():
        row = equations.names.index(name)
        values = Pointwise(environment, expression).values(t, local)
        is_free = bool(equations.is_signed[row]) or space.degree > 1
        check = Check(table, name, expression, may_be_negative=is_free)
        Validator(environment, [check]).validate(t, x)
        after[row] = environment.sites.to_owned(values if is_free else np.maximum(values, 0))
    return after


class EventSlopes:
    """The derivative of `assigned`."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._known: dict[Expr, Pointwise] = {}

    def pointwise(self, assignment: Expr) -> Pointwise:
        if assignment not in self._known:
            self._known[assignment] = Pointwise(self._equations.environment, assignment)
        return self._known[assignment]

    def __call__(self, event: Event, t: float, x: Owned, changes: Floats) -> Floats:
        """What the event makes of each of a stack of small changes to `x`."""
        equations, after = self._equations, changes.copy()
        sites, spread = equations.environment.sites, equations.space.numbering.spread
        local, at_sites = spread(x), [spread(each)[:, sites.dofs] for each in changes]
        for name, assignment in event.assignments.items():
            slopes = self.pointwise(assignment).slopes(t, local)
            for new, old in zip(after, at_sites, strict=True):
                change = sum((slope * old[column] for column, slope in slopes.items()), 0 * old[0])
                new[equations.names.index(name)] = sites.to_owned(change)
        return after


class Pulses:
    """An upper bound on the e-foldings that each event gives each species."""

    def __init__(
        self, equations: Equations, seeding: Seeding, t: float, x: Owned, end: float
    ) -> None:
        self._events, self._end, count = equations.model.events, end, equations.species_count
        self._gains = np.zeros((len(self._events), count))
        sources = uniform_values(field for field in equations.model.fields if not field.is_total)
        for gains, event in zip(self._gains, self._events, strict=True):
            for name, expression in event.assignments.items():
                row, rare = equations.names.index(name), x.copy()
                kin = [n for n in range(count) if n == row or seeding.reaches[row, n]]
                rare[kin] = 0
                pointwise = Pointwise(equations.environment, substitute(expression, sources))
                slopes = pointwise.slopes(t, equations.space.numbering.spread(rare))
                factors = np.sum([np.abs(slopes[n]) for n in kin if n in slopes], axis=0)
                gains[row] = math.log(float(np.max(factors, initial=1)))
        if self._events:
            self._gains = reduce(equations.comm, self._gains, MPI.MAX)
        span = max(end - t, np.finfo(float).tiny)
        rates = [1 / e.every if e.every else e.count(t, end) / span for e in self._events]
        self.rates: Floats = np.array(rates) @ self._gains
        """For each species, their mean over time."""

    def ahead(self, t: float) -> Floats:
        """Those that may come sooner than the `rates` say."""
        counts = [1 if event.every else event.count(t, self._end) for event in self._events]
        return np.array(counts) @ self._gains
