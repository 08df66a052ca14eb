"""Pictures of the species: at the end, over time, and in total."""

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from fempop.pictures.painter import painter_for
from fempop.pictures.style import colour, density_scale, grid_of, panels
from fempop.storage.reader import StoredResult

_COLUMNS = 2000
"""More nodes than this would be lost between the pixels of a space–time plot."""


@functools.lru_cache(maxsize=1)
def scales(result: StoredResult) -> dict[str, ScalarMappable]:
    """One colour scale for each species over all time, so that a dying species looks dead."""
    found = {}
    for index, name in enumerate(result.species):
        ranges = [
            (values.min(), values.max())
            for values in (result.frame(t)[name] for t in spread_times(result.times, 400))
        ]
        low, high = np.min(ranges), np.max(ranges)
        is_signed = name in result.summary.get("signed", ())
        # A faint pattern on a high plateau would vanish on a scale from zero.
        low = low if is_signed or 0.6 * high < low < (1 - 1e-6) * high else 0
        found[name] = density_scale(index, low, high, is_signed)
    return found


def final(result: StoredResult) -> Figure:
    if result.points.shape[1] > 1:
        figure, axes = _side_by_side(result)
        _paint_all(result, axes, result.times[-1])
    else:
        figure, axes = stacked_profiles(result)
        for name, ax in zip(result.species, axes, strict=True):
            ax.set_ylabel(_label(result, name))
            low, high = scales(result)[name].get_clim()
            ax.set_ylim(1.05 * min(0, low, result[name].min()), 1.05 * high)
            ax.label_outer()
    figure.suptitle(_title(result, result.times[-1]))
    return figure


def stacked_profiles(result: StoredResult) -> tuple[Figure, np.ndarray]:
    figure, axes = grid_of(len(result.species), 1, (7, 1.8), (0, 1), sharex=True)
    for index, name in enumerate(result.species):
        profile(result, axes[index], result[name], colour(index))
    return figure, axes


def profile(
    result: StoredResult, axes: Axes, values: np.ndarray, shade: str, label: str | None = None
) -> None:
    """Values along an interval, or on patches."""
    x = result.points[:, 0]
    if "patches" in result.summary["domain"]:
        axes.bar(x, values, color=shade, label=label, alpha=0.8)
        axes.set_xlabel("patch")
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        axes.plot(x, values, color=shade, label=label)
        axes.fill_between(x, values, color=shade, alpha=0.12, linewidth=0)
        axes.set(xlabel="x", xlim=(x[0], x[-1]))


def snapshots(result: StoredResult) -> Figure:
    painter, times = painter_for(result), result.times
    # Most happens early, so the times crowd toward the start.
    shares = np.linspace(0, 1, 3 if painter.aspect > 2 else 5) ** 2
    chosen = (
        times
        if len(times) <= len(shares)
        else times[np.unique(np.ceil(shares * (len(times) - 1)).astype(int))]
    )
    width, height = painter.panel_size(4)
    count = len(result.species)
    figure, axes = panels(
        count, len(chosen), width * len(chosen) + 1.2, (height + 0.15) * count + 0.4
    )
    for row, (name, scale) in zip(axes, scales(result).items(), strict=True):
        for ax, time in zip(row, chosen, strict=True):
            painter.paint_frame(ax, result.frame(time), name, scale, labelled=False)
        figure.colorbar(scale, ax=row, label=_label(result, name), pad=0.015, aspect=12, shrink=0.9)
    for ax, time in zip(axes[0], chosen, strict=True):
        ax.set_title(_when(time))
    return figure


