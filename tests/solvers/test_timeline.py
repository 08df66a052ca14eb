"""Every study that moves through time, held to the same closed forms.

Each forcing repeats with a period of 1, over which it multiplies a rare, uniform population by
exp(GROWTH).
"""

import json
import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from shortcuts import PATCH, eigenvalues, mean, one

import fempop

LINE = {"shape": "interval", "mesh_size": 0.25}
SQUARE = {"shape": "square", "mesh_size": 0.5}
GROWTH = 0.4


def cull(start, kept):
    return {"cull": {"every": 1, "start": start, "set": {"u": f"({kept})*u"}}}


def changing(interpolation):
    """A map that is 2 at t = 0, and 0.5 at t = 0.25."""
    return {"raster": "map.tif", "times": [0, 0.25], "interpolation": interpolation, "period": 1}


# The rate of growth, its integral over a period with the logarithms of any culls, and other tables.
FORCINGS = {
    "abrupt season": ("where(mod(t, 1) < 0.27, 2, -0.5)", 0.175, {}),
    "brief switch": ("1e6*(abs(mod(t, 1) - 0.613) < 2e-7)", 0.4, {}),
    "narrow pulse": ("1e5*exp(-(sin(pi*(t - 0.37))/1e-5)^2)", 1 / math.sqrt(math.pi), {}),
    "deep winter": ("-40*sin(2*pi*t)", 0, {}),
    "event": ("0", math.log(0.5), {"events": cull(0.3, 0.5)}),
    "event at a switch": (
        "mod(t, 1) < 0.3",
        0.3 + math.log(0.8),
        {"events": cull(0.3, "where(mod(t, 1) < 0.5, 0.8, 0.1)")},
    ),
    "map in steps": ("m", 0.875, {"parameters": {"m": changing("step")}}),
    "map in slopes": ("m", 1.25, {"parameters": {"m": changing("linear")}}),
    "map in an event": (
        "0",
        math.log(0.5),
        {"parameters": {"m": changing("step")}, "events": cull(0.25, "m")},
    ),
}


def forced(name, folder, crowding=0):
    rate, integral, tables = FORCINGS[name]
    parameters = {"r": GROWTH, **tables.get("parameters", {})}
    if "m" in parameters:
        import rasterio

        grid = {"width": 2, "height": 2, "transform": rasterio.Affine(1, 0, -1, 0, -1, 1)}
        with rasterio.open(folder / "map.tif", "w", count=2, dtype="float32", **grid) as file:
            file.write(np.array([2, 0.5])[:, None, None] * np.ones((2, 2, 2)))
        parameters["m"] = {**parameters["m"], "raster": str(folder / "map.tif")}
    return one(
        SQUARE if "m" in parameters else LINE,
        end=2,
        reaction=f"u*(r - ({integral}) + ({rate})" + " - u" * crowding + ")",
        diffusion=0.01,
        parameters=parameters,
        events=tables.get("events", {}),
        time={"period": 1, "rtol": 1e-5},
    )


def by_explicit_steps(name, folder):
    result = fempop.run(forced(name, folder))
    assert result.summary["solver"]["explicit_steps"]
    return math.log(mean(result)) / 2


def by_implicit_steps(name, folder):
    scenario = forced(name, folder).set({"solver.preconditioner": "coupled", "time.rtol": 1e-7})
    return math.log(mean(fempop.run(scenario))) / 2


def by_the_periodic_state(name, folder):
    """The mean of a logistic population is its mean rate of growth when rare."""
    summary = fempop.steady(forced(name, folder, crowding=1)).summary
    return summary["species"]["u"]["total_over_period"]


def by_a_floquet_exponent(name, folder):
    return eigenvalues(fempop.stability(forced(name, folder), at="zero", count=1))[0].real


def by_the_dispersion_relation(name, folder):
    (state,) = fempop.dispersion(forced(name, folder)).summary["equilibria"]
    return state["eigenvalues"][0][0]


def by_a_spreading_speed(name, folder):
    scenario = forced(name, folder, crowding=1).set({"initial.u": 0})
    return fempop.wave(scenario, invader="u").summary["linear_speed"] ** 2 / 0.04


def by_a_fit(name, folder):
    (folder / "seen.csv").write_text(f"t,n\n1,{math.exp(GROWTH)}\n")
    seen = {"file": folder / "seen.csv", "value": "n", "region": "all", "expected": "total_u"}
    observations = {"a": {**seen, "noise": "normal", "spread": 1e-5}}
    scenario = forced(name, folder).set({"fit.r": [0, 1], "observations": observations})
    summary = fempop.fit(scenario, starts=1, draws=1).summary
    assert summary["estimates"]["r"]["error"] == approx(1e-5 / math.exp(GROWTH), rel=1e-3)
    assert summary["forecast"]["species"]["u"]["total"] == approx(math.exp(2 * GROWTH), rel=1e-3)
    return summary["estimates"]["r"]["value"]


