import numpy as np
import pytest
from pytest import approx
from shortcuts import LINE, PATCH, mean, one

import fempop
from fempop.papers.lab import SCENARIOS

LETHAL = {"all": {"u": {"dirichlet": 0}}}


def listed(result, key="mean"):
    return np.array(
        [[each[key] for each in s["species"].values()] for s in result.summary["states"]]
    )


def test_both_states_of_bratu():
    result = fempop.states(
        one({"shape": "interval"}, 0, reaction="exp(u)", diffusion=1, boundary=LETHAL)
    )
    assert listed(result, "max").ravel() == approx([0.140539, 4.091467], rel=2e-4)
    assert [s["verdict"] for s in result.summary["states"]] == ["stable", "unstable"]
    assert any("search" in text for text in result.summary["notices"])


def test_every_state_of_chafee_and_infante():
    """Between the second and the third eigenvalue, there are the three uniform states and two
    pairs. Only the pair with one interface are mirror images."""
    scenario = one(LINE, reaction="240*u*(1 - u)*(u - 0.5)", diffusion=1).set(
        {"domain.mesh_size": 0.01}
    )
    table = fempop.states(scenario).table
    assert list(table["unstable_modes"]) == [0, 0, 1, 1, 2, 2, 3]
    assert list(table["group"]) == [0, 1, 2, 2, 3, 4, 5]


def test_copies_that_only_slide_are_one_state():
    ring = {"shape": "interval", "periodic": True, "mesh_size": 0.01}
    table = fempop.states(one(ring, reaction="240*u*(1 - u)*(u - 0.5)", diffusion=1)).table
    assert list(table["unstable_modes"]) == [0, 0, 1, 3]


def test_set_q_has_three_equilibria_beside_zero():
    scenario = fempop.Scenario.load(SCENARIOS / "switching_dumbbell.toml").set({"domain": PATCH})
    found = sorted(map(tuple, listed(fempop.states(scenario.set({"initial": {"u": 1, "v": 1}})))))
    expected = [(0, 0), (0.015267, 0.932161), (0.305547, 0.232424), (0.939955, 0.013492)]
    assert np.array(found) == approx(np.array(expected), abs=1e-6)


@pytest.mark.filterwarnings("ignore::fempop.FempopWarning")  # the mesh is coarse
@pytest.mark.parametrize(
    "name", ["switching_dumbbell", pytest.param("figure_04_dumbbell", marks=pytest.mark.slow)]
)
def test_one_species_in_each_lobe_is_found_with_no_hint(name):
    scenario = fempop.Scenario.load(SCENARIOS / f"{name}.toml").set({"domain.mesh_size": 0.07})
    hinted = fempop.steady(scenario)
    result = fempop.states(scenario.set({"initial": dict.fromkeys(hinted.species, 0.5)}), count=10)
    gaps = np.abs(listed(result) - [mean(hinted, each) for each in hinted.species]).max(axis=1)
    pair = [
        s
        for s, gap in zip(result.summary["states"], gaps, strict=True)
        if gap < 2e-3 and s["verdict"] == "stable"
    ]
    assert len(pair) == 2 and pair[0]["group"] == pair[1]["group"] and gaps.min() < 1e-6
    again = fempop.stability(
        scenario.set({"initial": str(result.directory / pair[0]["state"])}), at="initial"
    )
    assert again.summary["eigenvalues"][0][0] == approx(pair[0]["growth"], rel=1e-5)


def test_no_state():
    with pytest.raises(fempop.SolverError, match="There may be none"):
        fempop.states(one(PATCH, reaction="1 + u^2"))
