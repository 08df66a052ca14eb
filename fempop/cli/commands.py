"""One function for each command. Each returns the text to print and the exit status."""

import contextlib
import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fempop
from fempop.errors import FempopError, InputError, SolverError, suggest

type Outcome = tuple[str, int]


def run(options: Namespace) -> Outcome:
    return _study(options, fempop.run, resume=options.resume, wall_time=options.wall_time)


def steady(options: Namespace) -> Outcome:
    return _study(options, fempop.steady)


def stability(options: Namespace) -> Outcome:
    return _study(options, fempop.stability, **_given(options, "at", "count", "invader"))


def threshold(options: Namespace) -> Outcome:
    return _study(
        options, fempop.threshold, **_given(options, "parameter", "between", "at", "invader")
    )


def wave(options: Namespace) -> Outcome:
    return _study(options, fempop.wave, **_given(options, "invader", "count"))


def cycle(options: Namespace) -> Outcome:
    return _study(options, fempop.cycle, count=options.count)


def states(options: Namespace) -> Outcome:
    return _study(options, fempop.states, count=options.count)


def continuation(options: Namespace) -> Outcome:
    fold = None
    if options.fold:
        try:
            fold = (options.fold[0], float(options.fold[1]), float(options.fold[2]))
        except ValueError:
            raise InputError(
                "--fold: expected a parameter and two numbers, as in beta 0 1."
            ) from None
    arguments = _given(options, "parameter", "to", "at", "depth", "cycles", "max_step")
    return _study(
        options, fempop.continuation, switch=not options.no_switch, fold=fold, **arguments
    )


def dispersion(options: Namespace) -> Outcome:
    return _study(options, fempop.dispersion, **_given(options, "parameter", "between"))


def sweep(options: Namespace) -> Outcome:
    from fempop.scenario.ranges import read_ranges

    names = ("study", "ranks_per_case", "keep", "resume", "wall_time")
    arguments = _given(options, *names, "at", "invader", "parameter", "between")
    return _study(options, fempop.sweep, vary=read_ranges(options.vary), **arguments)


def fit(options: Namespace) -> Outcome:
    names = ("profile", "starts", "hold_out", "draws", "resume", "wall_time")
    return _study(options, fempop.fit, **_given(options, *names))


def survey(options: Namespace) -> Outcome:
    return _study(options, fempop.survey, **_given(options, "places", "times"))


def mesh(options: Namespace) -> Outcome:
    return _study(options, fempop.mesh)


def plot(options: Namespace) -> Outcome:
    return _on_root(lambda: "\n".join(map(str, fempop.load(options.folder).plot()))), 0


def measure(options: Namespace) -> Outcome:
    def work() -> str:
        return json.dumps(fempop.measure(fempop.load(options.folder), options.between), indent=2)

    return _on_root(work), 0


def export(options: Namespace) -> Outcome:
    def work() -> str:
        name = "arrival.tif" if options.arrival else "final.tif"
        path = Path(options.file or Path(options.folder) / name)
        if path.exists() and not options.overwrite:
            raise InputError(f"{path}: exists. Choose another name, or use --overwrite.")
        fempop.load(options.folder).geotiff(
            path, options.time, options.resolution, arrival=options.arrival
        )
        return str(path)

    return _on_root(work), 0


def models(options: Namespace) -> Outcome:
    import tomllib

    texts = {name: path.read_text(encoding="utf-8") for name, path in fempop.models().items()}
    if options.name is None:
        lines = [f"{name:<29}{tomllib.loads(text)['description']}" for name, text in texts.items()]
        return "\n".join([*lines, "", "Print one with `fempop models NAME`."]), 0
    if options.name not in texts:
        raise InputError(
            f"there is no built-in model '{options.name}'. {suggest(options.name, texts)}"
        )
    return texts[options.name].rstrip(), 0


def new(options: Namespace) -> Outcome:
    from fempop.scenario.library import write_starter

    _on_root(lambda: write_starter(options.file))
    return f"Wrote {options.file}. Try it with `fempop run {options.file}`.", 0


def reproduce(options: Namespace) -> Outcome:
    if options.list:
        from fempop.papers.catalogue import listing

        return listing(), 0
    result = fempop.reproduce(
        options.only,
        options.output or "results/reproduce",
        quick=options.quick,
        overwrite=options.overwrite,
        progress=options.progress,
    )
    return f"{result}\n\nReport: {result.directory / 'report.html'}", int(
        result.summary["missed"] > 0
    )


def doctor(options: Namespace) -> Outcome:
    findings = fempop.doctor()
    return "\n".join(map(str, findings)), int(
        any(finding.verdict == "FAIL" for finding in findings)
    )


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _on_root[T](work: Callable[[], T]) -> T:
    try:
        from mpi4py import MPI

        from fempop.parallel import on_root
    except (ImportError, RuntimeError):  # results can be read where there is no MPI
        return work()
    return on_root(MPI.COMM_WORLD, work)


def _study(options: Namespace, study: Callable[..., Any], /, **arguments: Any) -> Outcome:
    from fempop.scenario.reader import read_setting

    if getattr(options, "check_convergence", False):
        arguments["check_convergence"] = True
    if getattr(options, "accuracy", None) is not None:
        arguments["accuracy"] = options.accuracy
    changes = dict(map(read_setting, options.set))
    scenario = _on_root(lambda: fempop.Scenario.load(options.scenario)).set(changes)
    suffix = "" if options.command == "run" else f"-{options.command}"
    folder = Path(options.output or f"results/{scenario.name}{suffix}")
    try:
        result = study(
            scenario,
            output=folder,
            overwrite=options.overwrite,
            progress=options.progress,
            **arguments,
        )
    except SolverError as error:
        if not options.no_plots:
            with contextlib.suppress(FempopError):
                _on_root(lambda: fempop.load(folder).plot())
        raise SolverError(f"{error}\nThe output so far is in {folder}.") from None
    pictures = [] if options.no_plots else _on_root(result.plot)
    lines = [str(result), "", f"Results:  {folder}"]
    if pictures:
        lines.append(
            f"Pictures: {', '.join([str(pictures[0]), *(path.name for path in pictures[1:])])}"
        )
    return "\n".join(lines), 0
