import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

# The first non-zero Neumann eigenvalue of the L of three unit squares, from M. Dauge's benchmarks
# for Maxwell's equations. Its eigenfunction is singular at the re-entrant corner.
ELL, EIGENVALUE = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], 1.47562182408


def eigenvalue(built):
    corners, cells = built.points[built.cells], built.cells
    sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    local = sides @ sides.transpose(0, 2, 1) / (4 * built.sizes[:, None, None])
    places = np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel()
    mass = sparse.diags(np.bincount(cells.ravel(), np.repeat(built.sizes / 3, 3)))
    return eigsh(sparse.csc_matrix((local.ravel(), places)), 2, mass, sigma=-0.01)[0].max()


def test_grading_cuts_the_error_at_a_corner(build):
    plain, graded = (
        abs(eigenvalue(build(shape="polygon", points=ELL, mesh_size=0.04, grading=on)) - EIGENVALUE)
        for on in (False, True)
    )
    assert graded < plain / 4 and graded < 0.04**2


def test_grading_restores_second_order_on_the_dumbbell(build):
    values = [
        eigenvalue(build(shape="dumbbell", mesh_size=h, grading=True)) for h in (0.08, 0.04, 0.02)
    ]
    assert np.log2((values[0] - values[1]) / (values[1] - values[2])) > 1.85


def test_necks_and_the_edges_of_regions_are_finer(build):
    built = build(
        shape="dumbbell",
        neck_width=0.04,
        neck_length=3,
        mesh_size=0.05,
        grading=True,
        regions={"a": {"disk": [2, 0.5, 0.3]}},
    )
    (x, y), cell = built.centres.T, 0.433 * 0.05**2
    assert built.sizes[np.abs(x) < 0.2].mean() < cell / 4
    assert built.sizes[np.abs(np.hypot(x - 2, y - 0.5) - 0.3) < 0.02].mean() < cell / 2
    assert built.sizes[x < -2].mean() > 0.8 * cell
