"""Puts a case to fempop by its public interface, and names the answers as the reference does."""

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree

import fempop

from . import ask_squares
from .reference.squares.layout import Layout
from .units import in_units

_SAME_UNITS = {"length": 1.0, "time": 1.0, "density": 1.0}
# Profiles follow a line this far across a strip, or at this angle on a disk: along no mesh line.
_TRANSECT = 0.37
# A mode is added at this size: small enough to stay linear, and far above round-off.
_PERTURBATION = 1e-5


def ask(
    study, tables, arguments, samples, preconditioner=None, units=None, growth=False, layout=None
):
    """The quantities by name, and the warnings. A profile has `samples` equal cells."""
    tables = in_units(tables, **units) if units else tables
    if preconditioner:
        tables = {**tables, "solver": {"preconditioner": preconditioner}}
    scenario, units = fempop.Scenario(**tables), units or _SAME_UNITS
    result = getattr(fempop, study)(scenario, progress="none", **arguments)
    summary, values = result.summary, {}
    reply = {"warnings": summary.get("warnings") or [], "accuracy": summary.get("accuracy")}
    reply["nodes"] = summary["domain"]["nodes"]
    if layout:
        return reply | ask_squares.answers(study, result, tables, Layout(*layout))
    if study == "run":
        for number, time in enumerate(tables["time"]["outputs"], 1):
            values |= _densities(result, time, f" at output {number}", samples, units, tables)
    elif study == "steady":
        values = _densities(result, None, "", samples, units, tables)
    elif study == "stability":
        rates = {f"eigenvalue {n}": pair[0] for n, pair in enumerate(summary["eigenvalues"], 1)}
        rates["frequency"] = abs(summary["eigenvalues"][0][1])
        rates |= {f"invasion rate of {n}": rate for n, rate in summary["invasion_rates"].items()}
        values = {name: rate * units["time"] for name, rate in rates.items()}
    else:
        values = {"threshold": summary["threshold"]}
    if study != "threshold":
        reply["peaks"] = {
            n: max(result.frame(t)[n].max() for t in result.times) / units["density"]
            for n in result.species
        }
    if growth:
        reply["growth"] = _growth_of_mode(tables, result)
    return reply | {"values": values}


def _densities(result, time, when, samples, units, tables):
    frame, found = result.frame(time), {}
    points, cells = frame.points[:, : result.summary["domain"]["dimension"]], frame.cells
    corners = points[cells]
    sizes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    line = _transect(points, samples, tables["domain"]["shape"])
    apart = _apart(points, cells) if "cut" in result.summary["domain"] else points
    for name in result.species:
        values = frame[name] / units["density"]
        found[f"total of {name}{when}"] = sizes @ values[cells].mean(axis=1) / sizes.sum()
        found[f"profile of {name}{when}"] = _sample(apart, values, line)
    return found


def _apart(points, cells, share=1e-4):
    """The two sides of a cut have nodes at one place, so each is moved into one of its cells."""
    points, corners = points.copy(), points[cells]
    points[cells] += share * (corners.mean(axis=1, keepdims=True) - corners)
    return points


def _transect(points, samples, shape):
    along = (np.arange(samples) + 0.5) / samples
    if shape == "disk":
        radius = np.hypot(*points.T).max()
        return radius * np.outer(along, [np.cos(_TRANSECT), np.sin(_TRANSECT)])
    line = np.column_stack([along, np.full(samples, _TRANSECT)])
    return line[:, : points.shape[1]] * points.max(axis=0)


def _sample(points, values, line):
    if points.shape[1] == 1:
        return np.interp(line[:, 0], points[:, 0], values)
    inside = LinearNDInterpolator(points, values)(line)
    return np.where(np.isnan(inside), values[KDTree(points).query(line)[1]], inside)


def _growth_of_mode(tables, result):
    """The rate at which a run amplifies the leading mode, over a unit of time or one e-folding.

    The real and imaginary parts are run apart. Together their size grows with no oscillation.
    """
    names, nearest = result.species, KDTree(_apart(result.points, result.cells, 1e-7))
    state = np.array([result[name] for name in names])
    mode = np.array([result.mode(name) for name in names])
    if mode[~state.any(axis=1)].real.sum() < 0:  # an absent species can only be added
        mode = -mode
    end = 1 / max(1, abs(complex(*result.summary["eigenvalues"][0])))

    def at_nodes(values):
        return lambda x: values[nearest.query(x[: nearest.m].T)[1]]

    def run_from(start):
        initial = {name: at_nodes(values) for name, values in zip(names, start, strict=True)}
        scenario = fempop.Scenario(
            **tables | {"initial": initial, "time": {"end": end, "outputs": 1}}
        )
        run = fempop.run(scenario, progress="none")
        return np.array([run.series(name) for name in names])

    squares = np.zeros(2)
    for part in (mode.real, mode.imag)[: 1 + np.iscomplexobj(mode)]:
        series = run_from(np.maximum(state + _PERTURBATION * part, 0))
        squares += ((series - state[:, None]) ** 2).sum(axis=(0, 2))
    return float(np.log(squares[1] / squares[0]) / (2 * end))
