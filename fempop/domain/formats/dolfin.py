"""The XML meshes of legacy FEniCS, with their markers."""

import gzip
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fempop.arrays import Indices
from fempop.domain.arrays import among, exterior, identify
from fempop.domain.formats import BadFile
from fempop.domain.formats.elements import Block, Elements, by_tag

_KINDS = ("vertex", "line", "triangle", "tetra")
_DIMENSIONS = {"interval": 1, "triangle": 2, "tetrahedron": 3}
_UNMARKED = 2**31
"""FEniCS gives entities with no marker its largest integer."""


def _parse(path: Path) -> ElementTree.Element:
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        return ElementTree.parse(file).getroot()


def _columns(parent: ElementTree.Element, *names: str) -> np.ndarray:
    rows = [[float(item.attrib[name]) for name in names] for item in parent]
    if len(rows) != int(parent.get("size", len(rows))):
        raise BadFile(f"its <{parent.tag}> holds {len(rows)} items, and not its stated size.")
    return np.array(rows).reshape(-1, len(names))


def read_dolfin(path: Path) -> Elements:
    """Markers come from the file, and from the two that dolfin-convert writes beside it."""
    mesh = _parse(path).find("mesh")
    if mesh is None or mesh.get("celltype") not in _DIMENSIONS:
        raise BadFile("it holds no FEniCS mesh of intervals, triangles or tetrahedra.")
    dimension = _DIMENSIONS[mesh.attrib["celltype"]]
    vertices = _columns(mesh.findall("vertices")[0], "index", *"xyz"[: int(mesh.attrib["dim"])])
    listed = _columns(mesh.findall("cells")[0], "index", *(f"v{n}" for n in range(dimension + 1)))
    points = vertices[np.argsort(vertices[:, 0]), 1:]
    cells = np.sort(listed[np.argsort(listed[:, 0]), 1:].astype(np.int64), axis=1)
    # FEniCS sorts each cell's vertices, and numbers a facet as the vertex that it lacks.
    facets = np.stack([np.delete(cells, n, axis=1) for n in range(dimension + 1)], axis=1)

    stem, dot, ending = path.name.rpartition(".xml" if ".xml" in path.name else ".XML")
    siblings = [path.with_name(f"{stem}_{k}_region{dot}{ending}") for k in ("physical", "facet")]
    sources = [mesh, *(_parse(sibling) for sibling in siblings if sibling.is_file())]
    regions: dict[int, Indices] = {}
    blocks, warnings = [], []
    for markers in (item for source in sources for item in source.iter()):
        if markers.tag == "mesh_value_collection":
            cell, local, values = _columns(markers, "cell_index", "local_entity", "value").T
        elif markers.tag == "mesh_function" and markers.find("entity") is not None:
            (cell, values), local = _columns(markers, "index", "value").T, None
        else:
            continue
        marked = np.abs(values) < _UNMARKED
        if int(markers.attrib["dim"]) == dimension:
            groups = by_tag(values[marked])
            regions |= {tag: cell[marked][rows].astype(np.int64) for tag, rows in groups.items()}
        elif int(markers.attrib["dim"]) == dimension - 1:
            marked &= values != 0
            if local is not None:
                nodes = facets[cell[marked].astype(int), local[marked].astype(int)]
            elif (nodes := _by_number(cells, facets, cell[marked].astype(int))) is None:
                warnings.append(
                    f"The facet markers of {path.name} are unused. They go by numbers that differ "
                    "between versions of FEniCS, and here do not all fall on the boundary. Name "
                    "boundaries by position, or convert the original Gmsh file."
                )
                continue
            blocks.append(Block(_KINDS[dimension - 1], nodes, by_tag(values[marked])))
    top = Block(_KINDS[dimension], cells, regions if set(regions) != {0} else {})
    return Elements(points, [top, *blocks], warnings=tuple(warnings))


def _by_number(cells: Indices, facets: Indices, numbers: Indices) -> Indices | None:
    """The facets of these numbers, in whichever of FEniCS's orders puts all on the boundary."""
    facets = facets.reshape(-1, facets.shape[-1])
    first = np.unique(identify(facets), return_index=True)[1]
    outside = exterior(cells)
    for order in (first, np.sort(first)):  # by their vertices, or as the cells come to them
        if numbers.max(initial=0) < len(order) and among(facets[order[numbers]], outside).all():
            return facets[order[numbers]]
    return None
