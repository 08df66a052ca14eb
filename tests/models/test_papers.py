"""The papers' experiments against their independent reference values."""

import pytest
from models.derivations import fitness, kernels, patches, switching

from fempop.papers.catalogue import choose
from fempop.papers.lab import Lab
from fempop.papers.references import METHODS, RECORDED

# Where converged solutions contradict a paper.
DIFFERENT = {"figure-6", "figure-10", "hazard-thresholds", "wave-7", "cross-diffusion"}
DERIVATIONS = (
    fitness.DERIVATIONS | switching.DERIVATIONS | kernels.DERIVATIONS | patches.DERIVATIONS
)


# Each takes a quarter of a minute or more, even on coarse meshes.
LONG = ("hazard-thresholds", "wave-1", "wave-7", "figure-9", "table-1")


def cases(quick):
    return [
        pytest.param(each, id=each.name, marks=[pytest.mark.slow] * (each.name in LONG))
        for _, each in choose([], quick)
    ]


def perform(experiment, quick):
    lab = Lab(quick, pictures=False)
    experiment.work(lab)
    assert [check for check in lab.checks if not check["met"]] == []
    assert lab.verdict == (
        "differs from the paper" if experiment.name in DIFFERENT else "reproduced"
    )
    assert all(claim["holds"] or claim["assumed"] for claim in lab.claims)
    assert {check["method"] for check in lab.checks} <= METHODS.keys()
    if not (quick and "wave" in experiment.name):  # which are slow to derive
        derive_references(experiment.name, lab.checks)


def derive_references(name, checks):
    """A reference may name a method only if that method gives its value."""
    derived = list(DERIVATIONS[name]()) if name in DERIVATIONS else []
    claimed = {check["label"]: check for check in checks if check["method"] != RECORDED}
    assert claimed.keys() == {entry.label for entry in derived}
    for label, method, value, accuracy in derived:
        assert claimed[label]["method"] == method
        assert claimed[label]["reference"] == pytest.approx(value, abs=accuracy), label


@pytest.mark.parametrize("experiment", cases(quick=True))
def test_on_coarse_meshes(experiment):
    perform(experiment, quick=True)


@pytest.mark.slow
@pytest.mark.parametrize("experiment", cases(quick=False))
def test_at_full_resolution(experiment):
    perform(experiment, quick=False)


def test_a_missed_reference_is_reported(tmp_path, monkeypatch, capsys):
    from fempop.cli.main import main
    from fempop.papers import fitness

    title, early, _, survivors = fitness._FIGURES[7]
    monkeypatch.setitem(fitness._FIGURES, 7, (title, early, (0.7, 0.612754), survivors))
    assert main(["reproduce", "7", "--quick", "-o", str(tmp_path)]) == 1
    page = (tmp_path / "report.html").read_text()
    assert (
        "MISSED" in page
        and "data:image/png" in page
        and "http" not in page.replace("base64", "").split("<img")[0]
    )


def test_the_report_and_summary_give_assumptions_and_methods(tmp_path):
    import fempop

    result = fempop.reproduce("cross-diffusion", tmp_path, progress="none")
    (entry,) = result.summary["experiments"]
    (claim,) = (claim for claim in entry["claims"] if not claim["holds"])
    page = (tmp_path / "report.html").read_text()
    assert "damaged" in claim["assumed"] and claim["assumed"] in str(result)
    assert page.index("does not hold") < page.index("damaged")
    assert entry["checks"][0]["method"] == "closed form" and "<td>closed form" in page


@pytest.mark.slow
def test_figure_4_on_two_ranks(cli, tmp_path):
    import fempop
    from fempop.papers.lab import SCENARIOS

    cli("steady", SCENARIOS / "figure_04_dumbbell.toml", "-o", "out", "--no-plots", ranks=2)
    species = fempop.load(tmp_path / "out").summary["species"]
    assert [species["u1"]["mean"], species["u2"]["mean"]] == pytest.approx(
        [0.47699, 0.77800], abs=1e-3
    )
