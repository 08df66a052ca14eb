"""The nonlocal competition of Bayliss and Volpert."""

import functools

import numpy as np
from crosscheck.reference.fields import field_map
from crosscheck.reference.grid import Grid
from scipy import optimize
from scipy.fft import irfft, rfft
from scipy.integrate import solve_ivp

from . import Derived, extrapolated


def onset():
    """With s = kδ, the Jacobian is −2k² − (sin s / s) A. It is singular where δ² is as below."""
    interactions = np.array([[250, 100], [40, 30]])
    equilibrium = np.linalg.solve(interactions, [49, 9])
    strongest = np.linalg.eigvals(equilibrium[:, None] * interactions).real.max()
    s = optimize.brentq(lambda s: np.tan(s) - s / 3, 3.5, 4.5)  # where −s³/sin s is least
    radius = np.sqrt(-2 * s**3 / np.sin(s) / strongest)
    yield Derived("Radius at the onset", "closed form", radius, 1e-6)
    yield Derived("Wavenumber at the onset", "closed form", s / radius, 1e-6)


def _speeds(kernel, alphas, b1, b2, cells):
    """On a periodic grid the reference solver's averages are products of Fourier transforms."""
    islands = 4 if kernel == "step" else 2
    grid = Grid({"shape": "interval", "length": 200, "periodic": True}, {}, cells)
    fields = [{"average": "u", "kernel": kernel, "radius": 40, "asymmetry": a} for a in alphas]
    kernels = rfft([field_map(field, grid, {})[1](np.eye(cells)[0]) for field in fields])
    interactions, angle = np.array([[1, b1], [b2, 1]]), islands * np.pi * grid.centres / 100
    left, right = (np.roll(np.arange(cells), shift) for shift in (1, -1))

    def rates(_, u):
        u = u.reshape(2, cells)
        spread = (u.take(left, axis=1) - 2 * u + u.take(right, axis=1)) / grid.step**2
        return (spread + u * (1 - interactions @ irfft(kernels * rfft(u)))).ravel()

    start = np.linalg.solve(interactions, [[1], [1]]) + [
        0.01 * np.cos(angle),
        0.005 * np.sin(angle),
    ]
    times = np.linspace(2000, 4000, 201)
    frames = solve_ivp(rates, (0, 4000), start.ravel(), t_eval=times, rtol=1e-4, atol=1e-12)
    frames = frames.y.reshape(2, cells, -1)
    phases = np.unwrap(np.angle(np.fft.fft(frames, axis=1)[:, islands]))
    return (phases[:, 0] - phases[:, -1]) / (islands * np.pi / 100) / 2000


def wave(*model):
    speeds = extrapolated(*(_speeds(*model, cells) for cells in (200, 400)))
    for name, speed in zip("uv", speeds, strict=True):
        yield Derived(f"Speed of {name}", "finite volumes", speed, 5e-3)


# The kernel, the two asymmetries, b1 and b2.
_WAVES = [
    ("step", (0.5, 0), 0.1, 0.2),
    ("step", (0.5, 0.4), 0.1, 0.2),
    ("step", (0.5, 0), 0.4, 0.8),
    ("step", (0.5, -0.5), 0.8, 0.8),
    ("gaussian", (1, 0), 0.1, 0.2),
    ("gaussian", (1, 0.75), 0.1, 0.2),
    ("gaussian", (1, 1), 0.01, 0.02),
]
DERIVATIONS = {
    "onset": onset,
    **{f"wave-{n}": functools.partial(wave, *model) for n, model in enumerate(_WAVES, 1)},
}
