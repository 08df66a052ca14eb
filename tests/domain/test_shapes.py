import math
import signal
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from fempop.scenario.limits import Limits

SIDES = {"left": 1, "right": 1, "bottom": 1, "top": 1}
ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
SCRIPTS = Path(__file__).parents[2] / "meshes"


@pytest.mark.parametrize(
    ("keys", "measure", "boundaries"),
    [
        ({"shape": "interval", "length": 3}, 3, {"left": 1, "right": 1}),
        ({"shape": "square"}, 1, SIDES),
        ({"shape": "rectangle", "width": 3, "height": 1}, 3, {**SIDES, "bottom": 3, "top": 3}),
        ({"shape": "holed_square", "hole": 0.9}, 0.19, {"outer": 4, "hole": 3.6}),
        ({"shape": "dumbbell"}, 2.1, {"outer": 9.8}),
        ({"shape": "dumbbell", "neck_width": 1}, 3, {"outer": 8}),
        (
            {
                "shape": "polygon",
                "points": ELL[::-1],
                "holes": [[[0.2, 0.2], [0.5, 0.2], [0.2, 0.6]]],
            },
            2.94,
            {"outer": 8, "hole_1": 1.2},
        ),
    ],
)
def test_straight_shapes_are_exact(build, keys, measure, boundaries):
    built = build(**keys, mesh_size=0.2)
    assert built.measure == approx(measure, rel=1e-12)
    assert built.boundaries == approx(boundaries, rel=1e-12)
    assert built.domain.mesh.geometry.dim == built.domain.mesh.topology.dim
    assert built.notices == ""


def test_round_lobes(build):
    built = build(shape="dumbbell", lobes="round", neck_width=0.4, mesh_size=0.04)
    cap = 0.2 * math.sqrt(0.21) + 0.25 * math.asin(
        0.4
    )  # of a lobe, between its centre and the neck
    areas = {"left_lobe": math.pi / 4, "neck": 0.8 - 2 * cap, "right_lobe": math.pi / 4}
    assert built.regions == approx(areas, rel=2e-3)
    assert built.points.min(axis=0) == approx([-1.5, 0], abs=1e-3)


def test_refining_a_disk_follows_its_curve(build):
    errors = [math.pi - build(shape="disk", mesh_size=0.2, refine=n).measure for n in (0, 1)]
    assert errors[0] / errors[1] == approx(4, rel=0.01)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e5])
def test_regions_overlap_and_overhang_at_any_scale(build, scale):
    regions = {
        "a": {"rectangle": ["-s", "-s", "0.5*s", "0.5*s"]},
        "b": {"polygon": [[0, 0], ["s", 0], [0, "s"]]},
        "c": {"disk": ["s", "0.5*s", "0.3*s"]},
        "everywhere": {"disk": [0, 0, "5*s"]},
    }
    built = build(
        shape="square", side="s", mesh_size="s/30", regions=regions, constants={"s": scale}
    )
    areas = {name: area / scale**2 for name, area in built.regions.items()}
    assert areas.pop("c") == approx(0.045 * math.pi, rel=3e-3)
    assert areas == approx({"a": 0.25, "b": 0.5, "everywhere": 1}, rel=1e-9)
    assert len(built.cells) == approx(30**2 * 4 / math.sqrt(3), rel=0.15)


def test_a_polygon_far_from_the_origin(build):
    assert build(shape="polygon", points=np.add(ELL, 5e6), mesh_size=0.2).measure == approx(3)


def test_intervals(build):
    assert build(shape="interval", length=0.3, mesh_size=0.1).sizes == approx([0.1] * 3)
    assert len(build(shape="interval", mesh_size=0.3, refine=2).cells) == 16
    regions = {"a": {"interval": [0.123, 7]}, "b": {"interval": [0.1 + 0.023, 0.5]}}
    built = build(shape="interval", mesh_size=0.1, regions=regions, periodic=True)
    assert built.regions == approx({"a": 0.877, "b": 0.377})
    assert built.sizes.min() > 0.05
    assert (built.domain.periodic, built.boundaries) == ((0,), {})


