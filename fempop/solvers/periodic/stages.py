"""Solves (J + shift M) v = b at the many states of one period, again and again."""

import functools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fempop.arrays import Floats, Owned
from fempop.discretisation.system.equations import Equations
from fempop.parallel import reduce
from fempop.solvers.factors import Factoriser
from fempop.solvers.linear import LinearSolver
from fempop.solvers.matrix import MatrixValues, dense_product
from fempop.solvers.options import Options
from fempop.solvers.periodic.krylov import gmres
from fempop.solvers.scales import TINY, largest

_DIRECT = {1: 20_000, 2: 1_200, 3: 300}
"""By dimension: up to so many unknowns, a factorisation at every stage is the quickest."""
_FEWEST_SOLVERS, _MOST_UNKNOWNS = 6, 2e6
"""One preconditioner serves each length of step. So many are kept, or more while they fit."""
_SLOW = 10
"""A solve that takes so many iterations more than with a new preconditioner gets a new one."""
_LOOSEST = 0.3

type Solve = Callable[[Owned, Owned, Floats, float], Owned | None]
"""Takes b, a guess, the units of the unknowns, and the error allowed as a share of those."""


class Stages(Protocol):
    def at(self, t: float, x: Owned, shift: float) -> Solve: ...

    def close(self) -> None: ...


def stages_for(equations: Equations, options: Options, preconditioner: str) -> Stages:
    size = equations.shape[0] * equations.space.numbering.starts[-1]
    is_free = preconditioner == "auto" and not options.user
    if is_free and size <= _DIRECT[equations.space.dimension]:
        return _Factorised(equations)
    return _Iterated(equations, options, preconditioner)


class _Factorised:
    """Every rank holds the whole matrix. With no pivoting, tails keep their digits."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._comm = equations, equations.comm
        starts = equations.shape[0] * equations.space.numbering.starts
        self._mine, self._size = slice(*starts[self._comm.rank :][:2]), int(starts[-1])
        self._factoriser: Factoriser | None = None

    def _whole(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(values)) if self._comm.size > 1 else values

    def at(self, t: float, x: Owned, shift: float) -> Solve:
        equations = self._equations
        jacobian = equations.jacobian(t, x, shift)
        blocks = jacobian.blocks()
        if self._factoriser is None:
            numbering = equations.space.numbering
            index = [numbering.rows(row, len(x)) for row in range(len(x))]
            own = np.arange(*numbering.starts[self._comm.rank :][:2])
            self._factoriser = Factoriser(
                self._whole(np.concatenate([index[i][rows] for i, _, rows, _, _ in blocks])),
                self._whole(np.concatenate([index[j][each] for _, j, _, each, _ in blocks])),
                self._whole(np.tile(own, len(x))),
                equations.space.dimension,
            )
        factors = self._factoriser(self._whole(np.concatenate([b[-1] for b in blocks])))

        def inverse(b: Owned, *_: object) -> Owned:
            return factors.solve(self._whole(b.ravel())[None])[0, self._mine].reshape(b.shape)

        if not jacobian.actions and not jacobian.totals:
            return inverse
        rest = functools.partial(dense_product, equations, jacobian.actions, jacobian.totals)
        return functools.partial(self._iterated, inverse, rest)

    def _iterated(
        self,
        inverse: Callable[[Owned], Owned],
        rest: Callable[[Owned], Owned],
        b: Owned,
        guess: Owned,
        units: Floats,
        error: float,
    ) -> Owned | None:
        """With kernels or totals. Every vector comes out of the factors, so its tails are right."""
        start = inverse(b - rest(guess))
        defect = (-inverse(rest(start - guess)) / units).ravel()
        size = math.sqrt(reduce(self._comm, defect @ defect) / self._size)
        if not error < size < math.inf:
            return start if size <= error else None

        def operator(flat: Floats) -> Floats:
            return flat + (inverse(rest(flat.reshape(b.shape) * units)) / units).ravel()

        change = gmres(self._comm, operator, defect, error / size)
        return None if change is None else start + change.reshape(b.shape) * units

    def close(self) -> None:
        pass


class _Iterated:
    """Keeps each stage's matrix, and shares preconditioners among the stages."""

    def __init__(self, equations: Equations, options: Options, preconditioner: str) -> None:
        self._equations, self._settings = equations, (options, preconditioner)
        self._solvers: dict[int, LinearSolver] = {}
        size = math.prod(max(equations.comm.allgather(equations.shape)))
        self._most = max(_FEWEST_SOLVERS, _MOST_UNKNOWNS / size)
        self._usual: dict[int, int | None] = {}

    def _solver(self, t: float, x: Owned, shift: float) -> tuple[int, LinearSolver]:
        level = round(math.log2(shift))
        if (linear := self._solvers.pop(level, None)) is None:
            if len(self._solvers) >= self._most:
                self._solvers.pop(next(iter(self._solvers))).close()
            linear = LinearSolver(self._equations, *self._settings)
            linear.update(t, x, shift)
            self._usual[level] = None
        self._solvers[level] = linear
        return level, linear

    def at(self, t: float, x: Owned, shift: float) -> Solve:
        snapshot = self._solver(t, x, shift)[1].linearisation.update(t, x, shift)
        return lambda *arguments: self._solve(t, x, snapshot, *arguments)

    def _solve(
        self,
        t: float,
        x: Owned,
        matrix: MatrixValues,
        b: Owned,
        guess: Owned,
        units: Floats,
        error: float,
    ) -> Owned | None:
        equations, (level, linear) = self._equations, self._solver(t, x, matrix.shift)
        linear.linearisation.load(matrix)
        linear.shift = matrix.shift
        defect = b - linear.linearisation(guess, matrix.shift)
        inertia = np.where(equations.free, matrix.shift, 1) * equations.space.node_volumes
        shares = defect / inertia / units
        if not np.isfinite(largest(equations.comm, shares)).all():
            return None
        size = math.sqrt(
            reduce(equations.comm, (shares**2).sum()) / equations.space.numbering.starts[-1]
        )
        if size <= error:
            return guess
        rtol, before = min(error / (size + TINY), _LOOSEST), linear.iterations
        change, usual = linear.solve(defect, rtol, units), self._usual[level]
        if usual is None:
            self._usual[level] = usual = linear.iterations - before
        if change is None or linear.iterations - before > 2 * usual + _SLOW:
            linear.preconditioner.update()
            self._usual[level] = None
            change = linear.solve_surely(defect, rtol, units) if change is None else change
        return None if change is None else guess + change

    def close(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].close()
