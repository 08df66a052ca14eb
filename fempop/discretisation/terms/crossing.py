"""Movement across a cut in the mesh: a habitat edge, or a barrier.

A cut stands for a layer so thin that the densities across it balance at once. Their ratio is the
one at which nothing flows, as the preference, the motility and the taxis pass from one side's
values to the other's. A barrier lets individuals through at a given rate instead.
"""

from collections.abc import Sequence

import numpy as np

from fempop.arrays import Floats, Local, Mask
from fempop.discretisation.inputs.environment import UNCHANGED, Environment, Parameters
from fempop.discretisation.inputs.pointwise import Coefficient
from fempop.discretisation.spaces.placement import Stretch
from fempop.discretisation.spaces.space import add_at
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.system.jacobian import Jacobian
from fempop.discretisation.terms.term import Term
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import Program
from fempop.expressions.tree import ONE, TWO, ZERO, Expr, call, number, substitute, symbol, walk
from fempop.model.model import Species

_THINNESS = number(1e-4)
"""The layer's thickness over a cell's. Its resistance then matters only to errors below 1e-7, and
it costs four digits of the sixteen."""
_LARGEST_BIAS = number(200)
"""The logarithm of a ratio of densities that is as good as infinite."""
_STAGES = 4
"""Runge–Kutta steps through each half of the layer, where a density slows its own taxis. A jump of
e² is then right to 1e-5."""
_TINY = number(1e-150)
"""Keeps 0/0 out of a quotient."""
_EQUAL = number(1e-5)
"""Two diffusions whose logarithms are this near count as one, or a quotient loses digits."""
_NORMAL = ("normal x", "normal y", "normal z")
_DEPTH = symbol("depth of a cell")


class _Sides:
    """Writes expressions as each side sees them, in symbols whose values it can supply."""

    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self._free = frozenset([*environment.unknowns, *_NORMAL]).isdisjoint
        self.parts: dict[Expr, tuple[Coefficient, int]] = {}

    def __call__(self, expression: Expr, line: str = "") -> tuple[Expr, Expr]:
        """Along a `line`, what it has of position is integrated, as for a gap in a fence."""
        support, environment = None, self._environment
        if line:
            support = Support(environment.sites, Stretch(environment.space.boundaries[line]))
            expression = environment.separation.marked(expression)
        return self._on(0, expression, line, support), self._on(1, expression, line, support)

    def _on(self, side: int, expression: Expr, line: str, support: Support | None) -> Expr:
        done: dict[Expr, Expr] = {}
        for node in walk([expression], lambda node: self._free(node.names)):
            if node.op == "number" or node.name in _NORMAL:
                done[node] = node
            elif self._free(node.names):
                seen = 0 if self._environment.is_uniform(node) else side
                done[node] = symbol(f"{id(node)} on side {seen} {line}")
                part = Coefficient(self._environment, node, support)
                self.parts.setdefault(done[node], (part, seen))
            elif node.args:
                done[node] = call(node.op, *(done[arg] for arg in node.args))
            else:
                done[node] = _unknown(node.name, side)
        return done[expression]


