import json
import math
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from scipy.optimize import minimize_scalar
from shortcuts import eigenvalues, one

import fempop
from fempop.analysis.waves.spreading import growth_rate, least_ratio

LAND = {"shape": "interval", "length": 100}
RING = {"shape": "interval", "length": 10, "periodic": True}
ALLEE = {"reaction": "u*(1 - u)*(u - a)", "diffusion": 1, "parameters": {"a": 0.25}}


def least(growth, most=8):
    bounds = (0.01, most)
    return minimize_scalar(lambda s: growth(s) / s, bounds=bounds, options={"xatol": 1e-9}).fun


@pytest.mark.parametrize(
    ("initial", "sign"), [("x < 20", 1), ("x > 80", -1), ("abs(x - 50) < 9", 1)]
)
def test_a_bistable_front(initial, sign):
    result = fempop.wave(one(LAND, initial, **ALLEE))
    summary, x, u = result.summary, result.points[:, 0], result["u"]
    assert summary["speed"] == approx(sign * 0.5 / math.sqrt(2), rel=5e-5)
    assert (summary["regime"], summary["linear_speed"], summary["verdict"]) == (
        "pushed",
        None,
        "stable",
    )
    assert summary["neutral"][0] == "translation"
    middle = np.interp(-0.5, -u[::sign], x[::sign])
    assert u == approx(1 / (1 + np.exp(sign * (x - middle) / math.sqrt(2))), abs=2e-4)


@pytest.mark.parametrize(("a", "regime"), [(1.5, "pulled"), (3, "pushed")])
def test_pulled_or_pushed(a, regime):
    """Hadeler and Rothe (1975)."""
    summary = fempop.wave(
        one(LAND, "x < 20", reaction=f"u*(1 - u)*(1 + {a}*u)", diffusion=1)
    ).summary
    speed = 2 if a <= 2 else math.sqrt(2 / a) + math.sqrt(a / 2)
    assert (summary["speed"], summary["regime"]) == (approx(speed, rel=5e-5), regime)
    assert summary["linear_speed"] == approx(2, abs=1e-7)


@pytest.mark.parametrize("a", [0, 2.1, 8])
@pytest.mark.parametrize("w", ["u", "(1 - u)"])
def test_a_front_is_the_same_into_zero_or_one_and_within_its_error(w, a):
    reaction = f"{'' if w == 'u' else '-'}{w}*(1 - {w})*(1 + {a}*{w})"
    initial = "x < 20" if w == "u" else "x > 20"
    summary = fempop.wave(one(LAND, initial, reaction=reaction, diffusion=1)).summary
    speed = 2 if a <= 2 else math.sqrt(2 / a) + math.sqrt(a / 2)
    assert abs(summary["speed"] - speed) < summary["speed_error"] < (1e-3 if a == 2.1 else 1e-4)
    assert summary["regime"] == ("pushed" if a else "pulled")
    assert summary["linear_speed"] == approx(2)


@pytest.mark.parametrize(
    ("species", "initial", "speed"),
    [
        ({"u": "u*(1 - u)*(3*u - 1)"}, {"u": "(x < 80)/3"}, -2 * math.sqrt(2 / 3)),
        (
            {"u": "u*(1 - u - 2*v)", "v": "v*(1 - v - 2*u)"},
            {"u": "1/3 + 0.5*(x < 20)", "v": "1/3"},
            2 / math.sqrt(3),
        ),
        (
            {"u": "u*(1 - u - 0.5*v)", "v": "v*(1 - v - 1.5*u)"},
            {"u": "x > 50", "v": "x <= 50"},
            -math.sqrt(2),
        ),
    ],
)
def test_a_front_faces_the_state_that_is_unstable(species, initial, speed):
    species = {name: {"reaction": text, "diffusion": 1} for name, text in species.items()}
    summary = fempop.wave(fempop.Scenario(domain=LAND, species=species, initial=initial)).summary
    assert (summary["speed"], summary["regime"]) == (approx(speed), "pulled")
    assert not summary["warnings"]


def test_a_rippled_tail_spreads_at_the_speed_of_swift_and_hohenberg():
    """Growth ε − (1 − k²)² has a speed in closed form (Dee and Langer, 1983)."""
    relation = SimpleNamespace(eigenvalues=lambda k, among: (0.5 - (1 - k**2) ** 2)[:, None])
    found = least_ratio(lambda s: growth_rate(relation, [], [0], s, 2 + 2 * s), 1, 100, math.inf)
    assert found.speed == approx(4 / math.sqrt(27) * (2 + 2) * math.sqrt(2 - 1))


