"""What a raster's numbers mean, and maps that change."""

import numpy as np
import pytest
from pytest import approx
from scipy.io import netcdf_file
from shortcuts import mean, one

import fempop
from fempop import InputError

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::fempop.FempopWarning")

SQUARE = {"shape": "square", "mesh_size": 0.15, "regions": {"west": {"rectangle": [0, 0, 0.5, 1]}}}
HALVES = np.repeat([[41] * 10 + [82] * 10], 20, axis=0)


@pytest.fixture
def tiff(tmp_path):
    def write(values, name="a.tif", place=None, colours=None, **options):
        bands = np.reshape(values, (-1, *np.shape(values)[-2:]))
        count, height, width = bands.shape
        place = place or rasterio.Affine(1 / width, 0, 0, 0, -1 / height, 1)
        size = {"width": width, "height": height, "count": count, "dtype": bands.dtype}
        with rasterio.open(
            tmp_path / name, "w", "GTiff", transform=place, **size, **options
        ) as file:
            if colours:
                file.colorinterp = [rasterio.enums.ColorInterp[kind] for kind in colours]
            file.write(bands)
        return str(tmp_path / name)

    return write


def start(domain=SQUARE, **keys):
    return fempop.run(one(domain, keys), progress="none")


@pytest.mark.parametrize("sentinel", [-9999, -32768, 1e20, 9.96921e36])
def test_an_untagged_sentinel_is_never_averaged_in(tiff, sentinel):
    path = tiff(np.where(HALVES == 41, sentinel, 15).astype("float32"))
    with pytest.raises(InputError, match="add nodata = "):
        start(raster=path)
    assert mean(start(raster=path, nodata=sentinel, fill=5)) == approx(10)


def test_a_depth_that_happens_to_be_a_sentinel_is_data(tiff):
    path = tiff(np.linspace(-1100, -900, 201).reshape(1, -1))
    result = fempop.run(one(SQUARE, "-K", parameters={"K": {"raster": path}}))
    assert mean(result) == approx(1000) and result.summary["warnings"] == []


@pytest.mark.parametrize("kind", ["float32", "int16", "uint8"])
def test_alpha_bands_mask(tiff, kind):
    bands = np.array([np.where(HALVES == 41, 0, 15), HALVES == 82]).astype(kind)
    assert mean(start(raster=tiff(bands, colours=["gray", "alpha"]), fill=5)) == approx(10)


def test_classes(tiff):
    path = tiff(np.where(np.arange(20)[:, None] < 2, 11, HALVES).astype("uint8"))
    assert "map of classes" in start(raster=path).summary["warnings"][0]
    assert start(raster=path, classes=False).summary["warnings"] == []
    with pytest.raises(InputError, match="also has the class 11 "):
        start(raster=path, classes={41: 100, 82: 10})
    assert mean(start(raster=path, classes={41: 100, 82: 10}, others=0)) == approx(0.9 * 55)
    compared = one(SQUARE, "cover == 41", parameters={"cover": {"raster": tiff(1.0 * HALVES)}})
    assert "map of classes" in fempop.run(compared).summary["warnings"][0]


def test_counts_keep_their_total_on_a_grid_of_degrees(tiff):
    counts = np.zeros((10, 10))
    counts[4, 4], counts[5, 6] = 7, 13
    path = tiff(counts, place=rasterio.Affine(0.1, 0, 8.5, 0, -0.1, 60.5), crs="EPSG:4326")
    ring = [[485e3, 6.63e6], [520e3, 6.63e6], [520e3, 6.67e6], [485e3, 6.67e6]]
    domain = {"shape": "polygon", "points": ring, "crs": "EPSG:32632", "mesh_size": 4000}
    assert start(domain, raster=path, counts=True).summary["species"]["u"]["total"] == approx(20)
    wide = tiff([[8.0]], place=rasterio.Affine(2, 0, 0, 0, -1, 1))
    assert "4 are left out" in start(raster=wide, counts=True).summary["warnings"][0]


@pytest.mark.parametrize(("left", "columns"), [(-0.5, 361), (0, 360), (-180.5, 361)])
@pytest.mark.parametrize("lon", [0, 180])
def test_world_grids(tiff, geojson, left, columns, lon):
    values = np.tile(5 + np.sin(np.radians(20 * (left + 0.5 + np.arange(columns)))), (4, 1))
    path = tiff(values, place=rasterio.Affine(1, 0, left, 0, -1, 2), crs="EPSG:4326")
    sea = geojson([[[lon - 2, -1], [lon + 2, -1], [lon + 2, 1], [lon - 2, 1]]])
    assert mean(start({"file": sea, "mesh_size": 60}, raster=path)) == approx(5, abs=1e-3)


def test_valid_pixels_as_the_domain(build, tiff):
    values = np.ones((10, 10))
    values[:2], values[4:6, 4:6] = np.nan, -1
    built = build(file=tiff(values), nodata=-1, crs="none", mesh_size=0.05)
    assert built.measure == approx(0.76) and set(built.boundaries) == {"outer", "holes"}


