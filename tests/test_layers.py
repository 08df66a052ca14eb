"""The layers that docs/architecture.md describes are those of the code."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
TREES = {path: ast.parse(path.read_text()) for path in (ROOT / "fempop").rglob("*.py")}


def test_imports_point_only_to_earlier_layers():
    rows = re.findall(
        r"^\| (`\w+`(?:, `\w+`)*) \|", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    layers = re.findall(r"\w+", " ".join(rows))
    backward = set()
    for path, tree in TREES.items():
        own = path.relative_to(ROOT / "fempop").with_suffix("").parts[0]
        modules = [n.module for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("fempop.")}
        if not own.startswith("__"):
            backward |= {(own, other) for other in used - set(layers[: layers.index(own) + 1])}
    assert backward == set()


def test_no_module_reaches_into_another_modules_underscore_members():
    named_tuple, found = {"_replace", "_fields"}, set()
    for path, tree in TREES.items():
        uses = [n for n in ast.walk(tree) if isinstance(n, ast.Attribute)]
        own = {
            n.attr for n in uses if isinstance(n.value, ast.Name) and n.value.id in ("self", "cls")
        }
        own |= {n.name for n in ast.walk(tree) if isinstance(n, ast.FunctionDef)} | named_tuple
        found |= {
            (path.name, n.attr) for n in uses if re.match("_[a-z]", n.attr) and n.attr not in own
        }
    assert found == {("internals.py", "_cpp_object")}
