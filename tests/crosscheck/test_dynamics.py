"""Generated seasons, fronts and cycles, against long runs of the reference solver."""

import math

import numpy as np
import pytest
from pytest import approx

import fempop
from crosscheck.generator.dice import Dice
from crosscheck.reference.equations import Equations
from crosscheck.reference.evolution import Evolution

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))]


def means(tables, cells, times, max_step):
    """Of the first species."""
    equations = Equations(tables, cells)
    evolution = Evolution(equations, max_step=max_step)
    return np.array([evolution.at(t)[0] @ equations.grid.shares for t in times])


def extrapolated(measure, cells):
    return (4 * measure(2 * cells) - measure(cells)) / 3


@pytest.mark.parametrize("seed", SEEDS)
def test_seasons(seed):
    dice = Dice(f"seasons {seed}")
    period, length = dice.between(0.5, 3), dice.between(3, 6)
    season = f"{dice.between(1, 3)}*cos(2*pi*t/{period} - {dice.between(0, 2)}*x)"
    growth = f"{dice.between(1.2, 2)} + {season}"
    moves = dice.pick([{}, {"velocity": [f"0.7*sin(2*pi*t/{period})"]}, {"taxis": "0.4*cos(x)"}])
    tables = {
        "domain": {"shape": "interval", "length": length},
        "species": {
            "u": {"reaction": f"u*({growth} - u)", "diffusion": dice.between(0.4, 1), **moves}
        },
        "boundary": {"left": {"u": dice.pick([{"dirichlet": 0}, {"robin": 1}, {"flux": 0}])}},
        "initial": {"u": 0.1},
        "time": {"period": period},
    }
    times = period * (math.ceil(24 / period) + np.arange(2))
    rare = tables | {"species": {"u": tables["species"]["u"] | {"reaction": f"u*({growth} - 2)"}}}
    rate = 2 + extrapolated(
        lambda n: np.diff(np.log(means(rare, n, times, period / 8)))[0] / period, 60
    )
    level = extrapolated(lambda n: means(tables, n, times, period / 8)[1], 60)
    scenario = fempop.Scenario(**tables)
    assert fempop.stability(scenario, at="zero", count=1).summary["eigenvalues"][0][0] == approx(
        rate, abs=2e-3
    )
    assert fempop.steady(scenario).summary["species"]["u"]["mean"] == approx(level, rel=2e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_fronts(seed):
    """Each leaves u = 1 behind it, so the total grows at its speed."""
    dice = Dice(f"fronts {seed}")
    kind, tables = dice.pick(["allee", "rivals", "kernel"]), {}
    u = {"reaction": f"u*(1 - u)*(u - {dice.between(-0.15, 0.7)})"}
    u[dice.pick(["diffusion", "motility"])] = f"0.6 + {dice.between(0, 1)}*u"
    species, initial = {"u": u}, {"u": "x < 80"}
    if kind == "rivals":
        u["reaction"], initial["v"] = f"u*(1 - u - {dice.between(1.3, 3)}*v)", "x > 80"
        species["v"] = {
            "reaction": f"v*(1 - v - {dice.between(1.3, 3)}*u)",
            "diffusion": dice.between(0.3, 2),
        }
    if kind == "kernel":
        u["reaction"] += f" + {dice.between(0.1, 0.4)}*(near - u)"
        tables["fields"] = {
            "near": {"average": "u", "radius": 2, "asymmetry": dice.between(-0.8, 0.8)}
        }
    tables |= {
        "domain": {"shape": "interval", "length": 200},
        "species": species,
        "initial": initial,
    }
    speed = extrapolated(lambda n: 200 * np.diff(means(tables, n, (50, 70), 5))[0] / 20, 600)
    assert fempop.wave(fempop.Scenario(**tables)).summary["speed"] == approx(speed, abs=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_cycles(seed):
    dice = Dice(f"cycles {seed}")
    capacity = f"({dice.between(4, 5)} + {dice.between(0, 1.5)}*cos(x))"
    tables = {
        "domain": {"shape": "interval", "length": 3, "mesh_size": 0.05},
        "species": {
            "n": {
                "reaction": f"n*(1 - n/{capacity}) - n*p/(1 + n)",
                "diffusion": dice.between(0.2, 1),
            },
            "p": {
                "reaction": "p*(n/(1 + n) - 0.5)",
                "diffusion": 0.5,
                "taxis": f"{dice.between(0, 0.3)}*n",
            },
        },
        "initial": {"n": 1, "p": 1},
    }

    def period(cells):
        times = np.arange(250, 320, 0.05)
        values = means(tables, cells, times, 1) - 1
        first, *_, last = ups = np.flatnonzero(np.diff(np.sign(values)) > 0)
        start, end = (np.interp(0, values[n : n + 2], times[n : n + 2]) for n in (first, last))
        return (end - start) / (len(ups) - 1)

    summary = fempop.cycle(fempop.Scenario(**tables), count=2).summary
    assert (summary["period"], summary["verdict"]) == (
        approx(extrapolated(period, 15), rel=1e-3),
        "stable",
    )
