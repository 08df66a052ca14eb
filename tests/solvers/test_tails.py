"""A front is set by its far tail, so every solver must keep that right relative to its own size.

Each problem lies on a strip of right triangles, where the scheme is the three-point one. The
expected values are that scheme's, by an explicit method, which has no linear solves to go wrong.
"""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse
from scipy.linalg import solve_banded
from shortcuts import one

import fempop
from fempop import Scenario
from fempop.solvers import factorisation, tail_solver

pytestmark = pytest.mark.filterwarnings("ignore::fempop.FempopWarning")


class Strip:
    def __init__(self, x, rows=2, dimension=2):
        self.x, self.rows, self.dimension = x, rows, dimension
        h = np.diff(x)
        self.weights = (np.append(h, 0) + np.append(0, h)) / 2
        rises = scipy.sparse.diags([-1.0, 1.0], [0, 1], (len(h), len(x)))
        self.laplacian = -scipy.sparse.diags(1 / self.weights) @ rises.T @ (rises / h[:, None])
        self.laplacian = self.laplacian.tocsr()

    def domain(self):
        cells = [len(self.x) - 1, *[self.rows] * (self.dimension - 1)]
        create = [dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube]
        mesh = create[self.dimension - 2](MPI.COMM_WORLD, *cells)
        mesh.geometry.x[:, 0] = self.x[np.rint(mesh.geometry.x[:, 0] * cells[0]).astype(int)]
        return {"mesh": mesh}

    def smooth(self, g, epsilon):
        a = scipy.sparse.eye(len(g)) - epsilon * self.laplacian
        bands = [np.append(0, a.diagonal(1)), a.diagonal(), np.append(a.diagonal(-1), 0)]
        return solve_banded((1, 1), bands, g)

    def total(self, rate, state, end, step):
        """Of the first species, by the classical Runge–Kutta method."""
        state = np.array(state, dtype=float)
        for n in range(round(end / step)):
            t, k1 = n * step, np.array(rate(n * step, *state))
            k2 = np.array(rate(t + step / 2, *(state + step / 2 * k1)))
            k3 = np.array(rate(t + step / 2, *(state + step / 2 * k2)))
            k4 = np.array(rate(t + step, *(state + step * k3)))
            state += step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return self.weights @ state[0]

    def run(self, species, end, method="multigrid", petsc=None, rtol=1e-4, **tables):
        initial = dict.fromkeys(species, "x < 4.01") | tables.pop("initial", {})
        scenario = Scenario(
            domain=self.domain(),
            species=species,
            initial=initial,
            time={"end": end, "outputs": 1, "rtol": rtol},
            solver={"preconditioner": method, "petsc": petsc or {}},
            **tables,
        )
        return fempop.run(scenario).summary

    def below(self, edge):
        """The share of each node's hat function that lies below a place."""
        h = np.diff(self.x)
        share = np.clip((edge - self.x[:-1]) / h, 0, 1)
        first, second = h * (share - share**2 / 2), h * share**2 / 2
        return (np.append(first, 0) + np.append(0, second)) / self.weights

    @property
    def start(self):
        return self.below(4.01)


LONG = Strip(np.linspace(0, 200, 401))
FISHER = {"u": {"reaction": "u*(1 - u)", "diffusion": 1}}


def fisher_total(strip, end, step=0.05):
    return strip.total(lambda t, u: [strip.laplacian @ u + u * (1 - u)], [strip.start], end, step)


def total(summary):
    return summary["species"]["u"]["total"]


@pytest.mark.parametrize(
    ("method", "petsc"),
    [
        ("coupled", {}),
        ("split", {}),
        ("multigrid", {}),
        ("auto", {"pc_type": "gamg"}),
        ("auto", {"pc_type": "jacobi", "ksp_type": "bcgs", "ksp_rtol": 0.5}),
        ("split", {"species_pc_type": "gamg"}),
        ("multigrid", {"snes_type": "newtonls"}),
        ("multigrid", {"ts_bdf_order": 2}),
    ],
)
def test_a_fisher_front(method, petsc):
    assert total(LONG.run(FISHER, 50, method, petsc)) == pytest.approx(
        fisher_total(LONG, 50), rel=4e-3
    )


