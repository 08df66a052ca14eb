"""A front on the square of side 400, by the five-point stencil in NumPy, with no temporary arrays.

Usage: numpy_front.py WORKLOAD CELLS METHOD OUTPUT TIME, with the method "euler" or "heun", each at
the limit of its stability.
"""

import sys

import numpy as np

SIDE = 400


def main(workload, cells, method, output, end):
    n, end = int(cells), float(end)
    h = SIDE / n
    x = (np.arange(n + 2) - 0.5) * h
    r = np.hypot(x[:, None], x)
    u = 0.5 - 0.5 * np.tanh((r - 40) / 8**0.5) if workload == "w2" else np.exp(-(r**2) / 100)
    steps = int(np.ceil(end * (8 / h**2 + 1) / 2))
    step, width = end / steps, n + 2
    inner = slice(width, -width)  # flat, so that every operation runs over one piece of memory
    rate, work = np.empty((2, n * width))

    def advance(source, target):
        """One Euler step."""
        source[0], source[-1] = source[1], source[-2]
        source[:, 0], source[:, -1] = source[:, 1], source[:, -2]
        flat = source.ravel()
        v = flat[inner]
        np.add(flat[: -2 * width], flat[2 * width :], out=rate)
        np.add(rate, flat[width - 1 : -width - 1], out=rate)
        np.add(rate, flat[width + 1 : -width + 1], out=rate)
        np.multiply(rate, step / h**2, out=rate)
        np.multiply(v, -step, out=work)  # the reaction and the node's own share, by Horner's rule
        if workload == "w2":
            np.add(work, 1.25 * step, out=work)
            np.multiply(work, v, out=work)
        np.add(work, 1 - 4 * step / h**2 + (-0.25 if workload == "w2" else 1) * step, out=work)
        np.multiply(work, v, out=work)
        np.add(work, rate, out=target.ravel()[inner])

    stage = u.copy()
    for _ in range(steps):
        advance(u, u if method == "euler" else stage)
        if method == "heun":
            advance(stage, stage)
            u += stage
            u *= 0.5
    np.savez(output, total=u[1:-1, 1:-1].sum() * h**2)


if __name__ == "__main__":
    main(*sys.argv[1:])
