"""Finds the expression, and the place, at which a state makes the model meaningless."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.boundary import facet_sites, placed_conditions
from fempop.discretisation.environment import EVERYWHERE, Environment, Selection
from fempop.discretisation.equations import Equations
from fempop.discretisation.pointwise import Pointwise
from fempop.expressions.tree import Expr, symbol, walk
from fempop.parallel import together
from fempop.scenario.table import Table


class Check(NamedTuple):
    table: Table
    key: str
    expression: Expr
    where: Selection = EVERYWHERE
    may_be_negative: bool = True


def field_checks(equations: Equations) -> Iterator[Check]:
    for field, equation in zip(equations.model.fields, equations.fields, strict=True):
        yield Check(field.table, field.key, field.source, equation.where)


def species_checks(equations: Equations) -> Iterator[Check]:
    for species in equations.model.species:
        for key, expression in species.coefficients():
            yield Check(
                species.table, key, expression, EVERYWHERE, key not in ("diffusion", "motility")
            )
        for condition, facets in placed_conditions(species, equations.space):
            where = facet_sites(equations.environment, facets)
            is_flux = condition.kind != "dirichlet"
            yield Check(condition.table, condition.kind, condition.value, where, is_flux)


class Validator:
    def __init__(self, environment: Environment, checks: list[Check]) -> None:
        self._environment = environment
        self._checks = [
            (check, Pointwise(environment, check.expression, check.where)) for check in checks
        ]

    def validate(self, t: float, x: Owned) -> None:
        """Raise an `InputError`, on every rank, for the first value that is not allowed."""
        if not self._checks:
            return
        space = self._environment.space
        local = space.numbering.spread(x)
        for check, expression in self._checks:
            with together(space.comm):
                values = expression.values(t, local)
                wrong, cure = ~np.isfinite(values), "It must be a finite number everywhere."
                if not check.may_be_negative and not wrong.any():
                    # sin(πx) at x = 1, and its like, miss zero by round-off.
                    wrong = values < -1e-12 * max(np.abs(values).max(initial=0), self._unit(check))
                    cure = "It must not be negative; max(…, 0) gives its positive part."
                if wrong.any():
                    site = np.flatnonzero(wrong)[np.argmin(values[wrong])]
                    place = space.place(np.arange(space.local_size)[expression.dofs][site])
                    message = f"is {values[site]:.3g} at {place}. {cure}{self._culprit(check, t)}"
                    raise check.table.error(check.key, message)

    def _unit(self, check: Check) -> float:
        """The size of a boundary value, which can be all round-off on its own boundary."""
        return 1e-3 if check.key == "dirichlet" else 0.0

    def _culprit(self, check: Check, t: float) -> str:
        """Names a parameter in the expression that has the same fault."""
        environment, parts = self._environment, set(walk([check.expression]))
        parameters = {name: symbol(name) for name in environment.constants} | environment.varying
        for name, definition in parameters.items():
            values = environment.evaluate(definition, t, check.where) if definition in parts else 0
            if not np.all(np.isfinite(values) & (check.may_be_negative | (values >= 0))):
                return f" Look at {environment.parameters.where(name)}."
        return ""
