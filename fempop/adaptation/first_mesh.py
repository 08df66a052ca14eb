"""The mesh on which a study starts: one that has found every feature of the data."""

from collections.abc import Iterable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fempop.adaptation.indicator import SizeIndicator
from fempop.adaptation.tails import TailLevels
from fempop.arrays import Floats, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.inputs.quadrature import Quadrature
from fempop.discretisation.system.seeding import Seeding
from fempop.domain.meshing.size_field import SizeField
from fempop.expressions.operations import MEAN
from fempop.expressions.tree import Expr, walk
from fempop.parallel import anywhere, reduce
from fempop.solvers.stepping.growth import Growth

MOST_PASSES = 12
"""Each shrinks cells four to eight times, so these find a feature of a millionth of the domain."""
_FRESH_PASSES = 3
"""The first guesses are wide, and are dropped. After so many, cells are only added, or two meshes
could each ask for the other."""
_HIDDEN, _FAINTEST = 0.3, 1e-3
"""A peak is hidden if the nodes around it miss so much of it. One below the second share of the
highest is the steep tail of another."""
_ZOOM = 4
"""A cell that hides a peak is cut into cells so many times smaller."""
_ROUND_OFF = 1e-12


def first_mesh(problem: DiscreteProblem, tails: TailLevels | None) -> DiscreteProblem:
    """With `tails`, the mesh also suits the initial data."""
    plan = problem.plan
    if plan is None or not problem.can_adapt:
        return problem
    releases, may_hide = SizeField(), True
    problem = problem.refined(plan)
    for number in range(MOST_PASSES):
        indicator, model = SizeIndicator(problem, plan.tolerance), problem.model
        patches = hidden = sizes = np.full(len(indicator.sizes), np.inf)
        if may_hide:
            patches = hidden_peaks(problem, indicator, model.expressions())
        if tails is not None:
            x, equations = problem.initial_state(), problem.equations
            growth = Growth(equations, Seeding(equations))
            growth.look_ahead(0.0, tails.end, x)
            tails.update(problem, growth, 0.0, x)
            states = (x, _sampled(problem, x))
            wanted = (indicator.for_state(0.0, each, tails, False).sizes for each in states)
            sizes, _ = indicator.held(np.minimum(*wanted), np.inf)
            hidden = hidden_peaks(problem, indicator, model.initial.values() if may_hide else ())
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
    return problem


def _sampled(problem: DiscreteProblem, x: Owned) -> Owned:
    """The initial data at the nodes. Their means over cells can make a steep front look gentle."""
    equations, x = problem.equations, x.copy()
    environment, owned = equations.environment, problem.space.numbering.owned
    for name, expression in problem.model.initial.items():
        values = environment.sites.to_nodes(environment.at_sites(expression, 0.0))
        row = equations.names.index(name)
        values = np.broadcast_to(values, problem.space.local_size)[owned]
        x[row] = np.where(equations.free[row], np.maximum(values, equations.least[row]), x[row])
    return x


def hidden_peaks(
    problem: DiscreteProblem, indicator: SizeIndicator, roots: Iterable[Expr]
) -> Floats:
    """Smaller sizes for the cells in which a function of position has a peak or a pit unseen."""
    environment, sizes = problem.equations.environment, np.full(len(indicator.sizes), np.inf)
    quadrature = Quadrature(environment, 0.0, thorough=True)
    for part in walk(roots):
        if part.op == MEAN and quadrature.applies_to(part):
            for means in map(quadrature.means, (part, -part)):
                ends = [means.peak.max(initial=-np.inf), -means.nodal.min(initial=np.inf)]
                top, lowest = reduce(problem.comm, ends, MPI.MAX) * [1, -1]
                least = np.maximum(_HIDDEN * (means.peak - lowest), _FAINTEST * (top - lowest))
                hiding = means.peak - means.nearby > least + _ROUND_OFF * abs(top)
                sizes[hiding] = indicator.sizes[hiding] / _ZOOM
    return sizes
