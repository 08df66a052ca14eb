"""From the elements in a file, of any kind and order, to a checked mesh of simplices."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices
from fempop.domain.arrays import MeshArrays, Remarks, among, compact, faces, identify
from fempop.domain.formats import BadFile
from fempop.domain.names import usable_names

# The dimension of each kind, and its count of corners, which come first among its nodes.
_KINDS = {"vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4), "tetra": (3, 4)}
_TAGS = ("physical", "material", "ref", "tag", "marker", "entity", "domain", "region", "to_read")
_NOT_TAGS = ("geometrical", "vtk", "global", "original", "bulk_", "partition", "rank")


class Block(NamedTuple):
    kind: str
    nodes: Indices
    groups: Mapping[Any, Indices]
    """The elements in each group, which has a name or a number."""


@dataclass(frozen=True)
class Elements:
    points: Floats
    blocks: Sequence[Block]
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)
    """The names of groups, by dimension and number."""
    notices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    depth: Floats | None = None
    """At each of the points of a plane mesh."""

    @property
    def is_solid(self) -> bool:
        return any(
            block.kind not in ("vertex", "line", "triangle", "quad") for block in self.blocks
        )


def by_tag(tags: NDArray) -> dict[int, Indices]:
    """The positions of each distinct tag."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(map(int, values), np.split(order, starts[1:]), strict=False))


def choose_tags(arrays: Mapping[str, NDArray]) -> str | None:
    """The name of the array of cell data that marks groups, if any does."""

    def rank(name: str) -> int:
        return next((n for n, word in enumerate(_TAGS) if word in name.lower()), len(_TAGS))

    for name in sorted(arrays, key=rank):
        values, named = arrays[name], rank(name) < len(_TAGS)
        whole = values.dtype.kind in "iu" or (named and (values == np.rint(values)).all())
        other = any(word in name.lower() for word in _NOT_TAGS)
        if whole and not other and values.any() and (named or len(np.unique(values)) <= 100):
            return name
    return None


def to_simplices(elements: Elements) -> MeshArrays:
    blocks = [block for block in elements.blocks if len(block.nodes)]
    if others := {block.kind for block in blocks} - _KINDS.keys():
        raise BadFile(f"it has {min(others)} cells. Mesh with triangles or tetrahedra instead.")
    dimension = max((_KINDS[block.kind][0] for block in blocks), default=0)
    if dimension == 0:
        raise BadFile("it holds no cells. Generate the mesh, and then save it whole.")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(elements.points) for b in blocks):
        raise BadFile("its cells use nodes that it lacks. Save or copy it again.")

    notices = list(elements.notices)
    top = [block for block in blocks if _KINDS[block.kind][0] == dimension]
    if any(block.nodes.shape[1] > _KINDS[block.kind][1] for block in top):
        notices.append("Higher-order cells were reduced to straight-sided ones by their corners.")
    if any(block.kind == "quad" for block in top):
        notices.append("Quadrilaterals were split into two triangles each.")

    points = np.asarray(elements.points, dtype=np.float64)
    cells, groups = _collect(elements, blocks, dimension, points)
    # Some formats list a cell again for each group that it is in.
    _, first, same = np.unique(identify(cells), return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first))[same]
    cells = cells[np.sort(first)]
    regions, renamed = usable_names({k: np.unique(numbers[v]) for k, v in groups.items()}, "region")
    notices += renamed

    points = _flatten(points, cells, dimension)
    exterior = _check(points, cells)
    facets, groups = _collect(elements, blocks, dimension - 1, points)
    outside, sides, inner = among(facets, exterior), {}, {}
    is_inner = among(facets, faces(cells, dimension).reshape(-1, dimension)) & ~outside
    for label, members in groups.items():
        if outside[members].any():
            sides[label] = facets[members[outside[members]]]
        elif is_inner[members].all():
            inner[label] = facets[members]
        if not outside[members].all() and label not in inner:
            part = "The part of the" if label in sides else "The"
            notices.append(
                f"{part} group {label!r} inside the domain is no boundary: it is unused."
            )
    boundaries, renamed = usable_names(sides, "boundary")
    lines, more = usable_names(inner, "line")
    notices += renamed + more

    rim = points[np.unique(exterior)]
    if twins := len(rim) - len(np.unique(rim, axis=0)):
        notices.append(
            f"{twins} nodes lie on top of others, so the mesh is cut there and nothing crosses. "
            "If that is not meant, merge them (in Gmsh, with `Coherence Mesh;`)."
        )
    if (depth := elements.depth) is not None:
        if not np.isfinite(depth).all():
            raise BadFile("some of its depths are not finite. Save it again.")
        notices.append(f"The mesh's depth, from {depth.min():g} to {depth.max():g}, is `depth`.")
    mesh = MeshArrays(points, cells, regions, boundaries, depth=depth, lines=lines)
    return compact(mesh.remarking(Remarks(notices, list(elements.warnings))))


