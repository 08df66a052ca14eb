"""XDMF, where DOLFINx puts tags in grids of their own, which meshio cannot read."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fempop.domain.formats import BadFile
from fempop.domain.formats.elements import Block, Elements, by_tag, choose_tags
from fempop.domain.formats.numbers import read_numbers

_KINDS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quad",
    "quad": "quad",
    "tetrahedron": "tetra",
    "tet": "tetra",
}


def read_xdmf(path: Path) -> Elements | None:
    """None stands for mixed or other kinds of cell, which are left to meshio."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = list(root.iter("Geometry"))
    if not grids or not geometries:
        raise BadFile("it holds no mesh. Give the file that the mesh was written to.")
    if any(_kind(grid) is None for grid in grids):
        return None
    if len({"".join(geometry.itertext()).strip() for geometry in geometries}) > 1:
        raise BadFile("it holds several meshes. Write the one to use to a file of its own.")
    blocks = []
    for grid in grids:
        nodes = _data(path, grid.findall("Topology")[0]).astype(np.int64)
        arrays = {
            attribute.get("Name", ""): _data(path, attribute).ravel()
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
        }
        name = choose_tags({key: a for key, a in arrays.items() if len(a) == len(nodes)})
        blocks.append(Block(str(_kind(grid)), nodes, {} if name is None else by_tag(arrays[name])))
    return Elements(_data(path, geometries[0]), blocks)


def _kind(grid: ElementTree.Element) -> str | None:
    topology = grid.findall("Topology")[0]
    return _KINDS.get(topology.get("TopologyType", topology.get("Type", "")).lower().split("_")[0])


def _data(path: Path, parent: ElementTree.Element) -> NDArray:
    item = parent.findall("DataItem")[0]
    shape, text = list(map(int, item.attrib["Dimensions"].split())), (item.text or "").strip()
    number_type = item.get("NumberType", item.get("DataType", "Float"))
    if item.get("Format", "XML") == "XML":
        values = read_numbers(text)
        return values.reshape(shape).astype(float if number_type == "Float" else np.int64)
    name, _, dataset = text.rpartition(":") if item.get("Format") == "HDF" else (text, "", "")
    if not (path.parent / name).is_file():
        raise BadFile(f"its data are in {name}, which is missing. Keep the two files together.")
    if not dataset:
        dtype = f"{number_type[0].lower()}{item.get('Precision', '4')}"
        return np.fromfile(path.parent / name, dtype).reshape(shape)
    import h5py

    with h5py.File(path.parent / name, "r") as file:
        return file[dataset][()].reshape(shape)
