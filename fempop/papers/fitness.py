"""Kurowski, Krause, Mizuguchi, Grindrod and Van Gorder (2017)."""

import functools
import math

import numpy as np

from fempop.papers.lab import Experiment, Lab, means
from fempop.papers.references import CLOSED_FORM, FINITE_VOLUMES, RECORDED
from fempop.result import Result

# For each figure: the means at t = 1, the steady means, and who the paper says persists.
_FIGURES = {
    1: ("Competition on a square", (0.501085, 0.573746), (0, 1.5), "u2"),
    2: ("A random start", None, (0, 1.5), "u2"),
    3: ("A random start on the holed square", None, (0, 1.5), "u2"),
    4: ("The dumbbell", (0.500735, 0.670068), (0.47699, 0.77800), "u1 and u2"),
    5: ("Predator and prey", (0.215801, 0.755531), (0.121661, 0.365957), "u1 and u2"),
    6: ("Patchy resources", (0.413396, 0.310965), (0.618767, 0), "u1 and u2"),
    7: ("Weak competition", None, (0.612754, 0.612754), "u1 and u2"),
    8: ("Overcrowding", None, (0.248125, 0.126592), "u1 and u2"),
    9: ("Half-domain resources", None, (0.715994, 0.553689), "u1 and u2"),
    10: ("A hazard of side 0.2", (0.50228, 0.36936), (0.89911, 0), "u1 and u2"),
    11: ("A hazard of side 0.5", (0.12680, 0.93884), (0, 0.517413), "u2"),
    12: ("A hazard of side 0.8", (0.04559, 0.46089), (0.01529, 0.17846), "u1 and u2"),
}
# Each gives over 50,000 triangles. The other figures are smooth, and need fewer.
_FULL_MESH = {3: 0.0058, 4: 0.0097, 10: 0.0067, 11: 0.0067, 12: 0.0067}
# The tests' own solver covers only the square, and would need minutes to resolve a hazard.
_NOT_DERIVED = (4, 10, 11, 12)
_NO_INITIAL_DATA = (
    "The paper gives neither the initial data nor the length of this run. We took the data of "
    "Figure 1, its (40), and ran to t = 100. Other data may lead to another state."
)
_ASSUMED = {
    6: f"{_NO_INITIAL_DATA} The paper itself expects that here.",
    10: _NO_INITIAL_DATA,
}


def figure(number: int, lab: Lab) -> None:
    _, early, steady, published = _FIGURES[number]
    size, coarseness = lab.mesh(_FULL_MESH.get(number, 0.01), 0.02 if number >= 10 else 0.03)
    tolerance = 1e-3 * (coarseness if number >= 10 else 1)  # only hazards need the fine mesh
    outputs = [0.2, 1, 2, 3, 5, 10, 30]
    changes = {
        "domain.mesh_size": size,
        "time.end": 100,
        "time.outputs": outputs,
        "time.atol": 1e-13,
    }
    result = lab.solve("run", lab.scenario(f"figure_{number:02d}", changes))
    for label, time, references in (("at t = 1", 1.0, early), ("at t = 100", None, steady)):
        uniform = number <= 3 and time is None
        method = RECORDED if number in _NOT_DERIVED else CLOSED_FORM if uniform else FINITE_VOLUMES
        for (name, mean), reference in zip(
            means(result, time).items(), references or (), strict=False
        ):
            lab.check(f"Mean of {name} {label}", mean, reference, tolerance, method=method)
    final = means(result)
    survivors = " and ".join(name for name, mean in final.items() if mean > 1e-6)
    evidence = f"At t = 100 the means are {final['u1']:.3g} and {final['u2']:.3g}."
    lab.claim(
        f"In the end, {published} persist{'s' * (published == 'u2')}.",
        survivors == published,
        evidence,
        _ASSUMED.get(number, ""),
    )
    _REMARKS.get(number, lambda lab, result: None)(lab, result)
    lab.draw(result, "states.snapshots", *["states.totals"] * (survivors != published))


