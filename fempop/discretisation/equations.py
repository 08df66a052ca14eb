"""The discrete equations M x' + R(t, x) = 0, put together from a model's terms."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from fempop.discretisation import forms
from fempop.discretisation.average import AverageTerm
from fempop.discretisation.boundary import FixedValues, placed_conditions
from fempop.discretisation.environment import Environment
from fempop.discretisation.jacobian import Jacobian
from fempop.discretisation.space import Space
from fempop.discretisation.terms import FormTerm, LaplacianTerm, LumpedTerm, Term
from fempop.discretisation.translate import Translator
from fempop.errors import InputError, suggest
from fempop.expressions.calculus import vanishes
from fempop.expressions.tree import ZERO, Expr, symbol
from fempop.model.model import Average, Model, Smoothing, Species

type ExtraTerm = Callable[[Mapping[str, Any], ufl.Argument], ufl.Form]
type _FormMaker = Callable[[Translator], ufl.Form]


class Equations:
    """A state x is an array with a row for each species, then each field, over the owned nodes.

    M is zero in the rows of fields and of Dirichlet values, which are constraints.
    """

    def __init__(self, model: Model, space: Space, extra: Mapping[str, ExtraTerm]) -> None:
        self.model, self.space, self.comm = model, space, space.comm
        self.names, self.species_count = model.unknowns, len(model.species)
        self.shape = (len(self.names), space.numbering.size)
        self.environment = Environment(model, space)
        self.functions = {n: dolfinx.fem.Function(space.functions, name=n) for n in self.names}
        self.terms: list[Term] = []
        self.fixed: dict[int, FixedValues] = {}
        self.has_sources = [species.name in extra for species in model.species]
        """Whether anything but transport acts on each species."""
        self.has_immigration = np.zeros(self.species_count, dtype=bool)
        """Whether each species comes in across a boundary, even if there is none inside."""
        self.keeps_sign = [species.name not in extra for species in model.species]
        """Whether each species' gains and losses all vanish with it, so it cannot turn negative."""
        self.time_dependent = any(map(self.environment.depends_on_time, model.expressions()))
        self.signatures: dict[str, str] = {}
        """Identifies each extra term."""
        self.extra_uses: dict[str, list[str]] = {}
        """The unknowns in each extra term."""
        self._extra_terms: list[Term] = []
        self._makers: list[tuple[int, _FormMaker]] = []
        self._translator = Translator(self.environment, self.functions)
        for row, species in enumerate(model.species):
            self._add_species(row, species)
        for row, field in enumerate(model.fields, self.species_count):
            self._add_field(row, field)
        for name, make in extra.items():
            self._add_extra(name, make)
        self.free = np.zeros(self.shape, dtype=bool)
        """Marks the values that evolve in time."""
        self.free[: self.species_count] = True
        for row, fixed in self.fixed.items():
            self.free[row, fixed.nodes] = False
        formed = {term.row for term in self.terms if isinstance(term, FormTerm)}
        self.symmetric = set(range(len(self.names))) - formed - self.fixed.keys()
        """The rows whose own block of the Jacobian is sure to be symmetric."""
        self._lumped_mass = self.free * space.weights

    def _add(self, row: int, make: _FormMaker, shortcut: Callable[[], Term] | None = None) -> None:
        self._makers.append((row, make))
        if shortcut is not None and self.space.degree == 1:
            self.terms.append(shortcut())
        else:
            to_ufl = Translator(self.environment, self.functions)
            functions = list(self.functions.values())
            self.terms.append(FormTerm(row, make(to_ufl), self.space, functions, to_ufl.refresh))

    def _add_production(self, row: int, rate: Expr) -> None:
        lumped = functools.partial(LumpedTerm, row, rate, self.environment)
        self._add(row, functools.partial(forms.production, rate), lumped)

    def _add_species(self, row: int, species: Species) -> None:
        environment, spread = self.environment, species.diffusion + species.motility
        if species.drifts or spread is not ZERO:
            linear = not species.drifts and environment.is_uniform(spread)
            laplacian = functools.partial(LaplacianTerm, row, spread, environment)
            self._add(
                row, functools.partial(forms.transport, species), laplacian if linear else None
            )
        absent = {**environment.constants, species.name: 0}
        self.keeps_sign[row] &= vanishes(species.reaction, absent)
        if species.reaction is not ZERO:
            self._add_production(row, species.reaction)
            self.has_sources[row] |= not vanishes(species.reaction, environment.constants)
        values = []
        for number, (condition, facets) in enumerate(placed_conditions(species, self.space), 1):
            if condition.kind == "dirichlet":
                values.append((condition.value, facets))
                self.has_immigration[row] |= not vanishes(condition.value, environment.constants)
            elif (rate := species.inflow(condition)) is not ZERO:
                self.has_immigration[row] |= not vanishes(rate, absent)
                self.keeps_sign[row] &= vanishes(rate, absent)
                lumped = functools.partial(LumpedTerm, row, rate, environment, facets)
                self._add(row, functools.partial(forms.inflow, rate, facets, number), lumped)
            else:
                continue
            self.has_sources[row] = True
        if values:
            self.fixed[row] = FixedValues(environment, values)

    def _add_field(self, row: int, field: Smoothing | Average) -> None:
        if isinstance(field, Average):
            self.terms.append(AverageTerm(row, field, self.environment))
            return
        laplacian = functools.partial(LaplacianTerm, row, field.epsilon, self.environment)
        self._add(row, functools.partial(forms.smoothing, field), laplacian)
        if field.axis is None:
            self._add_production(row, field.source - symbol(field.name))
        else:
            self._add_production(row, -symbol(field.name))
            self._add(row, functools.partial(forms.gradient_source, field))
            self.fixed[row] = FixedValues(self.environment, [(ZERO, self.space.boundaries["all"])])

    def _add_extra(self, name: str, make: ExtraTerm) -> None:
        species = self.names[: self.species_count]
        if name not in species:
            raise InputError(f"terms: unknown species '{name}'. {suggest(name, species)}")

        def gain(to_ufl: Translator) -> ufl.Form:
            values = {key: to_ufl(symbol(key)) for key in (*self.environment.constants, "t")}
            form = make({**values, **self.functions}, self.space.test)
            if not isinstance(form, ufl.Form) or form.arguments() != (self.space.test,):
                raise InputError(f"terms.{name}: must return a form such as f * v * ufl.dx.")
            if form.integrals_by_type("interior_facet"):
                raise InputError(f"terms.{name}: dS is not supported. Use dx and ds.")
            self.time_dependent |= values["t"] in form.constants()
            self.signatures.setdefault(name, form.signature())
            self.extra_uses[name] = [
                n for n in self.names if self.functions[n] in form.coefficients()
            ]
            return -form

        self._add(species.index(name), gain)
        self._extra_terms.append(self.terms[-1])

    def extra_gains(self, t: float, local: NDArray) -> dict[int, NDArray[np.float64]]:
        """By row, what each extra term adds to ∂u/∂t at the owned nodes. It needs degree 1."""
        if self.space.degree > 1:
            return {}
        collect, weights = self.space.numbering.collect, self.space.weights
        return {
            term.row: -collect(term.residual(t, local)[None])[0] / weights
            for term in self._extra_terms
        }

    def residual(self, t: float, x: NDArray, only_row: int | None = None) -> NDArray[np.float64]:
        local = self.space.numbering.spread(x)
        parts = np.zeros(local.shape)
        with np.errstate(all="ignore"):  # the solvers look for NaN
            for term in self.terms:
                if only_row in (None, term.row):
                    parts[term.row] += term.residual(t, local)
        total = self.space.numbering.collect(parts)
        for row, fixed in self.fixed.items():
            total[row, fixed.nodes] = self._fixed_weight * (x[row, fixed.nodes] - fixed.at(t))
        return total

    def jacobian(
        self, t: float, x: NDArray, shift: float = 0.0, only_row: int | None = None
    ) -> Jacobian:
        """∂R/∂x + shift M. It has the same blocks at every call."""
        space, local = self.space, self.space.numbering.spread(x)
        jacobian = Jacobian(space)
        with np.errstate(all="ignore"):
            for term in self.terms:
                if only_row in (None, term.row):
                    term.linearise(t, local, jacobian)
        for row in range(self.species_count) if only_row is None else ():
            if space.degree > 1:
                jacobian.add_full(row, row, shift * space.mass.data)
            else:
                jacobian.add_diagonal(row, row, shift * self._on_owners(space.weights))
        for row, fixed in self.fixed.items():
            if only_row in (None, row):
                jacobian.clear_rows(row, fixed.local)
                jacobian.add_diagonal(
                    row, row, self._fixed_weight * self._on_owners(1.0) * fixed.local
                )
        return jacobian

    def mass(self, x: NDArray) -> NDArray[np.float64]:
        """M x."""
        if self.space.degree == 1:
            return self._lumped_mass * x
        numbering = self.space.numbering
        return self.free * numbering.collect((self.space.mass @ numbering.spread(x).T).T)

    @property
    def _fixed_weight(self) -> float:
        """Gives a Dirichlet row the size of its neighbours in the mass matrix."""
        return self.space.measure / self.space.numbering.starts[-1]

    def _on_owners(self, owned: NDArray | float) -> NDArray[np.float64]:
        local = np.zeros(self.space.local_size)
        local[self.space.numbering.owned] = owned
        return local

    def load(self, t: float, x: NDArray) -> None:
        """Give the Functions, and the coefficients of `weak_forms`, the values of this state."""
        for function, values in zip(
            self.functions.values(), self.space.numbering.spread(x), strict=True
        ):
            function.x.array[:] = values
        self._translator.refresh(t)

    @functools.cached_property
    def weak_forms(self) -> dict[str, list[ufl.Form]]:
        """The parts of R for each unknown that has a weak form, which kernel averages have not."""
        parts: dict[str, list[ufl.Form]] = {}
        for row, make in self._makers:
            parts.setdefault(self.names[row], []).append(make(self._translator))
        return parts
