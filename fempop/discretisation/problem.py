"""A scenario made ready to solve."""

import functools
import os
from collections.abc import Mapping

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from fempop.discretisation.average import AverageTerm
from fempop.discretisation.checks import Check, Inspector, field_checks, species_checks
from fempop.discretisation.environment import Pointwise
from fempop.discretisation.equations import Equations, ExtraTerm
from fempop.discretisation.fields import solve_field
from fempop.discretisation.space import Space
from fempop.domain.build import build_domain
from fempop.domain.domain import Domain
from fempop.errors import InputError
from fempop.model.model import AXES
from fempop.model.namespace import Habitat
from fempop.model.reader import read_model
from fempop.parallel import together
from fempop.scenario.scenario import Scenario, as_scenario, unused_parameters
from fempop.scenario.settings import read_settings


class Problem:
    """A scenario on its mesh, shared among the ranks of `comm`.

    `terms` adds UFL to the rate of change of named species. Each is a function of a mapping (the
    species, fields, constant parameters and "t") and of the test function:

        Problem(scenario, terms={"u": lambda f, v: -0.5 * f["u"] * v * ufl.ds})

    `domain` is a `Domain` that was built before, to be used in place of the scenario's own.
    """

    def __init__(
        self,
        scenario: Scenario | str | os.PathLike,
        *,
        comm: MPI.Comm = MPI.COMM_WORLD,
        terms: Mapping[str, ExtraTerm] | None = None,
        domain: Domain | None = None,
    ) -> None:
        with together(comm):
            scenario = as_scenario(scenario)
        table = scenario._table
        self.scenario, self._extra = scenario, dict(terms or {})
        self._settings = read_settings(table)
        self.domain = domain = domain or build_domain(table.table("domain"), comm, scenario._limits)
        self.mesh, self.comm = domain.mesh, domain.mesh.comm
        if domain.patches and self._settings.degree > 1:
            raise table.table("solver").error("degree", "has no meaning on patches. Remove it.")
        self._model = read_model(table, habitat_of(domain), scenario._limits)
        self._space = Space(domain, self._settings.degree)
        self._equations = Equations(self._model, self._space, self._extra)
        self._held: tuple[float, NDArray] | None = None

    @property
    def functions(self) -> Mapping[str, dolfinx.fem.Function]:
        """The species and fields by name, holding the state last computed, or else the first."""
        if self._held is None:
            given = len(self._model.initial) == len(self._model.species)
            self._held = (0.0, self._initial_state() if given else np.zeros(self._equations.shape))
        self._equations.load(*self._held)
        return self._equations.functions

    def _hold(self, t: float, x: NDArray) -> dict[str, dolfinx.fem.Function]:
        """Take this as the latest state, and give copies of its Functions."""
        self._held = (t, x)
        copies = {name: function.copy() for name, function in self.functions.items()}
        for name, function in copies.items():
            function.name = name
        return copies

    @property
    def residual(self) -> Mapping[str, ufl.Form]:
        """For each species and smoothed field, the UFL form R in ∫ ∂u/∂t v dx + R = 0.

        It is written in the `functions`, and leaves out Dirichlet and periodic conditions.
        """
        if self.domain.patches:
            raise InputError("a patch network has no UFL residual, since patches have no volume.")
        forms = {
            name: sum_forms(parts, len(self._space.cell_dofs))
            for name, parts in self._equations.weak_forms.items()
        }
        return {name: forms[name] for name in self.functions if name in forms}

    @functools.cached_property
    def _notices(self) -> list[str]:
        model = self._model
        notices = [*self.domain.notices, *self._equations.environment.remarks.notices]
        if unused := unused_parameters(self.scenario._data) if not self._extra else None:
            notices.append(f"Nothing uses the parameters {', '.join(unused)}.")
        names = model.uses().union(*(expression.names for expression in model.initial.values()))
        if absent := sorted(names.intersection(AXES[model.dimension :])):
            notices.append(f"The domain is {model.dimension}-dimensional, so {absent[0]} is 0.")
        return notices

    @property
    def _warnings(self) -> list[str]:
        averages = [term for term in self._equations.terms if isinstance(term, AverageTerm)]
        blurred = [term.convolution.warning for term in averages if term.convolution.warning]
        return [*self.domain.warnings, *self._equations.environment.remarks.warnings, *blurred]

    def _changed(self, changes: Mapping[str, object]) -> "Problem":
        """The problem with some values changed. It keeps the mesh if they do not shape it."""
        scenario = self.scenario.set(changes)
        same = scenario._geometry() == self.scenario._geometry()
        domain = self.domain if same else None
        return Problem(scenario, comm=self.comm, terms=self._extra, domain=domain)

    def _initial_state(self) -> NDArray[np.float64]:
        equations, model, space = self._equations, self._model, self._space
        table = model.initial_table
        x = np.zeros(equations.shape)
        equations.environment.hold(0.0)
        for name in equations.names[: equations.species_count]:
            if name not in model.initial:
                raise table.error(
                    name, f"is missing. Give its density, or {name} = 0 if it is absent."
                )
        checks = [
            Check(table, name, tree, may_be_negative=False) for name, tree in model.initial.items()
        ]
        Inspector(equations.environment, checks).inspect(0.0, x)
        here = 1.0 * (
            np.arange(space.local_size)[None] < space.functions.dofmap.index_map.size_local
        )
        copies = space.numbering.collect(here)
        for name, expression in model.initial.items():
            values = equations.environment.sites.to_nodes(
                equations.environment.evaluate(expression, 0.0)
            )
            values = space.numbering.collect(here * values) / copies  # a seam's sides can differ
            x[equations.names.index(name)] = np.maximum(values, 0)
        return self._completed(0.0, x)

    def _completed(self, t: float, x: NDArray) -> NDArray[np.float64]:
        """The densities in `x`, checked, with their Dirichlet values and the fields that follow."""
        equations, x = self._equations, x.copy()
        equations.environment.hold(t)
        for row, fixed in equations.fixed.items():
            x[row, fixed.nodes] = np.maximum(np.nan_to_num(fixed.at(t)), 0)
        for row, check in enumerate(field_checks(equations), equations.species_count):
            Inspector(equations.environment, [check]).inspect(t, x)
            solve_field(equations, row, t, x)
        Inspector(equations.environment, list(species_checks(equations))).inspect(t, x)
        return x

    def _outputs(self, t: float, x: NDArray) -> dict[str, NDArray[np.float64]]:
        """The local values of every species and field, the local fields included."""
        equations = self._equations
        local = self._space.numbering.spread(x)
        values = dict(zip(equations.names, local, strict=True))
        for term in equations.terms:
            if isinstance(term, AverageTerm):  # exact, where the state has it to solver tolerance
                values[equations.names[term.row]] = term.values(t, local)
        for name, expression in self._model.local_fields.items():
            at_sites = Pointwise(equations.environment, expression).values(t, local)
            values[name] = equations.environment.sites.to_nodes(at_sites)
        return values


