"""Compare fempop with the reference solver, and with itself. Exits with 1 if a gate is broken."""

import argparse
import json
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # cases run side by side

from . import accuracy
from .check import TIMEOUT, check
from .generator.draw import USUAL_SEEDS
from .prepare import CACHE, prepare
from .verdict import broken_gates, tally


def _seeds(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def _arguments():
    parser = argparse.ArgumentParser("python -m tests.crosscheck", description=__doc__)
    add = parser.add_argument
    add("seeds", nargs="*", type=_seeds, default=USUAL_SEEDS, help="such as 7 20-29")
    add("--workers", type=int, default=2, help="processes to run side by side")
    add("--timeout", type=float, default=TIMEOUT, help="seconds after which a case has failed")
    add("--output", type=Path, default=CACHE.parent / "cases.jsonl", help="gets a line per case")
    add("--accuracy", type=float, help="ask for this accuracy, in place of giving a mesh")
    add("--show", action="store_true", help="print the scenarios and their answers, and stop")
    add("--prepare", action="store_true", help="compute the reference answers, and stop")
    return parser.parse_args()


def _show(prepared):
    print(prepared.case.to_toml())
    for name, quantity in prepared.expected.items():
        if quantity.shares is None:
            name = name.replace("total", "mean")
            print(f"# {name}: {quantity.value:.6g}, on a scale of {quantity.scale:.3g}")


def _line(record):
    text = "{seed:4} {outcome:7}{family:10}{study:10}{seconds:6.1f} s".format(**record)
    for label, key in (("error", "errors"), ("itself", "disagreements")):
        if found := record[key]:
            name = max(found, key=found.get)
            text += f"  {label} {found[name]:.2g} ({name})"
    return text + "".join(f"  {failure.strip().splitlines()[-1]}" for failure in record["failures"])


def main():
    arguments = _arguments()
    seeds, cases = [seed for group in arguments.seeds for seed in group], []
    with ProcessPoolExecutor(arguments.workers) as processes:
        for prepared in processes.map(prepare, seeds):
            asked = arguments.accuracy
            cases.append(accuracy.with_accuracy(prepared, asked) if asked else prepared)
            if len(cases) % 25 == 0:
                print(f"Reference answers: {len(cases)} of {len(seeds)}", file=sys.stderr)
    if arguments.show:
        for prepared in cases:
            _show(prepared)
    if arguments.show or arguments.prepare:
        return 0
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    records = []
    print("Errors are shares of their tolerances.")
    with arguments.output.open("w") as file:
        for record in check(cases, arguments.workers, arguments.timeout):
            records.append(record)
            print(json.dumps(record), file=file, flush=True)
            print(_line(record), flush=True)
    counts = accuracy.tally(records, asked) if asked else tally(records)
    print(", ".join(f"{name} {count}" for name, count in counts.items()))
    for gate in (broken := (accuracy.broken_gates if asked else broken_gates)(counts)):
        print(f"Broken: {gate}.")
    return int(bool(broken))


if __name__ == "__main__":
    sys.exit(main())
