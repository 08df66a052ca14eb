"""Bayliss and Volpert."""

import functools
import math

from fempop.papers.lab import SCENARIOS, Experiment, Lab
from fempop.papers.references import CLOSED_FORM, FINITE_VOLUMES, RECORDED, SPECTRAL
from fempop.results.measure import measure
from fempop.scenario.scenario import Scenario

# For each C: the label, the largest u, and the largest u as the paper prints it.
_TABLE = {
    math.inf: ("V1U1", 1.132448, "1.13245"),
    25: ("V8U1", 1.140127, "1.14013"),
    23: ("V7U1", 1.145763, "1.14576"),
    10: ("V5U5", 5.445748, "5.44315"),
    7.5: ("V4U2", 3.965543, "3.96541"),
    3: ("V2U2", 4.461851, "4.46053"),
    2: ("V1U1", 1.152765, "1.15276"),
    1: ("V1U1", 1.190469, "1.19047"),
}
# The kernel, the parameters, the two speeds, what the paper says, and whether --quick runs it.
_WAVES: list[tuple[str, dict[str, float], tuple[float, float], str, bool]] = [
    ("step", {"alpha_v": 0}, (-0.807612, -0.031466), "unbound", True),
    ("step", {"alpha_v": 0.4}, (-0.807373, -0.636750), "unbound", False),
    ("step", {"b1": 0.4}, (-0.818800, -0.818800), "bound", False),
    ("step", {"alpha_v": -0.5, "b1": 0.8, "b2": 0.8}, (0, 0), "standing", True),
    ("gaussian", {"alpha_v": 0}, (-0.592697, -0.592697), "bound", False),
    ("gaussian", {"alpha_v": 0.75}, (-0.601992, -0.804329), "unbound", False),
    ("gaussian", {"alpha_v": 1, "b1": 0.01}, (-0.623027, -0.623027), "unbound", True),
]
_BOUND = (2, 4, 6)
"""The places in that list of the travelling waves whose two speeds are equal."""
_UNBOUND = (0, 1, 5)
"""Those of the waves whose speeds differ."""
_ASSUMED = (
    "The paper starts from a random perturbation, which it does not give. We start from a small "
    "sinusoid, and run to t = 4000. We call waves bound if the gap between their speeds dies away, "
    "so waves that lock slowly would look unbound in a shorter run."
)


def table(lab: Lab) -> None:
    for ratio, (label, largest, published) in _TABLE.items():
        if lab.quick and ratio == 10:
            continue
        changes = {"parameters.delta_v": 175 / ratio, "parameters.skew": 0.001 * (6 <= ratio <= 20)}
        cells = 1024 if lab.quick else 1536
        result = lab.solve(
            "steady", lab.scenario("islands", {**changes, "domain.mesh_size": 250 / cells})
        )
        name = f"C = {'∞' if math.isinf(ratio) else ratio}"
        lab.check(
            f"{name}: label", measure(result)["label"], label, published=label, method=RECORDED
        )
        lab.check(
            f"{name}: largest u",
            result["u"].max(),
            largest,
            1e-3 * largest,
            published,
            method=RECORDED,
        )
        if math.isinf(ratio):
            lab.check(
                f"{name}: plateau of v",
                result["v"].max(),
                0.082894,
                1e-3 * 0.082894,
                "0.082893",
                method=RECORDED,
            )
        if ratio in (25, 7.5):
            lab.draw(result, "states.final")


def onset(lab: Lab) -> None:
    scenario = Scenario(
        model="nonlocal_competition", parameters={"delta_u": 2.5, "delta_v": "delta_u"}
    )
    result = lab.solve("dispersion", scenario, parameter="delta_u", between=(1, 4))
    lab.check(
        "Radius at the onset", result.summary["onset"]["value"], 2.000532, 1e-5, method=CLOSED_FORM
    )
    lab.check(
        "Wavenumber at the onset",
        result.summary["onset"]["wavenumber"],
        2.038533,
        1e-5,
        method=CLOSED_FORM,
    )
    lab.draw(result, "kinetics.dispersion")


def wave_scenario(number: int) -> Scenario:
    kernel, parameters, *_ = _WAVES[number]
    if kernel == "gaussian":
        parameters = {"alpha_u": 1, "islands": 2, **parameters}
    changes = {f"parameters.{name}": value for name, value in parameters.items()}
    changes |= {"fields.U.kernel": kernel, "fields.V.kernel": kernel}  # type: ignore[dict-item]
    return Scenario.load(SCENARIOS / "waves.toml").set(changes)