def test_a_front_in_three_dimensions():
    bar = Strip(np.linspace(0, 150, 301), dimension=3)
    assert total(bar.run(FISHER, 40)) == pytest.approx(fisher_total(bar, 40), rel=4e-3)


def test_a_front_that_crosses_fine_cells():
    sizes = 0.5 - 0.44 * np.exp(-(np.linspace(-2, 2, 500) ** 2))
    graded = Strip(np.append(0, np.cumsum(sizes)))
    assert total(graded.run(FISHER, 45)) == pytest.approx(fisher_total(graded, 45, 2e-3), rel=4e-3)


def test_a_front_beside_a_stiff_species():
    """The other species is at rest in the end, and so is a smoothed field of the invader."""
    species = {
        "u": {"reaction": "u*(1 - u - 0.5*v)", "diffusion": 1},
        "v": {"reaction": "1e4*(u - v)", "diffusion": 1e6},
    }
    expected = LONG.total(
        lambda t, u: [LONG.laplacian @ u + u * (1 - u - 0.5 * LONG.smooth(u, 100))],
        [LONG.start],
        50,
        0.1,
    )
    assert total(LONG.run(species, 50)) == pytest.approx(expected, rel=4e-3)


@pytest.mark.parametrize("rate", [1, 40])
def test_a_front_of_stages(rate):
    species = {
        "u": {"reaction": f"{rate}*(v - u) + u*(2 - u)"},
        "v": {"reaction": f"{rate}*(u - v)", "diffusion": 2},
    }
    expected = LONG.total(
        lambda t, u, v: [rate * (v - u) + u * (2 - u), rate * (u - v) + 2 * LONG.laplacian @ v],
        [LONG.start] * 2,
        40,
        0.02,
    )
    assert total(LONG.run(species, 40)) == pytest.approx(expected, rel=4e-3)


def test_a_front_that_is_born_through_a_smoothed_field():
    strip = Strip(np.linspace(0, 400, 801), rows=8)  # so large that the field needs multigrid
    summary = strip.run(
        {"u": {"reaction": "2*U*(1 - u) - u"}}, 60, fields={"U": {"smooth": "u", "epsilon": 1}}
    )
    expected = strip.total(
        lambda t, u: [2 * strip.smooth(u, 1) * (1 - u) - u], [strip.start], 60, 0.1
    )
    assert total(summary) == pytest.approx(expected, rel=4e-3)


@pytest.mark.parametrize("growth", [1, 10])
def test_a_front_that_is_born_through_a_kernel(growth):
    """It tends to its linear speed as ct − (3/2λ) ln t (Bramson, 1983)."""
    slopes = np.linspace(0.5, 6, 10_000)
    speeds = (np.sinh(slopes) / slopes - 1 + growth) / slopes
    speed, slope, end = speeds.min(), slopes[speeds.argmin()], 120 / growth
    scenario = one(
        {"shape": "interval", "length": 1.6 * speed * end, "mesh_size": 0.05},
        "x < 1",
        end,
        reaction=f"U - u + {growth}*u*(1 - u)",
        fields={"U": {"average": "u", "radius": 1}},
    )
    history = fempop.run(scenario).history["u"]
    advance = np.ptp(np.interp([end / 2, end], history["time"], history["total"]))
    assert advance == pytest.approx(speed * end / 2 - 1.5 * np.log(2) / slope, rel=6e-3)


def test_a_far_patch_is_colonised_on_time_across_hostile_land():
    rates = 1 - 3 * (LONG.below(60.1) - LONG.below(10.1))
    species = {"u": {"reaction": "u*(where(10.1 < x < 60.1, -2, 1) - u)", "diffusion": 1}}
    expected = LONG.total(
        lambda t, u: [LONG.laplacian @ u + u * (rates - u)], [LONG.start], 100, 0.05
    )
    assert 30 < expected < 120
    assert total(LONG.run(species, 100)) == pytest.approx(expected, rel=0.01)


