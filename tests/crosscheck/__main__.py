"""Compare fempop with the reference solver, and with itself. Exits with 1 if a gate is broken."""

import argparse
import functools
import json
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # cases run side by side

from . import accuracy
from .case import STUDIES_WITH_ACCURACY
from .check import TIMEOUT, check
from .generator.draw import USUAL_SEEDS
from .prepare import CACHE, prepare
from .verdict import broken_gates, tally

_OUTPUT_HELP = "gets a line per case; the reference answers are kept in its folder"


def _seeds(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def _arguments():
    parser = argparse.ArgumentParser("python -m tests.crosscheck", description=__doc__)
    add = parser.add_argument
    add("seeds", nargs="*", type=_seeds, default=USUAL_SEEDS, help="such as 7 20-29")
    add("--workers", type=int, default=2, help="processes to run side by side")
    add("--timeout", type=float, default=TIMEOUT, help="CPU seconds after which a case has failed")
    add("--output", type=Path, default=CACHE.parent / "cases.jsonl", help=_OUTPUT_HELP)
    add("--resume", action="store_true", help="keep the output's cases, and run only the others")
    add("--accuracy", type=float, help="ask for this accuracy, in place of giving a mesh")
    add("--show", action="store_true", help="print the scenarios and their answers, and stop")
    add("--prepare", action="store_true", help="compute the reference answers, and stop")
    return parser.parse_args()


def _show(prepared, folder):
    print(prepared.case.to_toml())
    for name, text in (prepared.case.files or {}).items():
        (folder / name).write_text(text)
        print(f"# {name} is in {folder}")
    for name, quantity in prepared.expected.items():
        if quantity.shares is None:
            name = name.replace("total", "mean")
            print(f"# {name}: {quantity.value:.6g}, on a scale of {quantity.scale:.3g}")


def _line(record):
    text = "{seed:4} {outcome:7}{family:13}{study:13}{seconds:6.1f} s".format(**record)
    for label, key in (("error", "errors"), ("itself", "disagreements")):
        if found := record[key]:
            name = max(found, key=found.get)
            text += f"  {label} {found[name]:.2g} ({name})"
    for name, claim in record["understated"].items():
        text += f"  claimed {claim:.2g} for {record['errors'][name]:.2g} ({name})"
    return text + "".join(f"  {failure.strip().splitlines()[-1]}" for failure in record["failures"])


def _prepared(seeds, folder, workers, asked):
    cases = []
    with ProcessPoolExecutor(workers) as processes:
        for prepared in processes.map(functools.partial(prepare, cache=folder / CACHE.name), seeds):
            cases.append(prepared)
            if len(cases) % 25 == 0:
                print(f"Reference answers: {len(cases)} of {len(seeds)}", file=sys.stderr)
    if not asked:
        return cases
    return [
        accuracy.with_accuracy(prepared, asked)
        for prepared in cases
        if prepared.case.study in STUDIES_WITH_ACCURACY
    ]


def main():
    arguments = _arguments()
    output, asked = arguments.output, arguments.accuracy
    folder, seeds = output.parent, [seed for group in arguments.seeds for seed in group]
    folder.mkdir(parents=True, exist_ok=True)
    lines = output.read_text().splitlines() if arguments.resume and output.exists() else []
    kept = {record["seed"]: record for record in map(json.loads, lines)}
    records = [kept[seed] for seed in seeds if seed in kept]
    cases = _prepared([s for s in seeds if s not in kept], folder, arguments.workers, asked)
    if arguments.show:
        for prepared in cases:
            _show(prepared, folder)
    if arguments.show or arguments.prepare:
        return 0
    print("Errors are shares of their tolerances.")
    with output.open("a" if arguments.resume else "w") as file:
        for record in check(cases, arguments.workers, arguments.timeout):
            records.append(record)
            print(json.dumps(record), file=file, flush=True)
            print(_line(record), flush=True)
    for family in [*sorted({record["family"] for record in records}), "all"]:
        chosen = [record for record in records if family in (record["family"], "all")]
        counts = accuracy.tally(chosen, asked) if asked else tally(chosen)
        print(f"{family}:", ", ".join(f"{name} {count}" for name, count in counts.items()))
    for gate in (broken := (accuracy.broken_gates if asked else broken_gates)(counts)):
        print(f"Broken: {gate}.")
    return int(bool(broken))


if __name__ == "__main__":
    sys.exit(main())
