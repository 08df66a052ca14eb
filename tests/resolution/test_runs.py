"""A mesh that spoils a run gets a warning, and the mesh that the warning advises is right."""

import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from shortcuts import one

import fempop
from fempop import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::fempop.FempopWarning")


def line(length, size, **keys):
    return {"shape": "interval", "length": length, "mesh_size": size, **keys}


def total(result):
    return result.summary["species"]["u"]["total"]


def peak(result):
    return result["u"].max()


LETHAL = {"all": {"u": {"dirichlet": 0}}}
# Each has a scenario on a mesh that is too coarse, a quantity, its exact value, and the warning.
COARSE = {
    "a pushed front": (
        one(
            line(60, 3),
            "1/(1 + exp((x - 20)/sqrt(2)))",
            60,
            reaction="u*(1 - u)*(u - 0.25)",
            diffusion=1,
        ),
        total,
        20 + 60 * 2**0.5 / 4,
        "front",
    ),
    "a pinned front": (
        one(line(8, 1), "x < 3.5", 100, reaction="u*(1 - u)*(u - 0.25)", diffusion=0.002),
        total,
        3.5 + 100 * 0.004**0.5 / 4,
        "pinned",
    ),
    "a bump in a flow": (
        one(line(10, 0.1, periodic=True), "exp(-(x - 5)^2)", 10, velocity=[1], diffusion=0.01),
        peak,
        1.4**-0.5,
        "Péclet number is 10",
    ),
    "a patch near its critical size": (
        one(line(1, 0.05), "sin(pi*x)", 5, reaction="pi^2*u", diffusion=1, boundary=LETHAL),
        total,
        2 / np.pi,
        "small difference",
    ),
    "a layer at a wall": (
        one(line(1, 0.05), 1, 5, velocity=[1], diffusion=0.02),
        peak,
        50,
        "near x = 1",
    ),
    "a sink between the nodes": (
        one(line(10, 2), 1, 20, reaction="-100*u*(abs(x - 5) < 0.05)", diffusion=1),
        total,
        sum(
            2 * np.sin(5 * k) ** 2 / (k**2 * (2.5 + np.sin(10 * k) / (4 * k))) * np.exp(-20 * k * k)
            for k in [brentq(lambda k: k * np.tan(4.95 * k) - 10 * np.tanh(0.5), 0.1, 0.317)]
        ),
        "reaction of u has a feature near x = ",
    ),
}


@pytest.mark.parametrize("name", COARSE)
def test_the_warning_comes_and_its_advice_works(name):
    scenario, quantity, exact, words = COARSE[name]
    result = fempop.run(scenario)
    assert quantity(result) != pytest.approx(exact, rel=0.03)
    assert words in " ".join(result.summary["warnings"])
    for _ in range(2):  # a mesh that is far too coarse may not show all that is needed
        sizes = re.findall(r"mesh_size = ([\d.e-]+\d)", " ".join(result.summary["warnings"]))
        if sizes:
            result = fempop.run(scenario.set({"domain.mesh_size": min(map(float, sizes))}))
    assert result.summary["warnings"] == []
    assert quantity(result) == pytest.approx(exact, rel=0.02)


FISHER = {"reaction": "u*(1 - u)", "diffusion": 1}


@pytest.mark.parametrize(("size", "degree", "warned"), [(1.5, 1, 1), (0.25, 1, 0), (1, 2, 0)])
def test_a_pulled_front(size, degree, warned):
    scenario = one(line(120, size), "exp(-x^2/9)", 40, solver={"degree": degree}, **FISHER)
    assert bool(fempop.run(scenario).summary["warnings"]) == warned


@pytest.mark.parametrize(("size", "warned"), [(1, True), (0.1, False)])
def test_a_front_that_an_extra_term_drives(size, warned):
    scenario = one(line(80, size), "exp(-x^2/9)", 30, diffusion=1)
    terms = {"u": lambda f, v: f["u"] * (1 - f["u"]) * v * ufl.dx}
    result = fempop.run(fempop.Problem(scenario, terms=terms))
    assert bool(result.summary["warnings"]) == warned


def test_cells_count_by_their_size_across_the_front():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [60, 40]], [240, 4])
    along, across = (
        fempop.run(one({"mesh": mesh}, f"exp(-{axis}^2)", 15, **FISHER)).summary["warnings"]
        for axis in "xy"
    )
    assert along == [] and "domain.refine" in across[0]


@pytest.mark.parametrize(
    "second",
    ["(hypot(x - 71.3, y - 22.9) < 0.02)", "exp(-((x - 71.3)^2 + (y - 22.9)^2)/1e-4)"],
)
def test_a_second_release_that_no_node_sees_is_found(second):
    square = {"shape": "square", "side": 100, "mesh_size": 3}
    start = f"exp(-(x^2 + y^2)/200) * (x < 50) + {second}"
    result = fempop.run(one(square, start, 1, reaction="u*(1 - u)", diffusion=100))
    (place,) = re.findall(
        r"feature near x = (\S+), y = (\S+)", " ".join(result.summary["warnings"])
    )
    assert np.hypot(float(place[0]) - 71.3, float(place[1]) - 22.9) < 4


def test_a_release_that_its_cell_dilutes_below_a_threshold():
    allee = {"reaction": "u*(1 - u)*(u - 0.25)", "diffusion": 1}
    result = fempop.run(
        one(line(1000, 100), lambda x: np.exp(-((x[0] - 441) ** 2) / 99), 9, **allee)
    )
    assert "initial data of u have a feature" in result.summary["warnings"][0]