def test_a_tail_is_right_before_growth_begins():
    species = {"u": {"reaction": "(t > 30)*u*(1 - u)", "diffusion": 1}}
    expected = LONG.total(
        lambda t, u: [LONG.laplacian @ u + (t > 30.001) * u * (1 - u)], [LONG.start], 60, 0.01
    )
    assert total(LONG.run(species, 60)) == pytest.approx(expected, rel=4e-3)


@pytest.mark.parametrize("wall", ["20 < x < 30", "20.2 < x < 20.21"])
def test_land_with_no_way_in_stays_empty(wall):
    species = {"u": {"reaction": "u*(1 - u)", "diffusion": f"where({wall}, 0, 1)"}}
    # The last node before the wall is at 20, and holds half a cell beyond.
    assert total(LONG.run(species, 150)) == pytest.approx(20.25, abs=1e-6)


def test_a_front_that_starts_from_an_inflow():
    species = {"u": {"reaction": "u*(1 - u) + (x < 1.1)", "diffusion": 1}}
    expected = LONG.total(
        lambda t, u: [LONG.laplacian @ u + u * (1 - u) + LONG.below(1.1)], [0 * LONG.x], 60, 0.05
    )
    assert total(LONG.run(species, 60, initial={"u": 0})) == pytest.approx(expected, rel=4e-3)


def test_undisturbed_land_stays_on_its_unstable_state():
    """This is Fisher's front in 2 − u. Round-off allows some 25 e-foldings."""
    species = {"u": {"reaction": "(2 - u)*(1 - u)", "diffusion": 1}}
    default, exact, tight = (
        400 - total(LONG.run(species, 22, method, rtol=rtol, initial={"u": "2 - (x < 4.01)"}))
        for method, rtol in (("multigrid", 1e-4), ("coupled", 1e-4), ("multigrid", 1e-7))
    )
    assert default == pytest.approx(exact, rel=1e-3)
    assert tight == pytest.approx(fisher_total(LONG, 22), rel=4e-3)


def test_iterations_do_not_grow_as_a_front_gets_stiff():
    counts = []
    for cells in (100, 1600):
        solver = Strip(np.linspace(0, 50, cells + 1), rows=8).run(FISHER, 8)["solver"]
        counts.append(solver["linear_iterations"] / solver["newton_iterations"])
    assert counts[1] < 1.5 * counts[0] < 5


def test_a_tail_that_cannot_be_afforded_gets_a_warning(monkeypatch):
    monkeypatch.setitem(factorisation._MOST_UNKNOWNS, 2, 0)
    monkeypatch.setattr(tail_solver, "_MOST_SWEEPS", 1)
    assert any("tail of u" in text for text in LONG.run(FISHER, 20)["warnings"])


def test_an_invasion_of_an_outline_is_alike_on_any_ranks(python, request):
    script = f"""
import json, fempop
scenario = fempop.Scenario(
    domain={{"file": "{request.config.rootpath}/demos/landscape/island.geojson", "mesh_size": 1}},
    species={{"u": {{"reaction": "u*(1 - u)", "diffusion": 0.1}}}},
    time={{"end": 40, "outputs": 1}},
    initial={{"u": "exp(-((x + 20)^2 + y^2))"}}, solver={{"preconditioner": METHOD}},
)
result = fempop.run(scenario, progress="none")
if result.problem.comm.rank == 0:
    print(json.dumps(result["u"].tolist()))
"""
    exact, *others = (
        np.array(json.loads(python("-c", script.replace("METHOD", method), ranks=ranks).stdout))
        for method, ranks in (("'coupled'", 1), ("'multigrid'", 2), ("'multigrid'", 3))
    )
    matters = exact > 1e-15
    assert 0.1 < np.mean(exact > 0.5) < 0.8 and exact.min() < 1e-15
    for other in others:
        assert other[matters] == pytest.approx(exact[matters], rel=0.05)
        assert other[~matters].max() < 1e-14
