"""Derivatives of runs, against differences and closed forms."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from pytest import approx

import fempop
from fempop.discretisation.discrete import DiscreteProblem
from fempop.fitting.setup import Setup
from fempop.scenario.scenario import specification_of

LINE = {"shape": "interval", "length": 10, "mesh_size": 0.25}
LOGISTIC = {"reaction": "a*u*(1 - u)", "diffusion": "b"}
BUMP = "c*exp(-(x - 4)^2)"
MODELS = {
    "plain": {},
    "degree 2": {"solver": {"degree": 2}},
    "release": {"initial": {"u": "exp(-(x - 8*c)^2/b)"}},
    "walls": {
        "boundary": {
            "left": {"u": {"dirichlet": "c*(1 + sin(3*t))"}},
            "right": {"u": {"robin": "a"}},
        }
    },
    "seasons": {
        "species": {"u": {"reaction": "a*u*(1 + sin(5*c*t) - u)*(t < 1.3)", "diffusion": "b"}}
    },
    "kernel": {
        "species": {"u": {"reaction": "a*u*(1 - near)", "diffusion": 0.3}},
        "fields": {
            "near": {"average": "u", "radius": "3*b", "kernel": "gaussian", "asymmetry": "c"}
        },
    },
    "taxis": {
        "species": {
            "u": {**LOGISTIC, "taxis": "c*smell"},
            "v": {"reaction": "u - v", "motility": "b*(1 + u)"},
        },
        "fields": {"smell": {"smooth": "v", "epsilon": "a"}},
        "initial": {"u": BUMP, "v": 0.1},
    },
    "total": {
        "species": {"u": {"reaction": "a*u*(1 - c*all)", "diffusion": "b"}},
        "fields": {"all": {"total": "u^2"}},
    },
    "events": {
        "fields": {"seeds": {"average": "u/(1 + u)", "radius": 1}},
        "events": {"year": {"every": 0.5, "start": 0, "set": {"u": "c*u + a*seeds"}}},
    },
    "edge": {
        "domain": {**LINE, "regions": {"wood": {"interval": [3, 5]}}},
        "species": {"u": {**LOGISTIC, "preference": "1 + 3*c*wood"}},
    },
}


def setup_of(folder, times=(0.5, 1, 2), expected="u^2 + c*u", **tables):
    rows = [f"{t},{x},1" for t in times for x in (0.1, 2.3, 4.1, 7)]
    (folder / "rows.csv").write_text("\n".join(["t,x,n", *rows]))
    base = {
        "domain": LINE,
        "parameters": {"a": 1.1, "b": 0.4, "c": 0.6},
        "species": {"u": LOGISTIC},
        "initial": {"u": BUMP},
        "fit": {"a": [0.1, 10], "b": [0.01, 3], "c": [0, 1]},
        "observations": {
            "n": {
                "file": folder / "rows.csv",
                "value": "n",
                "expected": expected,
                "noise": "normal",
            }
        },
    }
    return Setup(
        DiscreteProblem(specification_of(fempop.Scenario(**base | tables)), MPI.COMM_SELF), None
    )


@pytest.mark.parametrize("name", MODELS)
def test_against_differences_and_against_run(tmp_path, name):
    setup = setup_of(tmp_path, **MODELS[name])
    predict, point = setup.predictor, setup.parameters.start
    assert predict.runner.obstacle is None
    (found,) = predict(point)
    for slopes, step in zip(found.slopes[0], 1e-5 * np.eye(3), strict=True):
        above, below = (predict(point + each, slopes=False)[0].values[0] for each in (step, -step))
        assert slopes == approx((above - below) / 2e-5, abs=2e-4 * np.abs(slopes).max())
    time = {"end": 2, "outputs": [0.5, 1], "rtol": 1e-6}
    scenario = fempop.Scenario(**setup.problem.spec.data).set(
        {"time": time, "parameters": setup.parameters.named(point)}
    )
    with fempop.errors.silenced():
        run = fempop.run(
            scenario.set({"probes": {f"p{n}": x for n, x in enumerate((0.1, 2.3, 4.1, 7))}})
        )
    history = run.history["u"]
    u = np.array(
        [
            history[f"probe:p{n}"][np.isclose(history["time"], t, rtol=1e-12)][-1]
            for t in (0.5, 1, 2)
            for n in range(4)
        ]
    )
    assert found.values[0] == approx(u**2 + 0.6 * u, abs=2e-3 * found.values[0].max())


def test_an_iterative_solver_keeps_a_tail(tmp_path):
    """Beyond bad land, a good patch is seeded at 1e-13, and grows while all else is at rest."""
    tables = {
        "domain": {"shape": "interval", "length": 50, "mesh_size": 0.5},
        "species": {"u": {"reaction": "a*u*(where(abs(x - 25) < 15, -1, 1) - u)", "diffusion": 1}},
        "initial": {"u": "x > 40"},
        "fit": {"a": [0.1, 10]},
    }

    def by_run(a):
        time = {"end": 32, "outputs": 1, "rtol": 1e-7}
        scenario = fempop.Scenario(**tables, parameters={"a": a}, time=time, probes={"p": 7})
        with fempop.errors.silenced():
            return fempop.run(scenario).history["u"]["probe:p"][-1]

    setup = setup_of(tmp_path, [32], "u", solver={"preconditioner": "split"}, **tables)
    (found,) = setup.predictor(point := setup.parameters.start)
    below, above = by_run(1.099), by_run(1.101)
    assert found.values[0][-1] == approx((below + above) / 2, rel=3e-3)
    slope = found.slopes[0][0, -1] / setup.parameters.slopes(point)[0]
    assert slope == approx((above - below) / 0.002, rel=0.01)


def test_between_steps(tmp_path):
    """With 300 times, steps pass over them. The logistic has a closed form."""
    times = np.linspace(0.01, 6, 300).round(4)
    setup = setup_of(tmp_path, times, "u", initial={"u": "c/10"}, time={"rtol": 1e-5})
    (found,) = setup.predictor(setup.parameters.start)
    t = np.repeat(times, 4)
    u = 1 / (1 + (1 / 0.06 - 1) * np.exp(-1.1 * t))
    assert len(setup.predictor.runner.grid) < len(times) / 2
    assert found.values[0] == approx(u, abs=3e-4)
    assert found.slopes[0][0] == approx(1.1 * math.log(100) * t * u * (1 - u), abs=3e-3)


@pytest.mark.parametrize(
    "tables",
    [
        {"events": {"cull": {"at": "2*c", "set": {"u": "u/2"}}}},
        {"events": {"cull": {"when": "total_u > 10*c*3", "set": {"u": "u/2"}}}},
        {"species": {"u": {"reaction": "a*u*(t < 2*c)", "diffusion": "b"}}},
    ],
)
def test_a_parameter_that_moves_a_switch(tmp_path, tables):
    growth = {"species": {"u": {"reaction": "a*u", "diffusion": "b"}}, "initial": {"u": 1}}
    setup = setup_of(tmp_path, [2], "u", **growth | tables)
    (found,) = setup.predictor(setup.parameters.start)
    a, _, c = (
        found.slopes[0][:, 0] / setup.parameters.slopes(setup.parameters.start) / found.values[0][0]
    )
    assert setup.predictor.runner.obstacle
    assert (a, c) == approx((1.2, 2.2) if "species" in tables else (2, 0), abs=0.02)
