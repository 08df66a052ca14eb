"""The tangent equations: what the model's terms do to the derivatives of a state."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.inputs.environment import UNCHANGED, Parameters
from fempop.discretisation.system.fields import FieldEquation
from fempop.discretisation.system.pulses import EventSlopes, assigned
from fempop.discretisation.system.seeding import Seeding
from fempop.model.events import Event
from fempop.solvers.factors import Factors
from fempop.solvers.options import Options
from fempop.solvers.replay import ReplaySolver

type Tangents = Floats
"""For each parameter, the derivative of a state."""


class TangentSystem:
    def __init__(self, problem: DiscreteProblem) -> None:
        amplified = np.flatnonzero(Seeding(problem.equations).amplified).tolist()
        self.problem, self.equations = problem, problem.equations.with_tails(amplified)
        self._linear = ReplaySolver(self.equations, Options.none(), factorised=True)
        self._event_slopes = EventSlopes(self.equations)
        self.begin({})

    def begin(self, differences: Mapping[str, float]) -> None:
        """Take up new values of the parameters, with a step for each that has a tangent."""
        self.differences = differences
        self._field_factors: dict[int, Factors] = {}
        self._boundaries: dict[int, Floats] = {}

    def _differenced(self, values: Callable[[Parameters], Floats]) -> Floats:
        """Centrally, since a step may be long."""
        slopes, shifted = [], self.equations.environment.shifted
        for name, step in self.differences.items():
            above = np.array(values(shifted(name, step)))
            slopes.append((above - values(shifted(name, -step))) / (2 * step))
        return np.array(slopes) if slopes else np.zeros((0, *values(UNCHANGED).shape))

    def initial(self) -> tuple[Owned, Tangents]:
        equations, environment = self.equations, self.equations.environment
        x = self.problem.initial_state()
        v = np.zeros((len(self.differences), *x.shape))
        for name, tree in self.problem.model.initial.items():
            if not tree.names.isdisjoint(self.differences):
                v[:, equations.names.index(name)] = self._differenced(
                    lambda p, tree=tree: environment.sites.to_owned(
                        environment.evaluate(tree, 0.0, parameters=p)
                    )  # type: ignore[misc]
                )
        self.fix(0.0, x, v)
        return x, v

    def fix(self, t: float, x: Owned | None, v: Tangents | None = None) -> None:
        """Put in the Dirichlet values, and their derivatives."""
        equations = self.equations
        for row, fixed in equations.fixed.items():
            if x is not None:
                x[row, fixed.nodes] = fixed.at(t)
            if v is not None:
                if row not in self._boundaries or equations.time_dependent:
                    self._boundaries[row] = self._differenced(functools.partial(fixed.at, t))
                v[:, row, fixed.nodes] = self._boundaries[row]

    def factors(self, t: float, x: Owned, shift: float, row: int | None = None) -> Factors:
        """Of the sparse part of J + shift M, or of the block of one `row`."""
        return self._linear.at(t, x, shift).factors(row)

    def _field_inverse(self, row: int, t: float, x: Owned, loads: Floats) -> Floats:
        """A field's own block is the same throughout a run."""
        if row not in self._field_factors:
            self._field_factors[row] = self.factors(t, x, 0.0, row)
        return np.array([self._field_factors[row].solve(load) for load in loads])

    def solve_field(self, field: FieldEquation, t: float, x: Owned) -> None:
        field.solve_by(t, x, lambda load: self._field_inverse(field.row, t, x, load[None])[0])

    def residuals(self, t: float, x: Owned, v: Tangents, all_fields: bool = False) -> Tangents:
        """The derivatives of R. It first gives `v` the derivatives of the fields, in place."""
        equations = self.equations
        if not len(v):
            return v
        linear = self._linear.at(t, x)
        loads = np.array(
            [equations.parameter_derivative(t, x, *each) for each in self.differences.items()]
        )
        for field in equations.fields if all_fields else equations.driving:
            row = field.row
            v[:, row] = 0
            sources = np.array([linear(each)[row] for each in v]) + loads[:, row]
            v[:, row] = -self._field_inverse(row, t, x, sources)
        for load, each in zip(loads, v, strict=True):
            load += linear(each)
        return loads

    def solve_fields(self, t: float, x: Owned, v: Tangents) -> None:
        """All of them, in place."""
        if self.equations.fields:
            for field in self.equations.fields:
                self.solve_field(field, t, x)
            self.residuals(t, x, v, all_fields=True)

    def jumped(self, event: Event, t: float, x: Owned, v: Tangents) -> tuple[Owned, Tangents]:
        equations, environment = self.equations, self.equations.environment
        self.solve_fields(t, x, v)
        after, local = self._event_slopes(event, t, x, v), equations.space.numbering.spread(x)
        for name, tree in event.assignments.items():
            values = functools.partial(self._event_slopes.pointwise(tree).values, t, local)
            for new, direct in zip(after, self._differenced(values), strict=True):
                new[equations.names.index(name)] += environment.sites.to_owned(direct)
        x = assigned(equations, event, t, x)
        self.fix(t, x, after)
        return x, after

    def close(self) -> None:
        self._linear.close()
