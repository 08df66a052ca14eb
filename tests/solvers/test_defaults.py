"""The default settings give the right answer, with no tuning."""

import numpy as np
import pytest
from shortcuts import LINE, PATCH, SMOOTH, SQUARE, mean, one

import fempop
from fempop import Scenario, SolverError


@pytest.mark.parametrize("start", [1e-9, 1e-30])
def test_a_rare_population_invades_on_time(start):
    result = fempop.run(one(initial=start, end=-np.log(start), reaction="u*(1 - u)", diffusion=0.1))
    assert mean(result) == pytest.approx(0.5, abs=0.01)


def test_a_rare_population_invades_on_time_beside_a_full_one():
    patches = {"shape": "patches", "count": 2, "links": []}
    result = fempop.run(one(patches, [1, 1e-9], np.log(1e9), reaction="u*(1 - u)"))
    assert result["u"] == pytest.approx([1, 0.5], abs=0.01)


def test_a_population_recovers_from_a_crash_on_time():
    result = fempop.run(one(PATCH, end=20, reaction="u*(t - 10)"))
    assert result.series("u")[:, 0] == pytest.approx([1, np.exp(-50), 1], rel=0.05)


@pytest.mark.parametrize("method", ["coupled", "split", "multigrid"])
def test_an_absent_species_stays_absent(method):
    tables = {
        "initial": {**SMOOTH, "u2": 0},
        "time": {"end": 60},
        "solver": {"preconditioner": method},
    }
    result = fempop.run(
        Scenario(model="fitness_dispersal", parameters={"A2": 5}, domain=SQUARE, **tables)
    )
    assert result.history["u2"]["max"].max() == 0
    assert mean(result, "u1") == pytest.approx(1, abs=1e-6)


def test_a_species_fed_from_zero():
    species = {"a": {"reaction": "-a"}, "b": {"reaction": "a - b"}, "c": {"reaction": "b - c"}}
    result = fempop.run(
        Scenario(domain=PATCH, species=species, initial={"a": 1, "b": 0, "c": 0}, time={"end": 3})
    )
    assert mean(result, "c") == pytest.approx(4.5 * np.exp(-3), rel=1e-3)


def fitness(density=(1, 1), length=1, duration=1):
    (p, q), area = density, length**2
    parameters = {
        "a1": 1 / p,
        "a2": 3 / p,
        "b1": 2 / q,
        "b2": 1 / q,
        "eps1": 0.025 * area,
        "eps2": 0.025 * area,
    }
    parameters |= {
        "delta1": 0.1 * area / duration,
        "delta2": 0.1 * area / duration,
        "r1": 1 / duration,
        "r2": 1 / duration,
    }
    initial = {
        n: f"{s}*" + SMOOTH[n].replace("x", f"x/{length}").replace("y", f"y/{length}")
        for n, s in zip(SMOOTH, density, strict=True)
    }
    species = {name: {"sensitivity": area / duration} for name in SMOOTH}
    domain = {"shape": "square", "side": length, "mesh_size": 0.039 * length}
    scenario = Scenario(
        model="fitness_dispersal",
        domain=domain,
        parameters=parameters,
        species=species,
        initial=initial,
        time={"end": duration},
    )
    result = fempop.run(scenario)
    return np.array([mean(result, "u1") / p, mean(result, "u2") / q])


@pytest.mark.parametrize(
    "units",
    [
        {"density": (1e6, 1e-6)},
        {"length": 1e5, "duration": 3e7},
        {"length": 1e-6, "duration": 1e-4},
    ],
)
def test_units_do_not_matter(units):
    assert fitness(**units) == pytest.approx(fitness(), abs=2e-5)


@pytest.mark.parametrize("method", ["coupled", "multigrid"])
@pytest.mark.parametrize(
    "terms",
    [
        {"diffusion": 1e-4, "taxis": "sin(6*x)*y"},
        {"velocity": ["0.5 - y", "x - 0.5"]},
        {"motility": "u^2"},
        {"diffusion": "u"},
    ],
)
def test_transport_conserves_mass_and_keeps_the_sign(terms, method):
    result = fempop.run(one(SQUARE, "x < 0.3", solver={"preconditioner": method}, **terms))
    history = result.history["u"]
    assert history["total"] == pytest.approx(history["total"][0], rel=1e-12)
    assert history["min"].min() >= 0
    assert result.summary["species"]["u"]["limited_mass"] < 1e-3 * history["total"][0]


def test_switching_alone_conserves_the_sum():
    species = {
        "u": {"diffusion": 0.1, "reaction": "v - 3*u"},
        "v": {"diffusion": 1, "reaction": "3*u - v"},
    }
    result = fempop.steady(Scenario(domain=SQUARE, species=species, initial={"u": "2*x", "v": 0}))
    assert [mean(result, "u"), mean(result, "v")] == pytest.approx([0.25, 0.75], abs=1e-5)


def test_the_flux_is_exact_for_a_boltzmann_profile():
    result = fempop.steady(one(SQUARE, diffusion=0.1, taxis="x*y + sin(3*x)"))
    x, y = result.points.T
    ratio = result["u"] / np.exp((x * y + np.sin(3 * x)) / 0.1)
    assert ratio == pytest.approx(ratio.mean(), rel=1e-7)
    assert mean(result) == pytest.approx(1, rel=1e-9)


