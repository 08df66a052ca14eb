"""Krylov methods for an operator whose every product costs a whole period.

So they test for convergence after each product, and keep every vector.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.parallel import reduce

_MOST_VECTORS = 300
_EXHAUSTED = 1e-12
"""A product that leaves so small a share outside the basis has found an invariant subspace."""
FAINTEST = 1e-8
"""A multiplier below this share of the greatest is lost in the solves' errors."""
_FEWEST, _CLEAR = 3, 4
"""A further search is over once so many products leave its best so many residuals short."""

type Operator = Callable[[Floats], Floats]


def _arnoldi(
    comm: MPI.Comm, operator: Operator, start: Floats, locked: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """After each product: the orthonormal basis, as rows; their products; and Hessenberg's
    matrix."""
    basis, images, hessenberg = locked, locked[:0], np.zeros((1, 0))
    rest, _, length = _orthogonal(comm, start, basis)
    while length > 0 and len(images) < _MOST_VECTORS:
        basis = np.vstack([basis, rest / length])
        images = np.vstack([images, operator(basis[-1])])
        rest, parts, length = _orthogonal(comm, images[-1], basis)
        hessenberg = np.pad(hessenberg, [(0, 1), (0, 1)])
        hessenberg[:, -1] = [*parts[len(locked) :], length]
        yield basis[len(locked) :], images, hessenberg


def _orthogonal(comm: MPI.Comm, v: Floats, basis: Floats) -> tuple[Floats, Floats, float]:
    """What is left of a vector, its parts along the basis, and the length of what is left."""
    parts = np.zeros(len(basis))
    for _ in range(2 * bool(len(basis))):
        v = v - (more := reduce(comm, basis @ v)) @ basis
        parts += more
    length = float(reduce(comm, v @ v)) ** 0.5
    return v, parts, length if length > _EXHAUSTED * np.linalg.norm(parts) else 0.0


def orthonormal(comm: MPI.Comm, vectors: Sequence[Floats], size: int) -> Floats:
    basis = np.zeros((0, size))
    for v in vectors:
        rest, _, length = _orthogonal(comm, v, basis)
        basis = np.vstack([basis, rest / length]) if length else basis
    return basis


def gmres(comm: MPI.Comm, operator: Operator, b: Floats, rtol: float) -> Floats | None:
    size = float(reduce(comm, b @ b)) ** 0.5
    for basis, _, hessenberg in _arnoldi(comm, operator, b, np.zeros((0, len(b)))):
        if not np.isfinite(hessenberg).all():
            return None
        goal = np.eye(len(hessenberg))[0]
        weights = np.linalg.lstsq(hessenberg, goal)[0]
        if np.linalg.norm(hessenberg @ weights - goal) <= rtol:
            return size * weights @ basis
    return None if size else b


class Subspace(NamedTuple):
    """One that the operator keeps, apart from what it moves into the locked directions."""

    basis: Floats
    matrix: Floats
    """The operator in that basis."""
    residual: float
    """The greatest, as a share of its eigenvalue."""

    def pairs(self) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        """The eigenvalues from the greatest down, and their vectors as rows."""
        values, vectors = scipy.linalg.eig(self.matrix)
        order = np.lexsort([-values.imag, -np.abs(values).round(14)])
        return values[order], vectors.T[order] @ self.basis


def dominant(
    comm: MPI.Comm,
    operator: Operator,
    starts: Iterator[Floats],
    locked: Floats,
    count: int,
    rtol: float,
) -> Subspace:
    """That of the `count` greatest eigenvalues. It searches until a new start adds none, so that
    it finds the repeats of one."""
    basis, images, known, worst = locked[:0], locked[:0], list[float](), 0.0
    for start in starts:
        floor = max(
            known[count - 1] * (1 + rtol) if len(known) >= count else 0,
            FAINTEST * max(known, default=0),
        )
        wanted = np.zeros(0, dtype=int)
        for last in _arnoldi(comm, operator, start, np.vstack([locked, basis])):
            vectors, products, hessenberg = last
            values, shapes = scipy.linalg.eig(hessenberg[:-1])
            sizes, residuals = np.abs(values), np.abs(hessenberg[-1] @ shapes)
            top = max([*known, sizes.max()])
            order = np.argsort(-sizes)[:count]
            wanted = order[sizes[order] > max(floor, FAINTEST * top)]
            shares = residuals / np.maximum(sizes, FAINTEST * top / rtol + np.finfo(float).tiny)
            is_below = np.all((sizes + _CLEAR * residuals)[order] <= floor + FAINTEST * top)
            is_found = np.all(shares[wanted if len(wanted) else order[:1]] <= rtol)
            if (is_found or is_below) and len(sizes) >= (
                _FEWEST if known else min(count + 1, _FEWEST)
            ):
                break
        if not len(wanted):
            break
        worst = max(worst, shares[wanted].max())
        span = scipy.linalg.orth(
            np.hstack([shapes[:, wanted].real, shapes[:, wanted].imag]), _EXHAUSTED**0.5
        ).T
        basis, images = np.vstack([basis, span @ vectors]), np.vstack([images, span @ products])
        known = sorted(np.abs(scipy.linalg.eigvals(reduce(comm, basis @ images.T))), reverse=True)
        if count == 1 or worst > rtol:
            break
    return Subspace(basis, reduce(comm, basis @ images.T), worst)
