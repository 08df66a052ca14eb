"""No study skips the checks, and an accuracy is certified only for inputs that the meshes hold."""

import math

import numpy as np
import pytest
from pytest import approx
from shortcuts import one

import fempop
from fempop import FempopWarning, Interrupted
from fempop.studies.common.stopping import Stopper


def brusselator(b, season="", **tables):
    """Waves of length 9 grow on its uniform state, and these cells are longer."""
    species = {
        "u": {"reaction": f"2 {season} - {b + 1}*u + u^2*v", "diffusion": 1},
        "v": {"reaction": f"{b}*u - u^2*v", "diffusion": 8},
    }
    domain = {"shape": "interval", "length": 100, "mesh_size": 25}
    return fempop.Scenario(domain=domain, species=species, initial={"u": 2.1, "v": b / 2}, **tables)


@pytest.mark.parametrize(
    ("study", "scenario"),
    [
        (fempop.steady, brusselator(4.5, "+ 0.1*sin(2*pi*t)", time={"period": 1})),
        (fempop.cycle, brusselator(5.2)),
    ],
)
def test_a_pattern_that_the_mesh_hides_over_a_period(study, scenario):
    with pytest.warns(FempopWarning, match="unstable to a pattern of wavelength"):
        study(scenario)


def test_a_release_that_degree_two_cannot_show():
    """It lives, and its two fronts then move at √2/4."""
    allee = {"reaction": "u*(1 - u)*(u - 0.25)", "diffusion": 1, "solver": {"degree": 2}}
    scenario = one({"shape": "interval", "length": 5000}, "abs(x - 2013) < 10", 40, **allee)
    summary = fempop.run(scenario, accuracy=0.02).summary
    assert summary["species"]["u"]["total"] == approx(20 + 40 * math.sqrt(2) / 2, rel=0.04)
    assert "solver.degree is unused" in summary["notices"][0] and not summary["warnings"]


def test_a_narrow_door_is_within_its_estimate():
    """The rate is from an independent solution."""
    disk = {"shape": "disk", "boundaries": {"door": "x > 0 and abs(y) < sin(0.1)"}}
    scenario = one(disk, diffusion=1, boundary={"door": {"u": {"dirichlet": 0}}})
    summary = fempop.stability(scenario, at="zero", count=1, accuracy=0.02).summary
    error = abs(summary["eigenvalues"][0][0] + 0.309707)
    assert error < summary["convergence"]["eigenvalues"][0][0] < 0.02 * 0.31
    with pytest.warns(FempopWarning, match="The fixed value of u ends near"):
        fempop.stability(scenario.set({"domain.mesh_size": 0.2}), at="zero", count=1)


def test_a_hedge_is_no_cause_for_warning_but_a_gap_in_it_is():
    def warnings(diffusion):
        ends = {"left": {"u": {"dirichlet": 0}}, "right": {"u": {"flux": 1}}}
        scenario = one({"shape": "square", "mesh_size": 0.1}, diffusion=diffusion, boundary=ends)
        with pytest.warns(FempopWarning):  # of the jump, which is drawn over a cell
            return " ".join(fempop.steady(scenario).summary["warnings"])

    hedge = "1 - 0.999*(abs(x - 0.2*y - 0.43) < 0.002)"
    assert "diffusion of u" not in warnings(hedge)
    assert "diffusion of u" in warnings(f"{hedge}*(abs(y - 0.513) > 0.002)")


def test_agreement_to_round_off_is_not_claimed():
    scenario = one({"shape": "interval"}, reaction="(x < 0.3) - u", diffusion=1)
    summary = fempop.steady(scenario, accuracy=0.01).summary
    assert summary["species"]["u"]["total"] == approx(0.3)
    assert summary["convergence"]["species"]["u"]["total"] > 1e-10


@pytest.mark.parametrize(("steps", "change"), [(15, 0.01), (130, 0.01), (70, 0.2)])
def test_resuming_does_not_change_an_estimate(tmp_path, monkeypatch, steps, change):
    """The last stop falls among implicit steps, which must start up again."""
    line = {"shape": "interval", "length": 100}
    scenario = one(line, "x < 10", 20, reaction="u*(1 - u)", diffusion=1, time={"outputs": 5})
    whole = fempop.run(scenario, accuracy=0.01).summary
    calls = iter(range(10**9))
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(Stopper, "reason", lambda _: "a test" if next(calls) >= steps else None)
        fempop.run(scenario, tmp_path, accuracy=0.01)
    for _ in range(2):  # the second has nothing left to do
        again = fempop.run(scenario, tmp_path, accuracy=0.01, resume=True).summary
        assert again["accuracy"]["reached"] == approx(whole["accuracy"]["reached"], rel=change)
        assert np.allclose(again["accuracy"]["cells"], whole["accuracy"]["cells"], rtol=0.02)
