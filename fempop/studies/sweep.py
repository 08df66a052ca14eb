"""Many cases, one table."""

import collections
import contextlib
import itertools
import json
import math
import shutil
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

from fempop.discretisation.discrete import DiscreteProblem
from fempop.domain.domain import Domain
from fempop.errors import FempopError, InputError, Interrupted, SolverError, silenced, suggest
from fempop.parallel import on_root, together
from fempop.problem import Problem, ProblemLike
from fempop.result import Result, release
from fempop.results import checkpoint
from fempop.results.folder import Folder
from fempop.results.recorder import versions
from fempop.scenario.ranges import MOST_CASES
from fempop.scenario.scenario import specification_of
from fempop.scenario.specification import Specification, plain
from fempop.storage.files import write_csv, write_json, write_text
from fempop.storage.reader import FORMAT
from fempop.studies.common.progress import Progress
from fempop.studies.common.session import Output, check_resume, first_problem
from fempop.studies.common.stopping import Stopper
from fempop.studies.common.task_queue import TaskQueue
from fempop.studies.common.warn import warn
from fempop.studies.dynamics.cycle import cycle
from fempop.studies.dynamics.run import run
from fempop.studies.dynamics.steady import steady
from fempop.studies.stability.stability import stability
from fempop.studies.stability.threshold import threshold
from fempop.studies.waves.wave import wave

# Each study, with the arguments that it takes and those that it needs.
_STUDIES: dict[str, tuple[Callable[..., Result], set[str], set[str]]] = {
    "run": (run, set(), set()),
    "steady": (steady, set(), set()),
    "stability": (stability, {"at", "invader", "count"}, set()),
    "threshold": (threshold, {"at", "invader", "parameter", "between"}, {"parameter", "between"}),
    "wave": (wave, {"invader", "count"}, set()),
    "cycle": (cycle, {"count"}, set()),
}
_SURVIVES = 1e-6  # of its greatest total


def sweep(
    scenario: ProblemLike,
    output: Output = None,
    *,
    vary: Mapping[str, Iterable[Any]],
    study: str = "run",
    accuracy: float | None = None,
    ranks_per_case: int = 1,
    keep: bool = False,
    overwrite: bool = False,
    resume: bool = False,
    wall_time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: str = "auto",
    **arguments: Any,
) -> Result:
    """Do one study for many values, and gather the answers in a table.

    Parameters
    ----------
    scenario : Scenario, str or path
        What to solve, or the file that describes it.
    output : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the result.
    vary : mapping
        Lists of values by their dotted keys. There is a case for every combination.
    study : {'run', 'steady', 'stability', 'threshold'}
        What to do in each case.
    accuracy : float, optional
        The relative error allowed in each case, such as 0.01. fempop then chooses the meshes and
        the time tolerance, and estimates the errors. It is the same as the key `solver.accuracy`.
    ranks_per_case : int
        How many ranks work together on a case.
    keep : bool
        Whether each case's own result folder stays, in `cases/`.
    overwrite : bool
        Whether to replace earlier results in the folder.
    resume : bool
        Whether to carry on from what the folder holds.
    wall_time : float, optional
        The seconds within which to save and raise `Interrupted`. SIGTERM and SIGINT do the same.
    comm : mpi4py.MPI.Comm
        The ranks that share the work. All of them must make this call.
    progress : {'auto', 'bar', 'lines', 'none'}
        How to show progress.
    **arguments
        The study's own, such as `at` and `parameter`.

    Returns
    -------
    Result
        Its `table` has a row for each case. A case that fails is recorded there, and the rest go
        on.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval"},
    ...     parameters={"r": 1, "K": 3},
    ...     species={"u": {"reaction": "r*u*(1 - u/K)", "diffusion": 1}},
    ...     initial={"u": 1},
    ...     time={"end": 2},
    ... )
    >>> result = fempop.sweep(scenario, vary={"parameters.K": [2, 5]}, study="steady")
    >>> print(result.table["u:mean"].round(6))
    [2. 5.]
    """
    started = time.monotonic()
    if isinstance(scenario, Problem):
        raise InputError("a sweep builds a problem for each case, so it needs a scenario.")
    check_resume(resume, output, overwrite)
    asked = {} if accuracy is None else {"solver.accuracy": accuracy}
    with together(comm):
        cases = _Cases(specification_of(scenario).changed(asked), vary, study, arguments, keep)
    folder = Folder(comm, output, replace=overwrite or resume)
    queue = TaskQueue(comm, folder.path, ranks_per_case)
    cases.try_some(comm)
    plan_path = folder.path / "sweep.json"
    if resume and not on_root(comm, plan_path.exists):
        raise InputError(f"{folder.path}: holds no sweep to resume. Start without --resume.")
    with contextlib.ExitStack() as stack:
        stack.callback(folder.release)
        stopper = stack.enter_context(Stopper(comm, wall_time, started))
        folder.claim()
        if resume:
            on_root(comm, lambda: cases.refuse_changes(json.loads(plan_path.read_bytes()), folder))
        else:
            folder.clear()
            on_root(comm, lambda: write_json(plan_path, cases.plan))
        stack.enter_context(queue)
        on_root(comm, lambda: _summarise(cases, queue, folder, started))
        stopper.comm, reason = queue.group, None
        with Progress(comm, progress, "sweep", len(cases.values)) as bar:
            order = cases.order()
            place = {case: n for n, case in enumerate(order, 1)}
            try:
                for case in queue.claim(order):
                    queue.record(case, cases.solve(case, queue, stopper.remaining()))
                    bar.update(place[case], f"case {place[case]} of {len(order)}")
                    if reason := stopper.reason():
                        break
            except FempopError as error:  # a case was stopped, or the disk takes no more
                reason = stopper.reason() or f"this: {error}"
        reason = next(filter(None, comm.allgather(reason)), None)
        summary, errors = on_root(comm, lambda: _summarise(cases, queue, folder, started))
    for text in summary["warnings"]:
        warn(comm, text)
    if summary["done"] < summary["cases"]:
        raise Interrupted(
            f"stopped by {reason}, with {summary['done']} of {summary['cases']} cases "
            "done. Carry on with --resume."
        )
    if summary["status"] == "failed":
        kind = InputError if all(status == "bad input" for status, _ in errors) else SolverError
        raise kind(f"every case failed. The first: {errors[0][1]}")
    return Result(folder.path, summary, folder=folder, comm=comm)


