"""A result folder, opened."""

from __future__ import annotations

import csv
import functools
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fempop.errors import InputError
from fempop.results.frames import Frame, frame_name, read_frame, read_index
from fempop.results.locate import interpolation

if TYPE_CHECKING:
    import pyvista

FORMAT = 1


class Result:
    """What a command found. `summary` is the same on every rank; arrays cover the whole mesh.

    Straight from a solver it also has `problem`, `functions`, and the PETSc `ts` and `snes`.
    """

    def __init__(self, directory: Path, summary: dict[str, Any], **live: Any) -> None:
        self.directory, self.summary = directory, summary
        self.problem, self.ts, self.snes = live.get("problem"), live.get("ts"), live.get("snes")
        self._live = live

    @property
    def functions(self) -> dict[str, Any]:
        """The final species and fields, as `dolfinx.fem.Function`s."""
        if "functions" not in self._live:
            raise InputError(f"{self.directory}: only a state just computed has Functions.")
        return self._live["functions"]

    @property
    def species(self) -> list[str]:
        return list(self.summary.get("species", ()))

    @functools.cached_property
    def times(self) -> NDArray[np.float64]:
        """The time of each frame."""
        return np.array(read_index(self.directory))

    def frame(self, time: float | None = None) -> Frame:
        """The stored state at one of the `times`; by default, the last."""
        times = self.times
        if not len(times):
            raise InputError(f"{self.directory}: holds no stored state.")
        index = len(times) - 1 if time is None else int(np.abs(times - time).argmin())
        if time is not None and not abs(times[index] - time) <= 1e-9 * times[-1]:
            raise InputError(
                f"{self.directory}: has no frame at t = {time:g}. The nearest is {times[index]:g}."
            )
        return read_frame(self.directory / frame_name(index))

    @functools.cached_property
    def points(self) -> NDArray[np.float64]:
        """The nodes, with one column for each axis, sorted by x, then y, then z."""
        return self.frame().points[self._nodes, : self.summary["domain"]["dimension"]]

    @functools.cached_property
    def cells(self) -> NDArray[np.int32]:
        return self.frame().cells

    @property
    def _nodes(self) -> slice:
        return slice(self.summary["domain"].get("patches"))  # a single patch is stored twice

    def values(self, name: str, time: float | None = None) -> NDArray[np.float64]:
        """A species or field at the `points`."""
        return self.frame(time)[name][self._nodes]

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        return self.values(name)

    def series(self, name: str) -> NDArray[np.float64]:
        """A species or field with one row for each of the `times`."""
        return np.array([self.values(name, time) for time in self.times])

    def probe(self, name: str, point: ArrayLike) -> NDArray[np.float64]:
        """The value at one point, at each of the `times`."""
        target, frame = np.atleast_2d(np.asarray(point, dtype=float)), self.frame()
        if target.shape != (1, self.points.shape[1]):
            raise InputError(f"a point in this domain has {self.points.shape[1]} coordinates.")
        (nodes,), (weights,), (outside,) = interpolation(
            frame.points[:, : target.size], frame.cells, target
        )
        if outside:
            raise InputError(f"the point {target[0].tolist()} is outside the domain.")
        return np.array([self.frame(time)[name][nodes] @ weights for time in self.times])

    def mode(self, name: str, number: int = 1) -> NDArray:
        """A species' part in the eigenmode of this number, counted from 1; complex if need be."""
        frame, key = read_frame(self.directory / "modes.vtu"), f"{name}:{number}"
        values = frame[key] + 1j * frame[f"{key}:imag"] if f"{key}:imag" in frame else frame[key]
        return values[self._nodes]

    def arrival(self, name: str) -> NDArray[np.float64]:
        """When a species first reached its `[arrival]` density at the `points`; NaN if never."""
        if name not in self.summary.get("arrival", ()):
            cure = f"Run it again with arrival.{name} = DENSITY."
            raise InputError(f"{self.directory}: has no arrival times of {name}. {cure}")
        return read_frame(self.directory / "arrival.vtu")[name][self._nodes]

    def grid(self, time: float | None = None) -> pyvista.UnstructuredGrid:
        """The mesh, with every species and field as point data."""
        import pyvista

        return pyvista.read(self.frame(time).path)

    @functools.cached_property
    def history(self) -> dict[str, dict[str, NDArray[np.float64]]]:
        """For each species, the columns of history.csv, as in `history["u"]["total"]`."""
        rows = self._rows("history.csv")
        names = dict.fromkeys(row["species"] for row in rows)
        return {
            name: {
                column: np.array([float(row[column]) for row in rows if row["species"] == name])
                for column in rows[0]
                if column != "species"
            }
            for name in names
        }

    @functools.cached_property
    def table(self) -> dict[str, NDArray]:
        """The columns of the CSV file of a branch, a dispersion curve, a threshold or a sweep."""
        name = {"continue": "branch"}.get(self.summary["command"], self.summary["command"])
        rows = self._rows(f"{name}.csv")
        return {key: _column([row[key] for row in rows]) for key in (rows[0] if rows else ())}

    def _rows(self, name: str) -> list[dict[str, str]]:
        path = self.directory / name
        data = path.read_bytes() if path.exists() else b""
        whole = data[: data.rfind(b"\n") + 1]  # a killed job can leave half a line
        return list(csv.DictReader(whole.decode().splitlines(keepends=True)))

    def plot(self, path: str | os.PathLike | None = None) -> list[Path]:
        """Draw every picture into the result's folder; or, given a path, the main one there.

        Rank 0 draws, and no other rank waits for it.
        """
        from fempop.pictures.draw import draw

        return draw(self, path)

    def geotiff(
        self,
        path: str | os.PathLike,
        time: float | None = None,
        resolution: float | None = None,
        *,
        arrival: bool = False,
    ) -> None:
        """Write the species as the bands of a GeoTIFF, in the CRS of the domain's outline.

        With `arrival`, the bands hold the times of arrival in place of the densities.
        """
        from fempop.results.geotiff import write_geotiff

        domain = self.summary["domain"]
        if "crs" not in domain:
            raise InputError(f"{self.directory}: the domain has no CRS, which a GeoTIFF needs.")
        if arrival and time is not None:
            raise InputError("time: arrival times are of the whole run. Leave it out.")
        names = self.summary.get("arrival", self.species) if arrival else self.species
        values = {n: self.arrival(n) if arrival else self.values(n, time) for n in names}
        source = domain.get("source_crs")
        write_geotiff(
            Path(path), self.points, self.cells, values, domain["crs"], source, resolution
        )

    def _close(self) -> None:
        """Free the solvers now, on every rank together, where there are thousands of results."""
        if self.snes is not None:
            self.snes.destroy()
            self._live["solver"].close()

    def __str__(self) -> str:
        from fempop.results.report import report

        return report(self.summary)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.summary['command']} in {self.directory}: {self.summary['status']}>"
        )

    def _repr_html_(self) -> str:
        from fempop.pictures.draw import inline

        return inline(self)


def load(directory: str | os.PathLike) -> Result:
    """Open a result folder."""
    path = Path(directory) / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
        newer = summary["format"] > FORMAT
        summary["command"], summary["status"]
    except OSError:
        raise InputError(f"{directory}: is not a result folder: it has no summary.json.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged, or was not written by fempop.") from None
    if newer:
        raise InputError(f"{path}: is from a later fempop. Upgrade fempop to read it.")
    return Result(Path(directory), summary)


def _column(cells: Sequence[str]) -> NDArray:
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return np.array(cells)
