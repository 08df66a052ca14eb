"""Runs the papers' experiments, and judges them."""

import time
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import fempop.runtime  # noqa: F401
from fempop.errors import FempopError, Interrupted
from fempop.papers.catalogue import choose
from fempop.papers.lab import Experiment, Lab
from fempop.papers.page import page
from fempop.parallel import on_root, together
from fempop.results.files import write_json, write_text
from fempop.results.folder import Folder
from fempop.results.recorder import versions
from fempop.results.result import FORMAT, Result
from fempop.scenario.scenario import plain
from fempop.studies.farm import Farm
from fempop.studies.progress import tell
from fempop.studies.session import Output
from fempop.studies.warn import warn


def reproduce(
    only: str | Sequence[str] = (),
    output: Output = None,
    *,
    quick: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Run all four papers' experiments, or `only` those named, and write `report.html`.

    The summary's `missed` counts the experiments that missed a reference value.
    """
    started = time.monotonic()
    chosen = choose([only] if isinstance(only, str) else only, quick)
    folder = Folder(comm, output, replace=overwrite)
    try:
        folder.claim()
        folder.clear()
        with Farm(comm, folder.path, 1) as farm, together(comm):
            for task in farm.claim(range(len(chosen))):
                entry = _perform(*chosen[task], quick)
                farm.record(task, entry)
                tell(
                    farm.group,
                    progress,
                    f"{entry['name']}: {entry['verdict']} ({entry['seconds']:.0f} s)",
                )

        def finish() -> dict[str, Any]:
            entries = list(farm.records().values())
            summary = {
                **{"format": FORMAT, "status": "ok", "command": "reproduce", "quick": quick},
                "missed": sum(entry["verdict"] == "MISSED" for entry in entries),
                "warnings": [f"{e['name']}: {text}" for e in entries for text in e["warnings"]],
                "experiments": [
                    {k: v for k, v in entry.items() if k != "pictures"} for entry in entries
                ],
                **{
                    "seconds": time.monotonic() - started,
                    "ranks": comm.size,
                    "versions": versions(),
                },
            }
            summary["status"] = "failed" if summary["missed"] else "ok"
            write_text(folder.path / "report.html", page(summary, entries))
            write_json(folder.path / "summary.json", summary)
            return summary

        summary = on_root(comm, finish)
        for text in summary["warnings"]:
            warn(comm, text)
        return Result(folder.path, summary, folder=folder, comm=comm)
    finally:
        folder.release()


def _perform(paper: str, experiment: Experiment, quick: bool) -> dict[str, Any]:
    lab, started, error = Lab(quick), time.monotonic(), ""
    try:
        experiment.work(lab)
    except Interrupted:
        raise KeyboardInterrupt from None
    except (FempopError, LookupError, TypeError) as failure:  # the last two: a finding is absent
        error = (
            str(failure)
            if isinstance(failure, FempopError)
            else f"An expected finding is absent: {failure!r}"
        )
    return plain(
        {
            **{"paper": paper, "name": experiment.name, "title": experiment.title},
            **{"verdict": "MISSED" if error else lab.verdict, "error": error, "cells": lab.cells},
            **{"checks": lab.checks, "claims": lab.claims, "pictures": lab.pictures},
            **{"warnings": lab.warnings, "seconds": time.monotonic() - started},
        }
    )
