"""Eigenvalues in strong flows, against closed forms for the fitted flux on a uniform line."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from shortcuts import eigenvalues, one

import fempop
from fempop import Scenario
from fempop.solvers.eigen import solve

pytestmark = [
    pytest.mark.filterwarnings("error:.*(ill conditioned|did not converge)"),
    pytest.mark.filterwarnings("ignore:.*(mesh|not steady)"),
]


def symbol(diffusion, speed, h, growth_per_cell):
    """The rate at which transport changes a profile that grows by this factor from node to node."""
    if not speed:
        return diffusion * (growth_per_cell - 2 + 1 / growth_per_cell) / h**2
    upstream = speed / h / np.expm1(speed * h / diffusion)
    return (upstream + speed / h) * (1 / growth_per_cell - 1) + upstream * (growth_per_cell - 1)


def river_rates(diffusion, speed, length, h, count):
    """The eigenvalues of transport alone between lethal ends."""
    waves = np.exp(speed * h / diffusion / 2 + 1j * np.pi * h / length * np.arange(1, count + 1))
    return symbol(diffusion, speed, h, waves).real


def river(species, length, h, **tables):
    return Scenario(
        domain={"shape": "interval", "length": length, "mesh_size": h},
        species=species,
        boundary={"all": {name: {"dirichlet": 0} for name in species}},
        **tables,
    )


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("length", [20, 400])
def test_a_long_river_and_its_mode(length, count):
    """At a Péclet number of 12,000 the mode spans 2,600 decades."""
    scenario = river({"u": {"reaction": "u", "diffusion": 0.01, "velocity": [0.3]}}, length, 0.05)
    result = fempop.stability(scenario, at="zero", count=count)
    assert eigenvalues(result) == pytest.approx(1 + river_rates(0.01, 0.3, length, 0.05, count))
    gap = length - result.points[:, 0]
    shape = np.exp(-15 * gap) * np.sin(np.pi * gap / length)
    assert result.mode("u", 1) == pytest.approx(shape / shape.max(), abs=1e-5)


def test_a_mode_that_is_held_upstream_is_largest_downstream():
    """Born in a short reach and never lost, a population piles up at the closed end."""
    scenario = one(
        {"shape": "interval", "length": 100, "mesh_size": 0.05},
        reaction="u*where(x < 2, 3, 0) - 5*u*(x > 99)",
        diffusion=0.1,
        velocity=[1],
    )
    result = fempop.stability(scenario, at="zero", count=1)
    rate, x = eigenvalues(result)[0].real, result.points[:, 0]
    near, far = (result.mode("u", 1)[np.abs(x - place).argmin()] for place in (80, 81))
    assert symbol(0.1, 1, 0.05, (far / near) ** 0.05) == pytest.approx(rate, rel=1e-5)


def test_a_stage_that_stays_on_the_bed():
    """With a rate μ of the drifting stage alone, (λ + 1 − μ)(λ + 0.5) = 1.5."""
    species = {
        "drift": {"reaction": "1.5*bed - drift", "diffusion": 0.1, "velocity": [1]},
        "bed": {"reaction": "drift - 0.5*bed"},
    }
    exact = [
        np.linalg.eigvals([[mu - 1, 1.5], [1, -0.5]]).max()
        for mu in river_rates(0.1, 1, 60, 0.1, 3)
    ]
    result = fempop.stability(river(species, 60, 0.1), at="zero", count=3)
    assert eigenvalues(result) == pytest.approx(exact)
    assert result.summary["invasion_rates"] == pytest.approx(dict.fromkeys(species, exact[0]))


def test_stages_that_drift_apart_grow_at_the_saddle_of_their_symbol():
    species = {
        "young": {"reaction": "2*adult - young", "diffusion": 0.1, "velocity": [1]},
        "adult": {"reaction": "0.5*young - 0.3*adult", "diffusion": 0.2, "velocity": [0.2]},
    }

    def growth(slope):
        young, adult = (symbol(d, q, 0.1, np.exp(0.1 * slope)) for d, q in ((0.1, 1), (0.2, 0.2)))
        return np.linalg.eigvals([[young - 1, 2], [0.5, adult - 0.3]]).max()

    result = fempop.stability(river(species, 500, 0.1), at="zero", count=1)
    assert eigenvalues(result)[0] == pytest.approx(minimize_scalar(growth, (0, 3)).fun, abs=2e-5)


def oscillators(speed, diffusion):
    return {
        "a": {"reaction": "0.3*a - b", "diffusion": 0.1, "velocity": [0.6]},
        "b": {"reaction": "a - 0.2*b", "diffusion": diffusion, "velocity": [speed]},
    }


def test_oscillators_that_drift_together():
    local = np.linalg.eigvals([[0.3, -1], [1, -0.2]])
    exact = (river_rates(0.1, 0.6, 100, 0.2, 2)[:, None] + local).ravel()
    result = fempop.stability(river(oscillators(0.6, 0.1), 100, 0.2), at="zero", count=4)
    assert eigenvalues(result) == pytest.approx(exact)


def pinch_point(speed, diffusion, h, guess):
    """Where the symbol's slope vanishes: the leading eigenvalue of an endless river."""

    def rate(slope):
        a, b = (symbol(d, q, h, np.exp(h * slope)) for d, q in ((0.1, 0.6), (diffusion, speed)))
        values = np.linalg.eigvals([[a + 0.3, -1], [1, b - 0.2]])
        return values[values.imag.argmax()]

    for _ in range(30):
        left, middle, right = (rate(guess + step) for step in (-1e-4, 0, 1e-4))
        guess -= 5e-5 * (right - left) / (right - 2 * middle + left)
    return rate(guess)


