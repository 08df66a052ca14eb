"""The reference solver on squares against closed forms, and against values known from elsewhere."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, special

from crosscheck.generator.squares import plans
from crosscheck.quantities import NUMBER_TOLERANCE
from crosscheck.reference import NoAnswer
from crosscheck.reference.extrapolation import solve, solve_on_squares
from crosscheck.reference.squares.layout import Layout

SQUARE, PAIR = Layout(("#",), 1), Layout(("##",), 1)
LINE = {"shape": "interval"}
RING = LINE | {"periodic": True}
SPOT = "exp(-((x - 0.3)/0.01)^2 - ((y - 0.6)/0.01)^2)"
AROUND_SPOT = SQUARE._replace(marks=(((0.3, 0.005),), ((0.6, 0.005),)))
HEDGE = "(abs(x - 0.3) < 0.01)"
AROUND_HEDGE = SQUARE._replace(marks=(((0.29, 0.02), (0.31, 0.02)), ()))
ENDS = {"boundaries": {"west": "x < 1e-9", "east": "x > 1 - 1e-9"}}
DOWNHILL = {"west": {"u": {"dirichlet": 1}}, "east": {"u": {"dirichlet": 0}}}


def one(u, initial=1, domain=None, **tables):
    return {"domain": domain or {}, "species": {"u": u}, "initial": {"u": initial}} | tables


def values(study, tables, layout=SQUARE, files=None, **arguments):
    found = solve_on_squares(study, tables, layout, files, **arguments)
    return {name: quantity.value for name, quantity in found.items()}


def mean_at_rest(tables, layout=SQUARE, files=None):
    return values("steady", tables, layout, files)["total of u"]


def mean_at(end, tables, layout):
    return values("run", tables | {"time": {"outputs": [end]}}, layout)["total of u at output 1"]


def leading(tables, layout=SQUARE):
    return values("stability", tables, layout, at="zero")["eigenvalue 1"]


@pytest.mark.parametrize(
    ("boundary", "count", "exact"),
    [({"all": {"u": {"dirichlet": 0}}}, 1, -9.6397238440), ({}, 2, -1.4756218241)],
)
def test_the_l_shaped_membrane_is_within_the_estimated_error(boundary, count, exact):
    """The well-known eigenvalues, whose modes are singular at the inner corner."""
    layout = Layout(plans.PLANS["corner"], 1, (((1, 0.04),),) * 2)
    tables = one({"diffusion": 1}, boundary=boundary)
    found = solve_on_squares("stability", tables, layout, None, at="zero", count=count)
    rate = found[f"eigenvalue {count}"]
    assert abs(rate.value / exact - 1) < rate.error * NUMBER_TOLERANCE < 2e-3


def test_a_door_has_its_conductance():
    """By conformal mapping, a door of half width a in the end of a channel of width 1 adds
    ln(1/sin(πa))/π to the channel's length."""
    half = 0.02
    places = {"door": f"(x < 1e-9) and (abs(y - 0.5) < {half})", "far": "x > 2 - 1e-9"}
    domain = {"boundaries": places, "regions": {"end": {"rectangle": [1, 0, 2, 1]}}}
    boundary = {"door": {"u": {"dirichlet": 0}}, "far": {"u": {"flux": 1}}}
    cell = 0.02 * half
    layout = PAIR._replace(marks=(((0, cell),), ((0.5 - half, cell), (0.5 + half, cell))))
    found = values("steady", one({"diffusion": 1}, 1, domain, boundary=boundary), layout)
    added = -np.log(np.sin(np.pi * half)) / np.pi
    assert 2 * found["total of u in end"] == approx(1.5 + added, rel=1e-3)


def test_a_hole_has_walls():
    """At rest, deaths balance what comes in through all 16 sides."""
    tables = one({"diffusion": 1, "reaction": "-u"}, boundary={"all": {"u": {"flux": 1}}})
    assert mean_at_rest(tables, Layout(plans.PLANS["hole"], 1)) == approx(16 / 8)


