"""Meshes that follow a front. Nagumo's has a closed form, and a straight one keeps it in a
strip."""

import json
import math

import numpy as np
import pytest
from pytest import approx
from shortcuts import one

import fempop
from fempop import Interrupted
from fempop.solvers.stepping.loop import TimeLoop
from fempop.studies.common.stopping import Stopper

pytestmark = pytest.mark.filterwarnings("error::fempop.FempopWarning")

SPEED, END, HEIGHT = math.sqrt(2) / 4, 250, 20
STRIP = {"shape": "rectangle", "width": 600, "height": HEIGHT}
TOTAL = HEIGHT * (20 + SPEED * END)


def wave(domain=STRIP, **changes):
    tables = {"reaction": "u*(1 - u)*(u - 0.25)", "diffusion": 1, **changes}
    return one(domain, "1/(1 + exp((x - 20)/sqrt(2)))", END, time={"outputs": 10}, **tables)


def profile(x, t):
    return 0.5 - 0.5 * np.tanh((x - 20 - SPEED * t) / 8**0.5)


def total(result):
    return result.summary["species"]["u"]["total"]


@pytest.fixture(scope="module")
def followed():
    domain = {**STRIP, "regions": {"park": {"rectangle": [50, 0, 150, 10]}}}
    scenario = wave(domain, arrival={"u": 0.5}, probes={"p": [60, 7]})
    return fempop.run(scenario, accuracy=0.005)


def test_the_mesh_follows_the_front_and_coarsens_behind_it(followed):
    assert total(followed) == approx(TOTAL, rel=0.005)
    park = followed.summary["species"]["u"]["regions"]["park"]["total"]
    assert park == approx(10 * (SPEED * END - 30), rel=0.005)
    assert followed.summary["accuracy"]["meshes"] > 2
    for t in followed.times:
        frame = followed.frame(t)
        x = frame.points[:, 0]
        assert frame["u"] == approx(profile(x, t), abs=0.05)
        assert frame["u"].min() >= 0
        near, far = (np.sum(np.abs(x - place) < 10) for place in (20 + SPEED * t, 400))
        assert near > 4 * far
    assert np.sum(np.abs(x - 20) < 10) < near / 2


def test_results_are_read_across_meshes(followed):
    result = fempop.load(followed.directory)
    x, times = result.points[:, 0], result.times
    assert result["u"] == approx(profile(x, END), abs=0.05)
    series = result.series("u")
    assert series.shape == (len(times), len(x))
    assert series == approx(profile(x, times[:, None]), abs=0.05)
    assert result.probe("u", [60, 7]) == approx(profile(60, times), abs=0.03)
    history = result.history["u"]
    assert history["probe:p"] == approx(profile(60, history["time"]), abs=0.03)
    assert history["occupied"] == approx(HEIGHT * (20 + SPEED * history["time"]), rel=0.01)
    exact = ((x - 20) / SPEED).clip(0)
    assert result.arrival("u")[exact < END - 2] == approx(exact[exact < END - 2], abs=1.5)
    assert np.isnan(result.arrival("u")[exact > END + 2]).all()
    assert result.grid(times[3]).n_points == len(result.frame(times[3]).points)


def test_the_pictures_include_the_mesh(followed):
    assert {"mesh.png", "arrival.png"} <= {path.name for path in followed.plot()}