def test_narrow_features_that_the_mesh_gets_right_are_no_cause_for_warning():
    barrier = "where(abs(x - 5.05) < 0.02, 1e-3, 1)"
    for scenario in (
        one(line(10, 0.1), "1 + cos(pi*x/10)", 10, diffusion=barrier),
        one(line(100, 0.5), "1 + 500*(abs(x - 40.3) < 0.1)", 20, diffusion=1),
        one(line(100, 0.5), 1, 20, reaction="40*exp(-((x - 40.4)/0.1)^2)", diffusion=1),
    ):
        assert fempop.run(scenario).summary["warnings"] == []


def test_a_passage_between_the_nodes():
    wall = "where(abs(x - 0.5) < 0.2 and abs(y - 0.437) > 0.005, 1e-9, 1)"
    result = fempop.run(one({"shape": "square", "mesh_size": 0.05}, "x < 0.2", 10, diffusion=wall))
    assert "diffusion of u has a feature" in " ".join(result.summary["warnings"])


def test_a_species_that_only_the_mesh_keeps_in_a_river():
    outflow = {"right": {"u": {"flux": "-0.3*u"}}}
    terms = {"reaction": "u*(1 - u)", "diffusion": 0.01, "velocity": [0.3], "boundary": outflow}
    result = fempop.steady(one(line(20, 0.5), 0.1, **terms))
    assert "wash it downstream" in " ".join(result.summary["warnings"])


def test_a_plume_that_the_mesh_widens():
    sides = {"left": {"u": {"dirichlet": "exp(-(y - 1)^2/0.1)"}}, "right": {"u": {"flux": "-u"}}}
    channel = {"shape": "rectangle", "width": 6, "height": 2, "mesh_size": 0.07}
    result = fempop.steady(one(channel, 0, diffusion=1e-3, velocity=[1, 0], boundary=sides))
    assert result["u"][np.isclose(result.points[:, 0], 6)].max() < 0.9 * (1 + 24e-3 / 0.1) ** -0.5
    assert "smeared across the flow" in " ".join(result.summary["warnings"])


@pytest.mark.parametrize(("size", "warned"), [(0.5, True), (0.01, False)])
def test_a_turing_pattern_finer_than_the_mesh(size, warned):
    species = {
        "u": {"reaction": "0.1 - u + u^2*v", "diffusion": 1e-3},
        "v": {"reaction": "0.9 - u^2*v", "diffusion": 0.02},
    }
    initial = {"u": "1 + 0.01*cos(6*pi*x)", "v": 0.9}
    scenario = Scenario(domain=line(4, size), species=species, initial=initial, time={"end": 60})
    result = fempop.run(scenario)
    assert (np.ptp(result["u"]) < 0.1) == warned
    k = np.linspace(1, 40, 1000)[:, None, None]
    rates = np.linalg.eigvals([[0.8, 1], [-1.8, -1]] - k**2 * np.diag([1e-3, 0.02])).real.max(1)
    assert bool(result.summary["warnings"]) == warned
    named = [*map(float, re.findall(r"wavelength ([\d.]+)", " ".join(result.summary["warnings"])))]
    assert named == pytest.approx([2 * np.pi / k.flat[rates.argmax()]] * warned, rel=0.05)


def test_a_kernel_narrower_than_the_cells():
    fields = {"U": {"average": "u", "radius": 0.05}}
    result = fempop.run(one(line(10, 0.2), 0.5, reaction="u*(1 - U)", diffusion=1, fields=fields))
    assert "kernel of U is narrower" in result.summary["warnings"][0]


def test_check_convergence_does_not_vouch_for_a_pinned_front():
    result = fempop.run(COARSE["a pinned front"][0], check_convergence=True)
    assert result.summary["convergence"]["species"]["u"]["total"] is None
    assert "errors are unknown" in result.summary["warnings"][-1] and "unknown" in str(result)


def test_a_resumed_run_remembers_its_doubts(tmp_path):
    """The front has gone by the end, and with it all evidence."""
    scenario = one(line(60, 1.5), "exp(-x^2/9)", 40, **FISHER)
    assert fempop.run(scenario, tmp_path).summary["warnings"]
    later = fempop.run(scenario.set({"time.end": 80}), tmp_path, resume=True)
    assert np.ptp(later["u"]) < 1e-6 and "front" in later.summary["warnings"][0]


@pytest.mark.parametrize(
    "scenario",
    [
        one(line(100, 0.25), "x < 5", 30, **FISHER),
        one(line(1, 0.02), "uniform(0, 1)", 1, reaction="u*(1 - u)", diffusion=0.1),
        one(line(1, 0.02), "uniform(0, 1)", 1, reaction="u*(1 - u)"),
        one(line(20, 0.1), 0.5, 150, reaction="u*(1 + sin(t) - u)", diffusion=1, boundary=LETHAL),
        one(line(20, 0.02), "where(x < 5, 1, 0)", 10, reaction="u*(1 - u)", diffusion="u"),
        one(line(10, 0.1), "exp(-(x - 5)^2)", 200, reaction="-u", diffusion=1, boundary=LETHAL),
    ],
    ids=["step", "noise", "immobile", "seasons", "sharp front", "dying"],
)
def test_no_false_alarm(scenario):
    assert fempop.run(scenario).summary["warnings"] == []
