"""Gmsh scripts. A script is a program, so it runs in a process of its own."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from fempop.domain.formats import BadFile
from fempop.domain.formats.elements import Elements
from fempop.domain.formats.msh import read_msh
from fempop.domain.meshing.sizing import check_cells
from fempop.errors import suggest
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table
from fempop.scenario.text import read_text


def run_geo(path: Path, table: Table, limits: Limits) -> Elements:
    text, given = read_text(path), table.table("parameters")
    values = {name: given.number(name) for name in given}
    code = re.sub(r"//.*|/\*[\s\S]*?\*/", "", text)
    if not re.search(r"\b(Include|Merge)\b", code):
        known = list(dict.fromkeys(re.findall(r"(?<![.\w])([A-Za-z_]\w*)\s*=", code)))
        for name in values.keys() - re.findall(r"\w+", code):
            raise given.error(
                name, f"{path.name} has no parameter '{name}'. {suggest(name, known)}"
            )

    with tempfile.TemporaryDirectory() as folder:
        if text.encode() != path.read_bytes().replace(b"\r\n", b"\n"):
            path = Path(folder) / "script.geo"  # Gmsh reads only plain UTF-8
            path.write_text(text, encoding="utf-8")
        mesh, report = Path(folder) / "mesh.msh", Path(folder) / "report.json"
        job = {
            "script": str(path),
            "parameters": values,
            "mesh_size": table.number("mesh_size", None, above=0),
            "refine": table.integer("refine", 0, least=0),
            "limit": limits.cells,
            "mesh": str(mesh),
            "report": str(report),
        }
        done = subprocess.run(
            [sys.executable, "-P", Path(__file__).with_name("geo_process.py"), json.dumps(job)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if not report.exists():
            said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise BadFile(
                f"Gmsh stopped before it had a mesh ({said or f'status {done.returncode}'}). "
                "Remove any Exit from the script, and check that Gmsh alone can run it."
            )
        outcome = json.loads(report.read_text())
        if "error" in outcome:
            raise BadFile(
                f"Gmsh cannot run it: {outcome['error'].rstrip('.')}. Correct the script."
            )
        if name := outcome.get("overwritten"):
            raise given.error(
                name,
                f"the script overwrites this. Declare it there as DefineConstant[ {name} = … ];",
            )
        if "cells" in outcome:
            check_cells(table, outcome["key"], limits, outcome["cells"])
        return read_msh(mesh)
