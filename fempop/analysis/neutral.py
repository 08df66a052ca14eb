"""The directions in which a steady state can move at no cost: conserved totals and translations."""

import functools
import math

import dolfinx
import numpy as np
import scipy.linalg
import ufl
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.compiler import compile_form
from fempop.discretisation.equations import Equations
from fempop.model.model import AXES
from fempop.parallel import reduce
from fempop.solvers.scales import largest

_WAVENUMBERS, _DISTURBANCE, _SEED = (1, 4), 0.1, 11
"""Test states add waves of about the domain's size, and of this share of each species' size."""
_CONSERVED = 1e-10
"""A total is conserved if its rate, beside the sum of its parts, is round-off in all of them."""
_INDEPENDENT = 0.1
"""A translation is a new one if this share of it is left when the others are taken out."""
_FLAT = 1e-6
"""A state that varies by less than this share of its size along an axis has no pattern to slide."""


class Symmetries:
    def __init__(self, equations: Equations) -> None:
        self._equations, space = equations, equations.space
        varying = equations.model.uses() & equations.environment.arrays.keys()
        periodic = space.domain.periodic if space.has_geometry else ()
        self._axes = [a for a in periodic if varying <= set(AXES) - {AXES[a]}]

    def conserved(self, x: Owned, units: NDArray) -> list[NDArray[np.float64]]:
        """Weights whose product with the state no dynamics can change."""
        equations, count = self._equations, self._equations.species_count
        random = np.random.default_rng(_SEED)
        place = equations.space.unit_points()[equations.space.numbering.owned]
        totals, sizes = [], np.zeros(count)
        for _ in range(count + 2):  # smooth, unrelated states, on which only a true law holds
            waves = np.sin(
                random.uniform(*_WAVENUMBERS, (len(x), len(AXES))) @ place.T
                + random.uniform(0, math.tau, (len(x), 1))
            )
            state = np.abs(x) + _DISTURBANCE * units * (2 + waves)
            for row, total in equations.totals.items():  # one may hand back just what is lost
                state[row] = total.value(0.0, equations.space.numbering.spread(state))
            rates = equations.residual(0.0, state, stiff=False)[:count]
            totals.append(rates.sum(axis=1))
            sizes += np.abs(rates).sum(axis=1)
        sums, sizes = reduce(equations.comm, totals), reduce(equations.comm, sizes)
        if not np.isfinite(sums).all():
            return []
        sizes[sizes == 0] = 1
        _, singular, directions = scipy.linalg.svd(sums / sizes)
        laws = []
        for direction in directions[singular < _CONSERVED] / sizes:
            weights = np.zeros(x.shape)
            weights[:count] = direction[:, None] / np.abs(direction * units[:count, 0]).max()
            laws.append(weights * equations.space.lumped_mass / equations.space.measure)
        return laws

    def translations(self, x: Owned, units: NDArray) -> list[NDArray[np.float64]]:
        """For each way a pattern can slide, weights that measure how much a change slides it.

        A change of unit root mean square, in these units, gives 1 if it is a pure translation.
        """
        equations, space = self._equations, self._equations.space
        found: list[NDArray] = []
        for axis in self._axes:
            function, forms = self._slopes
            moments = np.zeros((len(x), space.local_size))
            for row, values in enumerate(
                space.numbering.spread(x / units)[: equations.species_count]
            ):
                function.x.array[:] = values
                dolfinx.fem.assemble_vector(moments[row], forms[axis])
            moments = space.numbering.collect(moments) / space.measure
            whole = math.sqrt(self._product(moments, moments))
            for other in found:  # oblique stripes slide the same way along both axes
                moments = moments - other * units * self._product(moments, other * units)
            size = math.sqrt(self._product(moments, moments))
            steepest = largest(space.comm, moments / space.node_volumes * space.measure).max()
            length = space.upper[axis] - space.lower[axis]
            if size > _INDEPENDENT * whole and steepest * length > _FLAT:
                found.append(moments / size / units)
        return found

    def _product(self, a: NDArray, b: NDArray) -> float:
        space = self._equations.space
        return float(reduce(space.comm, (a * b / space.node_volumes).sum())) * space.measure

    @functools.cached_property
    def _slopes(self) -> tuple[dolfinx.fem.Function, dict[int, dolfinx.fem.Form]]:
        space = self._equations.space
        function = dolfinx.fem.Function(space.functions)
        forms = {a: function.dx(a) * space.test * ufl.dx for a in self._axes}
        return function, {a: compile_form(form, space.comm) for a, form in forms.items()}
