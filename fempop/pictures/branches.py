"""Bifurcation diagrams."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fempop.pictures.style import colour, panels
from fempop.storage.reader import StoredResult, read_table

_EVENTS = {
    "fold": ("o", "fold"),
    "branch": ("s", "branch point"),
    "hopf": ("^", "Hopf point"),
    "cycle_fold": ("D", "fold of cycles"),
    "cycle_branch": ("P", "branch point of cycles"),
    "doubling": ("X", "period doubling"),
    "torus": ("*", "torus"),
}
_CYCLES = "#555555"
_OF_CYCLES = {"mean": ("least_mean", "greatest_mean"), "max": ("max",)}

type Columns = dict[str, np.ndarray]


def bifurcation(result: StoredResult) -> Figure:
    table, cycles = result.table, read_table(result, "cycles.csv")
    parameter = result.summary["parameter"]
    species = [column.removesuffix(":mean") for column in table if column.endswith(":mean")]
    # Mirror-image branches have equal means, so a second row shows a measure that can differ.
    places = [
        column.split(":", 1)[1] for column in table if ":probe:" in column or ":patch:" in column
    ]
    measures = ["mean", (places or ["max"])[0]]
    is_even = all(
        np.allclose(table[f"{n}:min"], table[f"{n}:max"], rtol=1e-6, atol=0) for n in species
    )
    if is_even and not (
        cycles
        and any(np.any(cycles[f"{n}:max"] > 1.02 * cycles[f"{n}:greatest_mean"]) for n in species)
    ):
        measures.pop()
    if "speed" in table and not result.summary["domain"].get("periodic"):
        measures = []  # they would describe the window
    extras = ["speed"] * ("speed" in table) + ["period"] * bool(cycles)
    rows, columns = len(measures) + bool(extras), max(len(species) * bool(measures), len(extras))
    figure, axes = panels(rows, columns, 1.5 + 4 * columns, 1 + 2.7 * rows, sharex=True)
    for (row, measure), (index, name) in itertools.product(enumerate(measures), enumerate(species)):
        ax, place = axes[row, index], measure.replace(":", " ")
        _draw_branches(ax, table, parameter, f"{name}:{measure}", colour(index))
        for column in _OF_CYCLES.get(measure, ()) if cycles else ():
            _draw_branches(ax, cycles, parameter, f"{name}:{column}", _CYCLES)
        ax.set_ylabel(f"{name} at {place}" if ":" in measure else f"{measure} of {name}")
    for extra, ax in zip(extras, axes[-1], strict=False):
        _draw_branches(ax, cycles if extra == "period" else table, parameter, extra, _CYCLES)
        ax.set_ylabel(extra)
    for column in axes.T:
        used = [ax for ax in column if ax.lines]
        used[-1].set_xlabel(parameter)
        used[-1].tick_params(labelbottom=True)
    for ax in axes.flat:
        ax.set_visible(bool(ax.lines))
        low, high = ax.dataLim.intervaly
        if ax.lines and high - low < 1e-6 * abs(high):  # round-off is no pattern
            ax.set_ylim(*sorted([0, 2 * high]))
    keys = [Line2D([], [], color="k", label="stable")]
    keys.append(Line2D([], [], color="k", linestyle="--", label="unstable"))
    keys += [Line2D([], [], color=_CYCLES, linewidth=4, label="cycles")] * bool(cycles)
    for marker, name in map(
        _EVENTS.__getitem__, dict.fromkeys(e["kind"] for e in result.summary["events"])
    ):
        keys.append(Line2D([], [], color="k", linestyle="", marker=marker, label=name))
    figure.legend(handles=keys, loc="outside upper center", ncols=min(len(keys), 3 * columns))
    return figure


def _draw_branches(ax: Axes, table: Columns, parameter: str, column: str, shade: str) -> None:
    x, y, events = table[parameter], table[column], table["event"].astype(str)
    numbers = table["branch" if "branch" in table else "cycle"]
    for branch in np.unique(numbers):
        rows = np.flatnonzero(numbers == branch)
        # At an event stability is undecided, so a segment takes it from its ordinary end.
        ends = [a if events[b] in _EVENTS else b for a, b in itertools.pairwise(rows)]
        for stable, run in itertools.groupby(range(len(ends)), table["stable"][ends].__getitem__):
            segments = list(run)
            part = rows[segments[0] : segments[-1] + 2]
            ax.plot(x[part], y[part], color=shade, linestyle="-" if stable else "--")
    for kind, (marker, _) in _EVENTS.items():
        ax.plot(x[events == kind], y[events == kind], marker, color="k", markersize=5, zorder=3)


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
