"""Pictures of dispersion relations, and of the phase plane of two species."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fempop.pictures.style import GREY, colour, grid_of, panels
from fempop.storage.reader import StoredResult


def dispersion(result: StoredResult) -> Figure:
    entries, table = result.summary["equilibria"][:9], result.table
    columns = len(entries) if len(entries) < 4 else 2 if len(entries) == 4 else 3
    figure, axes = grid_of(len(entries), columns, (4.2, 3.3), (0.6, 0))
    for number, (entry, ax) in enumerate(zip(entries, axes, strict=True)):
        k, growth = (table[key][table["equilibrium"] == number] for key in ("wavenumber", "growth"))
        ax.axhline(0, color=GREY, linewidth=0.7)
        ax.plot(k, growth, color=colour(0))
        ax.fill_between(k, growth.clip(0), color=colour(1), alpha=0.25, linewidth=0)
        modes = [
            (m["wavenumber"], m["growth"])
            for m in entry.get("domain_modes", ())
            if m["wavenumber"] <= k[-1]
        ]
        if 0 < len(modes) <= 160:
            ax.plot(*np.transpose(modes), "o", color="k", markersize=3, label="modes of the domain")
            ax.legend()
        state = ", ".join(f"{name} = {value:.4g}" for name, value in entry["state"].items())
        verdict = (
            f"{entry['instability']} instability" if entry["instability"] else "stable to all waves"
        )
        ax.set(
            xlabel="wavenumber k",
            ylabel="growth rate",
            title=f"{state}\n{entry['type']}; {verdict}",
        )
        ax.set_xlim(0, k[-1])
    return figure


def phase_plane(result: StoredResult) -> Figure:
    with np.load(result.directory / result.summary["phase_plane"]) as data:
        u, v, rates, names = data["u"], data["v"], np.nan_to_num(data["rates"]), data["names"]
    figure, ((ax,),) = panels(1, 1, 5.6, 5.2)
    ax.streamplot(u, v, rates[..., 0], rates[..., 1], color="#c4c4c4", linewidth=0.7, density=1.1)
    keys = []
    for index, name in enumerate(names):
        if rates[..., index].min() < 0 < rates[..., index].max():
            ax.contour(u, v, rates[..., index], [0], colors=colour(index), linewidths=1.8)
            keys.append(Line2D([], [], color=colour(index), label=f"d{name}/dt = 0"))
    fills = {"stable": "k", "unstable": "w", "saddle": GREY, "non-hyperbolic": colour(4)}
    for kind, fill in fills.items():
        states = [
            list(e["state"].values())
            for e in result.summary["equilibria"]
            if e["type"].split()[0] == kind
        ]
        if states:
            style = {"markerfacecolor": fill, "markersize": 8, "clip_on": False, "zorder": 5}
            keys += ax.plot(*np.transpose(states), "ko", label=kind, **style)
    ax.set(xlabel=names[0], ylabel=names[1], xlim=(u[0], u[-1]), ylim=(v[0], v[-1]))
    figure.legend(handles=keys, loc="outside upper center", ncols=3)
    return figure
