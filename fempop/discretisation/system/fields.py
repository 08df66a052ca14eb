"""The equation of one field, which is a constraint: the field follows the species at once."""

import abc
import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fempop.arrays import Floats, Local, Owned
from fempop.discretisation.kernels.average import AverageTerm
from fempop.discretisation.spaces.placement import Stretch, stretch_of
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.system.assembler import Assembler
from fempop.discretisation.system.boundary import FixedValues
from fempop.discretisation.system.elliptic import solve_scalar
from fempop.discretisation.system.jacobian import Jacobian
from fempop.discretisation.terms import forms
from fempop.discretisation.terms.crossing import field_crossing
from fempop.expressions.tree import ZERO, symbol
from fempop.model.fields import Average, Field, SmoothGradient, Smoothing, Total
from fempop.parallel import anywhere, reduce

_RTOL = 1e-11
"""A field that is solved alone is as exact as the tightest time step could ask."""


class FieldEquation(abc.ABC):
    fixed: FixedValues | None = None
    is_elliptic = False
    """Whether it takes a linear solve. Otherwise it has a formula, whose Jacobian is not sparse."""
    has_kernel = False
    """Whether it has a part that no preconditioner holds exactly."""
    extent = 1.0
    """The sum of the weights with which it does so."""

    def __init__(self, row: int, assembler: Assembler) -> None:
        self.row, self._environment, self._space = row, assembler.environment, assembler.space
        self.support = self._environment.cells
        """Where it reads its source."""

    @abc.abstractmethod
    def solve(self, t: float, x: Owned, exact: bool = False) -> None:
        """Overwrite its row of `x`. The fields before it must be solved already.

        An `exact` solve is right even where the field is very small.
        """

    def solve_by(self, t: float, x: Owned, inverse: Callable[[Floats], Floats]) -> None:
        """The same, for a caller who has the `inverse` of its own block of the Jacobian."""
        self.solve(t, x)

    def output(self, t: float, local: Local) -> Floats:
        """Its values for a frame."""
        return local[self.row]

    @property
    @abc.abstractmethod
    def variance(self) -> float:
        """Of the weights with which it averages its source, along one axis."""

    @property
    def blur(self) -> float:
        """A relative error in that variance which no finer mesh would remove."""
        return 0.0

    @property
    def warnings(self) -> list[str]:
        return []

    def with_tail(self) -> "FieldEquation":
        """The same equation, with a term that is right even where the field is very small."""
        return self


class SmoothedField(FieldEquation):
    is_elliptic = True

    def __init__(self, row: int, field: Smoothing, assembler: Assembler) -> None:
        super().__init__(row, assembler)
        self._field = field
        assembler.add_laplacian(row, functools.partial(forms.smoothing, field), field.epsilon)
        assembler.add_terms(field_crossing(row, field.epsilon, assembler.environment))
        self._add_source(assembler)
        self._terms = [term for term in assembler.terms if term.row == row]

    def _add_source(self, assembler: Assembler) -> None:
        assembler.add_production(self.row, self._field.source - symbol(self._field.name))

    def _load(self, t: float, x: Owned) -> Floats:
        """It leaves the field at zero."""
        numbering, x[self.row] = self._space.numbering, 0
        local = numbering.spread(x)
        with np.errstate(all="ignore"):
            parts = np.sum([term.residual(t, local) for term in self._terms], axis=0)
        load = -numbering.collect(parts[None])[0]
        if self.fixed is not None:
            load[self.fixed.nodes] = 0
        return load

    def solve_by(self, t: float, x: Owned, inverse: Callable[[Floats], Floats]) -> None:
        x[self.row] = inverse(self._load(t, x))

    def solve(self, t: float, x: Owned, exact: bool = False) -> None:
        space, row, load = self._space, self.row, self._load(t, x)
        local, jacobian = space.numbering.spread(x), Jacobian(space)
        with np.errstate(all="ignore"):
            for term in self._terms:
                term.linearise(t, local, jacobian)
        if self.fixed is not None:
            self.fixed.linearise(row, jacobian)
        name = f"the field {self._field.name}"
        x[row] = solve_scalar(space, jacobian.full[row, row], load, _RTOL, name, exact)

    @property
    def variance(self) -> float:
        return 2 * self._field.length(self._environment.constants) ** 2


class SmoothedGradient(SmoothedField):
    _field: SmoothGradient

    def _add_source(self, assembler: Assembler) -> None:
        assembler.add_production(self.row, -symbol(self._field.name))
        assembler.add(self.row, functools.partial(forms.gradient_source, self._field))
        self.fixed = FixedValues(
            self._environment, [(ZERO, Stretch(self._space.boundaries["all"]))]
        )


class AveragedField(FieldEquation):
    has_kernel = True

    def __init__(self, row: int, field: Average, assembler: Assembler) -> None:
        super().__init__(row, assembler)
        self._term = AverageTerm(row, field, assembler.environment)
        assembler.terms.append(self._term)

    def solve(self, t: float, x: Owned, exact: bool = False) -> None:
        numbering = self._space.numbering
        x[self.row] = self._term.values(t, numbering.spread(x))[numbering.owned]

    def output(self, t: float, local: Local) -> Floats:
        return self._term.values(t, local)  # the state has it only to the solver's tolerance

    @property
    def variance(self) -> float:
        return 2 * self._term.convolution.epsilon

    @property
    def blur(self) -> float:
        return self._term.convolution.blur

    @property
    def warnings(self) -> list[str]:
        return list(filter(None, [self._term.convolution.warning]))

    def with_tail(self) -> FieldEquation:
        other = copy.copy(self)
        other._term = self._term.with_tail()
        return other


class TotalField(FieldEquation):
    def __init__(self, row: int, field: Total, assembler: Assembler) -> None:
        super().__init__(row, assembler)
        space = self._space
        self.extent = space.measure
        if field.boundary is not None:
            stretch = stretch_of(space, field.boundary)
            if not anywhere(space.comm, len(stretch.facets)):
                cure = "Joined sides are no boundary. Name another, or remove this key."
                raise field.table.error("boundary", f"none of it is left in this domain. {cure}")
            self.support = Support(self._environment.sites, stretch)
            self.extent = float(reduce(space.comm, self.support.sizes @ stretch.shares))
        elif field.region is not None:
            self.extent = float(reduce(space.comm, space.weights_in(field.region)[1].sum()))
        self._term = assembler.add_total(row, field.source, self.support)

    def solve(self, t: float, x: Owned, exact: bool = False) -> None:
        x[self.row] = self._term.value(t, self._space.numbering.spread(x))

    def output(self, t: float, local: Local) -> Floats:
        return np.full(self._space.local_size, self._term.value(t, local))

    @property
    def variance(self) -> float:
        return math.inf


_KINDS: dict[type[Field], Callable[[int, Any, Assembler], FieldEquation]] = {
    Smoothing: SmoothedField,
    SmoothGradient: SmoothedGradient,
    Average: AveragedField,
    Total: TotalField,
}


def field_equation(row: int, field: Field, assembler: Assembler) -> FieldEquation:
    return _KINDS[type(field)](row, field, assembler)
