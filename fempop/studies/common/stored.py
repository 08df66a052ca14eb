"""Writes one of many states to a file of its own, from which another study can start."""

from typing import Any, NamedTuple

from fempop.arrays import Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.studies.common.orbits import clipped
from fempop.studies.common.session import Session

_MOST_PATCHES = 20
"""So many get a column each."""


class Stored(NamedTuple):
    path: str
    """Within the result's folder."""
    species: dict[str, Any]
    """As in a summary."""

    @property
    def columns(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for name, entry in self.species.items():
            found |= {f"{name}:{key}": entry[key] for key in ("total", "mean", "min", "max")}
            found |= {
                f"{name}:probe:{key}": value for key, value in entry.get("probes", {}).items()
            }
            patches = enumerate(entry.get("patches", ())[:_MOST_PATCHES])
            found |= {f"{name}:patch:{n}": value for n, value in patches}
        return found


def store_state(session: Session, problem: DiscreteProblem, label: str, x: Owned) -> Stored:
    recorder, equations, path = session.recorder, problem.equations, f"states/{label}.vtu"
    values = problem.outputs(0.0, clipped(equations, x))
    recorder.writer.write(recorder.path / path, 0.0, values)
    species = {name: values[name] for name in equations.names[: equations.species_count]}
    return Stored(path, recorder.statistics.describe(species))
