from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from shortcuts import LINE, SQUARE, eigenvalues, one, order

import fempop
from fempop import InputError, Scenario

FINE = {**LINE, "mesh_size": 0.002}


def switching(shape, condition, size):
    return Scenario(
        model="switching",
        domain={"shape": shape, "mesh_size": size},
        boundary={"all": {"u": condition, "v": condition}},
    )


@pytest.mark.parametrize(
    ("shape", "condition", "reference"),
    [
        ("interval", {"dirichlet": 0}, 1.802355711),
        ("square", {"dirichlet": 0}, -0.260932759),
        ("disk", {"dirichlet": 0}, 2.798913406),
        ("interval", {"robin": 2}, 3.538730180),
        ("square", {"robin": 2}, 2.763765484),
    ],
)
def test_principal_eigenvalues_have_order_two(shape, condition, reference):
    results = [
        fempop.stability(switching(shape, condition, size), at="zero", count=1)
        for size in (0.1, 0.05, 0.025)
    ]
    assert order([abs(eigenvalues(result)[0] - reference) for result in results]) > 1.8


@pytest.mark.parametrize(
    ("shape", "key", "reference"),
    [("interval", "length", 0.733089963), ("square", "side", 1.036745768)],
)
def test_minimal_patch_sizes_have_order_two(shape, key, reference):
    scenarios = [switching(shape, {"dirichlet": 0}, size) for size in (0.1, 0.025)]
    found = [
        fempop.threshold(s, parameter=f"domain.{key}", between=(0.6, 1.2), at="zero")
        for s in scenarios
    ]
    assert order([abs(result.summary["threshold"] - reference) for result in found]) / 2 > 1.7


@pytest.mark.parametrize("domain", [LINE, FINE])
def test_fields_and_dirichlet_rows_add_nothing(domain):
    tables = {
        "fields": {"phi": {"smooth": "u", "epsilon": 1}},
        "boundary": {"all": {"u": {"dirichlet": 0}}},
    }
    result = fempop.stability(
        one(domain, diffusion=1, reaction="-u*phi", **tables), at="zero", count=4
    )
    assert eigenvalues(result) == pytest.approx(-((np.pi * np.arange(1, 5)) ** 2), rel=6e-3)
    assert abs(result.mode("u", 2)) == pytest.approx(
        abs(np.sin(2 * np.pi * result.points[:, 0])), abs=5e-3
    )


def beside_slow_modes(species, domain=FINE):
    """Slow diffusion crowds the spectrum near zero, where a single shift would look."""
    species = {"slow": {"diffusion": 1e-3, "reaction": "-0.1*slow"}, **species}
    return eigenvalues(
        fempop.stability(Scenario(domain=domain, species=species), at="zero", count=4)
    )


@pytest.mark.parametrize("rate", [30, 1e4, 1e7])
def test_an_eigenvalue_far_to_the_right_is_found(rate):
    found = beside_slow_modes({"fast": {"diffusion": rate, "reaction": f"{rate}*fast"}})
    assert found == pytest.approx(
        [rate, -0.1, -0.1 - 1e-3 * np.pi**2, -0.1 - 4e-3 * np.pi**2], rel=1e-4
    )


@pytest.mark.parametrize("domain", [FINE, {**SQUARE, "mesh_size": 0.03}])
@pytest.mark.parametrize(("growth", "frequency"), [(0.05, 3), (0.05, 300), (-0.09, 50)])
def test_a_complex_pair_far_from_the_axis_is_found(growth, frequency, domain):
    a, b = f"{growth}*a - {frequency}*b", f"{frequency}*a + {growth}*b"
    found = beside_slow_modes(
        {"a": {"diffusion": 1, "reaction": a}, "b": {"diffusion": 1, "reaction": b}}, domain
    )
    assert found[:3] == pytest.approx(
        [growth + 1j * frequency, growth - 1j * frequency, -0.1], abs=1e-4
    )


def test_double_eigenvalues_come_twice():
    circle = one({**FINE, "periodic": True}, diffusion=1, reaction="u")
    assert eigenvalues(fempop.stability(circle, at="zero")) == pytest.approx(
        1 - 4 * np.pi**2 * np.array([0, 1, 1, 4, 4]), rel=1e-4
    )
    crossed = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, 24, 24, diagonal=dolfinx.mesh.DiagonalType.crossed
    )
    square = one({"mesh": crossed}, diffusion=1, reaction="u")
    assert eigenvalues(fempop.stability(square, at="zero", count=6)) == pytest.approx(
        1 - np.pi**2 * np.array([0, 1, 1, 2, 4, 4]), rel=1e-2
    )


def test_a_kernel_gives_the_rates_of_its_transform():
    fields = {"U": {"average": "u", "radius": 0.2, "asymmetry": 0.5}}
    result = fempop.stability(
        one({**FINE, "periodic": True}, diffusion=1e-4, reaction="u*(1 - U)", fields=fields),
        at="initial",
        count=4,
    )
    s = 0.2 * 2 * np.pi * np.arange(-30, 31)
    rates = -1e-4 * (s / 0.2) ** 2 - np.sinc(s / np.pi) + 0.25j * s * np.sinc(s / 2 / np.pi) ** 2
    assert eigenvalues(result) == pytest.approx(
        rates[np.lexsort([-rates.imag, -rates.real])][:4], abs=2e-4
    )


