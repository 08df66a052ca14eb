"""The domain alone: built or read, measured and exported."""

import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fempop.discretisation.problem import Problem
from fempop.domain.arrays import Floats, Indices, MeshArrays, faces, measures
from fempop.domain.build import build_domain
from fempop.domain.distribute import collect
from fempop.domain.formats.export import write_msh, write_vtu
from fempop.domain.geography import describe
from fempop.domain.quality import angles, negative_edges
from fempop.parallel import on_root, together
from fempop.results.files import replacing, write_json, write_text, writing
from fempop.results.folder import Folder
from fempop.results.frames import frame_name, write_frame, write_index
from fempop.results.recorder import versions
from fempop.results.result import FORMAT, Result
from fempop.scenario.scenario import as_scenario
from fempop.studies.progress import tell
from fempop.studies.session import Output, Subject
from fempop.studies.warn import warn


def mesh(
    scenario: Subject,
    output: Output = None,
    *,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Build or read the scenario's domain, and report on it. The scenario needs no model.

    The folder gets the mesh with its names as `exported.msh`, which Gmsh and `file = "…"` read, and
    as `exported.vtu` for ParaView.
    """
    started, domain = time.monotonic(), None
    if isinstance(scenario, Problem):
        domain, comm, scenario = scenario.domain, scenario.comm, scenario.scenario
    with together(comm):
        scenario = as_scenario(scenario)
    folder = Folder(comm, output, replace=overwrite)
    domain = domain or build_domain(scenario._table.table("domain"), comm, scenario._limits)
    comm = folder.comm = domain.mesh.comm
    for notice in domain.notices:
        tell(comm, progress, f"Note: {notice}")
    for text in domain.warnings:
        warn(comm, text)
    whole, (negative, _) = collect(domain), negative_edges(domain.mesh)

    def save() -> dict[str, Any]:
        assert whole is not None
        summary: dict[str, Any] = {"format": FORMAT, "status": "ok", "command": "mesh"}
        summary["name"] = scenario.name
        if count := domain.patches:
            # The other cells only hold lone patches in the mesh.
            links = whole.cells[
                np.asarray(domain.link_weights)[
                    np.argsort(domain.mesh.topology.original_cell_index)
                ]
                > 0
            ]
            sizes = {"cells": count, "measure": float(count), "nodes": count}
            summary["domain"] = {**sizes, "dimension": 1, "patches": count, "links": len(links)}
            _write_frame(folder.path, whole.points, links if len(links) else whole.cells)
        else:
            summary |= {"domain": _survey(whole), "quality": _quality(whole, negative)}
            _write_frame(folder.path, whole.points, whole.cells)
            _export(folder.path, whole)
        write_text(folder.path / "resolved.toml", scenario.to_toml())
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


def _survey(whole: MeshArrays) -> dict[str, Any]:
    points, cells = whole.points, whole.cells
    sizes = measures(points[cells])
    ends = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    links = scipy.sparse.coo_array((np.ones(cells.size), ends), shape=(len(points),) * 2)
    distinct = np.ones(len(points), dtype=bool)
    for axis in whole.periodic:
        distinct &= points[:, axis] < points[:, axis].max()
    entry = {
        "cells": len(cells),
        "measure": float(sizes.sum()),
        "nodes": int(distinct.sum()),
        "dimension": whole.dimension,
        "parts": int(connected_components(links, directed=False)[0]),
        "bounds": [points.min(axis=0).tolist(), points.max(axis=0).tolist()],
        "regions": {name: float(sizes[rows].sum()) for name, rows in whole.regions.items()},
        "boundaries": {n: float(measures(points[f]).sum()) for n, f in whole.boundaries.items()},
        "periodic": list(whole.periodic),
        "crs": whole.crs,
        "crs_name": whole.crs and describe(whole.crs),
        "source_crs": whole.source_crs,
    }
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
