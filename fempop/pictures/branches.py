"""Bifurcation diagrams."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fempop.pictures.style import colour, panels
from fempop.storage.reader import StoredResult

_MARKERS = {"fold": "o", "branch": "s", "hopf": "^"}
_NAMES = {"fold": "fold", "branch": "branch point", "hopf": "Hopf point"}


def bifurcation(result: StoredResult) -> Figure:
    table = result.table
    species = [column.removesuffix(":mean") for column in table if column.endswith(":mean")]
    # Mirror-image branches have equal means, so a second row shows a measure that can differ.
    places = [
        column.split(":", 1)[1] for column in table if ":probe:" in column or ":patch:" in column
    ]
    measures = ["mean", (places or ["max"])[0]]
    if all(np.allclose(table[f"{n}:min"], table[f"{n}:max"], rtol=1e-6, atol=0) for n in species):
        measures.pop()
    figure, axes = panels(
        len(measures), len(species), 1 + 4 * len(species), 1 + 2.7 * len(measures), sharex=True
    )
    for (row, measure), (index, name) in itertools.product(enumerate(measures), enumerate(species)):
        ax, place = axes[row, index], measure.replace(":", " ")
        _draw_branches(ax, result, table[f"{name}:{measure}"], colour(index))
        ax.set_ylabel(f"{name} at {place}" if ":" in measure else f"{measure} of {name}")
        ax.set_xlabel(result.summary["parameter"] if row == len(measures) - 1 else "")
    keys = [Line2D([], [], color="k", label="stable")]
    keys.append(Line2D([], [], color="k", linestyle="--", label="unstable"))
    for kind in dict.fromkeys(event["kind"] for event in result.summary["events"]):
        keys.append(
            Line2D([], [], color="k", linestyle="", marker=_MARKERS[kind], label=_NAMES[kind])
        )
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys))
    return figure


def _draw_branches(ax: Axes, result: StoredResult, y: np.ndarray, shade: str) -> None:
    table = result.table
    x, events = table[result.summary["parameter"]], table["event"].astype(str)
    for branch in np.unique(table["branch"]):
        rows = np.flatnonzero(table["branch"] == branch)
        # At an event stability is undecided, so a segment takes it from its ordinary end.
        ends = [a if events[b] in _MARKERS else b for a, b in itertools.pairwise(rows)]
        for stable, run in itertools.groupby(range(len(ends)), table["stable"][ends].__getitem__):
            segments = list(run)
            part = rows[segments[0] : segments[-1] + 2]
            ax.plot(x[part], y[part], color=shade, linestyle="-" if stable else "--")
    for kind, marker in _MARKERS.items():
        ax.plot(x[events == kind], y[events == kind], marker, color="k", markersize=5, zorder=3)
    if np.ptp(y) < 1e-6 * np.abs(y).max():  # round-off is no pattern
        ax.set_ylim(0, 2 * y.max())


def folds(result: StoredResult) -> Figure:
    summary = result.summary
    figure, ((ax,),) = panels(1, 1, 5.5, 4.2)
    for n, curve in enumerate(summary["fold_curves"]):
        ax.plot(
            *np.reshape(curve["points"], (-1, 2)).T, color=colour(0), label=None if n else "folds"
        )
    for cusp in summary["cusps"]:
        ax.plot(*cusp.values(), "kD", label="cusp at ({:.5g}, {:.5g})".format(*cusp.values()))
    ax.set(xlabel=summary["parameter"], ylabel=summary["second_parameter"])
    ax.legend()
    return figure
