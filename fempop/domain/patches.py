"""Patch networks, as meshes whose vertices are the patches and whose cells are the links."""

import itertools

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fempop.arrays import Indices
from fempop.domain import internals
from fempop.domain.arrays import MeshArrays
from fempop.domain.domain import Domain
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table, is_list


def build_patches(table: Table, comm: MPI.Comm, limits: Limits) -> Domain:
    if "regions" in table:
        raise table.error("regions", "patches have none. Give a parameter a list, one per patch.")
    table.allow(["shape", "count", "links", "mesh_size"])  # a mesh size is inherited harmlessly
    count = table.integer("count", least=1)
    if (count if "links" in table else count * (count - 1) // 2) > limits.cells:
        raise table.error("count", "makes too many links. List `links`, or raise limits.cells.")
    links = _links(table, count)
    # A vertex must belong to a cell, so a lone patch gets a link of no weight. A single patch is
    # linked to a copy of itself, which periodicity then joins to it.
    vertices = max(count, 2)
    for lone in sorted(set(range(vertices)).difference(*links)):
        links.setdefault((lone - 1, lone) if lone else (0, 1), 0.0)
    here = comm.rank == 0  # networks are small, so one rank holds it all
    cells = np.array(list(links) if here else [], dtype=np.int64).reshape(-1, 2)
    mesh = dolfinx.mesh.create_mesh(
        comm,
        cells,
        ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,))),
        np.arange(vertices if here else 0, dtype=np.float64)[:, None],
        partitioner=lambda *_: internals.destinations(np.zeros(len(cells))),
        max_facet_to_cell_links=vertices,
    )
    weights = np.array(list(links.values()))[mesh.topology.original_cell_index]
    return Domain(mesh, periodic=(0,) * (count == 1), patches=count, link_weights=weights)


def survey_patches(domain: Domain, whole: MeshArrays) -> tuple[dict[str, float], Indices]:
    """The summary's `domain`, and the cells to store. Those of no weight only hold lone patches."""
    order, count = np.argsort(domain.mesh.topology.original_cell_index), domain.patches
    links = whole.cells[np.asarray(domain.link_weights)[order] > 0]
    sizes = {"cells": count, "measure": float(count), "nodes": count, "dimension": 1}
    return {**sizes, "patches": count, "links": len(links)}, links if len(links) else whole.cells


def _links(table: Table, count: int) -> dict[tuple[int, int], float]:
    if "links" not in table:
        return dict.fromkeys(itertools.combinations(range(count), 2), 1.0)
    form = "expected a list of links, each [from, to] or [from, to, weight]"
    if not is_list(table.get("links")):
        raise table.error("links", f"{form}.")
    links: dict[tuple[int, int], float] = {}
    for link in table.get("links"):
        if not is_list(link) or len(link) not in (2, 3):
            raise table.error("links", f"{form}, found {link!r}.")
        first, second, weight = [*table.numbers("links", value=link), 1.0][:3]
        if first == second or not all(n == int(n) and 0 <= n < count for n in (first, second)):
            raise table.error("links", f"{link} must join two of the patches 0 to {count - 1}.")
        if weight < 0:
            raise table.error("links", f"the weight of {link} must not be negative.")
        pair = (int(min(first, second)), int(max(first, second)))
        if pair in links:
            raise table.error("links", f"{link} is listed twice. A link works in both directions.")
        links[pair] = weight
    return links
