"""How an adaptive mesh follows the solution."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from fempop.pictures.painter import painter_for
from fempop.pictures.states import scales, spread_times
from fempop.pictures.style import panels
from fempop.storage.reader import StoredResult

_TIMES = 3
_MOST_EDGES = 12_000
"""Triangles are drawn from the largest down, up to this count. The rest would be a blot."""
_SAMPLES = 600


def mesh(result: StoredResult) -> Figure:
    return _on_a_line(result) if result.points.shape[1] == 1 else _on_a_plane(result)


def _on_a_line(result: StoredResult) -> Figure:
    figure, ((axes,),) = panels(1, 1, 6, 4)
    x, rows = np.linspace(result.points.min(), result.points.max(), _SAMPLES), []
    for time in result.times:
        nodes = result.frame(time).points[:, 0]
        rows.append(np.diff(nodes)[np.searchsorted(nodes, x).clip(1, len(nodes) - 1) - 1])
    if len(rows) == 1:
        axes.semilogy((nodes[:-1] + nodes[1:]) / 2, np.diff(nodes))
        axes.set(xlabel="x", ylabel="size of the cells")
        return figure
    picture = axes.pcolormesh(x, result.times, np.array(rows), norm=LogNorm(), rasterized=True)
    axes.set(xlabel="x", ylabel="t")
    figure.colorbar(picture, ax=axes, label="size of the cells")
    return figure


def _on_a_plane(result: StoredResult) -> Figure:
    painter, times = painter_for(result), result.times
    chosen = spread_times(times, _TIMES + 1)[-_TIMES:]
    width, height = painter.panel_size(16)
    figure, axes = panels(1, len(chosen), (width + 0.2) * len(chosen), height + 0.5)
    for ax, time in zip(axes.flat, chosen, strict=True):
        frame = result.frame(time)
        points, cells = frame.points[:, :2], frame.cells
        areas = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
        least = np.sort(areas)[-_MOST_EDGES] * 1.5 if len(areas) > _MOST_EDGES else 0
        if least:
            fine = areas <= least
            ax.tripcolor(
                *points.T,
                cells[fine],
                facecolors=np.zeros(fine.sum()),
                cmap="Greys",
                vmin=-1,
                vmax=1.6,
                rasterized=True,
                antialiased=False,
            )
        ax.triplot(*points.T, cells[areas > least], color="#555555", linewidth=0.2)
        for name, scale in scales(result).items():
            low, high = frame[name].min(), frame[name].max()
            if high > low:
                shade = scale.cmap(0.75)
                ax.tricontour(*points.T, cells, frame[name], [(low + high) / 2], colors=[shade])
        painter.frame(ax, labelled=False)
        ax.set_title(f"t = {time:.4g}, " * (len(times) > 1) + f"{len(cells):,} cells")
    figure.suptitle("The mesh, solid grey where it is finest, and each species at half its range")
    return figure
