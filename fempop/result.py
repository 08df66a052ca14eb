"""The public face of a result."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from fempop.errors import InputError
from fempop.results.report import report
from fempop.storage.reader import StoredResult, read_summary

if TYPE_CHECKING:
    from typing import Any

    from mpi4py import MPI

    import dolfinx
    from petsc4py import PETSc

    from fempop.problem import Problem


class Solver(Protocol):
    def close(self) -> None: ...


class Result(StoredResult):
    """What a study found. Studies return one, and `load` opens one from its folder.

    Attributes
    ----------
    summary : dict
        The contents of summary.json. It is the same on every rank, and arrays cover the whole mesh.
    directory : pathlib.Path
        The result folder.
    problem : Problem or None
        What was solved, if the result comes straight from a study.
    ts, snes : petsc4py.PETSc.TS and SNES, or None
        The solvers, if it comes straight from `run` or `steady`.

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
    >>> result.species, result.times.tolist()
    (['u'], [0.0, 1.0, 2.0])
    >>> round(result.summary["species"]["u"]["total"], 2)
    0.14
    """

    def __init__(
        self,
        directory: Path,
        summary: dict[str, Any],
        *,
        problem: Problem | None = None,
        functions: dict[str, dolfinx.fem.Function] | None = None,
        ts: PETSc.TS | None = None,
        snes: PETSc.SNES | None = None,
        solver: Solver | None = None,
        comm: MPI.Comm | None = None,
        folder: object = None,
    ) -> None:
        super().__init__(directory, summary)
        self.problem, self.ts, self.snes = problem, ts, snes
        self._functions, self._solver, self._comm = functions, solver, comm
        self._folder = folder  # a temporary folder lasts as long as something holds it

    @property
    def functions(self) -> dict[str, dolfinx.fem.Function]:
        """The final species and fields as DOLFINx Functions, straight from a study."""
        if self._functions is None:
            raise InputError(f"{self.directory}: only a state just computed has Functions.")
        return self._functions

    def plot(self, path: str | os.PathLike | None = None) -> list[Path]:
        """Draw the pictures. Rank 0 draws, and no other rank waits for it.

        Parameters
        ----------
        path : str or path, optional
            A file for the main picture alone. By default, all go into the result's folder.

        Returns
        -------
        list of pathlib.Path
            The files, with the main picture first.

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
        >>> [path.name for path in result.plot()]
        ['final.png', 'spacetime.png', 'totals.png']
        """
        from fempop.pictures.draw import draw

        return draw(self, path, here=self._comm is None or self._comm.rank == 0)

    def geotiff(
        self,
        path: str | os.PathLike,
        time: float | None = None,
        resolution: float | None = None,
        *,
        arrival: bool = False,
    ) -> None:
        """Write the species as the bands of a GeoTIFF, in the reference system of the outline.

        Parameters
        ----------
        path : str or path
            The file to write.
        time : float, optional
            One of the `times`; by default, the last.
        resolution : float, optional
            The side of a pixel, in the mesh's unit of length. By default it suits the cells.
        arrival : bool
            Whether to write the times of arrival in place of the densities.

        Examples
        --------
        >>> import fempop
        >>> scenario = fempop.Scenario(
        ...     domain={"shape": "disk", "radius": 500, "mesh_size": 100, "crs": "EPSG:3857"},
        ...     species={"u": {"reaction": "-u"}},
        ...     initial={"u": 1},
        ...     time={"end": 1},
        ... )
        >>> result = fempop.run(scenario)
        >>> result.geotiff(result.directory / "final.tif", resolution=50)
        """
        from fempop.results.geotiff import export

        export(self, Path(path), time, resolution, arrival)

    def __str__(self) -> str:
        return report(self.summary)

    def __repr__(self) -> str:
        command, status = self.summary["command"], self.summary["status"]
        return f"<Result of {command} in {self.directory}: {status}>"

    def _repr_html_(self) -> str:
        from fempop.pictures.draw import inline

        return inline(self, str(self))


def load(directory: str | os.PathLike) -> Result:
    """Open a result folder. It needs no MPI and no solver.

    Parameters
    ----------
    directory : str or path
        The folder that a study wrote.

    Returns
    -------
    Result
        With everything but `problem`, `functions`, `ts` and `snes`.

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
    >>> fempop.load(result.directory).summary["status"]
    'ok'
    """
    return Result(Path(directory), read_summary(directory))


def release(result: Result) -> None:
    """Free its solvers now, on every rank together, where there are thousands of results."""
    if result.snes is not None and result._solver is not None:
        result.snes.destroy()
        result._solver.close()
