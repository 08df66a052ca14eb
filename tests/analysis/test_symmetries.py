"""A symmetry is used only if the equations have it, and a state is reported only if steady."""

import json

import numpy as np
import pytest
import ufl
from pytest import approx
from shortcuts import LINE, PATCH, mean, one

import fempop
from fempop.analysis.stability.neutral import Symmetries
from fempop.problem import discrete_of

CHANNEL = {"shape": "rectangle", "width": 4, "height": 1, "mesh_size": 0.25, "periodic": ["x"]}
DISK = {"shape": "disk", "mesh_size": 0.3}
RING = LINE | {"periodic": True}
SLOPE = {"g": {"smooth_gradient": "u", "epsilon": 0.1}}
BISTABLE = {"reaction": "240*u*(1 - u)*(u - 0.5)", "diffusion": 1}


def bank(condition):
    return CHANNEL | {"boundaries": {"weir": condition}}


WEIR = bank("y < 1e-9 and 1 < x < 2")


def lethal(name):
    return {"boundary": {name: {"u": {"dirichlet": 0}}}}


def holed(offset):
    circle = np.exp(2j * np.pi * np.arange(16) / 16).view(float).reshape(-1, 2)
    hole = 0.3 * circle[::2] + [offset, 0]
    return {
        "shape": "polygon",
        "points": circle.tolist(),
        "holes": [hole.tolist()],
        "mesh_size": 0.6,
    }


def symmetries(domain, terms=None, **tables):
    problem = fempop.Problem(one(domain, **{"diffusion": 1} | tables), terms=terms)
    return Symmetries(discrete_of(problem).equations)


@pytest.mark.parametrize(
    ("slides", "domain", "tables"),
    [
        (True, CHANNEL, lethal("bottom") | {"velocity": ["y*(1 - y)", 0]}),
        (True, CHANNEL, lethal("all") | {"solver": {"degree": 2}}),
        (True, WEIR, {}),
        (True, bank("y < 1e-9"), {"boundary": {"weir": {"u": {"flux": 1}}}}),
        (
            False,
            bank("y < 1e-9 and abs(x - 1.1) > 0.01"),
            {"boundary": {"weir": {"u": {"flux": 1}}}},
        ),
        (False, WEIR, lethal("weir")),
        (False, WEIR, {"boundary": {"weir": {"u": {"flux": 1}}}}),
        (False, WEIR, {"fields": {"N": {"total": "u", "boundary": "weir"}}, "reaction": "-N"}),
        (False, CHANNEL | {"regions": {"A": {"disk": [2, 0.5, 0.2]}}}, {"reaction": "A"}),
        (False, CHANNEL, {"boundary": {"top": {"u": {"robin": "x"}}}}),
    ],
)
def test_which_channels_let_a_pattern_slide(slides, domain, tables):
    assert symmetries(domain, **tables).axes == ((0,) if slides else ())


def test_a_term_in_ufl_that_reads_the_position():
    def placed(values, v):
        return ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0] * values["u"] * v * ufl.dx

    assert symmetries(RING, {"u": lambda values, v: values["u"] * v * ufl.dx}).axes == (0,)
    assert symmetries(RING, {"u": placed}).axes == ()


@pytest.mark.parametrize(
    ("turns", "domain", "tables"),
    [
        (True, DISK, lethal("all") | {"reaction": "u*(1 - x^2 - y^2)*(hypot(x, y) < 0.5)"}),
        (True, DISK, {"velocity": ["x*u", "y*u"]}),
        (True, DISK, {"fields": SLOPE, "velocity": "g", "reaction": "g_x^2 + g_y^2"}),
        (True, holed(0), {}),
        (False, holed(0.1), {}),
        (False, DISK | {"boundaries": {"door": "x > 0.5"}}, lethal("door")),
        (False, DISK, {"reaction": "1 - 1e6*u*(hypot(x - 0.3, y) < 1e-3)"}),
        (False, DISK, {"reaction": "x^2 + 1.01*y^2"}),
        (False, DISK, {"velocity": [1, 0]}),
        (False, DISK, {"diffusion": [[1, 0], [0, 2]]}),
        (False, DISK, {"fields": SLOPE, "velocity": ["g_y", "g_x"]}),
        (False, DISK, {"fields": SLOPE, "reaction": "u*g_x"}),
    ],
)
def test_which_disks_let_a_pattern_turn(turns, domain, tables):
    assert (symmetries(domain, **tables).centre is not None) == turns


