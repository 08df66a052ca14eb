import json
import math

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats
from shortcuts import PATCH

import fempop
from fempop.storage.frames import read_frame
from fempop.storage.reader import read_table

TIMES = np.repeat([0.5, 1, 1.5, 2, 2.5, 3], 8)


def written(path, **columns):
    rows = zip(*columns.values(), strict=True)
    path.write_text(
        "\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]) + "\n"
    )
    return str(path)


def growth(folder, values, noise, expected="u", times=TIMES, columns=None, **keys):
    """u = n exp(rt)."""
    file = written(folder / "seen.csv", t=times, seen=values, **(columns or {}))
    return fempop.Scenario(
        domain=PATCH,
        parameters={"r": 0.2, "n": 3},
        species={"u": {"reaction": "r*u"}},
        initial={"u": "n"},
        fit={"r": [-1, 2], "n": [0.1, 100]},
        observations={
            "a": {"file": file, "value": "seen", "expected": expected, "noise": noise, **keys}
        },
    )


def estimates(result, key="value"):
    return np.array([entry[key] for entry in result.summary["estimates"].values()])


LAWS = {
    "normal": lambda mean, s: stats.norm(mean, s),
    "lognormal": lambda mean, s: stats.lognorm(s / 4, scale=mean),
    "poisson": lambda mean, s: stats.poisson(mean),
    "negative_binomial": lambda mean, s: stats.nbinom(2 * s, 2 * s / (2 * s + mean)),
    "binomial": lambda mean, s: stats.binom(5, 1 - np.exp(-mean / 20)),
}


@pytest.mark.parametrize("noise", LAWS)
def test_each_noise_against_scipy(tmp_path, noise):
    y = LAWS[noise](5 * np.exp(0.6 * TIMES), 2).rvs(random_state=3)
    has_scale = noise not in ("poisson", "binomial")

    def misfit(z):
        law = LAWS[noise](z[1] * np.exp(z[0] * TIMES), z[2])
        return -(
            law.logpmf(y) if hasattr(law, "logpmf") and "normal" not in noise else law.logpdf(y)
        ).sum()

    exact = optimize.minimize(
        misfit, [0.6, 5, 2], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}
    )
    keys = {"expected": "1 - exp(-u/20)", "visits": 5} if noise == "binomial" else {}
    result = fempop.fit(growth(tmp_path, y, noise, **keys), starts=2)
    assert estimates(result) == approx(exact.x[:2], rel=3e-3)
    assert result.summary["log_likelihood"] == approx(-exact.fun, abs=1e-3)
    assert result.summary["aic"] == approx(2 * exact.fun + 4 + 2 * has_scale, abs=2e-3)


def test_errors_and_profiles_are_those_of_a_regression(tmp_path):
    """With lognormal noise, the model is a straight line through the logarithms."""
    y = 5 * np.exp(0.6 * TIMES + np.random.default_rng(1).normal(0, 0.3, len(TIMES)))
    line, t = stats.linregress(TIMES, np.log(y)), stats.t.ppf(0.975, len(y) - 2)
    ends = t * np.array([-1, 1])
    intervals = [
        line.slope + ends * line.stderr,
        np.exp(line.intercept + ends * line.intercept_stderr),
    ]
    for profile in (False, True):
        result = fempop.fit(growth(tmp_path, y, "lognormal"), starts=1, profile=profile)
        assert estimates(result, "error") == approx(
            [line.stderr, math.exp(line.intercept) * line.intercept_stderr], rel=3e-3
        )
        assert estimates(result, "interval") == approx(np.array(intervals), rel=2e-3)
    assert result.summary["correlations"]["r"]["n"] == approx(
        -TIMES.mean() / np.mean(TIMES**2) ** 0.5, abs=1e-3
    )