ON_ANY_MAP = [
    by_explicit_steps,
    by_implicit_steps,
    by_the_periodic_state,
    by_a_floquet_exponent,
    by_a_fit,
]
UNIFORM = [by_the_dispersion_relation, by_a_spreading_speed]
SLOW = [
    (name, study)
    for name in ("narrow pulse", "deep winter")
    for study in (by_the_periodic_state, by_a_fit, by_the_dispersion_relation)
]


@pytest.mark.parametrize(
    ("name", "study"),
    [
        pytest.param(name, study, marks=[pytest.mark.slow] * ((name, study) in SLOW))
        for name in FORCINGS
        for study in ON_ANY_MAP + UNIFORM * ("map" not in name)
    ],
)
def test_every_study_finds_the_same_growth(name, study, tmp_path):
    assert study(name, tmp_path) == approx(GROWTH, abs=5e-4)


@pytest.mark.slow
def test_disturbances_of_a_state_that_the_seasons_leave_at_rest():
    scenario = one(PATCH, reaction="u*(1 - u)*(1 - 40*sin(2*pi*t))", time={"period": 1})
    assert eigenvalues(fempop.stability(scenario, count=1)) == approx([-1], abs=5e-4)


@pytest.mark.slow
def test_a_decay_that_is_too_fast_for_a_multiplier():
    scenario = one(PATCH, reaction="u*(sin(2*pi*t) - m)", parameters={"m": 300}, time={"period": 1})
    assert eigenvalues(fempop.stability(scenario, at="zero", count=1)) == approx([-300], rel=1e-3)
    with pytest.warns(fempop.FempopWarning, match="may be off by"):
        result = fempop.stability(scenario.set({"parameters.m": 2000}), at="zero", count=1)
    assert -2000 <= eigenvalues(result)[0].real < -300


def test_a_periodic_state_reports_the_mass_that_was_clipped():
    """From when u reaches 0 until the period ends, it gains all that the harvest would take."""
    with pytest.warns(fempop.FempopWarning, match="Keeping u non-negative added"):
        result = fempop.steady(one(PATCH, reaction="4*sin(2*pi*t) - u", time={"period": 1}))

    def u(t):
        return math.sin(math.tau * t) - math.tau * (math.cos(math.tau * t) - math.exp(-t))

    gain = 2 / math.pi * (1 - math.cos(math.tau * brentq(u, 0.5, 1)))
    assert result.summary["species"]["u"]["limited_mass"] == approx(gain, rel=0.02)


def test_a_pulse_that_is_narrow_in_space_and_in_time():
    source = "1e4*exp(-((x - 703)/2)^2 - ((t - 30)/1e-4)^2)"
    domain = {"shape": "interval", "length": 1000, "mesh_size": 0.25}
    result = fempop.run(one(domain, 0.01, 60, reaction=source, diffusion=1))
    assert result.summary["species"]["u"]["total"] == approx(10 + 2 * math.pi, rel=2e-3)


def test_a_pulse_that_shares_a_function_with_a_density():
    """exp(u) grows by the pulse's integral."""
    result = fempop.run(one(PATCH, 1, 100, reaction="1e3*exp(-((t - 77.7)/1e-3)^2 - u)"))
    assert mean(result) == approx(math.log(math.e + math.sqrt(math.pi)), rel=1e-3)


@pytest.mark.parametrize("study", [fempop.run, fempop.steady])
def test_max_step_bounds_every_step(study):
    time = {"period": 1, "max_step": 0.01}
    result = study(one(PATCH, reaction="u*(1 + 0.1*sin(2*pi*t) - u)", time=time))
    assert np.diff(result.history["u"]["time"]).max() <= 0.01 * (1 + 1e-9)


def test_seasons_and_cycles_on_two_ranks(tmp_path, python):
    scenario = forced("map in an event", tmp_path, crowding=1).set({"time.rtol": 1e-3})
    (tmp_path / "seasons.toml").write_text(scenario.to_toml())
    script = """
import json, fempop
growth = "(0.25 - u^2 - v^2)"
species = {
    "u": {"reaction": f"{growth}*u - 2*v", "diffusion": 1, "signed": True},
    "v": {"reaction": f"{growth}*v + 2*u", "diffusion": 1, "signed": True},
}
domain = {"shape": "interval", "length": 5, "mesh_size": 0.2}
initial, time = {"u": "0.5 + x/1000", "v": 0}, {"rtol": 1e-3}
spinning = fempop.Scenario(domain=domain, species=species, initial=initial, time=time)
fempop.stability("seasons.toml", "seasons", count=1)
fempop.cycle(spinning, "cycle", count=2)
"""
    python("-c", script, ranks=2)
    seasons, cycle = (
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("seasons", "cycle")
    )
    assert seasons["species"]["u"]["total_over_period"] == approx(GROWTH, abs=5e-4)
    assert seasons["eigenvalues"] == [approx([-GROWTH, 0], abs=5e-4)]
    assert cycle["period"] == approx(math.pi, rel=1e-4)
    assert cycle["multipliers"][1] == approx([math.exp(-(math.pi**3) / 25), 0], abs=1e-3)
