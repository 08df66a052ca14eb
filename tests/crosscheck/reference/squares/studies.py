"""Each study on one level, giving named quantities with their scales."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ... import quantities
from ...quantities import Quantity
from .. import NoAnswer
from ..formulas import constants_of
from . import equilibria, periodic
from .equations import Equations
from .layout import Layout
from .stepping import Stepper

# A level with more cells than this costs more than another draw.
_MOST_CELLS = 70_000
# The total in a region is compared if the region is this share of the domain. In a narrow one, it
# is a density at a single place, of which fempop promises nothing.
_WIDE_REGION = 0.01
# An invader that grows more slowly than this has a speed that hangs on the last digit of that rate.
_SLOW_INVADER = 0.1
# The tail that sets a speed decays at between these multiples of √(growth/diffusion).
_DECAYS = (0.3, 6)


class Question(NamedTuple):
    tables: dict
    layout: Layout
    files: dict
    level: int

    def equations(self, decay=0.0, **parameters):
        tables = {**self.tables, "parameters": self.tables.get("parameters", {}) | parameters}
        equations = Equations(tables, self.layout, self.files, self.level, decay)
        if len(equations.grid.volumes) > _MOST_CELLS:
            raise NoAnswer("the grids do not agree")
        return equations

    @property
    def period(self):
        return self.tables.get("time", {}).get("period")


def run(question, **parameters):
    equations, found = question.equations(**parameters), {}
    state = equations.initial()
    greatest = state @ equations.grid.shares
    states = Stepper(equations).through(state, question.tables["time"]["outputs"])
    for number, state in enumerate(states, 1):
        greatest = np.maximum(greatest, state @ equations.grid.shares)
        found |= _densities(equations, state, greatest, f" at output {number}")
    return found


def steady(question):
    equations = question.equations()
    if question.period:
        state = periodic.repeating_state(equations, question.period)
    else:
        state = equilibria.rest(equations)
    return _densities(equations, state, np.zeros(len(state)), "")


def stability(question, at="steady", invader=None, count=1):
    """With seasons, only at zero."""
    if question.period:
        return {"eigenvalue 1": quantities.of_rate(_growth(question))}
    if invader:
        initial = question.tables["initial"] | {invader: 0}
        question = question._replace(tables=question.tables | {"initial": initial})
    equations = question.equations()
    state = equilibria.rest(equations) if at == "steady" else 0 * equations.initial()
    if invader:
        row = equations.species.index(invader)
        rate = equilibria.rightmost(equations.jacobian_blocks(0.0, state)[row][row])[0].real
        return {f"invasion rate of {invader}": quantities.of_rate(rate)}
    return quantities.of_spectrum(equilibria.rightmost(equations.jacobian(state)), count)


def threshold(question, parameter, between, at):
    """At zero, in a parameter that adds to the growth rate everywhere."""
    root = question.tables["parameters"][parameter] - _growth(question)
    margin = quantities.BRACKET_SHARE * abs(between[1] - between[0])
    if not min(between) + margin < root < max(between) - margin:
        raise NoAnswer("no root in the bracket")
    return {"threshold": quantities.of_threshold(root, between)}


def continuation(question, parameter, to, at, switch):
    """From zero, the first branch point. From rest, the end of a rising branch, or a fold."""
    start = question.tables["parameters"][parameter]
    if at == "zero":
        return {"first branch": threshold(question, parameter, [start, to], at)["threshold"]}
    first, last = question.equations(), question.equations(**{parameter: to})
    if np.sum(last.rates(0.0, first.initial()) - first.rates(0.0, first.initial())) > 0:
        equilibria.rest(first)  # the branch must exist at its start too
        means = zip(last.species, equilibria.rest(last) @ last.grid.shares, strict=True)
        return {f"total of {name} at the end": Quantity(mean, mean) for name, mean in means}
    value = equilibria.fold(lambda value: question.equations(**{parameter: value}), start)
    if value > to:
        raise NoAnswer("no fold")
    return {"first fold": quantities.of_threshold(value, [start, to])}


def cycle(question, count):
    equations = question.equations()
    period, means = periodic.cycle(equations)
    found = {"period": Quantity(period, period)}
    for name, mean in zip(equations.species, means, strict=True):
        found[f"total of {name} over the period"] = Quantity(mean, mean)
    return found


def wave(question, invader):
    """The least of g(s)/s, where g is the growth rate of a tail exp(−s x), on a periodic line."""
    if (growth := _growth(question)) < _SLOW_INVADER:
        raise NoAnswer("the invader hardly grows")
    usual = np.sqrt(growth / constants_of(question.tables)["D"])
    least = minimize_scalar(
        lambda log: _growth(question, usual * np.exp(log)) / (usual * np.exp(log)),
        bounds=np.log(_DECAYS),
        options={"xatol": 0.02},  # the speed is then within 1e-4
    )
    if min(abs(least.x - np.log(_DECAYS))) < 0.05:
        raise NoAnswer("no least speed")
    return {"speed to the right": Quantity(least.fun, max(abs(least.fun), growth / usual))}


def fit(question, starts, draws):
    """What would be observed if the fitted parameter had its true value."""
    found = run(question, **quantities.true_values(question.tables["fit"]))
    return {name: quantity for name, quantity in found.items() if name.startswith("total of u")}


def _growth(question, decay=0.0):
    """The leading rate at zero."""
    equations = question.equations(decay)
    if question.period:
        tail = np.exp(-decay * equations.grid.cells.centres[0])
        return periodic.floquet_exponent(equations, question.period, tail)
    return equilibria.rightmost(equations.jacobian(0 * equations.initial()))[0].real


def _densities(equations, state, greatest, when):
    grid, found = equations.grid, {}
    for name, values, peak in zip(equations.species, state, greatest, strict=True):
        mean, profile = values @ grid.shares, grid.square_means(values)
        scale = quantities.density_scale(mean, peak)
        found[f"total of {name}{when}"] = Quantity(mean, scale)
        equal = np.full(len(profile), 1 / len(profile))
        found[f"profile of {name}{when}"] = Quantity(profile, scale, equal)
        for region, inside in equations.regions.items():
            if (share := inside @ grid.shares) > _WIDE_REGION:
                total = (inside * values) @ grid.shares
                found[f"total of {name} in {region}{when}"] = Quantity(
                    total, max(total, share * scale)
                )
    return found
