import numpy as np
import pytest
from pytest import approx
from shortcuts import one

import fempop
from fempop.domain.adaptive import AdaptiveDomain
from fempop.domain.arrays import cell_sizes, exterior, measures
from fempop.domain.meshing.quality import negative_edges
from fempop.domain.meshing.remap import conserving
from fempop.domain.meshing.size_field import SizeField

DOMAINS = {
    "holed": {"shape": "holed_square", "regions": {"park": {"disk": [0.2, 0.2, 0.15]}}},
    "dumbbell": {"shape": "dumbbell", "lobes": "round"},
    "sharp": {"shape": "polygon", "points": [[0, 0], [1, 0.1], [0.2, 0.15], [0.9, 1], [0, 0.6]]},
    "periodic": {"shape": "square", "periodic": True},
    "line": {"shape": "interval", "regions": {"park": {"interval": [0.2, 0.33]}}},
}


def meshes(name, count=3, most_cells=10**6):
    """The base, and refinements of it around random nodes."""
    base = fempop.Problem(one({**DOMAINS[name], "mesh_size": 0.15})).domain
    adaptive, random = AdaptiveDomain(base, SizeField(), most_cells), np.random.default_rng(1)
    yield adaptive, np.zeros((0, 2)), []
    for _ in range(count):
        centres = random.choice(adaptive.mesh.arrays.points, 8)
        sizes = 2 ** random.uniform(-10, -4, 8)
        yield adaptive.with_sizes(SizeField.of(centres, sizes, 6 * sizes)), centres, sizes


def extents(arrays):
    sizes, edges = measures(arrays.points[arrays.cells]), {}
    if arrays.dimension == 2:
        edges = {**arrays.boundaries, "unshared": exterior(arrays.cells)}
    lengths = {n: np.hypot(*np.subtract(*arrays.points[e.T]).T).sum() for n, e in edges.items()}
    return {"all": sizes.sum(), **{n: sizes[c].sum() for n, c in arrays.regions.items()}, **lengths}


@pytest.mark.parametrize("name", DOMAINS)
def test_refined_meshes_are_delaunay_and_keep_their_regions_and_boundaries(name):
    (first, _, _), *others = meshes(name)
    for adaptive, centres, sizes in others:
        arrays = adaptive.mesh.arrays
        assert negative_edges(adaptive.domain.mesh)[0] == 0
        assert extents(arrays) == approx(extents(first.mesh.arrays), rel=1e-12)
        corners = arrays.points[arrays.cells]
        for centre, size in zip(centres, sizes, strict=True):
            nearest = np.linalg.norm(corners.mean(axis=1) - centre, axis=1).argmin()
            assert cell_sizes(corners)[nearest] < 2.2 * size


@pytest.mark.parametrize("name", DOMAINS)
def test_transfer_keeps_mass_and_makes_no_new_extreme(name):
    _, *chain = (adaptive.mesh for adaptive, _, _ in meshes(name))
    for old, new in zip(chain, chain[1:] + chain[:1], strict=True):
        wave = np.cos(6 * np.pi * old.arrays.points).prod(axis=1)
        values = np.array([1.0 * (wave > 0.3), np.exp(30 * wave), 2 + 0 * wave])
        moved = conserving(old, values, new)
        assert moved @ new.masses == approx(values @ old.masses, rel=1e-12)
        assert (moved.min(axis=1) >= values.min(axis=1) * (1 - 1e-12)).all()
        assert moved[[0, 2]].max(axis=1) == approx([1, 2], rel=1e-12)


def test_the_limit_on_cells_holds():
    for adaptive, _, _ in list(meshes("holed", most_cells=1000))[1:]:
        assert adaptive.is_capped
        assert len(adaptive.mesh.arrays.cells) < 1500  # cuts at changes of level add some
