"""What all pictures share."""

from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.figure import Figure
from numpy.typing import NDArray

STYLE = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "savefig.dpi": 150,
    "text.parse_math": False,  # users' names are text
}

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
GREY = "#999999"
DIVERGING = "RdBu_r"
"""For a signed variable: blue below zero, white at it, and red above."""


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def shades(index: int) -> Colormap:
    """From nearly white, where a species is absent, through its colour, to dark."""
    dark = tuple(0.5 * channel for channel in to_rgb(colour(index)))
    stops = [(0.0, to_rgb("#fafafa")), (0.75, to_rgb(colour(index))), (1.0, dark)]
    return LinearSegmentedColormap.from_list("shades", stops)


def panels(
    rows: int, columns: int, width: float, height: float, **options: bool
) -> tuple[Figure, NDArray]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)  # type: ignore[call-overload]


def grid_of(
    count: int,
    columns: int,
    panel: tuple[float, float],
    margin: tuple[float, float],
    **options: bool,
) -> tuple[Figure, NDArray]:
    """So many panels of this size, row by row. The `margin` is added to the whole."""
    rows = -(-count // columns)
    width, height = panel[0] * columns + margin[0], panel[1] * rows + margin[1]
    figure, axes = panels(rows, columns, width, height, **options)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, axes.flat[:count]


def density_scale(index: int, low: float, high: float, is_signed: bool) -> ScalarMappable:
    if is_signed:
        reach = max(high, -low) or 1
        return ScalarMappable(Normalize(-reach, reach), DIVERGING)
    return ScalarMappable(Normalize(max(low, 0), high if high > 0 else 1), shades(index))
