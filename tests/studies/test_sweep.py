import resource

import numpy as np
import pytest
from shortcuts import LINE, PATCH, SQUARE, eigenvalues, mean, one

import fempop
from fempop import InputError, Interrupted
from fempop.scenario.ranges import read_ranges

GROWTH = one(reaction="r*u", parameters={"r": 1})
LETHAL = {"all": {"u": {"dirichlet": 0}}}


def test_lists_and_ranges():
    settings = [
        "a=1,2.5",
        "b=0:1:3",
        "c=1:100:3:log",
        "d=max(x, 0),disk",
        "e=[0, 1],[1, 0]",
        "seed=1:3:3",
    ]
    assert list(read_ranges(settings).values()) == [
        [1, 2.5],
        pytest.approx([0, 0.5, 1]),
        pytest.approx([1, 10, 100]),
        ["max(x, 0)", "disk"],
        [[0, 1], [1, 0]],
        [1, 2, 3],
    ]
    with pytest.raises(InputError, match="first:last:count"):
        read_ranges(["a=0:1:0.1"])


def test_a_grid_with_geometry_and_failures():
    scenario = one(reaction="r*u + blow*u^3", parameters={"r": 1, "blow": "r > 5"})
    result = fempop.sweep(scenario, vary={"parameters.r": [-1, 1, 9], "domain.length": [1, 2, -3]})
    table = result.table
    assert list(table["status"]) == ["ok", "ok", "bad input"] * 2 + [
        "failed",
        "failed",
        "bad input",
    ]
    good = table["status"] == "ok"
    assert table["u:total"][good] == pytest.approx(
        (np.exp(table["parameters.r"]) * table["domain.length"])[good], rel=2e-3
    )
    assert "blows up" in table["error"][6]
    assert [path.name for path in result.plot()] == ["sweep.png"]


def test_stability_and_threshold_sweeps():
    scenario = one(
        {**LINE, "mesh_size": 0.01},
        diffusion="D",
        reaction="u",
        parameters={"D": 1},
        boundary=LETHAL,
    )
    vary = {"parameters.D": [0.05, 0.2]}
    table = fempop.sweep(scenario, vary=vary, study="stability", at="zero").table
    assert table["growth"] == pytest.approx(1 - np.pi**2 * table["parameters.D"], abs=1e-3)
    assert list(table["outcome"]) == ["unstable", "stable"]
    table = fempop.sweep(
        scenario,
        vary=vary,
        study="threshold",
        at="zero",
        parameter="domain.length",
        between=(0.5, 2),
    ).table
    assert table["threshold"] == pytest.approx(np.pi * np.sqrt(table["parameters.D"]), rel=1e-3)


def test_seeds_and_text_in_the_table():
    result = fempop.sweep(
        one(), vary={"seed": [1, 2], "initial.u": ["uniform()", "-0 + 1"]}, study="steady"
    )
    assert (
        list(result.table["initial.u"]) == ["uniform()", "'-0 + 1"] * 2
    )  # no formula for a spreadsheet
    assert result.table["u:mean"][0] != pytest.approx(result.table["u:mean"][2])
    assert result.plot()


def test_a_misspelt_key_fails_at_once(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'length'"):
        fempop.sweep(GROWTH, tmp_path / "out", vary={"domain.lenght": range(1, 3000)})
    assert not (tmp_path / "out").exists()


def test_a_stopped_sweep_resumes(tmp_path):
    vary = {"parameters.r": [1, 2, 3]}
    with pytest.raises(Interrupted, match="0 of 3 cases done"):
        fempop.sweep(GROWTH, tmp_path, vary=vary, wall_time=1e-3)
    with pytest.raises(InputError, match="changed: vary.parameters.r"):
        fempop.sweep(GROWTH, tmp_path, vary={"parameters.r": [1, 2, 4]}, resume=True)
    assert fempop.sweep(GROWTH, tmp_path, vary=vary, resume=True).table["u:mean"] == pytest.approx(
        np.exp([1, 2, 3]), rel=3e-3
    )
    finished = (tmp_path / "cases/000000.json").stat().st_mtime_ns
    (tmp_path / "cases/000001.json").rename(
        tmp_path / "cases/000001.claim"
    )  # as a killed job leaves it
    assert fempop.sweep(GROWTH, tmp_path, vary=vary, resume=True).summary["done"] == 3
    assert (tmp_path / "cases/000000.json").stat().st_mtime_ns == finished


@pytest.mark.parametrize("group", [1, 2])
def test_cases_are_shared_among_ranks(cli, tmp_path, group):
    (tmp_path / "s.toml").write_text(GROWTH.to_toml())
    cli(
        "sweep",
        "s.toml",
        "--vary",
        "parameters.r=-1:1:5",
        "--ranks-per-case",
        group,
        "--keep",
        "-o",
        "out",
        ranks=2,
    )
    assert fempop.load(tmp_path / "out").table["u:mean"] == pytest.approx(
        np.exp(np.linspace(-1, 1, 5)), rel=2e-3
    )
    assert fempop.load(tmp_path / "out/cases/000003").summary["ranks"] == group


@pytest.mark.slow
@pytest.mark.parametrize("key", ["parameters.r", "domain.length"])
def test_thousands_of_cases_leak_nothing(key):
    """MPICH has 2,048 communicators, so one leaked for each case would end this."""
    fempop.sweep(GROWTH, vary={key: np.linspace(0.5, 1, 300)})
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    summary = fempop.sweep(GROWTH, vary={key: np.linspace(0.5, 1, 3000)}).summary
    assert (summary["done"], summary["failed"]) == (3000, 0)
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 40_000  # kB


@pytest.mark.parametrize("domain", [SQUARE, {"shape": "disk", "mesh_size": 0.15}])
def test_estimated_errors_match_true_ones(domain):
    result = fempop.stability(
        one(domain, diffusion=1, boundary=LETHAL), at="zero", count=1, check_convergence=True
    )
    exact = -2 * np.pi**2 if domain is SQUARE else -(2.404825558**2)
    assert result.summary["convergence"]["eigenvalues"][0][0] == pytest.approx(
        abs(eigenvalues(result)[0] - exact), rel=0.2
    )


def test_estimated_errors_in_space_and_time():
    result = fempop.run(
        one({**LINE, "mesh_size": 0.1}, "sin(pi*x)", diffusion=0.1, boundary=LETHAL),
        check_convergence=True,
    )
    errors, decay = result.summary["convergence"]["species"]["u"], np.exp(-0.1 * np.pi**2)
    assert errors["max"] == pytest.approx(abs(result["u"].max() - decay), rel=0.2)
    result = fempop.run(
        one(PATCH, end=10, reaction="u", time={"rtol": 1e-3}), check_convergence=True
    )
    assert result.summary["convergence"]["species"]["u"]["mean"] == pytest.approx(
        abs(mean(result) - np.exp(10)), rel=0.3
    )
