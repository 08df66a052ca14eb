"""Mesh files and Gmsh scripts."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from fempop.domain.arrays import MeshArrays
from fempop.domain.formats import reading
from fempop.domain.formats.elements import Elements, to_simplices
from fempop.domain.meshing.refine import refine
from fempop.domain.meshing.sizing import check_cells, read_refine
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table


def read_mesh(path: Path, table: Table, limits: Limits) -> MeshArrays:
    with reading(table, "file"):
        if path.suffix.lower() == ".geo":
            from fempop.domain.formats.geo import run_geo

            return to_simplices(run_geo(path, table, limits))
        elements = _read_elements(path)
        # Over a map, z is a depth or a height, and no third direction in which to spread.
        if "crs" in table and elements.points.shape[1] == 3 and not elements.is_solid:
            z = elements.points[:, 2]
            elements = replace(
                elements, points=elements.points[:, :2], depth=z if np.ptp(z) else None
            )
        mesh = to_simplices(elements)
    check_cells(table, "file", limits, len(mesh.cells))
    return refined(mesh, table, limits)


def refined(mesh: MeshArrays, table: Table, limits: Limits) -> MeshArrays:
    for _ in range(read_refine(table, limits, len(mesh.cells), mesh.dimension)):
        mesh = refine(mesh)
    return mesh


def _read_elements(path: Path) -> Elements:
    from fempop.domain.formats import coastal, dolfin, msh, others, planar, vtk_files, xdmf

    suffix, known = path.suffix.lower(), None
    if suffix in (".msh", ".msh2", ".msh4"):
        with path.open("rb") as file:
            start = file.read(200).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        if re.match(rb"\d+[ \t]+\d+[ \t]+\d+[ \t]*[\r\n]", start):
            return planar.read_freefem(path)
        known = None if start.startswith(b"(") else msh.read_msh(path)  # the other is Fluent's
    elif suffix in (".xdmf", ".xmf"):
        known = xdmf.read_xdmf(path)
    elif suffix in (".node", ".ele"):
        known = planar.read_triangle(path)
    elif suffix in coastal.ADCIRC_SUFFIXES:
        return coastal.read_adcirc(path)
    elif suffix == ".2dm":
        return coastal.read_2dm(path)
    elif path.name.lower().endswith((".xml", ".xml.gz")):
        return dolfin.read_dolfin(path)
    elif suffix in vtk_files.SUFFIXES and not others.suits_meshio(path):
        return vtk_files.read_vtk(path)
    return known or others.read_other(path)