@pytest.mark.parametrize("extra", [{}, {"refine": 1}, {"grading": True}])
@pytest.mark.parametrize(
    ("periodic", "axes", "sides"),
    [(True, (0, 1), []), (["x"], (0,), ["bottom", "top"]), ([1], (1,), ["left", "right"])],
)
def test_periodic_sides_match_exactly(build, periodic, axes, sides, extra):
    regions = {"a": {"disk": [0, 0.33, 0.17]}, "b": {"rectangle": [0.61, 0.55, 2, 2]}}
    regions["close"] = {"disk": [0.4, 0.105, 0.1]}  # the side beside it needs more nodes
    box = {"shape": "rectangle", "width": 1.3, "height": 0.7, "mesh_size": 0.1}
    built = build(**box, periodic=periodic, regions=regions, **extra)
    assert (built.domain.periodic, list(built.boundaries)) == (axes, sides)
    assert built.regions["b"] == approx(0.69 * 0.15) and built.notices == ""
    for axis in axes:
        across, along = built.points[:, axis], built.points[:, 1 - axis]
        low, high = (np.sort(along[np.isclose(across, side)]) for side in (0, (1.3, 0.7)[axis]))
        assert len(low) > 7 and low == approx(high, abs=1e-12)


def test_sharp_regions_still_give_a_delaunay_mesh(build):
    regions = {
        "a": {"polygon": [[0, 0.01], [1, 0.04], [0.43, 0.07]]},
        "b": {"disk": [0.5, 0.7, 0.29]},
    }
    built = build(shape="square", mesh_size=0.2, regions=regions)
    assert built.notices == ""
    assert (built.measure, built.regions["a"]) == approx((1, (0.06 - 0.43 * 0.03) / 2))
    assert built.boundaries == approx(SIDES)


def test_boundaries_by_position(build, refusal):
    marks = {"west": "x < 0.01", "low": "outer and y < w", "rim": "abs(hypot(x, y) - 1) < 1e-9"}
    built = build(shape="disk", mesh_size=0.05, boundaries=marks, constants={"w": -0.5})
    arcs = {"outer": 1, "west": math.acos(-0.01) / math.pi, "low": 1 / 3, "rim": 1}
    lengths = {name: share * 2 * math.pi for name, share in arcs.items()}
    assert built.boundaries == approx(lengths, rel=2e-4)  # as chords are shorter than arcs
    assert not built.domain.conditions
    strip = {"shape": "square", "mesh_size": 0.25, "periodic": ["x"]}
    assert build(**strip, boundaries={"a": "x < 0.5"}).boundaries["a"] == approx(1)
    assert "no part of the boundary" in refusal(**strip, boundaries={"a": "x > 2"})
    assert "true or false" in refusal(**strip, boundaries={"a": "x - 0.5"})
    assert "already has" in refusal(**strip, boundaries={"top": "x < 0.5"})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "say what the domain is"),
        ({"shap": "square"}, "Did you mean 'shape'"),
        ({"shape": "sqare"}, "Did you mean 'square'"),
        ({"shape": "square", "file": "a.msh"}, "either shape or file"),
        ({"shape": "square", "meshsize": 1}, "Did you mean 'mesh_size'"),
        ({"shape": "square", "side": -1}, "greater than 0"),
        ({"shape": "square", "side": 1e300}, "other units"),
        ({"shape": "square", "mesh_size": 1e-300}, "limits.cells"),
        ({"shape": "square", "refine": 10**9}, "limits.cells"),
        ({"shape": "square", "mesh_size": 0.1, "limits": Limits(cells=100)}, "about 231 cells"),
        ({"shape": "interval", "mesh_size": 1e-9}, "limits.cells"),
        ({"shape": "interval", "periodic": ["y"]}, "list of axes"),
        ({"shape": "interval", "regions": {"a": {"disk": [0, 0, 1]}}}, "interval = [a, b]"),
        ({"shape": "interval", "regions": {"a": {"interval": [2, 3]}}}, "covers no part"),
        ({"shape": "disk", "periodic": True}, "can be periodic"),
        ({"shape": "holed_square", "hole": 1}, "less than side"),
        ({"shape": "dumbbell", "neck_width": 2}, "less than side"),
        ({"shape": "dumbbell", "neck_width": 1e-9}, "Gmsh cannot mesh"),
        ({"shape": "dumbbell", "regions": {"neck": {"disk": [0, 0, 1]}}}, "already has"),
        ({"shape": "polygon", "points": [[0, 0], [1, 1], [1, 0], [0, 1]]}, "crosses"),
        ({"shape": "polygon", "points": [[0, 0], [1, 1], [0, 0]]}, "three different"),
        ({"shape": "polygon", "points": ELL, "holes": [[[0, 0], [3, 1], [1, 3]]]}, "outside"),
        ({"shape": "square", "regions": {"x": {"disk": [0, 0, 1]}}}, "Rename"),
        ({"shape": "square", "regions": {"a": {"disk": [5, 5, 1]}}}, "covers no part"),
        ({"shape": "square", "regions": {"a": {"rectangle": [1, 0, 0, 1]}}}, "x0 < x1"),
        ({"shape": "square", "regions": {"a": {"disk": [0, 0, 1], "lonlat": True}}}, "domain.crs"),
    ],
)
def test_impossible_domains(refusal, keys, words):
    assert words in refusal(**keys)