def _interface(lab: Lab, result: Result) -> None:
    along = np.flatnonzero(
        (np.abs(result.points[:, 1] - 0.5) < 0.051) & (np.abs(result.points[:, 0]) < 0.5)
    )
    lead = (result["u1"] - result["u2"])[along]
    near = np.argsort(np.abs(lead))[: max(6, len(along) // 40)]
    place = np.polyval(np.polyfit(lead[near], result.points[along[near], 0], 1), 0)
    lab.check(
        "Where u1 = u2 in the neck",
        float(place),
        0.440,
        0.01 if lab.quick else 0.005,
        method=RECORDED,
    )


def _uniform_prediction(lab: Lab, result: Result) -> None:
    resource = math.pi * math.erf(0.5) ** 2
    gap = max(
        abs(mean / (share * resource / 7) - 1)
        for mean, share in zip(means(result).values(), (1, 3), strict=True)
    )
    lab.claim(
        "The means are within 1% of those for evenly spread resources.",
        gap < 0.01,
        f"They are within {gap:.2%}.",
    )


def _fading_ring(lab: Lab, result: Result) -> None:
    history = result.history["u2"]
    late = (history["time"] >= 20) & (history["mean"] > 1e-10)
    rate = -np.polyfit(history["time"][late], np.log(history["mean"][late]), 1)[0]
    lab.claim(
        "The ring of u2 is a steady state.",
        abs(rate) < 1e-3,
        f"After t = 20 it decays at the rate {rate:.2f}.",
        _NO_INITIAL_DATA,
    )


_REMARKS = {4: _interface, 5: _uniform_prediction, 10: _fading_ring}


def dumbbell_stability(lab: Lab) -> None:
    scenario = lab.scenario("figure_04", {"domain.mesh_size": lab.mesh(0.0097, 0.03)[0]})
    result = lab.solve("stability", scenario, count=3)
    leading = result.summary["eigenvalues"][0][0]
    lab.check("Leading eigenvalue", leading, -0.938, 0.02 * 0.938, method=RECORDED)
    lab.claim(
        "The pattern on the dumbbell is stable.",
        leading < 0,
        f"Its leading eigenvalue is {leading:.4g}.",
    )
    lab.draw(result, "spectra.modes")


def neck(lab: Lab) -> None:
    scenario = lab.scenario("figure_04", {"domain.mesh_size": 0.03})
    result = lab.solve("threshold", scenario, parameter="domain.neck_width", between=(0.3, 0.7))
    lab.check(
        "Neck width at which the pattern is lost",
        result.summary["threshold"],
        0.5,
        0.05,
        method=RECORDED,
    )
    lab.draw(result, "spectra.threshold")


def hazard_thresholds(lab: Lab) -> None:
    size, coarseness = lab.mesh(0.015, 0.025)
    scenario, found = lab.scenario("figure_12", {"domain.mesh_size": size}), {}
    for label, between, reference in (
        ("start", (0.66, 0.72), 0.691),
        ("stop", (0.84, 0.89), 0.864),
    ):
        result = lab.solve("threshold", scenario, parameter="size", between=between, invader="u1")
        found[label] = result.summary["threshold"]
        published = "about 0.95" if label == "stop" else ""
        lab.check(
            f"Hazard side at which prey {label} invading",
            found[label],
            reference,
            0.005 * coarseness,
            published,
            method=RECORDED,
        )
    lab.draw(result, "spectra.threshold")
    result = lab.solve("threshold", scenario, parameter="size", between=(0.9, 0.97), at="zero")
    lab.check(
        "Hazard side above which both die",
        result.summary["threshold"],
        0.942,
        0.005 * coarseness,
        method=RECORDED,
    )
    evidence = f"They invade only from {found['start']:.3f} to {found['stop']:.3f}."
    lab.claim(
        "The prey survive up to a hazard side of about 0.95.",
        abs(found["stop"] - 0.95) < 0.02,
        evidence,
        "The paper does not say how it judged survival, from which initial data, or at what time. "
        "We took it to mean that rare prey can invade the predator's steady state. Prey that are "
        "dying out slowly, or that persist only when common, would not count.",
    )


EXPERIMENTS = [
    *(
        Experiment(f"figure-{n}", f"Figure {n}. {entry[0]}", functools.partial(figure, n))
        for n, entry in _FIGURES.items()
    ),
    Experiment("dumbbell-stability", "The stability of Figure 4", dumbbell_stability),
    Experiment("neck", "The widest neck that holds a pattern", neck, in_quick=False),
    Experiment("hazard-thresholds", "The hazards that prey can survive", hazard_thresholds),
]
