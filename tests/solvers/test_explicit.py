import math

import numpy as np
import pytest
from pytest import approx
from shortcuts import mean, one, order

import fempop
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.plan import MeshPlan
from fempop.problem import discrete_of
from fempop.solvers.stepping.explicit import _EMBEDDED

LONG = {"shape": "interval", "length": 100, "mesh_size": 0.2}


def test_the_embedded_weights_have_order_three():
    """The tableau is that of Ketcheson (2008)."""
    a = np.tril(np.full((10, 10), 1 / 6), -1)
    a[5:, :5] = 1 / 15
    b, c = np.zeros(10), a.sum(axis=1)
    b[list(_EMBEDDED)] = list(_EMBEDDED.values())
    assert [b.sum(), b @ c, b @ c**2, b @ a @ c] == approx([1, 1 / 2, 1 / 3, 1 / 6])
    assert b @ a @ a @ c != approx(1 / 24)


def test_a_gentle_front_is_stepped_explicitly_and_agrees_with_implicit_steps():
    scenario = one({**LONG, "mesh_size": 0.4}, "x < 10", 30, reaction="u*(1 - u)", diffusion=1)
    chosen = fempop.run(scenario)
    implicit = fempop.run(scenario.set({"solver.preconditioner": "coupled", "time.rtol": 1e-7}))
    solver = chosen.summary["solver"]
    assert solver["explicit_steps"] > 0.9 * solver["steps"]
    assert implicit.summary["solver"]["explicit_steps"] == 0
    assert chosen["u"] == approx(implicit["u"], abs=2e-3)


def test_the_method_changes_when_the_problem_turns_stiff():
    scenario = one(
        LONG, "2 + cos(pi*x/100)", 20, reaction="u*cos(3*t)", diffusion="where(t < 10, 0.01, 100)"
    )
    result = fempop.run(scenario)
    solver = result.summary["solver"]
    assert 0 < solver["explicit_steps"] < solver["steps"] < 1000
    growth = math.exp(math.sin(60) / 3)
    assert mean(result) == approx(2 * growth, rel=2e-3)
    assert np.ptp(result["u"]) / 2 == approx(growth * math.exp(-(math.pi**2) / 10), rel=5e-3)


@pytest.mark.parametrize(("for_runs", "expected"), [(False, 2), (True, 4)])
def test_the_order_of_corrected_diffusion(for_runs, expected):
    errors = []
    for size in (0.05, 0.025):
        scenario = one({"shape": "interval", "mesh_size": size}, diffusion=1)
        plain = discrete_of(fempop.Problem(scenario))
        plan = MeshPlan(1, for_runs=for_runs)
        problem = DiscreteProblem(plain.spec, plain.comm, domain=plain.domain, plan=plan)
        u = np.cos(np.pi * problem.space.points[None, :, 0])
        errors.append(np.abs(problem.equations.rates(0, u) + np.pi**2 * u).max())
    assert order(errors) == approx(expected, abs=0.05)