VARIANTS = {
    "periodic": (wave({**STRIP, "periodic": ["y"]}), TOTAL),
    "drift": (
        wave(velocity=[0.1, 0], boundary={"left": {"u": {"dirichlet": 1}}}),
        TOTAL + 0.1 * END * HEIGHT,
    ),
    # A field that does not act on the front, and keeps its total.
    "smoothed": (wave(fields={"f": {"smooth": "u", "epsilon": 9}}), TOTAL),
    "kernel": (wave(fields={"f": {"average": "u", "radius": 4}}), TOTAL),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_other_mechanisms_move_with_the_mesh(name):
    scenario, exact = VARIANTS[name]
    result = fempop.run(scenario, accuracy=0.02)
    assert total(result) == approx(exact, rel=0.02)
    if name == "smoothed":
        s, x = np.linspace(-60, 60, 1201)[:, None], result.points[:, 0]
        blurred = np.trapezoid(np.exp(-np.abs(s) / 3) / 6 * profile(x + s, END), s, axis=0)
        assert result["f"] == approx(blurred, abs=0.05)
    if name == "kernel":
        front = 20 + SPEED * END
        near = [result.probe("f", [front + s, 10])[-1] for s in (-15, 0, 15)]
        assert near == approx([1, 0.5, 0], abs=0.08)


def test_a_pulled_front_keeps_its_speed():
    """Bramson's lag, with the next term by Ebert and van Saarloos (2000)."""
    line = {"shape": "interval", "length": 5000}
    times = {"outputs": [200]}
    scenario = one(line, "x < 5", 400, reaction="u*(1 - u)", diffusion=1, time=times)
    history = fempop.run(scenario, accuracy=2e-3).history["u"]

    def place(t):
        return 2 * t - 1.5 * math.log(t) - 3 * math.sqrt(math.pi / t)

    covered = history["total"][-1] - np.interp(200, history["time"], history["total"])
    assert covered == approx(place(400) - place(200), rel=2e-3)


@pytest.mark.slow
def test_extinction_slows_a_pulled_front_as_brunet_and_derrida_found():
    line = {"shape": "interval", "length": 3000}
    time = {"extinction": 1e-12}
    scenario = one(line, "x < 5", 1000, reaction="u*(1 - u)", diffusion=1, time=time)
    history = fempop.run(scenario, accuracy=1e-3).history["u"]
    speed = (history["total"][-1] - np.interp(500, history["time"], history["total"])) / 500
    assert 2 - speed == approx((math.pi / math.log(1e-12)) ** 2, rel=0.25)


def test_mass_is_kept_through_every_mesh():
    start = "hypot(x - 30, y - 50) < 2"
    square = {"shape": "square", "side": 100}
    result = fempop.run(one(square, start, 200, diffusion=0.5), accuracy=0.02)
    totals = result.history["u"]["total"]
    assert result.summary["accuracy"]["meshes"] > 1
    assert totals == approx(totals[0], rel=1e-11)
    assert totals[0] == approx(4 * math.pi, rel=0.02)


def test_a_checkpoint_resumes_on_two_ranks_which_share_the_cells(cli, tmp_path, monkeypatch):
    scenario = wave({**STRIP, "periodic": ["y"]}, arrival={"u": 0.5}, solver={"accuracy": 0.01})
    (tmp_path / "s.toml").write_text(scenario.to_toml())
    loops, run = [], TimeLoop.run
    monkeypatch.setattr(TimeLoop, "run", lambda loop: (loops.append(loop), run(loop)))
    monkeypatch.setattr(
        Stopper, "reason", lambda _: "a test" if len(loops) == 2 and loops[1].t > 140 else None
    )
    with pytest.raises(Interrupted):
        fempop.run(tmp_path / "s.toml", tmp_path / "out")
    early = (tmp_path / "out/fields/000001.vtu").read_bytes()
    assert json.loads((tmp_path / "out/summary.json").read_text())["time"] < END
    cli("run", "s.toml", "-o", "out", "--resume", "--no-plots", ranks=2)
    result = fempop.load(tmp_path / "out")
    assert total(result) == approx(TOTAL, rel=0.01)
    assert result.times == approx(np.linspace(0, END, 11))
    if len(result.summary["accuracy"]["cells"]) == 2:
        assert (tmp_path / "out/fields/000001.vtu").read_bytes() == early
    exact = ((result.points[:, 0] - 20) / SPEED).clip(0)
    assert result.arrival("u")[exact < END - 3] == approx(exact[exact < END - 3], abs=3)


BALANCE = """
import sys, fempop
result = fempop.run("s.toml", accuracy=0.02, progress="none")
mesh = result.problem.mesh
counts = mesh.comm.allgather(mesh.topology.index_map(2).size_local)
if mesh.comm.rank == 0:
    print(result.summary["species"]["u"]["total"], *counts)
"""


def test_the_load_is_balanced(python, tmp_path):
    (tmp_path / "s.toml").write_text(wave().to_toml())
    found, *counts = map(float, python("-c", BALANCE, ranks=2).stdout.split())
    assert found == approx(TOTAL, rel=0.02)
    assert max(counts) < 1.1 * min(counts)


def test_a_raster_is_sampled_afresh_and_a_geotiff_written(tmp_path):
    """Stripes that the first cells average away, and whose squares therefore count for more."""
    rasterio = pytest.importorskip("rasterio")
    values = np.ones((200, 200), dtype="float32")
    values[:, 60:64] = 9
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(50, 0, 5e5, 0, -50, 551e4)}
    with rasterio.open(
        tmp_path / "k.tif", "w", "GTiff", 200, 200, 1, dtype="float32", **place
    ) as f:
        f.write(values, 1)
    points = [[5e5, 55e5], [51e4, 55e5], [51e4, 551e4], [5e5, 551e4]]
    scenario = one(
        {"shape": "polygon", "points": points, "crs": "EPSG:32632"},
        0,
        reaction="K^2 - u",
        diffusion=1e4,
        parameters={"K": {"raster": str(tmp_path / "k.tif")}},
    )
    result = fempop.run(scenario, accuracy=0.03)
    exact = 1e8 * np.mean(values**2) * (1 - math.exp(-1))
    assert total(result) == approx(exact, rel=0.03)
    result.geotiff(tmp_path / "u.tif")
    with rasterio.open(tmp_path / "u.tif") as file:
        assert file.read(1, masked=True).mean() * 1e8 == approx(exact, rel=0.04)


def test_a_pattern_behind_a_front_is_not_hidden_by_large_cells():
    """With a top-hat kernel, the state u = 1 is unstable if D/(rR²) is below 0.0119."""
    line, fields = {"shape": "interval", "length": 100}, {"f": {"average": "u", "radius": 1}}
    scenario = one(line, "x < 30", 60, reaction="u*(1 - f)", diffusion=0.004, fields=fields)
    result = fempop.run(scenario, accuracy=0.03)
    behind = np.abs(result.points[:, 0] - 27) < 2
    assert np.ptp(result["u"][behind]) > 2


def test_nothing_grows_below_the_level_of_extinction():
    start, time = "1e-4*100^x", {"extinction": 1e-3}
    result = fempop.run(one(initial=start, reaction="u", time=time))
    assert result["u"][[0, -1]] == approx([1e-4, 1e-2 * math.e], rel=1e-3)
