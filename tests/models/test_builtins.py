"""The textbook models, against closed forms."""

import numpy as np
import pytest
from shortcuts import LINE, SQUARE, mean

import fempop
from fempop import Scenario


def test_fisher_kpp_carries_the_wave_of_ablowitz_and_zeppetella():
    domain = {"shape": "interval", "length": 100, "mesh_size": 0.1}
    initial = {"u": "1/(1 + exp((x - 30)/sqrt(6)))^2"}
    result = fempop.run(
        Scenario(
            model="fisher_kpp", domain=domain, initial=initial, time={"end": 10, "outputs": 10}
        )
    )
    assert result["u"] == pytest.approx(
        (1 + np.exp((result.points[:, 0] - 30) / 6**0.5 - 50 / 6)) ** -2, abs=2e-3
    )
    assert fempop.measure(result)["species"]["u"]["speed"] == pytest.approx(5 / 6**0.5, rel=2e-3)


def test_a_pulled_front_reaches_its_speed():
    """Bramson: the front is at 2t − (3/2) log t, up to a constant."""
    domain = {"shape": "interval", "length": 250, "mesh_size": 0.1}
    result = fempop.run(
        Scenario(
            model="fisher_kpp",
            domain=domain,
            initial={"u": "x < 2"},
            time={"end": 100, "outputs": 10},
        )
    )
    assert fempop.measure(result, (50, 100))["species"]["u"]["speed"] == pytest.approx(
        2 - 1.5 * np.log(2) / 50, abs=6e-3
    )


def test_lotka_volterra_competitors_coexist():
    scenario = Scenario(
        model="lotka_volterra",
        domain=SQUARE,
        parameters={"a12": 0.25, "K2": 2},
        initial={"u": "x", "v": "y^2"},
    )
    result = fempop.steady(scenario)
    assert [mean(result, "u"), mean(result, "v")] == pytest.approx(
        [0.5 / 0.875, 1.5 / 0.875], rel=1e-9
    )


def growth_of_first_mode(scenario, name, start, end):
    result = fempop.run(scenario.set({"time": {"end": end, "outputs": [start]}}))
    return np.log(np.ptp(result[name]) / np.ptp(result.values(name, start))) / (end - start)


def test_cross_diffusion_grows_at_its_linear_rate():
    u, v, k2 = 1.625, 0.125, np.pi**2
    matrix = -np.array([[3 * u, u], [v, 3 * v]]) - k2 * np.array(
        [[0.005 + 3 * v, 3 * u], [0, 0.005]]
    )
    initial = {"u": u, "v": f"{v} + 1e-6*cos(pi*x)"}
    scenario = Scenario(
        model="shigesada_kawasaki_teramoto",
        parameters={"d1": 0.005, "d2": 0.005},
        domain={**LINE, "mesh_size": 0.005},
        initial=initial,
    )
    assert growth_of_first_mode(scenario, "v", 2, 10) == pytest.approx(
        np.linalg.eigvals(matrix).max(), rel=5e-3
    )


@pytest.mark.parametrize("chi", [8, 40])
def test_keller_segel_grows_at_its_linear_rate(chi):
    k2 = np.pi**2
    scenario = Scenario(
        model="keller_segel",
        parameters={"chi": chi},
        domain={**LINE, "mesh_size": 0.005},
        initial={"u": "1 + 1e-5*cos(pi*x)", "v": 1},
    )
    rate = np.linalg.eigvals([[-k2, chi * k2], [1, -k2 - 1]]).max()
    assert growth_of_first_mode(scenario, "u", 0.4, 0.6) == pytest.approx(rate, rel=5e-3)


def test_the_vector_form_is_the_potential_form_on_an_interval():
    tables = {
        "domain": {**LINE, "mesh_size": 0.002},
        "initial": {"u1": "0.2 + x/2", "u2": "0.5 + 0.3*cos(pi*x)"},
        "time": {"end": 1, "outputs": 1},
    }
    potential, vector = (
        fempop.run(Scenario(model=name, **tables))
        for name in ("fitness_dispersal", "fitness_dispersal_vector")
    )
    assert np.ptp(potential["u1"]) > 0.5
    assert vector["u1"] == pytest.approx(potential["u1"], abs=1e-3)


def test_islands_are_counted_and_weighed():
    def bump(centre, height):
        return f"{height}*exp(-(mod(x - {centre} + 50, 100) - 50)^2)"

    domain = {"shape": "interval", "length": 100, "periodic": True, "mesh_size": 0.05}
    initial = {"u": " + ".join([bump(0, 1), bump(45, 2), bump(55, 2)])}
    result = fempop.run(
        Scenario(domain=domain, species={"u": {}}, initial=initial, time={"end": 1, "outputs": 1})
    )
    found = fempop.measure(result)
    islands = sorted(found["species"]["u"]["islands"], key=lambda island: island["total"])
    assert found["label"] == "U2" and [island["maxima"] for island in islands] == [1, 2]
    assert [island["total"] for island in islands] == pytest.approx(
        np.sqrt(np.pi) * np.array([1, 4])
    )
