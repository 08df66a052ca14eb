import math
from pathlib import Path

import numpy as np
import pytest
import shapely
from pytest import approx

pyproj = pytest.importorskip("pyproj")
pyogrio = pytest.importorskip("pyogrio")

from fempop.domain.maps.geography import describe, from_lonlat, to_lonlat  # noqa: E402


def box(x0, y0, x1, y1):
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]


def geodesic(ring):
    """In km²."""
    return abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*np.transpose(ring))[0]) / 1e6


def coast(lon, lat, radius, count=3000):
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    r = radius * (1 + sum(0.15 * k**-0.8 * np.sin(k * angle + k) for k in (3, 7, 19, 47, 131, 389)))
    return np.column_stack([lon + 2 * r * np.cos(angle), lat + r * np.sin(angle)])


def save(path, polygons, names, crs, **options):
    shapes = shapely.to_wkb([shapely.Polygon(ring) for ring in polygons])
    fields = [np.array(names, dtype=object), np.arange(len(names))]
    pyogrio.raw.write(
        path, shapes, fields, ["NAME", "ID"], geometry_type="Polygon", crs=crs, **options
    )
    return path


def test_a_rugged_coast_keeps_its_area(build, geojson):
    shore, lake, isle = coast(20, 60, 1)[::-1], coast(20, 60, 0.2, 500), coast(24, 60, 0.2, 500)
    rock, pond = box(23, 60, 23.002, 60.001), box(21, 60, 21.002, 60.001)
    built = build(file=geojson([shore, lake, pond], [isle], [rock]), mesh_size=4)
    assert built.measure == approx(geodesic(shore) - geodesic(lake) + geodesic(isle), rel=0.005)
    assert len(built.cells) < 2 * built.measure / (0.433 * 4**2)
    assert list(built.boundaries) == ["outer", "holes"]
    for words in ("Dropped 1 of", "Filled 1 of", "simplified", "2 separate parts", "in km"):
        assert words in built.notices
    assert "Delaunay" not in built.notices


@pytest.mark.parametrize(
    "parts",
    [
        [box(179.5, -17, 180, -16.5), box(-180, -17, -179.5, -16.5)],
        [box(179.5, -17, -179.5, -16.5)],
        [box(179.5, -17, 180.5, -16.5)],
    ],
)
def test_across_the_date_line(build, geojson, parts):
    regions = {
        "strait": {"rectangle": [179.9, -18, -179.9, -16], "lonlat": True},
        "reef": {"disk": [-179.75, -16.75, 10], "lonlat": True},
    }
    path = geojson(*([part] for part in parts))
    built = build(file=path, mesh_size=4, regions=regions, boundaries={"east": "lon < 0"})
    area = geodesic(box(0, -17, 1, -16.5))
    assert built.measure == approx(area, rel=1e-3) and "separate" not in built.notices
    assert built.regions["strait"] == approx(area / 5, rel=2e-3)
    assert built.regions["reef"] == approx(100 * math.pi, rel=0.015)
    assert built.boundaries["east"] == approx(built.boundaries["outer"] / 2, abs=4)
    reef = built.domain.regions["reef"]
    centre = np.average(built.centres[reef], axis=0, weights=built.sizes[reef])
    assert to_lonlat(built.domain.crs, centre)[0] == approx([-179.75, -16.75], abs=1e-4)


def test_the_projection_is_in_kilometres_with_north_up(build, geojson):
    crs = build(file=geojson([box(9.9, -0.1, 10.1, 0.1)]), mesh_size=9).domain.crs
    assert describe(crs) == "Equal-area projection about 10°E 0°N, in km"
    expected = np.array([[11.13195, 0], [0, 11.05743]])  # a tenth of a degree, at the equator
    assert from_lonlat(crs, [[10.1, 0], [10, 0.1]]) == approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("ring", "area"),
    [
        ([[0, 0], [4, 4], [4, 0], [0, 4]], 8),
        ([[0, 0], [4, 0], [4, 4], [2, 4], [3, 2], [1, 2], [2, 4], [0, 4]], 14),
        ([[0, 0], [4, 0], [4, 4], [9, 9], [4, 4], [4, 4], [0, 4]], 16),
    ],
)
def test_rings_that_touch_themselves(build, geojson, ring, area):
    built = build(file=geojson([ring]), crs="none", mesh_size=0.5)
    assert built.measure == approx(area, rel=1e-4) and "repaired" in built.notices + built.warnings


