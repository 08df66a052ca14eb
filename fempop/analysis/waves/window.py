"""A stretch of an endless line that travels with a front."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from fempop.arrays import Floats, Mask, Owned
from fempop.discretisation.discrete import DiscreteProblem
from fempop.scenario.table import is_list

_LEVEL = 0.3
"""A front is where a species last differs from the state ahead by this share of its most."""
_END = 5
"""One part in so many, at each end, must be level."""


class Profile(NamedTuple):
    """Places are measured from the front, and rise toward the land ahead."""

    places: Floats
    values: Floats

    @property
    def size(self) -> float:
        """Of a cell."""
        return float(np.ptp(self.places) / (len(self.places) - 1))

    @property
    def behind(self) -> float:
        return -float(self.places[0])

    @property
    def ahead(self) -> float:
        return float(self.places[-1])

    @property
    def departures(self) -> Floats:
        """From the state ahead."""
        return np.abs(self.values - self.values[:, -1:])

    def at(self, places: Floats) -> Floats:
        return np.array([np.interp(places, self.places, row) for row in self.values])

    def regridded(self, behind: float, ahead: float, size: float) -> "Profile":
        places = size * np.arange(-round(behind / size), round(ahead / size) + 1, dtype=np.float64)
        return Profile(places, self.at(places))

    def averaged(self, places: Floats) -> "Profile":
        """Its means over the cells round these evenly spaced places, so that no release is lost."""
        size, end = places[1] - places[0], self.values[:, -1:]
        edges = np.append(places, places[-1] + size) - size / 2
        points = np.union1d(edges, self.places)[::-1]
        amounts = cumulative_trapezoid(self.at(points) - end, points, initial=0)[:, ::-1]
        return Profile(places, end + np.diff(amounts[:, points[::-1].searchsorted(edges)]) / size)

    def position(self, rows: Mask | slice = slice(None)) -> float:
        departures = self.departures[rows]
        tops = departures.max(axis=1, keepdims=True)
        shares = (departures / np.where(tops > 0, tops, 1)).max(axis=0)
        last = np.flatnonzero(shares >= _LEVEL)[-1]
        return float(np.interp(-_LEVEL, -shares[last : last + 2], self.places[last : last + 2]))

    def unevenness(self, units: Floats) -> tuple[float, float]:
        """The greatest change in any species near the end behind, and near the end ahead."""
        back = self.places < self.places[0] * (1 - 1 / _END)
        front = self.places > self.places[-1] * (1 - 1 / _END)
        first, second = (
            np.max(np.ptp(self.values[:, part], axis=1) / units) for part in (back, front)
        )
        return float(first), float(second)


def along_line(problem: DiscreteProblem, x: Owned) -> Profile:
    """The species of a state on an interval, from left to right, on every rank."""
    space, comm = problem.space, problem.comm
    places = np.concatenate(comm.allgather(space.inner_points()[space.numbering.owned, 0]))
    values = np.hstack(comm.allgather(x[: problem.equations.species_count]))
    order = np.argsort(places)
    return Profile(places[order], values[:, order])


def carried(old: DiscreteProblem, x: Owned, new: DiscreteProblem) -> Owned:
    """A state on another mesh of the same periodic interval."""
    profile, space, state = along_line(old, x), new.space, np.zeros(new.equations.shape)
    for row, values in enumerate(profile.values):
        here = space.points[space.numbering.owned, 0]
        state[row] = np.interp(here, profile.places, values, period=space.measure)
    state[: len(profile.values)] = state[: len(profile.values)].clip(new.equations.least)
    return new.completed(0.0, state)


class Window:
    """The model on the places of a profile, with ends that let everything through.

    The land ahead lies toward `side`. There, the species in `held` have those values.
    """

    def __init__(
        self,
        base: DiscreteProblem,
        side: int,
        places: Floats,
        held: Mapping[str, float] | None = None,
        changes: Mapping[str, Any] | None = None,
    ) -> None:
        """With `held` it is seen from a frame that can move, and otherwise from the ground."""
        self.places, self._side, length = places, side, float(np.ptp(places))
        boundary: dict[str, dict[str, Any]] = {"left": {}, "right": {}}
        gradients = {field.name for field in base.model.fields if field.is_gradient}
        for species in base.model.species:
            velocity = species.table.get("velocity", 0)
            velocity = velocity[0] if is_list(velocity) else velocity
            if {part.name for part in species.velocity} - gradients:  # which vanish at the ends
                for end, sign in (("left", ""), ("right", "-")):
                    boundary[end][species.name] = {"flux": f"{sign}({velocity})*{species.name}"}
        ahead = boundary["right" if side > 0 else "left"]
        ahead |= {name: {"dirichlet": value} for name, value in (held or {}).items()}
        kernels = [field.name for field in base.model.fields if field.key == "average"]
        spec = base.spec.changed(
            {
                "domain": {
                    "shape": "interval",
                    "length": length,
                    "mesh_size": length / (len(places) - 1),
                },
                "boundary": boundary,
                "initial": {species.name: 0 for species in base.model.species},
                "probes": {},
                "arrival": {},
                "solver.degree": 1,
                **{f"fields.{name}.edge": "renormalise" for name in kernels},
                **(changes or {}),
            }
        )
        self.problem = base.rebuilt(spec=spec, domain=None, frame=() if held is None else (0,))

    def species(self, profile: Profile) -> Floats:
        space = self.problem.space
        x = space.points[space.numbering.owned, 0]
        places = self.places[0] + x if self._side > 0 else self.places[-1] - x
        return profile.at(places).clip(self.problem.equations.least)

    def state(self, profile: Profile, t: float = 0.0) -> Owned:
        x = np.zeros(self.problem.equations.shape)
        x[: len(profile.values)] = self.species(profile)
        return self.problem.completed(t, x)

    def profile(self, x: Owned) -> Profile:
        return Profile(self.places, along_line(self.problem, x).values[:, :: self._side])
