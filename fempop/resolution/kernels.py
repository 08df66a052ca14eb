"""Whether the mesh resolves the reach of kernels and smoothed fields."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.average import AverageTerm
from fempop.model.model import Smoothing
from fempop.resolution.doubt import AIM, Doubt
from fempop.resolution.local import LocalModel

_NARROW = 1 / 3
"""The variance, over h², of a step of radius h. A narrower kernel reaches no neighbour."""


def _variances(model: LocalModel) -> dict[int, float]:
    """For each field's row, the variance of its weights along one axis."""
    equations = model.equations
    variances = {
        row: 2 * float(equations.environment.evaluate(field.epsilon, 0.0))
        for row, field in enumerate(model.model.fields, equations.species_count)
        if isinstance(field, Smoothing)
    }
    averages = [term for term in equations.terms if isinstance(term, AverageTerm)]
    return variances | {term.row: 2 * term.convolution.epsilon for term in averages}


def dispersal_error(model: LocalModel, rows: Sequence[int], sizes: NDArray) -> NDArray[np.float64]:
    """The error in the speed of spread by the fields among `rows`. Cells add a variance of h²/6."""
    widths = [variance for row, variance in _variances(model).items() if row in rows and variance]
    return np.minimum(1, sizes**2 / (12 * min(widths, default=np.inf)))


def kernel_doubts(model: LocalModel) -> Iterator[Doubt]:
    graph, variances = model.graph, _variances(model)
    for term in model.equations.terms:
        if not isinstance(term, AverageTerm):
            continue
        narrow = variances[term.row] < _NARROW * graph.sizes**2
        if graph.integrate(narrow)[0] > graph.space.measure / 2:
            place, (size,) = graph.at_greatest(graph.sizes, graph.sizes)
            finding = (
                f"The kernel of {model.equations.names[term.row]} is narrower than the cells near "
                f"{place}, so it acts as if it were wider, and its own patterns cannot form."
            )
            wanted = (12 * AIM * variances[term.row]) ** 0.5
            yield Doubt("kernel", 1.0, finding, size, wanted, ", or a radius of 0 to make it local")
