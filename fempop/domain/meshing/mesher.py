"""Triangulates a plan with Gmsh, so that the mesh follows the edge of every region."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fempop.arrays import Floats, Indices, Mask
from fempop.domain.arrays import MeshArrays, compact, exterior
from fempop.domain.geometry.figures import Difference, Disk, Figure, Layout, Union
from fempop.domain.geometry.lines import follows
from fempop.domain.meshing.delaunay import make_delaunay
from fempop.domain.meshing.ends import find_ends
from fempop.domain.meshing.gmsh_model import gmsh_model
from fempop.domain.meshing.pairing import inner_facets
from fempop.domain.meshing.sizing import Sizing
from fempop.scenario.table import Table

_CLOSE = 1e-7
"""The geometry kernel's own tolerance. It is absolute, so plans are drawn at about unit size."""
_FEW_CURVES = 100
"""With more, short edges are the pieces of a curve, and no features of their own."""
_CHORDS = 2048
"""A circle is searched for the ends of boundaries as so many chords, within 1e-6 of it."""
_MESHED_AREA = 65_000
"""In squares of mesh_size: about 150,000 triangles."""


def mesh_plan(plan: Layout, sizing: Sizing, table: Table, crs: str | None) -> MeshArrays:
    """It has nodes at the ends of the boundaries that `table` names by position, on this map."""
    with gmsh_model() as gmsh:
        drawing = _Drawing(gmsh, plan)
        try:
            mesh = drawing.mesh(sizing, table.table("boundaries"), crs)
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises nothing more specific
                raise
            raise table.error(
                None,
                f"Gmsh cannot mesh this geometry: {error}. Look for a part or a gap that is "
                "a million times smaller than the whole, and widen or remove it.",
            ) from None
    for name, cells in mesh.regions.items():
        if not len(cells):
            (x0, y0), (x1, y1) = plan.bounds
            raise table.table("regions").error(
                name,
                f"it covers no part of the domain, which lies within x = {x0:g} to {x1:g} and "
                f"y = {y0:g} to {y1:g}. Move or enlarge it.",
            )
    for name, edges in mesh.lines.items():
        if not len(edges):
            (x0, y0), (x1, y1) = plan.bounds
            raise table.table("lines").error(
                name,
                f"it is nowhere inside the domain, which lies within x = {x0:g} to {x1:g} and "
                f"y = {y0:g} to {y1:g}. Move it.",
            )
    return mesh