@pytest.mark.parametrize("name", ["é a.shp", "a.gpkg"])
def test_selecting_from_gis_files(build, refusal, tmp_path, name):
    rings = [box(0, 0, 0.1, 0.1), box(0.1, 0, 0.3, 0.1), box(1, 1, 1.4, 1.1)]
    path = save(tmp_path / name, rings, ["Dąb", "Elm", "Fir"], "EPSG:4326")
    unit = geodesic(rings[0])
    assert build(file=path, select={"NAME": "Dąb"}, mesh_size=5).measure == approx(unit, rel=1e-4)
    joined = build(file=path, select={"ID": [0, 1]}, mesh_size=5)
    assert joined.measure == approx(3 * unit, rel=1e-4) and "separate" not in joined.notices
    assert "Did you mean 'NAME'" in refusal(file=path, select={"name": "Elm"})
    assert "Did you mean 'Elm'" in refusal(file=path, select={"NAME": "Elms"})
    assert "at once" in refusal(file=path, select={"NAME": "Elm", "ID": 0})
    whole = path.read_bytes()
    for end in (0, 50, len(whole) // 2, len(whole) - 30):
        path.write_bytes(whole[:end])
        assert path.name in refusal(file=path)


def test_projected_files_keep_their_units(build, refusal, tmp_path):
    path = save(
        tmp_path / "a.gpkg", [box(5e5, 5e6, 5.02e5, 5.001e6)], ["a"], "EPSG:32633", layer="a"
    )
    built = build(file=path, mesh_size=200)
    assert built.measure == approx(2e6) and "UTM zone 33N, in m" in describe(built.domain.crs)
    save(path, [box(0, 8e6, 1e4, 8.01e6)], ["b"], "EPSG:3857", layer="b", append=True)
    assert "layers a, b" in refusal(file=path)
    assert "differ from those on the ground" in build(file=path, layer="b", mesh_size=5e3).warnings


def test_a_shapefile_in_capitals_without_its_prj(build, refusal, tmp_path):
    save(tmp_path / "a.shp", [box(0, 0, 2, 1)], ["a"], "EPSG:4326").with_suffix(".prj").unlink()
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(path.name.upper()))
    assert "crs = " in refusal(file=tmp_path / "A.SHP")
    assert build(file=tmp_path / "A.SHP", crs="none", mesh_size=1).measure == approx(2)


def test_regions_from_a_file_may_share_the_coast(build, geojson, tmp_path):
    island = shapely.Polygon(coast(15, 50, 0.3, 1500))
    west = max(shapely.get_parts(island & shapely.box(0, 0, 15.1, 90)), key=shapely.area)
    inland = box(14.9, 49.9, 15.2, 50.1)
    utm = pyproj.Transformer.from_crs(4326, 32633, always_xy=True).transform
    rings = [np.round(utm(*np.transpose(ring))).T for ring in (west.exterior.coords, inland)]
    parks = str(save(tmp_path / "parks.gpkg", rings, ["west", "inland"], "EPSG:32633"))
    regions = {name: {"file": parks, "select": {"NAME": name}} for name in ("west", "inland")}
    path = geojson([island.exterior.coords[:-1]])
    built = build(file=path, mesh_size=2.5, regions=regions)
    areas = {"west": geodesic(west.exterior.coords), "inland": geodesic(inland)}
    assert built.regions == approx(areas, rel=0.01)
    assert len(built.cells) < 1.3 * len(build(file=path, mesh_size=2.5).cells)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0,0\n2.5,0\n2.5,1\n0,1", "ascii"),
        ("x,y\r\n0,0\r\n2.5,0\r\n2.5,1\r\n0,1\r\n0,0\r\n", "utf-8-sig"),
        ("Étang 2024\n\nY;X;note\n0;0;é\n0;2,5;\n;;\n1;2,5;\n1;0;\n", "cp1252"),
        ("id\tEasting (m)\tNorthing (m)\n1\t−1\t0\n2\t1,5\t0\n3\t1,5\t1\n4\t−1\t1\n", "utf-16"),
        ('sep=,\n"x","y"\n"0","0"\n"2,5","0"\n"2,5","1"\n"0","1"\n', "ascii"),
        ("Corners as x and y\n#made by hand\nx,y\nm,m\n0,0\n2.5,0\n2.5,1\n0,1\n", "ascii"),
        ("# x y\n0  0\n2.5  0\n2.5  1\n0  1\n", "ascii"),
        ("0,0 0,0\n2,5 0,0\n2,5 1,0\n0,0 1,0\n", "ascii"),
    ],
)
def test_lists_of_points(build, tmp_path, text, encoding):
    (path := tmp_path / "A b.CSV").write_bytes(text.encode(encoding))
    built = build(file=path, mesh_size=1)
    assert np.ptp(built.points, axis=0) == approx([2.5, 1]) and built.measure == approx(2.5)


