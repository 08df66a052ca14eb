"""The meshes of coastal models, with their depths: ADCIRC, SCHISM and SMS."""

import itertools
from pathlib import Path

import numpy as np

from fempop.arrays import Floats
from fempop.domain.formats import BadFile
from fempop.domain.formats.elements import Block, Elements, by_tag
from fempop.domain.formats.lines import Lines, rows_of, table, whole

ADCIRC_SUFFIXES = (".14", ".grd", ".gr3", ".ll")
_KINDS = {3: "triangle", 4: "quad"}
# For each card of a 2dm file: its kind, its count of nodes, and which of them are corners.
_CARDS = {
    "E3T": ("triangle", 3, [0, 1, 2]),
    "E6T": ("triangle", 6, [0, 2, 4, 1, 3, 5]),
    "E4Q": ("quad", 4, [0, 1, 2, 3]),
    "E8Q": ("quad", 8, [0, 2, 4, 6, 1, 3, 5, 7]),
    "E9Q": ("quad", 9, [0, 2, 4, 6, 1, 3, 5, 7, 8]),
}
_WEIRS = (4, 5, 24, 25, 64)
"""The types of land boundary that list a pair of nodes on each line, one for each side."""


def read_adcirc(path: Path) -> Elements:
    """A fort.14 or a SCHISM grid. Its strings of nodes become `open_N` and `land_N`."""
    lines = Lines(path, comment="!", skip=1)  # the first line is a title, and may be blank
    cell_count, node_count = lines.counts(2)[:2]
    nodes = lines.table(node_count, 4)
    listed = lines.take(cell_count)
    sizes, blocks = whole(table(listed, 2)[:, 1]), []
    for size in np.unique(sizes).tolist():
        if size not in _KINDS:
            raise BadFile(f"it has an element of {size} nodes. Check that its counts are right.")
        cells = table(list(itertools.compress(listed, sizes == size)), 2 + size)[:, 2:]
        blocks.append(Block(_KINDS[size], rows_of(nodes[:, 0], cells), {}))
    for kind in ("open", "land"):
        if lines.ended:
            break
        count = lines.counts(1)[0]
        if count or not lines.ended:
            lines.counts(1)
        for number in range(1, count + 1):
            length, *rest = lines.counts(1)
            paired = kind == "land" and bool(rest) and rest[0] in _WEIRS
            island = kind == "land" and bool(rest) and rest[0] % 10 == 1
            for string in lines.table(length, 1 + paired).T:
                closed = np.append(string, string[:1]) if island else string
                blocks.append(_string(nodes[:, 0], closed, f"{kind}_{number}"))
    return Elements(nodes[:, 1:3], blocks, depth=nodes[:, 3])


def _string(numbers: Floats, string: Floats, name: str) -> Block:
    rows = rows_of(numbers, string)
    edges = np.column_stack([rows[:-1], rows[1:]])[rows[:-1] != rows[1:]]
    return Block("line", edges, {name: np.arange(len(edges))})


def read_2dm(path: Path) -> Elements:
    """Materials become regions, and strings of nodes become boundaries."""
    cards: dict[str, list[str]] = {}
    for line in Lines(path).lines:
        card, *rest = line.split(None, 1)
        cards.setdefault(card.upper(), []).append("".join(rest))
    if "MESH2D" not in cards:
        raise BadFile("this is not a 2dm mesh: it has no MESH2D. Check its name.")
    nodes, blocks = table(cards.get("ND", []), 4), []
    for card, (kind, size, order) in _CARDS.items():
        if listed := cards.get(card):
            marked = all(len(line.split()) > 1 + size for line in listed)
            cells = table(listed, 1 + size + marked)
            groups = by_tag(whole(cells[:, -1])) if marked else {}
            blocks.append(Block(kind, rows_of(nodes[:, 0], cells[:, 1:][:, order]), groups))
    string: list[int] = []
    for line in cards.get("NS", []):
        for word in line.split():
            string.append(int(word))
            if string[-1] < 0:  # the last node is negative; what follows it is the string's name
                number = 1 + sum(block.kind == "line" for block in blocks)
                blocks.append(_string(nodes[:, 0], np.abs(string), f"boundary_{number}"))
                string = []
                break
    return Elements(nodes[:, 1:3], blocks, depth=nodes[:, 3])