def test_a_narrow_late_source_and_a_release_have_their_integrals():
    parameters = {"spot": SPOT, "when": "exp(-((t - 0.5)/0.01)^2)"}
    u = {"diffusion": 1, "reaction": "1e5*spot*when"}
    events = {"release": {"at": [0.7], "set": {"u": "0.5*u + 1e3*spot"}}}
    tables = one(u, "1e3*spot", parameters=parameters, events=events)
    found = mean_at(1, tables, AROUND_SPOT._replace(switches=(0.46, 0.54)))
    assert found == approx(0.1 * np.pi * (1.5 + 0.5 * np.sqrt(np.pi)), rel=5e-4)


def test_a_narrow_release_leaves_by_lethal_walls_at_its_rate():
    """By the sine series, in which the Gaussian damps each term as a time of w²/4 would."""
    boundary = {"all": {"u": {"dirichlet": 0}}}
    tables = one({"diffusion": 1}, "spot", parameters={"spot": SPOT}, boundary=boundary)
    k = np.pi * np.arange(1, 20, 2)
    left = [np.sum(4 * np.sin(k * c) / k * np.exp(-(k**2) * (0.05 + 2.5e-5))) for c in (0.3, 0.6)]
    assert mean_at(0.05, tables, AROUND_SPOT) == approx(np.pi * 1e-4 * np.prod(left), rel=1e-3)


def test_a_hedge_resists_by_its_width_over_its_diffusion():
    tables = one({"diffusion": f"1 - 0.99*{HEDGE}"}, 1, ENDS, boundary=DOWNHILL)
    places, resistances = [0, 0.29, 0.31, 1], np.cumsum([0, 0.29, 2, 0.69])
    exact = integrate.trapezoid(1 - resistances / resistances[-1], places)
    assert mean_at_rest(tables, AROUND_HEDGE) == approx(exact, rel=1e-6)


def test_a_fence_resists_by_the_inverse_of_its_permeability():
    places = {"west": "x < 1e-9", "east": "x > 2 - 1e-9"}
    domain = {"boundaries": places, "lines": {"fence": {"points": [[1, 0], [1, 1]]}}}
    boundary = DOWNHILL | {"fence": {"u": {"permeability": 0.5}}}
    found = values("steady", one({"diffusion": 1}, 1, domain, boundary=boundary), PAIR)
    assert found["profile of u"] == approx([7 / 8, 1 / 8])


@pytest.mark.parametrize(
    "u",
    [
        {"motility": f"1/(1 + 19*{HEDGE})"},
        {"diffusion": 2, "preference": f"1 + 19*{HEDGE}"},
        {"diffusion": 2, "taxis": f"2*log(20)*{HEDGE}"},
    ],
)
def test_a_liked_strip_fills_in_proportion(u):
    tables = one(u, boundary={"left": {"u": {"dirichlet": 1}}})
    assert mean_at_rest(tables, AROUND_HEDGE) == approx(1 + 19 * 0.02)


def test_a_drift_piles_up_in_a_corner():
    domain = {"regions": {"corner": {"rectangle": [0.5, 0.5, 1, 1]}}}
    tables = one({"diffusion": 4, "velocity": [4, 2]}, 1, domain, time={"outputs": [2]})
    found = values("run", tables, SQUARE._replace(marks=(((0.5, 0.3),),) * 2))
    exact = special.expit(0.5) * special.expit(0.25)
    assert found["total of u in corner at output 1"] == approx(exact, rel=1e-4)


def test_leaky_walls_give_their_eigenvalue():
    k = optimize.brentq(lambda k: k * np.tan(k / 2) - 3, 0.1, 3)
    tables = one({"diffusion": 2}, boundary={"all": {"u": {"robin": 3}}})
    assert leading(tables) == approx(-4 * k**2, rel=1e-4)


def test_a_map_is_read_with_its_first_row_on_top():
    files = {"land": plans.map_file([[1, 2], [3, 9]], 1)}
    tables = one({"diffusion": 1e-9, "reaction": "K - u"}, parameters={"K": {"raster": "land"}})
    found = values("steady", tables, Layout(plans.PLANS["corner"], 1), files)
    assert files["land"].splitlines()[-1] == "1 2"
    assert found["profile of u"] == approx([1, 3, 2])


