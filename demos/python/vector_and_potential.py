"""Fitness dispersal with a smoothed velocity, beside the usual smoothed potential.

The two agree on an interval. In a plane they differ near the walls, where the velocity is zero.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt

import fempop

tables = {
    "domain": {"shape": "square", "mesh_size": 0.02},
    "initial": {"u1": "(sin(x) + 1)*(sin(y) + 1)/4", "u2": "(cos(2*x) + 1)*(cos(2*y) + 1)/4"},
    "time": {"end": 2},
}
models = {"potential": "fitness_dispersal", "vector": "fitness_dispersal_vector"}
results = {
    form: fempop.run(fempop.Scenario(model=model, **tables)) for form, model in models.items()
}

if MPI.COMM_WORLD.rank == 0:
    figure, axes = plt.subplots(
        2, 2, figsize=(7.5, 6.4), layout="constrained", sharex=True, sharey=True
    )
    for row, name, colours in zip(axes, ["u1", "u2"], ["Blues", "Oranges"], strict=True):
        top = max(result[name].max() for result in results.values())
        for ax, (form, result) in zip(row, results.items(), strict=True):
            style = {"shading": "gouraud", "cmap": colours, "vmin": 0, "vmax": top}
            shown = ax.tripcolor(*result.points.T, result.cells, result[name], **style)
            ax.set(title=f"{name} at t = 2, {form} form", aspect=1, xlim=(0, 1), ylim=(0, 1))
        figure.colorbar(shown, ax=row, label="density")
    figure.savefig("vector_and_potential.png", dpi=150)