class _Cases:
    def __init__(
        self,
        spec: Specification,
        vary: Mapping[str, Iterable[Any]],
        study: str,
        arguments: dict[str, Any],
        keep: bool,
    ) -> None:
        if study not in _STUDIES:
            raise InputError(f"study: unknown study '{study}'. {suggest(study, _STUDIES)}")
        self._study, allowed, needed = _STUDIES[study]
        if wrong := sorted(arguments.keys() - allowed):
            raise InputError(
                f"{wrong[0]}: has no meaning for the study '{study}'. Remove it, or "
                "choose another study."
            )
        if missing := sorted(needed - arguments.keys()):
            raise InputError(f"{missing[0]}: the study '{study}' needs it.")
        self.vary = {
            key: [values] if isinstance(values, str) else list(values)
            for key, values in vary.items()
        }
        count = math.prod(map(len, self.vary.values()))
        if not self.vary or not 0 < count <= MOST_CASES:
            raise InputError(f"vary: needs a key, and from 1 to {MOST_CASES:,} cases in all.")
        self.values = [
            dict(zip(self.vary, row, strict=True)) for row in itertools.product(*self.vary.values())
        ]
        self.spec, self._arguments, self._keep = spec, arguments, keep
        self.plan = plain(
            {
                "format": FORMAT,
                "study": study,
                "vary": self.vary,
                "arguments": arguments,
                "scenario": spec.data,
            }
        )
        self._domains: collections.OrderedDict[str, Domain] = collections.OrderedDict()

    def _spec(self, case: int) -> Specification:
        spec = self.spec.changed(self.values[case])
        spaced = spec.get("time.every") is not None or spec.get("time.outputs") is not None
        # Frames that nobody will see need not be written.
        return (
            spec
            if self._keep or spaced or self._study is not run
            else spec.changed({"time.outputs": 1})
        )

    def try_some(self, comm: MPI.Comm) -> None:
        """A fault in the first, middle and last cases is a fault in the request."""
        errors = []
        for case in sorted({0, len(self.values) // 2, len(self.values) - 1}):
            try:
                first_problem(self._spec(case), comm)
                return
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def refuse_changes(self, stored: Mapping[str, Any], folder: Folder) -> None:
        changed = checkpoint.changed_keys(stored, self.plan)
        if changed or list(stored["vary"]) != list(self.vary):
            names = ", ".join(changed) or "the order of vary"
            raise InputError(
                f"{folder.path}: cannot resume, because this has changed: {names}. Put it back."
            )

    def order(self) -> list[int]:
        """Cases that share a mesh come together."""
        first: dict[str, int] = {}

        def kin(case: int) -> int:
            try:
                return first.setdefault(self.spec.changed(self.values[case]).geometry(), case)
            except InputError:
                return case

        return sorted(range(len(self.values)), key=kin)

    def solve(self, case: int, queue: TaskQueue, seconds: float | None) -> dict[str, Any]:
        group, path = queue.group, queue.folder / f"{case:06d}"
        try:
            spec = self._spec(case)
            geometry = f"{spec.geometry()} {spec.get('solver.accuracy') is None}"
            is_wave = self._study is wave or self._arguments.get("at") == "wave"
            domain = self._domains.get(geometry)
            problem = (
                DiscreteProblem(spec, group, domain=domain)
                if is_wave
                else first_problem(spec, group, domain)
            )
            if problem.comm.size != group.size:
                raise InputError("domain.mesh: must be on as many ranks as each case has.")
            self._domains[geometry] = problem.domain
            if len(self._domains) > 2:
                self._domains.popitem(last=False)
            arguments: dict[str, Any] = {"overwrite": True, **self._arguments}
            if self._study is run:
                resume = on_root(group, (path / checkpoint.NAME).exists)
                arguments = {"resume": resume, "overwrite": not resume, "wall_time": seconds}
            with silenced():
                result = self._study(problem, path, progress="none", **arguments)
            row = {"status": "ok", **on_root(group, lambda: _measures(result))}
            release(result)
        except (InputError, SolverError) as error:
            status = "bad input" if isinstance(error, InputError) else "failed"
            row = {"status": status, "error": " ".join(str(error).split())}
        if not self._keep:
            on_root(group, lambda: shutil.rmtree(path, ignore_errors=True))
        return row


def _measures(result: Result) -> dict[str, Any]:
    summary, row = result.summary, {}
    species = summary.get("species", {})
    if "threshold" in summary:
        row = {"outcome": f"below: {summary['below']}", "threshold": summary["threshold"]}
    elif "wave" in summary:
        row = {"outcome": summary.get("regime") or summary["wave"]}
        row |= {
            k: summary[k] for k in ("speed", "linear_speed", "period") if summary.get(k) is not None
        }
        species = species if "pattern" in summary["wave"] else {}
    elif "multipliers" in summary:
        row = {"outcome": summary["verdict"], "period": summary["period"]}
    elif "eigenvalues" in summary:
        non_neutral = [
            pair
            for pair, label in zip(summary["eigenvalues"], summary["neutral"], strict=True)
            if not label
        ]
        growth, frequency = (non_neutral or summary["eigenvalues"])[0]
        row = {"outcome": summary["verdict"], "growth": growth, "frequency": abs(frequency)}
        row |= {f"{name}:invasion_rate": rate for name, rate in summary["invasion_rates"].items()}
    else:
        greatest = {name: float(columns["total"].max()) for name, columns in result.history.items()}
        if summary["command"] == "steady":  # which has set the dying to zero
            greatest = dict.fromkeys(greatest, 0)
        alive = [
            name
            for name, entry in species.items()
            if entry["total"] > _SURVIVES * greatest[name] and name not in summary.get("signed", ())
        ]
        row = {
            "outcome": " and ".join(alive) or "none",
            **{k: summary[k] for k in ("time", "residual") if k in summary},
        }
    for name, entry in species.items():
        row |= {
            f"{name}:{key}": entry[key]
            for key in ("total", "mean", "min", "max", "total_over_period")
            if key in entry
        }
        row |= {
            f"{name}:total:{region}": part["total"]
            for region, part in entry.get("regions", {}).items()
        }
        row |= {f"{name}:probe:{probe}": value for probe, value in entry.get("probes", {}).items()}
    if "stopped_by" in summary:
        row["stopped_by"] = summary["stopped_by"]
    if "accuracy" in summary:
        row["estimated_error"] = summary["accuracy"]["reached"]
    fields = summary.get("fields", {}).items()
    row |= {f"{name}:value": entry["value"] for name, entry in fields if "value" in entry}
    row["warned"] = int(bool(summary["warnings"]))
    return row | {key: " ".join(summary[key]) for key in ("warnings", "notices")}


def _summarise(
    cases: _Cases, queue: TaskQueue, folder: Folder, started: float
) -> tuple[dict[str, Any], Sequence[tuple[str, str]]]:
    records = queue.records()
    rows = [{"case": case, **plain(cases.values[case]), **row} for case, row in records.items()]
    errors = [(row["status"], row["error"]) for row in rows if row["status"] != "ok"]
    total, warned = len(cases.values), [row for row in rows if row.get("warned")]
    warnings = [
        f"{len(warned)} of {total} cases are in doubt, and are marked in sweep.csv. "
        f"Case {row['case']}: {row['warnings']}"
        for row in warned[:1]
    ]
    summary = {
        "format": FORMAT,
        "status": "interrupted"
        if len(rows) < total
        else "failed"
        if len(errors) == total
        else "ok",
        "command": "sweep",
        "name": cases.spec.name,
        **{key: cases.plan[key] for key in ("study", "vary")},
        **{"cases": total, "done": len(rows), "failed": len(errors), "warned": len(warned)},
        "warnings": warnings,
        "seconds": time.monotonic() - started,
        "ranks": queue.comm.size,
        "versions": versions(),
    }
    # Text goes last, so that the numbers are in view when the table is opened.
    write_csv(folder.path / "sweep.csv", rows, last=("error", "warnings", "notices"))
    write_text(folder.path / "resolved.toml", cases.spec.to_toml())
    write_json(folder.path / "summary.json", summary)
    return summary, errors
