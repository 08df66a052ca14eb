"""What the commands do. Each function returns the text to print and the exit status."""

import contextlib
import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import fempop
from fempop.errors import FempopError, InputError, SolverError, suggest

type Reply = tuple[str, int]

_OWN = ("command", "handler", "scenario", "set", "output", "no_plots")


def study(options: Namespace) -> Reply:
    """Each flag that is not the command line's own is the study's argument of the same name."""
    from fempop.scenario.reader import read_setting

    arguments = {k: v for k, v in vars(options).items() if k not in _OWN and v is not None}
    if "vary" in arguments:
        from fempop.scenario.ranges import read_ranges

        arguments["vary"] = read_ranges(options.vary)
    if "fold" in arguments:
        try:
            arguments["fold"] = (options.fold[0], *map(float, options.fold[1:]))
        except ValueError:
            message = "--fold: expected a parameter and two numbers, as in beta 0 1."
            raise InputError(message) from None
    solve = getattr(fempop, "continuation" if options.command == "continue" else options.command)
    changes = dict(map(read_setting, options.set))
    scenario = _on_root(lambda: fempop.Scenario.load(options.scenario)).set(changes)
    suffix = "" if options.command == "run" else f"-{options.command}"
    folder = Path(options.output or f"results/{scenario.name}{suffix}")
    try:
        result = solve(scenario, folder, **arguments)
    except SolverError as error:
        if not options.no_plots:
            with contextlib.suppress(FempopError):
                _on_root(lambda: fempop.load(folder).plot())
        raise SolverError(f"{error}\nThe output so far is in {folder}.") from None
    lines = [str(result), "", f"Results:  {folder}"]
    if pictures := [] if options.no_plots else _on_root(result.plot):
        names = [str(pictures[0]), *(path.name for path in pictures[1:])]
        lines.append(f"Pictures: {', '.join(names)}")
    return "\n".join(lines), 0


def plot(options: Namespace) -> Reply:
    return _on_root(lambda: "\n".join(map(str, fempop.load(options.folder).plot()))), 0


def measure(options: Namespace) -> Reply:
    def work() -> str:
        return json.dumps(fempop.measure(fempop.load(options.folder), options.between), indent=2)

    return _on_root(work), 0


def export(options: Namespace) -> Reply:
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


def models(options: Namespace) -> Reply:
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


def new(options: Namespace) -> Reply:
    from fempop.scenario.library import write_starter

    _on_root(lambda: write_starter(options.file))
    return f"Wrote {options.file}. Try it with `fempop run {options.file}`.", 0


def reproduce(options: Namespace) -> Reply:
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
    text = f"{result}\n\nReport: {result.directory / 'report.html'}"
    return text, int(result.summary["missed"] > 0)


def doctor(options: Namespace) -> Reply:
    findings = fempop.doctor()
    return "\n".join(map(str, findings)), int(any(each.verdict == "FAIL" for each in findings))


def _on_root[T](work: Callable[[], T]) -> T:
    try:
        from mpi4py import MPI

        from fempop.parallel import on_root
    except (ImportError, RuntimeError):  # results can be read where there is no MPI
        return work()
    return on_root(MPI.COMM_WORLD, work)
