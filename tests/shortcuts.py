"""What many tests share."""

import numpy as np

import fempop

LINE = {"shape": "interval", "mesh_size": 0.02}
SQUARE = {"shape": "square", "mesh_size": 0.08}
PATCH = {"shape": "patches", "count": 1}
SMOOTH = {"u1": "(sin(x) + 1)*(sin(y) + 1)/4", "u2": "(cos(2*x) + 1)*(cos(2*y) + 1)/4"}


def one(domain=LINE, initial=1, end=1, **tables):
    """A scenario of the species u, whose terms are given as keywords beside any other tables."""
    terms = ("reaction", "diffusion", "motility", "taxis", "sensitivity", "velocity", "preference")
    species = {key: tables.pop(key) for key in terms if key in tables}
    time = {"end": end, "outputs": 2, **tables.pop("time", {})}
    return fempop.Scenario(
        domain=domain, species={"u": species}, initial={"u": initial}, time=time, **tables
    )


def mean(result, name="u"):
    return result.summary["species"][name]["mean"]


def eigenvalues(result):
    return np.array([complex(*pair) for pair in result.summary["eigenvalues"]])


def order(errors):
    """The order of convergence over meshes that halve in size."""
    return np.log2(errors[0] / errors[-1]) / (len(errors) - 1)
