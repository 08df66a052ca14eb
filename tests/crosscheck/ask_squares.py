"""Reads fempop's answer to a case on squares, and the errors that it claims.

Totals are divided by the domain's true measure, so that they are means.
"""

import numpy as np

# For a profile, each side of a cell is cut in this many, and each part counts in its own square.
_CUTS = 4


def answers(study, result, tables, layout):
    summary = result.summary
    measure = len(layout.squares) * layout.side ** summary["domain"]["dimension"]
    values = _numbers(summary, tables, measure)
    claims = _numbers(summary.get("convergence") or {}, tables, measure)
    if study == "run":
        for number, time in enumerate(tables["time"]["outputs"], 1):
            values |= _densities(result, time, f" at output {number}", layout, measure) | values
    elif study == "steady":
        values = _densities(result, None, "", layout, measure) | values
    elif study == "continuation":
        values |= {f"first {event['kind']}": event["value"] for event in summary["events"][::-1]}
        for name in tables["species"]:
            values[f"total of {name} at the end"] = result.table[f"{name}:total"][-1] / measure
    elif study == "wave":
        values["speed to the right"] = (summary.get("linear_speeds") or {}).get("right")
        claims["speed to the right"] = summary.get("speed_error")
    elif study == "fit":
        for name, estimate in summary["estimates"].items():
            values[f"estimate of {name}"] = estimate["value"]
            claims[f"estimate of {name}"] = estimate.get("mesh_error")
    known = {"values": values, "claims": claims}
    return {key: {n: v for n, v in found.items() if v is not None} for key, found in known.items()}


def _numbers(summary, tables, measure):
    """From a summary, or from its `convergence`, which has the same layout."""
    found = {key: summary.get(key) for key in ("threshold", "period")}
    for number, pair in enumerate(summary.get("eigenvalues") or [], 1):
        found[f"eigenvalue {number}"] = pair and pair[0]
        found.setdefault("frequency", pair and pair[1] and abs(pair[1]))
    found |= {f"invasion rate of {n}": r for n, r in (summary.get("invasion_rates") or {}).items()}
    outputs = tables.get("time", {}).get("outputs")
    when = f" at output {len(outputs)}" if outputs else ""
    for name, entry in (summary.get("species") or {}).items():
        totals = {when: entry.get("total"), " over the period": entry.get("total_over_period")}
        totals |= {f" in {n}{when}": part["total"] for n, part in entry.get("regions", {}).items()}
        found |= {f"total of {name}{w}": total and total / measure for w, total in totals.items()}
    return found


def _densities(result, time, when, layout, measure):
    frame, found = result.frame(time), {}
    corners = frame.points[frame.cells, : frame.cells.shape[1] - 1]
    parts = _parts(corners.shape[2])
    sizes = np.repeat(abs(np.linalg.det(corners[:, 1:] - corners[:, :1])), len(parts))
    place = ((parts @ corners) // layout.side).reshape(len(sizes), -1)
    square = np.unique(place, axis=0, return_inverse=True)[1].ravel()
    for name in result.species:
        values = (frame[name][frame.cells] @ parts.T).ravel()
        profile = np.bincount(square, sizes * values) / np.bincount(square, sizes)
        found[f"profile of {name}{when}"] = profile
        if time is not None:
            found |= _totals(result.history[name], name, time, when, measure)
    return found


def _totals(history, name, time, when, measure):
    row = np.argmin(abs(history["time"] - time))
    assert abs(history["time"][row] - time) < 1e-9, "no row of the history at an output"
    return {
        f"total of {name}{column[5:].replace(':', ' in ')}{when}": values[row] / measure
        for column, values in history.items()
        if column.startswith("total")
    }


def _parts(dimension):
    """The barycentric coordinates of the centres of a cell's equal parts."""
    if dimension == 1:
        points = (np.arange(_CUTS)[:, None] + 0.5) / _CUTS
    else:
        corners = [(i, j) for i in range(_CUTS) for j in range(_CUTS)]
        points = np.vstack([np.add(corners, 1 / 3), np.add(corners, 2 / 3)]) / _CUTS
        points = points[points.sum(axis=1) < 1]
    return np.column_stack([1 - points.sum(axis=1), points])
