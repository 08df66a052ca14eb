"""An accuracy that is asked for, against closed forms."""

import json
import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros, k0, k1
from shortcuts import one

import fempop
from fempop import FempopWarning, InputError
from fempop.adaptation.estimate import estimate

pytestmark = pytest.mark.filterwarnings("error::fempop.FempopWarning")

LETHAL = {"all": {"u": {"dirichlet": 0}}}
SLOW_FRONT = one(
    {"shape": "interval", "length": 200},
    "1/(1 + exp((x - 10.2)/sqrt(0.004)))",
    2000,
    reaction="u*(1 - u)*(u - 0.25)",
    diffusion=0.002,
)
SLOW_TOTAL = 10.2 + 2000 * math.sqrt(0.004) / 4


def total(result):
    return result.summary["species"]["u"]["total"]


@pytest.mark.parametrize(("order", "highest"), [(1, 2), (1.33, 2), (2, 2), (2, 3.5), (4, 3.5)])
def test_the_estimate_covers_the_error_of_a_power_law(order, highest):
    scales = np.array([1.25, 0.85, 0.5])
    error = 0.1 * scales[-1] ** order
    assert error <= estimate(scales, 3 + 0.1 * scales**order, highest) <= 2 * error


def test_two_meshes_that_agree_by_chance_do_not_hide_the_error():
    assert estimate([4, 2, 1], [1.3, 1.02, 1.02]) >= 0.02


def test_the_l_shaped_membrane():
    """Fox, Henrici and Moler (1967). A uniform mesh converges at order 4/3 and needs millions."""
    points = [[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]]
    scenario = one({"shape": "polygon", "points": points}, 0, diffusion=1, boundary=LETHAL)
    result = fempop.stability(scenario, at="zero", count=1, accuracy=1e-3)
    error = abs(result.summary["eigenvalues"][0][0] + 9.6397238)
    assert error < 1e-3 * 9.64
    assert error / 2 < result.summary["convergence"]["eigenvalues"][0][0] < 1e-3 * 9.65
    lengths = np.linalg.norm(np.subtract(*result.points[result.cells[:, :2].T]), axis=1)
    at_corner = np.linalg.norm(result.points[result.cells[:, 0]], axis=1) < 0.05
    assert lengths[at_corner].min() < np.median(lengths) / 2


def test_the_critical_radius_of_a_patch():
    disk = {"shape": "disk", "radius": "R"}
    scenario = one(
        disk, 0.1, reaction="u*(1 - u)", diffusion=1, boundary=LETHAL, parameters={"R": 2}
    )
    result = fempop.threshold(scenario, parameter="R", between=(1, 4), at="zero", accuracy=2e-3)
    assert result.summary["threshold"] == approx(jn_zeros(0, 1)[0], rel=2e-3)
    assert result.summary["convergence"]["threshold"] < 2e-3 * 2.41


def test_a_small_round_region_is_refined_with_the_rest():
    """Its mode is J₀ inside and K₀ outside."""

    def mismatch(rate):
        a, b = math.sqrt((1 - rate) / 0.2), math.sqrt((4 + rate) / 0.2)
        return a * j1(a) * k0(b) - b * k1(b) * j0(a)

    domain = {"shape": "square", "side": 8, "regions": {"A": {"disk": [4, 4, 1]}}}
    scenario = one(domain, reaction="where(A, u, -4*u)", diffusion=0.2)
    result = fempop.stability(scenario, at="zero", count=1, accuracy=0.01)
    assert result.summary["eigenvalues"][0][0] == approx(brentq(mismatch, 0, 1), rel=0.01)


def test_the_speed_that_washes_a_population_out():
    scenario = one(
        {"shape": "interval", "length": 100},
        0.1,
        reaction="u*(1 - u)",
        diffusion=0.01,
        velocity=["q"],
        parameters={"q": 0.1},
        boundary={"right": {"u": {"flux": "-q*u"}}},
    )
    result = fempop.threshold(scenario, parameter="q", between=(0.05, 1), at="zero", accuracy=1e-3)
    assert result.summary["threshold"] == approx(0.2, rel=1e-3)


def test_a_steady_boundary_layer_far_thinner_than_the_first_cells():
    """With u = 1 at one side and decay within, the total is √(D/k) for each unit of that side."""
    strip = {"shape": "rectangle", "width": 1, "height": 0.1}
    boundary = {"left": {"u": {"dirichlet": 1}}}
    scenario = one(strip, 0, reaction="-u", diffusion=1e-5, boundary=boundary)
    assert total(fempop.steady(scenario, accuracy=0.01)) == approx(0.1 * 1e-5**0.5, rel=0.01)


