"""The switching model's regions I to III, with the folds between which it has three equilibria."""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import fempop

scenario = fempop.Scenario.load(Path(__file__).parent / "../switching/cusp.toml")
found = fempop.continuation(scenario, parameter="alpha", to=0.3, fold=("beta", 0, 0.4)).summary

if MPI.COMM_WORLD.rank == 0:
    a, b, c, d, e, f = (scenario.get(f"parameters.{name}") for name in "abcdef")
    alpha, beta = np.meshgrid(*[np.linspace(0, 1.2, 600)] * 2)
    # The system ends up cooperative where neither test holds, and competitive where both do.
    positive = (a - alpha - b / c * beta > 0).astype(int) + (d - beta - f / e * alpha > 0)
    figure, ax = plt.subplots(figsize=(5.5, 5.2), layout="constrained")
    ax.contourf(
        alpha, beta, positive, [-0.5, 0.5, 1.5, 2.5], colors=["#d9f0e6", "#f4f4f4", "#fdecc8"]
    )
    labels = {
        "I: cooperative": (0.85, 1.0),
        "II": (0.3, 1.02),
        "II ": (1.06, 0.25),
        "III: competitive": (0.45, 0.45),
    }
    for text, place in labels.items():
        ax.text(*place, text, ha="center")
    ax.plot(*np.transpose(found["fold_curves"][0]["points"]), color="#0072b2", label="folds")
    ax.plot(*found["cusps"][0].values(), "kD", markersize=4, label="cusp")
    ax.annotate("three equilibria", (0.06, 0.06), (0.3, 0.08), arrowprops={"arrowstyle": "-"})
    ax.set(xlabel="α", ylabel="β", aspect=1)
    ax.legend(loc="center left", frameon=False)
    figure.savefig("switching_regions.png", dpi=150)
