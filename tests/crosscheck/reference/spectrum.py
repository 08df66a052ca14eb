"""The rightmost eigenvalues, by methods that a strong flow cannot mislead."""

import itertools

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from . import NoAnswer
from .evolution import factorise

# Enough for three eigenvalues, one conserved total, and the gap below them.
_COUNT = 6
# A dense solve of this size takes a few seconds.
_LARGEST_DENSE = 1000
# The greatest effect that round-off may have on an eigenvalue. Rates are of order 1.
_ROUND_OFF = 1e-6


def block_spectra(equations, state):
    """For each group of species that all affect each other: their rows, and its eigenvalues."""
    jacobian, count = equations.jacobian(state).tocsr(), len(state)
    owner = np.arange(state.size) % count
    rows, columns = jacobian.nonzero()
    affects = np.zeros((count, count))
    affects[owner[rows], owner[columns]] = 1
    labels = connected_components(affects, connection="strong")[1]
    spectra = []
    for label in np.unique(labels):
        members, kept = np.flatnonzero(labels == label), labels[owner] == label
        spectra.append((members, rightmost(jacobian[kept][:, kept], len(members))))
    return spectra


def merged(spectra):
    """The eigenvalues of the whole, as far down as every block's are known."""
    values = np.concatenate([values for _, values in spectra])
    values = values[values.real >= max(values[-1].real for _, values in spectra)]
    return values[np.argsort(-values.real)]


def rightmost(matrix, species_count):
    """One or more eigenvalues, from the right, with none left out between them."""
    entries, size = matrix.tocoo(), matrix.shape[0]
    products = matrix.diagonal(1) * matrix.diagonal(-1)
    if np.all(abs(entries.row - entries.col) <= 1) and np.all(products >= 0):
        # A diagonal scaling makes it symmetric. Only the result is formed, so nothing overflows.
        return linalg.eigvalsh_tridiagonal(
            matrix.diagonal(), np.sqrt(products), "i", (size - _COUNT, size - 1)
        )[::-1].astype(complex)
    for others in itertools.product((1, -1), repeat=species_count - 1):  # −1 for a competitor
        signs = np.resize((1, *others), size)
        values = entries.data * signs[entries.row] * signs[entries.col]
        if np.all((values >= 0) | (entries.row == entries.col)):
            cooperative = sparse.csc_matrix((values, (entries.row, entries.col)), matrix.shape)
            return np.array([_principal(cooperative)], dtype=complex)
    return _dense(matrix)


def _principal(matrix):
    """σ − A has positive pivots exactly when σ is above the principal eigenvalue of A."""
    sums, identity = matrix @ np.ones(matrix.shape[0]), sparse.identity(matrix.shape[0])
    low, high = sums.min() - 1, sums.max() + 1
    while high - low > _ROUND_OFF / 100:
        middle = (low + high) / 2
        try:
            above = np.all(factorise(middle * identity - matrix).U.diagonal() > 0)
        except RuntimeError:  # a pivot of exactly zero
            above = False
        low, high = (low, middle) if above else (middle, high)
    return (low + high) / 2


def _dense(matrix):
    if matrix.shape[0] > _LARGEST_DENSE:
        raise NoAnswer("too large for a dense eigenvalue solver")
    values, left, right = linalg.eig(matrix.toarray(), left=True)
    first = np.argsort(-values.real)[:_COUNT]
    overlaps = abs((left.conj() * right).sum(axis=0))[first]
    if np.any(np.finfo(float).eps * abs(matrix).max() > _ROUND_OFF * overlaps):
        raise NoAnswer("ill-conditioned eigenvalues")
    return values[first]