def test_translation_is_neutral():
    fields = {"U": {"average": "u", "radius": 0.7}}
    result = fempop.stability(
        one(
            {**FINE, "periodic": True},
            "1 + 0.1*cos(2*pi*x)",
            diffusion=1e-3,
            reaction="u*(1 - U)",
            fields=fields,
        )
    )
    assert np.ptp(result["u"]) > 1
    assert result.summary["neutral"] == ["translation", None, None, None, None]
    assert result.summary["verdict"] == "stable"


def test_a_conserved_total_is_neutral():
    result = fempop.stability(one(FINE, "x", diffusion=1), count=2)
    assert result.summary["neutral"] == ["conserved total", None]
    assert eigenvalues(result) == pytest.approx([0, -(np.pi**2)], abs=1e-3)


@pytest.mark.parametrize("domain", [LINE, {**SQUARE, "mesh_size": 0.05}])
def test_invasion_rates(domain):
    scenario = Scenario(model="fitness_dispersal", domain=domain, initial={"u1": 0.5, "u2": 0.5})
    assert fempop.stability(scenario, invader="u1").summary["invasion_rates"] == pytest.approx(
        {"u1": 1 - 2 * 1.5}
    )
    assert fempop.stability(scenario, at="zero").summary["invasion_rates"] == pytest.approx(
        {"u1": 1, "u2": 1.5}
    )
    found = fempop.threshold(scenario, parameter="A2", between=(2, 4), invader="u2")
    assert found.summary["threshold"] == pytest.approx(3, rel=1e-6)


def test_a_run_decays_at_the_leading_eigenvalue():
    scenario = one(
        FINE,
        "sin(pi*x)",
        30,
        diffusion=0.05,
        taxis="x^2/10",
        reaction="u*(1 - u)",
        boundary={"all": {"u": {"dirichlet": 0}}},
    )
    state, run = (
        fempop.stability(scenario, count=1),
        fempop.run(scenario.set({"time.outputs": [15, 20]})),
    )
    early, late = (np.abs(run.values("u", time) - state["u"]).max() for time in (15, 20))
    assert np.log(late / early) / 5 == pytest.approx(eigenvalues(state)[0].real, rel=0.01)


def test_a_state_that_is_not_steady_is_flagged():
    assert (
        "not steady"
        in fempop.stability(
            one(initial=0.5, reaction="u*(1 - u*u)", diffusion=1), at="initial"
        ).summary["warnings"][0]
    )
    with pytest.raises(InputError, match="depends on t"):
        fempop.stability(one(reaction="t*u"))


@pytest.mark.parametrize(
    "reaction", ["u*(1 - sqrt(u))", "u*(1 - u^0.2)", "max(0, u)*(1 - u)", "abs(-u)"]
)
def test_slopes_at_zero_are_those_toward_positive_densities(reaction):
    scenario = one(reaction=reaction, diffusion="0.1 + 0*u")
    found = fempop.stability(
        scenario.set({"species.u.diffusion": "0.1 + sqrt(u)"}), at="zero", count=2
    )
    assert eigenvalues(found) == pytest.approx([1, 1 - 0.1 * np.pi**2], abs=1e-3)
    at_zero = fempop.dispersion(scenario).summary["equilibria"][-1]
    assert at_zero["fastest"]["growth"] == pytest.approx(1)


def test_an_infinite_slope_has_no_eigenvalues():
    with pytest.raises(InputError, match="infinite slope"):
        fempop.stability(one(reaction="sqrt(u) - u"), at="zero")


@pytest.mark.parametrize("diffusion", [0.05, 0.02, 0.005])
@pytest.mark.parametrize("domain", [{**LINE, "mesh_size": 0.005}, {**LINE, "mesh_size": 0.0005}])
def test_washout_in_a_strong_current(domain, diffusion):
    """The fitted flux has these eigenvalues exactly, and they tend to −v²/4D − Dπ²n²."""
    h = domain["mesh_size"]
    z = h / (2 * diffusion)
    exact = (np.cos(np.pi * h * np.arange(1, 4)) - np.cosh(z)) / (h * np.sinh(z))
    river = one(
        domain, diffusion=diffusion, velocity=["1"], boundary={"all": {"u": {"dirichlet": 0}}}
    )
    assert eigenvalues(fempop.stability(river, at="zero", count=3)) == pytest.approx(
        exact, rel=1e-6
    )


def test_washout_in_a_channel():
    channel = {"shape": "rectangle", "width": 1, "height": 0.05, "mesh_size": 0.005}
    ends = {side: {"u": {"dirichlet": 0}} for side in ("left", "right")}
    result = fempop.stability(
        one(channel, diffusion=0.02, velocity=["1", "0"], boundary=ends), at="zero", count=2
    )
    assert eigenvalues(result) == pytest.approx(
        -12.5 - 0.02 * np.pi**2 * np.array([1, 4]), rel=3e-3
    )
