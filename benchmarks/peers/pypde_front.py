"""A front on the square of side 400, by py-pde's compiled stepping at the limit of its stability.

Usage: pypde_front.py WORKLOAD CELLS METHOD OUTPUT TIME, with the method "euler" or "adams".
It also records the seconds of stepping alone, without imports and compiling.
"""

import sys
import time

import numpy as np
import pde

SIDE = 400
REACTIONS = {"w2": "u*(1 - u)*(u - 0.25)", "w3": "u*(1 - u)"}
SOLVERS = {"euler": (pde.EulerSolver, 2), "adams": (pde.AdamsBashforthSolver, 1)}


def main(workload, cells, method, output, end):
    n, end = int(cells), float(end)
    grid = pde.CartesianGrid([[0, SIDE], [0, SIDE]], n)
    r = np.linalg.norm(grid.cell_coords, axis=-1)
    u = 0.5 - 0.5 * np.tanh((r - 40) / 8**0.5) if workload == "w2" else np.exp(-(r**2) / 100)
    state = pde.ScalarField(grid, u)
    model = pde.PDE({"u": f"laplace(u) + {REACTIONS[workload]}"}, bc={"derivative": 0})
    solver, reach = SOLVERS[method]
    step = end / np.ceil(end * (8 * (n / SIDE) ** 2 + 1) / reach)
    stepper = solver(model, backend="numba").make_stepper(state, step)
    stepper(state, 0, step)
    started = time.perf_counter()
    stepper(state, step, end)
    np.savez(output, total=state.integral, seconds=time.perf_counter() - started)


if __name__ == "__main__":
    main(*sys.argv[1:])
