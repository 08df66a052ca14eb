"""A checkpoint is one frame, with notes on how to carry on from it and on what it is a state of."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.domain.build import is_meshed_here
from fempop.errors import InputError
from fempop.parallel import on_root, reduce, together
from fempop.results.recorder import Recorder
from fempop.scenario.merge import PATH_KEYS
from fempop.scenario.specification import plain
from fempop.storage.frames import Frame, read_frame

FORMAT = 1
NAME = "checkpoint.vtu"
_DEFINING = (
    "seed",
    "parameters",
    "terms",
    "fields",
    "species",
    "boundary",
    "initial",
    "probes",
    "arrival",
    "events",
)
CUT = "domain (its cuts)"
ENDS = "domain (the ends of its boundaries)"


class Checkpoint(NamedTuple):
    time: float
    state: NDArray
    notes: dict[str, Any]
    reference: NDArray | None
    """For a mesh that adapts, the state for which it was made."""


def identity(recorder: Recorder) -> dict[str, Any]:
    """All that must stay as it is for a run to be the same run, by the names that users know."""
    problem = recorder.problem
    space, equations, model = problem.space, problem.equations, problem.model
    known = dict(flatten({key: plain(problem.spec.get(key) or {}) for key in _DEFINING}))
    known["species"] = ", ".join(equations.names)
    known["solver.degree"] = space.degree
    known["domain (its mesh)"] = recorder.writer.fingerprint
    known["domain.periodic"] = list(space.domain.periodic)
    # Regions, boundaries, links and data are known by a sum that any change would disturb.
    pattern = 2 + np.sin(space.unit_points() @ [37.0, 59.0, 83.0])
    sums = space.checksums(pattern)
    for name in model.boundaries():
        sums[f"domain.boundaries.{name}"] = pattern[
            space.cell_dofs[space.facet_corners(space.boundaries[name])]
        ].sum()
    sites = equations.environment.sites
    for name in sorted(model.uses() & model.data.keys()):
        values = equations.environment.arrays[name] * pattern[sites.dofs]
        sums[f"{name.removeprefix('data ')} (its data)"] = sites.weights @ values
    known |= dict(zip(sums, reduce(space.comm, list(sums.values())).tolist(), strict=True))
    if space.twins is not None:
        known[CUT] = True
    if problem.spec.get("domain.boundaries") and is_meshed_here(problem.spec.table.table("domain")):
        known[ENDS] = True
    if level := problem.spec.table.table("time").number("extinction", 0):
        known["time.extinction"] = level
    if problem.settings.accuracy is not None:
        known["solver.accuracy (whether it is given)"] = True
    return known | {f"terms for {s.name}": s.signature for s in equations.species if s.signature}


def save(
    recorder: Recorder, t: float, x: Owned, notes: Mapping[str, Any], reference: Owned | None
) -> None:
    history = recorder.flush(durable=True)
    notes = {"format": FORMAT, "frames": recorder.times, "history": history, **notes}
    notes |= {"fingerprint": recorder.writer.fingerprint, "arrival": recorder.arrival.memory()}
    equations = recorder.problem.equations
    values = dict(zip(equations.names, equations.space.numbering.spread(x), strict=True))
    if reference is not None:
        earlier = zip(equations.names, equations.space.numbering.spread(reference), strict=True)
        values |= {f"reference:{name}": row for name, row in earlier}
    values |= {f"arrival:{name}": times for name, times in recorder.arrival.local_times().items()}
    recorder.writer.write(recorder.path / NAME, t, values, notes)


def stored_identity(recorder: Recorder) -> Mapping[str, Any]:
    notes = on_root(recorder.comm, lambda: read_frame(recorder.path / NAME).notes)
    return notes.get("identity", {})


def read(recorder: Recorder, expected: Mapping[str, Any]) -> Frame:
    """The checkpoint, if it is one of the run with this identity."""
    path = recorder.path / NAME
    frame = on_root(recorder.comm, lambda: read_frame(path))
    notes = frame.notes
    if notes.get("format") != FORMAT:
        raise InputError(f"{path}: is not a checkpoint that this fempop reads. Upgrade fempop.")
    stored = notes["identity"]
    changed = [
        key for key in {**stored, **expected} if not _same(key, stored.get(key), expected.get(key))
    ]
    if changed:
        if "domain (its mesh)" in changed:  # the sums over it have changed with it
            changed = [
                key for key in changed if not key.startswith("domain.") and "(its data)" not in key
            ]
        raise InputError(
            f"{path}: cannot resume, because this has changed: {', '.join(changed)}. Put it back, "
            f'or start a new run from this state with initial = "{recorder.path}".'
        )
    return frame


def restore(recorder: Recorder, frame: Frame) -> Checkpoint:
    """The recorder must be on the checkpoint's mesh."""
    notes, equations = frame.notes, recorder.problem.equations
    if notes.get("fingerprint", recorder.writer.fingerprint) != recorder.writer.fingerprint:
        raise InputError(
            f"{frame.path}: its mesh could not be made again, as can happen with another Gmsh. "
            f'Start a new run from this state with initial = "{recorder.path}".'
        )
    recorder.arrival.restore(notes.get("arrival", {}))
    places = recorder.writer.places[equations.space.numbering.owned]
    with together(recorder.comm):
        history = recorder.path / "history.csv"
        if not history.exists() or history.stat().st_size < notes["history"]:
            raise InputError(f"{history}: is missing or cut short. Copy result folders whole.")
        state = np.array([frame[name][places] for name in equations.names])
        reference = None
        if "pace" in notes.get("mesh", ()):
            reference = np.array([frame[f"reference:{n}"][places] for n in equations.names])
        for name, times in recorder.arrival.times.items():
            times[:] = frame[f"arrival:{name}"][places]
    recorder.arrival.observe(frame.time, state)
    return Checkpoint(frame.time, state, notes, reference)


def flatten(value: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys and their values, less paths, since folders may be moved."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            if key not in PATH_KEYS or prefix.count(".") < 2 or prefix.startswith("events."):
                yield from flatten(item, f"{prefix}{key}.")
    elif prefix != "initial.":
        yield prefix[:-1], value


def changed_keys(stored: Mapping[str, Any], plan: Mapping[str, Any]) -> list[str]:
    """Those in which the plan of a sweep or a fit differs from one that was `stored` as JSON."""
    old, new = (dict(flatten(each)) for each in (stored, json.loads(json.dumps(plan))))
    return [key.removeprefix("scenario.") for key in {**old, **new} if old.get(key) != new.get(key)]


def _same(key: str, old: Any, new: Any) -> bool:
    summed = key.startswith("domain.") or key.endswith("(its data)")
    if summed and isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-10)
    return old == new
