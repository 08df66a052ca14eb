"""Fields that are integrals, in every study, against closed forms."""

import json

import numpy as np
import pytest
from scipy import optimize
from shortcuts import LINE, eigenvalues, mean, one

import fempop
from fempop import InputError, Problem, Scenario
from fempop.problem import discrete_of
from fempop.results.report import report
from fempop.solvers.linear import LinearSolver
from fempop.solvers.options import Options

TOTAL = {"N": {"total": "u"}}
TWO = {**LINE, "length": 2}
BOX = {"shape": "rectangle", "width": 2, "height": 1, "mesh_size": 0.25}
BOX["regions"] = {"A": {"rectangle": [0, 0, 0.5, 1]}}


def value(result, name="N"):
    return result.summary["fields"][name]["value"]


def competition(domain=TWO, **tables):
    """At rest N = 1, and the eigenvalues are −1 and those of diffusion."""
    defaults = {"reaction": "u*(1 - N)", "diffusion": 0.1, "fields": TOTAL}
    return one(domain, **defaults | tables)


@pytest.mark.parametrize(
    ("domain", "field", "expected"),
    [
        (BOX, {"total": "u"}, 4),
        (BOX, {"total": "where(x > 1, log(-x), u)", "region": "A"}, 0.625),
        (BOX, {"total": "u*y", "boundary": "right"}, 1.5),
        (BOX, {"total": "u", "boundary": "all"}, 12),
        ({**BOX, "periodic": ["y"]}, {"total": "u", "boundary": "all"}, 4),
        (TWO, {"total": "u/x", "boundary": "right"}, 1.5),
        (TWO, {"total": 3}, 6),
        ({"shape": "patches", "count": 3}, {"total": "u^2"}, 14),
        ({"shape": "patches", "count": 1}, {"total": "u"}, 1),
    ],
)
def test_its_value(domain, field, expected):
    problem = Problem(one(domain, "1 + x", fields={"N": field}))
    assert problem.functions["N"].x.array == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_jacobian_and_the_slope_in_a_parameter_are_exact(degree):
    fields = {
        "s": {"smooth": "u*B", "epsilon": 0.1},
        "N": {"total": "a*s*u", "region": "A"},
        "B": {"total": "a^2*u^2", "boundary": "right"},
    }
    domain = {**LINE, "mesh_size": 0.25, "regions": {"A": {"interval": [0, 0.5]}}}
    tables = {"parameters": {"a": 2}, "solver": {"degree": degree}}
    problem = discrete_of(Problem(one(domain, "1 + x", reaction="-u*N", fields=fields, **tables)))
    equations, x = problem.equations, problem.initial_state()
    assert x[equations.names.index("B")] == pytest.approx(16)
    v = np.random.default_rng(0).normal(size=x.shape)
    jacobian = LinearSolver(equations, Options.none()).at(0, x, 3.0).shifted(0)
    difference = (equations.residual(0, x + 1e-5 * v) - equations.residual(0, x - 1e-5 * v)) / 2e-5
    assert jacobian(v) == pytest.approx(difference, abs=1e-7)
    slope = equations.parameter_derivative(0, x, "a", 1e-7)[equations.names.index("B")]
    assert slope == pytest.approx(-16 * problem.space.node_volumes, rel=1e-6)


def test_a_run_is_logistic_in_its_total_and_can_be_resumed(tmp_path):
    scenario = competition(initial="0.05*(1 + cos(pi*x))", end=3, time={"rtol": 1e-6})
    with pytest.raises(fempop.Interrupted):
        fempop.run(scenario, tmp_path, wall_time=1e-9)
    result = fempop.run(scenario, tmp_path, resume=True)
    assert value(result) == pytest.approx(1 / (1 + 9 * np.exp(-3)), rel=1e-4)
    assert "total" not in result.summary["fields"]["N"] and not result.summary["warnings"]
    assert f"N      {value(result):.6g}" in report(result.summary)


