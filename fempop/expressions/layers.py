"""Whether a function of position varies in one direction alone, within each of some simplices."""

from collections.abc import Mapping

import numpy as np

from fempop.arrays import Floats, Mask
from fempop.expressions.calculus import derivative
from fempop.expressions.evaluate import evaluate
from fempop.expressions.intervals import bounds_of_parts
from fempop.expressions.operations import STEPS
from fempop.expressions.tree import Expr, walk

_LEVEL = 1e-9
"""A part that varies by less than this share of its greatest size is level."""
_PARALLEL = 1e-6
"""The sine of an angle that is round-off."""


def is_layered(
    expression: Expr, numbers: Mapping[str, float], corners: Mapping[str, Floats]
) -> Mask:
    """For triangles or tetrahedra, at whose `corners` some symbols have these values.

    It is so if all the linear parts that can change it there have parallel slopes. A straight hedge
    is layered, but not at its end, and not at a gap, however narrow.
    """
    boxes: dict = {name: (value, value) for name, value in numbers.items()}
    boxes |= {name: (each.min(axis=1), each.max(axis=1)) for name, each in corners.items()}
    found, shape = bounds_of_parts([expression], boxes), next(iter(corners.values())).shape

    def is_linear(node: Expr) -> bool:
        slopes = (derivative(node, name).names for name in corners)
        is_smooth = not any(part.op in (*STEPS, "mod") for part in walk([node]))
        return is_smooth and all(names.isdisjoint(corners) for names in slopes)

    live, rises = {expression: np.ones(shape[0], dtype=bool)}, [np.zeros((shape[0], shape[1] - 1))]
    for node in reversed(list(walk([expression], is_linear))):
        low, high = found[node]
        with np.errstate(all="ignore"):
            matters = live[node] & ~(high - low <= _LEVEL * np.max(np.abs([low, high]), initial=0))
        if is_linear(node):
            values = np.broadcast_to(evaluate(node, {**numbers, **corners}), shape)
            rise = np.diff(values) * matters[:, None]
            rises.append(
                rise / (np.linalg.norm(rise, axis=1, keepdims=True) + np.finfo(float).tiny)
            )
        for arg in node.args:
            live[arg] = live.get(arg, False) | matters
    strengths = np.linalg.svd(np.stack([rises[0], *rises], axis=1), compute_uv=False)
    return strengths[:, 1] < _PARALLEL
