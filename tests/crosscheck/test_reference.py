"""The reference solver against closed forms, and against values known from elsewhere."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, ndimage, optimize, special

from crosscheck import reference
from crosscheck.reference.extrapolation import solve


def line(length=1, **more):
    return {"shape": "interval", "length": length, **more}


def one(domain, initial=1, end=1, **tables):
    """The tables for a species u, whose terms are given as keywords beside any other tables."""
    keys = ("reaction", "diffusion", "motility", "taxis", "sensitivity", "velocity", "preference")
    terms = {key: tables.pop(key) for key in keys if key in tables}
    time = {"outputs": [end]}
    return {
        "domain": domain,
        "species": {"u": terms},
        "initial": {"u": initial},
        "time": time,
    } | tables


def values(study, tables, cells=60, **arguments):
    return {name: q.value for name, q in solve(study, tables, cells, **arguments).items()}


def centres(profile, length=1):
    return length * (np.arange(len(profile)) + 0.5) / len(profile)


def test_it_imports_only_numpy_and_scipy():
    folder = Path(reference.__file__).parent
    files = [*folder.rglob("*.py"), folder.parent / "quantities.py"]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    names = [n.module for n in nodes if isinstance(n, ast.ImportFrom) and not n.level]
    names += [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
    assert {name.split(".")[0] for name in names} - sys.stdlib_module_names == {"numpy", "scipy"}


def test_a_pushed_front_has_its_exact_speed():
    front = "1/(1 + exp((x - 15)/sqrt(2)))"
    tables = one(line(60), front, 60, reaction="u*(1 - u)*(u - 0.25)", diffusion=1)
    total = 60 * values("run", tables, 120)["total of u at output 1"]
    assert total == pytest.approx(15 + 60 * 2**0.5 * 0.25, rel=1e-4)


def test_a_pulled_front_keeps_its_tail_beside_a_stiff_resident():
    """Against explicit steps with a stencil of order 6, which solve nothing and so leak nothing."""
    tables = one(line(300), "exp(-x^2/4)", 120, reaction="u*(w - u)", diffusion=1)
    tables["species"]["w"] = {"reaction": "1 - w + 1e-7*u", "diffusion": 1000}
    tables["initial"]["w"] = 1
    stencil, dt = np.array([2, -27, 270, -490, 270, -27, 2]) / 180 / 0.25**2, 0.02
    u = np.exp(-(centres(range(1200), 300) ** 2) / 4)
    for _ in range(6000):
        stage = u
        for share in (1 / 4, 1 / 3, 1 / 2, 1):
            stage = u + share * dt * (ndimage.convolve1d(stage, stencil) + stage * (1 - stage))
        u = stage
    assert 0.7 < u.mean() < 0.8
    assert values("run", tables, 1200)["total of u at output 1"] == pytest.approx(
        u.mean(), rel=1e-4
    )


def test_a_release_spreads_on_a_disk_and_grows_with_the_seasons():
    tables = one({"shape": "disk", "radius": 12}, "exp(-x^2)", 2, diffusion=1, reaction="g*u")
    found = values("run", tables | {"parameters": {"g": "cos(t)"}})
    profile = found["profile of u at output 1"]
    exact = np.exp(np.sin(2) - centres(profile, 12) ** 2 / 9) / 9
    assert profile == pytest.approx(exact, abs=1e-3)
    assert found["total of u at output 1"] == pytest.approx(np.exp(np.sin(2)) / 144, rel=1e-4)


@pytest.mark.parametrize(
    ("terms", "invariant"),
    [
        ({"diffusion": 0.5, "taxis": "x^2"}, lambda u, x: np.log(u) - 2 * x**2),
        ({"diffusion": 1, "velocity": ["3*(1 - u)"]}, lambda u, x: special.logit(u) - 3 * x),
        (
            {"diffusion": 1, "taxis": "3*x", "sensitivity": "1 - u"},
            lambda u, x: special.logit(u) - 3 * x,
        ),
        ({"motility": "1 + x + u"}, lambda u, x: u * (1 + x + u)),
        ({"diffusion": "1 + u", "velocity": [1]}, lambda u, x: np.log(u) + u - x),
    ],
)
def test_a_closed_population_settles_where_its_flux_vanishes(terms, invariant):
    found = values("steady", one(line(), 0.5, **terms))
    profile = found["profile of u"]
    assert found["total of u"] == pytest.approx(0.5, rel=1e-6)
    assert np.ptp(profile) > 0.1 and np.ptp(invariant(profile, centres(profile))) < 3e-4


def test_a_steady_flux_crosses_a_region_and_leaves_by_a_robin_wall():
    domain = line(regions={"wood": {"interval": [0.5, 2]}})
    boundary = {"left": {"u": {"flux": 2}}, "right": {"u": {"robin": 0.5}}}
    profile = values("steady", one(domain, diffusion="1 + 3*wood", boundary=boundary))[
        "profile of u"
    ]
    assert profile == pytest.approx(
        np.interp(centres(profile), [0, 0.5, 1], [2.25, 1.25, 1]), rel=1e-5
    )


@pytest.mark.parametrize("peclet", [10, 1000])
def test_the_eigenvalues_of_a_river(peclet):
    lethal = {"all": {"u": {"dirichlet": 0}}}
    tables = one(line(peclet / 3), reaction="u*(1 - u)", diffusion=1, velocity=[3], boundary=lethal)
    found = values("stability", tables, max(2 * peclet, 60), at="zero", count=3)
    for n in (1, 2, 3):
        exact = 1 - 9 / 4 - (3 * n * np.pi / peclet) ** 2
        assert found[f"eigenvalue {n}"] == pytest.approx(exact, abs=5e-4)


def test_two_stages_in_a_river_with_a_peclet_number_of_1000():
    moves = {"diffusion": 1, "velocity": [2.5]}
    tables = {
        "domain": line(400),
        "species": {"u": {"reaction": "4*v - u", **moves}, "v": {"reaction": "u - v", **moves}},
        "boundary": {"all": dict.fromkeys("uv", {"dirichlet": 0})},
    }
    found = values("stability", tables, 2040, at="zero")
    exact = 1 - 2.5**2 / 4 - (np.pi / 400) ** 2
    assert found["invasion rate of u"] == found["eigenvalue 1"] == pytest.approx(exact, abs=5e-4)


def test_the_smallest_disk_that_persists():
    tables = one({"shape": "disk", "radius": "R"}, reaction="u", diffusion=1, parameters={"R": 1})
    tables["boundary"] = {"outer": {"u": {"dirichlet": 0}}}
    found = values("threshold", tables, parameter="R", between=[1, 4], at="zero")
    assert found["threshold"] == pytest.approx(special.jn_zeros(0, 1)[0], rel=1e-5)


def test_a_predator_invades_a_leaky_habitat():
    tables = one(line(), 0.3, reaction="u*(2 - u - v)", diffusion=1, parameters={"m": 1})
    tables["species"]["v"] = {"reaction": "v*(3*u - m)", "diffusion": 1}
    tables["boundary"] = {"right": {"v": {"robin": 2}}}
    k = optimize.brentq(lambda k: k * np.tan(k) - 2, 0, 1.5)
    found = values("threshold", tables, parameter="m", between=[0, 9], invader="v")
    assert found["threshold"] == pytest.approx(6 - k**2, rel=1e-5)


def test_the_onset_of_chemotactic_aggregation_skips_the_conserved_total():
    tables = one(line(), diffusion=1, taxis="chi*v", parameters={"chi": 1})
    tables["species"]["v"], tables["initial"]["v"] = {"reaction": "u - v", "diffusion": 1}, 1
    found = values("threshold", tables, parameter="chi", between=[5, 20], at="initial")
    assert found["threshold"] == pytest.approx(1 + np.pi**2, rel=1e-5)


KERNELS = {
    "step": lambda s, r: (r < 1) * (1 + 0.5 * np.sign(s)),
    "gaussian": lambda s, r: np.exp(s - r**2),
    "exponential": lambda s, r: np.exp(-r) * (1 + 0.5 * np.sign(s)),
}


@pytest.mark.parametrize("plane", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernel_carries_a_wave_as_its_fourier_transform_says(kernel, plane):
    """∂u/∂t = K∗u multiplies exp(ix) by the exponential of ∫ K(s) exp(−is) ds."""
    angles = (np.arange(400) + 0.5) * np.pi / 400 if plane else np.array([0, np.pi])

    def moment(k):
        def shell(r):
            s = r * np.cos(angles)
            return r**plane * np.sum(KERNELS[kernel](s, r) * np.exp(-1j * k * s))

        return integrate.quad(shell, 0, 30, points=[1], complex_func=True, limit=200)[0]

    domain = {"shape": "rectangle", "width": "2*pi"} if plane else line("2*pi")
    fields = {"U": {"average": "u", "kernel": kernel, "radius": 1, "asymmetry": 0.5}}
    tables = one(domain | {"periodic": True}, "1 + cos(x)", reaction="U", fields=fields)
    profile = values("run", tables, 120)["profile of u at output 1"]
    exact = np.e + np.exp(moment(1) / moment(0) + 1j * centres(profile, 2 * np.pi)).real
    assert profile == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(("edge", "mean"), [("renormalise", 1), ("truncate", 0.9)])
def test_a_kernel_at_a_wall(edge, mean):
    fields = {"U": {"average": 1, "radius": 0.2, "edge": edge}}
    found = values("steady", one(line(), reaction="U - u", fields=fields))
    assert found["total of u"] == pytest.approx(mean, abs=1e-4)


@pytest.mark.parametrize("kind", ["smooth", "smooth_gradient"])
def test_attraction_to_a_smoothed_field(kind):
    movement = {"taxis" if kind == "smooth" else "velocity": "phi"}
    fields = {"phi": {kind: "5*u", "epsilon": 0.1}}
    found = values("stability", one(line(), diffusion=1, fields=fields, **movement), at="initial")
    exact = np.pi**2 * (5 / (1 + 0.1 * np.pi**2) - 1)
    assert found["eigenvalue 1"] == pytest.approx(exact, rel=1e-5)


def test_the_switching_model_inside_a_lethal_boundary():
    tables = {
        "parameters": {"L": 1},
        "species": {
            "u": {"diffusion": 0.1, "reaction": "3*v - 6*u + (5 - u - 0.5*v)*u"},
            "v": {"diffusion": 0.4, "reaction": "6*u - 3*v + (4 - 0.8*u - 1.2*v)*v"},
        },
        "boundary": {"all": dict.fromkeys("uv", {"dirichlet": 0})},
    }
    disk = values("stability", tables | {"domain": {"shape": "disk"}}, at="zero")
    assert disk["eigenvalue 1"] == pytest.approx(2.798913406, abs=1e-5)
    tables["domain"] = line("L")
    patch = values("threshold", tables, parameter="L", between=[0.6, 1.2], at="zero")
    assert patch["threshold"] == pytest.approx(0.733089963, abs=1e-5)


def test_questions_with_no_answer_are_refused():
    with pytest.raises(reference.NoAnswer, match="no steady state"):
        solve("steady", one(line(), reaction=1, diffusion=1), 12)
    with pytest.raises(reference.NoAnswer, match="saddle"):
        solve("steady", one(line(), 0.5, reaction="u*(u - 0.5)", diffusion=1), 12)
    decay = one(line(), reaction="-m*u", diffusion=1, parameters={"m": 1})
    with pytest.raises(reference.NoAnswer, match="no root"):
        solve("threshold", decay, 12, parameter="m", between=[1, 2], at="zero")
    with pytest.raises(reference.NoAnswer, match="do not agree"):
        solve("run", one(line(400), "x < 20", 30, reaction="u*(1 - u)", diffusion=1), 20)


@pytest.mark.parametrize(
    ("domain", "part", "measure"),
    [
        (line(3), {}, 3),
        (line(3, regions={"A": {"interval": [0, 1.5]}}), {"region": "A"}, 1.5),
        (line(3), {"boundary": "all"}, 2),
        ({"shape": "disk", "radius": 2}, {}, 4 * np.pi),
        ({"shape": "disk", "radius": 2}, {"boundary": "outer"}, 4 * np.pi),
    ],
)
def test_a_total_limits_growth(domain, part, measure):
    tables = one(domain, reaction="u*(1 - N)", diffusion=1, fields={"N": {"total": "u", **part}})
    expected = 1 / (measure + (1 - measure) / np.e)
    assert values("run", tables)["total of u at output 1"] == pytest.approx(expected, rel=1e-4)


HALVES = line(2, regions={"A": {"interval": [0, 1]}})


@pytest.mark.parametrize("terms", [{"preference": "1 + 3*A"}, {"taxis": "log(4)*A"}])
def test_a_density_jumps_at_an_edge(terms):
    profile = values("steady", one(HALVES, diffusion=1, **terms))["profile of u"]
    assert profile[[0, -1]] == pytest.approx([1.6, 0.4], rel=1e-4)


def test_a_fence_slows_the_slowest_mode():
    domain = {**HALVES, "lines": {"fence": {"region": "A"}}}
    tables = one(domain, diffusion=1, boundary={"fence": {"u": {"permeability": 0.3}}})
    k = optimize.brentq(lambda k: k * np.tan(k) - 0.6, 0, 1.5)
    found = values("stability", tables, at="zero", count=2)
    assert found["eigenvalue 2"] == pytest.approx(-(k**2), rel=1e-4)


def test_events_halve_a_growing_population():
    tables = one(line(), end=2.5, reaction="u", events={"cull": {"every": 1, "set": {"u": "u/2"}}})
    assert values("run", tables)["total of u at output 1"] == pytest.approx(np.e**2.5 / 4, rel=1e-4)
