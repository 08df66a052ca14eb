"""Habitat edges and barriers, against solutions that are matched by hand at the edge."""

import json
import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from crosscheck.generator.squares.plans import mesh_file
from pytest import approx
from scipy.optimize import brentq
from scipy.special import j0, j1, k0, k1
from shortcuts import eigenvalues, one, order

import fempop
from fempop import FempopWarning, InputError, Scenario
from fempop.domain.meshing.quality import negative_edges
from fempop.problem import discrete_of

pytestmark = pytest.mark.filterwarnings("error::fempop.FempopWarning")


def halves(size=0.02, **keys):
    return {
        "shape": "interval",
        "length": 2,
        "mesh_size": size,
        "regions": {"A": {"interval": [0, 1]}},
        **keys,
    }


def plane(size=0.1, **keys):
    box = {"shape": "rectangle", "width": 2, "height": 1, "mesh_size": size}
    return {**box, "regions": {"A": {"rectangle": [-1, -1, 1, 2]}}, **keys}


def at_edge(result, name="u"):
    return result[name][np.isclose(result.points[:, 0], 1)]


def leading(scenario, **options):
    return eigenvalues(fempop.stability(scenario, at="zero", count=1, **options))[0].real


def patch_rate(inside, outside, ratio):
    """Growth is 1 on (0, 1) and −1 on (1, 2). The density just inside is `ratio` times that
    outside."""

    def mismatch(rate):
        a, b = math.sqrt((1 - rate) / inside), math.sqrt((1 + rate) / outside)
        return ratio * inside * a * math.sin(a) - outside * b * math.tanh(b) * math.cos(a)

    return brentq(mismatch, max(-1, 1 - inside * (math.pi / 2) ** 2), 1)


GROWTH = "where(A, u, -u)"
JUMPS = {
    "preference": ({"diffusion": "where(A, 1, 0.1)", "preference": "where(A, 4, 1)"}, (1, 0.1, 4)),
    "motility": ({"motility": "where(A, 0.2, 2)"}, (0.2, 2, 10)),
    "taxis": ({"diffusion": 0.5, "taxis": "A"}, (0.5, 0.5, math.e**2)),
}


@pytest.mark.parametrize("name", JUMPS)
@pytest.mark.parametrize("domain", [halves, plane])
def test_each_jump_has_order_two(name, domain):
    terms, numbers = JUMPS[name]
    scenarios = (one(domain(0.1, refine=n), reaction=GROWTH, **terms) for n in (0, 1))
    errors = [abs(leading(scenario) - patch_rate(*numbers)) for scenario in scenarios]
    assert order(errors) > 1.8


@pytest.mark.parametrize("degree", [2, 3])
def test_higher_degrees(degree):
    terms, numbers = JUMPS["preference"]
    scenario = one(plane(0.2), reaction=GROWTH, solver={"degree": degree}, **terms)
    assert leading(scenario) == approx(patch_rate(*numbers), abs=3e-5)


@pytest.mark.parametrize(
    "domain", [halves(periodic=True), plane(0.05, periodic=True), plane(periodic=["y"])], ids=str
)
def test_an_edge_on_or_across_a_periodic_seam(domain):
    """With both ends joined, each patch has two edges, so it acts as one half as long would."""
    factor = 1 if domain["periodic"] == ["y"] else 4
    terms = {"diffusion": "where(A, 1, 0.3)", "preference": "where(A, 4, 1)"}
    exact = patch_rate(factor, 0.3 * factor, 4)
    assert leading(one(domain, reaction=GROWTH, **terms)) == approx(exact, abs=1e-3)


def test_results_hold_both_sides_and_start_another_run():
    scenario = one(halves(), diffusion=1, preference="where(A, 4, 1)", probes={"edge": 1})
    result = fempop.steady(scenario)
    assert at_edge(result) == approx([1.6, 0.4])
    entry = result.summary["species"]["u"]
    assert entry["regions"]["A"]["total"] == approx(1.6) and entry["probes"]["edge"] == approx(0.4)
    again = fempop.run(scenario.set({"initial": str(result.directory), "domain.mesh_size": 0.05}))
    assert again.values("u", 0) == approx(np.where(np.arange(42) < 21, 1.6, 0.4))
    assert {"final.png", "spacetime.png"} <= {path.name for path in again.plot()}


