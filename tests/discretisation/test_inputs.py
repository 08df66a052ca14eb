"""Every input has its true integral over each cell or facet, however narrow its features are."""

import math

import meshio
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from shortcuts import eigenvalues, one

import fempop
from fempop import FempopWarning
from fempop.discretisation.inputs import means

pytestmark = pytest.mark.filterwarnings("ignore:.*(layer|peak|front|between the nodes)")

LINE = {"shape": "interval", "mesh_size": 0.1}
SQUARE = {"shape": "square", "mesh_size": 0.2}
DEGREES = pytest.mark.parametrize("degree", [1, 2])
NARROW = [
    (LINE, "exp(-((x - 0.437)/1e-4)^2)", 1e-4 * math.sqrt(math.pi)),
    (LINE, "abs(x - 0.5) < 0.001", 0.002),
    (SQUARE, "hypot(x - 0.43, y - 0.57) < 0.004", math.pi * 0.004**2),
    (SQUARE, "abs(y - 0.3*x - 0.31) < 0.002", 0.004),
    (SQUARE, "exp(-((x - 0.43)^2 + (y - 0.57)^2)/1e-5)", math.pi * 1e-5),
]


def total(result):
    return result.summary["species"]["u"]["total"]


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    """A unit square of 50 triangles, in a file."""
    points = np.array([[x, y, 0] for y in np.linspace(0, 1, 6) for x in np.linspace(0, 1, 6)])
    firsts = [6 * row + column for row in range(5) for column in range(5)]
    cells = [[n, n + 1, n + 7] for n in firsts] + [[n, n + 7, n + 6] for n in firsts]
    path = tmp_path_factory.mktemp("given") / "square.vtu"
    meshio.Mesh(points, [("triangle", cells)]).write(path)
    return {"file": str(path)}


@DEGREES
@pytest.mark.parametrize(("domain", "feature", "amount"), NARROW)
def test_initial_data_sources_and_events(domain, feature, amount, degree):
    scenario = one(
        domain,
        initial=feature,
        reaction=f"2*({feature})*(t > 0.5)",
        diffusion=1,
        events={"more": {"at": 0.7, "set": {"u": f"u + 4*({feature})"}}},
        solver={"degree": degree},
    )
    result = fempop.run(scenario)
    assert result.history["u"]["total"][0] == approx(amount, rel=1e-3)
    assert total(result) == approx(6 * amount, rel=1e-3)


def test_a_release_keeps_its_centre_of_mass_and_its_sign():
    result = fempop.run(one(LINE, initial="abs(x - 0.437) < 1e-4"))
    x, u = result.points[:, 0], result["u"]
    assert u.min() == 0 and x @ u / u.sum() == approx(0.437)


def test_smooth_data_are_left_as_they_are_sampled():
    result = fempop.run(one({**LINE, "mesh_size": 0.02}, initial="1 + sin(3*x)"))
    assert result["u"] == approx(1 + np.sin(3 * result.points[:, 0]), rel=1e-14)


def test_a_source_that_moves_and_one_that_is_brief():
    moving = one(LINE, 0, reaction="abs(x - 0.1 - 0.8*t) < 0.001", diffusion=0.1)
    assert total(fempop.run(moving)) == approx(0.002, rel=1e-3)
    spill = "exp(-((x - 0.437)/1e-3)^2 - ((t - 0.6)/0.01)^2)"
    assert total(fempop.run(one(LINE, 0, reaction=spill, diffusion=0.1))) == approx(
        math.pi * 1e-5, rel=5e-3
    )


def test_a_capacity_counts_by_the_mean_of_its_reciprocal():
    """With fast mixing, u is uniform, and its births and deaths balance over the whole."""
    scenario = one(LINE, reaction="u*(1 - u/where(abs(x - 0.44) < 0.005, 0.01, 1))", diffusion=1e4)
    assert total(fempop.steady(scenario)) == approx(1 / 1.99, rel=1e-4)


def test_a_step_inside_a_function_of_the_density():
    reaction = "exp(-u*(1 + 50*(abs(x - 0.44) < 0.02))) - 0.5"
    exact = brentq(lambda u: 0.96 * math.exp(-u) + 0.04 * math.exp(-51 * u) - 0.5, 0, 2)
    assert total(fempop.steady(one(LINE, reaction=reaction, diffusion=1e4))) == approx(exact, 1e-4)


