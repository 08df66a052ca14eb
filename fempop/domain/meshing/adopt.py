"""A user's own DOLFINx mesh, with its tags, as a domain."""

import numbers
from typing import Any

import dolfinx
import numpy as np
from numpy.typing import NDArray

from fempop.domain import internals
from fempop.domain.domain import Domain
from fempop.domain.formats import BadFile
from fempop.domain.formats.elements import Block, Elements, to_simplices
from fempop.domain.meshing.distribute import distribute, exterior_facets, facet_nodes, owned_cells
from fempop.domain.meshing.files import refined
from fempop.domain.names import usable_names
from fempop.parallel import anywhere
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table, is_list

KEYS = ("mesh", "cell_tags", "facet_tags", "region_names", "boundary_names")
_KINDS = {"interval": "line", "triangle": "triangle", "tetrahedron": "tetra"}

type Groups = dict[str, NDArray[np.int32]]


def adopt_mesh(table: Table, limits: Limits) -> Domain:
    """The domain holds the very mesh given, unless that must be refined, split or flattened."""
    given = table.get("mesh")
    mesh = given.mesh if hasattr(given, "physical_groups") else given
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise table.error("mesh", "expected a dolfinx.mesh.Mesh. For a file, use `file = …`.")
    dimension, cell = mesh.topology.dim, mesh.topology.cell_type.name
    if cell not in (*_KINDS, "quadrilateral"):
        raise table.error("mesh", f"it has {cell} cells. Use triangles or tetrahedra instead.")

    cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    regions, notices = _groups(table, mesh, "region", dimension, cells)
    boundaries, more = _groups(table, mesh, "boundary", dimension - 1, exterior_facets(mesh))
    lines = _lines(table, mesh, cells, boundaries)
    more = [text for text in more if not any(repr(name) in text for name in lines)]
    domain = Domain(mesh, regions, boundaries, notices=(*notices, *more), lines=lines)
    plain = (
        cell in _KINDS and mesh.geometry.dim == dimension and mesh.geometry.x.dtype == np.float64
    )
    if plain and mesh.geometry.cmaps[0].degree == 1 and not table.integer("refine", 0, least=0):
        return domain
    return _rebuild(domain, table, limits)


def _lines(
    table: Table, mesh: dolfinx.mesh.Mesh, cells: NDArray[np.int32], boundaries: Groups
) -> dict[str, NDArray[np.int64]]:
    """The named groups of facets that are wholly inside the domain."""
    dimension, topology = mesh.topology.dim, mesh.topology
    facets = topology.connectivity(dimension, dimension - 1)
    inner = np.setdiff1d(facets.array[: facets.offsets[len(cells)]], exterior_facets(mesh))
    groups, _ = _groups(table, mesh, "boundary", dimension - 1, inner.astype(np.int32))
    numbers = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    return {
        name: np.concatenate(
            mesh.comm.allgather(numbers[facet_nodes(mesh, members)[:, :dimension]])
        )
        for name, members in groups.items()
        if name not in boundaries and not name.startswith("boundary_")
    }


def _groups(
    table: Table, mesh: dolfinx.mesh.Mesh, kind: str, dimension: int, mine: NDArray[np.int32]
) -> tuple[Groups, list[str]]:
    """The regions or the boundaries: the named groups, and then the other tags by number."""
    key, given = "cell_tags" if kind == "region" else "facet_tags", table.get("mesh")
    tags = table.get(key, getattr(given, key, None))
    names = table.table(f"{kind}_names")
    if tags is None:
        if list(names):
            raise names.error(None, f"names need tags. Give {key} too.")
        return {}, []
    if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != dimension:
        raise table.error(key, f"expected dolfinx.mesh.MeshTags of dimension {dimension}.")
    if not internals.same(tags.topology, mesh.topology):
        raise table.error(key, "these tags belong to another mesh. Make them on this one.")

    present = sorted(set().union(*mesh.comm.allgather(np.unique(tags.values).tolist())))
    wanted: dict[Any, list] = {
        name: [group.tag]
        for name, group in getattr(given, "physical_groups", {}).items()
        if group.dim == dimension and name
    }
    for name, value in names.data.items():
        wanted[name] = list(value) if is_list(value) else [value]
        for tag in wanted[name]:
            if not isinstance(tag, numbers.Real) or tag not in present:
                raise names.error(name, f"{key} has no tag {tag!r}. Choose from {present[:30]}.")
    named = set().union(*wanted.values())
    wanted |= {int(tag): [tag] for tag in present if tag not in named}

    groups, notices = {}, []
    for label, values in wanted.items():
        members = np.intersect1d(tags.indices[np.isin(tags.values, values)], mine).astype(np.int32)
        if anywhere(mesh.comm, len(members)):
            groups[label] = members
        elif isinstance(label, str):
            notices.append(f"The group {label!r} is no {kind} of the domain: it is unused.")
    usable, renamed = usable_names(groups, kind)
    return usable, notices + renamed


def _rebuild(domain: Domain, table: Table, limits: Limits) -> Domain:
    """Pass the mesh through rank 0, as if it came from a file."""
    mesh = domain.mesh
    dimension, cell = mesh.topology.dim, mesh.topology.cell_type.name
    # A rank's ghost nodes have their owners' input indices, which number the whole mesh.
    indices = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    cells = indices[owned_cells(mesh)]
    if cell == "quadrilateral":
        cells[:, [2, 3]] = cells[:, [3, 2]]  # DOLFINx lists corners in a Z, not around the cell
    blocks = [Block(_KINDS.get(cell, "quad"), cells, domain.regions)]  # type: ignore[arg-type]
    facet = ("vertex", "line", "triangle")[dimension - 1]
    for name, facets in domain.boundaries.items():
        nodes = indices[facet_nodes(mesh, facets)]
        blocks.append(Block(facet, nodes, {name: np.arange(len(nodes))}))
    for name, nodes in domain.lines.items():
        blocks.append(Block(facet, nodes, {name: np.arange(len(nodes))}))
    shares = mesh.comm.gather((indices, mesh.geometry.x, blocks))

    def build() -> Any:
        points = np.zeros((1 + max(rows.max(initial=0) for rows, _, _ in shares), 3))
        for rows, x, _ in shares:
            points[rows] = x
        notice = "The domain has a new mesh, made from the one given."
        everything = [block for _, _, share in shares for block in share]
        try:
            whole = to_simplices(Elements(points, everything, notices=(*domain.notices, notice)))
        except BadFile as error:
            raise table.error("mesh", str(error)) from None
        return refined(whole, table, limits)

    return distribute(build, mesh.comm)
