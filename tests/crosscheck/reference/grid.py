"""Equal cells along an interval, along a strip, or along the radius of a disk."""

import numpy as np

from .formulas import evaluate

_EXTENT = {"interval": "length", "rectangle": "width", "disk": "radius"}


class Grid:
    """`points` are the cells' centres with one more at each end: the wall, or the wrapped cell."""

    def __init__(self, domain, constants, cells):
        self.shape, self.cells = domain["shape"], cells
        self.length = evaluate(domain.get(_EXTENT[self.shape], 1), constants)
        periodic = domain.get("periodic", [])
        self.periodic = periodic is True or "x" in (periodic or [])
        self.step = self.length / cells
        faces = np.linspace(0, self.length, cells + 1)
        self.centres = (faces[1:] + faces[:-1]) / 2
        radial = self.shape == "disk"
        self.areas = faces if radial else np.ones(cells + 1)
        self.volumes = self.step * (self.centres if radial else np.ones(cells))
        self.shares = self.volumes / self.volumes.sum()
        self.walls = {} if self.periodic else {"outer": -1} if radial else {"left": 0, "right": -1}
        self.points = self.extend(self.centres)
        self.gaps = np.full(cells + 1, self.step)
        if not self.periodic:
            self.points[[0, -1]] = 0, self.length
            self.gaps[[0, -1]] /= 2
        self.regions = {
            name: self._span(region, constants)
            for name, region in domain.get("regions", {}).items()
        }

    @staticmethod
    def _span(region, constants):
        ((kind, numbers),) = region.items()
        numbers = [evaluate(number, constants) for number in numbers]
        if kind == "disk":
            return -numbers[2], numbers[2]
        return numbers[0], numbers[2 if kind == "rectangle" else 1]

    def extend(self, values):
        """From the centres to the `points`."""
        if self.periodic:
            first, last = values[-1], values[0]
        else:
            first, last = 1.5 * values[0] - 0.5 * values[1], 1.5 * values[-1] - 0.5 * values[-2]
        return np.concatenate([[first], values, [last]])

    def position(self, x):
        """The names that depend on position alone, along the x axis."""
        inside = {name: 1.0 * ((a < x) & (x < b)) for name, (a, b) in self.regions.items()}
        return {"x": x, "y": 0.0, **inside}

    def gradient(self, values):
        """From the `points` to the faces."""
        return (values[1:] - values[:-1]) / self.gaps

    def divergence(self, flux):
        """From the faces to the centres."""
        through = self.areas * flux
        return (through[1:] - through[:-1]) / self.volumes
