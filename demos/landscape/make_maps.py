"""Invents an island and a country, with their maps, as files of the kinds that a GIS exports.

python make_maps.py [FOLDER]
"""

import json
import sys
from pathlib import Path

import numpy as np
import pyproj
import rasterio
import shapely

UTM = "EPSG:32727"
CENTRE = np.array([480_000, 5_790_000])  # open water in the South Atlantic
folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent)
random = np.random.default_rng(4)


def blob(x, y, width, height, roughness, count):
    """A ragged ellipse, in km from the centre."""
    angle, waves = np.linspace(0, 2 * np.pi, count, endpoint=False), np.arange(2, count // 8)
    phases = random.uniform(0, 2 * np.pi, len(waves))
    radius = 1 + roughness * np.cos(np.outer(angle, waves) + phases) @ waves**-1.25
    offsets = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]) * [width, height]
    return shapely.Polygon(offsets + [x, y])


def save(name, polygon):
    to_lonlat = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform
    placed = shapely.transform(
        polygon, lambda km: np.column_stack(to_lonlat(*(CENTRE + 1000 * km).T)).round(5)
    )
    geometry = shapely.geometry.mapping(placed)
    feature = {"type": "Feature", "properties": {"name": name}, "geometry": geometry}
    (folder / f"{name}.geojson").write_text(json.dumps(feature) + "\n")


def save_raster(name, values, land, x, y):
    values[~shapely.contains_xy(land, x, y)] = 255
    size = 1000 * (x[0, 1] - x[0, 0])
    west, north = CENTRE + 1000 * np.array([x[0, 0], y[0, 0]]) + [-size / 2, size / 2]
    grid = rasterio.Affine(size, 0, west, 0, -size, north)
    profile = {"crs": UTM, "transform": grid, "dtype": "uint8", "nodata": 255}
    path = folder / f"{name}.tif"
    with rasterio.open(path, "w", "GTiff", *x.shape[::-1], 1, compress="deflate", **profile) as f:
        f.write(values, 1)


island = blob(0, 0, 30, 18, 0.3, 600) - blob(-6, -1, 4, 3, 0.3, 80)
save("island", island)
save("reserve", blob(17, 4, 10, 9, 0.15, 64) & island)

# Animals per km² that the land can carry, on 500 m cells: rich slopes, cut by a barren ridge.
x, y = np.meshgrid(np.arange(-44.75, 45, 0.5), np.arange(29.75, -30, -0.5))
waves = random.normal(0, 0.25, (30, 2))
hills = sum(np.cos(a * x + b * y + random.uniform(0, 7)) for a, b in waves) / 4
ridge = np.exp(-(((x - 4 - 0.3 * y) / 2.5) ** 2)) * (1 - np.exp(-(((y + 7) / 3) ** 2)))
capacity = np.rint((28 + 12 * np.tanh(hills)) * (1 - 0.97 * ridge)).astype(np.uint8)
save_raster("habitat", capacity, island, x, y)

# A country 600 km across. The share of woodland, on 2 km cells, falls in a range with one pass.
country = blob(0, 0, 290, 180, 0.3, 800) - blob(-40, 30, 35, 22, 0.3, 80)
save("country", country)
x, y = np.meshgrid(np.arange(-399, 400, 2.0), np.arange(259, -260, -2.0))
waves = random.normal(0, 0.035, (40, 2))
hills = sum(np.cos(a * x + b * y + random.uniform(0, 7)) for a, b in waves) / 4
mountains = np.exp(-(((x - 50 + 0.3 * y) / 25) ** 4)) * (1 - np.exp(-(((y + 70) / 25) ** 2)))
woodland = np.rint((65 + 30 * np.tanh(hills)) * (1 - mountains)).astype(np.uint8)
save_raster("woodland", woodland, country, x, y)
