"""Finds the expression, and the place, at which a state makes the model meaningless."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fempop.arrays import Owned
from fempop.discretisation.inputs.environment import Environment
from fempop.discretisation.inputs.pointwise import Pointwise
from fempop.discretisation.spaces.placement import Stretch, placed_conditions
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.system.equations import Equations
from fempop.expressions.tree import ONE, ZERO, Expr, call, number, symbol, walk
from fempop.model.model import Species
from fempop.parallel import together
from fempop.scenario.table import Table

_ROUND_OFF = 1e-12
"""As in a tensor that is made of sines and cosines, and has no diffusion across its axis."""


class Check(NamedTuple):
    table: Table
    key: str
    expression: Expr
    support: Support | None = None
    may_be_negative: bool = True
    fault: str = ""
    """What to say if it is negative, in place of its value. `{place}` says where."""


def field_checks(equations: Equations) -> Iterator[Check]:
    for field, equation in zip(equations.model.fields, equations.fields, strict=True):
        yield Check(field.table, field.key, field.source, equation.support)


def species_checks(equations: Equations) -> Iterator[Check]:
    sites = equations.environment.sites
    for species in equations.model.species:
        for key, expression in species.coefficients():
            is_rate = key == "motility" or (key == "diffusion" and not species.tensor)
            yield Check(species.table, key, expression, None, not is_rate)
        if species.preference is not ONE:
            excess = call(">", species.preference, ZERO) - ONE
            fault = "is not above 0 at {place}. For land that is shunned, use a small number."
            yield Check(species.table, "preference", excess, None, False, fault)
        yield from _tensor_checks(species)
        for barrier in species.barriers:
            where = Support(sites, Stretch(equations.space.boundaries[barrier.boundary]))
            yield Check(barrier.table, barrier.kind, barrier.value, where, False)
        for condition, stretch in placed_conditions(species, equations.space):
            where = Support(sites, stretch)
            is_free = condition.kind != "dirichlet" or species.is_signed
            yield Check(condition.table, condition.kind, condition.value, where, is_free)


def _tensor_checks(species: Species) -> Iterator[Check]:
    """It is positive semi-definite if it is symmetric, and no principal minor is negative."""
    d, axes = species.tensor, range(len(species.tensor))
    size = sum((call("abs", entry) for row in d for entry in row), ZERO)
    slack, pairs = number(_ROUND_OFF) * size, list(itertools.combinations(axes, 2))
    fault = "is not symmetric at {place}. Make each entry equal to its mirror image."
    for i, j in (pair for pair in pairs if d[pair[0]][pair[1]] is not d[pair[1]][pair[0]]):
        excess = slack - call("abs", d[i][j] - d[j][i])
        yield Check(species.table, "diffusion", excess, None, False, fault)
    minors = [d[i][i] + slack for i in axes]
    minors += [d[i][i] * d[j][j] - d[i][j] * d[j][i] + slack * size for i, j in pairs]
    if len(d) == 3:
        parts = (d[0][i] * (d[1][i - 2] * d[2][i - 1] - d[1][i - 1] * d[2][i - 2]) for i in axes)
        minors.append(sum(parts, slack * size * size))
    fault = (
        "is not positive semi-definite at {place}, so in some direction it would be negative. "
        "In [[a, b], [b, c]], keep a and c at least 0, and b² at most a·c."
    )
    for minor in minors:
        yield Check(species.table, "diffusion", minor, None, False, fault)


class Validator:
    def __init__(self, environment: Environment, checks: list[Check]) -> None:
        self._environment = environment
        self._checks = [
            (check, Pointwise(environment, check.expression, check.support, sampled=True))
            for check in checks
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
                    if check.key not in ("diffusion", "motility", "permeability"):
                        cure += " If it is no density, give its species signed = true."
                if wrong.any():
                    site = np.flatnonzero(wrong)[np.argmin(values[wrong])]
                    place = space.place(np.arange(space.local_size)[expression.dofs][site])
                    message = f"is {values[site]:.3g} at {place}. {cure}{self._culprit(check, t)}"
                    raise check.table.error(check.key, check.fault.format(place=place) or message)

    def _unit(self, check: Check) -> float:
        """The size of a boundary value, which can be all round-off on its own boundary."""
        return 1e-3 if check.key == "dirichlet" else 0.0

    def _culprit(self, check: Check, t: float) -> str:
        """Names a parameter in the expression that has the same fault."""
        environment, parts = self._environment, set(walk([check.expression]))
        parameters = {name: symbol(name) for name in environment.constants} | environment.varying
        where = (check.support or environment.cells).where
        for name, definition in parameters.items():
            values = environment.evaluate(definition, t, where) if definition in parts else 0
            if not np.all(np.isfinite(values) & (check.may_be_negative | (values >= 0))):
                return f" Look at {environment.parameters.where(name)}."
        return ""
