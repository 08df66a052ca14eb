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
from fempop.storage.frames import Frame, frame_name, read_frame, read_index
from fempop.storage.locate import interpolation, nudged

if TYPE_CHECKING:
    import pyvista

FORMAT = 1


class StoredResult:
    """The part of a `Result` that needs only its folder."""

    def __init__(self, directory: Path, summary: dict[str, Any]) -> None:
        self.directory, self.summary = directory, summary

    @property
    def species(self) -> list[str]:
        """The names of the species."""
        return list(self.summary.get("species", ()))

    @functools.cached_property
    def times(self) -> NDArray[np.float64]:
        """The time of each frame."""
        return np.array(read_index(self.directory))

    def frame(self, time: float | None = None) -> Frame:
        """Open one stored state.

        Parameters
        ----------
        time : float, optional
            One of the `times`; by default, the last.

        Returns
        -------
        Frame
            A mapping from each name to its values, with the `time`, `points` and `cells` of that
            state.

        Examples
        --------
        >>> import fempop
        >>> scenario = fempop.Scenario(
        ...     domain={"shape": "interval"},
        ...     species={"u": {"reaction": "-u"}},
        ...     initial={"u": 1},
        ...     time={"end": 2, "every": 1},
        ... )
        >>> result = fempop.run(scenario)
        >>> result.frame(1).time
        1.0
        """
        times = self.times
        if not len(times):
            raise InputError(f"{self.directory}: holds no stored state.")
        index = len(times) - 1 if time is None else int(np.abs(times - time).argmin())
        if time is not None and not abs(times[index] - time) <= 1e-9 * times[-1]:
            raise InputError(
                f"{self.directory}: has no frame at t = {time:g}. The nearest is {times[index]:g}."
            )
        return read_frame(self.directory / frame_name(index))

    @property
    def points(self) -> NDArray[np.float64]:
        """The nodes, with one column for each axis, sorted by x, then y, then z.

        If the mesh adapts, they are those of the last frame; on a line, those of all the frames.
        """
        return self._mesh[0]

    @property
    def cells(self) -> NDArray[np.int32]:
        """For each cell, the places of its corners among the `points`."""
        return self._mesh[1]

    @functools.cached_property
    def _mesh(self) -> tuple[NDArray, NDArray]:
        last, dimension = self.frame(), self.summary["domain"]["dimension"]
        points, cells = last.points[self._nodes, :dimension], last.cells
        if dimension > 1 or not self._adapts:
            return points, cells
        x = np.unique(np.concatenate([self.frame(time).points[:, 0] for time in self.times]))
        x = np.sort(np.append(x, points[1:, 0][np.diff(points[:, 0]) == 0]))  # a cut has two nodes
        starts = np.searchsorted(points[:, 0], (x[:-1] + x[1:]) / 2) - 1
        left = np.flatnonzero(np.isin(starts, cells.min(axis=1)) & (np.diff(x) > 0))
        return x[:, None], np.column_stack([left, left + 1]).astype(np.int32)

    @property
    def _adapts(self) -> bool:
        return bool(self.summary["domain"].get("adaptive"))

    def _at_points(self, frame: Frame, name: str) -> NDArray[np.float64]:
        if not self._adapts:
            return frame[name][self._nodes]
        own = frame.points[:, : self.points.shape[1]]
        if np.array_equal(own, self.points):
            return frame[name]
        targets = (
            nudged(self.points, self.cells) if "cut" in self.summary["domain"] else self.points
        )
        nodes, weights, _ = interpolation(own, frame.cells, targets)
        return np.where(weights > 0, frame[name][nodes] * weights, 0).sum(axis=1)

    @property
    def _nodes(self) -> slice:
        return slice(self.summary["domain"].get("patches"))  # a single patch is stored twice

    def values(self, name: str, time: float | None = None) -> NDArray[np.float64]:
        """Read a species or a field at one time. `result["u"]` is short for the last.

        Parameters
        ----------
        name : str
            A species or a field.
        time : float, optional
            One of the `times`; by default, the last.

        Returns
        -------
        numpy.ndarray
            Its value at each of the `points`.

        Examples
        --------
        >>> import fempop
        >>> scenario = fempop.Scenario(
        ...     domain={"shape": "interval"},
        ...     species={"u": {"reaction": "-u"}},
        ...     initial={"u": 1},
        ...     time={"end": 2, "every": 1},
        ... )
        >>> result = fempop.run(scenario)
        >>> print(result.values("u", 1).mean().round(2))
        0.37
        """
        return self._at_points(self.frame(time), name)

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        return self.values(name)

    def series(self, name: str) -> NDArray[np.float64]:
        """Read a species or a field at all the `times`.

        Parameters
        ----------
        name : str
            A species or a field.

        Returns
        -------
        numpy.ndarray
            A row for each time, and a column for each of the `points`.

        Examples
        --------
        >>> import fempop
        >>> scenario = fempop.Scenario(
        ...     domain={"shape": "interval"},
        ...     species={"u": {"reaction": "-u"}},
        ...     initial={"u": 1},
        ...     time={"end": 2, "every": 1},
        ... )
        >>> result = fempop.run(scenario)
        >>> print(result.series("u")[:, 0].round(2))
        [1.   0.37 0.14]
        """
        return np.array([self.values(name, time) for time in self.times])

    def probe(self, name: str, point: ArrayLike) -> NDArray[np.float64]:
        """Follow a species or a field at one place.

        Parameters
        ----------
        name : str
            A species or a field.
        point : array_like
            The coordinates of the place.

        Returns
        -------
        numpy.ndarray
            Its value there at each of the `times`.

        Examples
        --------
        >>> import fempop
        >>> scenario = fempop.Scenario(
        ...     domain={"shape": "interval"},
        ...     species={"u": {"reaction": "-u"}},
        ...     initial={"u": 1},
        ...     time={"end": 2, "every": 1},
        ... )
        >>> result = fempop.run(scenario)
        >>> print(result.probe("u", [0.3]).round(2))
        [1.   0.37 0.14]
        """
        target, dimension = (
            np.atleast_2d(np.asarray(point, dtype=float)),
            self.summary["domain"]["dimension"],
        )
        if target.shape != (1, dimension):
            raise InputError(f"a point in this domain has {dimension} coordinates.")
        values, place = [], None
        for frame in map(self.frame, self.times if len(self.times) else [None]):
            if place is None or self._adapts:
                place = interpolation(frame.points[:, :dimension], frame.cells, target)
            (nodes,), (weights,), (outside,) = place
            if outside:
                raise InputError(f"the point {target[0].tolist()} is outside the domain.")
            values.append(frame[name][nodes] @ weights)
        return np.array(values)

    def mode(self, name: str, number: int = 1) -> NDArray:
        """Read the shape of a disturbance that `stability` found.

        Parameters
        ----------
        name : str
            A species.
        number : int
            Which eigenvalue's mode, counted from 1.

        Returns
        -------
        numpy.ndarray
            That species' part in the mode, at the `points`. It is complex if the mode oscillates.

        Examples
        --------
        >>> import fempop
        >>> line = {"shape": "interval"}
        >>> scenario = fempop.Scenario(domain=line, species={"u": {"diffusion": 1}})
        >>> result = fempop.stability(scenario, at="zero", count=2)
        >>> print(abs(result.mode("u", 2)[[0, 100, 200]]).round(2))  # cos(πx)
        [1. 0. 1.]
        """
        frame, key = read_frame(self.directory / "modes.vtu"), f"{name}:{number}"
        values = frame[key] + 1j * frame[f"{key}:imag"] if f"{key}:imag" in frame else frame[key]
        return values[self._nodes]

    def arrival(self, name: str) -> NDArray[np.float64]:
        """Read when a species first reached its `[arrival]` density.

        Parameters
        ----------
        name : str
            A species.

        Returns
        -------
        numpy.ndarray
            The time at each of the `points`, or NaN where it never did.

        Examples
        --------
        >>> import fempop
        >>> scenario = fempop.Scenario(
        ...     domain={"shape": "interval"},
        ...     species={"u": {"reaction": "u"}},
        ...     initial={"u": 1},
        ...     arrival={"u": 2},
        ...     time={"end": 1},
        ... )
        >>> print(fempop.run(scenario).arrival("u")[0].round(2))  # ln 2
        0.69
        """
        return self._at_points(arrival_frame(self, name), name)

    def grid(self, time: float | None = None) -> pyvista.UnstructuredGrid:
        """Open one stored state in PyVista.

        Parameters
        ----------
        time : float, optional
            One of the `times`; by default, the last.

        Returns
        -------
        pyvista.UnstructuredGrid
            The mesh, with every species and field as point data.

        Examples
        --------
        >>> import fempop
        >>> scenario = fempop.Scenario(
        ...     domain={"shape": "interval"},
        ...     species={"u": {"reaction": "-u"}},
        ...     initial={"u": 1},
        ...     time={"end": 2, "every": 1},
        ... )
        >>> result = fempop.run(scenario)
        >>> result.grid().point_data.keys()
        ['u']
        """
        import pyvista

        return pyvista.read(self.frame(time).path)

    @functools.cached_property
    def history(self) -> dict[str, dict[str, NDArray[np.float64]]]:
        """For each species, the columns of history.csv, as in `history["u"]["total"]`."""
        rows = _rows(self.directory / "history.csv")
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
        """The columns of the study's table, such as that of a branch, a threshold or a sweep."""
        name = {"continue": "branch"}.get(self.summary["command"], self.summary["command"])
        return read_table(self, f"{name}.csv")


def read_table(result: StoredResult, name: str) -> dict[str, NDArray]:
    rows = _rows(result.directory / name)
    return {key: _column([row[key] for row in rows]) for key in (rows[0] if rows else ())}


def _rows(path: Path) -> list[dict[str, str]]:
    data = path.read_bytes() if path.exists() else b""
    whole = data[: data.rfind(b"\n") + 1]  # a killed job can leave half a line
    return list(csv.DictReader(whole.decode().splitlines(keepends=True)))


def read_summary(directory: str | os.PathLike) -> dict[str, Any]:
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
    return summary


def arrival_frame(result: StoredResult, name: str) -> Frame:
    """The times of arrival, on their own mesh. `name` is a species that must be among them."""
    if name not in result.summary.get("arrival", ()):
        cure = f"Run it again with arrival.{name} = DENSITY."
        raise InputError(f"{result.directory}: has no arrival times of {name}. {cure}")
    return read_frame(result.directory / "arrival.vtu")


def open_stored(directory: str | os.PathLike) -> StoredResult:
    return StoredResult(Path(directory), read_summary(directory))


def _column(cells: Sequence[str]) -> NDArray:
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return np.array(cells)
