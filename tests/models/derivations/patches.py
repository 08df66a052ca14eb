"""The Beddington–DeAngelis model on two patches, and on a line."""

import numpy as np
from scipy import optimize

from . import Derived


def _kinetics(u):
    eaten = 0.6 * u[0] * u[1] / (0.6 + u[0] + 0.4 * u[1])
    return np.array([0.5 * u[0] * (1 - u[0] / 2.6) - eaten, eaten - 0.25 * u[1]])


def _jacobian(function):
    """At the equilibrium, by complex steps."""
    state = optimize.fsolve(_kinetics, [0.7, 1], xtol=1e-13)
    return np.array([function(state + 1e-30j * axis).imag / 1e-30 for axis in np.eye(2)]).T


def _onsets(name, leaving, between):
    """A mode of −Δ with eigenvalue μ is neutral where det(J − μ M) = 0. Two patches have μ = 2."""

    def critical(mu):
        def determinant(value):
            return np.linalg.det(_jacobian(lambda u: _kinetics(u) - mu * leaving(u, value)))

        return optimize.brentq(determinant, *between)

    yield Derived(f"Pitchfork on two patches: {name}", "closed form", critical(2), 1e-6)
    first = optimize.minimize_scalar(critical, bounds=(1, 2), options={"xatol": 1e-9})
    yield Derived(f"Onset on a line: {name}", "closed form", first.fun, 1e-6)
    yield Derived("Onset on a line: k", "closed form", first.x**0.5, 1e-6)


def self_diffusion():
    yield from _onsets("d2", lambda u, d2: u * [0.004, d2], (1, 100))

    def rates(flat):
        u = flat.reshape(2, 2)
        return (_kinetics(u) + [[0.004], [12]] * (u[:, ::-1] - u)).ravel()

    state = optimize.fsolve(rates, [0.6, 0.85, 1.05, 1.05], xtol=1e-12).reshape(2, 2)
    for (row, patch), value in np.ndenumerate(state):
        yield Derived(f"At d2 = 12: u{row + 1} in patch {patch}", "closed form", value, 1e-6)


def cross_diffusion():
    def leaving(u, m2):
        return u * [0.001 * u[1] / (1 + u[1]), m2 * np.exp(-u[0] / m2)]

    yield from _onsets("m2", leaving, (10, 100))


DERIVATIONS = {"self-diffusion": self_diffusion, "cross-diffusion": cross_diffusion}