@pytest.mark.parametrize(("domain", "degree"), [(LINE, 1), (LINE, 2), (SQUARE, 1)])
def test_a_hedge_between_two_nodes_resists(domain, degree):
    """The hedge has the resistance of the rest, so the density at the far end is 2."""
    scenario = one(
        domain,
        diffusion="where(abs(x - 0.437) < 0.0005, 0.001/1.001, 1)",
        boundary={"left": {"u": {"dirichlet": 0}}, "right": {"u": {"flux": 1}}},
        solver={"degree": degree},
    )
    result = fempop.steady(scenario)
    assert result["u"][result.points[:, 0] == 1].mean() == approx(2, rel=0.01)


def test_a_hedge_on_a_node_resists_beside_far_faster_ground():
    diffusion = "where(x < 0.2, 1e3, 1)*(1 - 0.999*(abs(x - 0.5) < 0.0005))"
    ends = {"left": {"u": {"dirichlet": 0}}, "right": {"u": {"flux": 1}}}
    assert fempop.steady(one(LINE, diffusion=diffusion, boundary=ends))["u"][-1] == approx(1.7992)


def test_a_strip_of_slow_ground_holds_its_share():
    """At rest ρu is level, so the strip holds as many as all the rest."""
    result = fempop.steady(one(LINE, motility="where(abs(x - 0.437) < 0.005, 1/99, 1)"))
    assert result["u"][0] == approx(1 / 1.98, rel=1e-4)


@DEGREES
def test_a_narrow_outfall(degree):
    inflow = {"left": {"u": {"flux": "1 + 100*exp(-((y - 0.431)/0.001)^2)"}}}
    scenario = one(SQUARE, reaction="-u", diffusion=1, boundary=inflow, solver={"degree": degree})
    assert total(fempop.steady(scenario)) == approx(1 + 0.1 * math.sqrt(math.pi), rel=1e-4)


def test_a_narrow_fixed_value():
    """The mean across the channel feels only the mean of the value at its end."""
    fixed = {"left": {"u": {"dirichlet": "100*(abs(y - 0.431) < 0.005)"}}}
    assert total(fempop.steady(one(SQUARE, diffusion=1, boundary=fixed))) == approx(1, rel=0.05)


def test_a_culvert_in_a_fence():
    """Mixing is fast on each side, so the difference fades at the culvert's rate over each area."""
    domain = {**SQUARE, "lines": {"fence": {"points": [[0.5, 0], [0.5, 1]]}}}
    culvert = {"fence": {"u": {"permeability": "100*(abs(y - 0.431) < 0.001)"}}}
    scenario = one(domain, diffusion=1e3, boundary=culvert)
    assert eigenvalues(fempop.stability(scenario, at="zero", count=2))[1] == approx(-0.8, rel=2e-3)


def test_functions_tables_and_stored_states(tmp_path):
    (tmp_path / "t.csv").write_text("x,v\n0,0\n0.43,0\n0.44,1\n0.45,0\n1,0\n")
    table = {"table": str(tmp_path / "t.csv"), "value": "v"}
    fine = fempop.run(one({**LINE, "mesh_size": 0.002}, table))
    stored = {"state": str(fine.directory)}
    for data in (lambda x: np.maximum(1 - np.abs(x[0] - 0.44) / 0.01, 0), table, stored):
        assert total(fempop.run(one(LINE, data))) == approx(0.01, rel=1e-3)


def test_a_function_that_draws_random_numbers_serves_the_nodes():
    random = np.random.default_rng(1)
    u = fempop.run(one({**LINE, "mesh_size": 0.002}, lambda x: random.random(x.shape[1])))["u"]
    assert u.std() == approx(12**-0.5, rel=0.1)


@DEGREES
@pytest.mark.parametrize("is_given", [False, True])
def test_a_boundary_by_position_has_its_true_length(given, is_given, degree):
    """The later condition takes its part from the earlier."""
    names = {"river": "x < 1e-9 and 0.42 < y < 0.53", "pipe": "river and y > 0.51"}
    domain = {**(given if is_given else SQUARE), "boundaries": names}
    inflows = {"river": {"u": {"flux": 1}}, "pipe": {"u": {"flux": 10}}}
    scenario = one(
        domain,
        reaction="-u",
        diffusion=1,
        boundary=inflows,
        fields={"L": {"total": "1", "boundary": "river"}},
        solver={"degree": degree},
    )
    result = fempop.steady(scenario)
    assert total(result) == approx(0.09 + 10 * 0.02, rel=1e-6)
    assert result["L"] == approx(0.11, rel=1e-6)
    lengths = fempop.mesh(scenario).summary["domain"]["boundaries"]
    assert (lengths["river"], lengths["pipe"]) == approx((0.11, 0.02), rel=1e-6)


