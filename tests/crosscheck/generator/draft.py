"""A scenario under construction, written once for lines, strips and disks."""

import math

from .dice import rounded

# Regions start and end at multiples of 1/20 of the domain, which are faces of the reference grids.
DIVISIONS = 20


class Draft:
    """In formulas, `s` is the distance along the domain, from 0 to `L`.

    Numbers go in as parameters, so that many cases share one compiled form.
    """

    def __init__(self, dice, study, geometry):
        self.dice, self.study, self.geometry = dice, study, geometry
        self.parameters = {"L": 1.0, "s": "hypot(x, y)" if geometry == "disk" else "x"}
        self.species, self.fields, self.boundary, self.initial = {}, {}, {}, {}
        self.regions, self.arguments, self.features = {}, {}, [geometry]
        self.width = rounded(dice.logarithmic(0.1, 3))
        """The width of a front, √(D/r), for a typical species."""
        self.shortest = math.inf
        """The shortest length that a mesh has to resolve."""
        self.ceilings, self.lines, self.events = {}, {}, {}
        self.wraps = False
        """Whether a strip must be periodic across its width."""
        self.end = None

    @property
    def length(self):
        return self.parameters["L"]

    @length.setter
    def length(self, value):
        self.parameters["L"] = rounded(value)
        self.resolve(value / math.pi)

    @property
    def plane(self):
        return self.geometry in ("strip", "disk")

    @property
    def walls(self):
        return {"ring": [], "disk": ["outer"]}.get(self.geometry, ["left", "right"])

    @property
    def asks_eigenvalues(self):
        return self.study in ("stability", "threshold")

    def set(self, **numbers):
        self.parameters |= {name: rounded(value) for name, value in numbers.items()}

    def number(self, stem, value):
        """The name of a new parameter with this value."""
        name = f"{stem}{len(self.parameters)}"
        self.set(**{name: value})
        return name

    def note(self, feature):
        if feature not in self.features:
            self.features.append(feature)

    def resolve(self, length):
        self.shortest = min(self.shortest, length)

    def vector(self, speed):
        """A velocity along the domain. On a disk it grows from nothing at the centre."""
        if self.geometry == "disk":
            return [f"({speed})*x/L", f"({speed})*y/L"]
        return [speed, 0] if self.plane else [speed]

    def wave(self, most):
        """A cosine of up to `most` periods that fits the domain, and is smooth on a disk."""
        periods = self.dice.pick(range(1, most + 1)) / (1 if self.geometry == "ring" else 2)
        self.resolve(self.length / (2 * math.pi * periods))
        phase = 0 if self.geometry == "disk" else self.dice.between(0.3, 2.8)
        return f"cos(2*pi*{periods}*s/L + {phase})"

    def region(self, name):
        first = 0 if self.geometry == "disk" else self.dice.pick(range(2, DIVISIONS // 2))
        last = first + self.dice.pick(range(3, DIVISIONS // 2))
        start, stop = (f"{n / DIVISIONS}*L" for n in (first, last))
        self.regions[name] = {
            "disk": {"disk": [0, 0, stop]},
            "strip": {"rectangle": [start, "-L", stop, "2*L"]},
        }.get(self.geometry, {"interval": [start, stop]})
        self.note("region")
        return name

    def condition(self, wall, name, kind, value):
        self.boundary.setdefault(wall, {})[name] = {kind: value}
        self.note(kind)
