"""What puts an answer in doubt reaches the user, and what the solver cannot honour is refused."""

import json
import warnings

import numpy as np
import pytest
from shortcuts import LINE, PATCH, eigenvalues, one

import fempop
from fempop import FempopWarning, SolverError

HARVEST = 'domain.shape = "interval"\nspecies.u.reaction = "-1"\ninitial.u = 0.5\ntime.end = 2'


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_warning_is_printed_once_whatever_is_silenced(cli, tmp_path, ranks):
    (tmp_path / "s.toml").write_text(HARVEST)
    flags = ("--progress", "none", "--no-plots", "-o", "out")
    done = cli("run", "s.toml", *flags, ranks=ranks, env={"PYTHONWARNINGS": "ignore"})
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    (text,) = summary["warnings"]
    assert done.stderr == f"Warning: {text}\n" and "in doubt" in done.stdout
    assert text not in summary["notices"]


def test_python_is_warned_each_time_at_the_users_line():
    with warnings.catch_warnings(record=True, action="default") as caught:
        for _ in range(2):
            fempop.run(one(PATCH, 0.5, reaction="-1"), progress="none")
    assert [(w.category, w.filename) for w in caught] == [(FempopWarning, __file__)] * 2


def test_a_warning_can_be_an_error_on_every_rank(python, tmp_path):
    (tmp_path / "s.toml").write_text(HARVEST)
    script = """
import warnings, fempop
warnings.simplefilter("error", fempop.FempopWarning)
try:
    fempop.run("s.toml")
except fempop.FempopWarning:
    print("caught")
"""
    assert python("-c", script, ranks=2, timeout=120).stdout.count("caught") == 2


def test_a_sweep_counts_and_marks_its_warned_cases():
    scenario = one(PATCH, 0.5, reaction="-h", parameters={"h": 0})
    with pytest.warns(FempopWarning, match="2 of 3 cases") as caught:
        result = fempop.sweep(scenario, vary={"parameters.h": [0.1, 1, 2]})
    assert len(caught) == 1 and result.summary["warned"] == 2
    assert list(result.table["warned"]) == [0, 1, 1]
    assert ["non-negative" in text for text in result.table["warnings"]] == [False, True, True]


@pytest.mark.parametrize(
    "terms",
    [
        {"reaction": "u*(1 - u) - 0.3"},
        {"reaction": "u*(1 - u) - 2*(x < 0.3)", "diffusion": 0.01},
        {"reaction": "-u", "diffusion": 1, "boundary": {"left": {"u": {"flux": -1}}}},
    ],
)
def test_steady_gives_up_on_a_state_that_wants_to_be_negative(terms, tmp_path):
    with pytest.raises(SolverError, match="no non-negative steady state"):
        fempop.steady(one(**terms), tmp_path)
    assert fempop.load(tmp_path).summary["solver"]["steps"] < 500


def test_a_harvest_that_the_stock_can_bear_is_no_fault():
    result = fempop.steady(one(reaction="u*(1 - u) - 0.09", diffusion=1))
    assert result["u"] == pytest.approx(0.9) and result.summary["warnings"] == []


@pytest.mark.parametrize("far_end", [{"flux": 0}, {"dirichlet": 0}])
@pytest.mark.parametrize("end", [70, 200])
def test_measure_says_when_a_front_has_reached_a_wall(far_end, end):
    line = {"shape": "interval", "length": 100, "mesh_size": 0.25}
    terms = {"reaction": "u*(1 - u)", "diffusion": 1, "boundary": {"right": {"u": far_end}}}
    result = fempop.run(one(line, "x < 5", end, time={"outputs": end // 5}, **terms))
    with pytest.warns(FempopWarning, match="reached the wall at x = 100"):
        assert fempop.measure(result)["warnings"]
    free = fempop.measure(result, (20, 40))
    assert free["warnings"] == []
    assert free["species"]["u"]["speed"] == pytest.approx(2 - 1.5 * np.log(2) / 20, rel=0.01)


@pytest.mark.parametrize(
    "petsc",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "preonly", "pc_type": "ilu"},
        {"ksp_type": "richardson", "ksp_max_it": 1},
        {"ksp_rtol": 0.9},
    ],
)
def test_a_solver_that_stops_early_is_held_to_its_true_residual(petsc):
    """No factorisation holds the kernel, so one application of it solves nothing."""
    ring = {**LINE, "length": 20, "periodic": True, "mesh_size": 0.05}
    tables = {"fields": {"U": {"average": "u", "radius": 2}}, "solver": {"petsc": petsc}}
    k = 2 * np.pi * np.arange(1, 40) / 20
    rates = -0.02 * k**2 - np.sinc(2 * k / np.pi)
    scenario = one(ring, 1, 20, reaction="u*(1 - U)", diffusion=0.02, **tables)
    found = fempop.stability(scenario, at="initial", count=1)
    assert eigenvalues(found)[0] == pytest.approx(rates.max(), abs=1e-3)
    wave = f"1 + 1e-4*cos({k[rates.argmax()]}*x)"
    grown = np.ptp(fempop.run(scenario.set({"initial.u": wave}))["u"]) / 2e-4
    assert np.log(grown) / 20 == pytest.approx(rates.max(), abs=1e-3)


def test_steps_with_no_error_control_are_in_doubt():
    petsc = {"ts_type": "beuler", "ts_adapt_type": "none", "ts_dt": 0.5}
    with pytest.warns(FempopWarning, match="ts_adapt_type"):
        fempop.run(one(PATCH, reaction="u", solver={"petsc": petsc}))
