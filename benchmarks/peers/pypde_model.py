"""The switching model on the unit square in py-pde. Usage: pypde_model.py CELLS OUTPUT TIME

Runge–Kutta at its stability limit is its best stepper here: Euler's time error outweighs the error
in space. Its compile time, about half a minute for each grid, is left out.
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
    step = float(end) / np.ceil(float(end) * (8 * 0.4 * n * n + 20) / 2.78)  # the stability limit
    stepper = pde.RungeKuttaSolver(model, backend="numba", adaptive=False).make_stepper(state, step)
    stepper(state.copy(), 0, step)
    started = time.process_time()
    stepper(state, 0, float(end))
    seconds, points = time.process_time() - started, np.column_stack([x.ravel(), y.ravel()])
    np.savez(output, points=points, values=state.data.reshape(1, 2, -1), seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
