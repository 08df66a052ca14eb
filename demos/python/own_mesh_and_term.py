"""A DOLFINx mesh of one's own, with a term that is written in UFL.

Animals spread ten times as easily along a diagonal as across it, and leave through one side.
A matrix as `diffusion` would say the same; this shows the way to terms that no key offers.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import fempop

mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [180, 90])
east = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 2))
scenario = fempop.Scenario(
    model="fisher_kpp",
    domain={
        "mesh": mesh,
        "facet_tags": dolfinx.mesh.meshtags(mesh, 1, east, 7),
        "boundary_names": {"east": 7},
    },
    parameters={"D": 0.002},
    boundary={"east": {"u": {"robin": 5}}},
    initial={"u": lambda x: np.exp(-200 * ((x[0] - 1) ** 2 + (x[1] - 0.5) ** 2))},
    time={"end": 4},
)
valley = ufl.as_vector([1, 1]) / np.sqrt(2)


def along_the_valley(f, v):
    return -9 * f["D"] * ufl.dot(ufl.grad(f["u"]), valley) * ufl.dot(ufl.grad(v), valley) * ufl.dx


result = fempop.run(fempop.Problem(scenario, terms={"u": along_the_valley}))
result.plot("valley.png")

# The answer is an ordinary Function, ready for any further form.
u = result.functions["u"]
crowding = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(u**2 * ufl.dx)))
if mesh.comm.rank == 0:
    print(f"The integral of u squared is {crowding:.4f}, after {result.ts.getStepNumber()} steps.")
