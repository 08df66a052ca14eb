"""The fitness paper's method: centred differences on the unit square, and Runge–Kutta 4(5).

Usage: finite_differences.py CELLS OUTPUT TIME. The fields are solved by fast cosine transforms.
"""

import sys
import time

import numpy as np
from scipy.fft import dctn, idctn
from scipy.integrate import solve_ivp


def main(cells, output, end):
    started, n = time.process_time(), int(cells)
    x, y = np.meshgrid(*[(np.arange(n) + 0.5) / n] * 2, indexing="ij")
    waves = (2 * n * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2
    gain = 1 / (1 + 0.025 * (waves[:, None] + waves))

    def rates(_, flat):
        u = flat.reshape(2, n, n)
        fitness = np.stack([1 - u[0] - 2 * u[1], 1.5 - 3 * u[0] - u[1]])
        phi = idctn(gain * dctn(fitness, axes=(1, 2)), axes=(1, 2))
        change = u * fitness
        for a, b in ((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:, :, :-1], np.s_[:, :, 1:])):
            flux = n * n * (0.5 * (u[a] + u[b]) * (phi[b] - phi[a]) - 0.1 * (u[b] - u[a]))
            change[a] -= flux
            change[b] += flux
        return change.ravel()

    start = np.stack(
        [(np.sin(x) + 1) * (np.sin(y) + 1) / 4, (np.cos(2 * x) + 1) * (np.cos(2 * y) + 1) / 4]
    )
    final = solve_ivp(
        rates, (0, float(end)), start.ravel(), t_eval=[float(end)], rtol=1e-5, atol=1e-7
    ).y
    points = np.column_stack([x.ravel(), y.ravel()])
    np.savez(
        output, points=points, values=final.reshape(1, 2, -1), seconds=time.process_time() - started
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
