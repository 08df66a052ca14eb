"""The public names are typed, documented, and their examples run."""

import doctest
import inspect
import re
from pathlib import Path

import mypy.api
import pytest

import fempop

ROOT = Path(__file__).parents[1]
PUBLIC = {name: getattr(fempop, name) for name in fempop.__all__}
PUBLIC |= {
    f"{name}.{key}": member
    for name in ("Scenario", "Problem", "Result")
    for key, member in inspect.getmembers(PUBLIC[name], inspect.isroutine)
    if not key.startswith("_") and callable(member)
}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.filterwarnings("error::fempop.FempopWarning")
def test_each_name_is_documented_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    member, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if inspect.isroutine(member) or name in ("Scenario", "Problem"):
        signature = inspect.signature(member)
        listed = re.findall(r"^\**(\w+)(?: : .*)?$", text, re.M)
        assert signature.parameters.keys() - {"self", *listed} == set()
        assert ("Returns" in listed) == (signature.return_annotation not in ("None", None))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_a_type_checker_knows_the_names(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    script = tmp_path / "script.py"
    script.write_text("import fempop\nfempop.rnu\nfempop.run('a', overwrit=True).values(3)\n")
    report = mypy.api.run([str(script)])[0]
    assert re.findall(r"\[([\w-]+)\]$", report, re.M) == ["attr-defined", "call-arg", "arg-type"]
