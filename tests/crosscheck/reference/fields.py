"""Smoothings, averages and totals, each as a linear map from a grid's points to its cells."""

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from .formulas import evaluate

# In radii. Beyond this, less than 1e-10 of a kernel's weight is left.
_REACH = {"step": 1, "gaussian": 5, "exponential": 25}
# A kernel is integrated over the cells from this many samples, so that its jumps cost nothing.
_SAMPLES = 200_000


def field_map(field, grid, constants):
    """The formula that a field is made from, and the map that makes it.

    For a `smooth_gradient` the map gives the potential. With one coordinate, the gradient of the
    smoothing with no flux solves −εΔw + w = ∇g, and is zero on the walls.
    """
    if "total" in field:
        return field["total"], _total(field, grid)
    if "average" in field:
        source, apply = field["average"], _average(field, grid, constants)
    else:
        source = field.get("smooth", field.get("smooth_gradient"))
        apply = _smoothing(evaluate(field["epsilon"], constants), grid)
    return source, lambda values: apply(values[1:-1])


def _total(field, grid):
    if grid.shape == "rectangle":
        raise NotImplementedError("a total on a strip, whose height the grid does not know")
    weights = np.zeros(len(grid.points))
    if "boundary" in field:
        ends = [end for wall, end in grid.walls.items() if field["boundary"] in (wall, "all")]
        weights[ends] = grid.areas[ends]
    else:
        inside = grid.position(grid.centres)[field["region"]] if "region" in field else 1
        weights[1:-1] = grid.volumes * inside
    weights *= 2 * np.pi if grid.shape == "disk" else 1
    return lambda values: np.full(grid.cells, weights @ values)


def _smoothing(epsilon, grid):
    n = grid.cells
    left = np.arange(n if grid.periodic else n - 1)
    jump = sparse.identity(n, format="csr")[(left + 1) % n] - sparse.identity(n, format="csr")[left]
    stiffness = jump.T @ sparse.diags(grid.areas[left + 1] / grid.step) @ jump
    solve = splu((epsilon * stiffness + sparse.diags(grid.volumes)).tocsc()).solve

    def smooth(values):
        load = grid.volumes * values
        return solve(load.real) + 1j * solve(load.imag) if np.iscomplexobj(load) else solve(load)

    return smooth


def _average(field, grid, constants):
    weights = _weights(field, grid, constants)
    reach = len(weights) // 2

    def convolve(values):
        # A direct sum, since the round-off of an FFT would seed empty land.
        padded = np.pad(values, reach, mode="wrap" if grid.periodic else "constant")
        return np.convolve(padded, weights, mode="valid")

    inside = 1.0 if field.get("edge") == "truncate" else convolve(np.ones(grid.cells))
    return lambda values: convolve(values) / inside


def _weights(field, grid, constants):
    """The kernel's integral over each cell. On a strip, it is integrated across the strip too."""
    shape, radius = field.get("kernel", "step"), evaluate(field["radius"], constants)
    asymmetry, plane = evaluate(field.get("asymmetry", 0), constants), grid.shape != "interval"
    if grid.shape == "disk" or (plane and shape not in _REACH):
        raise NotImplementedError(f"the kernel {shape} on a {grid.shape}")
    reach = _REACH.get(shape, 1) + abs(asymmetry) * (shape == "gaussian")
    edges = np.linspace(-reach, reach, _SAMPLES + 1)
    s = (edges[1:] + edges[:-1]) / 2
    if shape == "gaussian":
        density = np.exp(-((s - asymmetry) ** 2))
    elif shape == "step":
        density = (np.sqrt(1 - s**2) if plane else 1) * (1 + asymmetry * np.sign(s))
    elif shape == "exponential":
        profile = abs(s) * special.k1(abs(s)) if plane else np.exp(-abs(s))
        density = profile * (1 + asymmetry * np.sign(s))
    else:
        density = evaluate(shape, {**constants, "x": s * radius, "distance": abs(s) * radius})
    cumulative = np.concatenate([[0], np.cumsum(density)]) / density.sum()
    count = int(np.ceil(reach * radius / grid.step))
    faces = (np.arange(-count, count + 2) - 0.5) * grid.step
    return np.diff(np.interp(faces, edges * radius, cumulative))
