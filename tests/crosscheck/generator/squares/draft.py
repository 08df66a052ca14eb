"""A scenario under construction, and the marks that the reference solver needs for it."""

from ...reference.squares.layout import Layout
from ..dice import rounded
from . import plans

# The reference's cells at a corner that points into the domain, in squares.
_CORNER_CELL = 0.04


class Draft:
    """The features act on the species u. Methods take lengths in squares.

    Numbers go in as parameters, so that many cases share one compiled form.
    """

    def __init__(self, dice, seed, geometry):
        self.dice, self.seed, self.geometry = dice, seed, geometry
        self.side = dice.pick((0.25, 1, 1, 40, 1000))
        self.squares = Layout(plans.PLANS[geometry], self.side).squares
        self.dimension = 1 if geometry in ("line", "ring") else 2
        self.periodic = geometry in ("channel", "ring")
        self.spread = dice.logarithmic(0.7, 8)
        """The diffusion coefficient, in squares."""
        self.parameters = {"r": dice.between(1, 2), "D": rounded(self.spread * self.side**2)}
        self.movement, self.others = {"diffusion": "D"}, {}
        self.growth, self.sources, self.initial = "", "", {}
        """What is added to the growth rate and to the reaction; and the initial densities."""
        self.regions, self.boundaries, self.boundary, self.events = {}, {}, {}, {}
        self.lines = {}
        self.files, self.time, self.tables, self.features = {}, {}, {}, [geometry]
        self.switches, self._marks = [], ([], [])
        self._free_walls = [
            wall
            for wall in plans.walls(self.squares)
            if wall.axis < 1 + (not self.periodic) and wall.axis >= 2 - self.dimension
        ]
        for corner in plans.inward_corners(self.squares):
            for axis, place in enumerate(corner):
                self.mark(axis, place, _CORNER_CELL)

    @property
    def layout(self):
        marks = tuple(map(tuple, self._marks))
        return Layout(plans.PLANS[self.geometry], self.side, marks, tuple(self.switches))

    def length(self, squares):
        return round(squares * self.side, 9)

    def mark(self, axis, place, cell):
        ends = (0, len(plans.PLANS[self.geometry][0]))
        places = ends if self.periodic and axis == 0 and place in ends else [place]
        self._marks[axis].extend((self.length(each), self.length(cell)) for each in places)

    def define(self, stem, value):
        """The name of a new parameter."""
        name = next(f"{stem}{n}" for n in range(1, 99) if f"{stem}{n}" not in self.parameters)
        self.parameters[name] = value
        return name

    def number(self, stem, value):
        return self.define(stem, rounded(value))

    def take_wall(self):
        wall = self.dice.pick(self._free_walls)
        self._free_walls.remove(wall)
        return wall

    def add_file(self, name, text):
        self.files[f"{self.seed}-{name}"] = text
        return f"{self.seed}-{name}"
