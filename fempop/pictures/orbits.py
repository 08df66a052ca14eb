"""Pictures of waves and cycles."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from fempop.pictures.states import stacked_profiles
from fempop.pictures.style import GREY, colour, panels
from fempop.results.text import wave_kind
from fempop.storage.reader import StoredResult

_LEVEL = 2e-3
"""A curve that varies by less than this share looks flat."""
_MARGIN = 0.25
"""So much of a front's width is drawn on each side of it."""


def front_limits(result: StoredResult) -> tuple[float, float]:
    """The part of a wave's window that is worth drawing."""
    x, values = result.points[:, 0], np.array([result[name] for name in result.species])
    if "front" not in result.summary.get("wave", ""):
        return x[0], x[-1]
    least = _LEVEL * np.ptp(values, axis=1, keepdims=True)
    low, high = (
        x[np.any(np.abs(values - values[:, [end]]) > least, axis=0)][end] for end in (0, -1)
    )
    return max(x[0], low - _MARGIN * (high - low)), min(x[-1], high + _MARGIN * (high - low))


def wave(result: StoredResult) -> Figure:
    summary, (figure, axes) = result.summary, stacked_profiles(result)
    for name, ax in zip(result.species, axes, strict=True):
        ax.set(ylabel=name, xlabel="x, in the moving frame", xlim=front_limits(result))
        ax.label_outer()
    speed = summary["speed"]
    arrow = "→" if speed > 0 else "←" if speed else ""
    figure.suptitle(f"A {wave_kind(summary)}, with speed {speed:.5g} {arrow}")
    return figure


def tails(result: StoredResult) -> Figure:
    """The linear speed is the least at which any exponential tail moves."""
    table = result.table
    figure, ((ax,),) = panels(1, 1, 5.5, 3.6)
    for index, edge in enumerate(dict.fromkeys(table["edge"])):
        steepness, speed = (
            table[key][table["edge"] == edge] for key in ("steepness", "outward_speed")
        )
        fine, style = np.geomspace(steepness[0], steepness[-1], 200), ("-", "--")[index]
        rough = np.unique(np.log(steepness).round(1), return_index=True)[1]
        growth = CubicSpline(steepness[rough], (steepness * speed)[rough])
        ax.plot(fine, growth(fine) / fine, style, color=colour(index), label=f"{edge} edge")
        ax.plot(steepness[speed.argmin()], speed.min(), "o", color=colour(index))
    ax.set(
        xlabel="steepness of the tail, λ",
        ylabel="its outward speed",
        title="The linear speed is the least",
    )
    ax.legend()
    return figure


def orbit(result: StoredResult) -> Figure:
    """One period of each species' mean and range; and the first two means against each other."""
    history, names = result.history, result.species
    is_loop = len(names) > 1 and all(
        np.ptp(history[n]["mean"]) > _LEVEL * history[n]["max"].max() for n in names[:2]
    )
    figure, (axes,) = panels(1, 1 + is_loop, 5.5 + 3.5 * is_loop, 3.6)
    for index, (name, columns) in enumerate(history.items()):
        axes[0].plot(columns["time"], columns["mean"], color=colour(index), label=name)
        axes[0].fill_between(
            columns["time"],
            columns["min"],
            columns["max"],
            color=colour(index),
            alpha=0.15,
            linewidth=0,
        )
    axes[0].set(xlabel="t", ylabel="mean, and range over the domain")
    axes[0].margins(x=0)
    axes[0].legend()
    if is_loop:
        axes[1].plot(*(history[name]["mean"] for name in names[:2]), color="k")
        axes[1].set(xlabel=f"mean of {names[0]}", ylabel=f"mean of {names[1]}")
    figure.suptitle(f"One period of {result.summary['period']:.6g}")
    return figure


def multipliers(result: StoredResult) -> Figure:
    figure, ((ax,),) = panels(1, 1, 4.6, 4.2)
    values, angles = np.array(result.summary["multipliers"]), np.linspace(0, 2 * np.pi, 200)
    ax.plot(np.cos(angles), np.sin(angles), color=GREY, linewidth=0.7)
    scatter_by_growth(ax, result, values, np.hypot(*values.T) > 1)
    ax.set(xlabel="Re μ", ylabel="Im μ", title=f"The cycle is {result.summary['verdict']}")
    ax.set_aspect("equal", "datalim")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def scatter_by_growth(ax: Axes, result: StoredResult, values: NDArray, grows: NDArray) -> None:
    """Eigenvalues or multipliers, as rows of their real and imaginary parts."""
    neutral = np.array([bool(label) for label in result.summary["neutral"]])
    groups = [("decaying", ~neutral & ~grows, 0), ("growing", ~neutral & grows, 1)]
    for label, chosen, shade in (*groups, ("neutral", neutral, 6)):
        if chosen.any():
            ax.scatter(*values[chosen].T, color=colour(shade), label=label, zorder=3)
