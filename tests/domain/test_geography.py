"""Layers and maps from all over the globe. Areas are geodesic, by pyproj."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from fempop.domain.arrays import Remarks
from fempop.domain.maps.geography import LONLAT, local_projection, system
from fempop.domain.maps.longitudes import unwrap
from fempop.domain.maps.projection import project

pyproj = pytest.importorskip("pyproj")
pyogrio = pytest.importorskip("pyogrio")


def box(west, south, east, north):
    return np.array([[west, south], [east, south], [east, north], [west, north]], dtype=float)


def geodesic(*corners):
    """In km², of a box whose sides are meridians and parallels."""
    ring = shapely.segmentize(shapely.box(*corners), 0.01).exterior
    return abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*ring.xy)[0]) / 1e6


def cut_at_180(west, south, east, north):
    """A box as a world layer holds it."""
    world = shapely.box(-180, -90, 180, 90)
    parts = [shapely.box(west + t, south, east + t, north) & world for t in (-360, 0, 360)]
    return [part for part in parts if part.area > 0]


@settings(max_examples=60)
@given(st.floats(-180, 180), st.floats(-80, 80), st.floats(3, 250), st.booleans())
def test_a_world_layer_covers_its_share_of_a_study_area_anywhere(lon, lat, width, antipode):
    lon, lat, remarks = round(lon, 3), round(lat, 3), Remarks()
    crs = local_projection(LONLAT, np.array([[lon, lat]]))
    study = np.array([shapely.box(lon - 2, lat - 2, lon + 2, lat + 2)])
    study = project(study, LONLAT, crs, "study", remarks)
    land = cut_at_180(lon + 0.5, lat - 1, lon + 0.5 + width, lat + 8)
    if antipode:
        land += cut_at_180(lon + 170, -lat - 9, lon + 190, -lat + 9)
    land = unwrap(land)[0]
    region = project(land, LONLAT, crs, "land", remarks, np.reshape(study.bounds, (2, 2)))
    assert study.area == approx(geodesic(lon - 2, lat - 2, lon + 2, lat + 2), rel=1e-4)
    assert (region & study).area == approx(geodesic(lon + 0.5, lat - 1, lon + 2, lat + 2), rel=1e-3)
    assert remarks.warnings == []


@pytest.mark.parametrize("layer_crs", ["EPSG:4326", "EPSG:3857"])
@pytest.mark.parametrize("projected", [False, True])
def test_a_world_layer_over_a_domain_at_180(build, geojson, tmp_path, layer_crs, projected):
    to_layer = pyproj.Transformer.from_crs(4326, layer_crs, always_xy=True).transform
    land = [*cut_at_180(179.75, -20, 200, 20), shapely.box(-20, -20, 20, 20)]
    shapes = [shapely.transform(part, to_layer, interleaved=False).wkb for part in land]
    path = tmp_path / "land.gpkg"
    pyogrio.raw.write(
        path, np.array(shapes, object), [], [], geometry_type="Polygon", crs=layer_crs
    )
    keys = {"reproject": "EPSG:32660", "mesh_size": 2e4} if projected else {"mesh_size": 20}
    built = build(
        file=geojson([box(179.5, 0, 180.5, 1)]), regions={"land": {"file": str(path)}}, **keys
    )
    assert built.regions["land"] / built.measure == approx(0.75, rel=3e-3)


@pytest.mark.parametrize(
    ("west", "east", "warned"),
    [(-180, 180, 0), (-179.99, 179.99, 0), (-30, 170, 0), (-170, 170, 1)],
)
@pytest.mark.parametrize("kind", ["file", "polygon", "rectangle"])
def test_bands_and_wide_boxes(build, geojson, west, east, warned, kind):
    ring = box(west, 51, east, 70)
    region = {
        "file": {"file": geojson([ring], name="band.geojson")},
        "polygon": {"polygon": ring.tolist(), "lonlat": True},
        "rectangle": {"rectangle": [west, 51, east, 70], "lonlat": True},
    }[kind]
    built = build(file=geojson([box(10, 50, 12, 52)]), mesh_size=30, regions={"north": region})
    assert built.regions["north"] == approx(geodesic(10, 51, 12, 52), rel=3e-3)
    assert ("long way round" in built.warnings) == (warned and kind != "rectangle")


def test_a_domain_round_a_pole(build, geojson):
    cap = np.column_stack([np.arange(-175, 180, 10), np.full(36, 85)])
    band = {"rectangle": [-180, 87, 180, 89], "lonlat": True}
    built = build(file=geojson([cap]), mesh_size=60, regions={"band": band})
    assert built.measure == approx(4 * geodesic(0, 85, 90, 90), rel=0.01)
    assert built.regions["band"] == approx(4 * geodesic(0, 87, 90, 89), rel=0.01)
    assert set(built.boundaries) == {"outer"}


def test_a_distorted_map_is_warned_of_and_can_be_reprojected(build, geojson):
    mercator = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform
    ring = np.transpose(mercator(*box(10, 60, 10.4, 60.2).T))
    for keys in ({"file": geojson([ring])}, {"shape": "polygon", "points": ring.tolist()}):
        keys |= {"crs": "EPSG:3857", "mesh_size": 5000}
        assert "by up to 101%" in build(**keys).warnings
        built = build(**keys, reproject=True)
        assert built.warnings == "" and system(built.domain.crs).axis_info[0].unit_name == "metre"
        assert built.measure == approx(1e6 * geodesic(10, 60, 10.4, 60.2), rel=1e-3)


def test_degrees_used_as_lengths(build, tmp_path):
    np.savetxt(path := tmp_path / "a.csv", box(10, 60, 10.4, 60.2), delimiter=",", header="X,Y")
    assert "look like degrees" in build(file=path, mesh_size=0.1).warnings
    assert build(file=path, mesh_size=0.1, crs="none").warnings == ""


def test_an_undefined_system_is_none(build, tmp_path):
    import sqlite3

    path, shapes = tmp_path / "a.gpkg", np.array([shapely.box(0, 0, 500, 200).wkb], object)
    pyogrio.raw.write(path, shapes, [], [], geometry_type="Polygon", crs="EPSG:4326")
    with sqlite3.connect(path) as database:
        for table in ("gpkg_contents", "gpkg_geometry_columns"):
            database.execute(f"update {table} set srs_id = 0")
    database.close()
    assert build(file=path, mesh_size=100).measure == approx(1e5)


SQUARES = [box(0, 0, 10, 10), box(2, 2, 4, 4), box(20, 0, 30, 10)]


def rows(ring, *more):
    return "".join(",".join(map(str, [*point, *more])) + "\n" for point in [*ring, ring[0]])


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(map(rows, SQUARES)),
        "".join(map(rows, SQUARES)),
        "x,y,id\n" + "".join(rows(ring, n) for n, ring in enumerate(SQUARES)),
        "X,Y,L1,L2\n" + rows(SQUARES[0], 1, 1) + rows(SQUARES[1], 2, 1) + rows(SQUARES[2], 1, 2),
    ],
)
def test_several_rings_in_a_list(build, tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    assert build(file=path, mesh_size=2).measure == approx(196)


def test_one_ring_with_a_stray_blank_line_and_numbered_points(build, tmp_path):
    angles = 2 * np.pi * np.arange(12) / 12
    lines = [
        f"{n},{'NS'[n > 5]},{np.cos(a)},{np.sin(a)}\n" + "\n" * (n == 5)
        for n, a in enumerate(angles)
    ]
    (path := tmp_path / "a.csv").write_text("id,name,x,y\n" + "".join(lines))
    assert build(file=path, mesh_size=0.2).measure == approx(3)


def test_sightings_are_no_ring(refusal, build, tmp_path):
    points = np.random.default_rng(1).random((40, 2))
    for order in (np.arange(40), points[:, 0].argsort()):
        np.savetxt(path := tmp_path / "a.csv", points[order], delimiter=",")
        assert "no ring" in refusal(file=path)
    path.write_text("0,0\n4,4\n4,0\n0,4\n")
    assert "changed 100% of its area" in build(file=path, mesh_size=1).warnings


@pytest.mark.parametrize("suffix", [".zip", ".kml", ".kmz"])
def test_zipped_shapefiles_and_kml(build, refusal, tmp_path, suffix):
    import zipfile

    inner = tmp_path / "parks" / ("park.shp" if suffix == ".zip" else "doc.kml")
    inner.parent.mkdir()
    shapes = np.array(
        [shapely.box(10, 60, 10.4, 60.2).wkb, shapely.box(11, 60, 12, 61).wkb], object
    )
    names = [np.array(["Elm", "Fir"], object)]
    driver = "ESRI Shapefile" if suffix == ".zip" else "KML"
    pyogrio.raw.write(
        inner, shapes, names, ["Name"], geometry_type="Polygon", crs="EPSG:4326", driver=driver
    )
    if suffix == ".kml":
        text = inner.read_text().replace("utf-8", "windows-1252").replace("Fir", "Fé")
        inner.write_text(text, encoding="cp1252")
    path = inner if suffix == ".kml" else tmp_path / f"a{suffix}"
    if path != inner:
        with zipfile.ZipFile(path, "w") as archive:
            for part in inner.parent.iterdir():
                archive.write(part, f"parks/{part.name}")
                archive.writestr(f"__MACOSX/parks/._{part.name}", "junk")
    built = build(file=path, select={"Name": "Elm"}, mesh_size=5)
    assert built.measure == approx(geodesic(10, 60, 10.4, 60.2), rel=1e-3)
    path.write_bytes(path.read_bytes()[:-200])
    assert path.name in refusal(file=path)


@pytest.mark.parametrize(
    ("suffix", "words"), [(".dxf", "ogr2ogr"), (".xlsx", "CSV"), (".dbf", ".shp")]
)
def test_a_format_that_is_not_read_is_named_with_its_cure(refusal, tmp_path, suffix, words):
    (path := tmp_path / f"a{suffix}").write_text("sound")
    assert "does not read" in refusal(file=path) and words in refusal(file=path)
