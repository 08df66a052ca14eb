"""Invents the island, its reserve and its habitat map, as files of the kinds that a GIS exports.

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


island = blob(0, 0, 30, 18, 0.3, 600) - blob(-6, -1, 4, 3, 0.3, 80)
save("island", island)
save("reserve", blob(17, 4, 10, 9, 0.15, 64) & island)

# Animals per km² that the land can carry, on 500 m cells: rich slopes, cut by a barren ridge.
x, y = np.meshgrid(np.arange(-44.75, 45, 0.5), np.arange(29.75, -30, -0.5))
waves = random.normal(0, 0.25, (30, 2))
hills = sum(np.cos(a * x + b * y + random.uniform(0, 7)) for a, b in waves) / 4
ridge = np.exp(-(((x - 4 - 0.3 * y) / 2.5) ** 2)) * (1 - np.exp(-(((y + 7) / 3) ** 2)))
capacity = np.rint((28 + 12 * np.tanh(hills)) * (1 - 0.97 * ridge)).astype(np.uint8)
capacity[~shapely.contains_xy(island, x, y)] = 255
grid = rasterio.Affine(500, 0, CENTRE[0] - 45_000, 0, -500, CENTRE[1] + 30_000)
profile = {"crs": UTM, "transform": grid, "dtype": "uint8", "nodata": 255, "compress": "deflate"}
with rasterio.open(folder / "habitat.tif", "w", "GTiff", *x.shape[::-1], 1, **profile) as file:
    file.write(capacity, 1)
