"""The picture of a sweep: lines against one key, or a map of outcomes over two."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from fempop.pictures.style import colour, panels, shades
from fempop.storage.reader import StoredResult

_RING: dict[str, Any] = {"linestyle": "", "marker": "o", "color": "k", "fillstyle": "none"}


def sweep(result: StoredResult) -> Figure:
    table, vary = result.table, result.summary["vary"]
    keys = sorted(
        (key for key in vary if len(vary[key]) > 1), key=lambda key: key == "seed"
    ) or list(vary)
    quantities: list[str] = [key for key in ("threshold", "growth", "period") if key in table]
    if result.summary["study"] == "wave":
        quantities = [key for key in ("speed", "linear_speed") if key in table] or ["warned"]
    quantities = quantities or [key for key in table if key.endswith(":mean")]
    is_grid = len(keys) == 2 and "seed" not in keys and min(len(vary[key]) for key in keys) > 2
    return (_map if is_grid else _lines)(result, keys, quantities)


def _warned(result: StoredResult) -> NDArray[np.bool_]:
    return result.table.get("warned", np.zeros(len(result.table["case"]))) == 1


def _label(column: str) -> str:
    name, _, measure = column.partition(":")
    return (
        f"{measure} of {name}"
        if measure
        else {"growth": "leading growth rate", "linear_speed": "linear speed"}.get(
            name, name.removeprefix("parameters.")
        )
    )


def _places(result: StoredResult, key: str) -> NDArray[np.int64]:
    """For each row, the place of its value in the list of this key's values."""
    vary = result.summary["vary"]
    places = np.unravel_index(
        result.table["case"].astype(int), [len(values) for values in vary.values()]
    )
    return places[list(vary).index(key)]


def _lines(result: StoredResult, keys: list[str], quantities: list[str]) -> Figure:
    table, vary, first = result.table, result.summary["vary"], keys[0]
    numeric = table[first].dtype.kind == "f"
    x = table[first] if numeric else _places(result, first)
    others = np.column_stack([_places(result, key) for key in keys[1:]] or [0 * x]).astype(int)
    groups = np.unique(others, axis=0)
    count = 1 if len(groups) == 1 else len(quantities)
    shared = "speed" if "speed" in quantities else "mean density"
    figure, axes = panels(1, count, 1.8 + 4.2 * count, 3.8)
    for index, quantity in enumerate(quantities):
        ax = axes[0, index % count]
        for number, group in enumerate(groups):
            rows = np.flatnonzero((others == group).all(axis=1))
            rows = rows[np.argsort(x[rows], kind="stable")]
            names = [
                f"{_label(key)} = {vary[key][place]}"
                for key, place in zip(keys[1:], group, strict=False)
            ]
            shade = (
                colour(index)
                if len(groups) == 1
                else colormaps["viridis"](0.9 * number / (len(groups) - 1))
            )
            style = "o-" if numeric and first != "seed" else "o"
            ax.plot(
                x[rows],
                table[quantity][rows],
                style,
                markersize=3.5,
                color=shade,
                label=", ".join(names) or _label(quantity),
            )
        if (warned := _warned(result)).any():
            label = "in doubt" if index == len(quantities) - 1 else None
            ax.plot(x[warned], table[quantity][warned], **_RING, label=label)
        ax.set(
            xlabel=_label(first),
            ylabel=_label(quantity) if count == len(quantities) else shared,
        )
    for ax in axes.flat:
        if not numeric:
            ax.set_xticks(
                range(len(vary[first])), [str(value)[:24] for value in vary[first]], rotation=20
            )
        elif _is_geometric(np.unique(x)):
            ax.set_xscale("log")
        if (failed := table["status"] != "ok").any():
            ax.plot(
                x[failed],
                0 * x[failed],
                "kx",
                transform=ax.get_xaxis_transform(),
                clip_on=False,
                label="failed",
            )
    if 1 < len(axes[0, -1].lines) <= 12:
        axes[0, -1].legend()
    return figure


def _is_geometric(x: NDArray) -> bool:
    return (
        len(x) > 2
        and x[0] > 0
        and x[-1] > 8 * x[0]
        and np.ptp(np.diff(np.log(x))) < 0.5 * np.diff(np.log(x)).mean()
    )


def _map(result: StoredResult, keys: list[str], quantities: list[str]) -> Figure:
    table, vary = result.table, result.summary["vary"]
    figure, axes = panels(1, 1 + len(quantities), 4.4 * (1 + len(quantities)), 4.1)

    def show(ax: Axes, values: NDArray, **style: object) -> object:
        grid = np.full([len(vary[key]) for key in keys[::-1]], np.nan)
        grid[_places(result, keys[1]), _places(result, keys[0])] = values
        for axis, key in zip((ax.xaxis, ax.yaxis), keys, strict=True):
            ticks = range(0, len(vary[key]), -(-len(vary[key]) // 7))
            texts = [
                f"{v:.3g}" if isinstance(v := vary[key][n], float) else str(v)[:12] for n in ticks
            ]
            axis.set_ticks(ticks, texts)
            axis.set_label_text(_label(key))
        return ax.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", **style)  # type: ignore[arg-type]

    outcomes = np.where(table["status"] == "ok", table["outcome"].astype(str), "failed")
    names, codes = np.unique(outcomes, return_inverse=True)
    colours = [
        {"failed": "#000000", "none": "#dddddd"}.get(name, colour(n + 2))
        for n, name in enumerate(names)
    ]
    show(axes[0, 0], codes, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(names) - 0.5)
    patches: list[Any] = [Patch(color=c, label=n) for c, n in zip(colours, names, strict=True)]
    if (warned := _warned(result)).any():
        places = [_places(result, key)[warned] for key in keys]
        patches += axes[0, 0].plot(*places, **_RING, markersize=4, label="in doubt")
    title = "survivors" if result.summary["study"] in ("run", "steady") else None
    axes[0, 0].legend(
        handles=patches, title=title, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3
    )
    for index, (ax, quantity) in enumerate(zip(axes[0, 1:], quantities, strict=True)):
        style = {"cmap": shades(index), "vmin": 0} if ":" in quantity else {"cmap": "viridis"}
        figure.colorbar(show(ax, table[quantity], **style), ax=ax, label=_label(quantity))  # type: ignore[arg-type]
    return figure
