"""Reads a scenario's tables into a `Model`."""

import functools
from collections.abc import Mapping
from dataclasses import replace

from fempop.errors import suggest
from fempop.expressions.parser import canonical
from fempop.expressions.tree import ONE, ZERO, Expr, call, number, symbol
from fempop.model.events import read_events
from fempop.model.extinction import with_extinction
from fempop.model.fields import Average, Field, SmoothGradient, Smoothing, Total
from fempop.model.kernel import KERNEL_KEYS, read_kernel
from fempop.model.model import AXES, COMPASS, Condition, Model, Species
from fempop.model.namespace import DomainInfo, Namespace, data_symbol, is_data, refuse_names
from fempop.scenario.constants import in_order
from fempop.scenario.limits import Limits
from fempop.scenario.specification import observed_names
from fempop.scenario.table import Table, is_list

_FIELD_KEYS = {
    "smooth": ("epsilon",),
    "smooth_gradient": ("epsilon",),
    "average": KERNEL_KEYS,
    "total": ("region", "boundary"),
}
_SPECIES_KEYS = (
    "reaction",
    "diffusion",
    "motility",
    "taxis",
    "sensitivity",
    "velocity",
    "preference",
    "signed",
)
_CONDITIONS = ("dirichlet", "robin", "flux")
_BARRIER = "permeability"


def read_model(scenario: Table, domain: DomainInfo, limits: Limits) -> Model:
    model = _ModelReader(scenario, domain, limits).model()
    level = scenario.table("time").number("extinction", 0, least=0)
    return with_extinction(model, level) if level else model


