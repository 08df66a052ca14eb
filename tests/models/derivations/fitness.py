"""The figures of Kurowski et al. on the unit square, by cell-centred finite volumes."""

import functools

import numpy as np
from crosscheck.reference.extrapolation import solve
from scipy.fft import dctn, idctn
from scipy.integrate import solve_ivp

from . import Derived, extrapolated

_GRIDS = (20, 40)
# Steps toward the steady state, which does not depend on their length, and the rate at rest.
_STEP, _END, _REST = 0.04, 100, 1e-7


def _bumps(x, y):
    waves = [wave(2 * np.pi * x) ** 2 * wave(2 * np.pi * y) ** 2 for wave in (np.sin, np.cos)]
    return [0.5 + 0.45 * wave for wave in waves]


_RIVALS, _PREDATOR = [[1, 2], [3, 1]], [[1, 2], [-3, 1]]
# The resources, and the matrix of interactions.
_FIGURES = {
    1: (lambda x, y: [1 + 0 * x, 1.5 + 0 * x], _RIVALS),
    5: (lambda x, y: [np.exp(-((x - 0.5) ** 2) - (y - 0.5) ** 2), 0 * x], _PREDATOR),
    6: (_bumps, _RIVALS),
    7: (_bumps, [[1, 0.01], [0.01, 1]]),
    8: (_bumps, [[2, 1], [1, 3]]),
}


def _means(number, n):
    """At t = 1, and at rest."""
    x, y = np.meshgrid(*[(np.arange(n) + 0.5) / n] * 2, indexing="ij")
    resources, interactions = np.array(_FIGURES[number][0](x, y)), _FIGURES[number][1]
    waves = (2 * n * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2

    def smooth(values, epsilon):
        gain = 1 / (1 + epsilon * (waves[:, None] + waves))
        return idctn(gain * dctn(values, axes=(1, 2)), axes=(1, 2))

    def rates(_, u):
        u = u.reshape(2, n, n)
        fitness = resources - np.tensordot(interactions, u, 1)
        phi, change = smooth(fitness, 0.025), u * fitness
        for a, b in ((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:, :, :-1], np.s_[:, :, 1:])):
            flux = n * n * ((u[a] + u[b]) / 2 * (phi[b] - phi[a]) - 0.1 * (u[b] - u[a]))
            change[a] -= flux
            change[b] += flux
        return change.ravel()

    start = [(np.sin(x) + 1) * (np.sin(y) + 1) / 4, (np.cos(2 * x) + 1) * (np.cos(2 * y) + 1) / 4]
    early = solve_ivp(rates, (0, 1), np.ravel(start), t_eval=[1], rtol=1e-7, atol=1e-9)
    early = late = early.y.reshape(2, n, n)
    steps = round(_END / _STEP) if number > 3 else 0  # the first rests at a uniform state
    for _ in range(steps):  # with implicit diffusion
        change = smooth(rates(0, late).reshape(2, n, n), 0.1 * _STEP)
        late = late + _STEP * change
        if abs(change).max() < _REST:
            break
    return np.array([early, late]).mean(axis=(2, 3))


def figure(number):
    if number <= 3:  # u2 alone, at A2/b2
        yield Derived("Mean of u1 at t = 100", "closed form", 0)
        yield Derived("Mean of u2 at t = 100", "closed form", 1.5 / 1)
    if number in _FIGURES:
        early, late = extrapolated(*(_means(number, n) for n in _GRIDS))
        rows = {"1": early} if number not in (7, 8) else {}
        for time, means in (rows | ({"100": late} if number > 3 else {})).items():
            for name, mean in zip(("u1", "u2"), means, strict=True):
                yield Derived(f"Mean of {name} at t = {time}", "finite volumes", mean, 1e-4)


def half_domains():
    """The steady state of Figure 9 varies along one axis, so the reference solver can find it."""
    fitness = {"u1": "1 - h - u1 - 2*u2", "u2": "1 + h - 3*u1 - u2"}
    tables = {
        "domain": {"shape": "interval"},
        "parameters": {"h": "0.5*tanh(12*(x - 0.5))"},
        "fields": {f"phi_{n}": {"smooth": e, "epsilon": 0.025} for n, e in fitness.items()},
        "species": {
            n: {"diffusion": 0.1, "taxis": f"phi_{n}", "reaction": f"{n}*({e})"}
            for n, e in fitness.items()
        },
        "initial": dict.fromkeys(fitness, 0.5),
    }
    found = solve("steady", tables, 60)
    for name in fitness:
        mean = found[f"total of {name}"].value
        yield Derived(f"Mean of {name} at t = 100", "finite volumes", mean, 1e-5)


DERIVATIONS = {f"figure-{n}": functools.partial(figure, n) for n in (2, 3, *_FIGURES)}
DERIVATIONS["figure-9"] = half_domains
