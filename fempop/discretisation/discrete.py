"""A scenario on its mesh, as the solvers and studies see it."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.inputs.pointwise import Coefficient, Pointwise
from fempop.discretisation.plan import MeshPlan, most_cells
from fempop.discretisation.spaces.cutting import choose_cutting
from fempop.discretisation.spaces.patches import space_on
from fempop.discretisation.spaces.space import Space
from fempop.discretisation.system.anisotropy import unsuited
from fempop.discretisation.system.checks import Check, Validator, field_checks, species_checks
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.species import ExtraTerm
from fempop.domain.adaptive import AdaptiveDomain
from fempop.domain.build import build_domain, is_meshed_here
from fempop.domain.domain import Domain
from fempop.domain.meshing.cut import cut_domain, uncut
from fempop.domain.meshing.size_field import SizeField
from fempop.model.model import AXES
from fempop.model.namespace import DomainInfo
from fempop.model.reader import read_model
from fempop.scenario.settings import Settings, read_settings
from fempop.scenario.specification import Specification, unused_parameters


class DiscreteProblem:
    """The inside of a `Problem`. `set_parameters` is the one thing that alters it."""

    def __init__(
        self,
        spec: Specification,
        comm: MPI.Comm,
        extra: Mapping[str, ExtraTerm] | None = None,
        domain: Domain | AdaptiveDomain | None = None,
        plan: MeshPlan | None = None,
        keeps_mesh: bool = False,
        frame: tuple[int, ...] = (),
    ) -> None:
        """A `domain` stands for the scenario's own, and must be the mesh of the `plan`, if any.

        If it `keeps_mesh`, that is cut only for a preference or a line. It is seen from a `frame`
        that can move along those axes.
        """
        table = spec.table
        self._spec, self.extra, self.plan = spec, dict(extra or {}), plan
        self._settings = self._read_settings()
        self._pending: dict[str, float] = {}
        if domain is None and plan is not None:
            domain = plan.base(spec, comm, None)
        self.adaptive = domain if isinstance(domain, AdaptiveDomain) else None
        if isinstance(domain, AdaptiveDomain):
            domain = domain.domain
        domain = domain or build_domain(table.table("domain"), comm, spec.limits)
        self.model = read_model(table, domain_info(domain), spec.limits)
        self.keeps_mesh = keeps_mesh
        is_own = bool(self.extra) or (plan is None and "mesh" in table.table("domain"))
        cutting, self._smeared = choose_cutting(self.model, uncut(domain), keeps_mesh or is_own)
        if self.adaptive is None:
            domain = cut_domain(domain, cutting, mend=is_meshed_here(table.table("domain")))
        self.domain, self.comm = domain, domain.mesh.comm
        self.space = space_on(self.domain, self._settings.degree, table.table("solver"))
        for_runs = plan is not None and plan.for_runs and self.space.has_geometry and not self.extra
        self.equations = Equations(
            self.model, table.constants, self.space, self.extra, for_runs, frame
        )
        self.latest: tuple[float, Owned] | None = None
        """The time and the state that a study last left."""

    def _read_settings(self) -> Settings:
        settings = read_settings(self._spec.table)
        return settings if self.plan is None else self.plan.applied_to(settings, self._spec)

    def _catch_up(self) -> None:
        """Continuation sets thousands of values, and seldom looks at the scenario."""
        if self._pending:
            changes = {f"parameters.{name}": value for name, value in self._pending.items()}
            self._spec, self._pending = self._spec.changed(changes), {}
            self._settings = self._read_settings()

    @property
    def spec(self) -> Specification:
        self._catch_up()
        return self._spec

    @property
    def settings(self) -> Settings:
        self._catch_up()
        return self._settings

    @property
    def cell_count(self) -> int:
        return self.space.describe()["cells"]

    @property
    def can_adapt(self) -> bool:
        """Whether its mesh can be refined locally. Noise would be drawn anew for every new node."""
        space, is_noisy = self.space, self.equations.environment.is_noisy
        return space.has_geometry and space.dimension <= 2 and space.degree == 1 and not is_noisy

    def rebuilt(self, **changes: Any) -> "DiscreteProblem":
        """Another problem, made from all that this one was but for these arguments.

        It is the one way to derive a problem. For the mesh of another `spec`, give `domain=None`.
        """
        arguments: dict[str, Any] = {
            "spec": self.spec,
            "comm": self.comm,
            "extra": self.extra,
            "domain": self.adaptive or self.domain,
            "plan": self.plan,
            "keeps_mesh": self.keeps_mesh,
            "frame": tuple(self.equations.frame),
        }
        return DiscreteProblem(**arguments | changes)

    def refined(self, plan: MeshPlan) -> "DiscreteProblem":
        """The same problem, on its base mesh as refined by a plan of the same scale."""
        sizes = SizeField.union([plan.standing, plan.moving])
        if self.adaptive is None:
            domain = AdaptiveDomain(self.domain, sizes, most_cells(self.spec))
        else:
            domain = self.adaptive.with_sizes(sizes)
        return self.rebuilt(domain=domain, plan=plan)

    def set_parameters(self, values: Mapping[str, float]) -> None:
        """Change constants in place, so that the solvers that hold these equations can go on."""
        for name in values:
            self.require_settable(name)
        self.equations.environment.set_constants(values)
        self._pending |= values

    def require_settable(self, name: str) -> None:
        """Refuse a parameter whose value is built into the mesh or the form of the equations."""
        table = self._spec.table.table("parameters")
        if name not in self.model.constants:
            raise table.error(name, "is not a plain number, so it cannot be varied.")
        if name in self.model.structural:
            raise table.error(
                name, "makes a field local at its present value. Start from a value above 0."
            )
        if name in self._spec.shaping_parameters:
            raise table.error(
                name, "shapes the domain, which a branch cannot follow. Use `threshold` or `sweep`."
            )

    def changed(self, changes: Mapping[str, object]) -> "DiscreteProblem":
        """Another problem, with any keys changed. It shares the mesh if they do not shape it."""
        spec = self.spec.changed(changes)
        if spec.geometry() == self.spec.geometry():
            return self.rebuilt(spec=spec)
        other = self.rebuilt(spec=spec, domain=None, keeps_mesh=False)
        return other.refined(self.plan) if self.adaptive and self.plan else other

    def in_frame(self, axes: tuple[int, ...]) -> "DiscreteProblem":
        """The same problem, seen from a frame that can move along these axes. It starts at rest."""
        return self.rebuilt(frame=axes)

    def tilted(self, decay: Floats, rows: Collection[int]) -> "DiscreteProblem":
        """The same problem, with `Equations.tilted`."""
        other = copy.copy(self)
        other.equations = self.equations.tilted(decay, rows)
        return other

    @property
    def is_seasonal(self) -> bool:
        return self.model.period is not None and bool(
            self.equations.time_dependent or self.model.events
        )

    @property
    def notices(self) -> list[str]:
        model = self.model
        notices = [*self.domain.notices, *self.equations.environment.remarks.notices]
        if unused := unused_parameters(self.spec.data) if not self.extra else None:
            notices.append(f"Nothing uses the parameters {', '.join(unused)}.")
        names = model.uses().union(*(expression.names for expression in model.initial.values()))
        if self.spec.table.table("time").number("extinction", 0):
            notices.append(
                "Nothing grows below time.extinction, so no species can invade when rare."
            )
        notices += [
            f"The mesh is not stretched to suit the diffusion of {name}, so positivity rests on "
            "the limiter."
            for name in unsuited(self.equations)
        ]
        if absent := sorted(names.intersection(AXES[model.dimension :])):
            notices.append(f"The domain is {model.dimension}-dimensional, so {absent[0]} is 0.")
        return notices

    @property
    def warnings(self) -> list[str]:
        of_fields = [text for field in self.equations.fields for text in field.warnings]
        of_data = self.equations.environment.remarks.warnings
        return [*self.domain.warnings, *of_data, *of_fields, *self._smeared]

    def initial_state(self) -> Owned:
        equations, model = self.equations, self.model
        table = model.initial_table
        x = np.zeros(equations.shape)
        for name in equations.names[: equations.species_count]:
            if name not in model.initial:
                raise table.error(
                    name, f"is missing. Give its density, or {name} = 0 if it is absent."
                )
        signed = {species.name for species in model.species if species.is_signed}
        checks = [
            Check(table, n, tree, may_be_negative=n in signed) for n, tree in model.initial.items()
        ]
        Validator(environment := equations.environment, checks).validate(0.0, x)
        for name, tree in model.initial.items():
            row, marked = equations.names.index(name), environment.separation.marked(tree)
            values = environment.sites.to_owned(Coefficient(environment, marked).at(0.0))
            x[row] = np.maximum(values, equations.least[row])
        return self.completed(0.0, x)

    def completed(self, t: float, x: Owned) -> Owned:
        """The densities in `x`, checked, with their Dirichlet values and the fields that follow."""
        equations, x = self.equations, x.copy()
        for row, fixed in equations.fixed.items():
            least = equations.least[row] if row < equations.species_count else 0
            x[row, fixed.nodes] = np.maximum(np.nan_to_num(fixed.at(t)), least)
        for field, check in zip(equations.fields, field_checks(equations), strict=True):
            Validator(equations.environment, [check]).validate(t, x)
            field.solve(t, x)
        Validator(equations.environment, list(species_checks(equations))).validate(t, x)
        return x

    def outputs(self, t: float, x: Owned) -> dict[str, Floats]:
        """The local values of every species and field, the local fields included."""
        equations = self.equations
        local = self.space.numbering.spread(x)
        values = dict(zip(equations.names, local, strict=True))
        for field in equations.fields:
            values[equations.names[field.row]] = field.output(t, local)
        for name, expression in self.model.local_fields.items():
            at_sites = Pointwise(equations.environment, expression).values(t, local)
            values[name] = equations.environment.sites.to_nodes(at_sites)
        return values


def plain_diffusion(space: Space) -> DiscreteProblem:
    """The heat equation on the same domain, whose modes are the domain's own."""
    heat = {"species": {"laplacian_mode": {"diffusion": 1}}, "solver": {"degree": space.degree}}
    return DiscreteProblem(Specification.from_tables(heat), space.comm, domain=uncut(space.domain))


def domain_info(domain: Domain) -> DomainInfo:
    whole = uncut(domain)
    return DomainInfo(
        dimension=whole.mesh.topology.dim,
        regions=tuple(whole.regions),
        boundaries=tuple(whole.boundaries),
        has_geometry=not whole.patches,
        geographic=whole.crs is not None,
        has_depth=whole.depth is not None,
        lines=tuple(whole.lines),
    )
