"""The equation of one species: its terms, its Dirichlet values, and what they imply."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import NDArray

from fempop.discretisation.inputs.translate import Translator
from fempop.discretisation.spaces.placement import placed_conditions
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.system.assembler import Assembler
from fempop.discretisation.system.boundary import FixedValues
from fempop.discretisation.terms import forms
from fempop.discretisation.terms.crossing import species_crossings
from fempop.discretisation.terms.term import CorrectedLaplacianTerm, Term
from fempop.errors import InputError
from fempop.expressions.calculus import at_zero
from fempop.expressions.tree import ZERO, Expr, symbol
from fempop.model.model import Model, Species

type ExtraTerm = Callable[[Mapping[str, Any], ufl.Argument], ufl.Form]


class Balance(NamedTuple):
    """What can change a species' numbers, at the present values of the parameters."""

    has_sources: bool
    """Whether anything but transport acts on it."""
    has_immigration: bool
    """Whether it comes in across a boundary, even if there is none inside."""
    keeps_sign: bool
    """Whether its gains and losses all vanish with it, so that it cannot turn negative."""


class Gain(NamedTuple):
    """A reaction or an inflow."""

    key: str
    rate: Expr
    support: Support


class SpeciesEquation:
    def __init__(
        self, row: int, model: Model, assembler: Assembler, extra: ExtraTerm | None
    ) -> None:
        species = model.species[row]
        self.row, self.name, self._environment = row, species.name, assembler.environment
        conditions = placed_conditions(species, assembler.space)
        self._add_transport(species, assembler, [stretch.facets for _, stretch in conditions])
        assembler.add_terms(species_crossings(row, model.species, self._environment))
        self.gains: list[Gain] = []
        if species.reaction is not ZERO:
            assembler.add_production(row, species.reaction)
            self.gains.append(Gain("reaction", species.reaction, self._environment.cells))
        self._values = []
        for number, (condition, stretch) in enumerate(conditions, 1):
            if condition.kind == "dirichlet":
                self._values.append((condition.value, stretch))
            elif (rate := species.inflow(condition)) is not ZERO:
                support = Support(self._environment.sites, stretch)
                assembler.add_inflow(row, rate, support, number)
                key = f"{condition.kind} on {condition.boundary}"
                self.gains.append(Gain(key, support.masked(rate), support))
        self.fixed = FixedValues(self._environment, self._values) if self._values else None
        self.extra: Term | None = None
        """The term that the user wrote in UFL."""
        self.signature = ""
        """Identifies that term."""
        self.is_tied_to_mesh = False
        """Whether it uses Functions or tags of the user's, which no other mesh has."""
        self.reads_position = False
        """Whether it uses the coordinates."""
        self.is_moved_by_extra = False
        """Whether it has derivatives, so that it is no mere gain or loss."""
        if extra is not None:
            self.extra = assembler.add(row, functools.partial(self._extra_form, extra), gain=None)
        self._terms = [term for term in assembler.terms if term.row == row]
        self._balances: dict[tuple[str, ...], Balance] = {}

    def add(self, term: Term, assembler: Assembler) -> None:
        assembler.add_terms([term])
        self._terms.append(term)

    def _add_transport(self, species: Species, assembler: Assembler, facets: list[NDArray]) -> None:
        spread = species.diffusion + species.motility
        make = functools.partial(forms.transport, species)
        if species.drifts or species.tensor or not self._environment.is_uniform(spread):
            assembler.add(self.row, make)
        elif spread is not ZERO and assembler.for_runs:
            space = assembler.space
            edge = np.zeros((1, space.local_size))
            for each in (*facets, space.cut_facets):
                edge[0, space.cell_dofs[space.facet_corners(each)]] = 1
            plain = space.numbering.spread(space.numbering.collect(edge))[0] > 0
            parts = (self.row, spread, self._environment, plain)
            assembler.add(self.row, make, functools.partial(CorrectedLaplacianTerm, *parts))
        elif spread is not ZERO:
            assembler.add_laplacian(self.row, make, spread)

    def _extra_form(self, make: ExtraTerm, to_ufl: Translator) -> ufl.Form:
        test = to_ufl.space.test
        values = {key: to_ufl(symbol(key)) for key in (*self._environment.constants, "t")}
        form = make({**values, **to_ufl.functions}, test)
        if not isinstance(form, ufl.Form) or form.arguments() != (test,):
            raise InputError(f"terms.{self.name}: must return a form such as f * v * ufl.dx.")
        if form.integrals_by_type("interior_facet"):
            raise InputError(f"terms.{self.name}: dS is not supported. Use dx and ds.")
        foreign = set(form.coefficients()) - set(to_ufl.functions.values())
        self.is_tied_to_mesh = bool(foreign) or any(
            i.subdomain_data() is not None for i in form.integrals()
        )
        self.reads_position = bool(ufl.algorithms.extract_type(form, ufl.SpatialCoordinate))
        expanded = ufl.algorithms.expand_derivatives(form)
        self.is_moved_by_extra = bool(ufl.algorithms.extract_type(expanded, ufl.classes.Grad))
        on_edges = form.integrals_by_type("exterior_facet")
        if to_ufl.space.twins is not None and (self.is_tied_to_mesh or on_edges):
            raise InputError(
                f"terms.{self.name}: a preference or a line cuts the mesh, so this term cannot use "
                "ds, tags or other Functions. Give those as parameters, regions and a `flux`."
            )
        self.signature = self.signature or form.signature()
        return -(forms.at_true_ends(form, to_ufl) if on_edges else form)

    @property
    def balance(self) -> Balance:
        zeros = tuple(name for name, value in self._environment.constants.items() if value == 0)
        if zeros not in self._balances:
            self._balances[zeros] = self._balance(zeros)
        return self._balances[zeros]

    def _balance(self, zeros: tuple[str, ...]) -> Balance:
        def acts(term: Term, *absent: str) -> bool:
            return term.gain is None or at_zero(term.gain, [*zeros, *absent]) is not ZERO

        independent = [term for term in self._terms if acts(term, self.name)]
        stocked = any(at_zero(value, zeros) is not ZERO for value, _ in self._values)
        return Balance(
            has_sources=bool(self._values) or any(map(acts, self._terms)),
            has_immigration=stocked or any(term.at_boundary for term in independent),
            keeps_sign=not independent,
        )