def test_seasons_with_a_cull():
    """1/u obeys a linear equation."""
    events = {"cull": {"start": 0.5, "every": 1, "set": {"u": "0.5*u"}}}
    u = {"diffusion": 1, "reaction": "u*(2 + 30*(abs(t - 0.21) < 0.01) - u)"}
    tables, layout = (
        one(u, events=events, time={"period": 1}),
        SQUARE._replace(switches=(0.2, 0.22)),
    )
    assert leading(tables, layout) == approx(2.6 - np.log(2), rel=1e-3)

    def growth_after(t):
        return 2 * (1 - t) + 30 * np.clip(0.22 - t, 0, 0.02) - np.log(2) * (t < 0.5)

    crowding = integrate.quad(lambda t: np.exp(-growth_after(t)), 0, 1, points=(0.2, 0.22, 0.5))[0]
    exact = (1 - np.exp(-growth_after(0))) / crowding
    assert mean_at_rest(tables, layout) == approx(exact, rel=1e-3)


@pytest.mark.parametrize("season", ["", " + sin(2*pi*t)"])
def test_a_linear_speed_adds_the_drift(season):
    u = {"diffusion": "D", "velocity": [0.5], "reaction": f"u*(1.5{season} - u)"}
    tables = one(u, 0, RING, parameters={"D": 2}, time={"period": 1} if season else {})
    speed = values("wave", tables, PAIR, invader="u")["speed to the right"]
    assert speed == approx(0.5 + 2 * np.sqrt(3), rel=5e-4)


def test_a_fold_and_a_branch_point():
    arguments = {"to": 4, "switch": False}
    allee = one({"diffusion": 1, "reaction": "u*(12*u*(1 - u) - m)"}, parameters={"m": 1})
    found = values("continuation", allee, parameter="m", at="steady", **arguments)
    assert found["first fold"] == approx(3, rel=1e-4)
    u, boundary = {"diffusion": 0.1, "reaction": "u*(r - u)"}, {"all": {"u": {"dirichlet": 0}}}
    patch = one(u, parameters={"r": 0}, boundary=boundary)
    found = values("continuation", patch, parameter="r", at="zero", **arguments)
    assert found["first branch"] == approx(0.2 * np.pi**2, rel=1e-4)


def test_a_cycle_has_the_period_of_its_kinetics():
    def kinetics(_, state):
        u, v = state
        return [1 + u * (u * v - 4), u * (3 - u * v)]

    def crossing(_, state):
        return state[0] - 1

    run = integrate.solve_ivp(kinetics, (0, 60), [0.5, 4], events=crossing, rtol=1e-9, atol=1e-9)
    species = {"u": {"reaction": "1 + u*(u*v - 4)"}, "v": {"reaction": "u*(3 - u*v)"}}
    species = {name: terms | {"diffusion": 1} for name, terms in species.items()}
    tables = {"domain": LINE, "species": species, "initial": {"u": 0.5, "v": 4}}
    found = values("cycle", tables, count=1)
    assert found["period"] == approx(run.t_events[0][-1] - run.t_events[0][-3], rel=1e-3)
    assert found["total of u over the period"] == approx(1, rel=1e-3)


def test_the_two_reference_solvers_agree_on_rivals():
    species = {
        "u": {"reaction": "u*(1 + cos(3*x) - u - 0.3*v)", "diffusion": 0.2},
        "v": {"reaction": "v*(1.2 - v - 0.4*u)", "diffusion": 0.1},
    }
    tables = {"domain": LINE | {"length": 1}, "species": species, "initial": {"u": 1, "v": 1}}
    for study, arguments in [("steady", {}), ("stability", {"at": "steady", "count": 1})]:
        on_line = solve(study, tables, 60, **arguments)
        found = values(study, tables | {"domain": {}}, **arguments)
        for name in [name for name in on_line if not name.startswith("profile")]:
            assert found[name] == approx(on_line[name].value, rel=1e-3)


def test_grids_that_disagree_give_no_answer():
    """The layout does not mark the hedge, so each level sees another part of it."""
    tables = one({"diffusion": 1, "reaction": "u*50*(abs(x - 0.4) < 0.06)"})
    with pytest.raises(NoAnswer, match="do not agree"):
        leading(tables)
