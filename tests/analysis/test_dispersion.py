import numpy as np
import pytest
from scipy.special import j1
from shortcuts import LINE, SQUARE, one

import fempop
from fempop import InputError, Scenario


def curve(result, number=0):
    rows = result.table["equilibrium"] == number
    return result.table["wavenumber"][rows], result.table["growth"][rows]


@pytest.mark.parametrize("model", ["fitness_dispersal", "fitness_dispersal_vector"])
def test_the_fitness_model(model):
    result = fempop.dispersion(Scenario(model=model, parameters={"delta2": 0.3}))
    states = [tuple(entry["state"].values()) for entry in result.summary["equilibria"]]
    assert states == [pytest.approx(state) for state in [(0.4, 0.3), (1, 0), (0, 1.5), (0, 0)]]
    for number, (u1, u2) in enumerate(states):
        k, growth = curve(result, number)
        fitness = np.diag([1 - u1 - 2 * u2, 1.5 - 3 * u1 - u2])
        crowding = np.array([[u1, 2 * u1], [3 * u2, u2]])
        matrices = [
            fitness - q**2 * np.diag([0.1, 0.3]) - (1 + q**2 / (1 + 0.025 * q**2)) * crowding
            for q in k
        ]
        assert growth == pytest.approx(np.linalg.eigvals(matrices).real.max(axis=1), abs=1e-9)
    types = [entry["type"] for entry in result.summary["equilibria"]]
    assert types == ["saddle", "stable node", "stable node", "unstable node"]


def test_turing_onset_and_the_domains_modes():
    """Schnakenberg's model, whose onset has a closed form."""
    species = {
        "u": {"diffusion": 0.01, "reaction": "0.1 - u + u^2*v"},
        "v": {"diffusion": "0.01*d", "reaction": "0.9 - u^2*v"},
    }
    scenario = Scenario(domain={**SQUARE, "mesh_size": 0.03}, species=species, parameters={"d": 20})
    summary = fempop.dispersion(scenario, parameter="d", between=(2, 20)).summary
    (entry,) = summary["equilibria"]
    critical = np.roots([0.64, -5.6, 1]).max()
    assert entry["instability"] == "Turing"
    assert summary["onset"]["value"] == pytest.approx(critical, rel=1e-7)
    assert summary["onset"]["wavenumber"] == pytest.approx(10 * critical**-0.25, rel=1e-5)
    low, high = sorted(100 * np.roots([20, -15, 1]))
    squares = sorted(np.pi**2 * (m * m + n * n) for m in range(9) for n in range(9))
    unstable = [mode["wavenumber"] ** 2 for mode in entry["domain_modes"] if mode["growth"] > 0]
    assert unstable == pytest.approx([s for s in squares if low < s < high], rel=0.01)


def test_a_wave_grows_and_travels_as_predicted():
    fields = {"U": {"average": "u", "radius": 1, "asymmetry": 0.5}}
    scenario = one(LINE, diffusion=1e-3, reaction="u*(1 - U)", fields=fields)
    entry = fempop.dispersion(scenario).summary["equilibria"][0]
    k, growth, speed = (entry["fastest"][key] for key in ("wavenumber", "growth", "speed"))
    assert entry["instability"] == "wave"
    assert [growth, speed] == pytest.approx(
        [-1e-3 * k**2 - np.sin(k) / k, -0.5 * (1 - np.cos(k)) / k**2], rel=1e-6
    )
    domain = {"shape": "interval", "length": 2 * np.pi / k, "periodic": True, "mesh_size": 0.005}
    run = fempop.run(
        scenario.set(
            {
                "domain": domain,
                "initial.u": f"1 + 1e-6*cos({k}*x)",
                "time.end": 20,
                "time.outputs": 20,
            }
        )
    )
    assert np.log(np.ptp(run["u"]) / 2e-6) / 20 == pytest.approx(growth, rel=5e-3)
    assert fempop.measure(run)["species"]["u"]["speed"] == pytest.approx(speed, rel=5e-3)


def test_a_disk_kernel():
    k, growth = curve(
        fempop.dispersion(
            one(
                SQUARE,
                diffusion=1e-3,
                reaction="u*(1 - U)",
                fields={"U": {"average": "u", "radius": 0.5}},
            )
        )
    )
    assert growth[1:] == pytest.approx(-1e-3 * k[1:] ** 2 - 4 * j1(k[1:] / 2) / k[1:], abs=2e-5)


def test_a_conserved_total_comes_from_the_initial_data():
    scenario = Scenario(model="keller_segel", domain=LINE, initial={"u": "4*x", "v": 0})
    summary = fempop.dispersion(scenario, parameter="chi", between=(0.1, 5)).summary
    assert [entry["state"] for entry in summary["equilibria"]] == [pytest.approx({"u": 2, "v": 2})]
    assert summary["onset"]["value"] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("size", [1e-6, 1, 1e7])
def test_every_equilibrium_is_found_in_any_units(size):
    scenario = one(reaction=f"u*(1 - u/{size})*(u/{size} - 0.01)", diffusion=1)
    found = [entry["state"]["u"] for entry in fempop.dispersion(scenario).summary["equilibria"]]
    assert found == pytest.approx([0.01 * size, size, 0], rel=1e-9)


def test_a_model_that_varies_in_space_is_refused():
    with pytest.raises(InputError, match=r"varies in space \(through parameters.K\)"):
        fempop.dispersion(Scenario(model="fisher_kpp", domain=LINE, parameters={"K": "1 + x"}))
