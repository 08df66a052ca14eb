"""One picture of all the steady states that a search found."""

import numpy as np
from matplotlib.figure import Figure

from fempop.pictures.painter import painter_for
from fempop.pictures.style import colour, density_scale, panels
from fempop.storage.frames import read_frame
from fempop.storage.reader import StoredResult

_ACROSS = 4
"""So many panels fit side by side on a page."""
_MOST_STATES = 24
"""With more, each would be too small to read."""


def gallery(result: StoredResult) -> Figure:
    """Of a group of mirror images, it shows the first."""
    entries, names = result.summary["states"], result.species
    groups = [entry["group"] for entry in entries]
    shown = [groups.index(group) for group in dict.fromkeys(groups)][:_MOST_STATES]
    frames = [read_frame(result.directory / entries[n]["state"]) for n in shown]
    values = np.array([[frame[name][: len(result.points)] for name in names] for frame in frames])
    on_mesh = result.points.shape[1] > 1
    each = len(names) if on_mesh else 1
    columns = each * min(len(shown), max(_ACROSS // each, 1))
    rows = -(-len(shown) * each // columns)
    width, height = painter_for(result).panel_size(3.2) if on_mesh else (2.6, 1.6)
    figure, axes = panels(
        rows,
        columns,
        (width + 0.3) * columns + 0.6,
        (height + 0.5) * rows + 0.8,
        sharex=not on_mesh,
        sharey=not on_mesh,
    )
    signed, tops = result.summary.get("signed", ()), np.abs(values).max(axis=(0, 2))
    scales = [density_scale(n, 0, tops[n], name in signed) for n, name in enumerate(names)]
    for number, state, own in zip(shown, values, axes.reshape(-1, each), strict=False):
        entry, images = entries[number], groups.count(groups[number])
        verdict = entry["verdict"] + f" ({entry['unstable_modes']})" * (entry["unstable_modes"] > 0)
        title = f"{number}" + f"–{number + images - 1}" * (images > 1) + f": {verdict}"
        own[0].set_title(
            title,
            fontsize=9,
            loc="left",
            fontweight="bold" if entry["verdict"] == "stable" else None,
        )
        for index, name in enumerate(names):
            if on_mesh:
                painter_for(result).paint(own[index], state[index], scales[index], labelled=False)
            else:
                style = "o-" if "patches" in result.summary["domain"] else "-"
                own[0].plot(
                    result.points[:, 0], state[index], style, color=colour(index), label=name
                )
    for ax in axes.flat[len(shown) * each :]:
        ax.set_axis_off()
    if on_mesh:
        for name, scale in zip(names, scales, strict=True):
            figure.colorbar(
                scale, ax=axes, label=name, fraction=0.08 / columns, pad=0.02, aspect=15
            )
    else:
        figure.legend(
            *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(names)
        )
        figure.supxlabel("patch" if "patches" in result.summary["domain"] else "x", fontsize=10)
    return figure
