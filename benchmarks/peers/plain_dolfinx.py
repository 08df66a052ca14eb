"""The script that a competent DOLFINx user would write: Crank–Nicolson, Newton, MUMPS.

Usage: plain_dolfinx.py MODEL MESH STEP OUTPUT TIME...

MODEL is "fitness" or "switching". The densities at each TIME go to OUTPUT. A TIME of "steady" steps
until no density changes faster than STEADY.
"""

import sys

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx, grad, inner

STEADY = 1e-6


def fitness(old, new, tests):
    """The species' right-hand sides at both times, and the fields' equations at the new one."""

    def fitnesses(u):
        return 1 - u[0] - 2 * u[1], 1.5 - 3 * u[0] - u[1]

    def rates(u):
        return sum(
            (u[i] * e * tests[i] + inner(u[i] * grad(u[i + 2]) - 0.1 * grad(u[i]), grad(tests[i])))
            * dx
            for i, e in enumerate(fitnesses(u))
        )

    fields = sum(
        (0.025 * inner(grad(new[i]), grad(tests[i])) + (new[i] - e) * tests[i]) * dx
        for i, e in enumerate(fitnesses(new), 2)
    )
    return rates(old), rates(new), fields


def switching(old, new, tests):
    def rates(state):
        u, v = state
        gains = (
            0.03 * v - 0.02 * u + (1 - u - 3 * v) * u,
            0.02 * u - 0.03 * v + (1 - 2.5 * u - v) * v,
        )
        return sum(
            (gain * test - diffusion * inner(grad(w), grad(test))) * dx
            for w, gain, diffusion, test in zip(state, gains, (0.05, 0.1), tests, strict=True)
        )

    return rates(old), rates(new), 0


INITIAL = {
    "fitness": [
        lambda x: (np.sin(x[0]) + 1) * (np.sin(x[1]) + 1) / 4,
        lambda x: (np.cos(2 * x[0]) + 1) * (np.cos(2 * x[1]) + 1) / 4,
    ],
    "switching": [lambda x: 1.0 * (x[0] < 0), lambda x: 1.0 * (x[0] > 0)],
}


def solve(model, points, cells, dt, times, degree=1):
    """The nodes, the densities at each of the times, and the count of Newton steps."""
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells.astype(np.int64), geometry, points)
    element = basix.ufl.element("Lagrange", "triangle", degree)
    space = dolfinx.fem.functionspace(
        mesh, basix.ufl.mixed_element([element] * (4 if model == "fitness" else 2))
    )
    state, previous = dolfinx.fem.Function(space), dolfinx.fem.Function(space)
    for index, initial in enumerate(INITIAL[model]):
        state.sub(index).interpolate(initial)
    new, old, tests = ufl.split(state), ufl.split(previous), ufl.TestFunctions(space)
    before, after, fields = {"fitness": fitness, "switching": switching}[model](old, new, tests)
    size, theta = dolfinx.fem.Constant(mesh, 0.0), dolfinx.fem.Constant(mesh, 0.5)
    change = sum((new[i] - old[i]) * tests[i] * dx for i in range(2))
    problem = NonlinearProblem(
        change - size * ((1 - theta) * before + theta * after) + fields,
        state,
        petsc_options_prefix="plain_",
        petsc_options={
            "snes_rtol": 1e-6,
            "snes_linesearch_type": "none",
            "snes_error_if_not_converged": True,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )

    iterations = []

    def advance(length, weight=0.5):
        previous.x.array[:], size.value, theta.value = state.x.array, length, weight
        problem.solve()
        iterations.append(problem.solver.getIterationNumber())

    if model == "fitness":
        advance(0.0)  # a step of no length solves for the fields
    species = [space.sub(index).collapse() for index in range(2)]
    dofs = [np.ravel(places) for _, places in species]
    frames, t = [], 0.0
    for time in times:
        while time == "steady" or t < float(time) - dt / 2:
            if (
                t == 0 and model == "switching"
            ):  # Rannacher's start, or the jump would ring for ever
                for _ in range(4):
                    advance(dt / 4, 1.0)
            else:
                advance(dt)
            t += dt
            if time == "steady" and np.abs(state.x.array - previous.x.array).max() < STEADY * dt:
                break
            if t > 500:
                sys.exit("no steady state")
        frames.append([state.x.array[places] for places in dofs])
    return species[0][0].tabulate_dof_coordinates()[:, :2], np.array(frames), sum(iterations)


def main(model, mesh_file, step, output, *times):
    mesh = np.load(mesh_file)
    points, values, iterations = solve(model, mesh["points"], mesh["cells"], float(step), times)
    np.savez(output, points=points, values=values, iterations=iterations)


if __name__ == "__main__":
    main(*sys.argv[1:])
