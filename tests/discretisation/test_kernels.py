import numpy as np
import pytest
from scipy.special import j1
from shortcuts import SQUARE, one, order

import fempop

K = 2 * np.pi


def average(domain, source, **field):
    result = fempop.run(
        one(domain, source, time={"outputs": 1}, fields={"U": {"average": "u", **field}})
    )
    return result.points, result["U"]


@pytest.mark.parametrize("radius", [0.1, 2.3])
@pytest.mark.parametrize(
    ("field", "transform"),
    [
        ({"kernel": "step", "asymmetry": 0.5}, lambda s: (np.sin(s) - 0.5j * (1 - np.cos(s))) / s),
        ({"kernel": "gaussian", "asymmetry": 1}, lambda s: np.exp(-(s**2) / 4 - 1j * s)),
        ({"kernel": "exponential"}, lambda s: 1 / (1 + s**2)),
        ({"kernel": "1 - r/R"}, lambda s: 2 * (1 - np.cos(s)) / s**2),
    ],
)
def test_kernels_on_a_circle_match_their_transforms(field, transform, radius):
    field = {**field, "kernel": field["kernel"].replace("R", str(radius))}
    points, values = average(
        {"shape": "interval", "periodic": True, "mesh_size": 1e-3},
        "1 + cos(2*pi*x)",
        radius=radius,
        **field,
    )
    assert values == pytest.approx(
        1 + (transform(K * radius) * np.exp(1j * K * points[:, 0])).real, abs=1e-5
    )


@pytest.mark.parametrize("radius", [0.2, 1.3])
def test_a_disk_wraps_round_a_torus(radius):
    domain = {"shape": "square", "periodic": True, "mesh_size": 0.02}
    points, values = average(domain, "1 + cos(2*pi*(x + y))", radius=radius)
    s = K * np.sqrt(2) * radius
    assert values == pytest.approx(1 + 2 * j1(s) / s * np.cos(K * points.sum(axis=1)), abs=3e-3)


def test_asymmetry_has_a_direction():
    domain = {"shape": "square", "periodic": True, "mesh_size": 0.02}
    points, values = average(
        domain, "1 + cos(2*pi*y)", kernel="gaussian", radius=0.1, asymmetry=2, direction=[0, 3]
    )
    assert values == pytest.approx(
        1 + np.exp(-((0.1 * np.pi) ** 2)) * np.cos(K * (points[:, 1] - 0.2)), abs=3e-3
    )


def direct(points, radius, inside, renormalise=True):
    """The average of 2 + sin(3x + 2y) over a disk, by brute force."""
    r, angle = np.meshgrid(
        radius * np.sqrt((np.arange(300) + 0.5) / 300), (np.arange(600) + 0.5) * np.pi / 300
    )
    found = []
    for x, y in points:
        a, b = x + r * np.cos(angle), y + r * np.sin(angle)
        weights = inside(a, b)
        found.append(
            (weights * (2 + np.sin(3 * a + 2 * b))).mean() / (weights.mean() if renormalise else 1)
        )
    return np.array(found)


def in_holed_square(x, y):
    distance = np.maximum(abs(x - 0.5), abs(y - 0.5))
    return (distance < 0.5) & (distance > 0.25)


@pytest.mark.parametrize(
    ("grading", "edge"), [(False, "renormalise"), (True, "renormalise"), (False, "truncate")]
)
def test_order_two_against_direct_quadrature(grading, edge):
    errors = []
    for size in (0.1, 0.05, 0.025):
        domain = {"shape": "holed_square", "mesh_size": size, "grading": grading}
        points, values = average(domain, "2 + sin(3*x + 2*y)", radius=0.4, edge=edge)
        some = np.linspace(0, len(points) - 1, 60).astype(int)
        errors.append(
            np.sqrt(
                np.mean(
                    (values[some] - direct(points[some], 0.4, in_holed_square, edge != "truncate"))
                    ** 2
                )
            )
        )
    assert order(errors) > 1.7 and errors[-1] < 5e-4


@pytest.mark.parametrize("cells", [0.3, 1, 2])
def test_order_two_for_a_radius_near_the_cell_size(cells):
    errors = []
    for size in (0.05, 0.025):
        points, values = average(
            {**SQUARE, "mesh_size": size}, "2 + sin(3*x + 2*y)", radius=cells * size
        )
        inner, s = (np.abs(points - 0.5) < 0.35).all(axis=1), np.sqrt(13) * cells * size
        errors.append(np.abs(values - 2 - 2 * j1(s) / s * np.sin(points @ [3, 2]))[inner].max())
    assert order(errors) > 1.8 and errors[-1] < 1.5e-3


def test_a_truncated_kernel_loses_what_lies_beyond_the_ends():
    points, values = average(
        {"shape": "interval", "mesh_size": 0.01}, 1, radius=0.2, asymmetry=0.5, edge="truncate"
    )
    x = points[:, 0]
    assert values == pytest.approx(
        (1.5 * np.minimum(x, 0.2) + 0.5 * np.minimum(1 - x, 0.2)) / 0.4, abs=1e-9
    )


@pytest.mark.parametrize(
    "field",
    [
        {"radius": 0.25},
        {"radius": 50, "kernel": "gaussian"},
        {"radius": 0.2, "asymmetry": 1},
        {"radius": 0},
    ],
)
def test_constants_and_signs_are_kept(field):
    domain = {"shape": "dumbbell", "mesh_size": 0.06}
    assert average(domain, 3, **field)[1] == pytest.approx(3, rel=1e-9)
    assert average(domain, "1e6*(x > 1.3)*(y > 0.8)", **field)[1].min() >= 0


def test_the_solver_sees_the_kernel():
    """The kernel makes this stiff: left out of the Jacobian, it would force steps near 1e-4."""
    fields = {"U": {"average": "u", "kernel": "gaussian", "radius": 0.05}}
    result = fempop.run(
        one(
            {"shape": "interval", "periodic": True},
            "1 + 0.1*cos(2*pi*x)",
            100,
            fields=fields,
            reaction="1e4*u*(1 - U)",
            diffusion=1,
        )
    )
    assert result["u"] == pytest.approx(1, abs=1e-8)
    assert result.summary["solver"]["steps"] < 1000


def test_a_tail_feels_the_whole_of_an_exponential_kernel():
    """One generation from a narrow release leaves the kernel itself, down to 1e-80."""
    fields = {"U": {"average": "3*u", "kernel": "exponential", "radius": 1}}
    line = {"shape": "interval", "length": 200, "mesh_size": 0.05}
    events = {"year": {"every": 1, "set": {"u": "U"}}}
    result = fempop.run(one(line, "max(0, 1 - abs(x - 20))", fields=fields, events=events))
    x = result.points[:, 0]
    exact = 3 * (np.cosh(1) - 1) * np.exp(20 - x)
    far = (x > 22) & (x < 190)
    assert result["u"][far] == pytest.approx(exact[far], rel=2e-3, abs=0)


def test_the_loss_at_a_shore_is_within_its_estimated_error():
    """Of the seeds thrown a distance d in a unit square, a share (4d − d²)/π land outside."""
    fields = {"U": {"average": "1", "radius": 0.3, "edge": "truncate"}}
    scenario = one({"shape": "square"}, 0, reaction="1 - U - u", diffusion=0.1, fields=fields)
    summary = fempop.steady(scenario, accuracy=2e-3).summary
    lost = (4 * 2 / 3 * 0.3 - 0.3**2 / 2) / np.pi
    assert abs(summary["species"]["u"]["total"] / lost - 1) < summary["accuracy"]["reached"] < 2e-3
