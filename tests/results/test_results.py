import csv
import json

import numpy as np
import pytest
import pyvista
from PIL import Image
from shortcuts import LINE, PATCH, SQUARE, one

import fempop
from fempop import InputError
from fempop.pictures.states import scales

HALVES = {**SQUARE, "regions": {"west": {"rectangle": [0, 0, 0.5, 1]}}}


@pytest.fixture(scope="module")
def fading(tmp_path_factory):
    scenario = one(
        HALVES,
        "1 + x",
        8,
        reaction="-u",
        probes={"spot": [0.3, 0.6]},
        time={"outputs": 4, "rtol": 1e-7},
    )
    return fempop.run(scenario, tmp_path_factory.mktemp("fading"))


def test_the_summary_and_the_history(fading):
    summary, decay = json.loads((fading.directory / "summary.json").read_text()), np.exp(-8)
    assert (summary["format"], summary["status"], summary["time"]) == (1, "ok", 8)
    assert summary["domain"]["measure"] == pytest.approx(1)
    u = summary["species"]["u"]
    found = [u["total"], u["min"], u["max"], u["regions"]["west"]["total"], u["probes"]["spot"]]
    assert found == pytest.approx(decay * np.array([1.5, 1, 2, 0.625, 1.3]), rel=1e-4)
    with open(fading.directory / "history.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == summary["solver"]["steps"] + 1
    assert [float(row["probe:spot"]) for row in rows] == pytest.approx(
        [1.3 * np.exp(-float(row["time"])) for row in rows], rel=1e-4
    )


def test_numpy_pyvista_and_dolfinx_see_the_same_fields(fading):
    loaded = fempop.load(fading.directory)
    assert loaded.probe("u", [0.9, 0.2]) == pytest.approx(1.9 * np.exp(-loaded.times), rel=1e-4)
    reader = pyvista.get_reader(fading.directory / "fields.pvd")
    assert reader.time_values == [0, 2, 4, 6, 8]
    reader.set_active_time_value(2)
    grid = reader.read()[0]
    assert grid["u"] == pytest.approx((1 + grid.points[:, 0]) * np.exp(-2), rel=1e-4)
    assert grid.area == pytest.approx(1) and list(loaded.grid(2)["u"]) == list(
        loaded.values("u", 2)
    )
    function = fading.functions["u"]
    assert function.x.array == pytest.approx(
        (1 + function.function_space.tabulate_dof_coordinates()[:, 0]) * np.exp(-8), rel=1e-4
    )


def test_the_resolved_scenario_runs_again(fading):
    assert fempop.run(fading.directory / "resolved.toml")["u"] == pytest.approx(
        fading["u"], rel=1e-12
    )


@pytest.mark.parametrize("degree", [2, 3])
def test_higher_degrees_are_stored_whole(degree):
    result = fempop.run(
        one(SQUARE, "x^2 + y", solver={"degree": degree}, probes={"p": [0.33, 0.71]})
    )
    assert result.grid().area == pytest.approx(1)
    assert result["u"] == pytest.approx(result.points[:, 0] ** 2 + result.points[:, 1], abs=1e-9)
    assert result.summary["species"]["u"]["probes"]["p"] == pytest.approx(0.33**2 + 0.71)


def test_earlier_results_are_replaced_only_when_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    fempop.run(one(time={"outputs": 5}), tmp_path)
    with pytest.raises(InputError, match="holds earlier results.*--overwrite"):
        fempop.run(one(), tmp_path)
    assert len(fempop.load(tmp_path).times) == 6
    fempop.run(one(), tmp_path, overwrite=True)
    assert len(list((tmp_path / "fields").iterdir())) == 3
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_stored_state_starts_a_run_on_another_mesh(fading):
    finer = one(
        {"shape": "polygon", "points": [[0, 0], [1, 0], [0, 1]], "mesh_size": 0.05},
        {"state": str(fading.directory), "time": 0},
    )
    result = fempop.run(finer)
    assert result["u"] == pytest.approx(1 + result.points[:, 0])
    with pytest.raises(InputError, match="lie outside the stored state's domain"):
        fempop.run(finer.set({"domain": {"shape": "disk"}}))


@pytest.mark.parametrize("renderer", ["pyvista", "matplotlib"])
def test_a_dying_species_looks_dead(fading, renderer, monkeypatch, tmp_path):
    monkeypatch.setenv("FEMPOP_RENDERER", renderer)
    assert scales(fading)["u"].get_clim() == pytest.approx((0, 2))
    alive = fempop.run(one(HALVES, "1 + x"))

    def blueness(result):
        (path,) = result.plot(tmp_path / "picture.png")
        pixels = np.asarray(Image.open(path).convert("RGB"), dtype=float)
        return np.mean(pixels[..., 2] - pixels[..., 0] > 40)

    assert blueness(fading) < 0.05 and blueness(alive) > 0.4


def test_a_crashed_renderer_falls_back(fading, tmp_path, monkeypatch, capsys):
    (tmp_path / "pyvista.py").write_text("import os; os.abort()")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    names = [path.name for path in fading.plot() if path.stat().st_size > 2000]
    assert names == ["final.png", "snapshots.png", "totals.png", "animation.mp4"]
    assert "Matplotlib draws" in capsys.readouterr().err


@pytest.mark.parametrize("domain", [LINE, PATCH])
def test_pictures_in_one_dimension_and_in_a_notebook(domain):
    result = fempop.run(one(domain, "1 + x", reaction="-u"))
    assert [path.name for path in result.plot()] == ["final.png", "spacetime.png", "totals.png"]
    assert "<img" in result._repr_html_() and "species" in result._repr_html_()


def test_a_damaged_frame_is_named(tmp_path):
    result = fempop.run(one(), tmp_path)
    path = result.frame().path
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="000002.vtu: is damaged"):
        fempop.load(tmp_path)["u"]
