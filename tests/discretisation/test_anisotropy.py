"""Diffusion that depends on direction."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from pytest import approx
from shortcuts import PATCH, SQUARE, eigenvalues, one

import fempop
from fempop import FempopWarning, InputError, Scenario

pytestmark = pytest.mark.filterwarnings("error::fempop.FempopWarning")


def gaussian(tensor, **domain):
    disk = {"shape": "disk", "radius": 8, **domain}
    return one(disk, "exp(-(x^2 + y^2)/2)", diffusion=tensor)


def test_a_gaussian_stays_one_on_an_adaptive_mesh():
    tensor = np.array([[1, 0.6], [0.6, 0.5]])
    result = fempop.run(gaussian(tensor.tolist()), accuracy=0.003)
    spread = np.eye(2) + 2 * tensor
    squares = np.einsum("na,ab,nb->n", result.points, np.linalg.inv(spread), result.points)
    assert result["u"] == approx(np.exp(-squares / 2) / np.linalg.det(spread) ** 0.5, abs=0.01)


def test_positivity_is_kept_where_the_mesh_allows_it_and_warned_of_where_not():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 100, 100)  # its diagonals rise
    bump = "max(0, 1 - 10*((x - 0.5)^2 + (y - 0.5)^2))^2"
    along, across = (
        one({"mesh": mesh}, bump, 0.002, diffusion=[[1, b], [b, 1]]) for b in (0.9, -0.9)
    )
    summary = fempop.run(along).summary
    assert summary["species"]["u"]["limited_mass"] < 1e-12 and not summary["notices"]
    with pytest.warns(FempopWarning, match="too unequal in direction"):
        assert fempop.run(across)["u"].min() == pytest.approx(0, abs=1e-14)


def test_a_leaky_edge_takes_the_diffusion_across_it():
    """With ∂u/∂n + u = 0 on one side, the slowest mode is cos(kx) with k tan k = 1."""
    scenario = one(SQUARE, diffusion=[[2, 0], [0, 5]], boundary={"right": {"u": {"robin": 1}}})
    rate = eigenvalues(fempop.stability(scenario, at="zero", count=1))[0]
    assert rate == approx(-2 * 0.8603336**2, rel=2e-3)


def test_turing_stripes_lie_along_the_valley():
    """The activator is slowest at 20° from the x axis, where it has Schnakenberg's own relation."""
    c, s = math.cos(math.radians(20)), math.sin(math.radians(20))
    species = {
        "u": {
            "reaction": "0.1 - u + u^2*v",
            "diffusion": [[1 + s * s, -c * s], [-c * s, 1 + c * c]],
        },
        "v": {"reaction": "0.9 - u^2*v", "diffusion": 20},
    }
    fastest = fempop.dispersion(Scenario(domain=SQUARE, species=species)).summary["equilibria"][0][
        "fastest"
    ]
    k = np.linspace(0.3, 0.8, 2001)[:, None, None]
    rates = np.linalg.eigvals([[0.8, 1], [-1.8, -1]] - k**2 * np.diag([1, 20])).real
    assert [fastest["angle"], fastest["growth"]] == approx([20, rates.max()], rel=1e-3)


@pytest.mark.parametrize(
    ("domain", "tensor", "message"),
    [
        (SQUARE, [[1, 2], [2, 1]], "not positive semi-definite"),
        (SQUARE, [[1, 0], [0, "x - 0.5"]], "not positive semi-definite at x = 0"),
        (SQUARE, [[1, 0.1], [0.2, 1]], "not symmetric"),
        (SQUARE, [1, 2], "a row and a column for each axis"),
        (PATCH, [[1]], "no meaning on patches"),
    ],
)
def test_bad_input(domain, tensor, message):
    with pytest.raises(InputError, match=f"diffusion: .*{message}"):
        fempop.run(one(domain, diffusion=tensor))


def test_movement_along_lines_alone_is_allowed():
    tensor = [["cos(x)^2", "cos(x)*sin(x)"], ["sin(x)*cos(x)", "sin(x)^2"]]
    assert fempop.run(one(SQUARE, diffusion=tensor))["u"] == approx(1)
