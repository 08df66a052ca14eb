"""The description from which everything else is derived.

Each species obeys

    ∂u/∂t = ∇·(D ∇u) + Δ(ρ u) − ∇·(u χ ∇ψ) − ∇·(u w) + f
            diffusion   motility  sensitivity, taxis  velocity  reaction

Named terms and varying parameters are already written out in these expressions. The symbols left
are species, fields, constants, regions, data, noise, and x, y, z and t.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from fempop.expressions.tree import ZERO, Expr, symbol
from fempop.model.fields import Field
from fempop.scenario.table import Table

AXES = ("x", "y", "z")
COMPASS = ("east x", "east y", "north x", "north y")
"""The symbols for the components, on a map, of unit steps east and north over the ground."""


@dataclass(frozen=True)
class Condition:
    """What one species does on one boundary, which may be "all"."""

    boundary: str
    kind: str
    """One of "dirichlet", "robin" and "flux"."""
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

    @property
    def drifts(self) -> bool:
        return self.taxis is not ZERO or bool(self.velocity)

    @property
    def is_crowded(self) -> bool:
        """Whether its own density slows or speeds its drift, as in volume filling."""
        return any(self.name in factor.names for factor in (self.sensitivity, *self.velocity))

    def inflow(self, condition: Condition) -> Expr:
        """The total inward flux that a Robin or flux condition gives."""
        if condition.kind == "flux":
            return condition.value
        return -((self.diffusion + self.motility) * condition.value * symbol(self.name))

    def coefficients(self) -> Iterator[tuple[str, Expr]]:
        """Each expression, with its key in the scenario."""
        for key in ("diffusion", "motility", "taxis", "sensitivity", "reaction"):
            yield key, getattr(self, key)
        for component in self.velocity:
            yield "velocity", component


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

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the species, then of the fields."""
        return (*(each.name for each in self.species), *(field.name for field in self.fields))

    def expressions(self) -> Iterator[Expr]:
        """Everything that shapes the dynamics."""
        for species in self.species:
            yield from (expression for _, expression in species.coefficients())
            yield from (condition.value for condition in species.conditions)
        yield from (field.source for field in self.fields)

    def boundaries(self) -> list[str]:
        """The names of those that it acts on or reads."""
        named = {condition.boundary for each in self.species for condition in each.conditions}
        return sorted(named.union(*(field.boundaries for field in self.fields)))

    def uses(self) -> frozenset[str]:
        return frozenset().union(*(expression.names for expression in self.expressions()))