def test_a_graded_preference_gathers_in_proportion_to_itself():
    result = fempop.steady(one(diffusion="1 + x", preference="1 + 6*x^2"))
    assert result["u"] == approx((1 + 6 * result.points[:, 0] ** 2) / 3, rel=2e-4)
    patches = {"shape": "patches", "count": 3}
    scenario = one(patches, diffusion=1, preference="k", parameters={"k": [1, 2, 3]})
    assert fempop.steady(scenario)["u"] == approx([0.5, 1, 1.5])


def test_a_taxis_that_crowding_slows_has_a_jump_in_the_logit():
    terms = {"diffusion": 1, "taxis": "3*A", "sensitivity": "1 - u"}
    result = fempop.steady(one(halves(), 0.5, **terms))
    assert at_edge(result) == approx([1 / (1 + math.exp(s)) for s in (-1.5, 1.5)], rel=1e-4)


def test_other_species_and_fields_pass_a_fence_freely():
    species = {"u": {"diffusion": 1}, "v": {"diffusion": 1}, "w": {"motility": "1 + u"}}
    scenario = Scenario(
        domain=halves(lines={"fence": {"at": 1}}),
        species=species,
        fields={"f": {"smooth": "u", "epsilon": 0.25}, "g": {"average": "u", "radius": 0.2}},
        boundary={"fence": {"u": {"permeability": 0}}},
        initial={"u": "A", "v": "1 + cos(pi*x/2)", "w": 1},
        time={"end": 8, "outputs": [0.5]},
    )
    result = fempop.run(scenario)
    x = result.points[:, 0]
    assert result["u"] == approx(1.0 * (np.arange(len(x)) <= 50), abs=1e-12)
    exact = 1 + np.cos(np.pi * x / 2) * math.exp(-(math.pi**2) / 8)
    assert result.values("v", 0.5) == approx(exact, abs=1e-3)
    assert at_edge(result, "w") == approx([2 / 3, 4 / 3], rel=1e-3)
    assert result["f"][x < 1] == approx(1 - np.cosh(2 * x[x < 1]) / 2 / np.cosh(2), abs=2e-4)
    assert at_edge(result, "g") == approx([0.5, 0.5], abs=1e-3)


def fence_rate(permeability):
    """The slowest odd mode, cos(kx) on (0, 1)."""
    return -(brentq(lambda k: k * math.tan(k) - 2 * permeability, 0, 1.57) ** 2)


def tagged_cube():
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 0.2, 0.2]], [30, 2, 2])
    facets = dolfinx.mesh.locate_entities(mesh, 2, lambda x: np.isclose(x[0], 1))
    tags = dolfinx.mesh.meshtags(mesh, 2, facets, 5)
    return {"mesh": mesh, "facet_tags": tags, "boundary_names": {"fence": 5}}


def exported(folder):
    fempop.mesh(one(plane(lines={"fence": {"points": [[1, 0], [1, 1]]}})), folder)
    return {"file": str(folder / "exported.msh")}


def from_gis(folder):
    line = {"type": "LineString", "coordinates": [[1, -5], [1, 0.3], [1, 5]]}
    (folder / "fence.geojson").write_text(json.dumps(line))
    return plane(
        regions={}, lines={"fence": {"file": str(folder / "fence.geojson"), "crs": "none"}}
    )


@pytest.mark.parametrize(
    "domain",
    [
        lambda _: halves(lines={"fence": {"at": 1}}),
        lambda _: plane(lines={"fence": {"region": "A"}}),
        lambda _: plane(regions={}, lines={"fence": {"points": [[1, -3], [1, 1]]}}),
        lambda _: tagged_cube(),
        exported,
        from_gis,
    ],
)
def test_a_barrier_slows_the_evening_out(domain, tmp_path):
    boundary = {"fence": {"u": {"permeability": 0.3}}}
    result = fempop.stability(one(domain(tmp_path), diffusion=1, boundary=boundary), count=2)
    assert eigenvalues(result) == approx([0, fence_rate(0.3)], abs=3e-4)
    assert result.summary["neutral"] == ["conserved total", None]


def test_a_weir_that_is_easier_to_pass_downstream_and_kills_some():
    """Both sides are well mixed, so the densities obey two linear equations."""
    weir = {"u": {"permeability": "where(A, 2, 0.5)", "flux": "-0.1*u"}}
    scenario = one(halves(0.2, lines={"weir": {"at": 1}}), diffusion=1e5, boundary={"weir": weir})
    found = eigenvalues(fempop.stability(scenario, at="zero", count=2))
    assert found == approx([-0.1, -2.6], rel=1e-3)


