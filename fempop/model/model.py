"""The description from which everything else is derived.

Each species obeys

    ∂u/∂t = ∇·(D ∇u) + Δ(ρ u) − ∇·(u χ ∇ψ) − ∇·(u w) + f
            diffusion   motility  sensitivity, taxis  velocity  reaction

Named terms and varying parameters are already written out in these expressions. The symbols left
are species, fields, constants, regions, data, noise, and x, y, z and t.

D may be a matrix. With a preference k, the first term is ∇·(D k ∇(u/k)).
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from fempop.expressions.tree import ONE, ZERO, Expr, call, number, symbol
from fempop.model.events import Event
from fempop.model.fields import Field
from fempop.scenario.table import Table

AXES = ("x", "y", "z")
COMPASS = ("east x", "east y", "north x", "north y")
"""The symbols for the components, on a map, of unit steps east and north over the ground."""
LEAST_SHARE = 0.01
"""A tensor with no diffusion across some direction is judged by this share of its mean."""


@dataclass(frozen=True)
class Condition:
    """What one species does on one boundary, which may be "all"."""

    boundary: str
    kind: str
    """One of "dirichlet", "robin", "flux" and "permeability"."""
    value: Expr
    table: Table


@dataclass(frozen=True)
class Species:
    name: str
    reaction: Expr
    diffusion: Expr
    motility: Expr
    taxis: Expr
    sensitivity: Expr
    velocity: tuple[Expr, ...]
    """One component for each axis, or none."""
    conditions: tuple[Condition, ...]
    """Where they overlap, the later one holds."""
    table: Table
    barriers: tuple[Condition, ...] = ()
    """The permeabilities of lines. Where they overlap, the later one holds."""
    preference: Expr = ONE
    is_graded: bool = False
    """Whether its preference varies other than by jumps at the edges of regions."""
    tensor: tuple[tuple[Expr, ...], ...] = ()
    """Its diffusion, if that depends on direction. `diffusion` is then the mean over directions."""
    is_signed: bool = False

    @property
    def drifts(self) -> bool:
        return self.taxis is not ZERO or bool(self.velocity) or self.is_graded

    def diffusion_across(self, product: Callable[[int, int], Expr]) -> Expr:
        """Of a surface, given the `product` of any two components of its unit normal."""
        axes = range(len(self.tensor))
        parts = (product(i, j) * self.tensor[i][j] for i in axes for j in axes)
        return sum(parts, ZERO) if self.tensor else self.diffusion

    def normal_product(self, condition: Condition, i: int, j: int) -> Expr:
        """The symbol for such a product, where one of its conditions holds."""
        return symbol(f"normal {i}{j} of {self.name} on {condition.boundary}")

    @property
    def least_diffusion(self) -> Expr:
        """In a plane, that across the main axis, which sets the width of the narrowest front."""
        if len(self.tensor) != 2:
            return self.diffusion
        (a, b), (_, c) = self.tensor
        least = self.diffusion - call("sqrt", (a - c) * (a - c) / number(4) + b * b)
        return call("max", least, number(LEAST_SHARE) * self.diffusion)

    @property
    def is_crowded(self) -> bool:
        """Whether its own density slows or speeds its drift, as in volume filling."""
        return any(self.name in factor.names for factor in (self.sensitivity, *self.velocity))

    def inflow(self, condition: Condition) -> Expr:
        """The total inward flux that a Robin or flux condition gives."""
        if condition.kind == "flux":
            return condition.value
        across = self.diffusion_across(functools.partial(self.normal_product, condition))
        return -((across + self.motility) * condition.value * symbol(self.name))

    def coefficients(self) -> Iterator[tuple[str, Expr]]:
        """Each expression, with its key in the scenario."""
        for key in ("diffusion", "motility", "taxis", "sensitivity", "reaction"):
            yield key, getattr(self, key)
        for component in self.velocity:
            yield "velocity", component
        yield "preference", self.preference
        for row in self.tensor:
            yield from (("diffusion", entry) for entry in row)


@dataclass(frozen=True)
class Model:
    species: tuple[Species, ...]
    fields: tuple[Field, ...]
    """Each after those that it uses."""
    local_fields: Mapping[str, Expr]
    """Fields with ε = 0 or a radius of 0. They are written out where used, and kept for output."""
    constants: tuple[str, ...]
    """The names of the parameters that are plain numbers. Their values are no part of the model."""
    varying: Mapping[str, Expr]
    """The other parameters, as they are written out where used."""
    structural: frozenset[str]
    """The constants whose present values made a field local, so that others need another model."""
    data: Mapping[str, tuple[Table, str]]
    """For each symbol that stands for a raster, list, callable, Function or stored state: the
    table and the key that give it."""
    initial: Mapping[str, Expr]
    initial_table: Table
    seed: int
    dimension: int
    table: Table
    events: tuple[Event, ...] = ()
    period: float | None = None
    """The time after which it is said to repeat itself."""
    observable: Mapping[str, Expr] = field(default_factory=dict)
    """The names of its own that [observations] mention, each written out."""

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the species, then of the fields."""
        return (*(each.name for each in self.species), *(each.name for each in self.fields))

    def expressions(self) -> Iterator[Expr]:
        """Everything that shapes the dynamics between events."""
        for species in self.species:
            yield from (expression for _, expression in species.coefficients())
            yield from (each.value for each in (*species.conditions, *species.barriers))
        yield from (each.source for each in self.fields)

    def boundaries(self) -> list[str]:
        """The names of those that it acts on or reads."""
        named = {
            condition.boundary
            for each in self.species
            for condition in (*each.conditions, *each.barriers)
        }
        return sorted(named.union(*(each.boundaries for each in self.fields)))

    def uses(self) -> frozenset[str]:
        sudden = (tree for event in self.events for tree in event.assignments.values())
        return frozenset().union(*(each.names for each in (*self.expressions(), *sudden)))

    def jumps(self) -> frozenset[str]:
        """The symbols in whatever makes a density jump where it jumps itself."""
        causes = (tree for s in self.species for tree in (s.preference, s.motility, s.taxis))
        return frozenset().union(*(tree.names for tree in causes))