def test_a_signal_handler_outlives_meshing(python):
    script = """
import os, signal, fempop.runtime
signal.signal(signal.SIGTERM, lambda *_: print("caught"))
fempop.mesh(fempop.Scenario(domain={"shape": "square", "mesh_size": 1}))
os.kill(os.getpid(), signal.SIGTERM)
"""
    assert python("-c", script).stdout == "caught\n"


def test_gmsh_is_left_as_it_was(build, capfd):
    import gmsh

    handler, alone = signal.getsignal(signal.SIGINT), build(shape="disk", mesh_size=0.3)
    assert not gmsh.isInitialized() and signal.getsignal(signal.SIGINT) is handler
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        assert np.array_equal(build(shape="disk", mesh_size=0.3).points, alone.points)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities(2)) == ("mine", [(2, 1)])
        assert gmsh.option.getNumber("Mesh.RecombineAll") == 1
    finally:
        gmsh.finalize()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("shape", "values"),
    [
        ("square", {"side": 2}),
        ("holed_square", {"hole": 0.3}),
        ("dumbbell", {"neck_length": 0.5, "neck_width": 0.3}),
    ],
)
def test_scripts_give_the_built_in_shapes(build, shape, values):
    script = build(file=SCRIPTS / f"{shape}.geo", parameters=values, mesh_size=0.1)
    built = build(shape=shape, mesh_size=0.1, **values)
    assert script.boundaries == approx(built.boundaries)
    assert script.regions == approx(built.regions or {"domain": built.measure})
    assert script.sizes @ script.centres == approx(built.sizes @ built.centres)
    assert len(script.cells) == approx(len(built.cells), rel=0.1)


def test_faults_of_scripts(build, refusal, tmp_path):
    script = SCRIPTS / "dumbbell.geo"
    assert "'neck_width'?" in refusal(file=script, parameters={"neckwidth": 1})
    assert "DefineConstant" in refusal(file=script, parameters={"low": 1})
    assert "limits.cells" in refusal(file=script, mesh_size=1e-7)
    (path := tmp_path / "BAD.GEO").write_text("Point(1) = {0, 0;\n")
    assert "line 1" in refusal(file=path)
    path.write_text('SetFactory("OpenCASCADE");\nBox(1) = {0, 0, 0, 1, 2, 3};\n', encoding="utf-16")
    assert build(file=path, mesh_size=1).measure == approx(6)
