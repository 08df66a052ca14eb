from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from shortcuts import SMOOTH, SQUARE, mean, one

import fempop
from fempop import Problem, Scenario
from fempop.discretisation.spaces.compiler import cache_folder
from fempop.problem import discrete_of
from fempop.solvers.linear import LinearSolver
from fempop.solvers.options import Options

REGION = {**SQUARE, "mesh_size": 0.15, "regions": {"hazard": {"rectangle": [0.3, 0.3, 0.7, 1]}}}
RICH = Scenario(
    model="fitness_dispersal",
    domain=REGION,
    parameters={"d1": "5*hazard*x"},
    species={"u2": {"diffusion": "0.1 + u1*hazard", "motility": "0.1*u1", "velocity": ["u1", "y"]}},
    boundary={"top": {"u1": {"robin": 2}}, "left": {"u1": {"flux": "y*u2"}}},
    initial=SMOOTH,
    time={"end": 0.2, "outputs": 1},
)


def test_the_ufl_residual_is_the_one_that_is_solved():
    problem = fempop.run(RICH).problem
    solved = discrete_of(problem).equations.residual(*discrete_of(problem).latest)
    for row, name in enumerate(problem.functions):
        assembled = dolfinx.fem.assemble_vector(dolfinx.fem.form(problem.residual[name])).array
        assert assembled == pytest.approx(solved[row], abs=1e-14)
    assert np.abs(solved).max() > 1e-3


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary.right.u2.dirichlet": 1},
        {
            "fields.phi1": {"average": "E1*u1", "radius": 0.3, "asymmetry": 0.4},
            "parameters.delta1": 1e-3,
        },
    ],
)
def test_the_jacobian_is_the_derivative_of_the_residual(changes):
    problem = Problem(RICH.set(changes))
    equations, x = discrete_of(problem).equations, discrete_of(problem).initial_state()
    direction = np.random.default_rng(0).normal(size=x.shape)
    jacobian = LinearSolver(equations, Options.none()).at(0, x, 3.0).shifted(0)
    difference = (
        equations.residual(0, x + 1e-7 * direction) - equations.residual(0, x - 1e-7 * direction)
    ) / 2e-7
    assert jacobian(direction) == pytest.approx(difference, abs=1e-6)


def test_the_fluxes_themselves_conserve_mass():
    problem = Problem(
        one(
            REGION,
            "1 + x*y",
            diffusion="u + hazard",
            motility="u*x",
            taxis="y*u",
            velocity=["1", "x"],
        )
    )
    rates = discrete_of(problem).equations.residual(0, discrete_of(problem).initial_state())
    assert abs(rates.sum()) < 1e-13 * np.abs(rates).sum()


def test_changing_values_compiles_nothing():
    fempop.run(RICH)
    before = {
        term._residual.module.__name__
        for term in discrete_of(Problem(RICH)).equations.terms
        if hasattr(term, "form")
    }
    changes = {
        "parameters.delta1": 0,
        "parameters.eps1": 0.3,
        "parameters.d1": "7*hazard*y^2",
        "domain.mesh_size": 0.2,
    }
    after = {
        term._residual.module.__name__
        for term in discrete_of(Problem(RICH.set(changes))).equations.terms
        if hasattr(term, "form")
    }
    assert before == after
    assert all(list(cache_folder().glob(f"{name}.*")) for name in after) and len(after) == 2


def test_an_extra_term_acts_like_the_built_in_one():
    scenario = one(SQUARE, diffusion=1, parameters={"m": 2})
    extra = fempop.run(
        Problem(scenario, terms={"u": lambda f, v: -f["m"] * f["t"] * f["u"] * v * ufl.dx})
    )
    assert mean(extra) == pytest.approx(np.exp(-1), rel=1e-3)


def test_initial_data_from_callables_and_functions():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: x[0] ** 2 * 3 + x[1])
    for domain, initial in (
        (SQUARE, lambda x: x[0] ** 2 * 3 + x[1]),
        (SQUARE, function),
        ({"mesh": mesh}, function),
    ):
        result = fempop.run(one(domain, initial))
        x, y = result.points.T
        assert result["u"] == pytest.approx(3 * x**2 + y, abs=1e-12)
    with pytest.raises(fempop.InputError, match="does not cover"):
        fempop.run(one({**SQUARE, "side": 2}, function))


def test_a_named_boundary_overrides_all():
    boundary = {"left": {"u": {"flux": 3}}, "all": {"u": {"flux": 1}}}
    assert mean(fempop.run(one(SQUARE, diffusion=1, boundary=boundary))) == pytest.approx(
        1 + 3 + 3, rel=1e-5
    )


def test_a_killed_compile_does_not_block_the_next(python, tmp_path):
    script = (
        "import fempop; fempop.Problem(fempop.Scenario(domain={'shape': 'interval'}, "
        "species={'u': {}}))"
    )
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    python("-c", script, env=cache)
    (marker,) = tmp_path.rglob("*.c.cached")
    for leftover in (marker, *tmp_path.rglob("*.so")):
        leftover.unlink()
    python("-c", script, env=cache, timeout=60)
    assert marker.exists()
