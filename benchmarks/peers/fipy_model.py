"""The fitness model in FiPy. Usage: fipy_model.py MESH STEP OUTPUT TIME..."""

import sys
import time

import fipy
import numpy as np
from fipy.meshes.mesh2D import Mesh2D


def triangles(path):
    arrays = np.load(path)
    edges = np.sort(arrays["cells"][:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    faces, of_cells = np.unique(edges, axis=0, return_inverse=True)
    return Mesh2D(arrays["points"].T.copy(), faces.T.copy(), of_cells.reshape(-1, 3).T.copy())


def main(mesh_file, step, output, *times):
    started = time.process_time()
    # A number in place of a mesh asks for a grid on the unit square, where FiPy is at its best.
    n = int(mesh_file) if mesh_file.isdecimal() else 0
    mesh = fipy.Grid2D(nx=n, ny=n, dx=1 / n, dy=1 / n) if n else triangles(mesh_file)
    x, y = mesh.cellCenters.value
    starts = [(np.sin(x) + 1) * (np.sin(y) + 1) / 4, (np.cos(2 * x) + 1) * (np.cos(2 * y) + 1) / 4]
    u1, u2 = densities = [
        fipy.CellVariable(mesh=mesh, value=start, hasOld=True) for start in starts
    ]
    smoothings, balances = [], []
    for u, fitness in zip(densities, (1 - u1 - 2 * u2, 1.5 - 3 * u1 - u2), strict=True):
        phi = fipy.CellVariable(mesh=mesh, value=0.0)
        smoothings.append(
            (fipy.ImplicitSourceTerm(1.0) == fipy.DiffusionTerm(0.025) + fitness, phi)
        )
        spreading = fipy.DiffusionTerm(0.1) - fipy.CentralDifferenceConvectionTerm(phi.faceGrad)
        balances.append((fipy.TransientTerm() == spreading + fipy.ImplicitSourceTerm(fitness), u))
    frames, t, dt = [], 0.0, float(step)
    solver = fipy.LinearLUSolver(tolerance=1e-10)
    for end in map(float, times):
        while t < end - dt / 2:
            for u in densities:
                u.updateOld()
            for equation, phi in smoothings:
                equation.solve(phi, solver=solver)
            for equation, u in balances:
                equation.solve(u, dt=dt, solver=solver)
            t += dt
        frames.append([u.value.copy() for u in densities])
    np.savez(
        output, points=np.column_stack([x, y]), values=frames, seconds=time.process_time() - started
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
