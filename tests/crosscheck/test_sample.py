"""A quick sample of the cross-check. `make cross-check` runs the whole."""

from crosscheck import accuracy
from crosscheck.check import check
from crosscheck.prepare import prepare
from crosscheck.verdict import broken_gates, tally

# Cheap cases that between them have every family, study, geometry and twin. They include a front
# under multigrid (81), eigenvalues in a flow (69), coarse meshes (24, 85) and crowding (206).
SEEDS = (8, 9, 14, 18, 22, 24, 27, 30, 37, 69, 81, 85, 206)
# An edge, a barrier, events, a signed variable and a tensor.
ADDED = (101015, 102006, 103001, 104002, 105001)
# On squares: a lethal door (9), a sink in a region of a mesh file (89), a speed (32), a late
# inflow with an accuracy (65), seasons (261), a fold (109), a fit (336), a narrow strip with
# an accuracy at degree 2 (1013), and a plot of growth that falls in several cells (1116).
ON_SQUARES = tuple(200_000 + n for n in (9, 89, 32, 65, 261, 109, 336, 1013, 1116))


def test_a_sample_passes_the_gates():
    records = list(check([prepare(seed) for seed in SEEDS + ADDED + ON_SQUARES]))
    suspects = [record for record in records if record["outcome"] != "right"]
    assert not broken_gates(tally(records)), suspects


def test_a_straight_hedge_raises_no_alarm():
    assert [record["outcome"] for record in check([prepare(200_012)])] == ["right"]


def test_a_sample_meets_an_accuracy():
    cases = [accuracy.with_accuracy(prepare(seed), 0.01) for seed in (9, 14, 24, 69, 85)]
    records = list(check(cases))
    assert not accuracy.broken_gates(accuracy.tally(records, 0.01)), records
