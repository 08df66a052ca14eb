"""The discrete equations M x' + R(t, x) = 0, put together from those of the unknowns."""

import copy
import functools
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import ufl

from fempop.arrays import Floats, Local, Mask, Owned
from fempop.discretisation.inputs.environment import UNCHANGED, Environment, Parameters
from fempop.discretisation.inputs.translate import Translator
from fempop.discretisation.spaces.space import Space
from fempop.discretisation.system.assembler import Assembler
from fempop.discretisation.system.fields import FieldEquation, field_equation
from fempop.discretisation.system.jacobian import Jacobian
from fempop.discretisation.system.species import ExtraTerm, SpeciesEquation
from fempop.discretisation.terms.frame import SPEEDS, FrameTerm, slope_matrices
from fempop.discretisation.terms.term import CorrectedLaplacianTerm
from fempop.errors import InputError, suggest
from fempop.expressions.tree import ZERO
from fempop.model.model import Model


class Equations:
    """A state x is an array with a row for each species, then each field, over the owned nodes.

    M is zero in the rows of fields and of Dirichlet values, which are constraints.
    """

    def __init__(
        self,
        model: Model,
        constants: Mapping[str, float],
        space: Space,
        extra: Mapping[str, ExtraTerm],
        for_runs: bool = False,
        frame: tuple[int, ...] = (),
    ) -> None:
        """They may be seen from a `frame` that can move along some axes."""
        self.model, self.space, self.comm = model, space, space.comm
        self.names, self.species_count = model.unknowns, len(model.species)
        for name in extra:
            if name not in (species := self.names[: self.species_count]):
                raise InputError(f"terms: unknown species '{name}'. {suggest(name, species)}")
        self.shape = (len(self.names), space.numbering.size)
        self.environment = Environment(model, constants, space)
        self.environment.set_constants({SPEEDS[axis]: 0.0 for axis in frame})
        self._assembler = assembler = Assembler(self.environment, for_runs)
        self.functions, self.terms = assembler.functions, assembler.terms
        self.totals = assembler.totals
        self.species = [
            SpeciesEquation(row, model, assembler, extra.get(species.name))
            for row, species in enumerate(model.species)
        ]
        self.frame = slope_matrices(self.environment, frame)
        for axis, slopes in self.frame.items():
            for row, each in enumerate(model.species):
                self.species[row].add(
                    FrameTerm(row, each, axis, slopes, self.environment), assembler
                )
        self._tilt: tuple[Floats, Collection[int]] | None = None
        self.fields = [
            field_equation(row, field, assembler)
            for row, field in enumerate(model.fields, self.species_count)
        ]
        unknowns: list[SpeciesEquation | FieldEquation] = [*self.species, *self.fields]
        self.fixed = {each.row: each.fixed for each in unknowns if each.fixed is not None}
        self.free: Mask = np.zeros(self.shape, dtype=bool)
        """Marks the values that evolve in time."""
        self.free[: self.species_count] = True
        for row, fixed in self.fixed.items():
            self.free[row, fixed.nodes] = False
        self.is_signed = np.array([species.is_signed for species in model.species])
        self.least = np.where(self.is_signed, -np.inf, 0.0)[:, None]
        """A column with the least value that each species may take."""
        self.time_dependent = any("t" in term.names for term in self.terms) or any(
            map(self.environment.depends_on_time, model.expressions())
        )
        others = {term.row for term in self.terms if not term.is_symmetric}
        self.symmetric = set(range(len(self.names))) - others - self.fixed.keys()
        """The rows whose own block of the Jacobian is sure to be symmetric."""
        moving = [
            term for term in self.terms if term.row < self.species_count and term.gain is ZERO
        ]
        self.is_corrected = bool(moving) and all(
            isinstance(t, CorrectedLaplacianTerm) for t in moving
        )
        """Whether all movement is diffusion with its error of order h² taken out."""
        felt = frozenset().union(*(t.names for t in self.terms if t.row < self.species_count))
        for field in reversed(model.fields):
            felt |= field.source.names if field.name in felt else frozenset()
        self.driving = [field for field in self.fields if self.names[field.row] in felt]
        """The fields that act between events."""
        self._lumped_mass = self.free * space.lumped_mass
        self._to_rates = self.free[: self.species_count] / -space.node_volumes
        self._translator = Translator(self.environment, self.functions)

    @property
    def extents(self) -> dict[str, float]:
        """The measure of what each total is taken over, by its symbol."""
        pairs = zip(self.model.fields, self.fields, strict=True)
        return {field.extent: equation.extent for field, equation in pairs if field.is_total}

    def residual(
        self, t: float, x: Owned, stiff: bool = True, parameters: Parameters = UNCHANGED
    ) -> Owned:
        """To judge the sizes of things, leave out the terms that are `stiff`."""
        local = self.space.numbering.spread(x)
        parts = np.zeros(local.shape)
        with np.errstate(all="ignore"):  # the solvers look for NaN
            for term in (term for term in self.terms if stiff or not term.is_stiff):
                parts[term.row] += term.residual(t, local, parameters)
        total = self.space.numbering.collect(parts)
        for row, fixed in self.fixed.items():
            total[row, fixed.nodes] = fixed.weight * (x[row, fixed.nodes] - fixed.at(t, parameters))
        return total

    def rates(self, t: float, x: Owned, out: Owned | None = None) -> Owned:
        """∂u/∂t of each species, exactly for degree 1, and in order of magnitude otherwise."""
        local, count = self.space.numbering.spread(x), self.species_count
        parts = np.zeros((count, local.shape[1]))
        with np.errstate(all="ignore"):
            for term in self.terms:
                if term.row < count:
                    parts[term.row] += term.residual(t, local)
            return np.multiply(self.space.numbering.collect(parts), self._to_rates, out=out)

    def jacobian(self, t: float, x: Owned, shift: float = 0.0, stiff: bool = True) -> Jacobian:
        """∂R/∂x + shift M. It has the same blocks at every call."""
        space, local = self.space, self.space.numbering.spread(x)
        jacobian = Jacobian(space)
        with np.errstate(all="ignore"):
            for term in (term for term in self.terms if stiff or not term.is_stiff):
                term.linearise(t, local, jacobian)
        if self._tilt is not None:
            self._apply_tilt(*self._tilt, jacobian)
        for row in range(self.species_count):
            if space.degree > 1:
                jacobian.add_full(row, row, shift * space.mass_matrix.data)
            else:
                jacobian.add_diagonal(
                    row, row, shift * space.numbering.on_owners(space.lumped_mass)
                )
        for row, fixed in self.fixed.items():
            fixed.linearise(row, jacobian)
        return jacobian

    def tilted(self, decay: Floats, rows: Collection[int]) -> "Equations":
        """The same, with a Jacobian whose `rows` act on φ for disturbances exp(−decay · x) φ.

        It needs degree 1.
        """
        other = copy.copy(self)
        other._tilt, other.symmetric = (decay, rows), set()
        return other

    def _apply_tilt(self, decay: Floats, rows: Collection[int], jacobian: Jacobian) -> None:
        space = self.space
        steps = (space.points[space.columns] - space.points[space.rows])[:, : len(decay)]
        factors = np.exp(-(steps @ decay))
        if space.twins is not None:  # which are at one place, even across a periodic seam
            factors[space.entries(space.twins.dofs, space.twins.dofs[::-1])] = 1
        for (row, _), values in jacobian.full.items():
            is_local = row < self.species_count or self.fields[row - self.species_count].is_elliptic
            if is_local and row in rows:
                values *= factors
        jacobian.actions = [a.tilted(decay) if a.row in rows else a for a in jacobian.actions]

    @property
    def velocity(self) -> Floats:
        """Of the frame, along each of its axes."""
        return np.array([self.environment.constants[SPEEDS[axis]] for axis in self.frame])

    @velocity.setter
    def velocity(self, speeds: Iterable[float]) -> None:
        self.environment.set_constants(
            {SPEEDS[a]: float(c) for a, c in zip(self.frame, speeds, strict=True)}
        )

    def slopes(self, x: Owned) -> list[Owned]:
        """∂u/∂axis of each species, along each of the frame's axes."""
        space = self.space
        local = space.numbering.spread(x).T
        moments = (
            space.numbering.collect((space.matrix(g) @ local).T) for g in self.frame.values()
        )
        return [self.free * each / space.node_volumes for each in moments]

    def parameter_derivative(self, t: float, x: Owned, name: str, step: float) -> Owned:
        """∂R/∂p for a constant p. The parts that have no formula are differenced over `step`."""
        local = self.space.numbering.spread(x)
        parts = np.zeros(local.shape)
        with np.errstate(all="ignore"):
            for term in self.terms:
                if name in term.names:
                    parts[term.row] += term.parameter_derivative(t, local, name, step)
        total = self.space.numbering.collect(parts)
        for row, fixed in self.fixed.items():
            moved = fixed.at(t, self.environment.shifted(name, step))
            total[row, fixed.nodes] = fixed.weight * (fixed.at(t) - moved) / step
        return total

    def apply_mass(self, x: Owned, transposed: bool = False) -> Owned:
        """M x."""
        if self.space.degree == 1:
            return self._lumped_mass * x
        numbering = self.space.numbering
        local = numbering.spread(self.free * x if transposed else x)
        product = numbering.collect((self.space.mass_matrix @ local.T).T)
        return product if transposed else self.free * product

    def extra_gains(self, t: float, local: Local) -> dict[int, Floats]:
        """By row, what each extra term adds to ∂u/∂t at the owned nodes. It needs degree 1."""
        if self.space.degree > 1:
            return {}
        collect, mass = self.space.numbering.collect, self.space.lumped_mass
        terms = [species.extra for species in self.species if species.extra is not None]
        return {term.row: -collect(term.residual(t, local)[None])[0] / mass for term in terms}

    def with_tails(self, rows: Collection[int]) -> "Equations":
        """The same, with the fields among these rows spreading no error beyond their reach."""
        other = copy.copy(self)
        other.terms = [term.with_tail() if term.row in rows else term for term in self.terms]
        other.fields = [field.with_tail() if field.row in rows else field for field in self.fields]
        other.driving = [other.fields[field.row - self.species_count] for field in self.driving]
        return other

    def load(self, t: float, x: Owned) -> None:
        """Give the Functions, and the coefficients of `weak_forms`, the values of this state."""
        local = self.space.numbering.spread(x)
        for function, values in zip(self.functions.values(), local, strict=True):
            function.x.array[:] = values
        self._translator.refresh(t)

    @functools.cached_property
    def weak_forms(self) -> dict[str, list[ufl.Form]]:
        """The parts of R for each unknown with a weak form, which averages and totals have not."""
        parts: dict[str, list[ufl.Form]] = {}
        for row, make in self._assembler.makers:
            parts.setdefault(self.names[row], []).append(make(self._translator))
        return parts