def test_oscillators_that_drift_apart():
    result = fempop.stability(river(oscillators(0, 0.4), 300, 0.25), at="zero", count=2)
    assert eigenvalues(result)[0] == pytest.approx(pinch_point(0, 0.4, 0.25, 0.6 + 0j), abs=1e-4)


def test_a_spectrum_that_no_scaling_tames_gets_a_warning(monkeypatch):
    monkeypatch.setattr(solve, "balanced", lambda pencil, *_: pencil)
    monkeypatch.setattr(solve, "balanced_at", lambda pencil, *_: pencil)
    for size in (2, 0.25):  # by LAPACK, and by the search
        with pytest.warns(fempop.FempopWarning, match="ill conditioned|did not converge"):
            fempop.stability(river(oscillators(0.6, 0.1), 80, size), at="zero", count=2)


def test_births_that_spread_by_a_kernel():
    """A Gaussian kernel multiplies exp(αx) by exp(α²R²/4)."""
    scenario = river(
        {"u": {"reaction": "U - 0.2*u", "diffusion": 0.1, "velocity": [1]}},
        120,
        0.1,
        fields={"U": {"average": "u", "radius": 0.5, "kernel": "gaussian"}},
    )
    endless = minimize_scalar(
        lambda a: symbol(0.1, 1, 0.1, np.exp(0.1 * a)) + np.exp(a**2 / 16) - 0.2, (0, 3)
    )
    result = fempop.stability(scenario, at="zero", count=1)
    assert eigenvalues(result)[0] == pytest.approx(endless.fun, abs=0.02)


def test_a_flow_round_a_ring():
    ring = {"shape": "interval", "mesh_size": 0.002, "periodic": True}
    result = fempop.stability(one(ring, reaction="u", diffusion=1e-3, velocity=[1]), at="zero")
    waves = np.exp(2j * np.pi * 0.002 * np.array([0, -1, 1, -2, 2]))
    assert eigenvalues(result) == pytest.approx(1 + symbol(1e-3, 1, 0.002, waves))


def test_a_rigid_rotation_only_turns_the_modes_of_a_disk():
    """The first zero of the derivative of J₁ is 1.8412."""
    disk = {"shape": "disk", "radius": 1, "mesh_size": 0.05}
    scenario = one(disk, reaction="u", diffusion=0.1, velocity=["-y", "x"])
    first = 1 - 0.1 * 1.8412**2
    assert eigenvalues(fempop.stability(scenario, at="zero", count=3)) == pytest.approx(
        [1, first + 1j, first - 1j], abs=0.01
    )


@pytest.mark.parametrize("degree", [2, 3])
def test_higher_degrees_in_a_river(degree):
    species = {"u": {"reaction": "u", "diffusion": 0.1, "velocity": [1]}}
    result = fempop.stability(
        river(species, 30, 0.1, solver={"degree": degree}), at="zero", count=2
    )
    assert eigenvalues(result) == pytest.approx(
        -1.5 - 0.1 * (np.pi / 30 * np.array([1, 2])) ** 2, abs=10.0 ** (-degree - 1)
    )
