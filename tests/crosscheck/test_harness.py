"""The cross-check must be able to fail, and must generate what it claims to."""

import json
import tomllib

import pytest

import fempop
from crosscheck.__main__ import main
from crosscheck.check import check
from crosscheck.generator import kinetics, mechanisms
from crosscheck.generator.draw import TOTAL_SEEDS, draw
from crosscheck.generator.squares import features, plans
from crosscheck.generator.squares.draw import SQUARE_SEEDS
from crosscheck.pool import replies
from crosscheck.prepare import Prepared
from crosscheck.quantities import Quantity
from crosscheck.verdict import broken_gates, judge

CASES = [draw(seed) for seed in range(500)]
DECAY = {
    "domain": {"shape": "interval", "length": 1, "mesh_size": 0.25},
    "parameters": {"m": 2},
    "species": {"u": {"reaction": "-m*u", "diffusion": 1}},
    "initial": {"u": 1},
}


def prepared(rate, **changes):
    question = {"study": "stability", "tables": DECAY, "arguments": {"at": "zero", "count": 1}}
    case = CASES[0]._replace(**question | {"twin": {}, "ceilings": {}} | changes)
    return Prepared(case, {"eigenvalue 1": Quantity(rate, abs(rate))}, [])


def reply(rate, *warnings, **more):
    return {"values": {"eigenvalue 1": rate}, "warnings": warnings, "nodes": 5, "seconds": 0} | more


ERROR = {"error": "it failed", "seconds": 0}


@pytest.mark.parametrize(
    ("answers", "outcome"),
    [
        ([reply(1.02)], "right"),
        ([reply(1.04)], "wrong"),
        ([reply(float("nan"))], "wrong"),
        ([reply(1, values={})], "wrong"),
        ([reply(2, "too coarse")], "warned"),
        ([reply(2, "too coarse"), reply(2)], "wrong"),
        ([reply(2, "too coarse"), reply(3, "too coarse")], "wrong"),
        ([reply(2, "too coarse", growth=3)], "wrong"),
        ([reply(1, "too coarse", peaks={"u": 1.01})], "wrong"),
        ([reply(1), ERROR], "failed"),
        ([reply(2), ERROR], "wrong"),
    ],
)
def test_outcomes(answers, outcome):
    assert judge(prepared(1, ceilings={"u": 1}), *answers)["outcome"] == outcome


@pytest.mark.parametrize(
    ("arguments", "answer", "outcome"),
    [
        ({"accuracy": 0.01}, reply(1.009), "right"),
        ({"accuracy": 0.01}, reply(1.011), "wrong"),
        ({"accuracy": 0.01}, reply(1.011, "out of reach"), "warned"),
        ({}, reply(1.02, claims={"eigenvalue 1": 0.01}), "right"),
        ({}, reply(1.02, claims={"eigenvalue 1": 0.005}), "wrong"),
    ],
)
def test_a_false_certificate_is_wrong(arguments, answer, outcome):
    assert judge(prepared(1, arguments=arguments), answer)["outcome"] == outcome


def test_gates():
    good = {"cases": 500, "wrong": 0, "failed": 4, "fine enough": 300, "false alarms": 14}
    assert not broken_gates(good)
    for name in ("wrong", "failed", "false alarms"):
        assert len(broken_gates(good | {name: good[name] + 1})) == 1


def test_a_real_answer_is_judged_with_each_kind_of_twin():
    units = {"length": 32, "time": 1e3, "density": 1e-6}
    twins = [{"growth": True}, {"units": units}, {"preconditioner": "split"}, {"ranks": 2}]
    records = list(check([prepared(-3), *(prepared(-2, twin=twin) for twin in twins)]))
    assert [record["outcome"] for record in records] == ["wrong", *["right"] * 4]
    assert all(record["disagreements"] for record in records[1:])


def test_a_hung_case_does_not_hold_up_the_next():
    endless = {**DECAY, "time": {"end": 1e3, "outputs": [1e3], "max_step": 1e-5}}
    jobs = [
        {"study": "run", "tables": endless, "arguments": {}, "samples": 1},
        {"study": "steady", "tables": DECAY, "arguments": {}, "samples": 1},
    ]
    hung, following = replies(jobs, ranks=1, workers=1, timeout=3)
    assert "no answer" in hung["error"] and following["values"]["total of u"] == 0


def test_the_standard_seeds_cover_every_mechanism():
    movements = [*mechanisms.LOCAL, *mechanisms.SMOOTHED, *mechanisms.AVERAGED]
    wanted = {maker.__name__.replace("_", " ") for maker in [*movements, *kinetics.KINETICS]}
    wanted |= {f"{shape} kernel" for shape in ("step", "gaussian", "exponential", "tent")}
    wanted |= {"line", "ring", "strip", "disk", "dirichlet", "robin", "flux", "region", "stiff"}
    wanted |= {"asymmetry", "time dependence", "absent species", "crowded drift"}
    assert wanted <= {feature for case in CASES for feature in case.features}
    rivers = [case.tables["parameters"] for case in CASES if case.family == "river"]
    assert max(p["q"] * p["L"] / p["Du"] for p in rivers) > 950
    fronts = [case.tables["parameters"] for case in CASES if case.family == "invasion"]
    assert max(p["L"] / p["Du"] ** 0.5 for p in fronts) > 400
    assert sum(case.resolution < 0.25 for case in CASES) > len(CASES) / 2


def test_totals_have_seeds_of_their_own():
    wanted = {f"{kind} total" for kind in ("mixing", "domain", "region", "boundary")}
    assert wanted <= {feature for seed in TOTAL_SEEDS[:40] for feature in draw(seed).features}
    assert wanted.isdisjoint(feature for case in CASES for feature in case.features)


def test_the_seeds_on_squares_cover_every_feature_and_way_of_asking():
    cases = [draw(seed) for seed in SQUARE_SEEDS[:500]]
    groups = (features.IN_LAND, features.IN_WALLS, features.IN_TIME, features.INFLOWS)
    wanted = {kind.__name__.replace("_", " ") for group in groups for kind in group}
    wanted |= {"source", "release", "founders", "drift", "land map", "late", "brief", "pulse"}
    assert wanted | set(plans.PLANS) <= {feature for case in cases for feature in case.features}
    assert any({"mesh file", "region"} <= set(case.features) for case in cases)
    for family in ("run", "steady", "stability", "seasons", "wave", "cycle", "continuation", "fit"):
        ways = {"degree 1", "degree 2", "mesh"}
        ways |= set() if family in ("continuation", "fit") else {"accuracy"}
        assert ways <= {way for case in cases if case.family == family for way in case.features}


def test_a_resumed_check_runs_only_the_missing_cases(tmp_path, monkeypatch):
    output = tmp_path / "cases.jsonl"
    kept = judge(prepared(1, seed=8), reply(2))
    output.write_text(json.dumps(kept) + "\n")
    flags = ["--resume", "--workers", "1", "--output", str(output)]
    monkeypatch.setattr("sys.argv", ["crosscheck", "8-9", *flags])
    assert main() == 1
    records = [json.loads(line) for line in output.read_text().splitlines()]
    assert [(r["seed"], r["outcome"] == "wrong") for r in records] == [(8, True), (9, False)]


def test_a_case_is_repeatable_and_prints_as_a_scenario():
    for case in CASES[:40]:
        assert draw(case.seed) == case != draw(case.seed, attempt=1)
        tables = tomllib.loads(case.to_toml())
        assert tables == case.tables
        assert fempop.Scenario(**tables).get("parameters.L") == tables["parameters"]["L"]
