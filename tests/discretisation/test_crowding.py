"""A drift that vanishes at a density keeps the species below it (Hillen and Painter, 2001)."""

import numpy as np
import pytest
from shortcuts import one, order

import fempop
from fempop import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::fempop.FempopWarning")
TIGHT = {"rtol": 1e-5}
OVERSHOOT = 2e-4  # what the time steps may add


@pytest.mark.parametrize(
    "room", ["1 - u", "1 - u^4", "max(1 - u, 0)^2", "(1 + cos(pi*min(u, 1)))/2", "u*(1 - u)"]
)
@pytest.mark.parametrize("diffusion", [0, 1e-2])
def test_a_queue_stays_below_its_capacity(room, diffusion):
    line = {"shape": "interval", "length": 10, "mesh_size": 0.25}
    start = "where(x < 7, 0.4, 1)"
    result = fempop.run(one(line, start, 8, diffusion=diffusion, velocity=[room], time=TIGHT))
    assert result.history["u"]["max"].max() < 1 + OVERSHOOT
    assert result["u"][0] < 0.3


def test_taxis_fills_a_volume_on_a_coarse_plane_mesh():
    terms = {"diffusion": 1e-3, "taxis": "-hypot(x - 0.5, y - 0.5)^2", "sensitivity": "1 - u/40"}
    result = fempop.run(one({"shape": "square", "mesh_size": 0.15}, 10, 8, time=TIGHT, **terms))
    assert result.history["u"]["max"].max() == pytest.approx(40, rel=OVERSHOOT)


def test_two_species_share_the_room():
    species = {
        name: {"diffusion": 0.01, "velocity": [f"{speed}*(1 - u - v)"]}
        for name, speed in (("u", 1), ("v", 3))
    }
    domain = {"shape": "interval", "length": 10, "mesh_size": 0.25}
    time = {"end": 10, "outputs": 20, **TIGHT}
    result = fempop.run(
        Scenario(domain=domain, species=species, initial={"u": 0.3, "v": 0.2}, time=time)
    )
    assert (result.series("u") + result.series("v")).max() == pytest.approx(1, abs=OVERSHOOT)


def test_a_resolved_queue_has_order_two():
    """At rest, D u' = u (1 − u): the logistic curve, centred by its total."""
    errors = []
    for size in (0.04, 0.02, 0.01):
        line = {"shape": "interval", "mesh_size": size}
        result = fempop.steady(one(line, 0.5, diffusion=0.05, velocity=["1 - u"]))
        exact = 1 / (1 + np.exp((0.5 - result.points[:, 0]) / 0.05))
        errors.append(np.abs(result["u"] - exact).max())
    assert order(errors) == pytest.approx(2, abs=0.1)
