"""Every snippet of the manual, and every demo, runs."""

import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy.optimize import brentq
from scipy.special import jn_zeros

import fempop
from fempop.cli.arguments import build_parser
from fempop.cli.main import main
from fempop.problem import discrete_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The fragments on these pages name users' files, which the landscape demo stands in for.
STAND_INS = {
    "islands.shp": "island.geojson",
    "parks.geojson": "reserve.geojson",
    "estuary.msh": "meshes/square.geo",
}


def check_fragment(text):
    for name, stand_in in STAND_INS.items():
        text = text.replace(name, stand_in)
    tables = tomllib.loads(
        re.sub(r"(, )?select = \{.*?\}", "", text).replace("x < 230000", "x < 0.1")
    )
    if {"shape", "file"} & tables.get("domain", {}).keys():
        assert fempop.mesh(fempop.Scenario(**tables)).summary["domain"]["cells"] > 0
    else:
        discrete_of(
            fempop.Problem(fempop.Scenario(model="invasion.toml", **tables))
        ).initial_state()


def check_closed_forms(text):
    """Each number that the page puts in bold is both the exact one and the one just computed."""
    river, epidemic, dryland, reef, lingering = (
        fempop.load(f"results/{name}").summary
        for name in (
            "river-threshold",
            "epidemic",
            "dryland-dispersion",
            "reef-stability",
            "lingering-steady",
        )
    )
    onset = brentq(lambda D: 0.4 * D - 5 - 2 * np.sqrt(1.2 * D), 10, 100)
    pairs = [
        (river["threshold"], 2 / np.sqrt(3) * np.arccos(-1 / 2)),
        (
            epidemic["species"]["S"]["probes"]["village"],
            brentq(lambda s: np.log(s) - 2 * (s - 1), 0.01, 0.9),
        ),
        (dryland["onset"]["value"], onset),
        (dryland["onset"]["wavenumber"], (1.2 / onset) ** 0.25),
        (reef["eigenvalues"][0][0], np.sqrt(6) - 2),
        (lingering["species"]["u"]["max"], 3 / np.log(4)),
        (lingering["species"]["u"]["min"], 3 / (4 * np.log(4))),
    ]
    stated = re.findall(r"\*\*(\d+\.(\d+))\*\*", text)
    for (number, decimals), pair in zip(stated, pairs, strict=True):
        assert [f"{value:.{len(decimals)}f}" for value in pair] == [number, number]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_and_links(page, tmp_path, monkeypatch, cli, capsys, recwarn):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "demos/landscape", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "meshes", "meshes")
    text, names = page.read_text(), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, names)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            Path(name[1]).write_text(code)
        elif language == "toml":
            check_fragment(code)
        elif language == "sh":
            for words in map(shlex.split, code.splitlines()):
                if words[0] == "mpirun":
                    cli(*words[4:], ranks=int(words[2]))
                else:
                    assert main(words[1:]) == 0, words
    if page.name == "from-equations.md":
        check_closed_forms(text)
    if page.name in ("README.md", "tutorial.md", "from-equations.md", "own-data.md"):
        assert "Warning:" not in capsys.readouterr().err
        assert not [str(w.message) for w in recwarn if w.category is fempop.FempopWarning]
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M) if anchor else [""]
        assert anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]


def test_every_command_flag_and_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {
        action.option_strings[0]
        for sub in commands.values()
        for action in sub._actions
        if action.option_strings
    }
    assert [
        word
        for word in {*commands, *flags, *fempop.__all__, *fempop.models()} - {"-h"}
        if word not in manual
    ] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("demos/*/*.toml")), ids=lambda path: path.stem)
def test_demo_scenarios_run(path):
    scenario = fempop.Scenario.load(path)
    changes = {"time.end": scenario.get("time.end") / 20, "time.outputs": 1}
    if size := scenario.get("domain.mesh_size"):
        changes["domain.mesh_size"] = f"3*({size})"
    if scenario.get("solver.accuracy"):
        changes["solver.accuracy"] = 0.2
    result = fempop.run(scenario.set(changes))
    for name in result.species:
        assert result[name].min() >= 0 and not np.allclose(result[name], result.values(name, 0))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("demos/*/*.toml")), ids=lambda path: path.stem)
def test_demo_scenarios_raise_no_warning(path):
    assert fempop.run(path).summary["warnings"] == []


@pytest.mark.parametrize(
    "path",
    [
        *sorted(ROOT.glob("demos/python/*.py")),
        *(pytest.param(p, marks=pytest.mark.slow) for p in sorted(ROOT.glob("demos/studies/*.py"))),
    ],
    ids=lambda path: path.stem,
)
@pytest.mark.filterwarnings("error::fempop.FempopWarning")
def test_demo_scripts_draw_a_picture(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    runpy.run_path(str(path), run_name="__main__")
    (picture,) = tmp_path.glob("*.png")
    assert picture.stat().st_size > 10_000


def test_notebook_draws_and_finds_the_growth_rate_on_a_disk(tmp_path, monkeypatch):
    # With no kernel of the user's in sight, "python3" is the Python that runs these tests.
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path / "jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(ROOT / "demos/tour.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)

    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in cells for output in cell.outputs]
    printed = "".join(output.get("text", "") for output in outputs)
    assert "Warning" not in printed
    assert any(
        "data:image/png" in output.get("data", {}).get("text/html", "") for output in outputs
    )
    computed, exact = map(float, re.search(r"computed (\S+), exact (\S+)", printed).groups())
    assert exact == pytest.approx(1 - (jn_zeros(0, 1)[0] / 4) ** 2, abs=1e-4)
    assert computed == pytest.approx(exact, abs=1e-3)