def branch_and_steady(scenario, parameter, to):
    branch = fempop.continuation(scenario, parameter=parameter, to=to, switch=False)
    reached = fempop.steady(scenario.set({f"parameters.{parameter}": to}))
    return branch.table["u:mean"][-1], mean(reached)


def test_a_channel_with_one_lethal_stretch_of_bank():
    flow = {"diffusion": 1, "velocity": [1.5, 0], "parameters": {"r": 2}}
    scenario = one(WEIR, reaction="u*(r - u)", **flow, **lethal("weir"))
    followed, reached = branch_and_steady(scenario, "r", 3)
    assert followed == approx(reached, rel=1e-7)


def test_a_parameter_that_breaks_the_symmetry_that_it_starts_with():
    scenario = one(DISK, reaction="u*(2 - (x - c)^2 - y^2 - u)", diffusion=0.3, parameters={"c": 0})
    followed, reached = branch_and_steady(scenario, "c", 0.5)
    assert followed == approx(reached, rel=1e-7)
    equations = discrete_of(fempop.Problem(scenario)).equations
    found = Symmetries(equations)
    assert found.centre == approx([0, 0], abs=1e-9)
    equations.environment.set_constants({"c": 0.5})
    assert found.centre is None


def test_a_total_that_is_conserved_only_at_the_start():
    """Any density is steady while r is 0, but only 1 stays so."""
    scenario = one(PATCH, 1, reaction="r*u*(1 - u)", parameters={"r": 0})
    table = fempop.continuation(scenario, parameter="r", to=1, at="initial", switch=False).table
    assert table["r"][-1] == approx(1) and table["u:mean"] == approx(1)
    with pytest.warns(fempop.FempopWarning, match="stalled at r = 0:"):
        fempop.continuation(scenario.set({"initial.u": 0.5}), parameter="r", to=1, at="initial")


def test_a_pattern_that_a_current_carries_is_no_steady_state():
    table = fempop.states(one(RING, velocity=0.3, **BISTABLE)).table
    assert sorted(table["u:min"]) == approx([0, 0.5, 1]) == sorted(table["u:max"])


SCRIPT = """
import json, sys
from mpi4py import MPI
import fempop
study, tables, arguments = json.loads(sys.argv[1])
result = getattr(fempop, study)(fempop.Scenario(**tables), **arguments)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([result.summary, result.table["u:mean"].tolist()]))
"""


def on_two_ranks(python, study, tables, **arguments):
    request = json.dumps([study, tables, arguments])
    return json.loads(python("-c", SCRIPT, request, ranks=2).stdout)


def test_states_on_two_ranks(python):
    """Three uniform states, and one pair of interfaces wherever it slides."""
    ring = {"domain": RING, "species": {"u": BISTABLE}}
    summary, means = on_two_ranks(python, "states", ring, count=4)
    assert [state["unstable_modes"] for state in summary["states"]] == [0, 0, 1, 3]
    assert means == approx([1, 0, 0.5, 0.5], abs=1e-6)


def test_a_branch_on_two_ranks(python):
    river = {"u": {"reaction": "u*(r - u)", "diffusion": 1, "velocity": [1.5, 0]}}
    tables = {"domain": WEIR | {"mesh_size": 0.4}, "species": river, "initial": {"u": 1}}
    tables |= lethal("weir") | {"parameters": {"r": 2}}
    means = on_two_ranks(python, "continuation", tables, parameter="r", to=3)[1]
    reached = fempop.steady(fempop.Scenario(**tables).set({"parameters.r": 3}))
    assert means[-1] == approx(mean(reached), rel=1e-7)


@pytest.mark.slow
def test_a_pattern_that_can_turn_on_two_ranks(python):
    turing = {
        "u": {"reaction": "10*(0.1 - u + u^2*v)", "diffusion": 1},
        "v": {"reaction": "10*(0.9 - u^2*v)", "diffusion": "d"},
    }
    disk = {"domain": DISK, "species": turing, "initial": {"u": 1, "v": 0.9}}
    summary, _ = on_two_ranks(
        python, "continuation", disk | {"parameters": {"d": 8.4}}, parameter="d", to=8.8
    )
    (event,), square = summary["events"], 1.841184**2  # of the disk's first wavenumber
    assert event["value"] == approx(10 * (square + 10) / square / (8 - square), rel=0.01)
    assert [each["stopped"] for each in summary["branches"]] == [
        "it reaches the end of the range"
    ] * 2