@pytest.mark.parametrize(
    ("length", "initial"),
    [(100, "1e4*(x < 5)"), (5000, "abs(x - 1013) < 6"), (100, "1 + 2e3*(x < 5)")],
)
def test_a_release_may_be_tall_or_narrow(length, initial):
    """The last stands on residents, whose density counts from 1."""
    w = "(u - 1)" if initial.startswith("1 +") else "u"
    scenario = one(
        {**LAND, "length": length}, initial, reaction=f"{w}*(1 - {w})*({w} - 0.25)", diffusion=1
    )
    assert fempop.wave(scenario).summary["speed"] == approx(0.5 / math.sqrt(2), rel=5e-5)


@pytest.mark.slow
def test_a_sharp_front():
    summary = fempop.wave(
        one(LAND, "x < 20", reaction="u*(1 - u)", diffusion="u"), accuracy=3e-3
    ).summary
    assert (summary["speed"], summary["regime"]) == (approx(math.sqrt(0.5), rel=5e-3), "pushed")


@pytest.mark.slow
def test_repulsion_pushes_a_front():
    """Strong repulsion by a smoothed density acts as a diffusion χu, whose speed is near √(χ/2)."""
    fields = {"crowd": {"smooth": "u", "epsilon": 1}}
    summary = fempop.wave(
        one(LAND, "x < 10", reaction="u*(1 - u)", diffusion=1, taxis="-200*crowd", fields=fields),
        accuracy=1e-3,
    ).summary
    assert (summary["speed"], summary["regime"]) == (approx(10, rel=0.03), "pushed")
    assert summary["linear_speed"] == approx(2)


def test_a_current_carries_a_front():
    summary = fempop.wave(one(LAND, "x < 20", velocity=-0.8, **ALLEE)).summary
    assert summary["speed"] == approx(0.5 / math.sqrt(2) - 0.8, rel=1e-4)


def test_competitors_whose_sum_stays_one():
    """Then each obeys the equation with an Allee effect, and both ends are occupied."""
    gain = "u*v*(0.75*u - 0.25*v)"
    scenario = fempop.Scenario(
        domain=LAND,
        species={
            "u": {"reaction": f"u*(1 - u - v) + {gain}", "diffusion": 1},
            "v": {"reaction": f"v*(1 - u - v) - {gain}", "diffusion": 1},
        },
        initial={"u": "x > 50", "v": "x <= 50"},
    )
    assert fempop.wave(scenario).summary["speed"] == approx(-0.5 / math.sqrt(2), rel=5e-5)


def test_an_epidemic_leaves_the_final_size():
    scenario = fempop.Scenario(
        domain=LAND,
        species={"s": {"reaction": "-2*s*i"}, "i": {"reaction": "2*s*i - i", "diffusion": 1}},
        initial={"s": 1, "i": "0.1*(x < 5)"},
    )
    result = fempop.wave(scenario)
    assert (result.summary["speed"], result.summary["regime"]) == (approx(2), "pulled")
    assert result["s"][0] == approx(0.20319, abs=1e-3)  # which solves s = exp(2(s − 1))


def test_linear_speeds_in_a_river():
    scenario = one(LAND, 0, reaction="u*(1 - u)", diffusion=1, velocity="w", parameters={"w": 0.5})
    assert fempop.wave(scenario, invader="u").summary["linear_speeds"] == approx(
        {"right": 2.5, "left": -1.5}
    )
    found = fempop.threshold(
        scenario, parameter="w", between=(0, 3), at="wave", invader="u"
    ).summary
    assert (found["threshold"], found["above"]) == (
        approx(2, rel=1e-5),
        "u spreads downstream only",
    )


def test_the_linear_speed_of_stages():
    scenario = fempop.Scenario(
        domain=LAND,
        species={
            "j": {"reaction": "3*a - 1.5*j", "diffusion": 2},
            "a": {"reaction": "j - a - a^2"},
        },
        initial={"j": 1, "a": 1},
    )
    speed = least(lambda s: np.linalg.eigvals([[2 * s * s - 1.5, 3], [1, -1]]).max())
    assert fempop.wave(scenario, invader="a").summary["linear_speed"] == approx(speed)


def test_a_lopsided_kernel_in_either_habitat():
    """Seeds land evenly from 0.5 behind to 1 ahead."""
    fields = {"seeds": {"average": "u", "radius": 1, "kernel": "x > -0.5"}}
    speeds = {
        name: side
        * least(
            lambda s, side=side: (
                2 * side * (math.exp(side * s) - math.exp(-side * s / 2)) / (1.5 * s) - 1
            )
        )
        for name, side in (("right", 1), ("left", -1))
    }
    for domain, rate in ((LAND, "2"), (RING, "(2 + 1e-9*cos(pi*x/5))")):
        scenario = one(domain, 0, reaction=f"{rate}*seeds - u - u^2", fields=fields)
        found = fempop.wave(scenario, invader="u", accuracy=2e-3).summary["linear_speeds"]
        assert found == approx(speeds, rel=4e-3)


