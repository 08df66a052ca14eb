"""Paints values on a mesh of two or three dimensions into Matplotlib axes."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from numpy.typing import NDArray

from fempop.domain.arrays import exterior
from fempop.pictures.maps import draw_regions, furnish
from fempop.storage.frames import Frame
from fempop.storage.reader import StoredResult

_PIXELS = 900
VIEW = np.array([[-0.6, 0.8, 0], [-0.36, -0.27, 0.893], [0.714, 0.536, 0.45]])  # right, up, out


class Painter:
    """A solid is shown with its nearest corner cut away, so that its inside is seen."""

    def __init__(self, result: StoredResult) -> None:
        points: NDArray = result.points
        cells: NDArray = result.cells
        self.solid = points.shape[1] == 3
        self._result, self._crs = result, result.summary["domain"].get("crs")
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        if self.solid:
            kept = cells[~(points[cells].mean(axis=1) > middle).all(axis=1)]
            cells = exterior(kept if len(kept) else cells)
            points = (points - middle) @ VIEW.T
            cells = cells[np.argsort(points[cells, 2].mean(axis=1))]
        self.points, self.cells = points, cells
        self.lower, self.upper = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
        self.aspect = float(np.divide(*(self.upper - self.lower)))
        self._outline: Any = [] if self.solid else points[exterior(cells)]
        self._plotter: Any = None
        self._shown: Path | None = None

    def paint_frame(
        self, axes: Axes, frame: Frame, name: str, scale: ScalarMappable, labelled: bool = True
    ) -> None:
        """Paint a stored state on its own mesh, which may not be the last frame's."""
        if self._result.summary["domain"].get("adaptive") and frame.path != self._shown:
            self.points, self.cells, self._shown = frame.points[:, :2], frame.cells, frame.path
            if self._plotter is not None:
                self._surface.copy_from(self._make_surface())
        self.paint(axes, frame[name], scale, labelled)

    def _make_surface(self) -> Any:
        import pyvista

        points = np.zeros((len(self.points), 3))
        points[:, : self.points.shape[1]] = self.points
        points[:, :2] -= (self.lower + self.upper) / 2
        points /= (self.upper - self.lower).max()
        surface = pyvista.PolyData.from_regular_faces(points, self.cells)
        surface["shade"] = np.zeros(len(points))
        return surface

    def panel_size(self, area: float) -> tuple[float, float]:
        """A width and a height, in inches, that fit the domain."""
        aspect = float(np.clip(self.aspect, 0.4, 4))
        return (area * aspect) ** 0.5, (area / aspect) ** 0.5

    def paint(
        self, axes: Axes, values: NDArray, scale: ScalarMappable, labelled: bool = True
    ) -> None:
        (left, bottom), (right, top) = self.lower, self.upper
        if os.environ.get("FEMPOP_RENDERER") != "matplotlib":
            axes.imshow(self._render(values, scale), extent=(left, right, bottom, top))
        elif self.solid:
            colours = scale.to_rgba(values[self.cells].mean(axis=1))
            axes.add_collection(PolyCollection(self.points[self.cells, :2], color=colours))  # type: ignore[arg-type]
        else:
            style = {"cmap": scale.cmap, "norm": scale.norm, "rasterized": True}
            axes.tripcolor(*self.points.T, self.cells, values, shading="gouraud", **style)  # type: ignore[call-overload]
        self.frame(axes, labelled)

    def frame(self, axes: Axes, labelled: bool = True) -> None:
        """The domain's edge and the axes; on a map, also its regions and a scale bar."""
        (left, bottom), (right, top) = self.lower, self.upper
        axes.add_collection(
            LineCollection(
                list(self._outline), color="#333333", linewidth=0.6, snap=False, capstyle="round"
            )
        )
        margin = 0.01 * max(right - left, top - bottom)
        axes.set(
            xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin), aspect=1
        )
        axes.spines[:].set_visible(False)
        if self._crs:
            draw_regions(axes, self._result, named=labelled)
        if labelled and self._crs:
            furnish(axes, self._crs)
        elif labelled and not self.solid:
            axes.set(xlabel="x", ylabel="y")
            axes.locator_params(nbins=5)
        else:
            axes.set(xticks=[], yticks=[])

    def _render(self, values: NDArray, scale: ScalarMappable) -> NDArray:
        if self._plotter is None:
            self._set_stage()
        # Scaled here, since graphics cards hold only single precision.
        self._surface["shade"][:] = np.ma.filled(scale.norm(values), np.nan)
        self._actor.mapper.lookup_table.cmap = scale.cmap
        self._plotter.render()
        return self._plotter.screenshot(return_img=True)

    def _set_stage(self) -> None:
        import pyvista

        size = self.upper - self.lower
        self._surface: Any = self._make_surface()
        window = np.maximum(np.rint(_PIXELS * size / size.max()), 8).astype(int).tolist()
        self._plotter = plotter = pyvista.Plotter(off_screen=True, window_size=window)
        plotter.disable_anti_aliasing()  # the image is shrunk, which smooths it
        plotter.set_background("white")
        self._actor = plotter.add_mesh(
            self._surface,
            scalars="shade",
            clim=(0, 1),
            lighting=self.solid,
            ambient=0.6 * self.solid,
            diffuse=0.37 if self.solid else 1,
            show_scalar_bar=False,
        )
        plotter.enable_parallel_projection()
        plotter.camera_position = [(0, 0, 3), (0, 0, 0), (0, 1, 0)]
        plotter.camera.parallel_scale = size[1] / size.max() / 2
        plotter.camera.clipping_range = (1, 5)


@functools.lru_cache(maxsize=1)
def painter_for(result: StoredResult) -> Painter:
    return Painter(result)
