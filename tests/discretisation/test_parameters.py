"""A parameter that is changed in place leaves nothing stale, and terms know their slopes in it."""

import numpy as np
import pytest
import ufl
from shortcuts import LINE, SQUARE, one

import fempop
from fempop.problem import as_problem, discrete_of

VALUES = {
    "r": 0.0,
    "D": 0.1,
    "q": 0.3,
    "R": 0.213,
    "w": 0.01,
    "b": 0.0,
    "c": 0.5,
    "p": 1.5,
    "k": 0.0,
}
RICH = one(
    LINE,
    "1 + cos(3*x)",
    parameters=VALUES | {"twice": "2*r"},
    fields={"U": {"average": "u", "radius": "R"}, "V": {"smooth": "u^p", "epsilon": "w"}},
    reaction="twice*u*(1 - U)",
    diffusion="D*(1 + x)",
    taxis="q*V",
    boundary={"left": {"u": {"flux": "b"}}, "right": {"u": {"dirichlet": "c"}}},
)
TERMS = {"u": lambda f, v: -f["k"] * f["u"] * v * ufl.dx}


def build(changes=None):
    return discrete_of(fempop.Problem(RICH.set(changes or {}), terms=TERMS))


@pytest.mark.parametrize(("before", "after", "total"), [(0, 1, np.e), (1, 0, 1)])
def test_growth_can_be_switched_on_and_off(before, after, total):
    scenario = one(SQUARE, reaction="r*u", diffusion=1, parameters={"r": before})
    problem = discrete_of(fempop.Problem(scenario))
    fempop.run(as_problem(problem))
    problem.set_parameters({"r": after})
    result = fempop.run(as_problem(problem))
    assert result.summary["species"]["u"]["total"] == pytest.approx(total, rel=1e-3)
    assert fempop.Scenario.load(result.directory / "resolved.toml").get("parameters.r") == after


@pytest.mark.parametrize("name", VALUES)
def test_a_changed_problem_is_the_one_built_afresh(name):
    changed, value = build(), VALUES[name] + 0.1
    x = changed.initial_state()
    before = changed.equations.residual(0, x).copy()
    changed.set_parameters({name: value})
    fresh = build({f"parameters.{name}": value})
    assert not np.allclose(before, fresh.equations.residual(0, x))
    assert changed.equations.residual(0, x) == pytest.approx(
        fresh.equations.residual(0, x), rel=1e-12
    )
    assert changed.equations.species[0].balance == fresh.equations.species[0].balance


@pytest.mark.parametrize("name", VALUES)
def test_the_derivative_in_a_parameter(name):
    problem, step = build(), 1e-5
    x = problem.initial_state()
    low, high = (
        build({f"parameters.{name}": VALUES[name] + change}).equations.residual(0, x)
        for change in (-step, step)
    )
    expected = (high - low) / (2 * step)
    found = problem.equations.parameter_derivative(0, x, name, 1e-7)
    assert np.abs(found - expected).max() < 1e-3 * np.abs(expected).max()


def test_a_parameter_that_is_built_in_is_refused():
    scenario = one({"shape": "interval", "length": "2*a"}, parameters={"a": "L/2", "L": 1})
    with pytest.raises(fempop.InputError, match="shapes the domain"):
        discrete_of(fempop.Problem(scenario)).set_parameters({"L": 2})
