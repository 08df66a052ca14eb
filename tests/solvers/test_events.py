"""Events, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm
from shortcuts import LINE, PATCH, mean, one

import fempop
from fempop import FempopWarning, InputError, Scenario, SolverError

pytestmark = pytest.mark.filterwarnings("error::fempop.FempopWarning")

HALVE = {"u": "u/2"}
RING = {"shape": "interval", "length": "2*pi", "periodic": True}


def times(result):
    return [entry["time"] for entry in result.summary["events"]]


def test_a_yearly_cull_and_its_record():
    events = {"cull": {"every": 1, "set": HALVE}}
    result = fempop.run(
        one(end=40, reaction="u*(1 - u)", diffusion=1, events=events, time={"rtol": 1e-5})
    )
    after = (math.e / 2 - 1) / (math.e - 1)
    assert mean(result) == approx(after, abs=1e-4)
    assert times(result) == approx(list(range(1, 41)))
    assert result.summary["events"][-1]["added"]["u"] == approx(-after, abs=1e-4)
    assert result.history["u"]["total"][-2:] == approx([2 * after, after], abs=2e-4)
    assert "cull" in str(result)


def test_frames_show_the_state_after_and_events_keep_their_order():
    events = {
        "add": {"at": [0, 0.3], "set": {"u": "u + 1"}},
        "double": {"every": 0.1, "start": 0.2, "set": {"u": "2*u"}},
    }
    scenario = one(PATCH, end=0.4, events=events).set({"time.every": 0.1})
    assert fempop.run(scenario).series("u")[:, 0] == approx([2, 2, 4, 10, 20])


def test_every_right_hand_side_sees_the_state_before():
    scenario = Scenario(
        domain=LINE,
        species={"u": {}, "v": {}},
        fields={"N": {"total": "u"}},
        events={"swap": {"at": 1, "set": {"u": "v", "v": "u + N"}}},
        initial={"u": 1, "v": 5},
        time={"end": 1},
    )
    result = fempop.run(scenario)
    assert [mean(result), mean(result, "v"), result.summary["fields"]["N"]["value"]] == approx(
        [5, 2, 5]
    )


def test_a_cull_in_a_region_takes_just_its_share():
    domain = {"shape": "square", "mesh_size": 0.2, "regions": {"A": {"rectangle": [0, 0, 0.3, 1]}}}
    result = fempop.run(one(domain, events={"cull": {"at": 1, "set": {"u": "u*(1 - A/2)"}}}))
    assert result.summary["events"][0]["added"]["u"] == approx(-0.15, rel=1e-12)


@pytest.mark.parametrize("solver", [{}, {"preconditioner": "coupled"}], ids=str)
@pytest.mark.parametrize("gauge", ["total_u", "N", "u_at_p"])
def test_a_condition_is_located(gauge, solver):
    scenario = one(
        end=3,
        reaction="u",
        fields={"N": {"total": "u"}},
        probes={"p": 0.3},
        events={"harvest": {"when": f"{gauge} > 2", "set": HALVE}},
        solver=solver,
        time={"rtol": 1e-6},
    )
    assert times(fempop.run(scenario)) == approx(math.log(2) * np.arange(1, 5), abs=1e-4)


def test_a_condition_stops_the_run_for_good(tmp_path):
    scenario = one(end=9, reaction="-u", events={"gone": {"when": "total_u < 0.1", "stop": True}})
    result = fempop.run(scenario, tmp_path, accuracy=1e-4)
    assert result.summary["stopped_by"] == "gone"
    assert result.times[-1] == result.summary["time"] == approx(math.log(10), rel=1e-4)
    assert fempop.run(scenario, tmp_path, accuracy=1e-4, resume=True).times[-1] == approx(
        result.times[-1]
    )


def test_a_condition_that_holds_only_briefly():
    events = {"peak": {"when": "total_u > 2.99", "set": {"u": "u"}}}
    result = fempop.run(one(PATCH, 2, 7, reaction="cos(t)", events=events, time={"rtol": 1e-6}))
    assert times(result) == approx([math.asin(0.99)], abs=1e-3)


def test_a_condition_on_a_timed_event_and_one_that_another_sets_off():
    events = {
        "alarm": {"when": "total_u < 2.5 and t > 1.5", "stop": True},
        "harvest": {"every": 1, "when": "total_u > 3.5", "set": HALVE},
    }
    result = fempop.run(one(PATCH, 1.2, 9, reaction="1", events=events))
    assert [(e["name"], e["time"]) for e in result.summary["events"]] == [
        ("harvest", approx(3)),
        ("alarm", approx(3)),
    ]


def generations(domain, start, end, source="2*u", **tables):
    fields = {"J": {"average": source, "kernel": "gaussian", "radius": 1}}
    events = {"breed": {"every": 1, "set": {"u": "J"}}}
    return one(domain, start, end, fields=fields, events=events, **tables)


def test_an_integrodifference_model_and_its_dispersion_relation():
    result = fempop.run(generations(RING, "1 + cos(x)", 3))
    assert result["u"].max() == approx(8 + 8 * math.exp(-0.75), abs=5e-3)
    found = fempop.dispersion(generations(RING, 1, 3, "u*exp(2.5*(1 - u))"))
    assert [entry["state"]["u"] for entry in found.summary["equilibria"]] == approx([1, 0])
    k, growth = (
        found.table[key][found.table["equilibrium"] == 0] for key in ("wavenumber", "growth")
    )
    assert growth == approx(math.log(1.5) - k**2 / 4, abs=1e-5)


def test_the_dispersion_relation_with_a_cull():
    """The multiplier is 2/e at the state that repeats, and e/2 at zero."""
    events = {"cull": {"every": 1, "set": {"u": "u*s"}}}
    scenario = one(reaction="u*(1 - u)", diffusion=0.1, events=events, parameters={"s": 0.5})
    result = fempop.dispersion(scenario)
    assert result.summary["equilibria"][0]["state"]["u"] == approx((math.e / 2 - 1) / (math.e - 1))
    k, sign = result.table["wavenumber"], 2 * result.table["equilibrium"] - 1
    assert result.table["growth"] == approx(sign * (1 - math.log(2)) - 0.1 * k**2, abs=1e-6)


@pytest.mark.parametrize("mesh", [{"mesh_size": 0.1}, {}], ids=["given", "adaptive"])
def test_the_tail_of_an_integrodifference_model(mesh):
    """It is linear, so a Gaussian stays one. Round-off would grow by 2⁶⁰."""
    line = {"shape": "interval", "length": 200, **mesh}
    scenario = generations(line, "exp(-(x - 100)^2)", 60, time={"outputs": 4})
    result = fempop.run(scenario, accuracy=None if mesh else 0.01)
    x = np.array([0, 10, 20] if not mesh else [0, 20, 50])
    exact = 2.0**60 * math.sqrt(math.pi) * norm.pdf(x, scale=math.sqrt(61 / 2))
    found = np.interp(100 + x, result.points[:, 0], result["u"])
    assert np.log(found / exact) == approx(0 * x, abs=0.3)
    assert 200 * mean(result) == approx(2.0**60 * math.sqrt(math.pi), rel=0.01)


def test_a_kernel_that_the_cells_widen_gets_a_warning():
    line = {"shape": "interval", "length": 100, "mesh_size": 0.8}
    with pytest.warns(FempopWarning, match="widen the kernel"):
        fempop.run(generations(line, "exp(-(x/8)^2)", 5, "2*u/(1 + u)"))


def test_a_later_release_that_is_smaller_than_a_cell():
    release = {"at": 1, "set": {"u": "u + exp(-((x - 31.4)^2 + (y - 27.2)^2)/0.01)"}}
    square = {"shape": "square", "side": 100}
    scenario = one(square, 0, 2, reaction="u", diffusion=0.1, events={"release": release})
    result = fempop.run(scenario)
    assert result.summary["accuracy"]["asked"] == 0.02
    assert 1e4 * mean(result) == approx(0.01 * math.pi * math.e, rel=0.02)
    assert result["u"].max() == approx(math.e * 0.01 / 0.41, rel=0.03)


def test_a_checkpoint_at_an_event_resumes_on_two_ranks(cli, tmp_path):
    events = {"cull": {"every": 1, "set": HALVE}, "full": {"when": "u_at_p > 3", "set": HALVE}}
    scenario = one(end=2, reaction="u", diffusion=1, events=events, probes={"p": 0.9})
    (tmp_path / "s.toml").write_text(scenario.to_toml())
    fempop.run(tmp_path / "s.toml", tmp_path / "out")
    cli("run", "s.toml", "-o", "out", "--set", "time.end=3", "--resume", "--no-plots", ranks=2)
    result = fempop.load(tmp_path / "out")
    assert times(result) == approx([1, math.log(6), 2, 3], abs=1e-3)
    assert mean(result) == approx(math.e**3 / 16, rel=2e-3)
    with pytest.raises(InputError, match="events.cull.every"):
        fempop.run(scenario.set({"events.cull.every": 2}), tmp_path / "out", resume=True)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"set": HALVE}, "has no time"),
        ({"at": 1}, "does nothing"),
        ({"at": [-1], "set": HALVE}, "before 0"),
        ({"at": 1, "every": 1, "set": HALVE}, "not both"),
        ({"at": 1, "start": 1, "set": HALVE}, "goes with `every`"),
        ({"every": 1e-9, "set": HALVE}, "limits.outputs"),
        ({"at": 1, "set": {"v": 1}}, "unknown species 'v'"),
        ({"when": "u > 1", "stop": True}, "such as total_u"),
        ({"when": "total_u", "stop": True}, "true or false"),
        ({"when": "total_u == 2", "stop": True}, "never exactly equal"),
    ],
)
def test_bad_input(event, message):
    with pytest.raises(InputError, match=f"events.e.*{message}"):
        fempop.run(one(events={"e": event}))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"at": 0.5, "set": {"u": "u - 5"}}, "t = 0.5: events.e.set.u: is -"),
        ({"when": "total_u > 2", "set": {"u": "u*(1 - 1e-10)"}}, "again and again"),
    ],
)
def test_an_event_that_cannot_be_carried_out(event, message):
    with pytest.raises(SolverError, match=message):
        fempop.run(one(reaction="u", events={"e": event}))


def test_a_steady_state_is_refused():
    with pytest.raises(InputError, match="events.cull.*`run`"):
        fempop.steady(one(events={"cull": {"at": 1, "set": HALVE}}))


@pytest.mark.parametrize("reaction", ["u*(1 - u(t - 2))", "u(x, t − 1)"])
def test_a_delay_is_told_of_the_chain_of_stages(reaction):
    with pytest.raises(InputError, match="delays are not supported.*chain"):
        fempop.run(one(reaction=reaction))
