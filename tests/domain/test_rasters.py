import numpy as np
import pytest
import shapely
from pytest import approx

from fempop.domain.maps.geography import to_lonlat
from fempop.domain.maps.raster import read_raster
from fempop.errors import InputError
from fempop.results.geotiff import write_geotiff
from fempop.scenario.table import Table

rasterio = pytest.importorskip("rasterio")

HEADER = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 0.5\nNODATA_value -1\n"


def read(built, path, **keys):
    return read_raster(Table({"raster": str(path), **keys}, ("parameters", "K")), built.domain)


def tiff(path, values, left, top, step, crs=None, **options):
    bands = np.reshape(values, (-1, *np.shape(values)[-2:]))
    count, height, width = bands.shape
    transform = rasterio.Affine(step, 0, left, 0, -step, top)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, bands.dtype, **options
    ) as file:
        file.write(bands)
    return path


@pytest.fixture(scope="module")
def square(build):
    """Its cells follow the quarters."""
    halves = {"west": {"rectangle": [0, 0, 0.5, 1]}, "south": {"rectangle": [0, 0, 1, 0.5]}}
    return build(shape="square", mesh_size=0.2, regions=halves)


@pytest.fixture
def island(build, geojson):
    return build(
        file=geojson([[[179.5, 60], [-179.5, 60], [-179.6, 60.5], [179.5, 60.4]]]), mesh_size=4
    )


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + "0.1 2\n3 0\n", "ascii"),
        (HEADER.upper().replace("\n", "\r\n") + "0.1 2 3\r\n\r\n0", "ascii"),
        (HEADER.replace("corner 0", "center 0.25") + "0.1\t2\n3\t0\n", "utf-16"),
        ((HEADER + "0.1 2\n3 0\n").replace(".", ","), "utf-8-sig"),
    ],
)
def test_ascii_grids_are_exact_with_north_up(square, tmp_path, text, encoding):
    (path := tmp_path / "K.ASC").write_bytes(text.encode(encoding))
    x, y = square.centres.T
    expected = np.where(y > 0.5, np.where(x < 0.5, 0.1, 2), np.where(x < 0.5, 3, 0))
    assert read(square, path) == approx(expected, rel=1e-12)


def test_a_fine_raster_is_averaged(square, tmp_path):
    stripes = np.tile(np.uint8([0, 0, 0, 4]), (400, 100))
    values = read(square, tiff(tmp_path / "K.tif", stripes, 0, 1, 1 / 400))
    bright = shapely.MultiPolygon(
        [shapely.box(x + 0.0075, 0, x + 0.01, 1) for x in np.arange(100) / 100]
    )
    shared = shapely.area(
        shapely.intersection(shapely.polygons(square.points[square.cells]), bright)
    )
    assert values == approx(4 * shared / square.sizes, rel=1e-9)


def test_only_the_window_is_read(square, tmp_path):
    profile = {"dtype": "float64", "tiled": True, "sparse_ok": True, "BIGTIFF": "YES"}
    place = rasterio.Affine(0.5, 0, -1000, 0, -0.5, 1001)
    with rasterio.open(
        tmp_path / "K.tif", "w", "GTiff", 10**5, 10**5, 1, None, place, **profile
    ) as file:
        file.write(np.full((2, 2), 7.0), 1, window=((2000, 2002), (2000, 2002)))
        file.scales, file.offsets = [2], [1]
    assert read(square, tmp_path / "K.tif") == approx(15)  # the whole would take 80 GB


def test_gaps_are_never_silent(square, tmp_path):
    (path := tmp_path / "K.asc").write_text(HEADER + "-1 2\n2 2\n")
    with pytest.raises(InputError, match=r"no-data cells over 25.0% .*`fill"):
        read(square, path)
    assert read(square, path, fill=6) @ square.sizes == approx(3)
    assert read(square, path, fill="nearest") == approx(2)
    path = tiff(tmp_path / "K.tif", np.full((10, 3), 2.0), 0, 1, 0.1)
    with pytest.raises(InputError, match=r"covers only 30.0%.*`fill"):
        read(square, path)
    assert read(square, path, fill=1) @ square.sizes == approx(1.3)
    with pytest.raises(InputError, match="0% of the domain"):
        read(square, tiff(path, np.ones((2, 2)), 5, 5, 1), fill=0)


@pytest.mark.parametrize("left", [-180, 0])
def test_a_global_raster_across_the_date_line(island, tmp_path, left):
    lon = left + 0.25 * (np.arange(1440) + 0.5)
    path = tiff(tmp_path / "K.tif", np.tile(lon % 360, (8, 1)), left, 61, 0.25)
    with pytest.raises(InputError, match="`crs = "):
        read(island, path)
    expected = to_lonlat(island.domain.crs, island.centres)[:, 0] % 360
    assert read(island, path, crs="EPSG:4326") == approx(expected, abs=0.125)


def test_faults(square, build, tmp_path):
    def refused(path, words, built=square, **keys):
        with pytest.raises(InputError, match=f"^parameters.K.*{words}"):
            read(built, path, **keys)

    path = tiff(tmp_path / "K.tif", np.arange(2.0).reshape(2, 1, 1), 0, 1, 1, "EPSG:32633")
    refused(path, "band = 1")
    refused(path, "at most 2", band=3)
    refused(path, "domain.crs", band=2)
    refused(path, "not the reference system", band=2, crs="EPSG:99999999")
    refused(path, "plane domain", build(shape="interval"))
    assert read(square, path, band=2, crs="none") == approx(1)
    whole = tiff(path, np.random.default_rng(0).random((50, 50)), 0, 1, 0.02).read_bytes()
    for end in (0, 3, 100, len(whole) // 2):
        path.write_bytes(whole[:end])
        refused(path, "K.tif")
    for body, words in [("1 2\n3", "2 rows of 2"), ("1 2\n", "2 rows of 2"), ("1 NA\n3 4", "'NA'")]:
        (path := tmp_path / "K.asc").write_text(HEADER + body)
        refused(path, words)


def test_export_lies_where_the_outline_does(island, tmp_path):
    lon, lat = to_lonlat(island.domain.crs, island.points).T
    fields, domain = {"lon": lon % 360, "lat": lat}, island.domain
    write_geotiff(
        tmp_path / "u.tif", island.points, island.cells, fields, domain.crs, domain.source_crs, 0.5
    )
    with rasterio.open(tmp_path / "u.tif") as file:
        assert (file.crs.to_epsg(), file.descriptions) == (4326, ("lon", "lat"))
        bands = file.read(masked=True)
        rows, columns = np.nonzero(~bands.mask[0])
        x, y = file.xy(rows, columns)
    assert bands[0].compressed() == approx(np.mod(x, 360), abs=1e-4)
    assert bands[1].compressed() == approx(y, abs=1e-4)
    assert len(rows) * 0.5**2 == approx(island.measure, rel=0.01)
    back = read(island, tmp_path / "u.tif", band=2, fill="nearest")
    assert back == approx(lat[island.cells].mean(axis=1), abs=0.003)
