import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import fempop
from fempop.domain.meshing.gmsh_model import gmsh_model

DEMO = Path(__file__).parents[2] / "demos" / "landscape"
SQUARE = {
    "shape": "square",
    "mesh_size": 0.2,
    "regions": {"a": {"rectangle": [0, 0, 0.5, 1]}, "b": {"rectangle": [0.25, 0, 1, 0.5]}},
    "boundaries": {"sides": "left or right"},
}


def survey(tmp_path, name, domain):
    return fempop.mesh(fempop.Scenario(domain=domain), tmp_path / name, progress="none")


def cube():
    from mpi4py import MPI

    import dolfinx

    return {
        "mesh": dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2),
        "boundaries": {"lid": "z == 1"},
    }


@pytest.mark.parametrize(
    ("domain", "regions", "boundaries"),
    [
        (
            SQUARE,
            {"a": 0.5, "b": 0.375},
            {"left": 1, "right": 1, "bottom": 1, "top": 1, "sides": 2},
        ),
        (
            {"shape": "interval", "regions": {"a": {"interval": [0, 0.3]}}},
            {"a": 0.3},
            {"left": 1, "right": 1},
        ),
        (cube, {}, {"lid": 1}),
    ],
)
def test_an_exported_mesh_reads_back(tmp_path, domain, regions, boundaries):
    first = survey(tmp_path, "first", domain() if callable(domain) else domain)
    second = survey(tmp_path, "second", {"file": first.directory / "exported.msh"})
    for about in (first.summary["domain"], second.summary["domain"]):
        assert about["measure"] == approx(1) and about["parts"] == 1
        assert (about.get("regions", {}), about["boundaries"]) == (
            approx(regions),
            approx(boundaries),
        )
    assert np.array_equal(first.points, second.points)
    with gmsh_model() as gmsh:
        gmsh.merge(str(first.directory / "exported.msh"))
        names = {gmsh.model.getPhysicalName(*group) for group in gmsh.model.getPhysicalGroups()}
    assert names == {*regions, *boundaries}

    from fempop.pictures.domain import domain as picture

    figure = picture(fempop.load(first.directory))
    figure.savefig(tmp_path / "domain.png", dpi=30)
    words = " ".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))
    assert all(name in words for name in names)


def test_quality(tmp_path):
    result = survey(tmp_path, "out", cube())
    assert result.summary["quality"] == approx(
        {
            "shortest_edge": 0.5,
            "median_edge": (0.5 + 0.5**0.5) / 2,
            "longest_edge": 0.75**0.5,
            "smallest_angle": 45,
            "largest_angle": 90,
            "non_delaunay_edges": 0,
        }
    )
    assert "45.0° to 90.0°" in str(result)


def test_patches(tmp_path):
    result = survey(tmp_path, "out", {"shape": "patches", "count": 4, "links": [[0, 3], [1, 3]]})
    assert sorted(map(sorted, result.cells.tolist())) == [[0, 3], [1, 3]]


def test_the_command_on_two_ranks(cli, tmp_path):
    (tmp_path / "s.toml").write_text(fempop.Scenario(domain=SQUARE).to_toml())
    assert "sides" in cli("mesh", "s.toml", "-o", "two", ranks=2).stdout
    assert (tmp_path / "two" / "domain.png").stat().st_size > 10_000
    one = survey(tmp_path, "one", SQUARE).directory
    assert (one / "exported.msh").read_bytes() == (tmp_path / "two" / "exported.msh").read_bytes()
    (tmp_path / "cut.msh").write_bytes((one / "exported.msh").read_bytes()[:900])
    (tmp_path / "s.toml").write_text('domain.file = "cut.msh"')
    assert cli("mesh", "s.toml", ranks=2, status=2).stderr.count("cut short") == 1


def test_the_landscape_demo(python, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    python(DEMO / "make_maps.py", tmp_path)
    for name in ("island.geojson", "reserve.geojson"):
        made, kept = (json.loads((d / name).read_text())["geometry"] for d in (tmp_path, DEMO))
        assert np.concatenate(made["coordinates"]) == approx(
            np.concatenate(kept["coordinates"]), abs=2e-5
        )

    scenario = fempop.Scenario.load(DEMO / "invasion.toml").set({"domain.mesh_size": 2})
    result = fempop.run(scenario, progress="none")
    deer, totals = result.summary["species"]["deer"], result.history["deer"]["total"]
    assert totals[0] == approx(3 * np.pi * 1.5**2, rel=0.01)
    # Hunting caps the density at K - best × hunting / r = 27.5. Only the reserve can hold more.
    assert 27.5 < deer["probes"]["heart_of_reserve"] <= deer["max"] < 40
    result.geotiff(tmp_path / "deer.tif")
    with rasterio.open(tmp_path / "deer.tif") as file:
        ((value,),) = file.sample([(-21.034, -38.002)])
    assert value == approx(deer["probes"]["heart_of_reserve"], rel=0.02)