def test_seasons_give_the_mean_rate():
    scenario = one(
        LAND, "x < 20", reaction="u*(1 + 3*sin(2*pi*t) - u)", diffusion=1, time={"period": 1}
    )
    summary = fempop.wave(scenario).summary
    assert (summary["speed"], summary["regime"]) == (approx(2, rel=1e-4), "pulled")


def test_generations_with_a_gaussian_kernel():
    """Kot, Lewis and van den Driessche (1996): the speed is σ √(2 ln R)."""
    fields = {"seeds": {"average": "3*u/(1 + 2*u)", "radius": 8, "kernel": "exp(-x^2/2)"}}
    scenario = one(LAND, 0, fields=fields, events={"year": {"every": 1, "set": {"u": "seeds"}}})
    assert fempop.wave(scenario, invader="u").summary["linear_speed"] == approx(
        math.sqrt(2 * math.log(3)), rel=1e-4
    )


@pytest.mark.parametrize("domain", [LAND, RING])
def test_an_exponential_kernel_has_no_end(domain):
    """Rare long flights set the speed, with a tail nearly as steep as the kernel's own."""
    fields = {"U": {"average": "u", "kernel": "exponential", "radius": 1}}
    rate = "1" if domain is LAND else "(1 + 1e-9*cos(pi*x/5))"
    scenario = one(domain, 0, reaction=f"{rate}*u + 0.01*(U - u)", diffusion=0.1, fields=fields)
    summary = fempop.wave(scenario, invader="u", accuracy=1e-3).summary
    speed = least(lambda s: 1 + 0.1 * s * s + 0.01 * s * s / (1 - s * s), 1 - 1e-9)
    assert abs(summary["linear_speed"] - speed) < summary["speed_error"] < 1e-3 * speed


def test_generations_with_an_exponential_kernel():
    """The front that is followed must be seen to be pulled, or the accuracy is not reached."""
    fields = {"U": {"average": "1e4*u/(1 + u)", "kernel": "exponential", "radius": 1}}
    scenario = one(LAND, "x < 20", fields=fields, events={"year": {"every": 1, "set": {"u": "U"}}})
    summary = fempop.wave(scenario, accuracy=1e-3).summary
    speed = least(lambda s: math.log(1e4 / (1 - s * s)), 1 - 1e-9)
    assert abs(summary["speed"] - speed) < summary["speed_error"] < 1e-5
    assert not summary["warnings"]


def test_a_kernel_that_the_user_cuts_short_is_warned_of():
    def speed(radius):
        fields = {"U": {"average": "u", "kernel": "exp(-r)", "radius": radius}}
        return fempop.wave(one(LAND, 0, reaction="2*U - u", fields=fields), invader="u").summary

    with pytest.warns(fempop.FempopWarning, match="cut off at its `radius`"):
        speed(6)
    whole, exact = speed(60), least(lambda s: 2 / (1 - s * s) - 1, 1 - 1e-9)
    assert (
        not whole["warnings"] and abs(whole["linear_speed"] - exact) < whole["speed_error"] < 1e-5
    )


def striped_speed(drift=0):
    k = np.arange(-12, 13) * math.tau / 10
    links = 0.5 * (np.eye(25, k=1) + np.eye(25, k=-1))
    return least(
        lambda s: np.linalg.eigvals(
            np.diag((1j * k - s) ** 2 - drift * (1j * k - s) + 0.2) + links
        ).real.max()
    )


def test_striped_habitat():
    scenario = one(RING, 0, reaction="u*(0.2 + cos(2*pi*x/10) - u)", diffusion=1, velocity=0.3)
    found = fempop.wave(scenario).summary["linear_speeds"]
    assert found == approx({"right": striped_speed(0.3), "left": -striped_speed(-0.3)}, rel=1e-4)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4])
def test_hedges_between_the_nodes(accuracy):
    """The tails of Kronig and Penney: cosh λL is half the trace of the transfer over a period."""

    def steepness(rate):
        pieces = ((rate + 0.01 - 20, 0.02), (rate + 0.01, 99.98))
        hedge, field = (expm(width * np.array([[0, 1], [net, 0]])) for net, width in pieces)
        return np.arccosh(np.trace(hedge @ field) / 2) / 100

    speed = minimize_scalar(
        lambda rate: rate / steepness(rate), bounds=(0.031, 0.1), options={"xatol": 1e-9}
    ).fun
    rate = "-0.01 + 20*(abs(x - 50.06) < 0.01)"
    scenario = one({**RING, "length": 100}, 0, reaction=f"u*({rate} - u)", diffusion=1)
    summary = fempop.wave(scenario, accuracy=accuracy).summary
    assert abs(summary["linear_speed"] - speed) < summary["speed_error"] < accuracy * speed