@pytest.mark.parametrize(("degree", "error"), [(1, 1e-3), (2, 1e-6), (3, 1e-8)])
def test_eigenvalues(degree, error):
    result = fempop.stability(competition(solver={"degree": degree}), count=4)
    expected = [-0.1 * (np.pi / 2) ** 2, -0.1 * np.pi**2, -1, -0.1 * (1.5 * np.pi) ** 2]
    assert eigenvalues(result) == pytest.approx(expected, rel=error)
    assert value(result) == pytest.approx(1) and not result.summary["warnings"]


def test_the_leading_eigenvalue_is_not_that_of_a_total_held_still():
    """Held still, it would leave a cooperative block with an eigenvalue of 0."""
    ring = {**TWO, "periodic": True, "mesh_size": 0.005}
    result = fempop.stability(competition(ring, diffusion=1), count=1)
    assert eigenvalues(result) == pytest.approx([-1])


def test_eigenvalues_in_a_strong_flow():
    """The state is the leading mode. The total makes that one decay, and moves no other."""
    river = {**LINE, "length": 200, "mesh_size": 0.2}
    lethal, start = {"all": {"u": {"dirichlet": 0}}}, "exp((x - 200)/2)*sin(pi*x/200)"
    scenario = competition(river, diffusion=1, velocity=[1], boundary=lethal, initial=start)
    result = fempop.stability(scenario, count=2)
    assert value(result) == pytest.approx(0.75 - (np.pi / 200) ** 2, rel=1e-3)
    assert eigenvalues(result) == pytest.approx(-np.array([3, 8]) * (np.pi / 200) ** 2, rel=2e-3)
    assert not any("wash" in text for text in result.summary["warnings"])


def test_an_invader_that_recruits_from_its_total():
    scenario = Scenario(
        domain=TWO,
        parameters={"b": 1},
        fields={"V": {"total": "v"}, "N": {"total": "u + v"}},
        species={
            "u": {"reaction": "u*(1 - N)", "diffusion": 1},
            "v": {"reaction": "b*V - 3*v*N", "diffusion": 1},
        },
        initial={"u": 1, "v": 0},
    )
    assert fempop.stability(scenario).summary["invasion_rates"] == pytest.approx({"v": -1})
    found = fempop.threshold(scenario, parameter="b", between=(1, 2), invader="v")
    assert found.summary["threshold"] == pytest.approx(1.5)


def test_a_quota_has_a_fold():
    """A harvest of h in all, shared out by density, leaves u(1 − u) = h/2."""
    scenario = one(
        TWO, reaction="u*(1 - u) - h*u/N", diffusion=1, fields=TOTAL, parameters={"h": 0.3}
    )
    events = fempop.continuation(scenario, parameter="h", to=0.6).summary["events"]
    assert (events[0]["kind"], events[0]["value"]) == ("fold", pytest.approx(0.5))


def test_global_mixing_conserves_the_total():
    result = fempop.stability(competition(reaction="N/2 - u", initial="x"), count=2)
    assert result.summary["neutral"] == ["conserved total", None]
    assert eigenvalues(result)[1] == pytest.approx(-1 - 0.1 * (np.pi / 2) ** 2, rel=1e-4)
    assert mean(result) == pytest.approx(1)


def test_feedback_from_one_end_to_the_other():
    """u = cosh(kx) has the rate k², if what enters on the right is u(0): k sinh k = 1."""
    fields = {"N": {"total": "u", "boundary": "left"}}
    scenario = one(diffusion=1, fields=fields, boundary={"right": {"u": {"flux": "N"}}})
    k = optimize.brentq(lambda k: k * np.sinh(k) - 1, 0, 2)
    result = fempop.stability(scenario, at="zero", count=1)
    assert eigenvalues(result) == pytest.approx([k**2], rel=1e-4)