def test_all_leaves_out_the_cuts():
    scenario = one(
        plane(), diffusion=1, preference="where(A, 1, 1)", boundary={"all": {"u": {"dirichlet": 0}}}
    )
    assert leading(scenario) == approx(-(math.pi**2) * 1.25, rel=0.01)


def test_crossing_fences_and_one_that_ends_in_the_open():
    lines = {
        "a": {"points": [[0.7, 0], [1.3, 1]]},
        "b": {"points": [[0, 0.45], [2, 0.55]]},
        "c": {"points": [[0.2, 0.2], [0.25, 0.22]]},
    }
    shut = {name: {"u": {"permeability": 0}} for name in lines}
    scenario = one(
        plane(regions={}, lines=lines), "x < 0.5 and y < 0.3", diffusion=1, boundary=shut
    )
    problem = fempop.Problem(scenario.set({"time.end": 20}))
    assert negative_edges(problem.mesh)[0] == 0
    result = fempop.run(problem)
    assert result.summary["species"]["u"]["total"] == approx(0.5 * 0.3)
    (x, y), u = result.points.T, result["u"]
    assert not u[(x > 0.71 + 0.6 * y) | (y > 0.46 + 0.05 * x)].any()
    assert np.ptp(u[u > 0]) < 1e-4 * u.max()


def test_a_reserve_on_an_adaptive_mesh():
    """A disk of radius 1 in hostile land, whose mode is J₀ inside and K₀ outside."""

    def mismatch(rate):
        a, b = math.sqrt((1 - rate) / 0.2), math.sqrt((4 + rate) / 0.4)
        return 3 * 0.2 * a * j1(a) * k0(b) - 0.4 * b * k1(b) * j0(a)

    domain = {"shape": "square", "side": 8, "regions": {"A": {"disk": [4, 4, 1]}}}
    terms = {"diffusion": "where(A, 0.2, 0.4)", "preference": "1 + 2*A"}
    scenario = one(domain, reaction="where(A, u, -4*u)", **terms)
    assert leading(scenario, accuracy=0.01) == approx(brentq(mismatch, 0, 1), rel=0.01)


FENCED = """
domain = { shape = "rectangle", width = 200, height = 12, lines.fence.points = [[40, 0], [40, 12]] }
species.u = { reaction = "u*(1 - u)*(u - 0.25)", diffusion = 1 }
boundary.fence.u.permeability = 0.5
initial.u = "1/(1 + exp((x - 20)/sqrt(2)))"
arrival.u = 0.5
time = { end = 150, outputs = 5 }
"""


def test_a_front_passes_a_fence_on_an_adaptive_mesh_and_two_ranks(cli, tmp_path):
    (tmp_path / "s.toml").write_text(FENCED)
    line = {"shape": "interval", "length": 200, "mesh_size": 0.1, "lines": {"fence": {"at": 40}}}
    exact = fempop.run(Scenario.load(tmp_path / "s.toml").set({"domain": line}))
    cli("run", "s.toml", "-o", "out", "--accuracy", 0.004, "--no-plots", ranks=2)
    result = fempop.load(tmp_path / "out")
    assert result.summary["accuracy"]["meshes"] > 1 and not result.summary["warnings"]
    totals = [each.summary["species"]["u"]["total"] for each in (result, exact)]
    assert totals[0] == approx(12 * totals[1], rel=0.01)
    assert totals[1] < 20 + 150 * 2**0.5 / 4 - 0.5
    times = result.arrival("u")[np.isclose(result.points[:, 0], 40)]
    assert [times.min(), times.max()] == approx(
        exact.arrival("u")[np.isclose(exact.points[:, 0], 40)], abs=1
    )


def test_a_checkpoint_resumes_on_other_ranks(cli, tmp_path):
    terms = {"reaction": "u*(A - u)", "diffusion": 0.3, "preference": "1 + 2*A"}
    scenario = one(plane(periodic=["y"]), "1 + cos(2*pi*y)/9", solver={"degree": 2}, **terms)
    (tmp_path / "s.toml").write_text(scenario.set({"time.end": 0.3}).to_toml())
    fempop.run(tmp_path / "s.toml", tmp_path / "out")
    cli("run", "s.toml", "-o", "out", "--set", "time.end=1", "--resume", "--no-plots", ranks=3)
    assert fempop.load(tmp_path / "out")["u"] == approx(fempop.run(scenario)["u"], abs=3e-4)