def habitat_of(domain: Domain) -> Habitat:
    return Habitat(
        dimension=domain.mesh.topology.dim,
        regions=tuple(domain.regions),
        boundaries=tuple(domain.boundaries),
        patches=bool(domain.patches),
        geographic=domain.crs is not None,
        has_depth=domain.depth is not None,
    )


def sum_forms(parts: list[ufl.Form], cell_count: int) -> ufl.Form:
    """One form that DOLFINx can compile, from parts that it can compile."""
    integrals = [integral for part in parts for integral in part.integrals()]
    cells = [i for i in integrals if i.integral_type() == "cell"]
    # FFCx confuses a one-point rule with another in the same kernel, so each gets its own.
    if all(i.subdomain_data() is None for i in cells):
        everywhere = [(n, np.arange(cell_count, dtype=np.int32)) for n in range(len(cells))]
        cells = [
            i.reconstruct(subdomain_id=n, subdomain_data=everywhere) for n, i in enumerate(cells)
        ]
    facets = [i for i in integrals if i.integral_type() != "cell"]
    markers = [
        m for i in facets if isinstance(i.subdomain_data(), list) for m in i.subdomain_data()
    ]
    return ufl.Form(
        cells
        + [
            i.reconstruct(subdomain_data=markers) if isinstance(i.subdomain_data(), list) else i
            for i in facets
        ]
    )
