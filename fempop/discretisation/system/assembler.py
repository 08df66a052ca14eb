"""Collects the terms of the equations, and chooses the quickest way to compute each."""

import functools
from collections.abc import Callable

import dolfinx
import ufl

from fempop.discretisation.inputs.environment import Environment
from fempop.discretisation.inputs.translate import Translator
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.terms import forms
from fempop.discretisation.terms.term import FormTerm, LaplacianTerm, LumpedTerm, Term
from fempop.discretisation.terms.total import TotalTerm
from fempop.expressions.tree import ZERO, Expr

type FormMaker = Callable[[Translator], ufl.Form]


class Assembler:
    def __init__(self, environment: Environment, for_runs: bool) -> None:
        self.for_runs = for_runs
        """Whether the equations serve only to be stepped in time, with their error measured."""
        self.environment, self.space = environment, environment.space
        self.functions = {
            name: dolfinx.fem.Function(self.space.functions, name=name)
            for name in environment.unknowns
        }
        self.terms: list[Term] = []
        self.makers: list[tuple[int, FormMaker]] = []
        """The weak form of each term that has one, with its row."""
        self.totals: dict[int, TotalTerm] = {}
        """The terms that are totals, by row."""

    def _term(self, row: int, make: FormMaker, shortcut: Callable[[], Term] | None) -> Term:
        if shortcut is not None and self.space.degree == 1:
            return shortcut()
        to_ufl = Translator(self.environment, self.functions)
        return FormTerm(row, make(to_ufl), to_ufl)

    def add(
        self,
        row: int,
        make: FormMaker,
        shortcut: Callable[[], Term] | None = None,
        gain: Expr | None = ZERO,
    ) -> Term:
        """Add a weak form. With degree 1, a `shortcut` gives the same numbers sooner."""
        self.makers.append((row, make))
        term = self._term(row, make, shortcut)
        term.gain = gain
        self.terms.append(term)
        return term

    def add_laplacian(self, row: int, make: FormMaker, coefficient: Expr) -> None:
        """Add a weak form that comes to −c Δu, with c the same everywhere."""
        self.add(row, make, functools.partial(LaplacianTerm, row, coefficient, self.environment))

    def add_production(self, row: int, rate: Expr) -> None:
        lumped = functools.partial(LumpedTerm, row, rate, self.environment)
        self.add(row, functools.partial(forms.production, rate), lumped, rate)

    def add_inflow(self, row: int, rate: Expr, support: Support, number: int) -> None:
        lumped = functools.partial(LumpedTerm, row, rate, self.environment, support)
        make = functools.partial(forms.inflow, rate, support, number)
        self.add(row, make, lumped, rate).at_boundary = True

    def add_terms(self, terms: list[Term]) -> None:
        """Add terms that have no weak form."""
        self.terms += terms

    def add_total(self, row: int, source: Expr, support: Support) -> TotalTerm:
        """Make this row the integral of `source` over a support."""
        lumped = functools.partial(LumpedTerm, row, source, self.environment, support)
        make = functools.partial(forms.production, source)
        if support.stretch is not None:
            make = functools.partial(forms.inflow, source, support, 1)
        self.totals[row] = term = TotalTerm(self._term(row, make, lumped))
        self.terms.append(term)
        return term