def test_it_nests_with_kernels_and_smoothed_fields():
    fields = {
        "s": {"smooth": "u", "epsilon": 0.1},
        "k": {"average": "s", "radius": 0.3},
        "N": {"total": "k"},
        "S": {"smooth": "N", "epsilon": 0.1},
        "K": {"average": "S", "radius": 0.3},
    }
    result = fempop.stability(
        competition(reaction="u*(1 - K)", diffusion=1, fields=fields), count=2
    )
    assert eigenvalues(result) == pytest.approx([-1, -((np.pi / 2) ** 2)], rel=1e-3)
    assert mean(result) == pytest.approx(0.5)


def test_a_sweep_over_the_length():
    result = fempop.sweep(competition(), vary={"domain.length": [1, 4]}, study="steady")
    assert list(result.table["u:mean"]) == pytest.approx([1, 0.25])


def test_dispersion_has_it_in_the_uniform_mode_alone():
    """At u = 1 the uniform mode has the rate −1, and any other 1 − Dk²."""
    scenario = competition(reaction="u*(1 + u - N)", diffusion="D", parameters={"D": 1})
    summary = fempop.dispersion(scenario, parameter="D", between=(1, 0.1)).summary
    entry = summary["equilibria"][0]
    assert entry["state"] == pytest.approx({"u": 1}) and entry["instability"] is None
    growths = [mode["growth"] for mode in entry["domain_modes"][:3]]
    assert growths == pytest.approx([-1, 1 - np.pi**2 / 4, 1 - np.pi**2])
    for onset in (summary["onset"], summary["domain_onset"]):
        assert (onset["value"], onset["wavenumber"]) == pytest.approx((4 / np.pi**2, np.pi / 2))


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (Scenario(species={"u": {}}, fields=TOTAL), r"fields.N.total.*\[domain\]"),
        (one(BOX, fields={"N": {"total": "u", "region": "A"}}), "fields.N.region.*`stability`"),
        (one(fields={"N": {"total": "u", "boundary": "all"}}), "fields.N.boundary.*`stability`"),
        (competition({"shape": "patches", "count": 3, "links": [[0, 1]]}), "separate parts"),
    ],
)
def test_dispersion_refuses_what_has_no_relation(scenario, message):
    with pytest.raises(InputError, match=message):
        fempop.dispersion(scenario)


@pytest.mark.parametrize("preconditioner", ["coupled", "split", "multigrid"])
def test_empty_land_stays_empty(preconditioner):
    """The tail lies below the heat kernel times eᵗ. Round-off, grown so, would fill the land."""
    scenario = competition(
        {**LINE, "length": 160, "mesh_size": 0.2},
        reaction="u*(1 - u - N/1000)",
        diffusion=1,
        initial="exp(-x^2/4)",
        end=40,
        solver={"preconditioner": preconditioner},
    )
    result = fempop.run(scenario)
    x, u = result.points[:, 0], result["u"]
    assert u[x < 50] == pytest.approx(1 - value(result) / 1000, rel=0.01)
    assert 0 < u[x > 130].max() < np.exp(40 - 120**2 / 164) and not result.summary["warnings"]


def test_steps_follow_a_faint_colony_that_grows_through_its_total():
    """The node on the region's edge gets half of its births, so the rate is 1 − h/200."""
    domain = {**LINE, "length": 100, "mesh_size": 0.5, "regions": {"A": {"interval": [50, 100]}}}
    fields = {"N": {"total": "u", "region": "A"}}
    result = fempop.run(one(domain, "1e-20 + (x < 20)", 40, reaction="A*N/50", fields=fields))
    assert value(result) == pytest.approx(50e-20 * np.exp(40 * (1 - 0.25 / 100)), rel=0.01)


@pytest.mark.parametrize("preconditioner", ["auto", "multigrid"])
def test_the_iterative_solvers_in_a_plane(preconditioner):
    """With lethal sides N = 3 − 2π²D, and the next modes are 3π²D slower."""
    scenario = competition(
        {"shape": "square", "mesh_size": 0.03},
        reaction="u*(3 - N)",
        boundary={"all": {"u": {"dirichlet": 0}}},
        solver={"preconditioner": preconditioner},
    )
    result = fempop.stability(scenario, count=2)
    total = 3 - 0.2 * np.pi**2
    assert value(result) == pytest.approx(total, rel=3e-3)
    assert eigenvalues(result) == pytest.approx([-total, -0.3 * np.pi**2], rel=5e-3)
    assert not result.summary["warnings"]