def test_a_mesh_that_the_user_holds_is_kept_and_so_is_that_of_its_checkpoint(tmp_path):
    scenario = one(halves(), motility="1 + A")
    whole = fempop.Problem(one(halves())).domain
    with pytest.warns(FempopWarning, match="spread over a cell"):
        assert (
            fempop.run(fempop.Problem(scenario, domain=whole), tmp_path).problem.mesh is whole.mesh
        )
    with pytest.warns(FempopWarning, match="spread over a cell"):
        resumed = fempop.run(scenario.set({"time.end": 9}), tmp_path, resume=True)
    assert resumed["u"][[0, -1]] == approx([2 / 3, 4 / 3], rel=0.01)


def test_the_jacobian_is_exact():
    species = {
        "u": {
            "diffusion": "1 + v",
            "preference": "1 + A*v",
            "taxis": "A*p",
            "sensitivity": "2 - u - v",
        },
        "v": {"motility": "1 + A*u"},
    }
    boundary = {"fence": {"v": {"permeability": "1 + u"}}}
    domain = halves(0.5, lines={"fence": {"at": 0.5}})
    scenario = Scenario(domain=domain, species=species, boundary=boundary, parameters={"p": 0.7})
    equations = discrete_of(fempop.Problem(scenario)).equations
    x, v = np.random.default_rng(1).uniform(0.3, 0.7, (2, *equations.shape))
    product = np.zeros(x.shape)
    for row, column, rows, columns, values in equations.jacobian(0.0, x).blocks():
        np.add.at(product[row], rows, values * v[column, columns])
    change = equations.residual(0.0, x + 1e-6 * v) - equations.residual(0.0, x - 1e-6 * v)
    assert product == approx(change / 2e-6, rel=1e-5)


def test_dispersion_has_a_preference_that_depends_on_density():
    """With k = exp(−u), the flux is −D(1 + u)∇u."""
    scenario = one(reaction="u*(1 - u)", diffusion=0.1, preference="exp(-u)")
    table = fempop.dispersion(scenario).table
    k, growth = (table[key][table["equilibrium"] == 0] for key in ("wavenumber", "growth"))
    assert growth == approx(-1 - 0.2 * k**2)


SHUT = {"fence": {"u": {"permeability": 1}}}


@pytest.mark.parametrize(
    ("domain", "changes", "message"),
    [
        (halves(), {"preference": "A"}, "preference: is not above 0"),
        (halves(), {"boundary": {"left": SHUT["fence"]}}, "is for a line inside"),
        (halves(lines={"fence": {"at": 2}}), {}, "fence.at: is at no inner node"),
        (halves(lines={"left": {"at": 1}}), {}, "already has a boundary"),
        (halves(lines={"fence": {"points": [[0, 1]]}}), {}, "unknown key 'points'"),
        (plane(lines={"fence": {"points": [[5, 5], [6, 6]]}}), {}, "nowhere inside"),
        (plane(lines={"fence": {"points": [[1, 1], [1, 1]]}}), {}, "two different points"),
        (plane(lines={"fence": {"region": "B"}}), {}, "no region 'B'"),
        (
            halves(lines={"fence": {"at": 1}}),
            {"boundary": {"fence": {"u": {"permeability": -1}}}},
            "negative",
        ),
    ],
)
def test_bad_input(domain, changes, message):
    with pytest.raises(InputError, match=message):
        fempop.run(one(domain, diffusion=1, **changes))


def test_a_line_may_run_along_a_wall_of_a_given_mesh(tmp_path):
    """It parts the foot of an L from its upright, whose wall it then follows."""
    (tmp_path / "l.msh").write_text(mesh_file([(0, 0), (0, 1), (1, 0)], 0.5, 2))
    scenario = fempop.Scenario(
        domain={
            "file": str(tmp_path / "l.msh"),
            "lines": {"fence": {"points": [[0.5, -1], [0.5, 2]]}},
        },
        species={"u": {"diffusion": 1}},
        boundary={"fence": {"u": {"permeability": 1e-3}}},
        initial={"u": 1},
    )
    rates = fempop.stability(scenario, at="zero", count=2).summary["eigenvalues"]
    assert rates[1][0] == pytest.approx(-1e-3 * 0.5 * (1 / 0.5 + 1 / 0.25), rel=0.01)


def test_a_line_that_a_given_mesh_does_not_follow_is_refused():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    with pytest.raises(InputError, match="do not run along it"):
        fempop.run(one({"mesh": mesh, "lines": {"fence": {"points": [[0.3, 0], [0.6, 1]]}}}))


def test_dispersion_refuses_a_barrier():
    with pytest.raises(InputError, match="mixes waves"):
        fempop.dispersion(one(halves(lines={"fence": {"at": 1}}), diffusion=1, boundary=SHUT))
