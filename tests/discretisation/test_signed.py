"""Variables that may be negative."""

import math

import numpy as np
import pytest
from pytest import approx
from shortcuts import LINE, eigenvalues, one

import fempop
from fempop import FempopWarning, InputError, Scenario
from fempop.pictures.states import scales

pytestmark = pytest.mark.filterwarnings("error::fempop.FempopWarning")


def signed(*arguments, **terms):
    return one(*arguments, **terms).set({"species.u.signed": True})


@pytest.mark.parametrize("solver", [{}, {"preconditioner": "coupled"}, {"degree": 2}], ids=str)
def test_an_oscillation_through_zero(solver):
    species = {
        n: {"reaction": f, "diffusion": 0.1, "signed": True} for n, f in (("u", "-v"), ("v", "u"))
    }
    initial = {"u": "cos(pi*x)", "v": 0}
    result = fempop.run(
        Scenario(domain=LINE, species=species, initial=initial, time={"end": 3}, solver=solver)
    )
    exact = np.cos(np.pi * result.points[:, 0]) * math.exp(-0.3 * math.pi**2)
    assert result["u"] == approx(exact * math.cos(3), abs=2e-4)
    assert result.summary["species"]["u"]["limited_mass"] == 0
    assert scales(result)["u"].get_clim() == approx((-1, 1))
    assert result.plot()


def test_the_kink_of_allen_and_cahn_to_an_accuracy():
    ends = {"left": {"u": {"dirichlet": -1}}, "right": {"u": {"dirichlet": 1}}}
    line = {"shape": "interval", "length": 8}
    result = fempop.steady(
        signed(line, "x/4 - 1", reaction="u - u^3", diffusion=0.5, boundary=ends), accuracy=1e-3
    )
    assert result["u"] == approx(np.tanh(result.points[:, 0] - 4), abs=5e-3)


def test_a_negative_front_is_the_mirror_of_a_positive_one():
    line, terms = {"shape": "interval", "length": 400}, {"reaction": "u - u^3", "diffusion": 1}
    totals = [
        fempop.run(scenario, accuracy=0.01).summary["species"]["u"]["total"]
        for scenario in (signed(line, "-(x < 5)", 50, **terms), one(line, "x < 5", 50, **terms))
    ]
    assert totals[0] == approx(-totals[1], rel=0.005)


def test_both_prongs_of_a_pitchfork_are_followed():
    scenario = signed(initial=0, reaction="r*u - u^3", diffusion=1, parameters={"r": -1})
    table = fempop.continuation(scenario, parameter="r", to=1).table
    assert sorted(table["u:mean"][table["r"] == 1]) == approx([-1, 0, 1], abs=1e-8)


def test_a_threshold_beyond_which_the_state_is_negative():
    scenario = signed(initial=1, reaction="p + u - u^3/3", diffusion=1, parameters={"p": 0})
    result = fempop.threshold(scenario.set({"initial.u": -2}), parameter="p", between=(0, 1))
    assert result.summary["threshold"] == approx(2 / 3, abs=1e-4)


def test_fitzhugh_nagumo_at_rest():
    species = {
        "u": {"reaction": "u - u^3/3 - w", "diffusion": 1, "signed": True},
        "w": {"reaction": "0.08*(u + 0.7 - 0.8*w)", "signed": True},
    }
    scenario = Scenario(domain=LINE, species=species, initial={"u": -1, "w": -0.5})
    (u,) = (root.real for root in np.roots([-1 / 3, 0, -0.25, -0.875]) if abs(root.imag) < 1e-9)
    (entry,) = fempop.dispersion(scenario).summary["equilibria"]
    assert list(entry["state"].values()) == approx([u, (u + 0.7) / 0.8])
    exact = np.linalg.eigvals([[1 - u**2, -1], [0.08, -0.064]])
    assert complex(*entry["eigenvalues"][0]) == approx(exact[0])
    result = fempop.stability(scenario.set({"species.w.diffusion": 1}), count=2)
    assert eigenvalues(result) == approx(exact) and not result.summary["invasion_rates"]


def test_the_messages_about_sign_point_to_it():
    with pytest.warns(FempopWarning, match="signed = true"):
        fempop.run(one(end=3, reaction="-1"))
    with pytest.raises(InputError, match="signed = true"):
        fempop.run(one(initial=-1))