class _ModelReader:
    def __init__(self, scenario: Table, domain: DomainInfo, limits: Limits) -> None:
        self.scenario, self.domain = scenario, domain
        self.namespace = Namespace(scenario, domain, limits.expression_size)
        self.species = scenario.table("species")
        self.fields: list[Field] = []
        self.vectors: dict[str, list[str]] = {}
        self.local_fields: dict[str, Expr] = {}
        self.constants: list[str] = []
        self.varying: dict[str, Expr] = {}
        self.structural: set[str] = set()
        self.data: dict[str, tuple[Table, str]] = {}

    def model(self) -> Model:
        if not self.species.data:
            message = (
                'there are none. Add a [species.u] table, or a line such as model = "switching".'
            )
            raise self.scenario.error("species", message)
        self._parameters()
        self._terms_and_fields()
        self._check_boundary_names()
        species = tuple(map(self._species, self.species))
        initial, initial_table = self._initial()
        totals = [field.name for field in self.fields if field.is_total]
        events = read_events(
            self.scenario, self.namespace, functools.partial(self._read, default=0), totals
        )
        return Model(
            species=species,
            fields=tuple(self.fields),
            local_fields=self.local_fields,
            constants=tuple(self.constants),
            varying=self.varying,
            structural=frozenset(self.structural),
            data=self.data,
            initial=initial,
            initial_table=initial_table,
            seed=self.scenario.integer("seed", 0, least=0),
            dimension=self.domain.dimension,
            table=self.scenario,
            events=events,
            period=self.scenario.table("time").number("period", None, above=0),
            observable=self._observable(),
        )

    def _observable(self) -> dict[str, Expr]:
        used = observed_names(self.scenario)
        names = (name for name in self.namespace.names if canonical(name) in used)
        return {
            name: self.namespace.expand(symbol(name)) for name in names if name not in self.vectors
        }

    def _given(self, table: Table, key: str) -> Expr:
        """An expression, or a symbol for data."""
        if not is_data(table.get(key)):
            return table.expression(key, self.namespace.names, noise=True)
        self.data[data_symbol(table, key).name] = (table, key)
        return data_symbol(table, key)

    def _parameters(self) -> None:
        table = self.scenario.table("parameters")
        trees = {name: self._given(table, name) for name in table}
        later = [
            name for key in ("species", "fields", "terms") for name in self.scenario.table(key)
        ]
        for name in in_order({name: tree.names for name, tree in trees.items()}, [table]):
            refuse_names(table, name, trees[name], later, "Move it to [terms].")
            if trees[name].names:
                self.varying[name] = self.namespace.written_out(table, name, trees[name])
                self.namespace.define(name, self.varying[name])
            else:
                self.constants.append(name)

    def _terms_and_fields(self) -> None:
        terms, fields = self.scenario.table("terms"), self.scenario.table("fields")
        kinds = {name: self._kind(fields.table(name)) for name in fields}
        for name in (name for name, kind in kinds.items() if kind == "smooth_gradient"):
            self.vectors[name] = [f"{name}_{axis}" for axis in AXES[: self.domain.dimension]]
            for component in self.vectors[name]:
                self.namespace.claim(fields, name, component)
        trees = {name: terms.expression(name, self.namespace.names) for name in terms}
        trees |= {
            n: fields.table(n).expression(kind, self.namespace.names) for n, kind in kinds.items()
        }
        owner = {part: name for name, parts in self.vectors.items() for part in parts}
        uses = {name: [owner.get(n, n) for n in tree.names] for name, tree in trees.items()}
        for name in in_order(uses, [terms, fields]):
            table = terms if name in terms else fields
            tree = self._scalar(table, name, self.namespace.written_out(table, name, trees[name]))
            if name in terms:
                self.namespace.define(name, tree)
            elif kinds[name] == "total":
                self.fields.append(self._total(name, fields.table(name), tree))
            else:
                self._field(name, fields.table(name), kinds[name], tree)

    def _kind(self, table: Table) -> str:
        kinds = [kind for kind in _FIELD_KEYS if kind in table]
        if len(kinds) != 1:
            table.allow([*_FIELD_KEYS, "epsilon", *KERNEL_KEYS, *_FIELD_KEYS["total"]])
            raise table.error(None, f"give exactly one of: {', '.join(_FIELD_KEYS)}.")
        table.allow([kinds[0], *_FIELD_KEYS[kinds[0]]])
        return kinds[0]

    def _field(self, name: str, table: Table, kind: str, source: Expr) -> None:
        key = "radius" if kind == "average" else "epsilon"
        is_local = table.number(key, least=0) == 0 and kind != "smooth_gradient"
        width = self.namespace.expand(table.expression(key, table.constants))
        kernel = None
        if kind == "average":
            kernel = read_kernel(table, self.domain.dimension, self.namespace.expand)
        if is_local:
            self.namespace.define(name, source)
            self.local_fields[name] = source
            self.structural |= width.names
        elif kernel is not None:
            self._needs_distance(table, kind, "Set its radius to 0, or use a smoothed field.")
            if self.domain.dimension > 2:
                raise table.error(kind, "kernels work in 1D and 2D. In 3D, use a smoothed field.")
            self.fields.append(Average(name, source, table, kernel))
        elif kind == "smooth":
            self.fields.append(Smoothing(name, source, table, width))
        else:
            self._needs_distance(table, kind, "Use a smoothed field as `taxis`.")
            for axis, component in enumerate(self.vectors[name]):
                self.fields.append(SmoothGradient(component, source, table, width, axis))

    def _total(self, name: str, table: Table, source: Expr) -> Total:
        if "region" in table and "boundary" in table:
            cure = "For the part of a boundary in a region, multiply `total` by the region's name."
            raise table.error(None, f"give `region` or `boundary`, and not both. {cure}")
        for key in (key for key in _FIELD_KEYS["total"] if key in table):
            if not self.domain.has_geometry:
                cure = "Remove it, and multiply `total` by a parameter with a value for each patch."
                raise table.error(key, f"patches have no {key}. {cure}")
        if (region := table.text("region", None)) is not None:
            if region not in self.domain.regions:
                cure = "Define it in [domain.regions], or leave `region` out for the whole domain."
                cure = suggest(region, self.domain.regions) if self.domain.regions else cure
                raise table.error("region", f"the domain has no region '{region}'. {cure}")
            source = call("where", symbol(region), source, ZERO)
        if (boundary := table.text("boundary", None)) is not None:
            self._require_boundary(table, "boundary", boundary)
        return Total(name, source, table, region, boundary)

    def _needs_distance(self, table: Table, key: str, cure: str) -> None:
        if not self.domain.has_geometry:
            reason = "has no meaning on patches, which have links but no distances or directions."
            raise table.error(key, f"{reason} {cure}")

    def _scalar(self, table: Table, key: str, expression: Expr) -> Expr:
        cure = "It is a vector: use it as a velocity, or add _x or _y for one component."
        refuse_names(table, key, expression, self.vectors, cure)
        return expression

    def _read(self, table: Table, key: str, default: float) -> Expr:
        return self._scalar(table, key, self.namespace.read(table, key, default))

    def _species(self, name: str) -> Species:
        table = self.species.table(name)
        table.allow(_SPECIES_KEYS)
        if "sensitivity" in table and "taxis" not in table:
            raise table.error("sensitivity", "scales `taxis`, which is missing. Add it.")
        taxis = self._read(table, "taxis", 0)
        if "preference" in table and "diffusion" not in table:
            cure = "Add it. With `motility` alone, individuals already gather where that is low."
            raise table.error("preference", f"steers `diffusion`, which is missing. {cure}")
        preference, tensor = self._read(table, "preference", 1), self._tensor(table)
        diagonal = [row[n] for n, row in enumerate(tensor)] or [self._read(table, "diffusion", 0)]
        conditions = self._conditions(name)
        return Species(
            name=name,
            reaction=self._read(table, "reaction", 0),
            diffusion=sum(diagonal, ZERO) / number(len(diagonal)),
            motility=self._read(table, "motility", 0),
            taxis=taxis,
            sensitivity=self._read(table, "sensitivity", 1) if taxis is not ZERO else ONE,
            velocity=self._velocity(table),
            conditions=tuple(each for each in conditions if each.kind != _BARRIER),
            table=table,
            barriers=tuple(each for each in conditions if each.kind == _BARRIER),
            preference=preference,
            is_graded=not preference.names <= {*self.domain.regions, *self.constants, "t"},
            tensor=tensor if len(tensor) > 1 else (),
            is_signed=table.flag("signed", False),
        )

    def _tensor(self, table: Table) -> tuple[tuple[Expr, ...], ...]:
        if not is_list(rows := table.get("diffusion", 0)):
            return ()
        self._needs_distance(table, "diffusion", "Give one number, and not a matrix.")
        count = self.domain.dimension
        if len(rows) != count or not all(is_list(row) and len(row) == count for row in rows):
            example = [[int(i == j) for j in range(count)] for i in range(count)]
            message = f"a matrix needs a row and a column for each axis, as in {example}."
            raise table.error("diffusion", message)

        def entry(value: object) -> Expr:
            tree = table.parse("diffusion", value, self.namespace.names)
            return self._scalar(
                table, "diffusion", self.namespace.written_out(table, "diffusion", tree)
            )

        return tuple(tuple(map(entry, row)) for row in rows)

    def _velocity(self, table: Table) -> tuple[Expr, ...]:
        if "velocity" not in table:
            return ()
        self._needs_distance(table, "velocity", "Remove it, or use `taxis`.")
        value, count = table.get("velocity"), self.domain.dimension
        if isinstance(value, str) and value in self.vectors:
            return tuple(map(symbol, self.vectors[value]))
        if isinstance(value, Mapping):
            return self._compass_velocity(table.table("velocity"))
        parts = list(value) if is_list(value) else [value]
        trees = [table.parse("velocity", part, self.namespace.names) for part in parts]
        if len(trees) < count or any(tree is not ZERO for tree in trees[count:]):
            example = ", ".join(['"1"', '"0"', '"0"'][:count])
            raise table.error("velocity", f"needs one component for each axis, as in [{example}].")
        trees = [self.namespace.written_out(table, "velocity", tree) for tree in trees[:count]]
        return tuple(self._scalar(table, "velocity", tree) for tree in trees)

    def _compass_velocity(self, table: Table) -> tuple[Expr, ...]:
        """A current or a wind, turned onto the axes of the map."""
        table.allow(["east", "north"])
        if not self.domain.geographic:
            raise table.error(None, 'the domain is not on a map. Give a list, as in ["1", "0"].')
        east, north = self._read(table, "east", 0), self._read(table, "north", 0)
        return tuple(east * symbol(COMPASS[n]) + north * symbol(COMPASS[2 + n]) for n in range(2))

    def _check_boundary_names(self) -> None:
        table = self.scenario.table("boundary")
        for name in table:
            if not self.domain.has_geometry:
                raise table.error(name, "patches have no boundary. Remove this table.")
            self._require_boundary(table, name, name)
            table.table(name).allow(self.species, "species")

    def _require_boundary(self, table: Table, key: str, name: str) -> None:
        if name not in (known := [*self.domain.boundaries, *self.domain.lines, "all"]):
            cure = suggest(name, known)
            raise table.error(key, f"the domain has no boundary '{name}'. {cure}")

    def _conditions(self, species: str) -> tuple[Condition, ...]:
        boundaries, conditions = self.scenario.table("boundary"), []
        for name in sorted(boundaries, key=lambda name: name != "all"):
            if species not in boundaries.table(name):
                continue
            table = boundaries.table(name).table(species)
            if "neumann" in table:
                raise table.error(
                    "neumann", "write { flux = 0 } for no flux, which is the default."
                )
            table.allow([*_CONDITIONS, _BARRIER], "condition")
            if _BARRIER in table and name not in self.domain.lines:
                cure = (
                    "For an edge that leaks, use `robin`; for a fence, draw it in [domain.lines]."
                )
                raise table.error(_BARRIER, f"is for a line inside the domain. {cure}")
            if not table.data or sum(kind in table for kind in _CONDITIONS) > 1:
                raise table.error(None, f"give exactly one of: {', '.join(_CONDITIONS)}.")
            for kind in table:
                value = self._read(table, kind, 0)
                if kind == "dirichlet":
                    refuse_names(table, kind, value, self._unknowns(), "Use `flux` or `robin`.")
                conditions.append(Condition(name, kind, value, table))
        return tuple(conditions)

    def _unknowns(self) -> list[str]:
        return [*self.species, *self.vectors, *(field.name for field in self.fields)]

    def _initial(self) -> tuple[dict[str, Expr], Table]:
        scenario = self.scenario
        if isinstance(stored := scenario.get("initial", None), str):
            every = {name: {"state": stored} for name in self.species}
            scenario = replace(scenario, data={"initial": every})
        table = scenario.table("initial")
        table.allow(self.species, "species")
        initial = {n: self.namespace.written_out(table, n, self._given(table, n)) for n in table}
        for name, tree in initial.items():
            cure = "Define a parameter that both can use."
            refuse_names(table, name, tree, self._unknowns(), cure)
        return initial, table
