"""The mesh's error in eigenvalues, thresholds and events, against closed forms."""

import re

import numpy as np
import pytest
from scipy.optimize import brentq
from shortcuts import eigenvalues, one

import fempop
from fempop import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::fempop.FempopWarning")
LETHAL = {"all": {"u": {"dirichlet": 0}}}


def line(size, length=1):
    return {"shape": "interval", "length": length, "mesh_size": size}


def estimate(result):
    return float(re.findall(r"off by about (\d+)%", result.summary["warnings"][0])[0]) / 100


def patch(size, rate=0):
    return one(
        line(size), diffusion=1, reaction="r*u*(1 - u)", boundary=LETHAL, parameters={"r": rate}
    )


def test_the_estimate_is_the_error_of_a_sine():
    result = fempop.stability(patch(0.2), at="zero", count=1)
    assert estimate(result) == pytest.approx(1 + eigenvalues(result)[0].real / np.pi**2, abs=0.01)
    assert fempop.stability(patch(0.05), at="zero", count=1).summary["warnings"] == []


def test_the_last_eigenvalue_is_the_first_to_be_spoilt():
    (text,) = fempop.stability(patch(0.05), at="zero", count=5).summary["warnings"]
    assert "eigenvalue 5" in text


def test_a_verdict_that_the_mesh_decides():
    result = fempop.stability(patch(0.05, 0.999 * np.pi**2), at="zero", count=1)
    assert result.summary["verdict"] == "unstable"
    assert "sign is in doubt" in result.summary["warnings"][0]


@pytest.mark.parametrize(("size", "warned"), [(0.5, True), (0.07, True), (0.01, False)])
def test_a_long_river(size, warned):
    outflow = {"right": {"u": {"flux": "-0.3*u"}}}
    river = one(line(size, 50), diffusion=0.01, velocity=[0.3], reaction="u", boundary=outflow)
    result = fempop.stability(river, at="zero", count=1)
    assert (abs(eigenvalues(result)[0] + 1.25) > 0.02) == warned
    assert any("Péclet" in text for text in result.summary["warnings"]) == warned


def test_a_refuge_between_the_nodes():
    """The mode is cos inside the refuge, and cosh outside it."""

    def mismatch(rate):
        a, b = np.sqrt(29.9 - rate), np.sqrt(rate + 0.1)
        return a * np.tan(0.02 * a) - b * np.tanh(2.48 * b)

    scenario = one(line(0.11, 5), diffusion=1, reaction="u*(30*(abs(x - 2.5) < 0.02) - 0.1)")
    summary = fempop.stability(scenario, at="zero", count=1).summary
    assert summary["eigenvalues"][0][0] == pytest.approx(brentq(mismatch, 0, 1), rel=0.02)
    assert summary["warnings"] == []


def test_a_refuge_that_holds_a_population_within_one_cell():
    scenario = one(line(1, 5), diffusion=1e-4, reaction="u*(30*(abs(x - 2.5) < 0.02) - 2)")
    summary = fempop.stability(scenario, at="zero", count=1).summary
    assert summary["verdict"] == "stable"  # by the cell's mean, though the refuge itself grows
    assert "has a feature near x = " in " ".join(summary["warnings"])


@pytest.mark.parametrize("size", [0.25, 0.05])
def test_a_threshold_and_a_branch_point(size):
    found = fempop.threshold(patch(size, 5), parameter="r", between=(5, 15), at="zero")
    branch = fempop.continuation(patch(size, 5), parameter="r", to=11, at="zero", switch=False)
    if size < 0.1:
        assert found.summary["warnings"] == branch.summary["warnings"] == []
    else:
        assert estimate(found) == pytest.approx(1 - found.summary["threshold"] / np.pi**2, abs=0.01)
        assert "the event there may be off" in branch.summary["warnings"][0]


def test_a_turing_instability_that_the_mesh_cannot_show():
    species = {
        "u": {"reaction": "0.1 - u + u^2*v", "diffusion": 1e-3},
        "v": {"reaction": "0.9 - u^2*v", "diffusion": 0.02},
    }
    scenario = Scenario(domain=line(0.5, 4), species=species, initial={"u": 1, "v": 0.9})
    result = fempop.stability(scenario, at="initial", count=1)
    assert result.summary["verdict"] == "stable"
    assert "looks more stable than it is" in result.summary["warnings"][0]
    plane = scenario.set({"domain": {"shape": "square", "mesh_size": 0.08}})
    assert "modes near a wavenumber" in fempop.dispersion(plane).summary["warnings"][0]
