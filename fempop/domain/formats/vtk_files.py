"""Whatever VTK reads, such as the files of DOLFINx's `VTKFile`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from fempop.arrays import Floats, Indices
from fempop.domain.formats import BadFile
from fempop.domain.formats.elements import Block, Elements, by_tag, choose_tags

SUFFIXES = (".vtu", ".vtk", ".pvtu", ".pvd", ".vtp", ".vtm", ".vts", ".vtr", ".vti", ".vtkhdf")
# VTK's numbers of cell types. Every type lists its corners first.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (8, 9, 23, 28, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 72, 79),
    "wedge": (13, 26, 73, 80),
    "pyramid": (14, 27, 74, 81),
}
_KINDS = {code: kind for kind, codes in _TYPES.items() for code in codes}
_POLYGON = 7
"""VTK's number for this kind of cell."""
_PIXEL = 8
"""Its number for a rectangle whose corners go row by row."""
_PATIENCE = 120
"""In seconds, for a small file."""


def read_vtk(path: Path) -> Elements:
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder) / "mesh.npz"
        done = subprocess.run(
            [sys.executable, "-P", Path(__file__).with_name("vtk_process.py"), path, saved],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE + path.stat().st_size / 2e5,
        )
        if done.returncode:
            raise ValueError("VTK finds it incomplete")
        with np.load(saved) as file:
            arrays = dict(file)
    data = {name[5:]: values for name, values in arrays.items() if name.startswith("cell ")}
    types, starts, sizes = arrays["types"], arrays["starts"], np.diff(arrays["starts"])
    owned = data.get("vtkGhostType", np.zeros(len(types), dtype=int)) % 2 == 0
    points, nodes = _joined(arrays["points"].astype(np.float64), arrays["nodes"])
    tags, blocks = choose_tags(data), []
    for code, size in np.unique(np.column_stack([types, sizes])[owned], axis=0).tolist():
        kind = {3: "triangle", 4: "quad"}.get(size) if code == _POLYGON else _KINDS.get(code)
        if kind is None:
            raise BadFile(f"it has cells of VTK's type {code}. Triangulate it in ParaView.")
        cells = np.flatnonzero(owned & (types == code) & (sizes == size))
        corners = nodes[starts[cells, None] + ([0, 1, 3, 2] if code == _PIXEL else np.arange(size))]
        blocks.append(Block(kind, corners, {} if tags is None else by_tag(data[tags][cells])))
    return Elements(points, blocks)


def _joined(points: Floats, nodes: Indices) -> tuple[Floats, Indices]:
    """Each rank's piece, and each cell of a discontinuous field, has its own copies of nodes."""
    if not len(points):
        return points, nodes
    bins = np.floor(
        (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1) * 2**36 + 0.3183
    )
    _, first, same = np.unique(bins, axis=0, return_index=True, return_inverse=True)
    return points[first], same[nodes]
