"""The kinds of field. Each is a linear operator applied to a `source`, which is an expression."""

import abc
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from numpy.typing import NDArray

from fempop.expressions.evaluate import evaluate
from fempop.expressions.tree import ZERO, Expr, substitute, symbol
from fempop.model.kernel import Kernel
from fempop.scenario.table import Table

type Constants = Mapping[str, float]
type Multiplier = Callable[[NDArray], NDArray]

_REFINEMENT = 8
"""Twice the samples would often put a jump in a kernel at just the same place."""


@dataclass(frozen=True)
class Field(abc.ABC):
    name: str
    source: Expr
    table: Table

    key: ClassVar[str]
    """The scenario key that gives its source."""
    is_gradient: ClassVar[bool] = False
    """Whether it differentiates its source, and so has the source's unit over a length."""
    is_total: ClassVar[bool] = False
    """Whether it is one number for the whole domain, which no change at one place can move."""

    @property
    def boundaries(self) -> tuple[str, ...]:
        """Those on which it reads its source. With none, it reads it inside the domain."""
        return ()

    @property
    def part(self) -> str | None:
        """The key that confines it to a part of the domain, if one does."""
        return None

    @property
    def extent(self) -> str:
        """The symbol for a total's length, area or volume, which only the mesh can give."""
        return f"extent {self.name}"  # the space keeps it from users' names

    @property
    def when_uniform(self) -> Expr:
        """Its value in a state that is the same everywhere."""
        return ZERO if self.is_gradient else self.source

    @abc.abstractmethod
    def parameters(self) -> frozenset[str]:
        """The constants that shape the operator."""

    @abc.abstractmethod
    def length(self, constants: Constants) -> float:
        """The distance over which it acts; 0 if it has none of its own."""

    def cutoff(self, constants: Constants) -> float:
        """The distance at which its weights end, which puts ripples in its multiplier; else 0."""
        return 0.0

    def steepest(self, constants: Constants, side: int) -> float:
        """On a line, the steepness of its weights' tail toward one side; infinite if they have
        none. Its multiplier has a pole there, so it spreads no tail that is steeper."""
        return math.inf

    def is_isotropic(self, constants: Constants) -> bool:
        return True

    def refined(self) -> "Field":
        """The same, with more samples behind its multiplier if that has no formula."""
        return self

    @abc.abstractmethod
    def multiplier(self, constants: Constants, dimension: int, angle: float) -> Multiplier:
        """The factor by which it scales a wave in this direction, as a function of wavenumber."""


@dataclass(frozen=True)
class Smoothing(Field):
    """−εΔφ + φ = g, with no flux."""

    epsilon: Expr
    key: ClassVar[str] = "smooth"

    def parameters(self) -> frozenset[str]:
        return self.epsilon.names

    def length(self, constants: Constants) -> float:
        return math.sqrt(abs(evaluate(self.epsilon, constants)))

    def steepest(self, constants: Constants, side: int) -> float:
        length = self.length(constants)
        return 1 / length if length else math.inf

    def multiplier(self, constants: Constants, dimension: int, angle: float) -> Multiplier:
        epsilon = float(evaluate(self.epsilon, constants))
        return lambda k: 1 / (1 + epsilon * k**2)


@dataclass(frozen=True)
class SmoothGradient(Smoothing):
    """−εΔφ + φ = ∂g/∂axis, with φ = 0 on the boundary."""

    axis: int
    key: ClassVar[str] = "smooth_gradient"
    is_gradient: ClassVar[bool] = True

    def multiplier(self, constants: Constants, dimension: int, angle: float) -> Multiplier:
        smooth = super().multiplier(constants, dimension, angle)
        along = (math.cos(angle), math.sin(angle), 0.0)[self.axis]
        return lambda k: 1j * k * along * smooth(k)


@dataclass(frozen=True)
class Average(Field):
    """φ = kernel ∗ g."""

    kernel: Kernel
    key: ClassVar[str] = "average"

    def parameters(self) -> frozenset[str]:
        return self.kernel.uses()

    def length(self, constants: Constants) -> float:
        return float(evaluate(self.kernel.radius, constants))

    def cutoff(self, constants: Constants) -> float:
        return self.kernel.reach(constants)

    def steepest(self, constants: Constants, side: int) -> float:
        return self.kernel.steepest(constants, side)

    def is_isotropic(self, constants: Constants) -> bool:
        return self.kernel.is_isotropic(constants)

    def refined(self) -> "Average":
        return replace(self, kernel=replace(self.kernel, refinement=_REFINEMENT))

    def multiplier(self, constants: Constants, dimension: int, angle: float) -> Multiplier:
        return self.kernel.transform(constants, dimension, angle)


@dataclass(frozen=True)
class Total(Field):
    """φ = ∫ g, over the domain, a region or a boundary. Outside the region, `source` is zero."""

    region: str | None
    boundary: str | None
    key: ClassVar[str] = "total"
    is_total: ClassVar[bool] = True

    @property
    def boundaries(self) -> tuple[str, ...]:
        return () if self.boundary is None else (self.boundary,)

    @property
    def part(self) -> str | None:
        return "region" if self.region else "boundary" if self.boundary else None

    @property
    def when_uniform(self) -> Expr:
        return symbol(self.extent) * self.source

    def parameters(self) -> frozenset[str]:
        return frozenset()

    def length(self, constants: Constants) -> float:
        return 0.0  # it treats all waves alike

    def multiplier(self, constants: Constants, dimension: int, angle: float) -> Multiplier:
        return lambda k: constants[self.extent] * (k == 0)


def uniform_values(fields: Iterable[Field]) -> dict[str, Expr]:
    """Each of these fields in a uniform state, with the earlier ones written out."""
    found: dict[str, Expr] = {}
    for field in fields:
        found[field.name] = substitute(field.when_uniform, found)
    return found