class CrossingTerm(Term):
    """The flux from the first side to the second is a·u₀ − b·u₁, with a and b not negative."""

    is_cheap = True

    def __init__(
        self,
        row: int,
        environment: Environment,
        sides: _Sides,
        rates: Sequence[Expr],
        chosen: Mask,
        weights: Floats,
    ) -> None:
        """`rates` are a and b, which the `weights` multiply at the twins that are `chosen`."""
        space, names = environment.space, environment.unknowns
        assert space.twins is not None
        twins, own = space.twins, names[row]
        flux = rates[0] * _unknown(own, 0) - rates[1] * _unknown(own, 1)
        self._inputs = [
            (column, side)
            for column, name in enumerate(names)
            for side in (0, 1)
            if _unknown(name, side).name in flux.names
        ]
        unknowns = [_unknown(names[column], side) for column, side in self._inputs]
        parts = {key: part for key, part in sides.parts.items() if key.name in flux.names}
        uses = frozenset().union(*(part.names for part, _ in parts.values()))
        super().__init__(row, environment, {*uses, *(names[column] for column, _ in self._inputs)})
        self.is_symmetric = (
            rates[0] is rates[1]
            and len(self._inputs) == 2
            and (rates[0].names.isdisjoint(each.name for each in unknowns))
        )
        inputs = [*unknowns, *parts, _DEPTH, *map(symbol, _NORMAL[: space.dimension])]
        self._flux = Program([flux], inputs)
        self._slopes = Program([derivative(flux, each.name) for each in unknowns], inputs)
        self._dofs, self._weights = twins.dofs[:, chosen], weights[chosen]
        sites = environment.sites.corners[twins.cells, twins.places][:, chosen]
        self._parts = [(part, part.support.index(sites[side])) for part, side in parts.values()]
        self._geometry = [twins.depths[chosen], *twins.normals[:, chosen]]
        self._entries = space.entries(self._dofs[:, None], self._dofs[None])

    def _values(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> list:
        unknowns = [local[column][self._dofs[side]] for column, side in self._inputs]
        parts = [(part.at(t, parameters), sites) for part, sites in self._parts]
        given = [value[sites] if np.ndim(value) else value for value, sites in parts]
        return [*unknowns, *given, *self._geometry]

    def residual(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> Floats:
        flux = self._weights * self._flux(self._values(t, local, parameters))[0]
        return add_at(self._dofs, np.array([flux, -flux]), local.shape[1])

    def linearise(self, t: float, local: Local, jacobian: Jacobian) -> None:
        count = len(self.environment.space.rows)
        slopes = self._slopes(self._values(t, local))
        for (column, side), slope in zip(self._inputs, slopes, strict=True):
            slope = self._weights * np.nan_to_num(slope, posinf=0, neginf=0)
            values = add_at(self._entries[:, side], np.array([slope, -slope]), count)
            jacobian.add_full(self.row, column, values)


def species_crossings(row: int, every: Sequence[Species], environment: Environment) -> list[Term]:
    """One term for each barrier of a species, and one for the cuts that are none to it."""
    if (twins := environment.space.twins) is None:
        return []
    sides, species, terms = _Sides(environment), every[row], []
    bias = _bias(species, every, sides)
    leaning = [ONE, ONE]
    if bias is not ZERO:
        bias = call("min", call("max", bias, -_LARGEST_BIAS), _LARGEST_BIAS)
        leaning = [TWO / (ONE + call("exp", exponent)) for exponent in (-bias, bias)]
    is_open = np.ones(len(twins.areas), dtype=bool)
    for barrier in reversed(species.barriers):
        values = sides(barrier.value, barrier.boundary)
        rates = [rate * lean for rate, lean in zip(values, leaning, strict=True)]
        chosen = is_open & twins.lines[barrier.boundary]
        terms.append(CrossingTerm(row, environment, sides, rates, chosen, twins.areas))
        is_open &= ~chosen
    if (spread := _spread(species, sides)) is not ZERO:
        rates = [spread / _THINNESS * lean for lean in leaning]
        terms.append(CrossingTerm(row, environment, sides, rates, is_open, twins.conductances))
        terms[-1].is_stiff = True
    return [*terms]


def field_crossing(row: int, epsilon: Expr, environment: Environment) -> list[Term]:
    """A smoothed field does not feel a cut."""
    if (twins := environment.space.twins) is None:
        return []
    sides, everywhere = _Sides(environment), np.ones(len(twins.areas), dtype=bool)
    rates = [each / _THINNESS for each in sides(epsilon)]
    term = CrossingTerm(row, environment, sides, rates, everywhere, twins.conductances)
    term.is_stiff = True
    return [term]


def _unknown(name: str, side: int) -> Expr:
    return symbol(f"{name} on side {side}")


def _across(species: Species, sides: _Sides) -> tuple[Expr, Expr]:
    return sides(species.diffusion_across(lambda i, j: symbol(_NORMAL[i]) * symbol(_NORMAL[j])))


def _spread(species: Species, sides: _Sides) -> Expr:
    """A diffusion that is as strong as all the species' ways of crossing."""
    first, second = _across(species, sides)
    spread = first if first is second else TWO * first * second / (first + second + _TINY)
    for part in species.velocity:
        spread += sum((call("abs", each) for each in sides(part)), ZERO) * _DEPTH
    return spread + sum(sides(species.motility), ZERO) / TWO


def _drives(species: Species, sides: _Sides) -> tuple[Expr, Expr]:
    """Across the layer, log u rises by the first, plus the sensitivity times the second."""
    diffusion, motility = _across(species, sides), sides(species.motility)
    low, high = (call("max", d + m, _TINY) for d, m in zip(diffusion, motility, strict=True))
    ratio = call("log", high / low)
    is_level = call("<", call("abs", ratio), _EQUAL)
    resistance = call("where", is_level, TWO / (low + high), ratio / (high - low))

    def rise(ends: Sequence[Expr]) -> Expr:
        return ZERO if ends[0] is ends[1] else ends[1] - ends[0]

    preferred = rise([call("log", each) for each in sides(species.preference)])
    if species.motility is not ZERO:  # which takes no notice of preference
        preferred *= sum(diffusion, ZERO) / (low + high)
    return preferred - rise(motility) * resistance, rise(sides(species.taxis)) * resistance


def _bias(species: Species, every: Sequence[Species], sides: _Sides) -> Expr:
    """The logarithm of the ratio of the second side's density to the first's, at balance."""
    fixed, steered = _drives(species, sides)
    crowd = [other for other in every if other.name in species.sensitivity.names]
    if steered is ZERO or not crowd:
        return fixed + steered * sum(sides(species.sensitivity), ZERO) / TWO
    crowd += [species] * (species not in crowd)
    halves = (_to_the_middle(crowd, sides, side)[crowd.index(species)] for side in (0, 1))
    return next(halves) - next(halves)


def _to_the_middle(crowd: Sequence[Species], sides: _Sides, side: int) -> list[Expr]:
    """The change in the logarithm of each density, from one side to the middle of the layer."""
    starts = [_unknown(species.name, side) for species in crowd]
    laws = [(*_drives(species, sides), sides(species.sensitivity)[side]) for species in crowd]
    step = (0.5 - side) / _STAGES

    def slopes(logs: Sequence[Expr]) -> list[Expr]:
        there = {u.name: u * call("exp", log) for u, log in zip(starts, logs, strict=True)}
        return [fixed + steered * substitute(chi, there) for fixed, steered, chi in laws]

    def moved(logs: Sequence[Expr], share: float, rates: Sequence[Expr]) -> list[Expr]:
        return [log + number(share * step) * rate for log, rate in zip(logs, rates, strict=True)]

    logs = [ZERO] * len(crowd)
    for _ in range(_STAGES):
        stages = [slopes(logs)]
        for share in (0.5, 0.5, 1):
            stages.append(slopes(moved(logs, share, stages[-1])))
        for share, rates in zip((1 / 6, 1 / 3, 1 / 3, 1 / 6), stages, strict=True):
            logs = moved(logs, share, rates)
    return logs
