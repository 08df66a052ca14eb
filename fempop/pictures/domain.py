"""The picture of a domain: its cells, and its regions and boundaries by name."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from fempop.domain.arrays import exterior
from fempop.pictures.maps import furnish
from fempop.pictures.painter import VIEW
from fempop.pictures.style import panels
from fempop.storage.reader import StoredResult

_PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294", "#8c510a")
_GROUND = "#f3f3f0"
_INK = "#333333"
_MOST_NAMES = 24


class _Group(NamedTuple):
    name: str
    members: NDArray[np.bool_]
    colour: Any


class _Mesh(NamedTuple):
    points: NDArray
    cells: NDArray
    facets: NDArray
    regions: list[_Group]
    boundaries: list[_Group]


def domain(result: StoredResult) -> Figure:
    about = result.summary["domain"]
    if "patches" in about:
        return _network(about["patches"], result.cells if about["links"] else np.empty((0, 2), int))
    mesh = _read(result)
    figure = (_interval, _plane, _solid)[about["dimension"] - 1](mesh, about)
    title = f"{result.summary['name']}: {about['cells']:,} cells"
    if "periodic" in about:
        title += f", periodic in {' and '.join('xyz'[axis] for axis in about['periodic'])}"
    figure.suptitle("\n".join(filter(None, [title, about.get("crs_name")])))
    if about["dimension"] > 1 and (handles := list(_key(mesh, about))):
        figure.legend(handles=handles[:_MOST_NAMES], loc="outside right center")
    return figure


def _read(result: StoredResult) -> _Mesh:
    import meshio

    saved, about = meshio.read(result.directory / "exported.vtu"), result.summary["domain"]
    groups: dict[str, list[_Group]] = {"region": [], "boundary": []}
    for block, (kind, key) in enumerate([("region", "regions"), ("boundary", "boundaries")]):
        sizes = about.get(key, {}) | (about.get("lines", {}) if block else {})
        for index, name in enumerate(sizes):
            # Regions are pale, and take their colours from the other end.
            shade = np.array(to_rgb(_PALETTE[(index if block else 2 - index) % len(_PALETTE)]))
            members = saved.cell_data[f"{kind}:{name}"][block] > 0
            groups[kind].append(_Group(name, members, shade if block else 0.45 * shade + 0.55))
        groups[kind].sort(key=lambda group: -group.members.sum())  # so that none is hidden
    cells, facets = (block.data for block in saved.cells)
    return _Mesh(saved.points[:, : about["dimension"]], cells, facets, *groups.values())


def _key(mesh: _Mesh, about: Mapping[str, Any]) -> Iterator[Artist]:
    for name, _, colour in mesh.boundaries:
        kind = "line" if name in about.get("lines", ()) else "boundary"
        yield Line2D([], [], color=colour, linewidth=2.5, label=f"{kind} {name}")
    for name, _, colour in mesh.regions:
        yield Patch(facecolor=colour, label=f"region {name}")


def _colours(count: int, groups: list[_Group]) -> NDArray:
    colours = np.tile(to_rgb(_GROUND), (count, 1))
    for _, members, colour in groups:
        colours[members] = colour
    return colours


def _interval(mesh: _Mesh, about: Mapping[str, Any]) -> Figure:
    figure, ((axes,),) = panels(1, 1, 8, 1.7 + 0.35 * len(mesh.regions))
    x = mesh.points[:, 0]
    axes.hlines(np.zeros(len(mesh.cells)), *x[mesh.cells].T, _INK, linewidth=1)
    if len(x) <= 500:
        axes.plot(x, 0 * x, "|", color=_INK, markeredgewidth=0.5)
    for row, (_, members, colour) in enumerate(mesh.regions, 1):
        axes.hlines(np.full(members.sum(), -row), *x[mesh.cells[members]].T, colour, linewidth=10)
    ends: dict[float, list[str]] = {}
    for name, members, _ in mesh.boundaries:
        for end in x[mesh.facets[members, 0]]:
            ends.setdefault(end, []).append(name)
    for end, names in ends.items():
        axes.plot(end, 0, "o", color=_PALETTE[0])
        axes.annotate(", ".join(names), (end, 0), (0, 8), textcoords="offset points", ha="center")
    labels = ["nodes", *(f"region {group.name}" for group in mesh.regions)]
    axes.set_yticks(-np.arange(len(labels)), labels)
    axes.set(xlabel="x", ylim=(0.4 - len(labels), 1))
    axes.spines["left"].set_visible(False)
    return figure


def _plane(mesh: _Mesh, about: Mapping[str, Any]) -> Figure:
    points, cells = mesh.points, mesh.cells
    aspect = float(np.clip(np.divide(*np.ptp(points, axis=0)), 0.5, 3))
    figure, ((axes,),) = panels(1, 1, 6 * aspect**0.5 + 2.8, 6 / aspect**0.5 + 1.1)
    colours = _colours(len(cells), mesh.regions)
    # Edges too fine to tell apart would only darken the picture.
    width = min(0.5, 25 / len(cells) ** 0.5)
    edges = 0.55 * colours if width > 0.06 else colours
    axes.add_collection(
        PolyCollection(
            points[cells], facecolors=colours, edgecolors=edges, linewidths=width, rasterized=True
        )
    )

    def trace(facets: NDArray, colour: Any, width: float) -> None:
        axes.add_collection(
            LineCollection(points[facets], colors=[colour], linewidths=width, capstyle="round")
        )  # type: ignore[arg-type]

    for _, members, colour in mesh.regions:
        trace(exterior(cells[members]), (colour - 0.55).clip(0) / 0.45, 0.8)
    trace(mesh.facets, _INK, 0.7)
    under = np.zeros(len(mesh.facets))
    for _, members, _ in mesh.boundaries:
        under += members
    for _, members, colour in mesh.boundaries:
        # Where boundaries coincide, the lower one is wider, so that both show.
        for layers in np.unique(under[members]):
            trace(mesh.facets[members & (under == layers)], colour, 2.2 * min(layers, 3) - 0.7)
        under -= members
    axes.set(xlabel="x", ylabel="y")
    axes.set_aspect(1, adjustable="box" if "crs" in about else "datalim")
    axes.autoscale_view()
    if "crs" in about:
        furnish(axes, about["crs"])
    return figure


def _solid(mesh: _Mesh, about: Mapping[str, Any]) -> Figure:
    figure, (row,) = panels(1, 3, 13, 4.6)
    points = mesh.points - (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
    colours = _colours(len(mesh.facets), mesh.boundaries)
    _project(row[0], points, VIEW, mesh.facets, colours, "seen from +x, +y, +z")
    _project(row[1], points, VIEW * [[-1], [1], [-1]], mesh.facets, colours, "seen from −x, −y, −z")
    kept = ~(points[mesh.cells].mean(axis=1) > 0).all(axis=1)
    kept |= not kept.any()
    shades, kind = np.unique(_colours(len(kept), mesh.regions)[kept], axis=0, return_inverse=True)
    skins = [exterior(mesh.cells[kept][kind == n]) for n in range(len(shades))]
    colours = np.repeat(shades, list(map(len, skins)), axis=0)
    _project(
        row[2], points, VIEW, np.concatenate(skins), colours, "regions, with a corner cut away"
    )
    return figure


def _project(
    axes: Axes, points: NDArray, view: NDArray, facets: NDArray, colours: NDArray, title: str
) -> None:
    corners = (points @ view.T)[facets]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    colours = colours * (
        0.7 + 0.3 * np.abs(normals[:, 2:]) / np.linalg.norm(normals, axis=1, keepdims=True)
    )
    order = np.argsort(corners[:, :, 2].mean(axis=1))
    axes.add_collection(
        PolyCollection(
            corners[order, :, :2],
            facecolors=colours[order],
            edgecolors=0.7 * colours[order],
            linewidths=min(0.4, 15 / len(facets) ** 0.5),
            rasterized=True,
        )
    )
    axes.set(aspect=1, title=title)
    axes.autoscale_view()
    axes.set_axis_off()


def _network(count: int, links: NDArray) -> Figure:
    figure, ((axes,),) = panels(1, 1, 5, 5)
    turn = 2 * np.pi * np.arange(count) / count
    places = np.column_stack([np.sin(turn), np.cos(turn)])
    axes.add_collection(LineCollection(list(places[links]), colors=_INK, linewidths=0.7))
    axes.scatter(*places.T, s=min(500, 15000 / count), color=_PALETTE[5], zorder=2)
    for index, place in enumerate(places if count <= 40 else ()):
        axes.annotate(str(index), place, ha="center", va="center")
    axes.set(aspect=1, xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), title=f"{count:,} patches")
    axes.set_axis_off()
    return figure
