"""Round-off, and densities too small to follow, decide nothing without a warning."""

import contextlib

import numpy as np
import pytest
from pytest import approx
from shortcuts import PATCH, one

import fempop
from fempop import FempopWarning

pytestmark = pytest.mark.filterwarnings("error::fempop.FempopWarning")
ROUND_OFF, RECOVERED = "errors as small as round-off", "could have recovered"


def line(length, size):
    return {"shape": "interval", "length": length, "mesh_size": size}


def brusselator(domain, u, end, **tables):
    """Its uniform state (2, 2.25) is stable to uniform changes, and unstable to patterns."""
    species = {
        "u": {"reaction": "2 - 5.5*u + u^2*v", "diffusion": 1},
        "v": {"reaction": "4.5*u - u^2*v", "diffusion": 8},
    }
    initial, time = {"u": u, "v": 2.25}, {"end": end, "outputs": 2}
    return fempop.Scenario(domain=domain, species=species, initial=initial, time=time, **tables)


@pytest.mark.parametrize(
    ("size", "tables"),
    [(0.25, {}), (0.02, {}), (0.5, {"solver": {"degree": 2}})],
    ids=["explicit", "stiff", "degree 2"],
)
def test_a_front_into_an_unstable_state_goes_as_one_into_empty_land(size, tables):
    """With w = 0.3 − u, the two are one equation."""
    domain, terms = line(150, size), {"diffusion": 1, **tables}
    into_u = fempop.run(one(domain, "0.3*(x > 10.1)", 60, reaction="-u*(1 - u/0.3)", **terms))
    into_w = fempop.run(one(domain, "0.3*(x <= 10.1)", 60, reaction="u*(1 - u/0.3)", **terms))
    assert 0.3 - into_u["u"] == approx(into_w["u"], abs=1e-3)


@pytest.mark.slow
def test_an_estimated_error_includes_the_end_of_such_a_tail():
    land, terms = {"shape": "interval", "length": 300}, {"end": 100, "diffusion": 1}
    into_w = fempop.run(one(land, "x <= 10.1", reaction="u*(1 - u)", **terms), accuracy=3e-5)
    scenario = one(land, "x > 10.1", reaction="-u*(1 - u)", **terms)
    summary = fempop.run(scenario, accuracy=0.01).summary
    exact = 300 - into_w.summary["species"]["u"]["total"]
    assert abs(summary["species"]["u"]["total"] / exact - 1) < summary["accuracy"]["reached"]
    with pytest.warns(FempopWarning, match="Round-off ends the tail"):
        fempop.run(scenario, accuracy=5e-4)


def test_land_at_rest_stays_so_and_a_real_seed_grows():
    assert fempop.run(brusselator(line(30, 0.25), 2, 60))["u"] == approx(2, abs=1e-12)
    assert np.ptp(fempop.run(brusselator(line(30, 0.25), "normal(2, 1e-7)", 60))["u"]) > 1


def test_a_real_front_is_no_cause_for_alarm_however_slowly_its_tail_rises():
    terms = {"reaction": "-u*(1 - u)", "diffusion": 1, "velocity": -1}
    upstream = {"right": {"u": {"dirichlet": 1}}}
    result = fempop.run(one(line(80, 0.1), "x > 10", 50, boundary=upstream, **terms))
    assert result["u"].max() == approx(1)


@pytest.mark.parametrize(
    "scenario",
    [
        brusselator(line(30, 0.25), "normal(2, 1e-14)", 50, solver={"preconditioner": "coupled"}),
        one(line(600, 0.5), "1 - exp(-0.1*x)", 40, reaction="-u*(1 - u)", diffusion=1),
        brusselator({"shape": "square", "side": 6, "mesh_size": 0.3}, 2.1, 60),
    ],
    ids=["faint seed", "shallow tail", "uniform start"],
)
def test_an_outcome_that_round_off_decides_is_warned_of(scenario):
    with pytest.warns(FempopWarning) as caught:
        fempop.run(scenario)
    assert any(ROUND_OFF in str(each.message) for each in caught)


def test_steady_warns_of_it_too():
    scenario = one(line(600, 0.5), "1 - exp(-0.1*x)", reaction="-u*(1 - u)", diffusion=1)
    # The sign of the round-off, and so the processor, decides whether u then dies or blows up.
    with pytest.warns(FempopWarning, match=ROUND_OFF), contextlib.suppress(fempop.SolverError):
        fempop.steady(scenario)


def test_a_species_comes_through_a_deep_winter():
    scenario = one(PATCH, 1, 24, reaction="u*where(t < 12, -10, 10)", time={"outputs": 200})
    assert fempop.run(scenario)["u"] == approx(1, rel=0.02)


@pytest.mark.parametrize(
    ("study", "time"),
    [(fempop.run, {}), (fempop.run, {"atol": 1e-9}), (fempop.steady, {"period": 2})],
)
def test_a_winter_too_deep_to_follow_is_warned_of(study, time):
    scenario = one(PATCH, 1, 2, reaction="u*(where(mod(t, 2) < 1, -800, 900) - u)", time=time)
    with pytest.warns(FempopWarning, match=RECOVERED):
        study(scenario)


@pytest.mark.slow
def test_the_cure_lets_a_predator_wait_for_its_prey():
    """The prey is 1 − exp(−t/50), so the predator's logarithm is 2t − 400 n."""
    scenario = fempop.Scenario(
        domain=PATCH,
        species={"n": {"reaction": "0.02*(1 - n)"}, "p": {"reaction": "p*(8*n - 6)"}},
        initial={"n": 0, "p": 1},
        time={"end": 196, "outputs": 2},
    )
    with pytest.warns(FempopWarning, match=f"p {RECOVERED}"):
        fempop.run(scenario)
    exact = np.exp(2 * 196 - 400 * (1 - np.exp(-3.92)))
    followed = fempop.run(scenario.set({"time.atol": 0, "time.rtol": 2e-5}))
    assert followed["p"] == approx(exact, rel=0.02)


@pytest.mark.parametrize(
    "tables",
    [
        {"reaction": "u*(2 + 3*sin(t))", "boundary": {"all": {"u": {"dirichlet": 0}}}},
        {
            "reaction": "u*where(t < 30, -10, 1 - u)",
            "events": {"release": {"at": 35, "set": {"u": "u + 0.1"}}},
        },
    ],
    ids=["lost over the edge", "restocked"],
)
def test_a_species_that_is_gone_for_good_gets_only_a_notice(tables):
    scenario = one(line(1, 0.1), "sin(pi*x)", 60, diffusion=1, time={"rtol": 1e-3}, **tables)
    summary = fempop.run(scenario).summary
    assert "no longer followed" in " ".join(summary["notices"])


def test_both_warnings_on_two_ranks(python):
    script = """
import fempop
def warnings(reaction, initial, end):
    domain = {"shape": "interval", "length": 600, "mesh_size": 0.5}
    species, time = {"u": {"reaction": reaction, "diffusion": 1}}, {"end": end, "atol": 1e-12}
    scenario = fempop.Scenario(domain=domain, species=species, initial={"u": initial}, time=time)
    return fempop.run(scenario.set({"time.outputs": 2})).summary["warnings"]
print(warnings("-u*(1 - u)", "1 - exp(-0.1*x)", 25), warnings("u*where(t < 3, -10, 10)", 1, 6))
"""
    printed = python("-c", script, ranks=2).stdout
    assert printed.count(ROUND_OFF) == printed.count(RECOVERED) == 2