def test_a_good_patch_smaller_than_a_cell_is_found():
    """The bound state of a square well, of half-width a and depth r."""
    a, r, d = 0.004, 3, 1e-5
    k = brentq(lambda k: k * np.tan(k * a) - np.sqrt(r / d - k**2), 0, 0.499 * np.pi / a)
    reaction = f"u*({r}*(abs(x - 3.1415) < {a}) - 1)"
    scenario = one({"shape": "interval", "length": 10}, 0, reaction=reaction, diffusion=d)
    result = fempop.stability(scenario, at="zero", count=1, accuracy=0.01)
    assert result.summary["eigenvalues"][0][0] == approx(r - 1 - d * k**2, rel=0.01)


def test_a_release_smaller_than_a_cell_is_found():
    start = "exp(-((x - 31.4)^2 + (y - 27.2)^2)/0.001)"
    scenario = one({"shape": "square", "side": 100}, start, 0.5, reaction="u", diffusion=0.1)
    result = fempop.run(scenario, accuracy=0.01)
    assert total(result) == approx(0.001 * math.pi * math.exp(0.5), rel=0.01)
    assert result["u"].max() == approx(math.exp(0.5) * 0.001 / 0.201, rel=0.02)


def test_the_default_mesh_is_replaced_only_if_it_is_too_coarse():
    result = fempop.run(SLOW_FRONT)
    assert total(result) == approx(SLOW_TOTAL, rel=0.02)
    assert result.summary["accuracy"]["asked"] == 0.02
    assert any("default mesh is too coarse" in text for text in result.summary["notices"])
    gentle = fempop.run(one({"shape": "interval"}, "1 + cos(pi*x)", diffusion=0.1)).summary
    assert gentle["domain"]["cells"] == 200 and "accuracy" not in gentle


def test_a_given_mesh_size_is_kept_and_its_warning_offers_an_accuracy():
    with pytest.warns(FempopWarning) as caught:
        result = fempop.run(SLOW_FRONT.set({"domain.mesh_size": 1}))
    assert any("--accuracy" in str(warning.message) for warning in caught)
    assert result.summary["domain"]["cells"] == 200


def test_the_limit_on_cells_gets_a_warning():
    with pytest.warns(FempopWarning) as caught:
        result = fempop.run(SLOW_FRONT.set({"limits.cells": 150}), accuracy=1e-4)
    assert any("Raise limits.cells" in str(warning.message) for warning in caught)
    assert max(result.summary["accuracy"]["cells"]) <= 150


@pytest.mark.slow
def test_chaos_gets_a_warning():
    """Lorenz's equations, moved so that they stay positive."""
    scenario = fempop.Scenario(
        domain={"shape": "patches", "count": 1},
        terms={"X": "a - 50", "Y": "b - 50"},
        species={
            "a": {"reaction": "10*(Y - X)"},
            "b": {"reaction": "X*(28 - c) - Y"},
            "c": {"reaction": "X*Y - 8*c/3"},
        },
        initial={"a": 51, "b": 51, "c": 20},
        time={"end": 30, "outputs": 10},
    )
    with pytest.warns(FempopWarning, match="was not reached"):
        fempop.run(scenario, accuracy=0.01)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_mesh_of_the_users_own(tmp_path, degree):
    fempop.mesh(one({"shape": "square", "mesh_size": 0.3}), tmp_path)
    domain, solver = {"file": str(tmp_path / "exported.msh")}, {"degree": degree}
    scenario = one(domain, 0, diffusion=1, boundary=LETHAL, solver=solver)
    result = fempop.stability(scenario, at="zero", count=1, accuracy=3e-3)
    assert result.summary["eigenvalues"][0][0] == approx(-2 * math.pi**2, rel=3e-3)


def test_a_sweep_gives_each_case_its_own_meshes(cli, tmp_path):
    scenario = one({"shape": "interval"}, 0, diffusion="D", boundary=LETHAL, parameters={"D": 1})
    (tmp_path / "s.toml").write_text(scenario.to_toml())
    flags = "--study stability --at zero --vary parameters.D=1,2 --accuracy 1e-5 -o out --no-plots"
    cli("sweep", "s.toml", *flags.split())
    table = fempop.load(tmp_path / "out").table
    assert table["growth"] == approx(-(math.pi**2) * table["parameters.D"], rel=1e-5)
    assert (table["estimated_error"] < 1e-5).all()
    assert not json.loads((tmp_path / "out/summary.json").read_text())["warnings"]


@pytest.mark.parametrize("value", [0, -0.1, 1, 5, "high", math.nan])
def test_a_senseless_accuracy_is_refused(value):
    with pytest.raises(InputError, match="accuracy"):
        fempop.run(SLOW_FRONT, accuracy=value)
