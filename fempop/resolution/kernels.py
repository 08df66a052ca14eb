"""Whether the mesh resolves the reach of kernels and smoothed fields."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.model.events import Event
from fempop.resolution.local import LocalModel
from fempop.resolution.warning import AIM, MeshWarning, amount, finer

_NARROW = 1 / 3
"""The variance, over h², of a step of radius h. A narrower kernel reaches no neighbour."""
_VARIED = 0.1
"""A species that varies by less than about this share of its mean has nowhere to spread."""


def dispersal_error(model: LocalModel, rows: Sequence[int], sizes: NDArray) -> NDArray[np.float64]:
    """The error in the speed of spread by the fields among `rows`. Cells add a variance of h²/6."""
    widths = [f.variance for f in model.equations.fields if f.row in rows and f.variance]
    return np.minimum(1, sizes**2 / (12 * min(widths, default=np.inf)))


def generation_warnings(model: LocalModel, event: Event, x: Owned) -> Iterator[MeshWarning]:
    """An event that disperses a species by a field does so too far, where that species varies."""
    equations, graph = model.equations, model.graph
    for name, expression in event.assignments.items():
        rows = [
            field.row
            for field in equations.fields
            if equations.names[field.row] in expression.names
        ]
        u = x[equations.names.index(name)]
        slopes = graph.magnitude(graph.rises(u))
        errors = slopes * dispersal_error(model, rows, graph.sizes)
        error, variation, total = graph.integrate(errors, slopes, np.abs(u))
        length = float(np.max(graph.space.upper - graph.space.lower))
        if error > 0 and variation * length > _VARIED * total:
            place, (size,) = graph.at_greatest(errors, graph.sizes)
            finding = (
                f"The cells near {place} widen the kernel by which the event {event.name} "
                f"disperses {name}, so its spread may be off by {amount(error / variation)}."
            )
            yield MeshWarning(
                "kernel", error / variation, finding, size, finer(size, error / variation)
            )


def kernel_warnings(model: LocalModel) -> Iterator[MeshWarning]:
    graph = model.graph
    for field in model.equations.fields:
        if not field.has_kernel:  # the others are no wider for a coarse mesh
            continue
        narrow = field.variance < _NARROW * graph.sizes**2
        if graph.integrate(narrow)[0] > graph.space.measure / 2:
            place, (size,) = graph.at_greatest(graph.sizes, graph.sizes)
            finding = (
                f"The kernel of {model.equations.names[field.row]} is narrower than the cells near "
                f"{place}, so it acts as if it were wider, and its own patterns cannot form."
            )
            wanted = (12 * AIM * field.variance) ** 0.5
            yield MeshWarning(
                "kernel", 1.0, finding, size, wanted, ", or a radius of 0 to make it local"
            )