def wave(number: int, lab: Lab) -> None:
    *_, references, published, _ = _WAVES[number]
    scenario = wave_scenario(number).set({"domain.mesh_size": 0.8 if lab.quick else 0.2})
    result = lab.solve("run", scenario.set({"time.end": 4000, "time.every": 10}))

    def speeds(start: float, end: float) -> list[float]:
        return [entry["speed"] for entry in measure(result, (start, end))["species"].values()]

    for name, speed, reference in zip("uv", speeds(2000, 4000), references, strict=True):
        lab.check(f"Speed of {name}", speed, reference, 1e-2, method=FINITE_VOLUMES)
    # Waves that are only slow to lock differ less and less; free ones do not.
    early, late = (abs(u - v) for u, v in (speeds(1000, 2000), speeds(3000, 4000)))
    locked = late < 1e-3 and (late < 1e-5 or late < early / 5)
    found = (
        "unbound" if not locked else "standing" if abs(speeds(3000, 4000)[0]) < 1e-4 else "bound"
    )
    evidence = (
        f"The speeds differ by {early:.1e} over 1000 < t < 2000, and by {late:.1e} over "
        "3000 < t < 4000."
    )
    lab.claim(f"The waves are {published}.", found == published, evidence, _ASSUMED)
    last = {"initial": str(result.directory), "time.end": 300, "time.every": 1.5}
    lab.draw(lab.solve("run", scenario.set(last)), "states.spacetime")


def bound(lab: Lab) -> None:
    for number in _BOUND[: 1 if lab.quick else None]:
        kernel, parameters, (reference, _), *_ = _WAVES[number]
        result = lab.solve("wave", wave_scenario(number).set({"domain.mesh_size": 0.8}))
        name = _title(kernel, parameters)
        lab.check(f"{name}: speed", result.summary["speed"], reference, 1e-4, method=SPECTRAL)
        lab.check(f"{name}: stability", result.summary["verdict"], "stable", method=RECORDED)
        lab.draw(result, "orbits.wave")


def modulated(number: int, lab: Lab) -> None:
    result = lab.solve("wave", wave_scenario(number).set({"domain.mesh_size": 0.8}))
    summary = result.summary
    lab.check(
        "Kind of wave", summary["wave"], "modulated pattern", published="unbound", method=RECORDED
    )
    for name, reference in zip("uv", _WAVES[number][2], strict=True):
        speed = summary["species"][name].get("speed", summary["speed"])
        lab.check(f"Speed of {name}", speed, reference, 1e-3, method=FINITE_VOLUMES)
    lab.draw(result, "states.spacetime")


def binding(lab: Lab) -> None:
    """Followed toward weaker coupling, the bound wave loses its stability at a Hopf point."""
    scenario = wave_scenario(_BOUND[0]).set({"domain.mesh_size": 0.8})
    result = lab.solve("continuation", scenario, parameter="b1", to=0.212, at="wave", switch=False)
    first = (result.summary["events"] or [{"kind": "none", "value": math.nan}])[0]
    lab.check("What ends the bound wave", first["kind"], "hopf", method=RECORDED)
    lab.check(
        "The coupling at which the waves bind",
        first["value"],
        0.217834,
        2e-4,
        "between 0.1 and 0.4",
        method=SPECTRAL,
    )
    lab.draw(result, "branches.bifurcation")


def _title(kernel: str, parameters: dict) -> str:
    values = {"alpha_u": 0.5 if kernel == "step" else 1, "alpha_v": 0, "b1": 0.1, **parameters}
    return f"Waves with a {kernel} kernel: " + ", ".join(f"{k} = {v}" for k, v in values.items())


EXPERIMENTS = [
    Experiment("table-1", "Table 1. Islands and dead zones", table),
    Experiment("onset", "The onset of pattern", onset),
    *(
        Experiment(
            f"wave-{n + 1}", _title(entry[0], entry[1]), functools.partial(wave, n), entry[4]
        )
        for n, entry in enumerate(_WAVES)
    ),
    Experiment("bound-waves", "The bound waves, solved for in their own frame", bound),
    *(
        Experiment(
            f"modulated-{n + 1}",
            f"{_title(*_WAVES[n][:2])}, as a modulated wave",
            functools.partial(modulated, n),
            False,
        )
        for n in _UNBOUND
    ),
    Experiment("binding", "The coupling at which the waves bind", binding, False),
]