def test_a_fixed_value_on_part_of_a_facet_is_a_warning(given):
    domain = {**given, "boundaries": {"door": "x < 1e-9 and 0.42 < y < 0.53"}}
    with pytest.warns(FempopWarning, match="does not follow door"):
        fempop.steady(
            one(domain, reaction=1, diffusion=1, boundary={"door": {"u": {"dirichlet": 0}}})
        )


@DEGREES
def test_a_region_on_a_given_mesh_has_its_true_area(given, degree):
    regions = {
        "farm": {"rectangle": [0.29, 0.29, 0.512, 0.512]},
        "pond": {"disk": [0.7, 0.75, 0.01]},
    }
    scenario = one(
        {**given, "regions": regions},
        reaction="farm + 100*pond - u",
        diffusion=1e4,
        solver={"degree": degree},
    )
    summary, amount = fempop.steady(scenario).summary, 0.222**2 + 0.01 * math.pi
    areas = {"farm": 0.222**2, "pond": math.pi * 1e-4}
    assert summary["domain"]["regions"] == approx(areas, rel=2e-4)
    assert fempop.mesh(scenario).summary["domain"]["regions"] == approx(areas, rel=2e-4)
    assert summary["species"]["u"]["total"] == approx(amount, rel=2e-4)
    assert summary["species"]["u"]["regions"]["farm"]["total"] == approx(amount * 0.222**2, 1e-3)


def test_a_jump_at_a_region_that_cuts_cells_is_a_warning(given):
    domain = {**given, "regions": {"wood": {"disk": [0.5, 0.5, 0.27]}}}
    with pytest.warns(FempopWarning, match="does not follow wood"):
        fempop.run(one(domain, diffusion=1, preference="1 + wood"))


def test_in_three_dimensions():
    from mpi4py import MPI

    from dolfinx.mesh import create_unit_cube

    cube = {"mesh": create_unit_cube(MPI.COMM_WORLD, 3, 3, 3)}
    cube["boundaries"] = {"vent": "z < 1e-9 and hypot(x - 0.45, y - 0.55) < 0.05"}
    ball = "(x - 0.4)^2 + (y - 0.5)^2 + (z - 0.6)^2 < 0.05^2"
    result = fempop.run(one(cube, ball, diffusion=1, boundary={"vent": {"u": {"flux": 0.1}}}))
    assert total(result) == approx(math.pi * (4 / 3 * 0.05**3 + 0.1 * 0.05**2), rel=2e-3)


def test_two_ranks_agree(cli, tmp_path, given):
    (tmp_path / "s.toml").write_text(f"""
        [domain]
        file = "{given["file"]}"
        refine = 1
        regions.farm.disk = [0.5, 0.5, 0.23]
        boundaries.river = "x < 1e-9 and 0.42 < y < 0.53"
        [species.u]
        reaction = "farm - u*(1 + 30*(abs(x - 0.6*t - 0.1) < 0.004))"
        diffusion = "where(abs(y - 0.71) < 0.003, 0.01, 1)"
        [boundary]
        river.u.flux = 1
        [initial]
        u = "100*(hypot(x - 0.52, y - 0.48) < 0.01)"
        [time]
        end = 0.1
        outputs = 2
        """)
    cli("run", "s.toml", "-o", "two", "--no-plots", ranks=2)
    alone, both = fempop.run(tmp_path / "s.toml"), fempop.load(tmp_path / "two")
    assert both["u"] == approx(alone["u"], rel=1e-4)
    assert both.summary["warnings"] == alone.summary["warnings"]


def test_a_hedge_that_is_switched_on_is_integrated_once_for_each_side_of_the_switch(monkeypatch):
    times, computed = [], means._computed
    monkeypatch.setattr(means, "_computed", lambda *a: times.append(a[3]) or computed(*a))
    diffusion = "1 - 0.9*(abs(x - 0.43) < 0.01)*(t > 0.5)"
    fempop.run(one(SQUARE, diffusion=diffusion, initial="x", time={"end": 1}, solver={"degree": 2}))
    assert min(times) < 0.5 <= max(times) and len(times) < 20


def test_a_narrow_source_keeps_its_total_on_cells_that_are_graded_toward_it():
    source = "exp(-((x - 1.52)^2 + (y - 0.256)^2)/0.0264^2)/(pi*0.0264^2)"
    domain = {"shape": "rectangle", "width": 3, "height": 2}
    result = fempop.steady(one(domain, diffusion=3.5, reaction=f"{source} - u"), accuracy=0.01)
    assert total(result) == approx(1, rel=1e-3)
