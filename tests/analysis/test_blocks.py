"""Absent species, islands and species that stay put each make a block of their own."""

import json

import numpy as np
import pytest
from shortcuts import LINE, PATCH, eigenvalues, one

import fempop
from fempop import Scenario
from fempop.solvers.eigen.search import EigenvalueSearch
from fempop.solvers.eigen.shifted import Unsolved

pytestmark = pytest.mark.filterwarnings("error::fempop.FempopWarning")

FINE = {**LINE, "mesh_size": 0.002}


def at_zero(species, count=1, domain=FINE, **tables):
    scenario = Scenario(domain=domain, species=species, **tables)
    return fempop.stability(scenario, at="zero", count=count)


def test_a_bystander_is_not_moved_by_another_species_drift():
    result = at_zero(
        {
            "u": {"reaction": "u - u*p", "diffusion": 0.1, "velocity": [1]},
            "p": {"reaction": "u*p - 0.2*p", "diffusion": 2},
        },
        count=2,
        domain={**LINE, "length": 30, "mesh_size": 0.01},
        boundary={"right": {"u": {"flux": "-u"}}},
    )
    assert eigenvalues(result) == pytest.approx([-0.2, -0.2 - 2 * (np.pi / 30) ** 2], rel=1e-6)
    assert result.summary["invasion_rates"] == pytest.approx({"u": -1.5, "p": -0.2}, rel=2e-3)


def test_a_mode_reaches_the_species_that_it_disturbs():
    """The predator grows at 0.5, and takes from its prey 1/(0.5 + 1) of its own density."""
    species = {
        "u": {"reaction": "u*(1 - u - p)", "diffusion": 1},
        "p": {"reaction": "p*(u - 0.5)", "diffusion": 1},
    }
    scenario = Scenario(domain=FINE, species=species, initial={"u": 1, "p": 0})
    result = fempop.stability(scenario, at="initial", count=2)
    assert eigenvalues(result) == pytest.approx([0.5, -1])
    assert result.mode("p", 1) == pytest.approx(1)
    assert result.mode("u", 1) == pytest.approx(-1 / 1.5)
    assert result.mode("p", 2) == pytest.approx(0)


def test_equal_eigenvalues_in_a_chain_of_blocks_have_one_mode():
    result = at_zero(
        {"a": {"reaction": "-a", "diffusion": 1}, "b": {"reaction": "a - b", "diffusion": 1}}, 2
    )
    assert eigenvalues(result) == pytest.approx([-1, -1])
    for number in (1, 2):
        assert result.mode("a", number) == pytest.approx(0, abs=1e-6)
        assert result.mode("b", number) == pytest.approx(1)


def test_species_that_stay_put_have_the_eigenvalues_of_each_point():
    result = at_zero({"a": {"reaction": "x*a - 2*b"}, "b": {"reaction": "2*a + x*b"}}, count=4)
    assert eigenvalues(result) == pytest.approx([1 + 2j, 1 - 2j, 0.998 + 2j, 0.998 - 2j])


@pytest.mark.filterwarnings("ignore:.*mesh_size")
def test_each_island_has_its_own_principal_eigenvalue():
    """No diffusion crosses the middle, and each side has its own rate."""
    rate = "max(min(3 - (x - 0.498)/0.002, 3), 2)"
    species = {"v": {"reaction": f"v*{rate}", "diffusion": "abs(x - 0.499) > 0.0005"}}
    result = at_zero(species, count=3)
    assert eigenvalues(result) == pytest.approx([3, 2, 3 - (np.pi / 0.499) ** 2], rel=1e-4)
    assert result.mode("v", 1) == pytest.approx(1.0 * (result.points[:, 0] < 0.499))


def test_a_stiff_species_does_not_blur_a_slow_one():
    result = at_zero(
        {"fast": {"reaction": "-fast", "diffusion": 1e7}, "slow": {"reaction": "1e-4*slow"}}
    )
    assert result.summary["verdict"] == "unstable"


