import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm, svdvals
from shortcuts import LINE, PATCH, eigenvalues, mean, one

import fempop
from fempop.analysis.orbits.orbit import Shooter

LETHAL = {"all": {"u": {"dirichlet": 0}}}
YEARLY = {"period": 1}
CULL = {"cull": {"every": 1, "set": {"u": "kept*u"}}}


def moving(**tables):
    return one(
        {"shape": "interval", "length": 4, "mesh_size": 0.04},
        0.1,
        reaction="u*(6*cos(2*pi*t)*cos(pi*x/4) - u)",
        diffusion=0.5,
        boundary=LETHAL,
        time=YEARLY,
        **tables,
    )


def moving_exponents():
    """By a sine series, in which the cosine links each term to its neighbours."""
    decay = np.diag(0.5 * (np.arange(1, 13) * math.pi / 4) ** 2)
    links = 3 * (np.eye(12, k=1) + np.eye(12, k=-1))

    def rates(t, v):
        return ((math.cos(math.tau * t) * links - decay) @ v.reshape(12, 12)).ravel()

    end = solve_ivp(rates, (0, 1), np.eye(12).ravel(), rtol=1e-10, atol=1e-13).y[:, -1]
    return np.sort(np.log(np.abs(np.linalg.eigvals(end.reshape(12, 12)))))[::-1]


@pytest.mark.parametrize("preconditioner", ["auto", "multigrid"])
def test_exponents_in_a_habitat_that_moves(preconditioner):
    result = fempop.stability(moving(solver={"preconditioner": preconditioner}), at="zero", count=2)
    assert eigenvalues(result) == approx(moving_exponents()[:2], abs=1.5e-3)


def test_a_run_grows_at_the_exponent():
    scenario = moving().set({"initial.u": 1e-9, "time.end": 12, "time.rtol": 1e-6})
    history = fempop.run(scenario.set({"time.outputs": [11]})).history["u"]
    totals = [history["total"][np.isclose(history["time"], t, rtol=1e-12)][0] for t in (11, 12)]
    found = eigenvalues(fempop.stability(scenario, at="zero", count=1))[0]
    assert math.log(totals[1] / totals[0]) == approx(found, abs=3e-4)


def test_the_seasonal_logistic():
    """Its mean over a period is the mean growth rate, and it recovers at that rate."""
    scenario = one(LINE, 0.01, reaction="u*(0.7 + 3*cos(2*pi*t) - u)", diffusion=0.1, time=YEARLY)
    result = fempop.stability(scenario, count=2)
    assert result.summary["species"]["u"]["total_over_period"] == approx(0.7, rel=1e-3)
    assert eigenvalues(result) == approx([-0.7, -0.7 - 0.1 * math.pi**2], abs=1e-3)
    assert result.times[[0, -1]] == approx([0, 1])


def test_a_yearly_cull():
    scenario = one(PATCH, reaction="u*(1 - u)", events=CULL, parameters={"kept": 0.6}, time=YEARLY)
    result = fempop.stability(scenario, count=1)
    assert mean(result) == approx((0.6 * math.e - 1) / (math.e - 1), rel=1e-4)
    assert eigenvalues(result) == approx([-1 - math.log(0.6)], abs=1e-4)
    for at in ("zero", "steady"):
        found = fempop.threshold(scenario, parameter="kept", between=(0.2, 0.6), at=at)
        assert found.summary["threshold"] == approx(1 / math.e, rel=2e-4)


def test_an_invader_of_a_seasonal_resident():
    scenario = fempop.Scenario(
        domain=LINE,
        parameters={"a": 0.5},
        species={
            "u": {"reaction": "u*(1 + 2*sin(2*pi*t) - u - v)", "diffusion": 1},
            "v": {"reaction": "v*(0.8 - a*u - v)", "diffusion": 1},
        },
        initial={"u": 1, "v": 1},
        time=YEARLY,
    )
    result = fempop.sweep(
        scenario, vary={"parameters.a": [0.5, 1.2]}, study="stability", invader="v", count=1
    )
    assert result.table["v:invasion_rate"] == approx([0.3, -0.4], abs=5e-4)


