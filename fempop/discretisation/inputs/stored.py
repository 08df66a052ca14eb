"""Carries a stored state onto a space, which may be on another mesh."""

import functools

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.discretisation.spaces.space import Space
from fempop.domain.integration.integrand import PlaceFunction
from fempop.errors import InputError
from fempop.parallel import together
from fempop.scenario.table import Table
from fempop.storage.frames import Frame, read_frame
from fempop.storage.locate import interpolation
from fempop.storage.reader import open_stored


def stored_values(table: Table, space: Space) -> tuple[Floats, PlaceFunction | None]:
    """Local values of `{ state = "folder or frame", species = "name", time = t }`.

    A state on a mesh with more cells may have features between these nodes, so it comes whole too.
    """
    table.allow(["state", "species", "time"])
    path, name = table.path("state"), table.text("species", table.prefix[-1])
    time, count = table.number("time", None), space.describe()["cells"]
    everywhere = space.comm.gather(space.inner_points()[:, : space.dimension])
    parts = finer = None
    with together(space.comm):
        if everywhere is not None:
            try:
                frame = open_stored(path).frame(time) if path.is_dir() else read_frame(path)
                values = _interpolate(frame, name, np.concatenate(everywhere))
            except InputError as error:
                raise table.error("state", str(error)) from None
            parts = np.split(values, np.cumsum([len(part) for part in everywhere])[:-1])
            if len(frame.cells) > count * space.degree**space.dimension and space.has_geometry:
                finer = (frame.points[:, : space.dimension], frame.cells, frame[name])
    finer = space.comm.bcast(finer)
    return space.comm.scatter(parts), finer and functools.partial(_anywhere, *finer)


def _anywhere(points: Floats, cells: NDArray, values: Floats, places: Floats) -> Floats:
    nodes, weights, _ = interpolation(points, cells, places[: points.shape[1]].T)
    return (values[nodes] * weights).sum(axis=1)


def _interpolate(frame: Frame, name: str, points: NDArray) -> NDArray[np.float64]:
    values, dimension = frame[name], frame.cells.shape[1] - 1
    if dimension != points.shape[1]:
        raise InputError(f"the state is {dimension}-dimensional, unlike this domain.")
    nodes, weights, outside = interpolation(frame.points[:, :dimension], frame.cells, points)
    if outside.any():
        raise InputError(
            f"{outside.mean():.1%} of this domain's nodes lie outside the stored state's domain. "
            "Start from a state on a domain that covers this one."
        )
    return (values[nodes] * weights).sum(axis=1)