@pytest.mark.parametrize("chi", [0, 5, 10, 12, 17.5, 60, -20])
def test_keller_segel_has_the_eigenvalues_of_its_symbol(chi):
    scenario = Scenario(
        model="keller_segel", domain=FINE, parameters={"chi": chi}, initial={"u": 1, "v": 1}
    )
    squares = (np.pi * np.arange(9)) ** 2
    exact = np.concatenate([np.linalg.eigvals([[-s, chi * s], [1, -s - 1]]) for s in squares])
    exact = exact[np.lexsort([-exact.imag, -exact.real])]
    assert eigenvalues(fempop.stability(scenario, count=4)) == pytest.approx(exact[:4], abs=2e-3)


@pytest.mark.parametrize(
    "solver",
    [
        {"preconditioner": "multigrid"},
        {"preconditioner": "split"},
        {"petsc": {"ksp_type": "preonly", "pc_type": "lu"}},
        {"petsc": {"pc_type": "ilu", "eps_ncv": 30}},
        {"petsc": {"pc_type": "fieldsplit"}},
    ],
)
def test_the_solver_does_not_change_the_rates_of_nonlocal_aggregation(solver):
    fields = {"K": {"average": "u", "radius": 0.1}}
    ring = {**LINE, "mesh_size": 0.005, "periodic": True}
    scenario = one(ring, diffusion=1, taxis="1.1*K", fields=fields, solver=solver)
    result = fempop.stability(scenario, at="initial", count=3)
    rate = 4 * np.pi**2 * (1.1 * np.sinc(0.2) - 1)
    assert eigenvalues(result) == pytest.approx([rate, rate, 0], abs=0.02)
    assert result.summary["neutral"][2] == "conserved total" and not result.summary["notices"]


SCRIPT = """
import json
import fempop
def spectrum(size, species, **tables):
    scenario = fempop.Scenario(domain={"shape": "interval", "mesh_size": size}, species=species,
        initial=dict.fromkeys(species, 1), **tables)
    return sum(fempop.stability(scenario, at="initial", count=3).summary["eigenvalues"], [])
pair = {"u": {"reaction": "u*(2 - U - p)", "diffusion": 0.005, "velocity": [0.3]},
    "p": {"reaction": "p*(u - 1)", "diffusion": 0.01}, "s": {"reaction": "p - (1 + x)*s"}}
fields = {"U": {"average": "u", "radius": 0.05}}
found = [spectrum(size, pair, fields=fields) for size in (0.5, 0.01)]
found.append(spectrum(0.004, {"u": {"reaction": "u*x", "diffusion": 0.002, "velocity": [0.4]}}))
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(sum(found, [])))
"""


def test_ranks_agree_even_if_one_is_empty(python):
    serial, parallel = (json.loads(python("-c", SCRIPT, ranks=n).stdout) for n in (1, 3))
    assert parallel == pytest.approx(serial, abs=1e-7)


@pytest.mark.parametrize("domain", [PATCH, LINE, FINE])
def test_two_modes_that_merge_raise_no_alarm(domain):
    """These kinetics have trace 2 and determinant 1, and one eigenvector."""
    species = {
        "a": {"reaction": "3*a + b", "diffusion": 1},
        "b": {"reaction": "-4*a - b", "diffusion": 3},
    }
    assert eigenvalues(at_zero(species, 2, domain)) == pytest.approx([1, 1], abs=1e-4)


def test_a_failed_probe_keeps_what_was_found(monkeypatch):
    probe = EigenvalueSearch._probe

    def failing(search, shift):
        if len(search._right.basis):
            raise Unsolved
        probe(search, shift)

    monkeypatch.setattr(EigenvalueSearch, "_probe", failing)
    with pytest.warns(fempop.FempopWarning, match="did not converge near"):
        result = at_zero({"u": {"reaction": "u", "diffusion": 1}}, count=3)
    assert eigenvalues(result) == pytest.approx(1 - np.pi**2 * np.array([0, 1, 4]), rel=1e-4)