def test_columns_of_latitude_and_longitude(build, refusal, tmp_path):
    (path := tmp_path / "a.csv").write_text("Latitude,Longitude\n60,5\n60,5.2\n60.1,5.2\n60.1,5\n")
    assert build(file=path, mesh_size=5).measure == approx(
        geodesic(box(5, 60, 5.2, 60.1)), rel=1e-4
    )
    (park := tmp_path / "park.csv").write_text("5,60\n5.1,60\n5.1,60.1\n")
    assert "crs = " in refusal(file=path, regions={"park": {"file": str(park)}})


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.csv", "x,y\n0,0\n1,0\n1,one\n0,1\n", "line 4"),
        ("a.csv", "x,y\n0,0\n1,5,0\n1,1\n", "line 3"),
        ("a.csv", "O,0\n1,0\n1,1\n0,1\n", "line 1"),
        ("a.csv", "x;y\n0;0\n1,500;0\n0;2,250\n", "decimals or thousands"),
        ("a.csv", "x;y\n0;0\n1.500;0\n0;250\n", "decimals or thousands"),
        ("a.csv", "x,y\n#DIV/0!,0\n1,0\n1,1\n0,1\n", "line 2"),
        ("a.csv", "id,x,y\na,0,0\nb,1,0\nc,0,1\nTotal,1,1\n", "line 5"),
        ("a.csv", 'x,y\n"1,200.5",0\n0,0\n0,1\n', "thousands separators"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[[0, null]]]}', "feature 1"),
        ("a.csv", "1,0,0\n2,1,0\n3,0,1\n", "which columns"),
        ("a.csv", "x,y\n0,0\n1,0\n", "three different"),
        ("a.csv", "x,y\n0,0\n1,0\n2,0\n", "no area"),
        ("a.csv", "x,y,ring\n0,0,1\n1,0,1\n0,1,2\n", "a ring needs at least three"),
        ("a.csv", "lon,lat\n0,100\n1,100\n0,101\n", "not a longitude and a latitude"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[[0, 0], [1', "not valid JSON"),
        ("a.geojson", '{"type": "Point", "coordinates": [0, 0]}', "no polygons"),
        ("a.geojson", "[1, 2]", "not GeoJSON"),
        ("a.gpkg", "x,y\n0,0\n", "contents are not those"),
    ],
)
def test_bad_outlines(refusal, tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    assert words in refusal(file=tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_in_any_encoding(build, refusal, geojson, encoding):
    path = Path(geojson(([box(0, 0, 2, 1)], {"name": "Léman"})))
    path.write_text(path.read_text(encoding="utf-8"), encoding=encoding)
    keys = {"file": path, "crs": "none", "mesh_size": 1}
    assert build(**keys).measure == approx(2)
    if encoding == "cp1252":
        assert "legacy code page" in refusal(**keys, select={"name": "Léman"})
    else:
        assert build(**keys, select={"name": "Léman"}).measure == approx(2)