class _Drawing:
    def __init__(self, gmsh: Any, plan: Layout) -> None:
        self.gmsh, self.model, self.occ, self.plan = gmsh, gmsh.model, gmsh.model.occ, plan
        low, high = plan.bounds
        # A power of two scales without rounding.
        self.unit = 2.0 ** math.floor(math.log2((high - low).max()))
        self.origin = np.where(np.abs(low) > 4 * self.unit, low, 0.0)
        self.box = self.scaled(plan.bounds)

    def scaled(self, points: Any) -> Floats:
        return (np.asarray(points) - self.origin) / self.unit

    def mesh(self, sizing: Sizing, boundaries: Table, crs: str | None) -> MeshArrays:
        regions = self.assemble(functools.partial(self.ends, boundaries, crs, sizing.size))
        for axis in self.plan.periodic:
            self.join_sides(axis)
        # Halving edges is several times quicker than meshing, and as good once cells are small.
        halvings = 0
        while (
            not self.plan.rugged
            and self.plan.area > _MESHED_AREA * (sizing.size * 2**halvings) ** 2
        ):
            halvings += 1
        self.set_sizes(size := sizing.size * 2**halvings / self.unit, sizing.grading)
        for _, face in self.model.getEntities(2) if self.plan.lines else ():
            for dimension, curve in self.model.mesh.getEmbedded(2, face):
                # A line that ends in the open at both ends needs a node within it, to be cut at.
                if dimension == 1 and self.occ.getMass(1, curve) < 1.5 * size:
                    self.model.mesh.setTransfiniteCurve(curve, 3)
        fewest = -(-sizing.fewest_cells // 2**halvings)
        is_plain = not self.plan.rugged and len(self.model.getEntities(1)) <= _FEW_CURVES
        self.gmsh.option.setNumber("Mesh.MinimumLineNodes", 1 + (fewest if is_plain else 1))
        self.gmsh.option.setNumber(
            "Mesh.MinimumCircleNodes", sizing.circle_nodes // (2**halvings if sizing.scale else 1)
        )
        self.model.mesh.generate(2)
        for _ in range(halvings + sizing.refine):
            self.model.mesh.refine()  # new nodes land on the true curves
        return self.arrays(regions)

    def set_sizes(self, size: float, grading: bool) -> None:
        field, fields = self.model.mesh.field, []
        self.gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        if grading:
            from fempop.domain.meshing.grading import grade

            fields += grade(self.gmsh, self.plan, self.scaled, size)
        # Gmsh would give points without a size a tenth of the extent.
        self.model.mesh.setSize(self.model.getEntities(0), size)
        if grading or self.plan.rugged:
            # Short edges set the size of cells only near them, not right across the domain.
            self.gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
            self.gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-4)
            fields.append(extend := field.add("Extend"))
            field.setNumbers(extend, "CurvesList", [tag for _, tag in self.model.getEntities(1)])
            field.setNumber(extend, "DistMax", 2 * size)
            field.setNumber(extend, "SizeMax", size)
            field.setNumbers(least := field.add("Min"), "FieldsList", fields)
            field.setAsBackgroundMesh(least)

    def draw(self, figure: Figure) -> list[tuple[int, int]]:
        if isinstance(figure, Difference):
            removed = [face for other in figure.removed for face in self.draw(other)]
            return self.occ.cut(self.draw(figure.whole), removed)[0]
        if isinstance(figure, Disk):
            radius = figure.radius / self.unit
            return [(2, self.occ.addDisk(*self.scaled(figure[:2]), 0, radius, radius))]
        return [(2, self.occ.addPlaneSurface(list(map(self.loop, part)))) for part in figure.parts]

    def loop(self, ring: Floats) -> int:
        corners = self.scaled(ring)
        x, y = (corners - corners[0]).T
        if x @ np.roll(y, -1) < y @ np.roll(x, -1):  # the kernel wants all rings turning one way
            corners = corners[::-1]
        points = [self.occ.addPoint(x, y, 0) for x, y in corners]
        return self.occ.addCurveLoop(list(map(self.occ.addLine, points, points[1:] + points[:1])))

    def assemble(self, ends: Callable[[], list[Floats]]) -> dict[str, set[int]]:
        """Cut the domain along the edges of regions, and return the faces in each region."""
        bodies = self.plan.bodies
        regions = {
            name: region.bodies if isinstance(region, Union) else [region]
            for name, region in self.plan.regions.items()
        }
        figures = {id(figure): figure for figure in itertools.chain(bodies, *regions.values())}
        faces = self.fragment({key: self.draw(figure) for key, figure in figures.items()})
        inside = set().union(*(faces[id(body)] for body in bodies))
        outside = set().union(*faces.values()) - inside
        self.occ.remove([(2, face) for face in sorted(outside)], recursive=True)
        self.occ.synchronize()
        faces = {key: members & inside for key, members in faces.items()}
        if self.plan.lines:
            faces = self.draw_lines(faces)
        for points in filter(None, (find() for find in (ends, self.twins))):
            groups = {key: [(2, face) for face in sorted(tags)] for key, tags in faces.items()}
            faces = self.fragment(groups, [(0, self.occ.addPoint(x, y, 0)) for x, y in points])
            self.occ.synchronize()
        return {
            name: set().union(*(faces[id(f)] for f in parts)) for name, parts in regions.items()
        }

    def draw_lines(self, faces: dict[int, set[int]]) -> dict[int, set[int]]:
        import shapely

        curves = []
        for part in shapely.get_parts(shapely.union_all(list(self.plan.lines.values()))):
            points = [
                self.occ.addPoint(*at, 0) for at in self.scaled(shapely.get_coordinates(part))
            ]
            curves += [(1, tag) for tag in map(self.occ.addLine, points, points[1:])]
        groups = {key: [(2, face) for face in sorted(tags)] for key, tags in faces.items()}
        faces = self.fragment(groups, curves)
        self.occ.synchronize()
        surfaces = self.model.getEntities(2)
        inner = {entity for face in surfaces for entity in self.model.mesh.getEmbedded(*face)}
        edges = self.model.getBoundary(surfaces, combined=False, oriented=False)
        self.occ.remove(sorted(set(self.model.getEntities(1)) - inner - set(edges)), recursive=True)
        self.occ.synchronize()
        return faces

    def on_lines(self, ends: Floats) -> dict[str, Mask]:
        extent = np.ptp(self.plan.bounds, axis=0).max()
        return {name: follows(line, ends, extent) for name, line in self.plan.lines.items()}

    def is_kept(self, ends: Floats) -> Mask:
        return np.logical_or.reduce(
            [np.zeros(len(ends), dtype=bool), *self.on_lines(ends).values()]
        )

    def fragment(self, groups: dict[int, list], tools: list | None = None) -> dict[int, set[int]]:
        faces = list(dict.fromkeys(face for group in groups.values() for face in group))
        several = len(groups) > 1 or tools
        pieces = self.occ.fragment(faces, tools or [])[1] if several else [[f] for f in faces]
        became = dict(zip(faces, pieces, strict=False))
        return {
            key: {tag for face in group for _, tag in became[face]} for key, group in groups.items()
        }

    def position(self, point: int) -> Floats:
        return self.model.getValue(0, point, [])[:2]

    def ends(self, boundaries: Table, crs: str | None, size: float) -> list[Floats]:
        """The points of the outline at which a boundary that is named by position ends."""
        if not list(boundaries):
            return []
        curves = []
        for _, tag in self.model.getBoundary(self.model.getEntities(2), oriented=False):
            (start,), (end,) = self.model.getParametrizationBounds(1, tag)
            is_straight = self.model.getType(1, tag) == "Line"
            steps = np.linspace(start, end, 2 if is_straight else _CHORDS + 1)
            points = self.model.getValue(1, tag, steps).reshape(-1, 3)[:, :2]
            offsets = np.abs(points[:, None] - self.box)[:, :, list(self.plan.periodic)]
            if not (offsets.max(axis=0) < _CLOSE).any():
                curves.append((tag, start, end, points * self.unit + self.origin))
        lines, sides = [points for *_, points in curves], self.plan.boundaries
        return [
            self.model.getValue(1, tag, [start + share * (end - start)])[:2]
            for (tag, start, end, _), shares in zip(
                curves, find_ends(boundaries, lines, sides, crs, size), strict=True
            )
            for share in shares
        ]

    def twins(self) -> list[Floats]:
        """The points that periodic sides lack, to be divided just as their opposites are."""
        twins = []
        for axis in self.plan.periodic:
            points = np.array([self.position(point) for _, point in self.model.getEntities(0)])
            for here, there in (self.box[:, axis], self.box[::-1, axis]):
                for twin in points[np.abs(points[:, axis] - here) < _CLOSE]:
                    twin[axis] = there
                    if np.abs(points - twin).max(axis=1).min() > _CLOSE:
                        twins.append(twin)
        return twins

    def join_sides(self, axis: int) -> None:
        centres = {tag: self.occ.getCenterOfMass(1, tag) for _, tag in self.model.getEntities(1)}
        low, high = (
            sorted(
                (tag for tag, centre in centres.items() if abs(centre[axis] - side) < _CLOSE),
                key=lambda tag: centres[tag][1 - axis],
            )
            for side in self.box[:, axis]
        )
        shift = np.eye(4)
        shift[axis, 3] = np.ptp(self.box[:, axis])
        self.model.mesh.setPeriodic(1, high, low, shift.ravel())

    def arrays(self, regions: dict[str, set[int]]) -> MeshArrays:
        tags, xyz, _ = self.model.mesh.getNodes(returnParametricCoord=False)
        numbers = np.zeros(int(tags.max(initial=0)) + 1, dtype=np.int64)
        numbers[tags] = np.arange(len(tags))
        points = xyz.reshape(-1, 3)[:, :2] * self.unit + self.origin

        faces = [tag for _, tag in self.model.getEntities(2)]
        blocks = [
            numbers[self.model.mesh.getElementsByType(2, tag)[1]].reshape(-1, 3) for tag in faces
        ]
        if not faces or not all(map(len, blocks)):
            raise Exception("a part of it got no cells")
        cells, owners = np.concatenate(blocks), np.repeat(faces, list(map(len, blocks)))
        joined = {axis: self.plan.bounds[:, axis] for axis in self.plan.periodic}
        for axis, ends in joined.items():
            _match_sides(points, np.flatnonzero(np.bincount(cells.ravel())), axis, ends, self.unit)
        points, cells, owners = make_delaunay(points, cells, owners, joined, is_kept=self.is_kept)

        edges = exterior(cells)
        sides = self.plan.boundaries(points[edges].mean(axis=1))
        inside = {
            name: np.flatnonzero(np.isin(owners, list(tags))) for name, tags in regions.items()
        }
        named = {name: edges[chosen] for name, chosen in sides.items()}
        mesh = MeshArrays(points, cells, inside, named, self.plan.periodic)
        if self.plan.lines:
            edges = inner_facets(mesh)
            mesh = replace(
                mesh, lines={n: edges[on] for n, on in self.on_lines(points[edges]).items()}
            )
        return compact(mesh)


def _match_sides(points: Floats, nodes: Indices, axis: int, sides: Floats, unit: float) -> None:
    """Remove the rounding between the nodes of opposite sides."""
    nodes = nodes[np.argsort(points[nodes, 1 - axis])]
    low, high = (nodes[np.abs(points[nodes, axis] - side) < _CLOSE * unit] for side in sides)
    along = points[:, 1 - axis]
    if len(low) != len(high) or np.abs(along[low] - along[high]).max() > 10 * _CLOSE * unit:
        raise Exception("the periodic sides do not match")
    along[high] = along[low]
    points[low, axis], points[high, axis] = sides
