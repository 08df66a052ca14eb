"""W2 on pyoomph's adaptive mesh of quadratic elements, by BDF2.

Usage: pyoomph_front.py CELLS LEVELS ERROR STEP OUTPUT TIME. The mesh starts with CELLS along a
side, which may be halved LEVELS times, until each cell's estimated error is below ERROR.
"""

import sys

import numpy as np
import pyoomph as po
from pyoomph.expressions import dot, grad, partial_t, square_root, tanh, var, var_and_test, weak

SIDE = 400


class Allee(po.Equations):
    def define_fields(self):
        self.define_scalar_field("u", "C2")

    def define_residuals(self):
        u, v = var_and_test("u")
        self.add_residual(weak(partial_t(u) - u * (1 - u) * (u - 0.25), v) + weak(grad(u), grad(v)))


def main(cells, levels, error, step, output, end):
    place = var("coordinate")
    start = 0.5 - 0.5 * tanh((square_root(dot(place, place)) - 40) / 8**0.5)
    equations = Allee() + po.InitialCondition(u=start) + po.SpatialErrorEstimator(u=1)
    equations += po.IntegralObservables(total=var("u"))
    with po.Problem() as problem:
        problem.set_output_directory("pyoomph")
        problem.set_c_compiler("system").optimize_for_max_speed()
        problem.quiet()
        problem.write_states = False
        problem.max_refinement_level = int(levels)
        problem.max_permitted_error, problem.min_permitted_error = float(error), float(error) / 10
        problem.newton_solver_tolerance = 1e-3
        problem += po.RectangularQuadMesh(size=SIDE, N=int(cells))
        problem += equations @ "domain"
        problem.run(float(end), timestep=float(step), outstep=False, spatial_adapt=1)
        total = float(problem.get_mesh("domain").evaluate_observable("total"))
        np.savez(output, total=total, unknowns=problem.ndof())


if __name__ == "__main__":
    main(*sys.argv[1:])
