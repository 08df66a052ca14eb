"""Each term and boundary condition against a chosen solution, with its source by SymPy."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import sympy
from shortcuts import one, order
from sympy import Rational, cos, exp, pi, sin

import fempop

x, y, z, t, u = sympy.symbols("x y z t u")
EXACT = 1 + exp(-t) * (cos(2 * x + 1) * sin(y + z + Rational(1, 2)) + x * y) / 2
NORMALS = {"left": (-1, 0), "right": (1, 0), "bottom": (0, -1), "top": (0, 1)}


def manufacture(terms, exact, axes):
    """The source that `exact` needs, and its total flux."""
    get = {
        key: (sympy.Matrix if isinstance(value, list) else sympy.sympify)(value).subs(u, exact)
        for key, value in terms.items()
        if key != "velocity"
    }
    velocity = [
        sympy.sympify(part).subs(u, exact) for part in terms.get("velocity", [0] * len(axes))
    ]
    zero = sympy.Integer(0)
    k = get.get("preference", 1)
    spread = get.get("diffusion", 0) * sympy.Matrix([k * (exact / k).diff(a) for a in axes])
    flux = [
        -along
        - (get.get("motility", 0) * exact).diff(a)
        + exact * (get.get("sensitivity", 1) * get.get("taxis", zero).diff(a) + w)
        for a, w, along in zip(axes, velocity, spread, strict=True)
    ]
    return exact.diff(t) + sum(f.diff(a) for f, a in zip(flux, axes, strict=True)) - get.get(
        "reaction", 0
    ), flux


def error(terms, domain, exact=EXACT, condition="flux", axes=(x, y), degree=1, extra=0, **tables):
    exact = exact.subs(dict.fromkeys({x, y, z} - set(axes), 0))
    source, flux = manufacture(terms, exact, axes)
    boundary = {"all": {"u": {"dirichlet": str(exact)}}} if condition == "dirichlet" else {}
    for side, normal in (
        list(NORMALS.items())[: 2 * len(axes)] if condition in ("flux", "robin") else ()
    ):
        outward = sum(f * n for f, n in zip(flux, normal, strict=False))
        spread = sympy.sympify(terms["diffusion"]).subs(u, exact) if condition == "robin" else 0
        boundary[side] = {"u": {condition: str(outward / (spread * exact) if spread else -outward)}}
    terms = {**terms, "reaction": f"{terms.get('reaction', 0)} + {source} + {extra}"}
    time = {"rtol": 1e-7 if degree == 1 else 1e-10, "outputs": 1}
    scenario = one(
        domain,
        str(exact.subs(t, 0)),
        0.3,
        boundary=boundary,
        time=time,
        solver={"degree": degree},
        **terms,
        **tables,
    )
    result = fempop.run(scenario)
    truth = sympy.lambdify(axes, exact.subs(t, 0.3))(*result.points.T)
    return np.sqrt(np.mean((result["u"] - truth) ** 2))


def squares(levels=(1, 2), **keys):
    return [{"shape": "square", "mesh_size": 0.2, "refine": level, **keys} for level in levels]


TERMS = {
    "reaction": {"diffusion": 0.5, "reaction": "u*(1 - u)*sin(x + t)"},
    "diffusion in space and time": {"diffusion": "0.3 + x*y + t"},
    "diffusion by density": {"diffusion": "0.1 + u**2"},
    "taxis": {"diffusion": 0.5, "taxis": "sin(2*x)*y*(1 + t)"},
    "sensitivity": {"diffusion": 0.5, "taxis": "x*y - u/4", "sensitivity": "2/(1 + u)"},
    "velocity": {"diffusion": 0.5, "velocity": ["y + u/2", "cos(x + t)"]},
    "motility": {"motility": "0.2 + x**2 + u/2"},
    "motility with taxis": {"motility": "0.4 + y*u", "taxis": "x**2"},
    "preference": {"diffusion": "0.5 + x", "preference": "1 + x*y + u/4"},
    "tensor": {
        "diffusion": [["0.5 + x", "y/4"], ["y/4", "0.3 + u/9"]],
        "preference": "2 + x",
        "velocity": ["y", "1"],
    },
}


@pytest.mark.parametrize("name", TERMS)
def test_each_term_has_order_two(name):
    assert order([error(TERMS[name], domain) for domain in squares()]) > 1.85


@pytest.mark.parametrize("condition", ["dirichlet", "robin"])
@pytest.mark.parametrize("name", ["diffusion in space and time", "velocity"])
def test_each_condition_has_order_two(name, condition):
    assert order([error(TERMS[name], domain, condition=condition) for domain in squares()]) > 1.85


@pytest.mark.parametrize("condition", ["flux", "robin", "dirichlet"])
def test_order_two_on_an_interval(condition):
    domains = [{"shape": "interval", "mesh_size": size} for size in (0.04, 0.02)]
    terms = {"diffusion": "0.2 + u", "taxis": "x**2", "velocity": ["1"]}
    assert order([error(terms, domain, condition=condition, axes=(x,)) for domain in domains]) > 1.9


def test_order_two_in_a_cube():
    cubes = [{"mesh": dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)} for n in (6, 12)]
    terms = {"diffusion": 0.5, "taxis": "x*z + y"}
    assert (
        order([error(terms, cube, condition="dirichlet", axes=(x, y, z)) for cube in cubes]) > 1.7
    )


def test_order_two_across_periodic_sides_and_corners():
    exact = 2 + exp(-t) * sin(2 * pi * (x - t) + 1) * cos(2 * pi * y + 2)
    errors = [
        error(TERMS["diffusion by density"] | {"velocity": ["1", "0.5"]}, d, exact, None)
        for d in squares((2, 3), periodic=True)
    ]
    assert order(errors) > 1.85


@pytest.mark.parametrize("degree", [2, 3])
def test_higher_degrees_have_higher_order(degree):
    terms = {"diffusion": "0.5 + u", "taxis": "x*y", "motility": "0.1*u", "reaction": "u*(1 - u)"}
    assert order([error(terms, d, degree=degree) for d in squares((0, 1))]) > degree + 0.7


@pytest.mark.parametrize(
    ("field", "gain"),
    [
        ({"smooth": "u", "epsilon": 0.02}, 1 / (1 + 0.02 * 4 * np.pi**2)),
        ({"smooth": "u", "epsilon": 0}, 1),
        ({"average": "u", "kernel": "gaussian", "radius": 0.2}, np.exp(-((0.2 * np.pi) ** 2))),
    ],
)
def test_fields_have_order_two(field, gain):
    """Each field of this solution is known, since it is one Fourier mode."""
    wave = exp(-t) * cos(2 * pi * x) / 2
    exact, phi = 1 + wave, 1 + gain * wave
    source, _ = manufacture({"diffusion": 0.5, "taxis": -phi, "reaction": -u * phi}, exact, (x, y))
    errors = []
    for domain in squares((2, 3), periodic=True):
        terms = {"diffusion": 0.5, "taxis": "-phi", "reaction": f"{source} - u*phi"}
        result = fempop.run(
            one(
                domain,
                str(exact.subs(t, 0)),
                0.3,
                fields={"phi": field},
                time={"rtol": 1e-6},
                **terms,
            )
        )
        truths = [sympy.lambdify(x, f.subs(t, 0.3))(result.points[:, 0]) for f in (exact, phi)]
        errors.append(
            [
                np.sqrt(np.mean((result[n] - f) ** 2))
                for n, f in zip(("u", "phi"), truths, strict=True)
            ]
        )
    assert np.all(order(np.array(errors)) > 1.8)


def test_a_smoothed_gradient_has_order_two():
    """With these sources, −εΔw + w = ∂g/∂x has the solution sin πx sin πy."""
    g = f"-{1 + 0.1 * 2 * np.pi**2}*cos(pi*x)*sin(pi*y)/pi"
    errors = []
    for domain in squares():
        result = fempop.run(one(domain, fields={"w": {"smooth_gradient": g, "epsilon": 0.1}}))
        errors.append(
            np.sqrt(np.mean((result["w_x"] - np.sin(np.pi * result.points).prod(axis=1)) ** 2))
        )
    assert order(errors) > 1.85


def test_a_jump_at_a_region_is_exact():
    """Two conductors in series carry one flux, so the steady profile has one kink."""
    domain = {
        "shape": "square",
        "mesh_size": 0.15,
        "regions": {"slow": {"rectangle": [0.3, 0, 1, 1]}},
    }
    boundary = {"left": {"u": {"dirichlet": 1}}, "right": {"u": {"dirichlet": 0}}}
    result = fempop.steady(one(domain, 0, diffusion="1 - 0.9*slow", boundary=boundary))
    place = result.points[:, 0]
    assert result["u"] == pytest.approx(
        1 - np.interp(place, [0, 0.3, 1], [0, 0.3, 7.3]) / 7.3, abs=1e-9
    )


def test_the_time_error_falls_with_the_tolerance():
    errors = []
    for rtol in (1e-3, 1e-5, 1e-7, 1e-9):
        result = fempop.run(one(initial=0.01, end=6, reaction="u*(1 - u)", time={"rtol": rtol}))
        errors.append(np.abs(result.series("u")[:, 0] - 1 / (1 + 99 * np.exp(-result.times))).max())
        assert errors[-1] < 30 * rtol
    assert np.all(np.diff(np.log10(errors)) < -1)


def test_a_total_has_order_two():
    """The total of the chosen solution over the square is known, and is taken out again."""
    whole = sympy.integrate(EXACT.subs(z, 0), (x, 0, 1), (y, 0, 1))
    fields = {"N": {"total": "u"}, "gap": {"smooth": f"N - ({whole})", "epsilon": 0}}
    terms = {"diffusion": 0.5, "reaction": "0"}
    assert order([error(terms, d, fields=fields, extra="5*u*gap") for d in squares()]) > 1.85
