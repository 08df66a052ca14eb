"""What a picture on a map has beside its values: degrees, a scale bar and the regions' edges."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray

from fempop.domain.maps import geography
from fempop.storage.reader import StoredResult

_SAMPLES = 200
_BAR_ROOM = 0.1
"""The picture is this share taller, so that the scale bar covers none of the domain."""


def furnish(axes: Axes, crs: str) -> None:
    """Call this once the limits are set."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    bottom -= _BAR_ROOM * max(top - bottom, 0.5 * (right - left))
    axes.set(ylim=(bottom, top), xlabel="", ylabel="")
    x, y = np.linspace(left, right, _SAMPLES), np.linspace(bottom, top, _SAMPLES)
    lonlat = geography.to_lonlat(crs, np.stack(np.meshgrid(x, y), axis=-1)).reshape(len(y), -1, 2)
    if np.isfinite(lonlat).all():
        lon, lat = lonlat.transpose(2, 0, 1)
        lon = geography.near(lon, lon[0, _SAMPLES // 2])
        for axis, along, values, edge, words in (
            (axes.xaxis, x, lon, lon[0], "EW"),
            (axes.yaxis, y, lat, lat[:, 0], "NS"),
        ):
            levels = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(values.min(), values.max())
            ticks = [(place, level) for level in levels for place in _crossings(along, edge, level)]
            axis.set_ticks([p for p, _ in ticks], [_degrees(level, words) for _, level in ticks])
            # Round a pole, longitude jumps by a turn somewhere.
            jumps = np.abs(np.gradient(values)).max(axis=0) > 45
            values = np.ma.array(values, mask=jumps)
            axes.contour(x, y, values, levels, colors="#88888870", linewidths=0.4, linestyles="-")
    axes.set(xlim=(left, right), ylim=(bottom, top))
    _scale_bar(axes, crs, right - left, (left + right) / 2, (bottom + top) / 2)


def _crossings(along: NDArray, values: NDArray, level: float) -> NDArray[np.float64]:
    gaps = values - level
    n = np.flatnonzero((gaps[:-1] * gaps[1:] < 0) & (np.abs(np.diff(gaps)) < 180))
    return along[n] + (along[n + 1] - along[n]) * gaps[n] / (gaps[n] - gaps[n + 1])


def _degrees(value: float, words: str) -> str:
    value = round(float(geography.near(value, 0)), 8)
    return f"{abs(value):.8g}°" + (words[value < 0] if 0 < abs(value) < 180 else "")


def _scale_bar(axes: Axes, crs: str, width: float, x: float, y: float) -> None:
    """Its length is true on the ground at the middle of the picture, on any projection."""
    here, there = geography.to_lonlat(crs, [[x, y], [x + 1e-3 * width, y]])
    across = 1e3 * geography.system("EPSG:4326").get_geod().inv(*here, *there)[2]
    if not 0 < across < np.inf:
        return
    power = 10.0 ** np.floor(np.log10(across / 4))
    metres = max(step * power for step in (1, 2, 5) if step * power <= across / 4)
    label = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
    length = width * metres / across
    style = {
        "frameon": False,
        "pad": 0.1,
        "sep": 2,
        "label_top": True,
        "size_vertical": width / 250,
    }
    axes.add_artist(AnchoredSizeBar(axes.transData, length, label, "lower left", **style))


def draw_regions(axes: Axes, result: StoredResult, named: bool) -> None:
    path = result.directory / "regions.npz"
    if not path.exists():
        return
    halo = [withStroke(linewidth=2, foreground="white", alpha=0.8)]
    with np.load(path) as file:
        for number, name in enumerate(file["names"]):
            edges = file[f"arr_{number}"]
            lines = LineCollection(list(edges), color="#222222", linewidth=0.7, capstyle="round")
            axes.add_collection(lines)
            if named and len(edges):
                place = ((edges[:, :, 0].min() + edges[:, :, 0].max()) / 2, edges[:, :, 1].max())
                label = axes.annotate(name, place, (0, 1), textcoords="offset points")
                label.set(fontsize=8, ha="center", va="bottom", path_effects=halo)
