"""The ways in which a term of the equations is computed.

`FormTerm` can compute any weak form. With degree 1, the other two give the same numbers for the
terms that are linear or lumped, without a loop over cells.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from fempop.discretisation.compiler import compile_form
from fempop.discretisation.environment import (
    EVERYWHERE,
    Environment,
    Given,
    Pointwise,
    Selection,
)
from fempop.discretisation.jacobian import Jacobian
from fempop.discretisation.space import Space, add_at
from fempop.expressions.evaluate import NUDGES, off_zero
from fempop.expressions.tree import Expr


class Term(Protocol):
    """A part of R in one row of unknowns. `local` holds the values of all the unknowns."""

    row: int

    def residual(self, t: float, local: NDArray) -> NDArray: ...

    def linearise(self, t: float, local: NDArray, jacobian: Jacobian) -> None: ...


class FormTerm:
    """A UFL form, assembled by DOLFINx, with the Jacobian that UFL derives."""

    def __init__(
        self,
        row: int,
        form: ufl.Form,
        space: Space,
        functions: Sequence[dolfinx.fem.Function],
        refresh: Callable[[float], None],
    ) -> None:
        self.row, self.form, self._space, self._refresh = row, form, space, refresh
        self._functions = {n: f for n, f in enumerate(functions) if f in form.coefficients()}
        self._residual = compile_form(form, space.comm)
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

    def residual(self, t: float, local: NDArray) -> NDArray:
        self._refresh(t)
        coefficients = self._coefficients(self._residual, local)
        return dolfinx.fem.assemble_vector(
            np.zeros(local.shape[1]), self._residual, coeffs=coefficients
        )

    def linearise(self, t: float, local: NDArray, jacobian: Jacobian) -> None:
        self._refresh(t)
        for column, form in self._derivatives.items():
            values = self._space.assemble(form, self._coefficients(form, local))
            if not np.isfinite(
                values.sum()
            ):  # such as the slope of √u at 0, so look just beside it
                nudges = np.maximum(1e-12 * np.abs(local).max(axis=1, keepdims=True), NUDGES[1])
                values = self._space.assemble(
                    form, self._coefficients(form, off_zero(local, nudges))
                )
                values = np.nan_to_num(values, posinf=0, neginf=0)
            jacobian.add_full(self.row, column, values)


class LaplacianTerm:
    """−c Δu for a coefficient c that is the same everywhere: one product with a stored matrix."""

    def __init__(self, row: int, coefficient: Expr, environment: Environment) -> None:
        self.row, self._stiffness = row, environment.space.stiffness
        self._coefficient = Given(environment, coefficient)

    def residual(self, t: float, local: NDArray) -> NDArray:
        return self._coefficient.at(t) * (self._stiffness @ local[self.row])

    def linearise(self, t: float, local: NDArray, jacobian: Jacobian) -> None:
        jacobian.add_full(self.row, self.row, self._coefficient.at(t) * self._stiffness.data)


class LumpedTerm:
    """A gain at a given rate, integrated by the sites' weights over the domain or some facets."""

    def __init__(
        self, row: int, rate: Expr, environment: Environment, facets: NDArray | None = None
    ) -> None:
        space, sites = environment.space, environment.sites
        where: Selection = EVERYWHERE
        weights = sites.weights
        if facets is not None:
            corners = sites.corners[space.facet_corners(facets)]
            shares = np.repeat(space.facet_areas(facets) / space.dimension, space.dimension)
            where = np.unique(corners)
            weights = add_at(corners, shares, len(sites.dofs))[where]
        self.row, self.rate = row, Pointwise(environment, rate, where)
        self._weights, self._size = -weights, space.local_size

    def _integrate(self, values: NDArray) -> NDArray:
        if isinstance(self.rate.dofs, slice):
            return self._weights * values
        return add_at(self.rate.dofs, self._weights * values, self._size)

    def residual(self, t: float, local: NDArray) -> NDArray:
        return self._integrate(self.rate.values(t, local))

    def linearise(self, t: float, local: NDArray, jacobian: Jacobian) -> None:
        for column, slope in self.rate.slopes(t, local).items():
            jacobian.add_diagonal(self.row, column, self._integrate(slope))
