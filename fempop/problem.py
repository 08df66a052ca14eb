"""The public face of a scenario on its mesh."""

from __future__ import annotations

import os
from collections.abc import Mapping

from mpi4py import MPI

import fempop.runtime  # noqa: F401

# isort: split
import dolfinx
import numpy as np
import ufl

from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.system.species import ExtraTerm
from fempop.discretisation.terms.forms import sum_forms
from fempop.domain.domain import Domain
from fempop.errors import InputError
from fempop.parallel import together
from fempop.scenario.scenario import Scenario, as_scenario, specification_of


class Problem:
    """A scenario on its mesh. Any study takes one in place of a scenario.

    Parameters
    ----------
    scenario
        A `Scenario`, or the path of a scenario file.
    comm
        The ranks that share the mesh.
    terms
        UFL to add to the rate of change of named species. Each is a function of a mapping (of the
        species, the fields, the constant parameters and `"t"`) and of the test function.
    domain
        A `Domain` that was built before, to be used in place of the scenario's own.

    Attributes
    ----------
    scenario : Scenario
        What it was made from.
    domain : Domain
        The mesh with its named regions and boundaries.
    mesh : dolfinx.mesh.Mesh
        The mesh alone.
    comm : mpi4py.MPI.Comm
        The ranks that share it.

    Examples
    --------
    A loss at the rate 0.5, written in UFL, leaves exp(−1) of the population at t = 2.

    >>> import fempop, ufl
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval"}, species={"u": {}}, initial={"u": 1}, time={"end": 2}
    ... )
    >>> problem = fempop.Problem(scenario, terms={"u": lambda f, v: -0.5 * f["u"] * v * ufl.dx})
    >>> round(fempop.run(problem).summary["species"]["u"]["total"], 2)
    0.37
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
            spec = specification_of(scenario)
        is_whole = domain is not None and domain.cuts is None
        self._wrap(DiscreteProblem(spec, comm, terms, domain, keeps_mesh=is_whole))
        self._given_domain: Domain | None = domain
        if isinstance(scenario, Scenario):
            self.scenario = scenario

    def _wrap(self, discrete: DiscreteProblem) -> None:
        self._given_domain = None
        self._discrete, self.scenario = discrete, as_scenario(discrete.spec)
        self.domain, self.mesh, self.comm = discrete.domain, discrete.domain.mesh, discrete.comm

    @property
    def functions(self) -> Mapping[str, dolfinx.fem.Function]:
        """The species and fields by name, holding the state last computed, or else the first."""
        discrete, model = self._discrete, self._discrete.model
        if discrete.latest is None:
            complete = len(model.initial) == len(model.species)
            x = discrete.initial_state() if complete else np.zeros(discrete.equations.shape)
            discrete.latest = (0.0, x)
        discrete.equations.load(*discrete.latest)
        return discrete.equations.functions

    @property
    def residual(self) -> Mapping[str, ufl.Form]:
        """For each species and smoothed field, the UFL form R in ∫ ∂u/∂t v dx + R = 0.

        It is written in the `functions`, and leaves out Dirichlet and periodic conditions, and the
        flux across habitat edges and lines.
        """
        space, parts = self._discrete.space, self._discrete.equations.weak_forms
        if not space.has_geometry:
            raise InputError("a patch network has no UFL residual, since patches have no volume.")
        cells = len(space.cell_dofs)
        return {name: sum_forms(parts[name], cells) for name in self.functions if name in parts}


type ProblemLike = Problem | Scenario | str | os.PathLike


def discrete_of(problem: Problem) -> DiscreteProblem:
    return problem._discrete


def given_domain(problem: Problem) -> Domain | None:
    """The one that took the place of the scenario's own, if any did."""
    return problem._given_domain


def as_problem(discrete: DiscreteProblem) -> Problem:
    problem = Problem.__new__(Problem)
    problem._wrap(discrete)
    return problem