def animation(result: StoredResult, path: str) -> None:
    import imageio_ffmpeg
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure, axes = _side_by_side(result)
    canvas, times = FigureCanvasAgg(figure), spread_times(result.times, 200)
    size = canvas.get_width_height()
    video = imageio_ffmpeg.write_frames(
        path,
        size,
        "rgba",
        fps=min(25, max(2, len(times) // 4)),
        macro_block_size=2,
        ffmpeg_log_level="error",
    )
    video.send(None)
    for time in times:
        _paint_all(result, axes, time)
        figure.suptitle(_title(result, time))
        canvas.draw()
        figure.set_layout_engine("none")  # so that the panels stay still
        video.send(bytes(canvas.buffer_rgba()))
    video.close()


def spacetime(result: StoredResult) -> Figure:
    count, times, x = len(result.species), spread_times(result.times, 1000), result.points[:, 0]
    figure, axes = panels(1, count, 0.5 + 4.2 * count, 4)
    patches = result.summary["domain"].get("patches", 0)
    shown = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], _COLUMNS)).clip(0, len(x) - 1))
    jumps = np.flatnonzero(np.diff(x) == 0)
    x = x[shown := np.union1d(shown, np.append(jumps, jumps + 1))]
    for ax, (name, scale) in zip(axes.flat, scales(result).items(), strict=True):
        series = np.array([result.values(name, time)[shown] for time in times])
        if 0 < patches <= 7:
            for patch, values in enumerate(series.T):
                ax.plot(times, values, color=colour(patch), label=f"patch {patch}")
            ax.set(xlabel="t", ylabel=_label(result, name))
            ax.legend()
        else:
            shading = "nearest" if patches else "gouraud"
            ax.pcolormesh(
                x, times, series, cmap=scale.cmap, norm=scale.norm, shading=shading, rasterized=True
            )
            ax.set(xlabel="patch" if patches else "x", ylabel="t")
            figure.colorbar(scale, ax=ax, label=_label(result, name))
    return figure


def totals(result: StoredResult) -> Figure:
    history = result.history
    peaks = [peak for columns in history.values() if (peak := np.abs(columns["total"]).max())]
    apart = bool(peaks) and max(peaks) > 30 * min(peaks)  # on one axis, the smaller would look flat
    rows = len(history) if apart else 1
    figure, axes = panels(rows, 1, 6.5, 2 + 1.6 * rows, sharex=True)
    for index, (name, columns) in enumerate(history.items()):
        ax = axes[index if apart else 0, 0]
        ax.plot(columns["time"], columns["total"], color=colour(index), label=name)
        ax.set(xlabel="t", ylabel="total" if "signed" in result.summary else "total population")
        ax.margins(x=0)
    for ax in axes.flat:
        low, high = min(ax.dataLim.y0, 0), max(ax.dataLim.y1, 0)
        ax.set_ylim(1.08 * low, 1.08 * high if high > low else 1)
        ax.legend()
        ax.label_outer()
    return figure


def _label(result: StoredResult, name: str) -> str:
    return name if name in result.summary.get("signed", ()) else f"density of {name}"


def spread_times(times: np.ndarray, most: int) -> np.ndarray:
    return times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))]


def _when(time: float) -> str:
    return f"t = {time:.4g}" if time < 1000 else f"t = {time:.6g}"


def _title(result: StoredResult, time: float) -> str:
    summary = result.summary
    titles = {"run": _when(time), "steady": "steady state"}
    title = titles.get(summary["command"], "the state examined")
    if "period" in summary:
        title = f"{_when(time)}, of a period of {summary['period']:.5g}"
    if summary["status"] == "failed":
        title = (
            f"{_when(time)}, before the failure" if summary["command"] == "run" else "not steady"
        )
    if "crs" in summary["domain"]:
        from fempop.domain.maps.geography import describe

        title += f"\n{describe(summary['domain']['crs'])}"
    return title


def _side_by_side(result: StoredResult) -> tuple[Figure, np.ndarray]:
    painter, count = painter_for(result), len(result.species)
    width, height = painter.panel_size(10)
    columns = min(count, 3 if painter.aspect < 1.6 else 1 if painter.aspect > 3.5 else 2)
    figure, axes = grid_of(count, columns, (width + 1.6, height + 0.8), (0, 0.35))
    for ax, (name, scale) in zip(axes, scales(result).items(), strict=True):
        bar = ax.inset_axes((1 + 0.12 / width, 0.02, 0.15 / width, 0.96))
        figure.colorbar(
            scale, cax=bar, label="value" if name in result.summary.get("signed", ()) else "density"
        )
        ax.set_title(name)
    return figure, axes


def _paint_all(result: StoredResult, axes: np.ndarray, time: float) -> None:
    for ax, (name, scale) in zip(axes, scales(result).items(), strict=True):
        for old in [*ax.images, *ax.collections, *ax.artists, *ax.texts]:
            old.remove()
        painter_for(result).paint_frame(ax, result.frame(time), name, scale)
