"""The domain alone: built or read, measured and exported."""

import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fempop.arrays import Floats, Indices
from fempop.domain.arrays import MeshArrays, among, exterior, faces, measures
from fempop.domain.build import build_domain
from fempop.domain.domain import Domain
from fempop.domain.formats.export import write_msh, write_vtu
from fempop.domain.maps.geography import describe
from fempop.domain.meshing.cut import uncut
from fempop.domain.meshing.distribute import collect
from fempop.domain.meshing.pairing import on_seam
from fempop.domain.meshing.quality import angles, negative_edges
from fempop.domain.parts import WITHIN, cell_parts, facet_parts, shares_of
from fempop.domain.patches import survey_patches
from fempop.parallel import on_root, together
from fempop.problem import Problem, ProblemLike
from fempop.result import Result
from fempop.results.folder import Folder
from fempop.results.recorder import versions
from fempop.scenario.scenario import specification_of
from fempop.storage.files import replacing, write_json, write_text, writing
from fempop.storage.frames import frame_name, write_frame, write_index
from fempop.storage.reader import FORMAT
from fempop.studies.common.progress import tell
from fempop.studies.common.session import Output
from fempop.studies.common.warn import warn


def mesh(
    scenario: ProblemLike,
    output: Output = None,
    *,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Build or read the domain alone, and report on it.

    Parameters
    ----------
    scenario : Scenario, Problem, str or path
        It needs only a domain.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        Its folder has the mesh with its names as `exported.msh`, which Gmsh and fempop read, and as
        `exported.vtu` for ParaView.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(domain={"shape": "square", "side": 3, "mesh_size": 0.5})
    >>> round(fempop.mesh(scenario).summary["domain"]["measure"], 6)
    9.0
    """
    started, domain = time.monotonic(), None
    if isinstance(scenario, Problem):
        domain, comm, scenario = scenario.domain, scenario.comm, scenario.scenario
    with together(comm):
        spec = specification_of(scenario)
    folder = Folder(comm, output, replace=overwrite)
    domain = (
        uncut(domain) if domain else build_domain(spec.table.table("domain"), comm, spec.limits)
    )
    comm = folder.comm = domain.mesh.comm
    for notice in domain.notices:
        tell(comm, progress, f"Note: {notice}")
    for text in domain.warnings:
        warn(comm, text)
    whole, (negative, _) = collect(domain), negative_edges(domain.mesh)

    def save() -> dict[str, Any]:
        assert whole is not None
        summary: dict[str, Any] = {"format": FORMAT, "status": "ok", "command": "mesh"}
        summary["name"] = spec.name
        if domain.patches:
            summary["domain"], links = survey_patches(domain, whole)
            _write_frame(folder.path, whole.points, links)
        else:
            summary |= {"domain": _survey(whole, domain), "quality": _quality(whole, negative)}
            _write_frame(folder.path, whole.points, whole.cells)
            _export(folder.path, whole)
        write_text(folder.path / "resolved.toml", spec.to_toml())
        summary |= {"seconds": time.monotonic() - started, "notices": list(domain.notices)}
        summary |= {"warnings": list(domain.warnings), "ranks": comm.size, "versions": versions()}
        write_json(folder.path / "summary.json", summary)
        return summary

    try:
        folder.claim()
        folder.clear()
        return Result(folder.path, on_root(comm, save), folder=folder, comm=comm)
    finally:
        folder.release()


def _survey(whole: MeshArrays, domain: Domain) -> dict[str, Any]:
    points, cells = whole.points, whole.cells
    sizes = measures(points[cells])
    ends = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    links = scipy.sparse.coo_array((np.ones(cells.size), ends), shape=(len(points),) * 2)
    distinct = np.ones(len(points), dtype=bool)
    for axis in whole.periodic:
        distinct &= points[:, axis] < points[:, axis].max()
    regions = {name: float(sizes[rows].sum()) for name, rows in whole.regions.items()}
    boundaries = {n: float(measures(points[f]).sum()) for n, f in whole.boundaries.items()}
    entry = {
        "cells": len(cells),
        "measure": float(sizes.sum()),
        "nodes": int(distinct.sum()),
        "dimension": whole.dimension,
        "parts": int(connected_components(links, directed=False)[0]),
        "bounds": [points.min(axis=0).tolist(), points.max(axis=0).tolist()],
        "regions": regions,
        "boundaries": boundaries,
        "lines": {n: float(measures(points[f]).sum()) for n, f in whole.lines.items()},
        "periodic": list(whole.periodic),
        "crs": whole.crs,
        "crs_name": whole.crs and describe(whole.crs),
        "source_crs": whole.source_crs,
    }
    for name, figure in domain.figures.items():
        corners = np.pad(points, ((0, 0), (0, 1)))[cells]
        regions[name] = float(
            sizes @ shares_of(cell_parts(name, figure, corners), name, len(cells))
        )
    for name, condition in domain.conditions.items():
        outer = (outer := exterior(cells))[~on_seam(points, outer, whole.periodic)]
        sides = {side: 1.0 * among(outer, facets) for side, facets in whole.boundaries.items()}
        parts = facet_parts(condition, points[outer], sides, whole.crs, MPI.COMM_SELF)
        boundaries[name] = float(measures(points[outer]) @ shares_of(parts, WITHIN, len(outer)))
    return {key: value for key, value in entry.items() if value}


def _quality(whole: MeshArrays, negative: int) -> dict[str, Any]:
    ends = faces(whole.cells, 2).reshape(-1, 2)
    lengths = np.linalg.norm(whole.points[ends[:, 0]] - whole.points[ends[:, 1]], axis=1)
    edges = np.quantile(lengths, [0, 0.5, 1]).tolist()
    entry = dict(zip(["shortest_edge", "median_edge", "longest_edge"], edges, strict=True))
    if whole.dimension > 1:
        degrees = angles(whole.points[whole.cells])
        entry |= {"smallest_angle": float(degrees.min()), "largest_angle": float(degrees.max())}
    return entry | {"non_delaunay_edges": negative}


def _write_frame(folder: Path, points: Floats, cells: Indices) -> None:
    """This gives the result its `points`, `cells` and `grid()`."""
    with writing(folder):
        (frame := folder / frame_name(0)).parent.mkdir(exist_ok=True)
    write_frame(frame, np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), cells, 0.0, [], [])
    write_index(folder, [0.0])


def _export(folder: Path, whole: MeshArrays) -> None:
    with writing(folder / "exported.vtu"):
        write_vtu(folder / "exported.vtu", whole)
    with replacing(folder / "exported.msh") as file:
        write_msh(file, whole)
