import math

import numpy as np
import pytest
from pytest import approx
from shortcuts import PATCH, one

import fempop


def schnakenberg(domain, rate, d):
    return fempop.Scenario(
        domain=domain,
        parameters={"g": rate, "d": d},
        species={
            "u": {"reaction": "g*(0.1 - u + u^2*v)", "diffusion": 1},
            "v": {"reaction": "g*(0.9 - u^2*v)", "diffusion": "d"},
        },
        initial={"u": 1, "v": 0.9},
    )


def onset(square, rate):
    """The d at which the mode with this squared wavenumber is neutral."""
    return rate * (square + rate) / (square * (0.8 * rate - square))


def values(result, kind="branch"):
    return [event["value"] for event in result.summary["events"] if event["kind"] == kind]


def test_a_mode_that_comes_in_as_another_goes_out():
    result = fempop.continuation(
        schnakenberg({"shape": "interval"}, 1, 10), parameter="g", to=1000, switch=False
    )
    exact = sorted(g for n in range(1, 9) for c in (2, 5) if (g := c * (n * math.pi) ** 2) < 1000)
    assert values(result) == approx(exact, rel=2e-3)


def test_a_narrow_window_of_growth():
    scenario = one(PATCH, 0, reaction="u*(1e-6 - (p - 0.437)^2 - u)", parameters={"p": 0})
    result = fempop.continuation(scenario, parameter="p", to=1, at="zero", switch=False)
    assert values(result) == approx([0.436, 0.438])


def test_the_longest_step():
    scenario = one(PATCH, reaction="u*(1 - u) - h", parameters={"h": 0})
    result = fempop.continuation(scenario, parameter="h", to=0.3, max_step=0.004)
    assert 0.003 < np.abs(np.diff(result.table["h"])).max() <= 0.004 * (1 + 1e-6)
    with pytest.raises(fempop.InputError, match="max_step"):
        fempop.continuation(scenario, parameter="h", to=0.3, max_step=0)


def test_stripes_and_their_sums_leave_a_double_point():
    scenario = schnakenberg({"shape": "square", "mesh_size": 0.08}, 30, 8.4)
    result = fempop.continuation(scenario, parameter="d", to=8.7)
    first = result.summary["events"][0]
    assert (first["value"], first["multiplicity"]) == (approx(onset(math.pi**2, 30), rel=1e-3), 2)
    ways, table = set(), result.table
    for branch in range(1, len(result.summary["branches"])):
        frame = fempop.storage.frames.read_frame(
            result.directory / table["state"][table["branch"] == branch][1]
        )
        along = (frame["u"] - 1) @ np.cos(
            math.pi * (frame.points[:, :2] - frame.points[:, :2].min())
        )
        ways.add(round(math.atan2(*along) / (math.pi / 4)) % 8)
    assert len(ways) == len(result.summary["branches"]) - 1 == 8


@pytest.mark.parametrize(
    ("domain", "square"),
    [
        ({"shape": "disk", "mesh_size": 0.15}, 1.841184**2),
        ({"shape": "interval", "length": math.pi, "periodic": True, "mesh_size": 0.05}, 4),
    ],
)
def test_one_branch_up_to_rotation(domain, square):
    result = fempop.continuation(schnakenberg(domain, 10, 8), parameter="d", to=9.2)
    assert values(result) == approx([onset(square, 10)], rel=2e-3) and not values(result, "fold")
    assert result.summary["events"][0]["multiplicity"] == 2 and len(result.summary["branches"]) == 2


def test_the_totals_of_separate_parts_raise_no_events():
    scenario = fempop.Scenario(
        domain={"shape": "patches", "count": 2, "links": []},
        parameters={"b": 0.2},
        species={"s": {"reaction": "i - b*s*i"}, "i": {"reaction": "b*s*i - i"}},
        initial={"s": [1, 2], "i": 0},
    )
    result = fempop.continuation(scenario, parameter="b", to=1.5, switch=False)
    assert [(e["kind"], e["value"]) for e in result.summary["events"]] == [
        ("branch", approx(0.5)),
        ("branch", approx(1)),
    ]


def test_secondary_branches_of_cross_diffusion():
    """The diagram of Breden, Kuehn and Soresina (2021)."""
    scenario = fempop.Scenario(
        domain={"shape": "interval", "mesh_size": 0.01},
        parameters={"d": 0.04},
        species={
            "u": {"reaction": "u*(5 - 3*u - v)", "motility": "d + 3*v"},
            "v": {"reaction": "v*(2 - u - 3*v)", "motility": "d"},
        },
        initial={"u": 13 / 8, "v": 1 / 8},
    )
    result = fempop.continuation(scenario, parameter="d", to=0.01, depth=2)
    found = np.array(values(result))
    for value in (0.0327884, 0.0204946, 0.0113835, 0.0194429, 0.0139949):
        assert np.abs(found / value - 1).min() < 2e-3
    starts = [
        result.table["d"][result.table["branch"] == b][0] for b in np.unique(result.table["branch"])
    ]
    assert any(
        start == approx(0.0194429, rel=2e-3) or start == approx(0.0139949, rel=2e-3)
        for start in starts
    )
