"""Finds an instability that a nearly uniform state hides, because it is finer than the mesh."""

from collections.abc import Iterator

import numpy as np

from fempop.analysis.uniform.dispersion import Dispersion
from fempop.analysis.uniform.pulsed import PulsedDispersion, PulsedKinetics
from fempop.discretisation.spaces.space import Space
from fempop.errors import InputError
from fempop.resolution.graph import NodeGraph
from fempop.resolution.state import Snapshot
from fempop.resolution.warning import MeshWarning, amount, finer

_NEARLY_UNIFORM = 0.2
"""With a mean deviation above this share of the mean, a pattern has formed and can be judged."""
_OCCUPIED = 0.1
"""Land is occupied where some species has this share of its maximum."""
_SHORTEST = 1.5
"""The wavenumber times the cell size at which a wave has only four cells."""
_FINE = 0.3
"""The same for twenty cells, which give a wavelength to 0.4%."""
_SPAN = 100
"""Wavenumbers are tried from so many times below the cells' own to so many times above."""
_WAVENUMBERS = 160
"""So many of them, which are 6% apart."""
_DEARER = 2
"""Over a period each costs far more, so they are so many times fewer."""
_WIDE_KERNEL = 5
"""The fastest wave of a kernel has kR near 4.5, so a reach of so many cells can show it."""


def pattern_warnings(
    state: Snapshot, duration: float = np.inf, is_adapted: bool = False, period: float | None = None
) -> Iterator[MeshWarning]:
    """By the dispersion relation of the mean state, at the place where the cells are largest.

    A mesh that `is_adapted` has large cells where the state is level, as it is behind a front. The
    state there is judged, if the mean cannot be. One that starts a `period` is judged over that.
    """
    graph, equations = state.graph, state.model.equations
    means = state.totals / graph.space.measure
    deviations = graph.integrate(*np.abs(state.x[: len(means)] - means[:, None]))
    is_uniform = not np.any(deviations > _NEARLY_UNIFORM * state.totals)
    if not state.present or not (is_uniform or is_adapted):
        return
    scores, densities = graph.sizes, state.x[: len(means)]
    if not is_uniform:
        scores = scores * (densities > _OCCUPIED * state.maxima[:, None]).any(axis=0)
        means = np.array(graph.at_greatest(scores, *densities)[1])
    environment, owned = equations.environment, graph.space.numbering.owned
    arrays = {
        name: environment.sites.to_nodes(a)[owned]
        for name, a in environment.arrays_at(state.t).items()
    }
    place, (size, *values) = graph.at_greatest(scores, graph.sizes, *arrays.values())
    if not _may_form_patterns(state, size):
        return
    constants = {**environment.constants, **dict(zip(arrays, values, strict=True))}
    constants |= equations.extents
    for row, total in equations.totals.items():  # its source here need not be typical
        constants[equations.names[row]] = total.value(state.t, state.local)
    k = np.geomspace(1 / _SPAN, _SPAN, _WAVENUMBERS // (_DEARER if period else 1)) / size
    try:
        if period is None:
            relation = Dispersion(equations.model, {**constants, "t": state.t}, means)
        else:
            kinetics = PulsedKinetics(equations.model, constants, means, period)
            relation = PulsedDispersion(kinetics, means)
        growth = relation.rates(np.append(0, k)).real
    except (InputError, FloatingPointError, np.linalg.LinAlgError):  # nothing is linear there
        return
    fine = np.append(False, k * size > _SHORTEST)
    # Growth that only levels off with k, as an immobile species' does, has no wavelength.
    rate, rival = growth[fine].max(), max(growth[~fine].max(), 0)
    if rate > 1.05 * rival + 1e-9 * np.abs(growth[~fine]).max() and rate * duration > 1:
        fastest = k[growth[1:].argmax()]
        wavelength = f"{2 * np.pi / fastest:.2g}" + (" or less" if fastest == k[-1] else "")
        finding = (
            f"The state near {place} is unstable to a pattern of wavelength "
            f"{wavelength}, which the mesh cannot show, so it looks more stable than it is."
        )
        yield MeshWarning("pattern", 1.0, finding, graph.cell_size(size), _FINE / fastest)


def wavenumber_warnings(space: Space, wavenumber: float) -> Iterator[MeshWarning]:
    """Of the Laplacian's modes on a mesh, up to this one."""
    if not space.has_geometry:
        return
    graph = NodeGraph(space)
    size = float(graph.integrate(graph.sizes)[0]) / space.measure
    error = graph.for_degree((wavenumber * size) ** 2 / 12) / 2
    finding = (
        f"The domain's modes near a wavenumber of {wavenumber:.3g} are too fine for the mesh, so "
        f"their wavenumbers may be off by {amount(error)}."
    )
    size = graph.cell_size(size)
    yield MeshWarning("pattern", min(error, 1.0), finding, size, finer(size, error))


def _may_form_patterns(state: Snapshot, size: float) -> bool:
    """A single species needs a drift that it causes itself, or a field of short reach."""
    model, constants = state.model.model, state.model.equations.environment.constants
    if len(state.present) > 1:
        return True
    reaches = [field.cutoff(constants) for field in model.fields if not field.is_total]
    own = not model.jumps().isdisjoint(model.unknowns)
    return own or min(reaches, default=np.inf) < _WIDE_KERNEL * size
