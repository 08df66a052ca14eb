"""Gmsh's MSH 2.2 and 4.1, text and binary.

Gmsh itself would run unrecognised content as a script, and meshio loses groups where an entity is
in two, or in none.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats, Indices
from fempop.domain.formats import BadFile
from fempop.domain.formats.elements import Block, Elements, by_tag
from fempop.domain.formats.lines import rows_of
from fempop.domain.formats.numbers import read_numbers
from fempop.scenario.text import read_text, refuse_undecoded

# For each kind of element, its count of nodes by Gmsh's type number.
_KINDS = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20},
    "wedge": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {code: (kind, size) for kind, sizes in _KINDS.items() for code, size in sizes.items()}
_DAMAGED = "the file is cut short or damaged. Save or copy it again."


class _Stream:
    """The numbers of one section, text or binary, taken in order."""

    def __init__(self, content: str | bytes, order: str, size_type: str) -> None:
        self.binary = isinstance(content, bytes)
        self.data: Any = content if isinstance(content, bytes) else read_numbers(content)
        self.order, self.size_type, self.position = order, size_type, 0

    def take(self, dtype: Any, count: int) -> NDArray:
        dtype = np.dtype(self.size_type if dtype == "size" else dtype)
        start = self.position
        self.position += int(count) * (dtype.itemsize if self.binary else 1)
        if not start <= self.position <= len(self.data):
            raise BadFile(_DAMAGED)
        if self.binary:
            values = np.frombuffer(self.data, dtype.newbyteorder(self.order), count, start)
        else:
            values = self.data[start : self.position]
            if (
                dtype.kind != "f"
                and not ((np.abs(values) < 2**53) & (values == np.rint(values))).all()
            ):
                raise BadFile(_DAMAGED)
        return values.astype(np.int64) if dtype.kind in "iu" else values

    def one(self, dtype: str) -> int:
        return int(self.take(dtype, 1)[0])

    def count(self) -> int:
        """The count that opens a section of MSH 2, which is text even in a binary file."""
        if not self.binary:
            return self.one("size")
        line = self.data[:30].partition(b"\n")[0]
        if not line.strip().isdigit():
            raise BadFile(_DAMAGED)
        self.position = len(line) + 1
        return int(line)

    def rest(self, dtype: str) -> NDArray:
        width = np.dtype(dtype).itemsize if self.binary else 1
        return self.take(dtype, (len(self.data) - self.position) // width)

    def finish(self) -> None:
        if len(self.data) - self.position > 2 * self.binary:
            raise BadFile(_DAMAGED)


class _File:
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            binary = re.search(rb"\$MeshFormat\s+\S+ 1 \d\r?\n(....)", file.read(4096), re.DOTALL)
        self.content: Any = path.read_bytes() if binary else read_text(path)
        self.order = ">" if binary and binary[1] == b"\0\0\0\1" else "<"
        header = self.text("MeshFormat").split()
        if len(header) < 3:
            raise BadFile("this is not a Gmsh mesh: it has no $MeshFormat. Check its name.")
        self.version, self.size_type = header[0], "u4" if header[2] == "4" else "u8"

    def sections(self, name: str) -> list[Any]:
        """A section may come any number of times."""
        opening, closing, newline = (
            word.encode() if isinstance(self.content, bytes) else word
            for word in (f"${name}", f"$End{name}", "\n")
        )
        found, end = [], 0
        while (start := self.content.find(opening, end)) >= 0:
            if (end := self.content.find(closing, start)) < 0:
                raise BadFile(_DAMAGED)
            found.append(self.content[self.content.find(newline, start) + 1 : end])
        return found

    def text(self, name: str) -> str:
        sections = self.sections(name)
        return "".join(s.decode(errors="replace") if isinstance(s, bytes) else s for s in sections)

    def streams(self, name: str) -> list[_Stream]:
        return [_Stream(section, self.order, self.size_type) for section in self.sections(name)]


def read_msh(path: Path) -> Elements:
    file = _File(path)
    if file.version.split(".")[0] == "2":
        parts = [*map(_nodes_2, file.streams("Nodes"))]
        parts += map(_parametric_nodes_2, file.streams("ParametricNodes"))
        blocks = [block for stream in file.streams("Elements") for block in _elements_2(stream)]
    elif file.version == "4.1":
        if file.sections("PartitionedEntities"):
            raise BadFile("the mesh is partitioned. Save it whole; fempop partitions it itself.")
        parts = [*map(_nodes_4, file.streams("Nodes"))]
        groups = {k: v for stream in file.streams("Entities") for k, v in _entities(stream).items()}
        blocks = [b for stream in file.streams("Elements") for b in _elements_4(stream, groups)]
    else:
        raise BadFile(f"MSH {file.version[:8]} is not supported. Save it as version 4.1 or 2.2.")
    for name, found in (("Nodes", parts), ("Elements", file.sections("Elements"))):
        if not found:
            raise BadFile(f"it has no ${name}. Generate the mesh, and then save it whole.")
    tags, points = (np.concatenate(each) for each in zip(*parts, strict=True))
    order = np.argsort(tags)
    refuse_undecoded(path, listed := file.text("PhysicalNames"))
    names = {
        (int(dimension), int(tag)): name
        for dimension, tag, name in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.+)"', listed, re.MULTILINE)
    }
    notices: tuple[str, ...] = ()
    if file.sections("Periodic"):
        notices = ("The file's periodic links are not used: those sides are ordinary boundaries.",)
    numbered = [block._replace(nodes=rows_of(tags[order], block.nodes)) for block in blocks]
    return Elements(points[order], numbered, names, notices)


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise BadFile(f"it has elements of the unknown type {code}. Save a first-order mesh.")
    return _TYPES[code]


def _nodes_2(stream: _Stream) -> tuple[Indices, Floats]:
    count = stream.count()
    if stream.binary:
        records = stream.take([("tag", "i4"), ("x", "f8", 3)], count)
        tags, points = records["tag"], records["x"]
    else:
        table = stream.take("f8", 4 * count).reshape(-1, 4)
        tags, points = np.nan_to_num(table[:, 0]).clip(-1, 2**53), table[:, 1:]
    stream.finish()
    return tags.astype(np.int64), points


def _parametric_nodes_2(stream: _Stream) -> tuple[Indices, Floats]:
    """Each node is followed by its entity's dimension and number, and a place on that entity."""
    tags, points = [], []
    for _ in range(stream.count()):
        tags.append(stream.one("i4"))
        points.append(stream.take("f8", 3))
        dimension = stream.take("i4", 2)[0]
        stream.take("f8", dimension if dimension in (1, 2) else 0)
    stream.finish()
    return np.array(tags, dtype=np.int64), np.reshape(points, (-1, 3))


