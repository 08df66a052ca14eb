"""Scalings that take the drift out of an eigenvalue problem.

In a strong flow a mode grows exponentially downstream, and its left eigenvector upstream. Round-off
then moves the eigenvalues far, and points that are none have tiny residuals. The eigenvalue is as
well conditioned as it can be under the scaling that makes the two vectors alike in size.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fempop.solvers.eigen.pencil import ROUND_OFF, Pencil
from fempop.solvers.eigen.shifted import Shifted, SolverChoices, Unsolved

HARMLESS = 7.0
"""A scaling that is wrong by a factor of e⁷ costs three digits, which there are to spare."""
SETTLED = HARMLESS / 3
"""A scaling whose last change was less than this is within `HARMLESS` of its limit."""

# A flow that spreads a mode over less than e²⁰ seldom needs a scaling, and the checks tell if so.
_STRONG = 20.0
# One step is exact for one species, and what eight leave is better mended by `balanced_at`.
_MOST_STEPS = 8
# The smallest share of a solution's peak that is safely above underflow.
_FAINTEST = 1e-250
# Each pass reaches 575 e-foldings further, so these cover a Péclet number of 20,000.
_MOST_PASSES = 40
# A step that changes no factor by 10% is not worth halving again.
_LEAST_STEP = 0.1
# Below this rise, the quotient for a logarithmic mean has lost half its digits.
_LEVEL = 1e-6
# The least pull that round-off does not drown.
_PULL = 100 * ROUND_OFF
# It holds a scaling of e¹⁰⁰⁰⁰ to 0.01%.
_RTOL = 1e-8


def balanced(pencil: Pencil, settings: SolverChoices) -> Pencil:
    """Osborne's balancing, which minimises the sum of the entries' sizes, if a flow calls for it.

    For one species in a river this divides by exp(∫ drift / 2D), and makes the matrix symmetric.
    """
    pattern = pencil.pattern
    links = pattern.rows + pattern.start != pattern.columns
    transport = links & (pattern.at_columns(pencil.unknowns) == pencil.unknowns[pattern.rows])
    try:
        if pencil.span(_step(pencil, transport & pencil.free[pattern.rows], settings)) < _STRONG:
            return pencil
        for _ in range(_MOST_STEPS):
            step, cost = _step(pencil, links, settings), _cost(pencil, links)
            while (span := pencil.span(step)) > _LEAST_STEP and not _cost(
                pencil.rescaled(step), links
            ) < cost:
                step = step / 2
            pencil = pencil.rescaled(step)
            if span < SETTLED or pencil.kernels:
                break
    except Unsolved:  # any scaling is valid, and the checks will tell if this one is too poor
        pass
    return pencil


def _cost(pencil: Pencil, links: NDArray) -> float:
    with np.errstate(all="ignore"):
        return float(pencil.total(np.abs(pencil.stiffness[links]).sum()))


def _step(pencil: Pencil, links: NDArray, settings: SolverChoices) -> NDArray[np.float64]:
    """The change whose rise along each link best evens out that entry and the one opposite."""
    pattern, forward = pencil.pattern, np.abs(pencil.stiffness) * links
    backward = pattern.transpose(forward)
    larger, gap = np.maximum(forward, backward), np.abs(forward - backward)
    with np.errstate(all="ignore"):
        rises = -np.log(np.maximum(1 - gap / larger, ROUND_OFF))
        # With logarithmic means as weights, the step vanishes just where the sum is least.
        weights = np.where(rises > _LEVEL, gap / rises, larger)
    if pencil.total(rises[larger > 0].sum()) < HARMLESS:
        return np.zeros(pattern.size)
    # A faint pull toward no change fixes the constant that each connected part leaves open.
    laplacian, sums = -weights, pattern.row_sums(weights)
    laplacian[pattern.diagonal] = np.where(sums > 0, sums * (1 + _PULL), 1)
    zeros, used = np.zeros(pattern.size), laplacian != 0
    graph = replace(
        pencil,
        pattern=pattern.pruned(used),
        unscaled=(laplacian[used], 0 * laplacian[used]),
        kernels=(),
        logs=zeros,
        signs=zeros + 1,
    )
    with Shifted(graph, 0.0, settings) as solver:
        return solver.solve(pattern.row_sums(forward - backward) / 2, rtol=_RTOL)


def balanced_at(pencil: Pencil, value: complex, hint: NDArray, settings: SolverChoices) -> Pencil:
    """The scaling that suits the eigenvalues near `value`, whose modes are largest where `hint` is.

    Species that drift at different speeds have no one scaling for all eigenvalues. But the response
    to a point source and the sensitivity of that point decay as the two vectors near `value` do.
    """
    rows = pencil.pattern.start + np.arange(len(hint))
    source = 1.0 * (rows == pencil.greatest(rows[hint == pencil.greatest(hint)] * 1.0))
    right = response(pencil, value, source, settings)[0]
    left = response(pencil.transposed, value, source, settings)[0]
    return pencil.rescaled((right - left) / 2)


def response(
    pencil: Pencil, shift: complex, source: NDArray, settings: SolverChoices
) -> tuple[NDArray, NDArray]:
    """(J + shift M)⁻¹ source, as the logarithms of its sizes, and its phases.

    Exact factors keep a decaying tail's relative accuracy until it underflows. Each pass divides by
    the tail found so far, and so follows it further.
    """
    settings = settings.exact(pencil)
    logs, fed = np.zeros(pencil.pattern.size), source != 0
    for _ in range(_MOST_PASSES):
        with Shifted(pencil.rescaled(logs), shift, settings) as solver:
            x = solver.solve(source)
        peak = pencil.greatest(np.abs(x))
        sizes = np.log(np.maximum(np.abs(x) / peak, _FAINTEST))
        result = logs + sizes + np.log(peak), np.exp(1j * np.angle(x))
        if not solver.is_direct or -pencil.greatest(-sizes) > np.log(_FAINTEST) + 1:
            break
        # Only what lies below the source is divided out, so the source itself stays as it is.
        logs = logs + np.minimum(sizes + pencil.greatest(-sizes[fed]), 0)
    return result