def test_a_map_that_changes(tmp_path):
    import rasterio

    grid = {"width": 2, "height": 2, "transform": rasterio.Affine(1, 0, -1, 0, -1, 1)}
    with rasterio.open(tmp_path / "r.tif", "w", "GTiff", count=2, dtype="float32", **grid) as file:
        file.write(np.array([2.0, -1.0])[:, None, None] * np.ones((2, 2, 2)))
    growth = {
        "raster": str(tmp_path / "r.tif"),
        "times": [0, 0.25],
        "interpolation": "step",
        "period": 1,
    }
    scenario = one(
        {"shape": "square", "mesh_size": 0.3},
        reaction="r*u",
        diffusion=1,
        parameters={"r": growth},
        time=YEARLY,
    )
    assert eigenvalues(fempop.stability(scenario, at="zero", count=1)) == approx([-0.25], abs=1e-3)


@pytest.mark.parametrize("rate", ["cos(5*t)", "cos(2*pi*t) + t/1000", "(t < 30)", "cos(pi*t)"])
def test_a_wrong_period_is_refused(rate):
    with pytest.raises(
        fempop.InputError, match=r"time\.period: the model does not have this period"
    ):
        fempop.steady(one(PATCH, reaction=f"u*(1 + {rate} - u)", time=YEARLY))


def test_a_two_year_cycle_is_named():
    ricker = {"births": {"every": 1, "set": {"u": "u*exp(2.3*(1 - u))"}}}
    with pytest.raises(fempop.SolverError, match=r"time\.period = 2"):
        fempop.steady(one(PATCH, 0.3, events=ricker, time=YEARLY))


def test_a_threshold_keeps_the_doubts_about_its_periodic_state(monkeypatch):
    monkeypatch.setattr(Shooter, "is_inaccurate", lambda *_: True)
    scenario = one(PATCH, reaction="u*(1 - u)", events=CULL, parameters={"kept": 0.6}, time=YEARLY)
    with pytest.warns(fempop.FempopWarning, match="periodic state did not settle"):
        result = fempop.threshold(scenario, parameter="kept", between=(0.3, 0.4))
    assert "periodic state did not settle" in result.summary["warnings"][0]


@pytest.mark.filterwarnings("error::fempop.FempopWarning")
def test_tiny_multipliers_come_in_order():
    line = {"shape": "interval", "length": 4, "mesh_size": 0.05}
    scenario = one(line, reaction="u*(cos(2*pi*t) - 40)", diffusion=1, time=YEARLY)
    exact = -40 - (np.arange(4) * math.pi / 4) ** 2
    assert eigenvalues(fempop.stability(scenario, at="zero", count=4)) == approx(exact, rel=1e-3)


def test_exponents_that_far_greater_ones_drown_are_left_out():
    """The two halves of a line take turns to be good. Each season is then a symmetric matrix."""
    line = {"shape": "interval", "length": 20, "mesh_size": 0.1}
    growth = "where(mod(t, 10) < 5, 3, -3)*tanh(10 - x)*u"
    result = fempop.stability(
        one(line, reaction=growth, diffusion=0.3, time={"period": 10}), at="zero"
    )
    masses = np.array([0.5, *[1] * 199, 0.5])
    links = (np.eye(201, k=1) + np.eye(201, k=-1)) / np.sqrt(np.outer(masses, masses))
    spread, rates = 30 * (links - 2 * np.eye(201)), np.diag(3 * np.tanh(np.linspace(10, -10, 201)))
    halves = expm(2.5 * (spread + rates)) @ expm(2.5 * (spread - rates))
    found, exact = eigenvalues(result), np.log(svdvals(halves)) / 5
    assert len(found) > 1 and found == approx(exact[: len(found)], abs=5e-3)
    assert not any("flow" in text or "settle" in text for text in result.summary["warnings"])
