"""The ways in which a term of the equations is computed.

`FormTerm` can compute any weak form. With degree 1, the other two give the same numbers for the
terms that are linear or lumped, without a loop over cells.
"""

import abc
import functools
from collections.abc import Iterable

import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from fempop.arrays import Floats, Local
from fempop.discretisation.inputs.environment import (
    UNCHANGED,
    Environment,
    Parameters,
)
from fempop.discretisation.inputs.means import mean
from fempop.discretisation.inputs.pointwise import Coefficient, Pointwise
from fempop.discretisation.inputs.translate import Translator
from fempop.discretisation.spaces.compiler import compile_form
from fempop.discretisation.spaces.space import add_at
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.system.jacobian import Jacobian
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import NUDGES, off_zero
from fempop.expressions.separation import marks_in
from fempop.expressions.tree import ZERO, Expr
from fempop.parallel import anywhere

_RELATIVE_NUDGE = 1e-12
"""Where a form has no slope at 0, it is taken at this share of the unknown's size."""


class Term(abc.ABC):
    """A part of R in one row of unknowns. `local` holds the values of all the unknowns.

    Solvers and analyses know a term only by what it says of itself here.
    """

    gain: Expr | None = ZERO
    """The rate at which it adds to its unknown: `ZERO` if it only moves it, and None if unknown."""
    at_boundary = False
    """Whether that gain comes across a boundary."""
    is_symmetric = True
    """Whether its part of its unknown's own block of the Jacobian is sure to be symmetric."""
    is_cheap = False
    """Whether its residual costs about as little as one product with a sparse matrix."""
    is_stiff = False
    """Whether it only holds the two sides of a cut in balance, far faster than anything moves."""
    stiffening = 1.0
    """Its eigenvalues are at most so many times those of the Jacobian that it gives."""

    def __init__(self, row: int, environment: Environment, names: Iterable[str]) -> None:
        self.row, self.environment = row, environment
        self.names = frozenset(names)
        """The symbols that it depends on."""

    @abc.abstractmethod
    def residual(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> Floats:
        """This rank's contributions to the local nodes."""

    @abc.abstractmethod
    def linearise(self, t: float, local: Local, jacobian: Jacobian) -> None:
        """Add its Jacobian: as sparse blocks, and as an `Action` for what is not sparse."""

    def parameter_derivative(self, t: float, local: Local, name: str, step: float) -> Floats:
        """∂R/∂p for a constant p. A term with no formula for it takes a difference over `step`."""
        moved = self.residual(t, local, self.environment.shifted(name, step))
        return (moved - self.residual(t, local)) / step

    def with_tail(self) -> "Term":
        """The same term, in a form that spreads no error beyond its reach."""
        return self

    @property
    def has_infinite_slope(self) -> bool:
        """Whether the last `linearise` met one on this rank, as that of √u at 0."""
        return False


class FormTerm(Term):
    """A UFL form, assembled by DOLFINx, with the Jacobian that UFL derives."""

    is_symmetric = False

    def __init__(self, row: int, form: ufl.Form, to_ufl: Translator) -> None:
        """`to_ufl` made the form's coefficients."""
        functions = enumerate(to_ufl.functions.values())
        self._functions = {n: f for n, f in functions if f in form.coefficients()}
        unknowns = [function.name for function in self._functions.values()]
        super().__init__(row, to_ufl.environment, [*unknowns, *to_ufl.names_in(form)])
        self.form, self._space, self._refresh = form, to_ufl.space, to_ufl.refresh
        self._residual = compile_form(form, self._space.comm)
        self._gathers: dict[dolfinx.fem.Form, dict] = {}

    @functools.cached_property
    def _derivatives(self) -> dict[int, dolfinx.fem.Form]:
        trial = ufl.TrialFunction(self._space.functions)
        forms = {n: ufl.derivative(self.form, f, trial) for n, f in self._functions.items()}
        # A step function of an unknown leaves nothing to assemble.
        return {
            n: compile_form(form, self._space.comm)
            for n, form in forms.items()
            if not ufl.algorithms.expand_derivatives(form).empty()
        }

    def _coefficients(self, form: dolfinx.fem.Form, local: NDArray) -> dict:
        """The form's coefficients, packed for assembly."""
        if len(self._functions) < len(self.form.coefficients()):
            return self._pack(form, local)
        # With none but the unknowns, packing is one gather, which NumPy does several times faster.
        if form not in self._gathers:
            places = self._pack(form, np.arange(local.size).reshape(local.shape))
            self._gathers[form] = {key: array.astype(np.intp) for key, array in places.items()}
        return {key: local.take(places, mode="clip") for key, places in self._gathers[form].items()}

    def _pack(self, form: dolfinx.fem.Form, local: NDArray) -> dict:
        for n, function in self._functions.items():
            function.x.array[:] = local[n]
        return dolfinx.fem.pack_coefficients(form)

    def residual(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> Floats:
        self._refresh(t, parameters)
        coefficients = self._coefficients(self._residual, local)
        return dolfinx.fem.assemble_vector(
            np.zeros(local.shape[1]), self._residual, coeffs=coefficients
        )

    def linearise(self, t: float, local: Local, jacobian: Jacobian) -> None:
        self._refresh(t)
        for column, form in self._derivatives.items():
            values = self._space.assemble(form, self._coefficients(form, local))
            # Such as the slope of √u at 0, so look just beside it.
            if not np.isfinite(values.sum()):
                nudges = np.maximum(
                    _RELATIVE_NUDGE * np.abs(local).max(axis=1, keepdims=True), NUDGES[1]
                )
                values = self._space.assemble(
                    form, self._coefficients(form, off_zero(local, nudges))
                )
                values = np.nan_to_num(values, posinf=0, neginf=0)
            jacobian.add_full(self.row, column, values)


class LaplacianTerm(Term):
    """−c Δu for a coefficient c that is the same everywhere: one product with a stored matrix."""

    is_cheap = True

    def __init__(self, row: int, coefficient: Expr, environment: Environment) -> None:
        super().__init__(row, environment, {*coefficient.names, environment.unknowns[row]})
        self._expression, self._stiffness = coefficient, environment.space.stiffness
        self._coefficient = Coefficient(environment, coefficient)

    def residual(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> Floats:
        return self._coefficient.at(t, parameters) * (self._stiffness @ local[self.row])

    def linearise(self, t: float, local: Local, jacobian: Jacobian) -> None:
        jacobian.add_full(self.row, self.row, self._coefficient.at(t) * self._stiffness.data)

    def parameter_derivative(self, t: float, local: Local, name: str, step: float) -> Floats:
        slope = self.environment.evaluate(derivative(self._expression, name), t)
        if not np.isfinite(slope):
            return super().parameter_derivative(t, local, name, step)
        return slope * (self._stiffness @ local[self.row])


class CorrectedLaplacianTerm(LaplacianTerm):
    """The same, with the error of order h² taken out wherever the cells are regular.

    A lumped mass makes a wave spread too slowly and the exact mass too fast, by equal amounts. So
    this applies the inverse of their mean, to first order. It conserves mass, but is not sure to
    keep a jump positive. Its Jacobian is that of the plain term, which serves for time steps alone.
    """

    stiffening = 11 / 8

    def __init__(
        self, row: int, coefficient: Expr, environment: Environment, plain: NDArray
    ) -> None:
        """Local nodes that are marked `plain` take no part, as those with boundary conditions."""
        super().__init__(row, coefficient, environment)
        space = environment.space
        values = space.mass_matrix.data * -0.5
        values[space.diagonal] = 0
        values[plain[space.rows] | plain[space.columns]] = 0
        values[space.diagonal] = -add_at(space.rows, values, space.local_size)
        values /= space.numbering.spread(space.lumped_mass[None])[0][space.columns]
        self._correction = space.matrix(values)

    def residual(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> Floats:
        numbering, plain = self.environment.space.numbering, super().residual(t, local, parameters)
        plain += self._correction @ numbering.spread(numbering.collect(plain[None]))[0]
        return plain


class LumpedTerm(Term):
    """A gain at a given rate, integrated by the sites' weights over the domain or some facets."""

    is_cheap = True

    def __init__(
        self, row: int, rate: Expr, environment: Environment, support: Support | None = None
    ) -> None:
        super().__init__(row, environment, rate.names)
        self._support = support = support or environment.cells
        self._rate = Pointwise(environment, support.masked(rate), support)
        self._in_parameter: dict[str, Pointwise] = {}
        self._weights, self._size = -support.weights, environment.space.local_size

    def _integrate(self, values: NDArray) -> NDArray:
        if isinstance(self._rate.dofs, slice):
            return self._weights * values
        return add_at(self._rate.dofs, self._weights * values, self._size)

    def residual(self, t: float, local: Local, parameters: Parameters = UNCHANGED) -> Floats:
        return self._integrate(self._rate.values(t, local, parameters))

    def linearise(self, t: float, local: Local, jacobian: Jacobian) -> None:
        for column, slope in self._rate.slopes(t, local).items():
            jacobian.add_diagonal(self.row, column, self._integrate(slope))

    def parameter_derivative(self, t: float, local: Local, name: str, step: float) -> Floats:
        environment, rate, support = self.environment, self._rate.expression, self._support
        marks = (mark for mark in marks_in(rate) if name in mark.names)
        if any(mean(environment, mark, support, t).correction for mark in marks):
            return super().parameter_derivative(t, local, name, step)  # as it may move an edge
        if name not in self._in_parameter:
            slope = derivative(rate, name)
            self._in_parameter[name] = Pointwise(environment, slope, support, sampled=True)
        values = self._in_parameter[name].values(t, local)
        # As for the power p in uᵖ, at u = 0.
        if anywhere(environment.space.comm, not np.isfinite(values.sum())):
            return super().parameter_derivative(t, local, name, step)
        return self._integrate(values)

    @property
    def has_infinite_slope(self) -> bool:
        return self._rate.has_infinite_slope
