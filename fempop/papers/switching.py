"""Cantrell, Cosner and Yu (2018). The paper proves results, and gives no numbers."""

import numpy as np

from fempop.papers.lab import Experiment, Lab, means
from fempop.papers.references import CLOSED_FORM, RECORDED, SPECTRAL
from fempop.scenario.scenario import Scenario

_CONDITIONS = {"Neumann": {"flux": 0}, "Dirichlet": {"dirichlet": 0}, "Robin": {"robin": 2}}
_PRINCIPAL = {
    "Neumann": {"interval": 4.358898944, "square": 4.358898944, "disk": 4.358898944},
    "Dirichlet": {"interval": 1.802355711, "square": -0.260932759, "disk": 2.798913406},
    "Robin": {"interval": 3.538730180, "square": 2.763765484},
}


def _habitat(shape: str, condition: str, size: float) -> Scenario:
    boundary = {"all": dict.fromkeys("uv", _CONDITIONS[condition])}
    return Scenario(
        model="switching", domain={"shape": shape, "mesh_size": size}, boundary=boundary
    )


def persistence(lab: Lab) -> None:
    size, coarseness = lab.mesh(0.01, 0.025)
    for condition, shapes in _PRINCIPAL.items():
        for shape, reference in shapes.items():
            result = lab.solve("stability", _habitat(shape, condition, size), at="zero", count=1)
            rate = result.summary["eigenvalues"][0][0]
            lab.check(
                f"Principal eigenvalue: {condition}, {shape}",
                rate,
                reference,
                1e-3 * coarseness,
                method=CLOSED_FORM,
            )
    for shape, key, reference in (
        ("interval", "length", 0.733089963),
        ("square", "side", 1.036745768),
    ):
        scenario = _habitat(shape, "Dirichlet", size)
        result = lab.solve(
            "threshold", scenario, parameter=f"domain.{key}", between=(0.6, 1.2), at="zero"
        )
        lab.check(
            f"Smallest {shape} that persists",
            result.summary["threshold"],
            reference,
            2e-4 * coarseness,
            method=CLOSED_FORM,
        )
    below, above = result.summary["below"], result.summary["above"]
    evidence = f"Extinction is {below} in a smaller square, and {above} in a larger one."
    lab.claim(
        "With a lethal boundary there is a minimal patch size.",
        (below, above) == ("stable", "unstable"),
        evidence,
    )
    lab.draw(result, "spectra.threshold")


def dirichlet(lab: Lab) -> None:
    size, coarseness = lab.mesh(0.0067, 0.02)
    result = lab.solve(
        "stability", lab.scenario("switching_dirichlet", {"domain.mesh_size": size}), count=1
    )
    for (name, mean), reference in zip(
        means(result).items(), (0.58556786, 0.67785065), strict=True
    ):
        lab.check(f"Steady mean of {name}", mean, reference, 1e-4 * coarseness, method=SPECTRAL)
    lab.check(
        "Leading eigenvalue",
        result.summary["eigenvalues"][0][0],
        -1.7170784,
        1e-3 * coarseness,
        method=SPECTRAL,
    )
    lab.draw(result, "states.final")


def dumbbell(lab: Lab) -> None:
    size, coarseness = lab.mesh(0.0097, 0.025)
    result = lab.solve(
        "stability", lab.scenario("switching_dumbbell", {"domain.mesh_size": size}), count=1
    )
    for (name, mean), reference in zip(means(result).items(), (0.457239, 0.471094), strict=True):
        lab.check(f"Steady mean of {name}", mean, reference, 1e-3 * coarseness, method=RECORDED)
    leading, u = result.summary["eigenvalues"][0][0], result["u"]
    lab.check("Leading eigenvalue", leading, -0.366927, 0.02 * 0.366927, method=RECORDED)
    evidence = (
        f"u ranges from {u.min():.3g} to {u.max():.3g}; the leading eigenvalue is {leading:.4g}."
    )
    lab.claim(
        "A dumbbell can hold a stable state that is not constant (Lemma 4.6).",
        leading < 0 and np.ptp(u) > 0.5,
        evidence,
    )
    lab.draw(result, "states.final")


def cusp(lab: Lab) -> None:
    scenario = lab.scenario("switching_cusp")
    result = lab.solve("dispersion", scenario)
    positive = [entry for entry in result.summary["equilibria"] if min(entry["state"].values()) > 0]
    lab.check(
        "Positive equilibria",
        ", ".join(entry["type"] for entry in positive),
        "stable node, saddle, stable node",
        method=CLOSED_FORM,
    )
    references = ((0.015267, 0.932161), (0.305547, 0.232424), (0.939955, 0.013492))
    for number, (entry, state) in enumerate(zip(positive, references, strict=False), 1):
        for (name, value), expected in zip(entry["state"].items(), state, strict=True):
            lab.check(f"Equilibrium {number}: {name}", value, expected, 1e-6, method=CLOSED_FORM)
    lab.draw(result, "kinetics.phase_plane")
    result = lab.solve(
        "continuation", scenario, parameter="alpha", to=0.3, fold=("beta", 0.005, 0.4)
    )
    for name, reference in (("alpha", 0.200835), ("beta", 0.267529)):
        lab.check(
            f"The cusp's {name}",
            result.summary["cusps"][0][name],
            reference,
            1e-4,
            method=CLOSED_FORM,
        )
    gap = distance_from_fold_formula(np.array(result.summary["fold_curves"][0]["points"]))
    lab.claim(
        "The folds lie on the curve (24).",
        gap < 1e-4,
        f"No computed fold is further than {gap:.1e} from it.",
    )
    lab.draw(result, "branches.folds")


def distance_from_fold_formula(points: np.ndarray) -> float:
    """The greatest distance of these (α, β) from the paper's curve (24)."""
    from scipy.spatial import KDTree

    a, b, c, d, e, f = 1, 1, 3, 1, 2.5, 1
    m, n, k = a * f - c * d, a * e - b * d, np.geomspace(0.05, 20, 400_000)
    square = (f * k**2 + (e + c) * k + b) ** 2
    alpha = k**2 * (m * f * k**2 + 2 * n * f * k + n * (e + c) - m * b) / square
    beta = ((f * n - m * (e + c)) * k**2 - 2 * m * b * k - n * b) / square
    return float(KDTree(np.column_stack([alpha, beta])).query(points)[0].max())


EXPERIMENTS = [
    Experiment("persistence", "Persistence, and the minimal patch", persistence),
    Experiment("dirichlet", "The steady state inside a lethal boundary", dirichlet),
    Experiment("switching-dumbbell", "A stable pattern on the dumbbell", dumbbell),
    Experiment("cusp", "Three equilibria, and their cusp", cusp),
]
