"""The value of every name of a scenario, as its mean over each cell or wall face."""

import numpy as np

from ..formulas import evaluate, names_in

# Cells are no wider than a smooth feature, so that this rule is exact to about 1e-5.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# The lines of an ESRI ASCII grid before its values.
_HEADER_LINES = 5


class Inputs:
    """Every jump lies on a grid line, so regions and maps are constant within a box."""

    def __init__(self, tables, files, boxes, within=None):
        """Regions and maps are read at the points `within`: for a wall, just inside it."""
        x, y = boxes.centres[:, None] + boxes.widths[:, None] * _NODES[:, None] / 2
        self._points = {"x": x[:, None], "y": y[None]}
        within = boxes.centres if within is None else within
        self._names = dict(zip("xy", boxes.centres, strict=True))
        for name, region in tables["domain"].get("regions", {}).items():
            self._names[name] = _in_region(region, within)
        self._timed = {}
        for name, formula in tables.get("parameters", {}).items():
            if isinstance(formula, dict):
                self._names[name] = _from_map(files[formula["raster"]], within)
            elif self.changes(formula):
                self._timed[name] = formula
            else:
                self._names[name] = self._mean(formula, self._names)

    def changes(self, formula):
        return not names_in(formula).isdisjoint({"t", *self._timed})

    def at(self, t):
        names = {**self._names, "t": t}
        for name, formula in self._timed.items():
            names[name] = self._mean(formula, names)
        return names

    def _mean(self, formula, names):
        if names_in(formula).isdisjoint("xy"):
            return evaluate(formula, names)
        values = evaluate(formula, names | self._points)
        values = np.broadcast_to(values, (len(_NODES), len(_NODES), values.shape[-1]))
        return np.einsum("i,j,ijk->k", _WEIGHTS / 2, _WEIGHTS / 2, values)


def _in_region(region, points):
    """An interval or a rectangle."""
    (corners,) = region.values()
    low, high = np.reshape(corners, (2, -1, 1))
    return 1.0 * np.all((low < points[: len(low)]) & (points[: len(low)] < high), axis=0)


def _from_map(text, points):
    """An ESRI ASCII grid whose corner is at the origin, and whose pixels are the squares."""
    lines = text.splitlines()
    side = float(dict(line.split() for line in lines[:_HEADER_LINES])["cellsize"])
    column, row = (points // side).astype(int)
    return np.loadtxt(lines[_HEADER_LINES:], ndmin=2)[::-1][row, column]
