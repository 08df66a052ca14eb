import numpy as np
import pytest
from pytest import approx
from shortcuts import one

import fempop
from fempop.domain.arrays import share_above_zero

WAVE = {"reaction": "u*(1 - u)*(u - 0.25)", "diffusion": 1, "arrival": {"u": 0.5}}
SPEED = 2**0.5 / 4


def test_a_travelling_wave_arrives_on_time_across_a_checkpoint(tmp_path):
    line = {"shape": "interval", "length": 50, "mesh_size": 0.1}
    scenario = one(line, "1/(1 + exp((x - 15)/sqrt(2)))", 20, **WAVE)
    fempop.run(scenario, tmp_path)
    fempop.run(scenario.set({"time.end": 40}), tmp_path, resume=True)
    result = fempop.load(tmp_path)
    exact = ((result.points[:, 0] - 15) / SPEED).clip(0)
    assert result.arrival("u") == approx(np.where(exact > 40, np.nan, exact), abs=0.05, nan_ok=True)
    history = result.history["u"]
    assert history["occupied"] == approx(15 + SPEED * history["time"], abs=0.02)
    assert result.summary["species"]["u"]["occupied"] == pytest.approx(history["occupied"][-1])


@pytest.mark.parametrize("corners", [2, 3, 4])
def test_the_share_of_a_cell_that_is_occupied(corners):
    random = np.random.default_rng(corners)
    values, points = random.normal(size=(30, corners)), random.dirichlet([1] * corners, 40_000)
    assert share_above_zero(values) == approx((points @ values.T >= 0).mean(axis=0), abs=0.01)


def test_arrival_times_on_a_map(cli, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    (tmp_path / "s.toml").write_text("""
[domain]
shape = "polygon"
points = [[5e5, 55e5], [51e4, 55e5], [51e4, 551e4], [5e5, 551e4]]
crs = "EPSG:32632"
mesh_size = 500
regions.park = { disk = [505e3, 5505e3, 2000] }
[species.u]
reaction = "u"
[initial]
u = "exp((5e5 - x)/2000)"
[arrival]
u = 1
[time]
end = 3
outputs = 1
""")
    cli("run", "s.toml", "-o", "out", "--no-plots", ranks=2)
    result = fempop.load(tmp_path / "out")
    result.geotiff(tmp_path / "a.tif", arrival=True)
    with rasterio.open(tmp_path / "a.tif") as file:
        times, x = file.read(1)[5], file.xy(0, np.arange(file.width))[0]
    assert times[x < 5.054e5] == approx((x[x < 5.054e5] - 5e5) / 2000, abs=5e-3)
    assert np.isnan(times[x > 5.06e5]).all()
    assert result.summary["species"]["u"]["occupied"] == approx(6e7, rel=0.01)
    edges = np.load(tmp_path / "out/regions.npz")["arr_0"]
    assert np.hypot(*(edges - [505e3, 5505e3]).T) == approx(2000)
