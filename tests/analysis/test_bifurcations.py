import numpy as np
import pytest
from shortcuts import LINE, PATCH, mean, one

import fempop
from fempop import InputError, Scenario

PREDATION = {
    "n": {"diffusion": 1, "reaction": "n*(1 - n/K) - n*p/(1 + n)"},
    "p": {"diffusion": 1, "reaction": "n*p/(1 + n) - 0.4*p"},
}


def events(result):
    return [
        (event["kind"], pytest.approx(event["value"], rel=1e-6))
        for event in result.summary["events"]
    ]


@pytest.mark.parametrize("domain", [PATCH, {**LINE, "mesh_size": 0.005}])
def test_rosenzweig_macarthur(domain):
    """Predators invade at K = n* = m/(1 − m), and cycles start at K = 1 + 2n*."""
    scenario = Scenario(
        domain=domain, parameters={"K": 0.5}, species=PREDATION, initial={"n": 1, "p": 1}
    )
    result = fempop.continuation(scenario, parameter="K", to=3)
    assert events(result) == [("branch", 2 / 3), ("hopf", 7 / 3)]
    assert result.summary["events"][1]["frequency"] == pytest.approx(
        np.sqrt(0.4 * 0.6 * (1 - 2 / 7)), rel=1e-5
    )
    coexisting = (result.table["branch"] == 1) & (result.table["event"] == "")
    assert list(result.table["stable"][coexisting][1:] == 1) == list(
        result.table["K"][coexisting][1:] < 7 / 3
    )
    assert fempop.threshold(scenario, parameter="K", between=(1, 4)).summary[
        "threshold"
    ] == pytest.approx(7 / 3, rel=1e-6)


def test_the_bratu_fold_and_a_restart_from_it():
    boundary = {"all": {"u": {"dirichlet": 0}}}
    scenario = one(
        {**LINE, "mesh_size": 0.005},
        0,
        diffusion=1,
        reaction="r*exp(u)",
        parameters={"r": 1},
        boundary=boundary,
    )
    result = fempop.continuation(scenario, parameter="r", to=5)
    ((event,), table) = result.summary["events"], result.table
    assert (event["kind"], event["value"]) == ("fold", pytest.approx(3.513830719, rel=1e-4))
    assert (
        table["stable"][0] == 1 and table["stable"][-1] == 0 and table["r"][-1] == pytest.approx(1)
    )
    lost = fempop.threshold(scenario, parameter="r", between=(1, 5)).summary
    assert (
        lost["threshold"] == pytest.approx(event["value"], rel=1e-5)
        and "not exist" in lost["above"]
    )
    upper = scenario.set({"initial": str(result.directory / table["state"][-1])})
    assert fempop.stability(upper, at="initial").summary["verdict"] == "unstable"


def test_a_pitchfork_with_a_conserved_total():
    """Keller–Segel's uniform state loses stability at χ = 1 + π²."""
    scenario = Scenario(
        model="keller_segel",
        domain={**LINE, "mesh_size": 0.01},
        initial={"u": 1, "v": 1},
        parameters={"chi": 9},
    )
    result = fempop.continuation(scenario, parameter="chi", to=13)
    (event,), table = result.summary["events"], result.table
    assert (event["kind"], event["value"]) == ("branch", pytest.approx(1 + np.pi**2, rel=2e-4))
    assert table["u:total"] == pytest.approx(1, abs=1e-8)
    for branch in (1, 2):
        assert table["u:max"][table["branch"] == branch][-1] > 1.5


def test_a_periodic_pattern_is_followed_though_it_can_slide():
    fields = {"U": {"average": "u", "radius": 0.7}}
    scenario = one(
        {**LINE, "periodic": True},
        diffusion="D",
        reaction="u*(1 - U)",
        fields=fields,
        parameters={"D": 0.007},
    )
    result = fempop.continuation(scenario, parameter="D", to=0.004)
    onset = -np.sin(1.4 * np.pi) / (1.4 * np.pi) / (2 * np.pi) ** 2
    assert [event["value"] for event in result.summary["events"]] == pytest.approx(
        [onset], rel=5e-3
    )
    end = np.flatnonzero(result.table["branch"] == 1)[-1]
    reached = fempop.steady(
        scenario.set({"parameters.D": 0.004, "initial.u": "1 + 0.1*cos(2*pi*x)"})
    )
    assert result.table["u:mean"][end] == pytest.approx(mean(reached), rel=1e-5)


def test_a_cusp_in_closed_form():
    """a + b w − w³ has its folds on 27a² = 4b³."""
    scenario = one(PATCH, 1, reaction="a + b*(u - 2) - (u - 2)^3", parameters={"a": -1, "b": 1})
    summary = fempop.continuation(scenario, parameter="a", to=1, fold=("b", -1, 2)).summary
    assert [event["value"] for event in summary["events"]] == pytest.approx(
        np.array([1, -1]) * (4 / 27) ** 0.5
    )
    a, b = np.transpose(summary["fold_curves"][0]["points"])
    assert 27 * a**2 == pytest.approx(4 * b**3, abs=1e-6)
    assert summary["cusps"] == [pytest.approx({"a": 0, "b": 0}, abs=1e-6)]


def test_a_stalled_branch_keeps_what_it_found():
    scenario = one(PATCH, 1, reaction="1 + sqrt(abs(p) - 0.25) - u", parameters={"p": 1})
    result = fempop.continuation(scenario, parameter="p", to=-1)
    assert "stalled at p = 0.25" in result.summary["warnings"][0]
    assert (result.table["u:mean"] - 1) ** 2 + 0.25 == pytest.approx(result.table["p"])


@pytest.mark.parametrize("at", ["zero", "steady"])
def test_a_bracket_with_no_change_says_so(at):
    with pytest.raises(
        InputError, match="nothing changes as parameters.r goes from 1 to 2: at 1, "
    ):
        fempop.threshold(
            one(diffusion=1, reaction="u*(r - u)", parameters={"r": 1}),
            parameter="r",
            between=(1, 2),
            at=at,
        )


def test_parameters_that_cannot_be_followed():
    scenario = one({**LINE, "length": "L"}, reaction="u*(r - u)", parameters={"L": 1, "r": 1})
    with pytest.raises(InputError, match="shapes the domain"):
        fempop.continuation(scenario, parameter="L", to=2)
    with pytest.raises(InputError, match="Did you mean 'r'"):
        fempop.continuation(scenario, parameter="R", to=2)


def test_the_threshold_of_a_state_that_is_not_steady_is_flagged():
    scenario = one(PATCH, 1, reaction="u*(r - u)", parameters={"r": 1})
    with pytest.warns(fempop.FempopWarning, match="not steady"):
        fempop.threshold(scenario, parameter="r", between=(1, 3), at="initial")