def test_a_forecast_a_hold_out_and_the_fitted_scenario(tmp_path):
    y = 5 * np.exp(0.6 * TIMES + np.random.default_rng(2).normal(0, 0.3, len(TIMES)))
    early = TIMES <= 2
    (slope, level), covariance = np.polyfit(TIMES[early], np.log(y[early]), 1, cov=True)
    middle, error = level + 4 * slope, math.sqrt([4, 1] @ covariance @ [4, 1])
    scenario = growth(tmp_path, y, "lognormal").set(
        {"time.end": 4, "arrival.u": math.exp(middle + error)}
    )
    result = fempop.fit(scenario, starts=1, hold_out=2, draws=64)
    summary = result.summary
    assert np.log(summary["forecast"]["species"]["u"]["interval"]) == approx(
        middle + 1.96 * error * np.array([-1, 1]), abs=0.25 * error
    )
    assert read_frame(result.directory / "forecast.vtu")["u:presence"][0] == approx(0.159, abs=0.04)
    spread = np.std(np.log(y[early]) - level - slope * TIMES[early])
    score = (
        stats.lognorm(spread, scale=np.exp(level + slope * TIMES[~early])).logpdf(y[~early]).sum()
    )
    flat = (
        stats.lognorm(np.log(y[early]).std(), scale=np.exp(np.log(y[early]).mean()))
        .logpdf(y[~early])
        .sum()
    )
    assert summary["hold_out"]["log_likelihood"] == approx(score, abs=0.1)
    assert summary["hold_out"]["constant_log_likelihood"] == approx(flat)
    assert not summary["warnings"]
    again = fempop.run(result.directory / "fitted.toml")
    assert again.summary["species"]["u"]["total"] == approx(math.exp(middle), rel=5e-3)
    assert {"fit.png", "residuals.png", "forecast.png"} <= {path.name for path in result.plot()}
    assert read_table(result, "forecast.csv")["time"][-1] == approx(4)


def test_a_release_and_detection_from_two_tables(tmp_path):
    """With no noise, and a disk whose place and size are unknown. Diffusion has a closed form."""
    t, x = (each.ravel() for each in np.meshgrid([0.5, 1, 2], np.linspace(4, 16, 13)))
    edges = [(x - 9.3 + side * 1.4) / np.sqrt(2 * 0.7 * t) for side in (1, -1)]
    u = stats.norm.cdf(edges[0]) - stats.norm.cdf(edges[1])
    census = {
        "file": written(tmp_path / "all.csv", t=[1, 2], n=[2.8, 2.8]),
        "region": "all",
        "expected": "total_u",
    }
    traps = {
        "file": written(tmp_path / "traps.csv", t=t, x=x, n=0.3 * (1 + t) * u, effort=1 + t),
        "expected": "q*effort*u",
    }
    scenario = fempop.Scenario(
        domain={"shape": "interval", "length": 20},
        parameters={"D": 2, "x0": 10.5, "R": 1, "q": 0.5},
        species={"u": {"diffusion": "D"}},
        initial={"u": "abs(x - x0) < R"},
        fit={"D": [0.1, 10], "x0": [5, 15], "R": [0.3, 3], "q": [0, 1]},
        observations={
            name: {**each, "value": "n", "noise": "normal", "spread": 0.01}
            for name, each in {"census": census, "traps": traps}.items()
        },
    )
    with fempop.errors.silenced():
        assert estimates(fempop.fit(scenario, starts=1)) == approx([0.7, 9.3, 1.4, 0.3], rel=5e-3)


def counts(folder, seed=0, **keys):
    y = np.random.default_rng(seed).poisson(5 * np.exp(0.6 * TIMES))
    return growth(folder, y, "poisson", **keys)


def test_warnings(tmp_path):
    def warns(words, scenario, **arguments):
        with pytest.warns(fempop.FempopWarning) as caught:
            result = fempop.fit(scenario, **{"starts": 1, **arguments})
        assert any(words in str(each.message) for each in caught)
        return result

    assert not fempop.fit(counts(tmp_path), starts=2).summary["warnings"]
    warns("r is at its bound, 0.4", counts(tmp_path).set({"fit.r": [0, 0.4]}))
    tied = counts(tmp_path).set(
        {"observations.a.expected": "q*u", "parameters.q": 1, "fit.q": [0.1, 10]}
    )
    errors = estimates(warns("cannot tell apart n and q", tied, starts=3), "error")
    assert errors[0] > 0 and list(errors[1:]) == [None, None]
    mirrored = counts(tmp_path).set({"species.u.reaction": "r^2*u", "fit.r": [-1.5, 1.5]})
    optima = warns("several optima", mirrored, starts=5).summary["optima"]
    assert optima[0]["values"]["r"] == approx(-optima[1]["values"]["r"], rel=1e-2)
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + 5 * np.exp(0.6 * np.tile(TIMES, 5))))
    warns("overdispersed", growth(tmp_path, y, "poisson", times=np.tile(TIMES, 5)))
    t = np.linspace(0, 3, 60)
    warns("correlated", growth(tmp_path, 5 * np.exp(0.6 * t) + np.sin(6 * t), "normal", times=t))


