"""The two-patch Beddington–DeAngelis model with self- and cross-diffusion."""

from fempop.papers.lab import Experiment, Lab
from fempop.papers.references import CLOSED_FORM
from fempop.result import Result
from fempop.scenario.scenario import Scenario

_EQUILIBRIUM = {"initial.u1": 0.72812213, "initial.u2": 1.04842747}
_ASSUMED = {
    "m2": "Our copy of the paper is a damaged scan, so the parameters and the migration rates "
    "ρ1 = m1 u2/(1 + u2) and ρ2 = m2 exp(−u1/m2) are our reading of it. They give its equilibrium "
    "and its threshold for self-diffusion, but those do not test ρ1 or ρ2."
}


def _pitchfork(
    lab: Lab, scenario: Scenario, name: str, to: float, reference: float, published: str
) -> Result:
    result = lab.solve("continuation", scenario, parameter=name, to=to, at="initial")
    value, table = result.summary["events"][0]["value"], result.table
    lab.check(
        f"Pitchfork on two patches: {name}",
        value,
        reference,
        1e-5 * reference,
        published,
        method=CLOSED_FORM,
    )
    new = [table["branch"] == branch for branch in (1, 2)]
    supercritical = all(
        rows.any() and table[name][rows][1] > value and table["stable"][rows][1] for rows in new
    )
    lab.claim(
        "The pitchfork is supercritical.",
        supercritical,
        f"{len(result.summary['branches']) - 1} branches leave it; the diagram shows "
        "their stability.",
    )
    holds = abs(value / float(published) - 1) < 1e-3
    lab.claim(
        f"It lies at {name} = {published}.",
        holds,
        f"The eigenvalue crosses zero at {value:.8g}.",
        _ASSUMED.get(name, ""),
    )
    lab.draw(result, "branches.bifurcation")
    return result


def _on_a_line(lab: Lab, scenario: Scenario, name: str, between: tuple, references: tuple) -> None:
    onset = lab.solve("dispersion", scenario, parameter=name, between=between).summary["onset"]
    for label, key, reference in zip((name, "k"), ("value", "wavenumber"), references, strict=True):
        lab.check(
            f"Onset on a line: {label}", onset[key], reference, 1e-5 * reference, method=CLOSED_FORM
        )


def self_diffusion(lab: Lab) -> None:
    scenario = lab.scenario("two_patches", {**_EQUILIBRIUM, "parameters.d2": 8})
    _pitchfork(lab, scenario, "d2", 14, 10.113308, "10.11330832")
    _on_a_line(lab, scenario, "d2", (4, 8), (6.378162, 1.114064))
    result = lab.solve("steady", lab.scenario("two_patches"))
    for name, references in (("u1", (0.662084, 0.798432)), ("u2", (1.046135, 1.047322))):
        for patch, reference in enumerate(references):
            lab.check(
                f"At d2 = 12: {name} in patch {patch}",
                result[name][patch],
                reference,
                1e-6,
                method=CLOSED_FORM,
            )


def cross_diffusion(lab: Lab) -> None:
    changes = {"parameters.cross": 1, "parameters.d1": 1, "parameters.d2": 1, "parameters.m2": 20}
    scenario = lab.scenario("two_patches", {**_EQUILIBRIUM, **changes})
    table = _pitchfork(lab, scenario, "m2", 80, 24.586493, "34.62").table
    first, last = table["growth"][table["branch"] == 0][[0, -1]]
    evidence = f"The leading growth rates are {first:.3g} and {last:.3g}."
    lab.claim(
        "Equal patches are stable at m2 = 20, and unstable at 80.", first < 0 < last, evidence
    )
    _on_a_line(lab, scenario, "m2", (20, 30), (24.552712, 1.334915))
    calm = scenario.set({"parameters.d1": 0.004, "parameters.d2": 11, "parameters.m1": 10})
    rates = [
        lab.solve("stability", calm.set({"parameters.m2": m2}), at="initial").summary[
            "eigenvalues"
        ][0][0]
        for m2 in (0.1, 0.3, 1, 3, 10, 30, 100, 1000)
    ]
    evidence = f"For m2 from 0.1 to 1000, the largest growth rate is {max(rates):.3g}."
    lab.claim(
        "With d1 = 0.004, d2 = 11 and m1 = 10, they are stable for every m2.",
        max(rates) < 0,
        evidence,
    )


EXPERIMENTS = [
    Experiment("self-diffusion", "Two patches with self-diffusion", self_diffusion),
    Experiment("cross-diffusion", "Two patches with cross-diffusion", cross_diffusion),
]
