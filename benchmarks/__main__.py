"""Runs the benchmarks, or those named, and writes results/benchmarks/table.md."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # one core means one core
os.environ["NUMBA_NUM_THREADS"] = "1"
# Large arrays are then reused, not mapped afresh, which makes some peers several times as fast.
os.environ["MALLOC_MMAP_THRESHOLD_"] = str(2**25)
os.environ["MALLOC_TRIM_THRESHOLD_"] = str(2**30)

import json
import sys

from benchmarks import fits, fronts, parts, race, scaling, workloads
from benchmarks.harness import FOLDER, machine

SECTIONS = {
    "fronts": fronts.fronts,
    "w1": workloads.w1,
    "figure1": race.figure1,
    "fipy": workloads.fipy,
    "dumbbell": workloads.dumbbell,
    "race": race.race,
    "startup": parts.startup,
    "kernel": parts.kernel,
    "eigenvalues": parts.eigenvalues,
    "seasons": parts.seasons,
    "waves": parts.waves,
    "fit": fits.fit,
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
