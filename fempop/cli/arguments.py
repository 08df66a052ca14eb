"""The commands and their flags."""

import argparse
import re
from typing import NoReturn

from fempop.errors import suggest
from fempop.version import VERSION

_STATUS = "Exit status: 0 done, 1 the solver failed, 2 bad input, 3 interrupted and resumable."


class _CommandLine(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        super().__init__(**{"allow_abbrev": False, **options})  # type: ignore[arg-type]
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # -1e-3 is a number too

    def error(self, message: str) -> NoReturn:
        if choice := re.search(r"invalid choice: '(.*?)' \(choose from (.*)\)", message):
            known = choice[2].replace("'", "").split(", ")
            message = (
                f"{message[: choice.start()]}unknown '{choice[1]}'. {suggest(choice[1], known)}"
            )
        self.exit(2, f"{self.prog}: {message}\nSee `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _CommandLine(
        prog="fempop", description="Spatial population models on any domain.", epilog=_STATUS
    )
    parser.add_argument("--version", action="version", version=f"fempop {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str, handler: str = "") -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        sub.set_defaults(handler=handler or name)
        return sub

    def study(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = command(name, purpose, "study")
        sub.add_argument("scenario", help="a scenario file")
        sub.add_argument(
            "--set", action="append", default=[], metavar="TABLE.KEY=VALUE", help="change one value"
        )
        _folder(sub, "results/NAME" + ("" if name == "run" else f"-{name}"))
        sub.add_argument("--no-plots", action="store_true", help="draw no pictures")
        if name in ("run", "steady", "stability", "threshold", "sweep", "wave", "cycle"):
            sub.add_argument(
                "--accuracy",
                type=float,
                metavar="E",
                help="the relative error allowed, such as 0.01; fempop then chooses the mesh",
            )
        if name in ("run", "steady", "stability", "threshold"):
            sub.add_argument(
                "--check-convergence",
                action="store_true",
                help="solve again more finely, and estimate the errors",
            )
        return sub

    _resumable(study("run", "integrate in time"))
    study("steady", "find the steady state that the initial data lead to")

    sub = study("stability", "find the rightmost eigenvalues and their modes")
    _state(sub)
    sub.add_argument("--count", type=int, default=5, metavar="K", help="how many eigenvalues (5)")

    sub = study("threshold", "find the parameter value at which stability changes")
    _state(sub, waves=True)
    _bracket(sub, required=True)

    sub = study("wave", "find the speed, shape and stability of a travelling wave")
    sub.add_argument("--invader", metavar="SPECIES", help="give this species' linear speed")
    sub.add_argument("--count", type=int, default=3, metavar="K", help="how many eigenvalues (3)")

    sub = study("cycle", "find the period, orbit and stability of an oscillation")
    sub.add_argument("--count", type=int, default=5, metavar="K", help="how many multipliers (5)")

    sub = study("states", "search for many steady states")
    sub.add_argument("--count", type=int, default=30, metavar="K", help="the most to find (30)")

    sub = study("continue", "follow a branch of steady states, waves or cycles")
    sub.add_argument("--parameter", required=True, metavar="P", help="the parameter to vary")
    sub.add_argument("--to", type=float, required=True, metavar="B", help="its last value")
    _state(sub, invader=False, waves=True)
    sub.add_argument(
        "--no-switch", dest="switch", action="store_false", help="leave crossing branches alone"
    )
    sub.add_argument(
        "--depth", type=int, default=1, metavar="N", help="how many times to switch branch (1)"
    )
    sub.add_argument("--cycles", action="store_true", help="follow the cycles from Hopf points")
    sub.add_argument(
        "--max-step", type=float, metavar="S", help="the most that a step may change P"
    )
    sub.add_argument(
        "--fold", nargs=3, metavar=("Q", "LOW", "HIGH"), help="follow each fold as Q varies too"
    )

    sub = study("dispersion", "find uniform equilibria, and growth rate against wavenumber")
    _bracket(sub, required=False)

    sub = study("sweep", "run many cases, and make one table")
    sub.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="TABLE.KEY=VALUES",
        help="a list a,b,c, or first:last:count, or first:last:count:log; repeat it for a grid",
    )
    sub.add_argument(
        "--study",
        choices=("run", "steady", "stability", "threshold", "wave", "cycle"),
        default="run",
        help="what to do in each case (run)",
    )
    sub.add_argument(
        "--ranks-per-case",
        type=int,
        default=1,
        metavar="N",
        help="the size of each group of ranks (1)",
    )
    sub.add_argument("--keep", action="store_true", help="keep each case's result folder")
    _state(sub, default=None, waves=True)
    _bracket(sub, required=False)
    _resumable(sub)

    sub = study("fit", "estimate parameters from observations, and forecast")
    sub.add_argument("--profile", action="store_true", help="find intervals by profile likelihood")
    sub.add_argument("--starts", type=int, metavar="N", help="how many searches to make (4)")
    sub.add_argument("--hold-out", type=float, metavar="T", help="fit up to T, and score the rest")
    sub.add_argument(
        "--draws", type=int, metavar="N", help="how many runs the forecast takes (128)"
    )
    _resumable(sub)

    sub = study("survey", "simulate observations")
    sub.add_argument("--places", type=int, metavar="N", help="visit so many places, at random")
    sub.add_argument("--times", type=float, nargs="+", metavar="T", help="at these times")

    study("mesh", "build or read the domain, and report on it")

    sub = command("plot", "draw the pictures of a result folder")
    sub.add_argument("folder", metavar="DIR")

    sub = command("measure", "measure the islands and the speed of a pattern on an interval")
    sub.add_argument("folder", metavar="DIR")
    sub.add_argument(
        "--between",
        nargs=2,
        type=float,
        metavar=("A", "B"),
        help="the times for speeds (the second half)",
    )

    sub = command("export", "write a result as a GeoTIFF")
    sub.add_argument("folder", metavar="DIR")
    sub.add_argument("file", nargs="?", metavar="FILE", help="the GeoTIFF to write (DIR/final.tif)")
    sub.add_argument("--time", type=float, metavar="T", help="which frame (the last)")
    sub.add_argument("--resolution", type=float, metavar="R", help="the size of a pixel")
    sub.add_argument("--arrival", action="store_true", help="the arrival times (DIR/arrival.tif)")
    sub.add_argument("--overwrite", action="store_true", help="replace an existing file")

    sub = command("models", "list the built-in models, or print one")
    sub.add_argument("name", nargs="?", metavar="NAME")

    sub = command("new", "write a scenario to start from")
    sub.add_argument("file", nargs="?", default="scenario.toml", metavar="FILE")

    sub = command("reproduce", "run the four papers' experiments, and write a report")
    sub.add_argument("only", nargs="*", metavar="NAME", help="papers or experiments (all)")
    sub.add_argument("--quick", action="store_true", help="use coarser meshes, and shorter lists")
    sub.add_argument("--list", action="store_true", help="list the experiments")
    _folder(sub, "results/reproduce")

    command("doctor", "check the installation")
    return parser


def _folder(sub: argparse.ArgumentParser, default: str) -> None:
    sub.add_argument("-o", "--output", metavar="DIR", help=f"the result folder ({default})")
    sub.add_argument("--overwrite", action="store_true", help="replace earlier results there")
    sub.add_argument(
        "--progress",
        choices=("auto", "bar", "lines", "none"),
        default="auto",
        help="how to show progress (auto)",
    )


def _resumable(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--resume", action="store_true", help="carry on from the result folder")
    sub.add_argument(
        "--wall-time",
        type=_seconds,
        metavar="TIME",
        help="save and stop before this: 90, 30m, 12h or 1-12:00:00",
    )


def _state(
    sub: argparse.ArgumentParser,
    default: str | None = "steady",
    invader: bool = True,
    waves: bool = False,
) -> None:
    sub.add_argument(
        "--at",
        choices=("steady", "initial", "zero", *["wave"] * waves),
        default=default,
        help="the state to examine (steady)",
    )
    if invader:
        sub.add_argument(
            "--invader", metavar="SPECIES", help="leave this species out, and ask if it can invade"
        )


def _bracket(sub: argparse.ArgumentParser, required: bool) -> None:
    sub.add_argument(
        "--parameter", required=required, metavar="P", help="a parameter, or a table.key"
    )
    sub.add_argument(
        "--between",
        nargs=2,
        type=float,
        required=required,
        metavar=("A", "B"),
        help="values on either side of the change",
    )


def _seconds(text: str) -> float:
    if plain := re.fullmatch(r"(\d*\.?\d+)([smhd]?)", text):
        return float(plain[1]) * {"m": 60, "h": 3600, "d": 86400}.get(plain[2], 1)
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        return sum(
            int(part or 0) * unit
            for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        )
    raise argparse.ArgumentTypeError(f"'{text}' is not a time such as 90, 30m, 12h or 01:30:00")
