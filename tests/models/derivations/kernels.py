"""The nonlocal competition of Bayliss and Volpert."""

import functools

import numpy as np
from crosscheck.reference.fields import field_map
from crosscheck.reference.grid import Grid
from scipy import linalg, optimize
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
    kernels = rfft([field_map(field, grid, {})[1](np.eye(cells + 2)[1]) for field in fields])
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


class _Spectral:
    """A wave with one island, in the frame that moves with it. Its modes may span all the
    islands."""

    def __init__(self, kernel, alphas, b1, b2, points=65):
        self.kernel, self.alphas, self.islands = kernel, alphas, 4 if kernel == "step" else 2
        self.operators = self._operators(points, 200 / self.islands)
        angle = 2 * np.pi * np.arange(points) / points
        level = np.linalg.solve([[1, b1], [b2, 1]], [[1], [1]])
        start = (level + [0.01 * np.cos(angle), 0.005 * np.sin(angle)]).ravel()
        run = solve_ivp(
            lambda _, u: self._rates(u, 0, b1, b2), (0, 3000), start, "LSODA", rtol=1e-5
        )
        self.u, self.speed = run.y[:, -1], -0.7
        self.solve(b1, b2)

    def _operators(self, points, length):
        k = 2 * np.pi * np.fft.fftfreq(points, length / points)
        s = 40 * k

        def transform(alpha):
            if self.kernel == "gaussian":
                return np.exp(-(s**2) / 4 - 1j * alpha * s)
            return np.sinc(s / np.pi) - 1j * alpha * np.sin(s / 2) * np.sinc(s / (2 * np.pi))

        symbols = [1j * k, -(k**2), *map(transform, self.alphas)]
        return [linalg.circulant(np.fft.ifft(each).real) for each in symbols]

    def _rates(self, u, speed, b1, b2):
        slope, bend, first, second = self.operators
        u = u.reshape(2, -1)
        crowding = np.array([[1, b1], [b2, 1]]) @ [first @ u[0], second @ u[1]]
        return (u @ (bend + speed * slope).T + u * (1 - crowding)).ravel()

    def solve(self, b1, b2):
        along = (self.u.reshape(2, -1) @ self.operators[0].T).ravel()

        def defect(z):
            return np.append(self._rates(z[:-1], z[-1], b1, b2), along @ (z[:-1] - self.u))

        found = optimize.root(defect, np.append(self.u, self.speed), tol=1e-11)
        assert np.abs(found.fun).max() < 1e-9
        self.u, self.speed = found.x[:-1], found.x[-1]

    def oscillating_growth(self, b1):
        self.solve(b1, 2 * b1)
        u = np.tile(self.u.reshape(2, -1), self.islands)
        slope, bend, first, second = self._operators(u.shape[1], 200)
        free = 1 - np.array([[1, b1], [2 * b1, 1]]) @ [first @ u[0], second @ u[1]]
        moving = linalg.block_diag(*(bend + self.speed * slope + np.diag(row) for row in free))
        crowding = u.reshape(-1, 1) * np.block([[first, b1 * second], [2 * b1 * first, second]])
        values = linalg.eigvals(moving - crowding)
        return values[values.imag > 1e-3].real.max()


def bound():
    for n in (2, 4, 6):
        kernel, (alpha_u, alpha_v), b1, _ = _WAVES[n]
        name = f"Waves with a {kernel} kernel: alpha_u = {alpha_u}, alpha_v = {alpha_v}, b1 = {b1}"
        yield Derived(f"{name}: speed", "spectral", _Spectral(*_WAVES[n]).speed, 5e-6)


def binding():
    wave = _Spectral(*_WAVES[2])
    for b1 in np.arange(0.39, 0.22, -0.01):
        wave.solve(b1, 2 * b1)
    coupling = optimize.brentq(wave.oscillating_growth, 0.225, 0.213, xtol=1e-7)
    yield Derived("The coupling at which the waves bind", "spectral", coupling, 1e-5)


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
    "bound-waves": bound,
    "binding": binding,
    **{f"modulated-{n + 1}": functools.partial(wave, *_WAVES[n]) for n in (0, 1, 5)},
    **{f"wave-{n}": functools.partial(wave, *model) for n, model in enumerate(_WAVES, 1)},
}
