import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from shortcuts import PATCH

import fempop
from fempop.storage.reader import read_table

LINE = {"shape": "interval", "length": 10, "mesh_size": 0.2}


def spinning(growth, spin="2", names="uv", diffusion=0):
    """A pair that turns at one rate, while its radius grows at another."""
    u, v = names
    return {
        u: {"reaction": f"({growth})*{u} - ({spin})*{v}", "diffusion": diffusion, "signed": True},
        v: {"reaction": f"({growth})*{v} + ({spin})*{u}", "diffusion": diffusion, "signed": True},
    }


def predators(domain=PATCH, capacity=4):
    return fempop.Scenario(
        domain=domain,
        parameters={"K": capacity},
        species={
            "n": {"reaction": "n*(1 - n/K) - n*p/(1 + n)", "diffusion": 1},
            "p": {"reaction": "p*(n/(1 + n) - 0.5)", "diffusion": 1},
        },
        initial={"n": 1, "p": "1 + 0.1*x"},
    )


def kinds(result):
    return [(event["kind"], event["value"]) for event in result.summary["events"]]


def test_the_multipliers_of_a_uniform_cycle():
    species = spinning("0.25 - u^2 - v^2", diffusion=1)
    result = fempop.cycle(
        fempop.Scenario(domain=LINE, species=species, initial={"u": "0.1 + x/50", "v": 0}), count=4
    )
    summary, rates = result.summary, [0, -((math.pi / 10) ** 2), -((math.pi / 5) ** 2), -0.5]
    assert summary["period"] == approx(math.pi, rel=1e-4)
    assert np.array(summary["multipliers"])[:, 0] == approx(
        np.exp(math.pi * np.array(rates)), abs=1e-3
    )
    assert (summary["neutral"], summary["verdict"]) == (["time", None, None, None], "stable")
    assert np.hypot(result.series("u"), result.series("v")) == approx(0.5, abs=1e-4)


def test_a_period_agrees_with_a_long_run_and_with_scipy():
    def rates(_, u):
        n, p = u
        return n * (1 - n / 4) - n * p / (1 + n), p * (n / (1 + n) - 0.5)

    passes = solve_ivp(
        rates, (0, 400), [1, 1], events=lambda _, u: u[0] - 1, rtol=1e-10, atol=1e-12
    ).t_events[0]
    period = fempop.cycle(predators({"shape": "interval", "mesh_size": 0.1})).summary["period"]
    assert period == approx(passes[-1] - passes[-3], rel=1e-4)
    history = fempop.run(predators().set({"time": {"end": 200, "rtol": 1e-6}})).history["n"]
    up = np.flatnonzero(np.diff(np.sign(history["mean"] - 1)) > 0)[-2:]
    times = [np.interp(1, history["mean"][n : n + 2], history["time"][n : n + 2]) for n in up]
    assert times[1] - times[0] == approx(period, rel=1e-3)


def test_a_cycle_that_comes_back_shifted():
    """A standing pattern, whose size swings with an oscillator, is carried by a current."""
    shape = spinning("0.5 + 0.3*a - u^2 - v^2", "0", diffusion=1)
    species = {name: {**terms, "velocity": 0.3} for name, terms in shape.items()}
    scenario = fempop.Scenario(
        domain={"shape": "interval", "length": 20, "periodic": True, "mesh_size": 0.25},
        species=species | spinning("1 - a^2 - b^2", names="ab", diffusion=1),
        initial={"u": "cos(pi*x/10)", "v": "sin(pi*x/10)", "a": 1, "b": 0},
    )
    for summary in (fempop.cycle(scenario, count=3).summary, fempop.wave(scenario).summary):
        assert summary["period"] == approx(math.pi, rel=1e-4)
        assert summary["shift"] == approx([0.3 * math.pi], rel=2e-3)
        assert summary["species"]["u"]["speed"] == approx(0.3, rel=2e-3)
        assert sorted(summary["neutral"][:2]) == ["time", "translation"]


def test_the_neutral_cycles_of_lotka_and_volterra():
    species = {"u": {"reaction": "u*(1 - v)"}, "v": {"reaction": "v*(u - 1)"}}
    passes = solve_ivp(
        lambda _, z: z * [1 - z[1], z[0] - 1],
        (0, 9),
        [2, 1],
        events=lambda _, z: z[1] - 1,
        rtol=1e-10,
    ).t_events[0]
    with pytest.warns(fempop.FempopWarning, match="one of a family"):
        summary = fempop.cycle(
            fempop.Scenario(domain=PATCH, species=species, initial={"u": 2, "v": 1})
        ).summary
    assert (summary["period"], summary["verdict"]) == (approx(passes[-1], rel=1e-3), "marginal")


def test_rest_is_no_cycle():
    with pytest.raises(fempop.SolverError, match="come to rest"):
        fempop.cycle(predators(capacity=2.5))


def test_cycles_from_a_supercritical_point():
    result = fempop.continuation(predators(capacity=2), parameter="K", to=4, cycles=True)
    (hopf,), cycles = result.summary["events"], read_table(result, "cycles.csv")
    assert (hopf["value"], hopf["criticality"]) == (approx(3), "supercritical")
    assert cycles["stable"].all() and cycles["K"][-1] == approx(4)
    assert cycles["period"][-1] == approx(18.43629, rel=3e-4)


@pytest.mark.slow
def test_a_subcritical_point_and_a_fold_of_cycles():
    species = spinning("m + (u^2 + v^2) - (u^2 + v^2)^2")
    scenario = fempop.Scenario(domain=PATCH, parameters={"m": -0.5}, species=species)
    result = fempop.continuation(scenario, parameter="m", to=0.3, at="zero", cycles=True)
    assert kinds(result) == [("hopf", approx(0, abs=1e-7)), ("cycle_fold", approx(-0.25, abs=2e-4))]
    assert result.summary["events"][0]["criticality"] == "subcritical"
    cycles = read_table(result, "cycles.csv")
    squares = cycles["u:greatest_mean"] ** 2
    assert cycles["m"] == approx(squares**2 - squares, abs=2e-3)
    ordinary = cycles["event"] == ""
    assert np.array_equal(cycles["stable"][ordinary], squares[ordinary] > 0.5)


@pytest.mark.slow
def test_a_torus_and_a_doubling():
    """The cycle's squared radius is m. One pair grows at m − 0.4 as it turns. Another, in the frame
    that turns half as fast as the cycle, grows at √m − 0.8."""
    species = spinning("m - u^2 - v^2") | spinning("u^2 + v^2 - 0.4", "0.7", "ab")
    species["c"] = {"reaction": "-0.8*c - d + u*c + v*d", "signed": True}
    species["d"] = {"reaction": "-0.8*d + c + v*c - u*d", "signed": True}
    scenario = fempop.Scenario(domain=PATCH, parameters={"m": -0.2}, species=species)
    result = fempop.continuation(scenario, parameter="m", to=0.8, at="zero", cycles=True)
    assert kinds(result)[1:] == [
        ("torus", approx(0.4, abs=3e-4)),
        ("doubling", approx(0.64, abs=3e-4)),
    ]


@pytest.mark.slow
def test_cycles_between_two_hopf_points_are_followed_once():
    species = spinning("m*(1 - m) - u^2 - v^2")
    scenario = fempop.Scenario(domain=PATCH, parameters={"m": -0.3}, species=species)
    summary = fempop.continuation(scenario, parameter="m", to=1.3, at="zero", cycles=True).summary
    assert [event["criticality"] for event in summary["events"]] == ["supercritical"] * 2
    assert [each["stopped"] for each in summary["cycles"]] == ["it shrinks to a steady state"]
