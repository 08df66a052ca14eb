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
from fempop.result import Result
from fempop.results.folder import Folder
from fempop.results.recorder import versions
from fempop.scenario.specification import plain
from fempop.storage.files import write_json, write_text
from fempop.storage.reader import FORMAT
from fempop.studies.common.progress import tell
from fempop.studies.common.session import Output
from fempop.studies.common.task_queue import TaskQueue
from fempop.studies.common.warn import warn


def reproduce(
    only: str | Sequence[str] = (),
    output: Output = None,
    *,
    quick: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
) -> Result:
    """Run the experiments of the four papers, and write `report.html`.

    Parameters
    ----------
    only : str or list of str
        The papers or experiments to run; by default, all. `fempop reproduce --list` names them.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    quick : bool
        Whether to use coarser meshes and shorter lists.
    overwrite : bool
        Whether to replace earlier results in the folder.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.

    Returns
    -------
    Result
        Its summary's `missed` counts the experiments that missed a reference value.

    Examples
    --------
    >>> import fempop
    >>> fempop.reproduce("cross-diffusion").summary["missed"]
    0
    """
    started = time.monotonic()
    chosen = choose([only] if isinstance(only, str) else only, quick)
    folder = Folder(comm, output, replace=overwrite)
    try:
        folder.claim()
        folder.clear()
        with TaskQueue(comm, folder.path, 1) as queue, together(comm):
            for task in queue.claim(range(len(chosen))):
                entry = _perform(*chosen[task], quick)
                queue.record(task, entry)
                tell(
                    queue.group,
                    progress,
                    f"{entry['name']}: {entry['verdict']} ({entry['seconds']:.0f} s)",
                )

        def finish() -> dict[str, Any]:
            entries = list(queue.records().values())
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
