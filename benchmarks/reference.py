"""Converged solutions on the unit square, by cosine series, which none of the contestants uses."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

MODES, POINTS = 64, 96
_K = np.pi * np.arange(MODES)


def _bases(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """At cell centres: the places, the cosines, their slopes, and each mode's weight."""
    x = (np.arange(count) + 0.5) / count
    return x, np.cos(np.outer(x, _K)), -_K * np.sin(np.outer(x, _K)), np.where(_K > 0, 2, 1) / count


def converged(problem: str) -> Callable[[np.ndarray], np.ndarray]:
    """Both species at t = 1, as a function of points."""
    places, cosines, _, weights = _bases(2048)
    x, y = places[:, None], places[None, :]
    if problem == "fitness":
        start = [
            (np.sin(x) + 1) * (np.sin(y) + 1) / 4,
            (np.cos(2 * x) + 1) * (np.cos(2 * y) + 1) / 4,
        ]
    else:
        start = [np.exp(-50 * ((x - 0.3) ** 2 + (y - 0.3) ** 2)), 0 * x * y]
    first = (cosines * weights).T @ np.array(start) @ (cosines * weights)
    _, c, s, weights = _bases(POINTS)
    squares, cw, sw = _K[:, None] ** 2 + _K**2, c * weights, s * weights

    def rates(_: float, flat: np.ndarray) -> np.ndarray:
        modes = flat.reshape(2, MODES, MODES)
        u, v = densities = c @ modes @ c.T
        if problem == "switching":
            gains = np.stack(
                [
                    -6 * u + 3 * v + (5 - u - 0.5 * v) * u,
                    6 * u - 3 * v + (4 - 0.8 * u - 1.2 * v) * v,
                ]
            )
            return (
                cw.T @ gains @ cw - np.array([0.1, 0.4])[:, None, None] * squares * modes
            ).ravel()
        fitness = np.stack([1 - u - 2 * v, 1.5 - 3 * u - v])
        phi = cw.T @ fitness @ cw / (1 + 0.025 * squares)
        taxis = (
            sw.T @ (densities * (s @ phi @ c.T)) @ cw + cw.T @ (densities * (c @ phi @ s.T)) @ sw
        )
        return (cw.T @ (densities * fitness) @ cw + taxis - 0.1 * squares * modes).ravel()

    last = solve_ivp(rates, (0, 1), first.ravel(), t_eval=[1], rtol=1e-9, atol=1e-11).y.reshape(
        2, MODES, MODES
    )

    def at(points: np.ndarray) -> np.ndarray:
        across, up = (np.cos(np.outer(axis, _K)) for axis in points.T)
        return ((across @ last) * up).sum(axis=2)

    return at
