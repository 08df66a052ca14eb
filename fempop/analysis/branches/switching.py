"""The branches that leave a branch point."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fempop.analysis.branches.branch import DEPARTURE, BranchState
from fempop.analysis.branches.corrector import Corrector, Point
from fempop.analysis.branches.crossings import span
from fempop.arrays import Floats
from fempop.parallel import reduce

_OBLIQUE = (1, 0.7, 0.4)
"""A direction that lies in no plane of symmetry of the usual domains."""
_AROUND = 24
"""Round a double point so many directions are tried, which suits a square and a hexagon."""
_PER_MODE = 30
"""With more modes, so many are tried at random for each."""
_SEED = 2
"""Fixed, so that all ranks agree."""
_RADIUS = 2.5 * DEPARTURE
"""They are tried so far out, where the model's own terms outweigh the mesh's lack of symmetry."""
_SAME_WAY = 0.98
"""Two branches are one if the cosine between them is above this."""
_ALIKE = 0.03
"""Where patterns can slide, they are one if their moments differ by less than this."""
_NEAR = DEPARTURE / 2
"""Two branch points are one within this distance."""
_TAKEN = 0.9
"""A way out has been followed if its cosine with one that was is above this."""


@dataclass
class Junction:
    """A branch point, and the ways out of it that have been followed."""

    state: BranchState
    depth: int
    """How many switches it takes to be on a branch that leaves it."""
    taken: list[Point] = field(default_factory=list)

    def is_at(self, corrector: Corrector, point: Point) -> bool:
        return corrector.norm(point.plus(-1, self.state.point)) < _NEAR

    def take(self, corrector: Corrector, way: Point) -> bool:
        """Whether this way is new."""
        way = corrector.unit(way)
        is_new = all(corrector.product(way, corrector.unit(old)) < _TAKEN for old in self.taken)
        self.taken.append(way)
        return is_new


def _lean(corrector: Corrector, direction: Point) -> float:
    """Orders directions, so that branches are numbered alike on any number of ranks."""
    space = corrector.equations.space
    lean = 2 - space.unit_points()[space.numbering.owned] @ _OBLIQUE
    return float(
        reduce(space.comm, (direction.x / corrector.units)[0] @ (lean * space.node_volumes))
    )


def critical_modes(corrector: Corrector, state: BranchState) -> list[Point]:
    """The real modes whose eigenvalues cross zero at an event, as unit directions."""
    found = [state.stability.eigenvalues[n].mode() for n in state.crossing]
    modes = [Point(x, 0.0) for x in span(corrector, found)[: len(found)]]
    if len(modes) == 1:
        modes = [corrector.admissible(state.point, modes[0])]
    return [Point(math.copysign(1, _lean(corrector, mode)) * mode.x, 0.0) for mode in modes]


def side_headings(corrector: Corrector, state: BranchState) -> list[Point]:
    """The ways off a branch. Of those that differ by a slide or a rotation, it gives one."""
    assert state.tangent is not None
    corrector.move_to(state.point)
    tangent = corrector.unit(state.tangent)
    if state.is_tip:  # the other prong, and the branch that carries the pitchfork
        stem = corrector.tangent(state.point, Point(0 * tangent.x, 1.0), [tangent.x])
        return [tangent, *([] if stem is None else [stem, _opposite(stem)])]
    modes = critical_modes(corrector, state)
    if len(modes) > 1:
        return _distinct(corrector, state.point, modes)
    across = corrector.unit(modes[0].plus(-corrector.product(modes[0], tangent), tangent))
    return [across, _opposite(across)]


def _opposite(direction: Point) -> Point:
    return Point(-direction.x, -direction.p)


def _blends(count: int) -> Iterator[Floats]:
    """Orthonormal matrices, whose first rows point all round."""
    random = np.random.default_rng(_SEED)
    for number in range(_AROUND if count == 2 else _PER_MODE * count):
        angle = math.tau * number / _AROUND
        first = [math.cos(angle), math.sin(angle)] if count == 2 else random.normal(size=count)
        turn, signs = np.linalg.qr(np.column_stack([first, np.eye(count)]))
        yield turn.T * np.sign(signs[0, 0])


def _distinct(corrector: Corrector, origin: Point, modes: list[Point]) -> list[Point]:
    found: list[tuple[Point, Floats]] = []
    basis, free_before = np.array([mode.x for mode in modes]), len(corrector.slides(origin.x))
    for blend in _blends(len(modes)):
        ahead, *beside = np.tensordot(blend, basis, 1)
        heading = Point(ahead, 0.0)
        guess = origin.plus(_RADIUS, heading)
        slides = corrector.slides(guess.x)
        if len(slides) > free_before:  # which are held already
            along = reduce(
                corrector.equations.comm, [[(s * v).sum() for v in beside] for s in slides]
            )
            beside = list(
                np.tensordot(np.linalg.svd(along)[2][len(slides) - free_before :], beside, 1)
            )
        # With the blend held, the rest of the state settles. Only then is the pull on it clear.
        point = corrector.correct(guess, heading, beside)
        if point is None or (point := corrector.correct(point, heading)) is None:
            continue
        way = Point(point.x - origin.x, 0.0)
        parts = np.array([corrector.product(way, mode) for mode in modes])
        if np.linalg.norm(parts) > 2 * _RADIUS:
            continue
        way = corrector.unit(Point(np.tensordot(parts, basis, 1), 0.0))
        moments, can_slide = _moments(corrector, way), len(corrector.slides(point.x)) > free_before
        if not any(
            corrector.product(way, other) > _SAME_WAY
            or (can_slide and np.abs(moments - theirs).max() < _ALIKE)
            for other, theirs in found
        ):
            found.append((way, moments))
    return sorted((way for way, _ in found), key=lambda way: -_lean(corrector, way))


def _moments(corrector: Corrector, way: Point) -> Floats:
    space, values = corrector.equations.space, way.x / corrector.units * corrector.equations.free
    sums = [(values**power) @ space.node_volumes for power in (1, 3, 4)]
    return reduce(space.comm, sums) / space.measure