@pytest.mark.parametrize(
    ("later", "words"),
    [(0.2, "a constant predicts them better"), (1.7, "held out: 1[0-9] of the 16 lie outside")],
)
def test_a_hold_out_that_fails(tmp_path, later, words):
    y = np.random.default_rng(0).poisson(5 * np.exp(0.6 * TIMES) * np.where(TIMES > 2, later, 1))
    with pytest.warns(fempop.FempopWarning, match=words):
        fempop.fit(growth(tmp_path, y, "poisson"), starts=1, hold_out=2, draws=0)


def test_a_fit_reports_the_mass_that_was_clipped(tmp_path):
    """A harvest empties the patch at t = 1, and goes on."""
    t = np.array([0.2, 0.5, 0.8, 3])
    scenario = growth(tmp_path, (1 - t).clip(0), "normal", times=t, spread=0.01)
    scenario = scenario.set({"species.u.reaction": "-r", "parameters.n": 1})
    with pytest.warns(fempop.FempopWarning, match="Keeping u non-negative added a mass of 2,"):
        result = fempop.fit(scenario.set({"parameters.r": 0.9}), starts=1, draws=0)
    assert estimates(result) == approx([1, 1], rel=2e-3)
    assert result.summary["species"]["u"]["limited_mass"] == approx(2, abs=0.01)


def fisher(folder, size=0.25):
    scenario = fempop.Scenario(
        domain={"shape": "interval", "length": 30, "mesh_size": size},
        parameters={"D": 1, "r": 1},
        species={"u": {"reaction": "r*u*(1 - u)", "diffusion": "D"}},
        initial={"u": "exp(-x^2/4)"},
        fit={"D": [0.05, 20], "r": [0.05, 5]},
        observations={"a": {"value": "count", "expected": "200*u + 0.1", "noise": "poisson"}},
    )
    made = fempop.survey(
        scenario.set({"domain.mesh_size": 0.1}), folder / "made", places=40, times=[2, 4, 6, 8]
    )
    return made, fempop.Scenario.load(made.directory / "survey.toml").set(
        {"parameters": {"D": 3, "r": 0.4}, "domain.mesh_size": size}
    )


def test_a_survey_predicts_the_errors_of_its_fit_and_a_coarse_mesh_is_noticed(tmp_path):
    made, scenario = fisher(tmp_path, 0.1)
    fine = fempop.fit(scenario, starts=1)
    assert estimates(fine, "error") == approx(
        list(made.summary["expected_errors"].values()), rel=0.1
    )
    assert np.all(np.abs(estimates(fine) - 1) < 3 * estimates(fine, "error"))
    with pytest.warns(fempop.FempopWarning, match="not resolved"):
        coarse = fempop.fit(scenario.set({"domain.mesh_size": 0.8}), starts=1)
    assert estimates(coarse, "mesh_error")[0] == approx(
        abs(estimates(coarse) - estimates(fine))[0], rel=0.5
    )
    assert [path.name for path in made.plot()] == ["survey.png"]


def test_trials_that_fail(tmp_path):
    """Beyond r = 0.32, the population blows up before the last count."""
    t = np.linspace(0.5, 3, 12)
    scenario = growth(tmp_path, 1 / (1 - 0.32 * t), "lognormal", times=t, spread=0.05)
    scenario = scenario.set(
        {
            "species.u.reaction": "r*u^2",
            "parameters": {"r": 0.02, "n": 1},
            "fit": {"r": [0, 4], "n": [0.9, 1.1]},
            "solver.max_steps": 400,
        }
    )
    with fempop.errors.silenced():
        summary = fempop.fit(scenario, starts=2).summary
    assert summary["estimates"]["r"]["value"] == approx(0.32, rel=5e-3)
    assert summary["search"]["failed_trials"] and summary["search"]["failed_starts"] == 1