@pytest.mark.slow
def test_stripes_and_seasons():
    rate = "0.2 + cos(2*pi*x/10) + sin(2*pi*t)"  # a season that is the same everywhere drops out
    scenario = one(
        {**RING, "mesh_size": 0.2}, 0, reaction=f"u*({rate} - u)", diffusion=1, time={"period": 1}
    )
    assert fempop.wave(scenario).summary["linear_speed"] == approx(striped_speed(), rel=4e-3)


def test_a_front_reverses_and_is_followed():
    scenario = one(LAND, "x < 20", **ALLEE)
    found = fempop.threshold(scenario, parameter="a", between=(0.3, 0.8), at="wave").summary
    assert (found["threshold"], found["below"]) == (approx(0.5, abs=1e-5), "the wave moves right")
    result = fempop.continuation(scenario, parameter="a", to=0.7, at="wave")
    assert result.table["speed"] == approx(
        (1 - 2 * result.table["a"]) / math.sqrt(2), rel=2e-4, abs=1e-6
    )
    assert result.table["a"][-1] == approx(0.7) and not result.summary["events"]


def test_a_wave_train():
    """In a λ–ω system, it has the amplitude √(1 − k²) and the frequency 2 + k²."""
    k, spin = math.tau / 20, "(3 - u^2 - v^2)"
    scenario = fempop.Scenario(
        domain={**RING, "length": 20},
        species={
            "u": {"reaction": f"u*(1 - u^2 - v^2) - {spin}*v", "diffusion": 1, "signed": True},
            "v": {"reaction": f"v*(1 - u^2 - v^2) + {spin}*u", "diffusion": 1, "signed": True},
        },
        initial={"u": "0.3*cos(pi*x/10)", "v": "0.5*sin(pi*x/10)"},
    )
    result = fempop.wave(scenario)
    assert result.summary["speed"] == approx(-(2 + k * k) / k, rel=5e-5)
    assert result["u"].max() == approx(math.sqrt(1 - k * k), rel=1e-4)
    assert result.summary["neutral"][np.abs(eigenvalues(result)).argmin()] == "translation"


def test_waves_on_two_ranks(python):
    script = """
import json, fempop
from mpi4py import MPI
def speed(key, reaction, initial, **domain):
    species = {"u": {"reaction": reaction, "diffusion": 1}}
    domain = {"shape": "interval", "length": 100, **domain}
    scenario = fempop.Scenario(domain=domain, species=species, initial={"u": initial})
    return fempop.wave(scenario, accuracy=1e-3).summary[key]
speeds = [
    speed("speed", "u*(1 - u)*(u - 0.25)", "x > 80"),
    speed("speed", "-u*(1 - u)", "x > 20"),
    speed("linear_speed", "u*(0.2 + cos(2*pi*x/10) - u)", 0, length=10, periodic=True),
]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(speeds))
"""
    speeds = json.loads(python("-c", script, ranks=2).stdout)
    assert speeds == approx([-0.5 / math.sqrt(2), 2, striped_speed()], rel=1e-3)


def test_too_few_cells_and_a_shallow_tail_are_warned_of():
    with pytest.warns(fempop.FempopWarning, match="Raise limits.cells"):
        fempop.wave(one(LAND, "x < 20", limits={"cells": 2000}, **ALLEE), accuracy=1e-8)
    with pytest.warns(fempop.FempopWarning, match="tail so shallow"):
        fempop.wave(one(LAND, "exp(-0.3*x)", reaction="u*(1 - u)", diffusion=1))


@pytest.mark.parametrize(
    ("scenario", "error", "words"),
    [
        (one(LAND, "0.3*(abs(x - 50) < 1)", **ALLEE), fempop.SolverError, "fades away"),
        (one(LAND, 1, **ALLEE), fempop.SolverError, "the same everywhere"),
        (one(RING, "1 + sin(x)", **ALLEE), fempop.SolverError, "no pattern"),
        (one({"shape": "square", "mesh_size": 0.5}, **ALLEE), fempop.InputError, "interval"),
        (
            one(LAND, "x < 9", reaction="u*(x - u)", diffusion=1),
            fempop.InputError,
            "periodic = true",
        ),
    ],
)
def test_no_wave(scenario, error, words):
    with pytest.raises(error, match=words):
        fempop.wave(scenario)
