"""One step of the W-method ROS34PW2 (Rang and Angermann, 2005), and its exact derivative.

It has order 3 whatever matrix stands in for the Jacobian. So one factorisation serves many steps,
many trials and every tangent, and a step that is not stiff needs none.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.solvers.tangents.system import Tangents, TangentSystem

GAMMA = 0.435866521508459
_A = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_G = np.array(
    [
        [GAMMA, 0, 0, 0],
        [-0.87173304301691801, GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, GAMMA],
    ]
)
_B = np.array([0.24212380706095346, -1.2232505839045147, 1.5452602553351020, GAMMA])
_COMPANION = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.21793326075422950])
# In the variables for which no product with the matrix is needed (Hairer and Wanner, 1996).
_INVERSE = np.linalg.inv(_G)
_TIMES, _AHEAD, _CARRIED = _A.sum(axis=1), _A @ _INVERSE, -_INVERSE
_WEIGHTS, _ERROR = _B @ _INVERSE, (_B - _COMPANION) @ _INVERSE
_INSTANT = 1e-12
"""This share of a step keeps a time on its own side of a switch."""

type Solve = Callable[[Floats], Floats]
"""Applies the inverse of M/(γh) + W to each of a stack of states."""


class Taken(NamedTuple):
    x: Owned
    error: Owned
    stages: list[tuple[float, Owned]]


def _stages(
    system: TangentSystem,
    start: Floats,
    end: Floats,
    size: float,
    solve: Solve,
    residuals: Callable[[int, Floats], Floats],
) -> Floats:
    """The increments of a stack of states. Of its `end`, only the Dirichlet values are known."""
    equations, changes = system.equations, np.zeros((len(_TIMES), *start.shape))
    fixed = [(row, each) for row, each in equations.fixed.items() if row < equations.species_count]
    for n in range(len(_TIMES)):
        load = -residuals(
            n, start + np.tensordot(_AHEAD[n, :n], changes[:n], 1) if n else start.copy()
        )
        if n:
            carried = np.tensordot(_CARRIED[n, :n] / size, changes[:n], 1)
            load += [equations.apply_mass(each) for each in carried]
        load[:, equations.species_count :] = 0
        for row, each in fixed:  # they move at a constant rate
            load[:, row, each.nodes] = each.weight * _G[n].sum() * (end - start)[:, row, each.nodes]
        changes[n] = solve(load)
    return changes


def step(system: TangentSystem, t: float, x: Owned, size: float, solve: Solve) -> Taken:
    equations, stages, end = system.equations, [], x.copy()
    system.fix(t + size * (1 - _INSTANT), end)

    def residuals(n: int, stack: Floats) -> Floats:
        time, state = t + size * np.clip(_TIMES[n], _INSTANT, 1 - _INSTANT), stack[0]
        system.fix(time, state)
        for attempt in range(2):
            for field in equations.driving:
                system.solve_field(field, time, state)
            if np.isfinite((found := equations.residual(time, state)).sum()) or attempt:
                break
            count = equations.species_count  # as for √u, just below zero
            state[:count] = np.maximum(state[:count], equations.least)
        stages.append((time, state))
        return found[None]

    changes = _stages(system, x[None], end[None], size, solve, residuals)[:, 0]
    after = x + np.tensordot(_WEIGHTS, changes, 1)
    system.fix(t + size * (1 - _INSTANT), after)
    return Taken(after, np.tensordot(_ERROR, changes, 1), stages)


def tangent_step(
    system: TangentSystem, taken: Taken, v: Tangents, size: float, solve: Solve
) -> Tangents:
    if not len(v):
        return v
    end, last = v.copy(), taken.stages[-1][0]
    system.fix(last, None, end)

    def residuals(n: int, stack: Floats) -> Floats:
        system.fix(taken.stages[n][0], None, stack)
        return system.residuals(*taken.stages[n], stack)

    after = v + np.tensordot(_WEIGHTS, _stages(system, v, end, size, solve, residuals), 1)
    system.fix(last, None, after)
    return after
