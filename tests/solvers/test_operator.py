"""Products and solves with the linear operator, forward and transposed."""

import os
import sys

import numpy as np
import pytest
from shortcuts import LINE, one

import fempop
from fempop.parallel import reduce
from fempop.problem import discrete_of
from fempop.solvers.linear import LinearSolver
from fempop.solvers.options import Options
from fempop.solvers.replay import ReplaySolver
from fempop.solvers.scales import largest, natural_units

BOX = {"shape": "rectangle", "width": 2, "height": 1, "mesh_size": 0.2}
BOX["regions"] = {"A": {"rectangle": [-1, -1, 1, 2]}}
KERNEL = {"k": {"average": "u^2", "radius": 0.3, "asymmetry": 0.4}}
TOTALS = {"N": {"total": "u^2", "region": "A"}, "B": {"total": "N*u*y", "boundary": "right"}}
FLOW = {"diffusion": "0.1 + 0.1*u", "velocity": [1, "x"]}
CUT = {"diffusion": 0.1, "preference": "where(A, 4, 1)"}
LETHAL = {"top": {"u": {"dirichlet": 0}}}
START = "1 + x*(2 - x)*y"
SCENARIOS = {
    "kernel": one(BOX, START, reaction="u*(1 - k)", fields=KERNEL, boundary=LETHAL, **FLOW),
    "totals": one(BOX, START, reaction="u*(1 - N) - x*B", fields=TOTALS, **FLOW),
    "periodic cut": one(
        BOX | {"periodic": True},
        START,
        reaction="u*(1 - k - N)",
        fields=KERNEL | {"N": {"total": "x*k*u"}},
        **CUT,
    ),
    "degree 2": one(
        LINE,
        "1 + x",
        reaction="-u*s",
        diffusion=0.1,
        fields={"s": {"smooth": "u^2", "epsilon": 0.1}},
        boundary={"left": {"u": {"dirichlet": 1}}},
        solver={"degree": 2},
    ),
}


def check_operators(name):
    problem = discrete_of(fempop.Problem(SCENARIOS[name]))
    equations, x, comm = problem.equations, problem.initial_state(), problem.equations.comm
    units, options = natural_units(equations, x), Options.none()
    v, w = np.random.default_rng(comm.rank).normal(size=(2, *x.shape))
    solvers = [LinearSolver(equations, options, m) for m in ("coupled", "split", "multigrid")]
    solvers += [ReplaySolver(equations, options, method) for method in ("coupled", "auto")]
    solvers[2].preconditioner.keep_tails([(0,)])

    def dot(a, b):
        return float(reduce(comm, np.vdot(a, b)))

    for solver in solvers:
        operator = solver.at(0, x, 3.0)
        other = solver.at(0, 2 * x, 3.5)
        assert other.solve(w, units=units) is not None  # which must not disturb the first
        for each in (operator, operator.shifted(4.0)):
            assert dot(each(v), w) == pytest.approx(dot(v, each(w, transposed=True)), rel=1e-11)
            for transposed in (False, True):
                b = each(v, transposed)
                found = each.solve(b, transposed, units=units, rtol=1e-12, guess=w)
                assert largest(comm, found - v).max() < 1e-4
                assert largest(comm, each(found, transposed) - b).max() < 1e-8 * dot(b, b) ** 0.5
        if solver is solvers[-1]:
            forward, backward = operator.approximate_solve(v), operator.approximate_solve(w, True)
            assert dot(forward, w) == pytest.approx(dot(v, backward), rel=1e-6)
        else:
            assert solver.preconditioner.kind != "pivoted"
        solver.close()
    options.close()


@pytest.mark.parametrize("name", SCENARIOS)
def test_products_and_solves_have_their_transposes(name):
    check_operators(name)


def test_the_same_on_two_ranks(python):
    python(__file__, ranks=2, timeout=200, env={"PYTHONPATH": os.pathsep.join(sys.path)})


def test_factors_stay_sparse_with_an_unsymmetric_pattern():
    """Each species feels only the other's field."""
    ring = fempop.Scenario(
        domain={**LINE, "mesh_size": 1 / 400, "periodic": True},
        species={n: {"diffusion": 1, "reaction": f"-{n}*{f}"} for n, f in ("uq", "vp")},
        fields={f: {"smooth": n, "epsilon": 1} for n, f in ("up", "vq")},
        initial={"u": 1, "v": 1},
    )
    problem = discrete_of(fempop.Problem(ring))
    x = problem.initial_state()
    operator = ReplaySolver(problem.equations, Options.none()).at(0, x, 2.0)
    # Eliminating a node of a ring joins its two neighbours: five blocks of 4 by 4 for each node.
    factors = operator.solver.factoriser(operator.entries)
    assert factors.matrix.getInfo()["nz_used"] <= 5 * 16 * 400


def test_a_singular_operator_gives_no_finite_solution():
    problem = discrete_of(fempop.Problem(one({"shape": "patches", "count": 1}, reaction="u")))
    x = problem.initial_state()
    operator = ReplaySolver(problem.equations, Options.none()).at(0, x, 1.0)
    assert not np.isfinite(operator.solve(x)).any()


if __name__ == "__main__":
    for each in SCENARIOS:
        check_operators(each)