def _collect(
    elements: Elements, blocks: Sequence[Block], dimension: int, points: Floats
) -> tuple[Indices, dict[Any, Indices]]:
    """All the simplices of one dimension, and those in each group."""
    simplices, count = [np.empty((0, dimension + 1), dtype=np.int64)], 0
    groups: dict[Any, list[Indices]] = {}
    for block in blocks:
        if _KINDS[block.kind][0] != dimension:
            continue
        nodes = block.nodes[:, : _KINDS[block.kind][1]]
        for part in _split(points, nodes) if block.kind == "quad" else [nodes]:
            for tag, members in block.groups.items():
                if len(members):
                    groups.setdefault(tag, []).append(count + members)
            simplices.append(part)
            count += len(part)
    named: dict[Any, list[Indices]] = {}
    for tag in sorted(groups, key=lambda tag: (isinstance(tag, str), tag)):
        named.setdefault(elements.names.get((dimension, tag), tag), []).extend(groups[tag])
    return np.concatenate(simplices), {name: np.concatenate(rows) for name, rows in named.items()}


def _split(points: Floats, quads: Indices) -> list[Indices]:
    """Cut through the pair of opposite corners with the larger angles: the Delaunay choice."""
    z = points[quads, 0] + 1j * points[quads, 1]
    turns = np.angle((np.roll(z, -1, axis=1) - z) * (z - np.roll(z, 1, axis=1)).conj())
    turns *= np.sign(turns.sum(axis=1, keepdims=True))
    other = turns[:, 1] + turns[:, 3] < turns[:, 0] + turns[:, 2] - 1e-9
    quads = np.where(other[:, None], np.roll(quads, 1, axis=1), quads)
    return [quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]]


def _flatten(points: Floats, cells: Indices, dimension: int) -> Floats:
    """Drop the coordinates that the mesh does not extend along."""
    used = points[np.flatnonzero(np.bincount(cells.ravel()))]
    if points.shape[1] < dimension or not (np.abs(used) < 1e100).all():
        raise BadFile("some coordinates of its nodes are missing or not finite. Save it again.")
    extent = np.ptp(used, axis=0)
    if extent[dimension:].max(initial=0) > 1e-7 * extent.max():
        raise BadFile(
            "it has only lines, and they are not along the x axis. If it is meant to have "
            "triangles, put its surface in a physical group, mesh it in 2D and save it again."
            if dimension == 1
            else f"its triangles are not in a plane of constant z (z spans {extent[2]:g}). "
            "Curved surfaces are not supported: set z to 0, or mesh the volume. If z is a depth, "
            'give domain.crs, which may be "none".'
        )
    return points[:, :dimension]


def _check(points: Floats, cells: Indices) -> Indices:
    """Refuse flat and overlapping cells, and return the exterior facets."""
    dimension, cells = points.shape[1], np.sort(cells, axis=1)
    sides = points[cells[:, 1:]] - points[cells[:, :1]]
    volumes = np.linalg.det(sides)

    def near(nodes: Indices) -> str:
        return ", ".join(f"{value:g}" for value in points[nodes[0]].mean(axis=0))

    flat = np.abs(volumes) <= 1e-13 * np.abs(sides).max(axis=(1, 2)) ** dimension
    if flat.any():
        raise BadFile(
            f"{flat.sum()} of its cells have no extent, the first at ({near(cells[flat])}). "
            "Mesh the domain again."
        )
    # A facet has at most one cell on each side. With sorted nodes, the side alternates by facet.
    facets = faces(cells, dimension).reshape(-1, dimension)
    alternate = list(itertools.islice(itertools.cycle([1, -1]), dimension + 1))
    _, first, same = np.unique(identify(facets), return_index=True, return_inverse=True)
    counts = np.bincount(same)
    balance = np.bincount(same, np.outer(np.sign(volumes), alternate).ravel())
    if (folded := (counts > 2) | (np.abs(balance) > 1)).any():
        raise BadFile(
            f"its cells overlap, first at ({near(facets[first[folded]])}). Mesh the domain again."
        )
    return facets[first[counts == 1]]
