"""Pictures of a fit: the data beside the model, the residuals, the profiles and the forecast."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from fempop.pictures.painter import painter_for
from fempop.pictures.states import profile
from fempop.pictures.style import DIVERGING, GREY, colour, grid_of, panels, shades
from fempop.storage.frames import read_frame
from fempop.storage.reader import StoredResult, read_table

_MOST_CURVES = 8
"""The profiles of more times could not be told apart."""
_MOST_TIMES = 40
"""More times are gathered into so many periods, so that each mean has enough rows."""
_BINS = 12
"""The classes of expected values in which means are compared."""
_MOST_DOTS = 4000
"""More rows would be a blot, so they are thinned."""

type Rows = dict[str, NDArray]


def _tables(result: StoredResult) -> dict[str, Rows]:
    """Each has only the columns that it fills."""
    whole, found = result.table, {}
    for name in dict.fromkeys(whole["table"].tolist()):
        own = {key: column[whole["table"] == name] for key, column in whole.items()}
        found[name] = {
            k: c
            for k, c in own.items()
            if (np.isfinite(c).all() if c.dtype.kind == "f" else all(c))
        }
    return found


def _means(keys: NDArray, *columns: NDArray) -> list[NDArray]:
    """Of each column, over the rows that share a key."""
    which = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return [np.bincount(which, column) / np.bincount(which) for column in columns]


def _periods(times: NDArray) -> NDArray:
    is_many = len(np.unique(times)) > _MOST_TIMES
    return (
        np.floor((times - times.min()) / np.ptp(times) * (_MOST_TIMES - 1e-9)) if is_many else times
    )


def _along(rows: Rows) -> str | None:
    """The one coordinate of the places, if they have only one."""
    return next(
        (key for key in ("x", "patch") if key in rows and "y" not in rows and np.ptp(rows[key])),
        None,
    )


def _mark_hold_out(result: StoredResult, ax: Axes) -> None:
    if held := result.summary.get("hold_out"):
        ax.axvline(held["after"], color=GREY, linestyle=":", label="end of the fitted rows")


def _thinned(rows: Rows) -> slice:
    return slice(None, None, len(rows["t"]) // _MOST_DOTS + 1)


def _over_time(ax: Axes, rows: Rows, values: NDArray, shade: str, label: str) -> None:
    t, some = rows["t"], _thinned(rows)
    ax.plot(t[some], values[some], ".", color=GREY, markersize=3, alpha=0.5)
    ax.plot(*_means(_periods(t), t, values), "o-", color=shade, markersize=4)
    ax.set(xlabel="t", ylabel=label)


def data(result: StoredResult) -> Figure:
    tables = _tables(result)
    figure, axes = panels(len(tables), 2, 10, 0.3 + 3.5 * len(tables))
    for (name, rows), (left, right) in zip(tables.items(), axes, strict=True):
        t, observed, expected = _means(
            _periods(rows["t"]), rows["t"], rows["observed"], rows["expected"]
        )
        left.plot(t, observed, "o", color="k", markersize=4, label="observed")
        left.plot(t, expected, ".-", color=colour(0), label="expected")
        _mark_hold_out(result, left)
        left.set(xlabel="t", ylabel=f"{name}: mean of the rows")
        left.legend()
        times = np.unique(rows["t"])
        if (axis := _along(rows)) and len(times) <= _MOST_CURVES:
            palette = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(times)))
            for time, shade in zip(times, palette, strict=True):
                own = {key: column[rows["t"] == time] for key, column in rows.items()}
                right.plot(own[axis], own["observed"], ".", color=shade, markersize=4, alpha=0.6)
                right.plot(
                    *_means(own[axis], own[axis], own["expected"]),
                    color=shade,
                    label=f"t = {time:.4g}",
                )
            right.set(xlabel=axis, ylabel=name)
            right.legend(loc="upper left", bbox_to_anchor=(1, 1))
        else:
            _calibration(right, rows)
    return figure


def _calibration(ax: Axes, rows: Rows) -> None:
    observed, expected, some = rows["observed"], rows["expected"], _thinned(rows)
    ax.plot(expected[some], observed[some], ".", color=GREY, markersize=3, alpha=0.5, label="rows")
    order = np.argsort(expected)
    classes = np.floor(
        np.cumsum(np.abs(expected[order])) / (np.abs(expected).sum() or 1) * (_BINS - 1e-9)
    )
    if len(observed) > _BINS**2:
        ax.plot(
            *_means(classes, expected[order], observed[order]),
            "o",
            color=colour(1),
            label="means of classes",
        )
    ax.axline((expected.mean(),) * 2, slope=1, color=colour(0), linewidth=1)
    ax.set(xlabel="expected", ylabel="observed")
    ax.legend()


def _dots(ax: Axes, rows: Rows, values: NDArray, scale: ScalarMappable, label: str) -> None:
    """On the map, or against place and time."""
    first, second = ("x", "y") if "y" in rows else (_along(rows) or "t", "t")
    places = np.column_stack([rows[first], rows[second]])
    across, up, means = _means(places, *places.T, values)
    size = float(np.clip(2e4 / len(means), 2, 40))
    ax.scatter(
        across,
        up,
        size,
        scale.to_rgba(means),
        linewidths=0.2 * (size > 10),
        edgecolors=GREY,
        zorder=3,
    )
    ax.set(xlabel=first, ylabel=second, aspect=1 if second == "y" else "auto")
    assert ax.figure is not None
    ax.figure.colorbar(scale, ax=ax, label=label, shrink=0.8)


def residuals(result: StoredResult) -> Figure:
    tables = _tables(result)
    figure, axes = panels(len(tables), 3, 13, 0.3 + 3.8 * len(tables))
    for (name, rows), (when, where, shape) in zip(tables.items(), axes, strict=True):
        values, some = rows["residual"], _thinned(rows)
        when.axhline(0, color="k", linewidth=0.7)
        _over_time(when, rows, values, colour(1), f"{name}: residual")
        _mark_hold_out(result, when)
        if "y" in rows or _along(rows):
            _dots(where, rows, values, ScalarMappable(Normalize(-2, 2), DIVERGING), "mean residual")
            if "y" in rows and "z" not in rows:
                where.set(xlabel="", ylabel="")
                painter_for(result).frame(where)
        else:
            key = "region" if "region" in rows else "expected"
            where.plot(rows[key][some], values[some], ".", color=colour(0))
            where.set(xlabel=key, ylabel="residual")
        quantiles = ndtri((np.arange(len(values)) + 0.5) / len(values))
        shape.plot(quantiles, np.sort(values), ".", color=colour(0), markersize=3)
        shape.axline((0, 0), slope=1, color="k", linewidth=0.7)
        shape.set(xlabel="as the noise would give", ylabel="sorted residuals")
    return figure


def profiles(result: StoredResult) -> Figure:
    summary, table = result.summary, read_table(result, "profiles.csv")
    count = len(summary["estimates"])
    figure, axes = grid_of(count, min(count, 3), (3.4, 2.7), (0.5, 0.3), sharey=True)
    for ax, (name, entry) in zip(axes, summary["estimates"].items(), strict=True):
        own = table["parameter"] == name
        x, first = np.unique(table["value"][own], return_index=True)
        y = table["log_likelihood"][own][first] - summary["log_likelihood"]
        if len(x) > 1:
            roots = np.sign(x - entry["value"]) * np.sqrt(-y.clip(max=0))
            fine = np.linspace(x[0], x[-1], 200)
            ax.plot(fine, -(PchipInterpolator(x, roots)(fine) ** 2), color=colour(0))
        ax.plot(x, y, "o", color=colour(0), markersize=4)
        ax.axhline(-summary["interval_drop"], color=GREY, linestyle="--")
        ax.axvspan(*entry["interval"], color=colour(0), alpha=0.1, linewidth=0)
        ax.set(xlabel=name, ylim=(-1.6 * summary["interval_drop"], 0.2))
        ax.locator_params(axis="x", nbins=4)
    figure.supylabel("log-likelihood, less its greatest", fontsize=10)
    return figure


def forecast(result: StoredResult) -> Figure:
    summary, table = result.summary["forecast"], read_table(result, "forecast.csv")
    frame, on_mesh = read_frame(result.directory / "forecast.vtu"), result.points.shape[1] > 1
    width, height = painter_for(result).panel_size(16) if on_mesh else (4.5, 3.2)
    figure, axes = panels(
        len(summary["species"]), 2, 6.5 + width, (max(height, 3) + 0.6) * len(summary["species"])
    )
    for index, ((name, entry), (left, right)) in enumerate(
        zip(summary["species"].items(), axes, strict=True)
    ):
        own = {key: column[table["species"] == name] for key, column in table.items()}
        left.fill_between(
            own["time"],
            own["low"],
            own["high"],
            color=colour(index),
            alpha=0.25,
            linewidth=0,
            label="95% band",
        )
        left.plot(own["time"], own["median"], color=colour(index), label="median")
        left.axvline(
            result.table["t"][result.table["held_out"] == 0].max(),
            color=GREY,
            linestyle=":",
            label="end of the fitted rows",
        )
        left.set(xlabel="t", ylabel=f"total of {name}", xlim=(0, summary["time"]))
        left.set_ylim(bottom=min(0, own["low"].min()))
        left.legend()
        if "present_above" not in entry:
            right.remove()
            continue
        chance = frame[f"{name}:presence"][: len(result.points)]
        right.set_title(
            f"Chance that {name} is above {entry['present_above']:.3g} at t = {summary['time']:g}"
        )
        if on_mesh:
            painter_for(result).paint(
                right, chance, scale := ScalarMappable(Normalize(0, 1), shades(index))
            )
            figure.colorbar(scale, ax=right, shrink=0.8)
        else:
            profile(result, right, chance, colour(index))
            right.set_ylim(0, 1.05)
    return figure


def survey(result: StoredResult) -> Figure:
    entries = result.summary["observations"]
    figure, axes = panels(len(entries), 2, 10, 0.3 + 3.6 * len(entries))
    for (name, entry), (left, right) in zip(entries.items(), axes, strict=True):
        rows = read_table(result, entry["file"])
        values = rows[entry["value"]]
        _over_time(left, rows, values, colour(0), f"{name}: {entry['value']}")
        if "y" in rows or _along(rows):
            norm = Normalize(min(values.min(), 0), np.quantile(values, 0.99) or 1)
            _dots(right, rows, values, ScalarMappable(norm, shades(0)), f"mean {entry['value']}")
        else:
            right.remove()
    return figure
