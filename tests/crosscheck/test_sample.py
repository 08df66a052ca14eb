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


def test_a_sample_passes_the_gates():
    records = list(check([prepare(seed) for seed in SEEDS + ADDED]))
    suspects = [record for record in records if record["outcome"] != "right"]
    assert not broken_gates(tally(records)), suspects


def test_a_sample_meets_an_accuracy():
    cases = [accuracy.with_accuracy(prepare(seed), 0.01) for seed in (9, 14, 24, 69, 85)]
    records = list(check(cases))
    assert not accuracy.broken_gates(accuracy.tally(records, 0.01)), records