def test_a_world_file_and_an_arc_info_prj(tmp_path):
    from matplotlib.image import imsave

    imsave(tmp_path / "a.png", np.uint8([[[2] * 3, [6] * 3]]))
    (tmp_path / "a.pgw").write_text("500\n0\n0\n-1000\n500250\n5500500\n")
    (tmp_path / "a.prj").write_text(
        "Projection UTM\nZone 32\nDatum WGS84\nUnits METERS\nParameters"
    )
    ring = [[5e5, 5.5e6], [5.01e5, 5.5e6], [5.01e5, 5.501e6], [5e5, 5.501e6]]
    domain = {"shape": "polygon", "points": ring, "crs": "EPSG:32632", "mesh_size": 200}
    assert mean(start(domain, raster=str(tmp_path / "a.png"), band=1)) == approx(4)


def integral(end, domain=SQUARE, **keys):
    return fempop.run(one(domain, 0, end, reaction="K", parameters={"K": keys}), progress="none")


@pytest.mark.parametrize(
    ("keys", "end", "expected"),
    [
        ({}, 100, 50 + 0.01 * 500.5 + 0.01 * 500),
        ({"interpolation": "step"}, 100, 50 + 0.01 + 10),
        ({"interpolation": "step", "period": 200}, 451, 3 * (50 + 0.01 + 10)),
    ],
)
@pytest.mark.parametrize("as_files", [False, True])
def test_no_slice_is_stepped_over(tiff, keys, end, expected, as_files):
    levels = [np.full((2, 2), level) for level in (1.0, 1.0, 1000.0, 0.0)]
    files = [tiff(level, f"{n}.tif") for n, level in enumerate(levels)]
    raster = files if as_files else tiff(np.array(levels))
    result = integral(end, raster=raster, times=[0, 50, 50.01, 50.02], **keys)
    assert mean(result) == approx(expected, rel=1e-4)


def test_seasons_are_linear_between_their_maps(tiff, tmp_path):
    keys = {"raster": tiff(np.array([[[0.0, 2.0]], [[4.0, 6.0]]])), "times": [0, 1]}
    assert mean(integral(5, period=2, **keys)) == approx(15, rel=1e-3)
    assert mean(integral(0.5, **keys)) == approx(1, rel=1e-3)
    assert "has maps for t = 0 to 1" in integral(3, **keys).summary["warnings"][0]
    scenario = one(SQUARE, 0, 3, reaction="K", parameters={"K": {**keys, "period": 2}})
    fempop.run(scenario, tmp_path / "out")
    later = fempop.run(scenario.set({"time.end": 5}), tmp_path / "out", resume=True)
    assert mean(later) == approx(15, rel=1e-3)
    with pytest.raises(InputError, match="depends on t"):
        fempop.steady(scenario)


def test_netcdf_with_its_own_times(tmp_path, geojson):
    with netcdf_file(path := str(tmp_path / "a.nc"), "w") as file:
        axes = {
            "time": ([100, 110, 130], "days since 2000-01-01"),
            "lat": ([59, 60, 61], "degrees_north"),
            "lon": ([9, 10, 11, 12], "degrees_east"),
        }
        for name, (values, unit) in axes.items():
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = values, unit
        for name, factor in (("sst", 1), ("ice", 0)):
            values = factor * np.array([1.0, 3, 5])[:, None, None] * np.ones((3, 3, 4))
            file.createVariable(name, "d", tuple(axes))[:] = values
    domain = {"file": geojson([[[10, 60], [10.4, 60], [10.4, 60.2]]]), "mesh_size": 8}
    with pytest.raises(InputError, match="variables sst, ice"):
        integral(30, domain, raster=path)
    assert mean(integral(30, domain, raster=path, variable="sst")) == approx(100, rel=1e-3)
    in_weeks = integral(30 / 7, domain, raster=path, variable="sst", time_unit="weeks")
    assert mean(in_weeks) == approx(100 / 7, rel=1e-3)


def test_a_current_is_turned_onto_the_map():
    """On this polar map, at 90°E, east is up."""
    ring = [[5e5, -2e4], [5.4e5, -2e4], [5.4e5, 2e4], [5e5, 2e4]]
    domain = {"shape": "polygon", "points": ring, "crs": "EPSG:3995", "mesh_size": 1000}
    bump = "exp(-((x - 5.2e5)^2 + y^2)/4e3^2)"
    result = fempop.run(one(domain, bump, velocity={"east": 4000, "north": 3000}, diffusion=2e6))
    cells = result.points[result.cells]
    masses = result["u"][result.cells].mean(1) * abs(np.linalg.det(cells[:, 1:] - cells[:, :1]))
    centre = np.average(cells.mean(axis=1), axis=0, weights=masses)
    scale = (1 + np.sin(np.radians(71))) / (1 + np.sin(np.radians(85.2)))
    assert centre - [5.2e5, 0] == approx(scale * np.array([-3000, 4000]), rel=0.01)
