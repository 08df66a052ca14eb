"""Steady states, their eigenvalues and their folds."""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import LinearOperator, eigs

from .. import NoAnswer
from .stepping import factorise

# Newton's method has converged when its correction is this share of the state. It is quadratic.
_CONVERGED = 1e-5
_MOST_ITERATIONS = 60
# The implicit steps toward rest start at this length, and double. Rates are of order 1.
_FIRST_STEP = 0.2
# Steps of this length are Newton's method.
_ENDLESS_STEP = 50
# A species whose mean is below this is taken to be dying out, which leaves nothing to compare.
_RARE = 1e-2
# Enough for two eigenvalues and the gap below them.
_COUNT = 4
# A branch is walked by scaling the mean density by this, until its parameter turns back.
_STRIDE = 0.95
# The step in a parameter for its derivative.
_NUDGE = 1e-6


def rest(equations):
    """The steady state that ever longer implicit steps lead to from the initial data."""
    state, step, shares = equations.initial(), _FIRST_STEP, equations.grid.shares
    identity = sparse.identity(state.size)
    for _ in range(_MOST_ITERATIONS):
        factors = factorise(identity / step - equations.jacobian(state))
        change = factors.solve(equations.rates(0.0, state).ravel()).reshape(state.shape)
        if not np.all(state + change >= 0):  # the step outran a growing mode
            step /= 4
            continue
        state = state + change
        if step > _ENDLESS_STEP and np.all(abs(change) @ shares <= _CONVERGED * (state @ shares)):
            break
        step *= 2 if step < 1 else 8
    else:
        raise NoAnswer("no steady state")
    if np.any((state @ shares < _RARE) & equations.initial().any(axis=1)):
        raise NoAnswer("a species dies out")
    return state


def rightmost(matrix):
    """The eigenvalues nearest to a shift that is proved to lie to the right of them all.

    That holds if (σ − A)x = 1 has a positive solution, with A made positive off its diagonal.
    """
    diagonal, identity = sparse.diags(matrix.diagonal()), sparse.identity(matrix.shape[0])
    bound, ones, shift = abs(matrix - diagonal) + diagonal, np.ones(matrix.shape[0]), 3.0
    while not np.all(factorise(shift * identity - bound).solve(ones) > 0):
        shift *= 2
    inverse = LinearOperator(matrix.shape, factorise(shift * identity - matrix).solve, dtype=float)
    start = np.random.default_rng(0).random(len(ones))
    values = shift - 1 / eigs(inverse, _COUNT, v0=start, tol=1e-9, return_eigenvectors=False)
    return values[np.argsort(-values.real)]


def fold(equations_at, start):
    """The first greatest value of a parameter, along the branch on which one species declines.

    The branch is followed by its mean density, which does not turn at the fold.
    """
    equations = equations_at(start)
    shares, state, value = equations.grid.shares, rest(equations), start
    slope = (equations_at(start + _NUDGE).rates(0.0, state) - equations.rates(0.0, state)) / _NUDGE
    per_capita = slope / state  # the parameter must be a death rate

    def value_at(mean):
        nonlocal state, value
        for _ in range(_MOST_ITERATIONS):
            deaths = (value - start) * per_capita
            factors = factorise(equations.jacobian(state) + sparse.diags(deaths[0]))
            change = -factors.solve((equations.rates(0.0, state) + deaths * state)[0])
            tangent = -factors.solve((per_capita * state)[0])
            move = (mean - (state[0] + change) @ shares) / (tangent @ shares)
            state, value = state + change + move * tangent, value + move
            if abs(change + move * tangent) @ shares < np.sqrt(_CONVERGED) * mean:
                return value
        raise NoAnswer("the branch was lost")

    means, values = [state[0] @ shares], [start]
    while len(values) < 3 or values[-1] > values[-2]:
        means.append(_STRIDE * means[-1])
        values.append(value_at(means[-1]))
        if means[-1] < _RARE:
            raise NoAnswer("no fold")
    bracket, options = (means[-1], means[-3]), {"xatol": 2e-3 * means[-2]}
    return -minimize_scalar(lambda m: -value_at(m), bounds=bracket, options=options).fun
