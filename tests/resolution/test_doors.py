"""The error at the ends of a lethal door, which no smooth estimate sees."""

import math
import re

import pytest

import fempop

HALF_WIDTH = 0.1
# By conformal mapping, a door in the end of a channel of width 1 adds this to the channel's length.
ADDED = -math.log(math.sin(math.pi * HALF_WIDTH)) / math.pi


def channel(size, half_width=HALF_WIDTH, degree=1, reaction=0, **tables):
    door = f"x < 1e-9 and abs(y - 0.5) < {half_width}"
    domain = {"shape": "rectangle", "width": 1, "height": 1, "mesh_size": size}
    return fempop.Scenario(
        domain=domain | {"boundaries": {"door": door}},
        species={"u": {"diffusion": 1, "reaction": reaction}},
        solver={"degree": degree},
        **{"boundary": {"door": {"u": {"dirichlet": 0}}}, "initial": {"u": 1}} | tables,
    )


def estimates(result):
    found = (re.search(r"fixed value.* about (\d+)%", text) for text in result.summary["warnings"])
    return [int(match[1]) / 100 for match in found if match]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("size", "degree"), [(0.08, 1), (0.15, 2)])
def test_the_error_at_a_door_is_estimated(size, degree):
    boundary = {"door": {"u": {"dirichlet": 0}}, "right": {"u": {"flux": 1}}}
    result = fempop.steady(channel(size, degree=degree, boundary=boundary))
    error = 1 - result.summary["species"]["u"]["total"] / (0.5 + ADDED)
    (estimate,) = estimates(result)
    assert error / 3 < estimate < 3 * error


@pytest.mark.filterwarnings("ignore")
def test_runs_and_modes_are_warned_of_a_door():
    assert estimates(fempop.run(channel(0.08, time={"end": 1, "outputs": 1})))
    assert estimates(fempop.stability(channel(0.08), at="zero", count=1))


def test_a_whole_side_has_no_open_ends():
    assert not fempop.stability(channel(0.08, 1), at="zero", count=1).summary["warnings"]
