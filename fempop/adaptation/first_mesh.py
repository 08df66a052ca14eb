"""The mesh on which a study starts: one that has found every feature of the data."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from fempop.adaptation.indicator import SizeIndicator
from fempop.adaptation.tails import TailLevels
from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.spaces.placement import Stretch
from fempop.discretisation.spaces.support import Support
from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.seeding import Seeding
from fempop.domain.meshing.size_field import SizeField
from fempop.expressions.tree import Expr
from fempop.parallel import anywhere
from fempop.resolution.singular import singular_ends
from fempop.resolution.unseen import each_part
from fempop.solvers.stepping.growth import Growth

MOST_PASSES = 12
"""Each shrinks cells four to eight times, so these find a feature of a millionth of the domain."""
_FRESH_PASSES = 3
"""The first guesses are wide, and are dropped. After so many, cells are only added, or two meshes
could each ask for the other."""
_ZOOM = 4
"""A cell that hides a peak is cut into cells so many times smaller."""
_AT_PEAK = 0.7
"""At a scale of 1, the cells at a narrow peak are this share of those that first show it."""
_AT_END = 1.0
"""The cells at the end of a fixed value, over the tolerance times the length of its stretch. The
flux through a narrow door is then right to a quarter of the tolerance."""

type PlacedInput = tuple[Expr, Support | None]
"""An expression, with where it acts if not in all cells."""


def first_mesh(problem: DiscreteProblem, tails: TailLevels | None) -> DiscreteProblem:
    """With `tails`, the mesh also suits the initial data."""
    plan = problem.plan
    if plan is None or not problem.can_adapt:
        return problem
    releases, peaks, may_hide = SizeField(), SizeField(), True
    problem = problem.refined(plan)
    for number in range(MOST_PASSES):
        indicator, model = SizeIndicator(problem, plan.tolerance), problem.model
        patches = hidden = sizes = np.full(len(indicator.sizes), np.inf)
        if may_hide:
            patches = hidden_peaks(problem, indicator, _coefficients(problem.equations))
            peaks = SizeField.union([peaks, indicator.size_field(patches)])
        patches = np.minimum(patches, _singular_points(problem, plan.tolerance))
        if tails is not None:
            x, equations = problem.initial_state(), problem.equations
            growth = Growth(equations, Seeding(equations))
            growth.look_ahead(0.0, tails.end, x)
            tails.update(problem, growth, 0.0, x)
            states = (x, _sampled(problem, x))
            wanted = (indicator.for_state(0.0, each, tails, False).sizes for each in states)
            sizes, _ = indicator.held(np.minimum(*wanted), np.inf)
            initial = [(tree, None) for tree in model.initial.values() if may_hide]
            hidden = hidden_peaks(problem, indicator, initial)
        # What the base mesh shows, every later one does.
        may_hide &= number > 0 or anywhere(problem.comm, np.isfinite([patches, hidden]).any())
        is_capped = problem.adaptive is not None and problem.adaptive.is_capped
        if is_capped or not indicator.is_too_coarse(np.minimum.reduce([patches, hidden, sizes])):
            break
        earlier = plan.moving if number >= _FRESH_PASSES else releases
        releases = SizeField.union([earlier, indicator.size_field(hidden)])
        plan = replace(
            plan,
            standing=SizeField.union([plan.standing, indicator.size_field(patches)]),
            moving=SizeField.union([releases, indicator.size_field(sizes)]),
        )
        problem = problem.refined(plan)
    if not peaks.groups or is_capped:
        return problem
    # These cells must shrink with all others, or their error would be the same on every mesh.
    standing = SizeField.union([plan.standing, peaks.scaled(_AT_PEAK * plan.scale)])
    return problem.refined(replace(plan, standing=standing))


def _sampled(problem: DiscreteProblem, x: Owned) -> Owned:
    """The initial data at the nodes. Their means over cells can make a steep front look gentle."""
    equations, x = problem.equations, x.copy()
    environment, owned = equations.environment, problem.space.numbering.owned
    for name, expression in problem.model.initial.items():
        values = environment.sites.to_nodes(environment.evaluate(expression, 0.0))
        row = equations.names.index(name)
        values = np.broadcast_to(values, problem.space.local_size)[owned]
        x[row] = np.where(equations.free[row], np.maximum(values, equations.least[row]), x[row])
    return x


def hidden_peaks(
    problem: DiscreteProblem,
    indicator: SizeIndicator,
    inputs: Iterable[PlacedInput],
    t: float = 0.0,
) -> Floats:
    """Smaller sizes for the cells in which a function of position has a narrow peak or pit."""
    environment, sizes = problem.equations.environment, np.full(len(indicator.sizes), np.inf)
    for expression, support in inputs:
        cells = np.arange(len(sizes))[(support := support or environment.cells).cells]
        for _, unseen in each_part(environment, expression, t, support):
            narrow = cells[(unseen.heights != 0) | (unseen.hidden > 0)]
            sizes[narrow] = indicator.sizes[narrow] / _ZOOM
    return sizes


def has_hidden_peaks(equations: Equations) -> bool:
    """Whether any coefficient has a peak or a pit that is narrower than the cells. Collective."""
    environment = equations.environment
    found = [
        np.any(unseen.heights) or np.any(unseen.hidden)
        for expression, support in _coefficients(equations)
        for _, unseen in each_part(environment, expression, 0.0, support or environment.cells)
    ]
    return anywhere(equations.comm, any(found))


def _singular_points(problem: DiscreteProblem, tolerance: float) -> Floats:
    sizes = np.full(len(problem.space.cell_dofs), np.inf)
    for fixed in problem.equations.fixed.values():
        if ends := singular_ends(problem.space, fixed):
            sizes[ends.cells] = sizes[ends.cells].clip(max=_AT_END * tolerance * ends.length)
    return sizes


def _coefficients(equations: Equations) -> Iterator[PlacedInput]:
    model, sites = equations.model, equations.environment.sites
    for species, equation in zip(model.species, equations.species, strict=True):
        yield from ((expression, None) for _, expression in species.coefficients())
        yield from ((gain.rate, gain.support) for gain in equation.gains)
        for each in (*species.barriers, *(c for c in species.conditions if c.kind == "dirichlet")):
            yield each.value, Support(sites, Stretch(sites.space.boundaries[each.boundary]))
    for field, solver in zip(model.fields, equations.fields, strict=True):
        yield solver.support.masked(field.source), solver.support
