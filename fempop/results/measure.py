"""Measurements of patterns on an interval: their islands, and the speed at which they travel."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.errors import InputError, issue_warning
from fempop.storage.reader import StoredResult

_DEAD = 1e-4  # of the maximum: below this is a dead zone
_NOISE = 1e-12  # of the maximum: below this, a maximum is not counted
_WALL = 2  # front widths: from so near, a wall changes the front's speed
_RIPPLE = 1e-6  # of its own height: a maximum must stand out by this much


def measure(result: StoredResult, between: Sequence[float] | None = None) -> dict[str, Any]:
    """Measure the islands of a pattern on an interval, and the speed at which it travels.

    Parameters
    ----------
    result : Result
        A run on an interval.
    between : pair of float, optional
        The span of time for the speeds; by default, the second half of the run.

    Returns
    -------
    dict
        Under `species`, each one's `islands` in the last frame and its mean `speed`, which is None
        if there is no pattern to follow. `label` gives the most maxima on any island, last species
        first, as in "V4U2". `warnings` says if a front has reached a wall.

    Examples
    --------
    A front with an Allee threshold of 1/4 moves at the speed √2/4.

    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval", "length": 50, "mesh_size": 0.2},
    ...     species={"u": {"reaction": "u*(1 - u)*(u - 0.25)", "diffusion": 1}},
    ...     initial={"u": "1/(1 + exp((x - 15)/sqrt(2)))"},
    ...     time={"end": 30, "outputs": 10},
    ... )
    >>> round(fempop.measure(fempop.run(scenario))["species"]["u"]["speed"], 2)
    0.35
    """
    domain = result.summary["domain"]
    if domain.get("dimension") != 1 or "patches" in domain:
        raise InputError(f"{result.directory}: islands and speeds are measured on an interval.")
    x, periodic = result.points[:, 0], "periodic" in domain
    found: dict[str, dict[str, Any]] = {}
    for name in result.species:
        islands = _islands(x, result[name], periodic)
        found[name] = {"islands": islands, "speed": _speed(result, name, between, periodic)}
    counts = {
        n: max((i["maxima"] for i in entry["islands"]), default=0) for n, entry in found.items()
    }
    warnings = [text for name in found if not periodic and (text := _wall(result, name, between))]
    for text in warnings:
        issue_warning(text)
    label = "".join(f"{n.upper()}{counts[n]}" for n in reversed(found))
    return {"label": label, "species": found, "warnings": warnings}


def _islands(x: NDArray, u: NDArray, periodic: bool) -> list[dict[str, Any]]:
    from scipy.signal import find_peaks

    if not u.max() > 0:
        return []
    length, origin = x[-1] - x[0], x[0]
    if periodic:  # start from the middle of the widest dead zone, so that no island is cut in two
        alive = np.flatnonzero(u[:-1] > _DEAD * u.max())
        gaps = np.diff(alive, append=alive[0] + len(u) - 1)
        middle = (alive[gaps.argmax()] + gaps.max() // 2) % (len(u) - 1)
        start = int(middle if gaps.max() > 1 else u[:-1].argmin())
        x = np.concatenate([x[start:-1], x[: start + 1] + length])
        u = np.concatenate([u[start:-1], u[: start + 1]])
    levels = np.log(np.maximum(u / u.max(), _NOISE))
    padded = levels if periodic else np.pad(levels, 1, constant_values=-np.inf)  # ends can count
    peaks = find_peaks(padded, prominence=_RIPPLE)[0] - (not periodic)
    edges = np.flatnonzero(np.diff(np.concatenate([[0], u > _DEAD * u.max(), [0]]).astype(int)))
    clusters = _clusters(x, edges.reshape(-1, 2) - [0, 1], length if periodic else None)
    # Each island takes in its dead zones as far as halfway to the next.
    borders = [0, *((a[1] + b[0]) // 2 for a, b in itertools.pairwise(clusters)), len(x)]
    islands = []
    for (first, last), (left, right) in zip(clusters, itertools.pairwise(borders), strict=True):
        around = slice(left, right + 1)
        total = np.trapezoid(u[around], x[around])
        centre = np.trapezoid((x * u)[around], x[around]) / total
        islands.append(
            {
                "centre": float((centre - origin) % length + origin if periodic else centre),
                "width": float(x[last] - x[first]),
                "total": float(total),
                "max": float(u[around].max()),
                "maxima": int(np.count_nonzero((peaks >= left) & (peaks < right))),
            }
        )
    return sorted(islands, key=lambda island: island["centre"])


def _clusters(x: NDArray, spans: NDArray, period: float | None) -> list[tuple[int, int]]:
    """Islands much closer together than the widest dead zone count as one that has split."""
    gaps = x[spans[1:, 0]] - x[spans[:-1, 1]]
    around = x[spans[0, 0]] + period - x[spans[-1, 1]] if period else 0
    apart = gaps > 0.5 * gaps.max(initial=around)
    return list(
        zip(spans[np.append(True, apart), 0], spans[np.append(apart, True), 1], strict=True)
    )


def _speed(
    result: StoredResult, name: str, between: Sequence[float] | None, periodic: bool
) -> float | None:
    start, end = between or (result.times[-1] / 2, result.times[-1])
    times = result.times[
        (result.times >= start * (1 - 1e-12)) & (result.times <= end * (1 + 1e-12))
    ]
    if len(times) < 2:
        if between:
            raise InputError(f"{result.directory}: has under two frames from {start:g} to {end:g}.")
        return None
    x, series = result.points[:, 0], np.array([result.values(name, time) for time in times])
    if np.any(np.ptp(series, axis=1) <= 1e-7 * series.max(axis=1)):
        return None
    positions = _phases(result, x, series) if periodic else _fronts(x, series)
    return float((positions[-1] - positions[0]) / (times[-1] - times[0]))


def _phases(result: StoredResult, x: NDArray, series: NDArray) -> NDArray:
    """The position of a periodic pattern, by the phase of its strongest Fourier mode."""
    length = x[-1] - x[0]
    even = np.linspace(x[0], x[-1], len(x))[:-1]
    spectra = np.fft.rfft([np.interp(even, x, row) for row in series])
    mode = 1 + np.abs(spectra[:, 1:]).mean(axis=0).argmax()
    phases = np.unwrap(np.angle(spectra[:, mode]))
    if np.abs(np.diff(phases)).max() > 0.6 * np.pi:
        raise InputError(
            f"{result.directory}: the pattern moves too far between frames to be followed. "
            "Run again with a smaller time.every."
        )
    return -phases * length / (2 * np.pi * mode)


def _fronts(x: NDArray, series: NDArray) -> NDArray:
    """The position of the edge that moves most."""
    edges = np.array([_edges(x, u) for u in series])
    right, left = np.abs(edges[-1] - edges[0])
    return edges[:, int(left > 1.01 * right)]


def _edges(x: NDArray, u: NDArray) -> list[float]:
    """The last and the first place where the density is half of its maximum."""
    level = u.max() / 2
    first, last = np.flatnonzero(u >= level)[[0, -1]]
    return [
        np.interp(level, u[[outer, inner]], x[[outer, inner]]) if 0 <= outer < len(x) else x[inner]
        for inner, outer in ((last, last + 1), (first, first - 1))
    ]


def _wall(result: StoredResult, name: str, between: Sequence[float] | None) -> str | None:
    """A warning, if an edge that set out in the open has come near a wall within the span."""
    x, end = result.points[:, 0], between[1] if between else result.times[-1]
    in_the_open = np.zeros(2, dtype=bool)
    for time in result.times[result.times <= end * (1 + 1e-12)]:
        u = result.values(name, time)
        if not u.max() > 0:
            continue
        edges, slopes = (
            np.array(_edges(x, u)),
            np.abs(np.diff(u) / np.where(np.diff(x), np.diff(x), np.inf)),
        )
        gaps = np.minimum(edges - x[0], x[-1] - edges)
        steepness = slopes[np.searchsorted(x, edges).clip(1, len(slopes)) - 1] / u.max()
        near = gaps * steepness < _WALL
        if (arrived := near & in_the_open).any():
            edge = edges[arrived][0]
            wall = x[0] if edge - x[0] < x[-1] - edge else x[-1]
            return (
                f"The front of {name} has reached the wall at x = {wall:g} by t = {time:g}, so its "
                "speed is not that of a free front. Measure between earlier times, or lengthen the "
                "domain."
            )
        # Rough initial data are steep, so an edge must also be far from both walls to count.
        in_the_open |= (gaps * steepness > 2 * _WALL) & (gaps > (x[-1] - x[0]) / 4)
    return None
