"""The plane meshes of FreeFEM and of Shewchuk's Triangle."""

from pathlib import Path

import numpy as np

from fempop.arrays import Floats, Indices
from fempop.domain.formats import BadFile
from fempop.domain.formats.elements import Block, Elements, by_tag
from fempop.domain.formats.lines import Lines, rows_of, whole


def _groups(labels: Floats, keep_zero: bool) -> dict[int, Indices]:
    """A label of 0 means none, unless other cells have one."""
    groups = by_tag(whole(labels))
    return {tag: rows for tag, rows in groups.items() if tag or (keep_zero and len(groups) > 1)}


def read_freefem(path: Path) -> Elements:
    lines = Lines(path)
    node_count, cell_count, edge_count = lines.counts(3)[:3]
    if lines.ended or len(lines.lines[1].split()) != 3:
        raise BadFile("it is not a plane mesh. In FreeFEM, save one of tetrahedra as a .mesh file.")
    points = lines.table(node_count, 3)[:, :2]
    cells, edges = lines.table(cell_count, 4), lines.table(edge_count, 3)
    blocks = [
        Block("triangle", whole(cells[:, :3]) - 1, _groups(cells[:, 3], keep_zero=True)),
        Block("line", whole(edges[:, :2]) - 1, _groups(edges[:, 2], keep_zero=False)),
    ]
    return Elements(points, blocks)


def _sibling(path: Path, suffix: str) -> Path | None:
    named = (path.with_suffix(each) for each in (suffix, suffix.upper()))
    return next((other for other in named if other.is_file()), None)


def read_triangle(path: Path) -> Elements | None:
    """From a .node and an .ele file, with markers from any .edge or .poly. None for TetGen's."""
    node, ele = _sibling(path, ".node"), _sibling(path, ".ele")
    if node is None or ele is None:
        raise BadFile("it needs both a .node and an .ele file. Keep them together.")
    lines = Lines(node)
    count, dimension = lines.counts(2)[:2]
    if dimension != 2:
        return None
    nodes = lines.table(count, 3)
    lines = Lines(ele)
    count, size, attributes = [*lines.counts(2), 0][:3]
    if size not in (3, 6):
        raise BadFile(f"its triangles have {size} nodes. Check that {ele.name} is Triangle's.")
    cells = lines.table(count, 1 + size + bool(attributes))
    labelled = attributes and (cells[:, -1] == np.rint(cells[:, -1])).all()
    regions = _groups(cells[:, -1], keep_zero=True) if labelled else {}
    blocks = [Block("triangle", rows_of(nodes[:, 0], cells[:, 1 : 1 + size]), regions)]
    if marks := _sibling(path, ".edge") or _sibling(path, ".poly"):
        lines = Lines(marks)
        # Only a .poly with no nodes of its own is Triangle's output, numbered as the mesh is.
        if marks.suffix.lower() == ".edge" or lines.counts(1)[0] == 0:
            count, marked = [*lines.counts(1), 0][:2]
            edges = lines.table(count * bool(marked), 4)
            groups = _groups(edges[:, 3], keep_zero=False)
            blocks.append(Block("line", rows_of(nodes[:, 0], edges[:, 1:3]), groups))
    return Elements(nodes[:, 1:], blocks)
