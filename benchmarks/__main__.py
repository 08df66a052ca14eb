"""Runs the benchmarks, or those named, and writes results/benchmarks/table.md."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # one core means one core

import json
import sys

from benchmarks import parts, race, scaling, workloads
from benchmarks.harness import FOLDER, machine

SECTIONS = {
    "w1": workloads.w1,
    "dumbbell": workloads.dumbbell,
    "race": race.race,
    "startup": parts.startup,
    "kernel": parts.kernel,
    "eigenvalues": parts.eigenvalues,
    "iterations": scaling.iterations,
    "ranks": scaling.ranks,
    "sizes": scaling.sizes,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - SECTIONS.keys():
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in names or SECTIONS:
        rows = []
        for row in SECTIONS[name]():
            print(" | ".join(row), flush=True)
            rows.append(row)
        (FOLDER / f"{name}.json").write_text(json.dumps(rows))
    lines = [machine(), "", "| Measure | Result | Target | Verdict |", "|---|---|---|---|"]
    for path in (FOLDER / f"{name}.json" for name in SECTIONS):
        lines += (
            [f"| {' | '.join(row)} |" for row in json.loads(path.read_text())]
            if path.exists()
            else []
        )
    (FOLDER / "table.md").write_text("\n".join(lines) + "\n")
    print(f"Wrote {FOLDER / 'table.md'}")


main(sys.argv[1:])
