"""Pictures of eigenvalues, their modes, and a growth rate passing through zero."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fempop.pictures.orbits import front_limits, scatter_by_growth
from fempop.pictures.painter import painter_for
from fempop.pictures.states import profile
from fempop.pictures.style import DIVERGING, GREY, colour, panels
from fempop.results.text import complex_text
from fempop.storage.reader import StoredResult


def modes(result: StoredResult) -> Figure:
    summary, species = result.summary, result.species
    shown = min(len(summary["eigenvalues"]), 6)
    on_mesh = result.points.shape[1] > 1
    width, height = painter_for(result).panel_size(3.6) if on_mesh else (3.4, 1.3)
    across = on_mesh and width < 1.5 * height  # modes side by side, or one above another
    rows, columns = (len(species), shown) if across else (shown, len(species))
    figure, axes = panels(rows, columns, (width + 0.2) * columns + 1, (height + 0.45) * rows + 0.4)
    scale = ScalarMappable(Normalize(-1, 1), DIVERGING)
    for n, row in enumerate(axes.T if across else axes):
        rate = complex_text(summary["eigenvalues"][n], 4)
        for index, (name, ax) in enumerate(zip(species, row, strict=True)):
            values = result.mode(name, n + 1).real
            if on_mesh:
                painter_for(result).paint(ax, values, scale, labelled=False)
            else:
                profile(result, ax, values, colour(index))
                ax.set(ylim=(-1.1, 1.1), xlim=front_limits(result) if "wave" in summary else None)
                ax.label_outer()
            ax.set_title(
                f"{name}, λ = {rate}" + " (neutral)" * bool(summary["neutral"][n]), fontsize=9
            )
    if on_mesh:
        figure.colorbar(scale, ax=axes, label="amplitude", shrink=0.8, aspect=10 * rows, pad=0.02)
    return figure


def spectrum(result: StoredResult) -> Figure:
    figure, ((ax,),) = panels(1, 1, 5.5, 3.6)
    values = np.array(result.summary["eigenvalues"])
    for line in (ax.axvline, ax.axhline):
        line(0, color=GREY, linewidth=0.7, zorder=0)
    scatter_by_growth(ax, result, values, values[:, 0] > 0)
    subject = "wave" if "wave" in result.summary else "state"
    ax.set(xlabel="Re λ", ylabel="Im λ", title=f"The {subject} is {result.summary['verdict']}")
    ax.legend()
    return figure


def threshold(result: StoredResult) -> Figure:
    summary, table = result.summary, result.table
    figure, ((ax,),) = panels(1, 1, 5.5, 3.6)
    ax.axhline(0, color=GREY, linewidth=0.7)
    column, label = "growth", "leading growth rate"
    if "speed" in table:
        column = label = "speed"
    elif summary["invader"]:
        label = f"invasion rate of {summary['invader']}"
    ax.plot(table["value"], table[column], "o-", color=colour(0), markersize=4)
    ax.axvline(summary["threshold"], color=colour(1), linestyle="--")
    title = "{parameter} = {threshold:.6g}\nbelow: {below}; above: {above}".format(**summary)
    ax.set(xlabel=summary["parameter"], ylabel=label, title=title)
    return figure