def test_the_mesh_is_blamed_only_for_what_it_misses():
    spike = "u*(1 + 100*exp(-((x - 0.51)/0.002)^2))"
    summary = fempop.steady(competition(fields={"N": {"total": spike}})).summary
    assert summary["species"]["u"]["mean"] == pytest.approx(1 / (2 + 0.2 * np.pi**0.5), rel=1e-4)
    assert not summary["warnings"]
    tangled = "u*exp(12*u*exp(-((x - 0.51)/0.004)^2))"
    with pytest.warns(fempop.FempopWarning, match="The source of N has a feature"):
        fempop.steady(competition(fields={"N": {"total": tangled}}))
    at_end = competition(fields={"N": {"total": spike, "boundary": "left"}})
    assert not fempop.steady(at_end).summary["warnings"]
    lasting = competition(reaction="u*(1 + cos(pi*x) - N)", end=5000)
    assert not fempop.run(lasting).summary["warnings"]


SCRIPT = """
import fempop
regions = {"A": {"interval": [0, 1]}}
scenario = fempop.Scenario(
    domain={"shape": "interval", "length": 2, "mesh_size": 0.01, "regions": regions},
    fields={"N": {"total": "u", "region": "A"}, "B": {"total": "u", "boundary": "right"}},
    species={"u": {"reaction": "u*(1 - N - B)", "diffusion": 1}},
    initial={"u": "1 + x"},
)
fempop.stability(scenario, "out", count=2)
"""


def test_two_ranks(python, tmp_path):
    python("-c", SCRIPT, ranks=2, timeout=120)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert [summary["fields"][name]["value"] for name in "NB"] == pytest.approx([0.5, 0.5])
    wave = (2 / 0.01 * np.sin(np.pi / 2 * 0.01 / 2)) ** 2  # exactly, on this mesh
    assert np.array(summary["eigenvalues"])[:, 0] == pytest.approx([-1, -wave], rel=1e-8)


@pytest.mark.parametrize(
    ("domain", "field", "message"),
    [
        (BOX, {"region": "a"}, "fields.N.region.*Did you mean 'A'"),
        (LINE, {"region": "A"}, r"fields.N.region.*\[domain.regions\]"),
        (LINE, {"region": 1}, "fields.N.region.*text in quotes"),
        (LINE, {"boundary": "lift"}, "fields.N.boundary.*Did you mean 'left'"),
        (BOX, {"region": "A", "boundary": "all"}, "fields.N.*not both"),
        ({**LINE, "periodic": True}, {"boundary": "all"}, "fields.N.boundary.*Joined sides"),
        ({**LINE, "periodic": True}, {"boundary": "left"}, "fields.N.boundary"),
        ({"shape": "patches", "count": 2}, {"boundary": "all"}, "patches have no boundary"),
        (LINE, {"radius": 1}, "fields.N.radius"),
        (LINE, {"total": "N"}, "fields.N"),
        (LINE, {"total": "u/x"}, "fields.N.total.*finite"),
    ],
)
def test_bad_input(domain, field, message):
    with pytest.raises(InputError, match=message):
        fempop.run(one(domain, fields={"N": {"total": "u", **field}}))


def test_a_later_layer_replaces_the_part_or_the_kind():
    scenario = one(BOX, fields={"N": {"total": "u", "region": "A"}})
    assert scenario.set({"fields.N.boundary": "top"}).get("fields.N") == {
        "total": "u",
        "boundary": "top",
    }
    smooth = {"smooth": "u", "epsilon": 1}
    assert scenario.set({"fields.N": smooth}).get("fields.N") == smooth