def test_mass_added_by_limiting_is_reported():
    result = fempop.run(one(initial=0.5, end=2, reaction="-1"))
    assert mean(result) == pytest.approx(0, abs=1e-14)
    assert result.summary["species"]["u"]["limited_mass"] == pytest.approx(1.5, rel=0.05)
    assert "non-negative added a mass" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("source", "gain"),
    [
        ("100*(57 < t < 57.00001)", 1e-3),
        ("exp(-((t - 57)/0.05)^2)", 0.05 * np.sqrt(np.pi)),
        ("mod(t, 10) < 0.1", 1),
        ("t >= 50", 50),
    ],
)
@pytest.mark.parametrize("start", [0, 1])
def test_no_event_is_stepped_over(source, gain, start):
    result = fempop.run(one(PATCH, start, 100, reaction=source))
    assert mean(result) - start == pytest.approx(gain, rel=3e-3)
    assert list(result.times) == [0, 50, 100]


def test_a_faint_instability_is_not_damped():
    result = fempop.run(one(PATCH, 0.5 + 1e-7, 40, reaction="u*(1 - u)*(u - 0.5)"))
    assert mean(result) - 0.5 == pytest.approx(1e-7 * np.exp(10), rel=0.01)


def test_a_root_at_zero_density():
    result = fempop.run(one(initial="x", end=3, reaction="-sqrt(u)"))
    assert result.values("u", 1.5) == pytest.approx(
        (np.sqrt(result.points[:, 0]) - 0.75).clip(0) ** 2, abs=2e-3
    )


def test_every_output_time_is_hit():
    result = fempop.run(one(reaction="-u", time={"every": 0.1, "outputs": [0.123]}))
    assert list(result.times) == pytest.approx([0, 0.1, 0.123, *np.linspace(0.2, 1, 9)])
    assert set(result.times) <= set(result.history["u"]["time"])


def test_a_run_can_stop_at_rest():
    result = fempop.run(
        one(initial=1e-9, end=1e4, reaction="u*(1 - u)", time={"until_steady": True})
    )
    assert result.summary["steady"] and 30 < result.times[-1] < 200
    assert mean(result) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(("start", "expected"), [(0.3001, 1), (0.2999, 0), (0, 0)])
def test_steady_gives_the_state_that_the_data_lead_to(start, expected):
    result = fempop.steady(one(initial=start, reaction="u*(1 - u)*(u - 0.3)", diffusion=1))
    assert result["u"] == pytest.approx(expected, abs=1e-10)
    assert result.summary["residual"] < 1e-9


def test_steady_waits_for_a_slow_rare_invader():
    scenario = Scenario(
        model="lotka_volterra",
        parameters={"a12": 2, "a21": 0.99},
        domain=LINE,
        initial={"u": 1, "v": 1e-14},
    )
    result = fempop.steady(scenario)
    assert [mean(result, "u"), mean(result, "v")] == pytest.approx([0, 1], abs=1e-10)


def test_steady_says_when_there_is_a_cycle():
    species = {
        "n": {"reaction": "n*(1 - n/4) - n*p/(1 + n)"},
        "p": {"reaction": "n*p/(1 + n) - p/2"},
    }
    with pytest.raises(SolverError, match="repeats with a period"):
        fempop.steady(Scenario(domain=PATCH, species=species, initial={"n": 1, "p": 1}))


@pytest.mark.parametrize(
    ("terms", "message", "time"),
    [
        ({"reaction": "u^2"}, "u blows up", 1),
        ({"diffusion": "1.5 - t"}, "diffusion: is -", 1.5),
        ({"reaction": "sqrt(1.2 - t)"}, "reaction: is nan", 1.2),
    ],
)
def test_a_failure_gives_the_time_and_the_cause(tmp_path, terms, message, time):
    with pytest.raises(SolverError, match=message):
        fempop.run(one(end=3, time={"outputs": 12}, **terms), tmp_path)
    result = fempop.load(tmp_path)
    assert result.summary["status"] == "failed"
    assert result.summary["time"] == pytest.approx(time, abs=0.26 if "diffusion" in terms else 0.01)
    assert np.isfinite(result.series("u")).all() and len(result.times) >= 4


@pytest.mark.parametrize(
    "petsc",
    [
        {"ts_type": "cn"},
        {"ts_type": "rosw"},
        {"ts_bdf_order": 2},
        {"snes_type": "newtonls"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"pc_type": "fieldsplit", "ksp_type": "bcgs"},
    ],
)
def test_petsc_options_pass_through(petsc):
    scenario = one(
        SQUARE,
        "1 + cos(pi*x)",
        diffusion=0.1,
        reaction="-u",
        solver={"petsc": {**petsc, "ksp_typo": 1}},
    )
    if petsc.get("pc_type") == "fieldsplit":
        scenario = scenario.set({"fields.phi": {"smooth": "u", "epsilon": 1}})
    result = fempop.run(scenario)
    assert result["u"].max() == pytest.approx(np.exp(-1) * (1 + np.exp(-0.1 * np.pi**2)), rel=5e-3)
    assert result.ts.getType() == petsc.get("ts_type", "bdf")
    usual = "ksponly" if petsc.get("ts_type") == "rosw" else "python"
    assert result.snes.getType() == petsc.get("snes_type", usual)
    assert result.summary["notices"] == [
        "PETSc did not use these options of solver.petsc: ksp_typo."
    ]


def test_a_built_in_model_with_its_growth_switched_off_conserves_mass():
    tables = {"initial": SMOOTH, "time": {"end": 1}, "solver": {"preconditioner": "multigrid"}}
    result = fempop.run(
        Scenario(model="fitness_dispersal", parameters={"r1": 0}, domain=SQUARE, **tables)
    )
    totals = result.history["u1"]["total"]
    assert totals == pytest.approx(totals[0], rel=1e-12)
