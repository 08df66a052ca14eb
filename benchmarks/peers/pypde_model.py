"""The switching model on the unit square in py-pde. Usage: pypde_model.py CELLS OUTPUT TIME

It gets the better of its Euler and Runge–Kutta steppers, and its compile time is left out.
"""

import sys
import time

import numpy as np
import pde


def main(cells, output, end):
    n = int(cells)
    grid = pde.CartesianGrid([[0, 1], [0, 1]], n)
    model = pde.PDE(
        {
            "u": "0.1*laplace(u) - 6*u + 3*v + (5 - u - 0.5*v)*u",
            "v": "0.4*laplace(v) + 6*u - 3*v + (4 - 0.8*u - 1.2*v)*v",
        },
        bc={"derivative": 0},
    )
    x, y = grid.cell_coords.transpose(2, 0, 1)
    state = pde.FieldCollection(
        [
            pde.ScalarField(grid, np.exp(-50 * ((x - 0.3) ** 2 + (y - 0.3) ** 2))),
            pde.ScalarField(grid),
        ]
    )
    runs = []
    for solver, limit in ((pde.EulerSolver, 2), (pde.RungeKuttaSolver, 2.78)):
        steps = np.ceil(float(end) * (8 * 0.4 * n * n + 20) / limit)  # the stability limit
        stepper = solver(model, backend="numba", adaptive=False).make_stepper(
            state, float(end) / steps
        )
        stepper(state.copy(), 0, float(end) / steps)
        final, started = state.copy(), time.perf_counter()
        stepper(final, 0, float(end))
        runs.append((time.perf_counter() - started, final.data.reshape(1, 2, -1)))
    seconds, values = zip(*runs, strict=True)
    np.savez(
        output,
        points=np.column_stack([x.ravel(), y.ravel()]),
        values=np.concatenate(values),
        seconds=seconds,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
