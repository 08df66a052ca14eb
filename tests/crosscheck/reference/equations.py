"""The rate of change of every species in every cell. A new mechanism goes here."""

import numpy as np
from scipy import sparse

from .fields import field_map
from .formulas import constants_of, evaluate, names_in
from .grid import Grid

# Initial data are averaged over this many points of a cell, so a narrow release keeps its mass.
_INITIAL_SAMPLES = 16
# The complex step gives derivatives to round-off, and exact zeros where there is no dependence.
_IMAGINARY_STEP = 1e-30
# A cell feels only its two neighbours, so every third cell can be perturbed at once.
_COLOURS = 3


def _mean(values):
    return (values[1:] + values[:-1]) / 2


class Equations:
    """A state has a row for each species, and a column for each cell."""

    def __init__(self, tables, cells):
        species = {
            name: terms | {"diffusion": terms["diffusion"][0][0]}
            if isinstance(terms.get("diffusion"), list)
            else terms
            for name, terms in tables["species"].items()
        }
        tables = {**tables, "species": species}
        self.tables, self.species = tables, list(tables["species"])
        self.shape = (len(self.species), cells)
        self.constants = constants_of(tables)
        self.grid = grid = Grid(tables["domain"], self.constants, cells)
        self.fields = {
            name: field_map(field, grid, self.constants)
            for name, field in tables.get("fields", {}).items()
        }
        parameters = tables.get("parameters", {}).values()
        self._seasonal = any("t" in names_in(formula) for formula in parameters)
        self._steady_names = self._parameters(grid.points, 0.0)
        boundary = tables.get("boundary", {})
        self._fences = {
            name: (tables["domain"]["lines"][line]["region"], condition["permeability"])
            for line in tables["domain"].get("lines", ())
            for name, condition in boundary[line].items()
        }
        self._conditions = {
            end: {**boundary.get("all", {}), **boundary.get(wall, {})}
            for wall, end in grid.walls.items()
        }

    def _parameters(self, x, t):
        names = {**self.grid.position(x), "t": t}
        for name, formula in self.tables.get("parameters", {}).items():
            names[name] = evaluate(formula, names)
        return names

    def initial(self):
        offsets = (np.arange(_INITIAL_SAMPLES) + 0.5) / _INITIAL_SAMPLES - 0.5
        x = self.grid.centres[:, None] + self.grid.step * offsets
        names, weights = self._parameters(x, 0.0), x if self.grid.shape == "disk" else 1 + 0 * x
        values = [evaluate(self.tables["initial"][name], names) for name in self.species]
        return np.array([(weights * v).sum(axis=1) / weights.sum(axis=1) for v in values])

    def _at_points(self, formula, names):
        value = evaluate(formula, names)
        return value if np.ndim(value) else np.full(len(self.grid.points), value)

    def _names(self, t, state, frozen=None):
        """The value of every name at the grid's points. Fields may be `frozen` at other names'."""
        names = self._parameters(self.grid.points, t) if self._seasonal else {**self._steady_names}
        names["t"] = t
        for name, values in zip(self.species, state, strict=True):
            names[name] = self.grid.extend(values)
            for end, conditions in self._conditions.items():
                if "dirichlet" in conditions.get(name, ()):
                    names[name][end] = self._at_points(conditions[name]["dirichlet"], names)[end]
        for name, (source, apply) in self.fields.items():
            if frozen:
                names[name] = frozen[name]
            else:
                names[name] = self.grid.extend(apply(self._at_points(source, names)))
        return names

    def _flux(self, name, names):
        """Through each face, to the right."""
        terms, u, gradient = self.tables["species"][name], names[name], self.grid.gradient
        flux = np.zeros(len(u) - 1, dtype=u.dtype)
        if "diffusion" in terms:  # the harmonic mean is right where D jumps at a face
            k = self._at_points(terms.get("preference", 1), names)
            if self._jumps(terms.get("taxis", 0)):  # then D is constant, and u ∝ exp(ψ/D) at rest
                k = np.exp(
                    self._at_points(terms["taxis"], names) / evaluate(terms["diffusion"], names)
                )
            flux -= gradient(u / k) / _mean(1 / (k * evaluate(terms["diffusion"], names)))
        if "motility" in terms:
            flux -= gradient(u * evaluate(terms["motility"], names))
        if "taxis" in terms and not self._jumps(terms["taxis"]):
            movers = _mean(u * evaluate(terms.get("sensitivity", 1), names))
            flux += movers * gradient(self._at_points(terms["taxis"], names))
        if isinstance(terms.get("velocity"), str):
            flux += _mean(u) * gradient(names[terms["velocity"]])
        elif "velocity" in terms:
            flux += _mean(u * evaluate(terms["velocity"][0], names))
        if name in self._fences:
            region, formula = self._fences[name]
            faces, rates = np.diff(names[region]) != 0, self._at_points(formula, names)
            # Half a cell on each side is in series with the fence.
            halves = _mean(rates / evaluate(terms["diffusion"], names)) * self.grid.step
            flux[faces] = (-np.diff(rates * u) / (1 + halves))[faces]
        for end, conditions in self._conditions.items():
            condition = conditions.get(name, {"flux": 0})
            if "dirichlet" not in condition:
                flux[end] = (1 if end == 0 else -1) * self._inflow(name, condition, names)[end]
        return flux

    def _jumps(self, formula):
        return not names_in(formula).isdisjoint(self.grid.regions)

    def _inflow(self, name, condition, names):
        if "flux" in condition:
            return self._at_points(condition["flux"], names)
        terms = self.tables["species"][name]
        spread = sum(evaluate(terms.get(key, 0), names) for key in ("diffusion", "motility"))
        return -spread * evaluate(condition["robin"], names) * names[name]

    def rates(self, t, state, frozen=None):
        names, rates = self._names(t, state, frozen), np.empty_like(state)
        for row, (name, terms) in enumerate(self.tables["species"].items()):
            reaction = self._at_points(terms.get("reaction", 0), names)[1:-1]
            rates[row] = reaction - self.grid.divergence(self._flux(name, names))
        return rates

    def after(self, event, t, state):
        names, state = self._names(t, state), state.copy()
        for name, formula in event["set"].items():
            state[self.species.index(name)] = self._at_points(formula, names)[1:-1]
        return state

    def _slopes(self, t, state, row, cells, frozen=None):
        pushed = state.astype(complex)
        pushed[row, cells] += 1j * _IMAGINARY_STEP
        return self.rates(t, pushed, frozen).imag / _IMAGINARY_STEP

    def local_jacobian(self, t, state):
        """With the fields held still. Unknowns are numbered as in `state.T.ravel()`."""
        (count, n), frozen = self.shape, self._names(t, state)
        if self.grid.periodic and n % _COLOURS:
            raise ValueError(f"a periodic grid needs a multiple of {_COLOURS} cells")
        cells, entries = np.arange(n), []
        for colour in range(_COLOURS):
            pushed = (cells + (colour - cells + 1) % _COLOURS - 1) % n  # each cell's nearest
            for column in range(count):
                slopes = self._slopes(t, state, column, slice(colour, None, _COLOURS), frozen)
                row, cell = np.nonzero(slopes)
                entries.append(
                    (slopes[row, cell], cell * count + row, pushed[cell] * count + column)
                )
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csc_matrix((values, (rows, columns)), shape=(state.size, state.size))

    def jacobian(self, state):
        if not self.fields:
            return self.local_jacobian(0.0, state)
        count, n = self.shape
        columns = [self._slopes(0.0, state, j, i).T.ravel() for i in range(n) for j in range(count)]
        return sparse.csc_matrix(np.array(columns).T)

    def conserved_count(self):
        """How many species only move, and so keep their totals."""
        leaky = {name for conditions in self._conditions.values() for name in conditions}
        species = self.tables["species"]
        return sum("reaction" not in species[name] and name not in leaky for name in species)
