"""Arnoldi's method for an operator whose every product costs a whole period.

SLEPc tests for convergence only once its basis is full. This tests after each product.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.parallel import reduce
from fempop.solvers.gmres import LinearMap

_MOST_VECTORS = 300
"""All are kept, with no restart, so this bounds the memory."""
_LOOKS = 16
"""Beyond so many vectors, a test costs more than a product, and is made ever less often."""
_EXHAUSTED = 1e-12
"""A product that leaves so small a share outside the basis has found an invariant subspace."""
_FAINTEST = 1e-8
"""A multiplier below this share of the greatest is lost in the solves' errors."""
_FEWEST_PRODUCTS = 3
"""With fewer, a small residual may be chance."""
_LONG = 48
"""On a long domain the greatest eigenvalues crowd together, and no residual ever gets small. But
their values settle as the square of the count of products. After so many, that is looked for."""
_CREEP = 100
"""Over the tolerance on residuals: the most that they may have changed since half as many."""
_CLEAR = 4
"""A further search is over once its best is so many residuals short of those already found."""


def _arnoldi(
    comm: MPI.Comm, operator: LinearMap, start: Floats, locked: Floats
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
        if (
            len(images) % (1 + len(images) // _LOOKS) == 0
            or not length
            or len(images) == _MOST_VECTORS
        ):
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


class Subspace(NamedTuple):
    """One that the operator keeps, apart from what it moves into the locked directions."""

    basis: Floats
    matrix: Floats
    """The operator in that basis."""
    errors: Floats
    """For each of the `pairs`, its residual times its condition number, over its eigenvalue."""

    def pairs(self) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        """The eigenvalues from the greatest down, and their vectors as rows."""
        values, vectors = _sorted_pairs(self.matrix)
        return values, vectors.T @ self.basis


def _sorted_pairs(matrix: Floats) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    values, vectors = scipy.linalg.eig(matrix)
    order = np.lexsort([-values.imag, -np.abs(values)])
    return values[order], vectors[:, order]


def _subspace(comm: MPI.Comm, basis: Floats, images: Floats, locked: Floats) -> Subspace:
    matrix, known = reduce(comm, basis @ images.T), np.vstack([locked, basis])
    values, vectors = _sorted_pairs(matrix)
    rests = vectors.T @ (images - reduce(comm, images @ known.T) @ known)
    residuals = np.sqrt(reduce(comm, (np.abs(rests / values[:, None]) ** 2).sum(axis=1)))
    return Subspace(basis, matrix, residuals * np.linalg.norm(np.linalg.pinv(vectors), axis=1))


def dominant(
    comm: MPI.Comm,
    operator: LinearMap,
    starts: Iterator[Floats],
    locked: Floats,
    count: int,
    rtol: float,
) -> Subspace:
    """That of the `count` greatest eigenvalues. It searches until a new start adds none, so that
    it finds the repeats of one."""
    basis, images, known = locked[:0], locked[:0], list[float]()
    creep = np.inf
    for start in starts:
        floor = max(
            known[count - 1] * (1 + rtol) if len(known) >= count else 0,
            _FAINTEST * max(known, default=0),
        )
        wanted, history = np.zeros(0, dtype=int), dict[int, Floats]()
        for last in _arnoldi(comm, operator, start, np.vstack([locked, basis])):
            vectors, products, hessenberg = last
            values, shapes = scipy.linalg.eig(hessenberg[:-1])
            sizes, residuals = np.abs(values), np.abs(hessenberg[-1] @ shapes)
            top = max([*known, sizes.max()])
            order = np.argsort(-sizes)[:count]
            wanted = order[sizes[order] > max(floor, _FAINTEST * top)]
            shares = residuals / np.maximum(sizes, _FAINTEST * top / rtol + np.finfo(float).tiny)
            is_below = np.all((sizes + _CLEAR * residuals)[order] <= floor + _FAINTEST * top)
            is_found = np.all(shares[wanted if len(wanted) else order[:1]] <= rtol)
            history[len(sizes)] = sizes[order]
            if len(sizes) >= _LONG + 2 * count and not known:
                earlier = history[max(n for n in history if 2 * n <= len(sizes))]
                change = float(np.abs(np.log(sizes[order] / earlier)).max())
                creep = change if change <= _CREEP * rtol else np.inf
            if (is_found or is_below or np.isfinite(creep)) and len(sizes) >= (
                _FEWEST_PRODUCTS if known else min(count + 1, _FEWEST_PRODUCTS)
            ):
                break
        if not len(wanted):
            break
        span = scipy.linalg.orth(
            np.hstack([shapes[:, wanted].real, shapes[:, wanted].imag]), _EXHAUSTED**0.5
        ).T
        basis, images = np.vstack([basis, span @ vectors]), np.vstack([images, span @ products])
        known = sorted(np.abs(scipy.linalg.eigvals(reduce(comm, basis @ images.T))), reverse=True)
        if count == 1 or shares[wanted].max() > rtol:
            break
    found = _subspace(comm, basis, images, locked)
    return found._replace(errors=np.minimum(found.errors, creep))
