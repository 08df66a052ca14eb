"""A frame is one state on its mesh, in one VTK XML file, whatever the rank count.

The arrays are raw, so that they can be written a piece at a time and read with NumPy alone.
"""

import base64
import json
import xml.etree.ElementTree as ElementTree
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from fempop.errors import InputError, suggest
from fempop.storage.files import replacing, write_text

_TYPES = {"Float64": "<f8", "Int32": "<i4", "UInt8": "u1"}
_CELL_TYPES = {2: 3, 3: 5, 4: 10}  # VTK's line, triangle and tetrahedron, by count of corners
_START = b'<AppendedData encoding="raw">_'


def write_frame(
    path: Path,
    points: NDArray,
    cells: NDArray,
    time: float,
    names: Sequence[str],
    pieces: Iterable[NDArray],
    notes: Mapping[str, Any] | None = None,
) -> None:
    """`pieces` are the named arrays' values, in order, cut up in any way."""
    count, corners = cells.shape
    mesh = [
        ('NumberOfComponents="3" Name="points"', "Float64", points),
        ('Name="connectivity"', "Int32", cells),
        ('Name="offsets"', "Int32", corners * np.arange(1, count + 1)),
        ('Name="types"', "UInt8", np.full(count, _CELL_TYPES[corners])),
    ]
    arrays = [(label, kind, values.size) for label, kind, values in mesh]
    arrays += [(f"Name={quoteattr(name)}", "Float64", len(points)) for name in names]
    tags, offset = [], 0
    for label, kind, size in arrays:
        tags.append(f'<DataArray type="{kind}" {label} format="appended" offset="{offset}"/>')
        offset += 8 + size * np.dtype(_TYPES[kind]).itemsize
    packed = base64.b64encode(json.dumps(notes or {}).encode()).decode()
    header = f"""<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">
<UnstructuredGrid fempop="{packed}">
<FieldData>
<DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">
{float(time)!r}
</DataArray>
</FieldData>
<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">
<Points>{tags[0]}</Points>
<Cells>{"".join(tags[1:4])}</Cells>
<PointData>{"".join(tags[4:])}</PointData>
</Piece>
</UnstructuredGrid>
"""
    with replacing(path, durable=notes is not None) as file:
        file.write(header.encode() + _START)
        for _, kind, values in mesh:
            block = np.ascontiguousarray(values, _TYPES[kind])
            file.write(block.nbytes.to_bytes(8, "little"))
            file.write(block.data)
        written = 0
        for piece in (piece for piece in pieces if len(piece)):
            if written % len(points) == 0:
                file.write((8 * len(points)).to_bytes(8, "little"))
            file.write(np.ascontiguousarray(piece, "<f8").data)
            written += len(piece)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


class Frame(Mapping[str, NDArray[np.float64]]):
    """Maps each name to its values at the `points`. Arrays are read when they are asked for."""

    def __init__(self, path: Path, header: ElementTree.Element, start: int) -> None:
        self.path, self._start = path, start
        (grid,) = header.iter("UnstructuredGrid")
        (piece,) = grid.iter("Piece")
        self.notes: dict[str, Any] = json.loads(base64.b64decode(grid.attrib["fempop"]))
        self.time = float(grid.findtext("FieldData/DataArray", ""))
        self._cell_count = int(piece.attrib["NumberOfCells"])
        self._mesh = [*piece.findall("Points/DataArray"), *piece.findall("Cells/DataArray")]
        self._arrays = {tag.attrib["Name"]: tag for tag in piece.findall("PointData/DataArray")}

    def _read(self, tag: ElementTree.Element) -> NDArray:
        kind = np.dtype(_TYPES[tag.attrib["type"]])
        with open(self.path, "rb") as file:
            file.seek(self._start + int(tag.attrib["offset"]))
            size = int.from_bytes(file.read(8), "little")
            return np.fromfile(file, kind, size // kind.itemsize)

    @property
    def points(self) -> NDArray[np.float64]:
        return self._read(self._mesh[0]).reshape(-1, 3)

    @property
    def cells(self) -> NDArray[np.int32]:
        return self._read(self._mesh[1]).reshape(self._cell_count, -1)

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        if name not in self._arrays:
            raise InputError(f"{self.path}: holds no '{name}'. {suggest(name, self._arrays)}")
        return self._read(self._arrays[name])

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


def read_frame(path: Path) -> Frame:
    try:
        with open(path, "rb") as file:
            head = b""
            while (
                _START not in head and len(head) < 2**27 and (block := file.read(len(head) + 8192))
            ):
                head += block
            file.seek(-11, 2)
            if file.read() != b"</VTKFile>\n":
                raise ValueError("cut short")
        end = head.index(_START)
        return Frame(path, ElementTree.fromstring(head[:end] + b"</VTKFile>"), end + len(_START))
    except FileNotFoundError:
        raise InputError(f"{path}: does not exist. Copy result folders whole.") from None
    except (OSError, ValueError, KeyError, ElementTree.ParseError):
        raise InputError(f"{path}: is damaged, or was not written by fempop.") from None


def frame_name(index: int) -> str:
    return f"fields/{index:06d}.vtu"


def write_index(folder: Path, times: Sequence[float]) -> None:
    """The collection that ParaView and PyVista open as a time series."""
    entries = "".join(
        f'<DataSet timestep="{float(time)!r}" part="0" file="{frame_name(index)}"/>\n'
        for index, time in enumerate(times)
    )
    start = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
    write_text(folder / "fields.pvd", f"{start}{entries}</Collection>\n</VTKFile>\n")


def read_index(folder: Path) -> list[float]:
    path = folder / "fields.pvd"
    if not path.exists():
        return []
    try:
        return [float(tag.attrib["timestep"]) for tag in ElementTree.parse(path).iter("DataSet")]
    except (OSError, ValueError, KeyError, ElementTree.ParseError):
        raise InputError(f"{path}: is damaged, or was not written by fempop.") from None