def test_two_ranks_share_a_fit_that_is_resumed(tmp_path, cli):
    _, scenario = fisher(tmp_path)
    (tmp_path / "s.toml").write_text(scenario.set({"time.end": 10}).to_toml())
    flags = (
        "fit",
        "s.toml",
        "-o",
        "out",
        "--profile",
        "--starts",
        "2",
        "--draws",
        "8",
        "--no-plots",
    )
    with pytest.raises(fempop.Interrupted, match="--resume"):
        fempop.fit(tmp_path / "s.toml", tmp_path / "out", wall_time=0.5)
    with pytest.raises(fempop.InputError, match="fit.D"):
        fempop.fit(scenario.set({"time.end": 10, "fit.D": [0.1, 9]}), tmp_path / "out", resume=True)
    cli(*flags, "--resume", ranks=2)
    shared = json.loads((tmp_path / "out/summary.json").read_text())
    alone = fempop.fit(
        tmp_path / "s.toml", tmp_path / "out", profile=True, starts=2, draws=8, resume=True
    )
    assert alone.summary["search"] == shared["search"] and shared["ranks"] == 2
    fresh = fempop.fit(scenario, profile=True, starts=1)
    assert estimates(fresh, "interval") == approx(
        np.array([e["interval"] for e in shared["estimates"].values()]), rel=1e-3
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fit.rr": [0, 1]}, "fit.rr: there is no parameter 'rr'. Did you mean"),
        ({"fit.r": [2, 1]}, "lower bound first"),
        ({"observations.a.noise": "poison"}, "poisson"),
        ({"observations.a.value": "sen"}, "seen"),
        ({"observations.a.value": "seen/7"}, "not a whole number"),
        ({"observations.a.expected": "-u"}, "not negative"),
        ({"observations.a.expected": "u*effort"}, "effort"),
        ({"observations.a.noise": "binomial", "observations.a.visits": 99}, "chance"),
        ({"observations.a.t": "t - 9"}, "every row is left out: 48 for a time before 0"),
        ({"observations.a.select": {"t": 7}}, "no row"),
    ],
)
def test_bad_input(tmp_path, changes, words):
    with pytest.raises(fempop.InputError, match=words):
        fempop.fit(counts(tmp_path).set(changes), starts=1)


@pytest.mark.slow
def test_intervals_cover_the_truth(tmp_path):
    """By profile, and by curvature. Chance alone moves each share by about 1.1%."""
    truth = {"D": 1, "r": 0.8}
    scenario = fempop.Scenario(
        domain={"shape": "interval", "length": 24, "mesh_size": 0.2},
        parameters=truth,
        species={"u": {"reaction": "r*u*(1 - u)", "diffusion": "D"}},
        initial={"u": "exp(-x^2/4)"},
        fit={"D": [0.05, 20], "r": [0.05, 5]},
        observations={
            "a": {
                "value": "count",
                "expected": "20*u + 0.1",
                "noise": "negative_binomial",
                "dispersion": 8,
            }
        },
    )
    covered = []
    with fempop.errors.silenced():
        for seed in range(400):
            made = fempop.survey(
                scenario.set({"seed": seed}),
                tmp_path / "made",
                places=30,
                times=[2, 4, 6, 8],
                overwrite=True,
            )
            text = (made.directory / "survey.toml").read_text().replace("dispersion = 8", "")
            (made.directory / "survey.toml").write_text(text)
            start = fempop.Scenario.load(made.directory / "survey.toml").set(
                {"parameters": {"D": 2, "r": 0.5}}
            )
            result = fempop.fit(start, starts=1, profile=True, progress="none")
            (low, high), true = estimates(result, "interval").T, list(truth.values())
            misses = (
                np.log(estimates(result) / true) * estimates(result) / estimates(result, "error")
            )
            covered.append(
                [(low <= true) & (high >= true), np.abs(misses) < stats.t.ppf(0.975, 118)]
            )
    print(np.mean(covered, axis=0))
    assert np.all((np.mean(covered, axis=0) >= 0.91) & (np.mean(covered, axis=0) <= 0.98))
