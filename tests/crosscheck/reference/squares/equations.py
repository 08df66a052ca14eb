"""The rate of change of every species in every cell. A new mechanism goes here."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..formulas import evaluate
from .grid import Grid
from .inputs import Inputs

# The complex step gives derivatives to round-off.
_IMAGINARY_STEP = 1e-30


class Fluxes(NamedTuple):
    """Through a face: forward × first − backward × second. In by a wall: inflow − loss × cell."""

    forward: np.ndarray
    backward: np.ndarray
    inflow: np.ndarray
    loss: np.ndarray


class Equations:
    """A state has a row for each species, and a column for each cell.

    Movement and boundary conditions are linear: they may depend on place and time alone.
    """

    def __init__(self, tables, layout, files, level, decay=0.0):
        self.tables, self.layout, self.level = tables, layout, level
        self.species = list(tables["species"])
        self.grid = grid = Grid(layout, tables["domain"], level, decay)
        self._cells = Inputs(tables, files, grid.cells)
        self._walls = Inputs(tables, files, grid.walls, grid.cells.centres[:, grid.wall_cell])
        self._fences = {}
        for name, line in tables["domain"].get("lines", {}).items():  # each is across the x axis
            faces, boxes = grid.faces_at(line["at"] if "at" in line else line["points"][0][0])
            self._fences[name] = faces, Inputs(tables, files, boxes)
        self._conditions = {name: self._conditions_of(name) for name in self.species}
        self._changing = [name for name in self.species if self._fluxes_change(name)]
        self._time, self._names = 0.0, self._cells.at(0.0)
        self.regions = {name: self._names[name] for name in tables["domain"].get("regions", ())}
        self._fluxes = {name: self._fluxes_of(name) for name in self.species}

    def _conditions_of(self, name):
        """The faces, kind and datum of each. A later one overrides an earlier one."""
        places = {"all": "1", "left": "x < 1e-9"} | self.tables["domain"].get("boundaries", {})
        boundary, names = self.tables.get("boundary", {}), self._walls.at(0.0)
        return [
            (evaluate(place, names) > 0, kind, datum)
            for wall, place in places.items()
            for kind, datum in boundary.get(wall, {}).get(name, {}).items()
        ]

    def _permeabilities(self, name):
        """The faces, inputs and formula of each fence that hinders this species."""
        for fence, (faces, inputs) in self._fences.items():
            if condition := self.tables["boundary"][fence].get(name):
                yield faces, inputs, condition["permeability"]

    def _fluxes_change(self, name):
        terms = self.tables["species"][name]
        formulas = [terms.get(key, 0) for key in ("diffusion", "motility", "preference", "taxis")]
        formulas += terms.get("velocity", [])
        formulas += [datum for _, _, datum in self._conditions[name]]
        formulas += [formula for _, _, formula in self._permeabilities(name)]
        return any(map(self._cells.changes, formulas))

    def _go_to(self, t):
        if t != self._time:
            self._time, self._names = t, self._cells.at(t)
            self._fluxes |= {name: self._fluxes_of(name) for name in self._changing}

    def _in_cells(self, formula, names=None):
        return np.broadcast_to(evaluate(formula, names or self._names), self.grid.volumes.shape)

    def _fluxes_of(self, name):
        """Diffusion evens out u/k, and two half cells and a fence resist it in series.

        Motility has k = 1/ρ. Taxis has k = exp(ψ/D), for which D must be uniform.
        """
        grid, terms = self.grid, self.tables["species"][name]
        if "motility" in terms:
            spread = self._in_cells(terms["motility"])
            preference = 1 / spread
        else:
            spread = self._in_cells(terms["diffusion"])
            preference = self._in_cells(terms.get("preference", 1))
        if "taxis" in terms:
            assert np.ptp(spread) == 0
            preference = preference * np.exp(self._in_cells(terms["taxis"]) / spread)
        velocity = np.array([evaluate(part, self._names) for part in terms.get("velocity", [0, 0])])
        resistance = 1 / (2 * spread * preference)
        first = grid.first_width * resistance[grid.first]
        second = grid.second_width * resistance[grid.second]
        for faces, inputs, formula in self._permeabilities(name):  # k must not jump at a fence
            permeability = evaluate(formula, inputs.at(self._time))
            second[faces] += 1 / (permeability * preference[grid.second[faces]])
        speed = velocity[grid.axis]  # it carries the density that diffusion would give the face
        return Fluxes(
            (1 / preference[grid.first] + speed * second) / (first + second),
            (1 / preference[grid.second] - speed * first) / (first + second),
            *self._through_walls(name, spread[grid.wall_cell], velocity),
        )

    def _through_walls(self, name, spread, velocity):
        grid, names = self.grid, self._walls.at(self._time)
        conductance = 2 * spread / grid.wall_width
        inward = conductance - grid.outward * velocity[grid.wall_axis]
        inflow = loss = np.zeros(len(spread))
        for faces, kind, formula in self._conditions[name]:
            datum = evaluate(formula, names)
            if kind == "dirichlet":
                gained, lost = inward * datum, conductance
            elif kind == "robin":
                gained, lost = 0, conductance * spread * datum / (inward + spread * datum)
            else:
                gained, lost = datum, 0
            inflow, loss = np.where(faces, gained, inflow), np.where(faces, lost, loss)
        return inflow, loss

    def _with(self, state):
        return self._names | dict(zip(self.species, state, strict=True))

    def _reactions(self, state):
        names, species = self._with(state), self.tables["species"].values()
        return np.array([self._in_cells(terms.get("reaction", 0), names) for terms in species])

    def initial(self):
        self._go_to(0.0)
        return np.array([self._in_cells(self.tables["initial"][name]) for name in self.species])

    def after(self, event, t, state):
        self._go_to(t)
        names = self._with(state)
        return np.array([self._in_cells(event["set"].get(n, n), names) for n in self.species])

    def rates(self, t, state):
        self._go_to(t)
        grid, rates = self.grid, self._reactions(state)
        for rate, u, flux in zip(rates, state, self._fluxes.values(), strict=True):
            through = flux.forward * (grid.of_first @ u) - flux.backward * (grid.of_second @ u)
            rate += grid.from_faces @ through
            rate += grid.from_walls @ (flux.inflow - flux.loss * u[grid.wall_cell])
        return rates

    def jacobian_blocks(self, t, state):
        """Block [i][j] is the derivative of species i's rate in species j."""
        self._go_to(t)
        grid, blocks = self.grid, [[] for _ in state]
        for push in np.identity(len(state)):
            slopes = self._reactions(state + 1j * _IMAGINARY_STEP * push[:, None]).imag
            for row, slope in zip(blocks, slopes, strict=True):
                row.append(sparse.diags(slope / _IMAGINARY_STEP))
        for n, flux in enumerate(self._fluxes.values()):
            through = sparse.diags(flux.forward) @ grid.of_first
            through -= sparse.diags(flux.backward) @ grid.of_second
            blocks[n][n] += grid.from_faces @ through - sparse.diags(grid.from_walls @ flux.loss)
        return blocks

    def jacobian(self, state):
        return sparse.bmat(self.jacobian_blocks(0.0, state), format="csc")
