"""What `wave` can be asked, and what its search gives."""

import math
from dataclasses import dataclass, field

from fempop.analysis.orbits.orbit import Solved
from fempop.analysis.stability.neutral import sliding_axes
from fempop.analysis.waves.invasion import Invasion
from fempop.analysis.waves.spreading import SIDES, Spread
from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.errors import InputError
from fempop.studies.common.examine import check_invader
from fempop.studies.common.uniform import require_uniform, require_whole_totals


@dataclass
class Wave:
    kind: str
    """One of "front", "changing front", "pattern", "modulated pattern" and "invader"."""
    problem: DiscreteProblem
    x: Owned | None = None
    """Its state, which for a front or a pattern is steady in the problem's frame."""
    speed: float | None = None
    """Along x."""
    error: float = math.inf
    scale: float = 1.0
    """Against which that error is judged."""
    unsettled: float = 0.0
    """The part of it that a longer run would remove, and no finer mesh."""
    spreads: dict[str, Spread] = field(default_factory=dict)
    growth: float | None = None
    """The rate of an invader that cannot grow in a habitat that varies, and so has no speed."""
    invasion: Invasion | None = None
    """Of a front."""
    slack: float = 0.0
    """An error that is small enough, whatever the accuracy."""
    regime: str | None = None
    solved: Solved | None = None
    speeds: list[float] = field(default_factory=list)
    """Of a modulated pattern, each species' mean."""
    behind_growth: float = 0.0
    """The fastest rate in the uniform state that a front leaves, over that of the kinetics."""
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def linear_speeds(self) -> dict[str, float]:
        """Of the edge on each side, along x."""
        return {name: SIDES[name] * each.speed for name, each in self.spreads.items()}

    @property
    def numbers(self) -> list[float]:
        """Those whose errors count."""
        return [self.speed or self.growth or 0, *self.linear_speeds.values(), *self.speeds]


def check_wave(problem: DiscreteProblem, invader: str | None) -> None:
    table, space = problem.spec.table.table("domain"), problem.space
    if table.get("shape") != "interval":
        raise table.error(
            "shape" if "shape" in table else None,
            'a wave needs shape = "interval", along its direction of travel. In a plane, follow '
            "it with `run`, or use `cycle`.",
        )
    check_invader(problem, invader)
    require_whole_totals(problem.model, endless=not space.domain.periodic or invader is not None)
    if space.domain.periodic and not sliding_axes(problem.equations):
        if invader is None and len(problem.model.species) > 1:
            raise InputError(
                "invader: the habitat varies, so no pattern can travel through it unchanged. Name "
                "the species whose linear speed you want."
            )
        return
    if (
        problem.model.uses() & problem.equations.environment.arrays.keys()
        or space.twins is not None
    ):
        raise table.error(
            None,
            "the habitat varies, so no front can cross it unchanged. If it repeats, give one "
            "period of it with periodic = true, for the linear speed. Otherwise use `run`.",
        )
    require_uniform(problem)
