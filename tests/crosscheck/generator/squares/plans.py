"""Domains made of squares, and the ways of describing them to fempop. Lengths are in squares."""

from typing import NamedTuple

# Rows from y = 0 upward.
PLANS = {
    "room": ("###", "###"),
    "channel": ("###",),
    "corner": ("##", "#."),
    "corridor": ("####", "#..#"),
    "door": ("##.#", "####", "##.#"),
    "hole": ("###", "#.#", "###"),
    "bend": ("###.", "..##"),
    "line": ("#####",),
    "ring": ("###",),
}


class Wall(NamedTuple):
    """One side of a square. The domain is on its left, going from `start` to `stop`."""

    start: tuple[int, int]
    stop: tuple[int, int]

    @property
    def axis(self):
        """The one along which it runs."""
        return int(self.start[0] == self.stop[0])

    @property
    def low(self):
        return min(self.start, self.stop)


def walls(squares):
    sides = []
    for i, j in squares:
        corners = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
        sides += [Wall(corners[n - 1], corners[n]) for n in range(4)]
    return [side for side in sides if Wall(side.stop, side.start) not in sides]


def rings(squares):
    """The corners of the outline, and then of each hole."""
    following, found = dict(walls(squares)), []
    while following:
        ring = [min(following)]
        while (point := following.pop(ring[-1])) != ring[0]:
            ring.append(point)
        found.append([ring[n - 1] for n in range(len(ring)) if _turn(ring, n - 1)])
    return found


def inward_corners(squares):
    return [p for ring in rings(squares) for n, p in enumerate(ring) if _turn(ring, n) < 0]


def _turn(ring, n):
    (ax, ay), (bx, by), (cx, cy) = ring[n - 1], ring[n], ring[(n + 1) % len(ring)]
    return (bx - ax) * (cy - by) - (by - ay) * (cx - bx)


def mesh_file(squares, side, divisions):
    """Right triangles with no groups, in Gmsh's format 2.2."""
    numbers, triangles = {}, []
    for i, j in squares:
        for n in range(divisions**2):
            x, y = i * divisions + n // divisions, j * divisions + n % divisions
            corners = [(x, y), (x + 1, y), (x + 1, y + 1), (x, y + 1)]
            a, b, c, d = (numbers.setdefault(point, len(numbers) + 1) for point in corners)
            triangles += [(a, b, c), (a, c, d)] if (x + y) % 2 else [(a, b, d), (b, c, d)]
    nodes = [
        f"{n} {x * side / divisions} {y * side / divisions} 0" for (x, y), n in numbers.items()
    ]
    cells = [f"{n} 2 2 0 1 {a} {b} {c}" for n, (a, b, c) in enumerate(triangles, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    return "".join(
        f"{line}\n" for line in [*lines, "$Elements", len(cells), *cells, "$EndElements"]
    )


def map_file(rows, side):
    """An ESRI ASCII grid with a pixel for each square, from rows that go upward."""
    header = f"ncols {len(rows[0])}\nnrows {len(rows)}\nxllcorner 0\nyllcorner 0\ncellsize {side}\n"
    return header + "".join(" ".join(map(str, row)) + "\n" for row in reversed(rows))
