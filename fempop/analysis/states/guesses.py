"""Places from which to look for steady states."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from fempop.analysis.stability.analyser import Analyser
from fempop.analysis.uniform.kinetics import Kinetics
from fempop.arrays import Floats
from fempop.discretisation.discrete import DiscreteProblem, plain_diffusion
from fempop.errors import InputError
from fempop.parallel import reduce
from fempop.solvers.options import Options
from fempop.solvers.scales import largest

_MODES = 4
"""The domain is split by the signs of so many of its modes."""
_MOST_PATCHES = 6
"""Up to so many patches are split in every way, which makes 31 parts."""
_MOST_LEVELS = 6
_SAME = 1e-3


def uniform_levels(problem: DiscreteProblem, means: Floats) -> list[Floats]:
    """The equilibria of the kinetics in the mean habitat, the stable ones first."""
    equations, space = problem.equations, problem.space
    environment = equations.environment
    habitat = {
        name: float(
            reduce(space.comm, np.nan_to_num(environment.arrays[name]) @ environment.sites.weights)
        )
        / space.measure
        for name in sorted(problem.model.uses() & environment.arrays.keys())
    }
    try:
        kinetics = Kinetics(
            problem.model, {**environment.constants, **equations.extents, **habitat}, means
        )
        levels = kinetics.equilibria()
    except InputError:  # there are too many species to try every subset
        return []
    return sorted(
        levels, key=lambda u: np.linalg.eigvals(np.nan_to_num(kinetics.jacobian(u))).real.max()
    )


def domain_modes(problem: DiscreteProblem, options: Options) -> list[Floats]:
    """The slowest shapes of plain diffusion, scaled to a greatest size of 1."""
    space = problem.space
    if space.numbering.starts[-1] < 2 or space.twins is not None:
        places = space.unit_points()[space.numbering.owned, : space.dimension].T
        return [np.cos(n * np.pi * axis) for n in (1, 2) for axis in places]
    plain = plain_diffusion(space)
    with contextlib.closing(Analyser(plain, options)) as analyser:
        found = analyser.stability(np.ones(plain.equations.shape), _MODES)
        modes = [each.mode().real for each in found.eigenvalues[: _MODES + 1]]
    shapes = [
        mode - reduce(space.comm, mode[0] @ space.lumped_mass) / space.measure for mode in modes
    ]
    sizes = [
        (largest(space.comm, s)[0], largest(space.comm, m)[0])
        for s, m in zip(shapes, modes, strict=True)
    ]
    return [
        shape[0] / size
        for shape, (size, whole) in zip(shapes, sizes, strict=True)
        if size > _SAME * whole
    ]


def parts(problem: DiscreteProblem, modes: list[Floats]) -> Iterator[Floats]:
    """Each marks a part of the domain with 1, and the rest with 0."""
    space = problem.space
    if not space.has_geometry and (count := int(space.numbering.starts[-1])) <= _MOST_PATCHES:
        numbers = space.points[space.numbering.owned, 0].round().astype(int)
        yield from ((mask >> numbers) % 2 * 1.0 for mask in range(1, 2 ** (count - 1)))
        return
    for name in space.domain.regions:
        yield (space.region_weights(name) > space.lumped_mass / 2).astype(np.float64)
    yield from ((mode > 0).astype(np.float64) for mode in modes)


def patchworks(levels: list[Floats], part: Floats) -> Iterator[tuple[int, Floats]]:
    """One level in the part and another outside it, with the later of their places in the list."""
    for (m, inside), (n, outside) in itertools.permutations(enumerate(levels[:_MOST_LEVELS]), 2):
        yield max(m, n), np.outer(inside, part) + np.outer(outside, 1 - part)
