import numpy as np
import pytest
import scipy.sparse

from fempop.solvers.factors import Factoriser

NODES = 400


def one_way_coupling():
    """Two species and two fields on a ring. A species feels only the other's field."""
    ring = np.roll(np.eye(NODES), 1, axis=0)
    own, unit = 3 * np.eye(NODES) - ring - ring.T, np.eye(NODES)
    coupling = np.array([[0, 0, 0, 0.3], [0, 0, 0.2, 0], [-1, 0, 0, 0], [0, -1, 0, 0]])
    return np.kron(np.eye(4), own) + np.kron(coupling, unit)


@pytest.mark.parametrize("dimension", [1, 2])
def test_factors_solve_and_stay_sparse_with_an_unsymmetric_pattern(dimension):
    matrix = one_way_coupling()
    entries = scipy.sparse.coo_array(matrix)
    rows, columns = np.tile(entries.row, 2), np.tile(entries.col, 2)
    factoriser = Factoriser(rows, columns, np.tile(np.arange(NODES), 4), dimension)
    factors = factoriser(np.tile(entries.data, 2) / 2)
    truth = np.random.default_rng(0).normal(size=(3, 4, NODES))
    loads = (truth.reshape(3, -1) @ matrix.T).reshape(truth.shape)
    np.testing.assert_allclose(factors.solve(loads), truth, atol=1e-11)
    # Eliminating a node of a ring joins its two neighbours: five blocks of 4 by 4 for each node.
    assert factors.size <= 5 * 16 * NODES


def test_a_singular_matrix_gives_no_finite_solution():
    rows, columns = np.divmod(np.arange(4), 2)
    factors = Factoriser(rows, columns, np.arange(2), 1)(np.ones(4))
    assert not np.isfinite(factors.solve(np.array([[1.0, 2.0]]))).any()
