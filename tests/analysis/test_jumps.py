"""A change of sign is reported as a bifurcation only if growth passes through zero there."""

import numpy as np
import pytest
from shortcuts import LINE, PATCH, one

import fempop

pytestmark = pytest.mark.filterwarnings("error::fempop.FempopWarning")


def switch(reaction="u*(where(r > 1.3, r, r - 2) - u)", **tables):
    return one(diffusion=1, reaction=reaction, parameters={"r": 1}, **tables)


@pytest.mark.parametrize(
    "how", [{"at": "zero"}, {"at": "initial"}, {"at": "steady"}, {"at": "steady", "invader": "u"}]
)
def test_a_jump_is_not_taken_for_a_threshold(how):
    with pytest.warns(fempop.FempopWarning, match="jumps from -0.7 to 1.3 at parameters.r = 1.3,"):
        fempop.threshold(switch(initial=0), parameter="r", between=(1, 2), **how)


def test_a_steep_root_is_not_taken_for_a_jump():
    scenario = switch("u*(tanh(1000*(r - 1.3)) - u)")
    found = fempop.threshold(scenario, parameter="r", between=(1, 2), at="zero")
    assert found.summary["threshold"] == pytest.approx(1.3)


def test_a_state_that_jumps_is_not_said_to_end():
    species = {"u": {"reaction": "where(r > 1.3, 9, 1) - u"}, "v": {"reaction": "v*(u - 2)"}}
    scenario = fempop.Scenario(
        domain=PATCH, species=species, parameters={"r": 1}, initial={"u": 1, "v": 1}
    )
    with pytest.raises(fempop.SolverError, match="no eigenvalue nears zero"):
        fempop.threshold(scenario, parameter="r", between=(1, 2), invader="v")


def test_a_critical_length_is_a_root_though_each_length_has_its_own_mesh():
    scenario = one(LINE, diffusion=1, reaction="u", boundary={"all": {"u": {"dirichlet": 0}}})
    found = fempop.threshold(scenario, parameter="domain.length", between=(2, 5), at="zero")
    assert found.summary["threshold"] == pytest.approx(np.pi, rel=1e-4)


def test_a_jump_is_no_event_on_a_branch():
    with pytest.warns(fempop.FempopWarning, match="growth jumps at r = 1.3 "):
        result = fempop.continuation(switch(), parameter="r", to=2, at="zero")
    assert result.summary["events"] == []


@pytest.mark.filterwarnings("ignore:.*mesh")
def test_a_branch_with_too_many_unstable_modes_says_so():
    scenario = one(LINE, diffusion=1e-6, reaction="u*(r - u)", parameters={"r": 1})
    with pytest.warns(fempop.FempopWarning, match="too many modes are unstable .* r = 1 to 2,"):
        fempop.continuation(scenario, parameter="r", to=2, at="zero")