def _elements_2(stream: _Stream) -> Iterator[Block]:
    left, data = stream.count(), stream.rest("i4")
    tables: dict[tuple[int, int], list[Indices]] = {}
    while left > 0 and len(data) >= 4:
        # A text row is: number, type, count of tags, tags, nodes. Binary rows come in batches,
        # often of one row each, headed by: type, count of rows, count of tags.
        code, batch, tags = data[:3].tolist() if stream.binary else (int(data[1]), 1, int(data[2]))
        kept = tags + _type(code)[1]
        width = 3 + batch * (kept + stream.binary)
        if tags < 0 or batch < 1 or width > len(data):
            raise BadFile(_DAMAGED)
        run = _run(data, width, slice(0 if stream.binary else 1, 3))
        table = run[:, 3:].reshape(len(run) * batch, -1)[:, -kept:]
        tables.setdefault((code, tags), []).append(table)
        left, data = left - len(table), data[run.size :]
    if left or len(data):
        raise BadFile(_DAMAGED)
    for (code, tags), parts in tables.items():
        table = np.concatenate(parts)
        groups = by_tag(np.abs(table[:, 0])) if tags else {}
        groups.pop(0, None)
        yield Block(_TYPES[code][0], table[:, tags:], groups)


def _run(data: Indices, width: int, header: slice) -> Indices:
    """The leading rows of `data` that have the first one's header."""
    rows, count = data[: len(data) // width * width].reshape(-1, width), 1
    while count < len(rows):
        same = (rows[count : 4 * count, header] == rows[0, header]).all(axis=1)
        if not same.all():
            return rows[: count + same.argmin()]
        count *= 4
    return rows


def _entities(stream: _Stream) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dimension, count in enumerate(stream.take("size", 4)):
        for _ in range(count):
            tag = stream.one("i4")
            stream.take("f8", 6 if dimension else 3)
            groups[dimension, tag] = np.abs(stream.take("i4", stream.one("size"))).tolist()
            if dimension:
                stream.take("i4", stream.one("size"))
    return groups


def _nodes_4(stream: _Stream) -> tuple[Indices, Floats]:
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(stream.take("size", 4)[0]):
        dimension, _, parametric = stream.take("i4", 3).tolist()
        count, width = stream.one("size"), 3 + (min(max(dimension, 0), 3) if parametric else 0)
        tags.append(stream.take("size", count))
        points.append(stream.take("f8", count * width).reshape(-1, width)[:, :3])
    stream.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(stream: _Stream, groups: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    for _ in range(stream.take("size", 4)[0]):
        dimension, entity, code = stream.take("i4", 3).tolist()
        (kind, size), count = _type(code), stream.one("size")
        nodes = stream.take("size", count * (1 + size)).reshape(-1, 1 + size)[:, 1:]
        yield Block(
            kind, nodes, dict.fromkeys(groups.get((dimension, entity), []), np.arange(count))
        )
    stream.finish()
