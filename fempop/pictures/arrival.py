"""When each species came to each place, and how its range grew."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from fempop.pictures.painter import painter_for
from fempop.pictures.style import colour, panels
from fempop.storage.reader import StoredResult, arrival_frame

_NEVER = "#e6e6e6"


def arrival(result: StoredResult) -> Figure:
    levels, domain = result.summary["arrival"], result.summary["domain"]
    dimension = domain["dimension"]
    width, height = painter_for(result).panel_size(16) if dimension == 2 else (4.2, 3.2)
    wanted = 1 if dimension == 3 else 2  # a solid's arrival times are for ParaView
    figure, axes = panels(
        len(levels), wanted, (width + 1.8) * (wanted - 1) + 4, (height + 0.9) * len(levels)
    )
    axes[0, 0].get_gridspec().set_width_ratios([width + 1, 3.2][-wanted:])
    for row, (name, level) in zip(axes, levels.items(), strict=True):
        shade = colour(result.species.index(name))
        if dimension == 2:
            _map(figure, row[0], result, name)
        elif dimension == 1:
            style = "o" if "patches" in domain else "-"
            row[0].plot(result.points[:, 0], result.arrival(name), style, color=shade)
            row[0].set(xlabel="patch" if "patches" in domain else "x", ylabel="time of arrival")
            row[0].update_datalim([(result.points.min(), 0), (result.points.max(), 0)])
        row[0].set_title(f"{name} first reaches {level:g}")
        history = result.history[name]
        row[-1].plot(history["time"], history["occupied"], color=shade)
        measure = "patches" if "patches" in domain else ("length", "area", "volume")[dimension - 1]
        if "crs" in domain:
            from fempop.domain.maps.geography import unit

            measure += f" ({unit(domain['crs'])}²)"
        row[-1].set(xlabel="t", ylabel=f"occupied {measure}", ylim=(0, None))
        row[-1].margins(x=0)
    return figure


def _map(figure: Figure, axes: Axes, result: StoredResult, name: str) -> None:
    frame = arrival_frame(result, name)
    times, points, cells = frame[name], frame.points[:, :2], frame.cells
    x, y = points.T
    axes.tricontourf(Triangulation(x, y, cells), np.zeros(len(points)), [-1, 1], colors=_NEVER)
    unreached = np.isnan(times[cells]).any(axis=1)
    if not unreached.all():
        reached = Triangulation(x, y, cells, unreached)
        steps = MaxNLocator(13, steps=[1, 2, 5, 10]).tick_values(0, np.nanmax(times) or 1)
        times = np.nan_to_num(times)
        bands = axes.tricontourf(reached, times, steps, cmap="viridis_r")
        axes.tricontour(reached, times, steps[1:], colors="white", linewidths=0.6)
        figure.colorbar(bands, ax=axes, label="time of arrival (grey: not yet)", shrink=0.85)
    painter_for(result).frame(axes)
