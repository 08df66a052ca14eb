"""Writes a mesh with its names, for other tools and for `file = "…"`."""

from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices
from fempop.domain.arrays import MeshArrays, among, exterior, identify

_GMSH_TYPES = (15, 1, 2, 4)
_MESHIO_TYPES = ("vertex", "line", "triangle", "tetra")

type _NamedSimplices = tuple[Indices, Mapping[str, NDArray[np.bool_]]]


def _layers(mesh: MeshArrays) -> tuple[Floats, _NamedSimplices, _NamedSimplices]:
    """The points in space; the outer facets and lines, and the cells, with their groups."""
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dimension)])
    cells, facets = mesh.cells.copy(), exterior(mesh.cells)
    for rows in mesh.lines.values():
        rows = rows[np.unique(identify(rows), return_index=True)[1]]
        facets = np.concatenate([facets, rows[~among(rows, facets)]])
    corners = mesh.points[cells]
    turned = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[turned, :2] = cells[turned, 1::-1]
    regions = {name: np.isin(np.arange(len(cells)), rows) for name, rows in mesh.regions.items()}
    sides = {
        name: among(facets, rows) for name, rows in (*mesh.boundaries.items(), *mesh.lines.items())
    }
    return points, (facets, sides), (cells, regions)


def write_vtu(path: Path, mesh: MeshArrays) -> None:
    """Cells, then outer facets and lines. Each name is an array of cell data, 1 for its members."""
    import meshio

    points, (facets, sides), (cells, regions) = _layers(mesh)
    data = {f"region:{name}": [inside, np.zeros(len(facets))] for name, inside in regions.items()}
    data |= {f"boundary:{name}": [np.zeros(len(cells)), inside] for name, inside in sides.items()}
    blocks = [(_MESHIO_TYPES[rows.shape[1] - 1], rows) for rows in (cells, facets)]
    marks = {name: [part.astype(np.float32) for part in parts] for name, parts in data.items()}
    meshio.write(path, meshio.Mesh(points, blocks, cell_data=marks), "vtu")


def write_msh(file: BinaryIO, mesh: MeshArrays) -> None:
    """MSH 4.1 as text. Groups may overlap, so each combination of them is an entity."""

    def line(*words: object) -> None:
        file.write(f"{' '.join(map(str, words))}\n".encode())

    points, *layers = _layers(mesh)
    names: list[tuple] = []
    entities = []
    for dimension, (rows, groups) in enumerate(layers, mesh.dimension - 1):
        tags = len(names) + 1 + np.arange(len(groups))
        names += [(dimension, tag, f'"{name}"') for tag, name in zip(tags, groups, strict=True)]
        kind = np.zeros(len(rows), dtype=np.int64)
        for inside in groups.values():
            kind = np.unique(2 * kind + inside, return_inverse=True)[1]
        for number, first in enumerate(np.unique(kind, return_index=True)[1]):
            own = tags[[inside[first] for inside in groups.values()]]
            if len(own) or dimension == mesh.dimension:
                entities.append((dimension, number + 1, own, rows[kind == number]))

    line("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames")
    line(len(names))
    for name in names:
        line(*name)
    line("$EndPhysicalNames\n$Entities")
    line(*np.bincount([entity[0] for entity in entities], minlength=4))
    for dimension, tag, own, rows in entities:
        low, high = points[rows].min(axis=(0, 1)), points[rows].max(axis=(0, 1))
        line(tag, *low, *(high if dimension else ()), len(own), *own, *([0] if dimension else ()))
    line("$EndEntities\n$Nodes")
    line(1, len(points), 1, len(points))
    line(mesh.dimension, 1, 0, len(points))
    np.savetxt(file, np.arange(1, len(points) + 1), "%d")
    np.savetxt(file, points, "%.17g")
    line("$EndNodes\n$Elements")
    total, done = sum(len(entity[3]) for entity in entities), 0
    line(len(entities), total, 1, total)
    for dimension, tag, _, rows in entities:
        line(dimension, tag, _GMSH_TYPES[dimension], len(rows))
        np.savetxt(file, 1 + np.column_stack([done + np.arange(len(rows)), rows]), "%d")
        done += len(rows)
    line("$EndElements")
