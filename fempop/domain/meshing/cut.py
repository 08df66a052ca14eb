"""Cuts a mesh along lines and the edges of regions, so that each side has nodes of its own."""

from dataclasses import replace

import numpy as np

from fempop.arrays import Indices, Mask
from fempop.domain.arrays import CUT, MeshArrays, among, faces, identify
from fempop.domain.domain import Cutting, Domain, inheriting
from fempop.domain.meshing.deal import deal
from fempop.domain.meshing.distribute import collect
from fempop.domain.meshing.hierarchy import Hierarchy
from fempop.domain.meshing.pairing import leaders, on_seam, twins
from fempop.domain.meshing.size_field import SizeField
from fempop.errors import InputError


def uncut(domain: Domain) -> Domain:
    return domain.cuts.origin[0] if domain.cuts and domain.cuts.origin else domain


def cut_domain(domain: Domain, cutting: Cutting | None, mend: bool) -> Domain:
    """Collective. To `mend` it is to add the nodes that make each side Delaunay by itself."""
    if domain.cuts and (domain.cuts.origin is None or domain.cuts.origin[1] == cutting):
        return domain
    domain = uncut(domain)
    if cutting is None:
        return domain
    whole = collect(domain)

    def build() -> MeshArrays:
        assert whole is not None
        mesh = cut(whole, cutting)
        return Hierarchy(mesh).refined(SizeField()).arrays if mend and mesh.dimension == 2 else mesh

    result = deal(build, domain.mesh.comm)
    assert result.cuts is not None
    cuts = replace(result.cuts, origin=(domain, cutting))
    return replace(inheriting(result, domain), cuts=cuts)


def cut(mesh: MeshArrays, cutting: Cutting) -> MeshArrays:
    """Both sides of each line become a boundary of that name, and those of all cuts `CUT`."""
    size, cells = mesh.dimension, mesh.cells
    corners = faces(np.arange(cells.size).reshape(cells.shape), size).reshape(-1, size)
    corners = np.take_along_axis(corners, np.argsort(cells.ravel()[corners], axis=1), axis=1)
    facets = cells.ravel()[corners]
    pairs, is_inner = _neighbours(mesh, facets)
    lines = {name: among(facets, mesh.lines[name])[pairs].any(axis=1) for name in cutting.lines}
    chosen = np.logical_or.reduce([np.zeros(len(pairs), dtype=bool), *lines.values()])
    for name in cutting.regions:
        inside = np.isin(pairs // (size + 1), mesh.regions[name])
        chosen |= inside[:, 0] != inside[:, 1]

    # The corners at a node stay together if they can reach each other without crossing a cut.
    is_split = np.isin(cells.ravel(), facets[pairs[chosen & is_inner]])
    starts, ends = (corners[side].ravel() for side in pairs[is_inner & ~chosen].T)
    groups = leaders(starts[is_split[starts]], ends[is_split[starts]], cells.size) * is_split
    _, first, copies = np.unique(
        cells.ravel().astype(np.int64) * cells.size + groups, return_index=True, return_inverse=True
    )
    # Of the copies of a node, the one on the side of lesser x comes first.
    centres = np.repeat(mesh.points[cells, 0].mean(axis=1), size + 1)
    order = np.lexsort([np.bincount(copies, centres) / np.bincount(copies), cells.ravel()[first]])
    numbers, originals = np.argsort(order)[copies], cells.ravel()[first][order]
    parted = numbers[corners]
    chosen &= (parted[pairs[:, 0]] != parted[pairs[:, 1]]).any(axis=1)

    boundaries = {name: parted[among(facets, rows)] for name, rows in mesh.boundaries.items()}
    for name, members in {**lines, CUT: chosen}.items():
        boundaries[name] = parted[pairs[members & chosen].ravel()]
        if name != CUT and not len(boundaries[name]):
            raise InputError(
                f"domain.lines.{name}: no node of the mesh lies within this line, so it cannot "
                "part two sides. Use smaller cells."
            )
    return replace(
        mesh,
        points=mesh.points[originals],
        cells=numbers.reshape(cells.shape),
        boundaries=boundaries,
        depth=None if mesh.depth is None else mesh.depth[originals],
        lines={name: boundaries[name][:0] for name in cutting.lines},
    )


def _neighbours(mesh: MeshArrays, facets: Indices) -> tuple[Indices, Mask]:
    """The pairs of rows that are one facet, and whether each is so without being on a seam."""
    keys = identify(facets)
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    inner = np.column_stack([order[same], order[same + 1]])
    seam = np.flatnonzero(on_seam(mesh.points, facets, mesh.periodic))
    pairs = np.concatenate([inner, seam[twins(mesh.points, facets[seam], mesh.periodic)]])
    return pairs, np.arange(len(pairs)) < len(inner)
