"""Which pictures a result gets, and how they are drawn without risk to the caller.

With no OpenGL, VTK can abort its process. So meshes are painted in a child process, and if that
dies, in a second one that uses Matplotlib alone.
"""

from __future__ import annotations

import base64
import contextlib
import html
import importlib
import json
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fempop.errors import FempopError, InputError
from fempop.installation import run_child

if TYPE_CHECKING:
    from fempop.storage.reader import StoredResult

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")


def catalogue(result: StoredResult) -> dict[str, str]:
    """Each picture's file, and the function that draws it. The main one is first."""
    summary = result.summary
    command, domain = summary["command"], summary.get("domain", {})
    on_mesh, moving = domain.get("dimension", 1) > 1, len(result.times) > 1
    wanted = {
        "fit.png": ("fits.data", "estimates" in summary),
        "residuals.png": ("fits.residuals", "estimates" in summary),
        "profiles.png": ("fits.profiles", "interval_drop" in summary),
        "forecast.png": ("fits.forecast", "forecast" in summary),
        "survey.png": ("fits.survey", command == "survey"),
        "states.png": ("gallery.gallery", "states" in summary),
        "wave.png": ("orbits.wave", "wave" in summary and len(result.times) == 1),
        "tails.png": ("orbits.tails", command == "wave" and bool(result.table)),
        "orbit.png": ("orbits.orbit", "multipliers" in summary),
        "modes.png": ("spectra.modes", "eigenvalues" in summary),
        "spectrum.png": ("spectra.spectrum", "eigenvalues" in summary),
        "multipliers.png": ("orbits.multipliers", "multipliers" in summary),
        "threshold.png": ("spectra.threshold", command == "threshold" and bool(result.table)),
        "bifurcation.png": ("branches.bifurcation", command == "continue" and bool(result.table)),
        "folds.png": ("branches.folds", bool(summary.get("fold_curves"))),
        "dispersion.png": ("kinetics.dispersion", bool(summary.get("equilibria"))),
        "phase_plane.png": ("kinetics.phase_plane", "phase_plane" in summary),
        "sweep.png": ("outcomes.sweep", command == "sweep" and summary["done"] > summary["failed"]),
        "domain.png": ("domain.domain", command == "mesh"),
        "final.png": (
            "states.final",
            len(result.times) > 0 and "species" in summary and command not in ("states", "wave"),
        ),
        "snapshots.png": ("states.snapshots", moving and on_mesh),
        "spacetime.png": ("states.spacetime", moving and not on_mesh),
        "arrival.png": ("arrival.arrival", "arrival" in summary),
        "totals.png": ("states.totals", command in ("run", "steady") and "species" in summary),
        "mesh.png": ("adaptation.mesh", "adaptive" in domain and len(result.times) > 0),
        "animation.mp4": ("states.animation", moving and on_mesh and command != "fit"),
    }
    return {name: function for name, (function, applies) in wanted.items() if applies}


def draw(result: StoredResult, path: str | os.PathLike | None, here: bool) -> list[Path]:
    """Give the files' names, and draw them if they are to be drawn `here`."""
    pictures = catalogue(result)
    jobs = {str(result.directory / name): function for name, function in pictures.items()}
    if path is not None:
        if Path(path).suffix.lower() not in _FORMATS:
            raise InputError(f"{path}: a picture's name must end in one of {', '.join(_FORMATS)}.")
        jobs = {os.fspath(path): function for function in list(pictures.values())[:1]}
    if here:
        draw_apart(result, jobs)
    return list(map(Path, jobs))


def draw_apart(result: StoredResult, jobs: dict[str, str]) -> None:
    """Draw each file with its function, on this rank."""
    if result.summary.get("domain", {}).get("dimension", 1) == 1 or "equilibria" in result.summary:
        draw_here(result, jobs)
        return
    for renderer in dict.fromkeys([os.environ.get("FEMPOP_RENDERER", "pyvista"), "matplotlib"]):
        command = [sys.executable, "-m", __name__, str(result.directory), json.dumps(jobs)]
        done = run_child(command, FEMPOP_RENDERER=renderer, MPI4PY_RC_INITIALIZE="0")
        if done.returncode == 0:
            return
        if done.returncode == InputError.exit_status:
            raise InputError(done.stdout.strip())
        if renderer == "pyvista":
            print(
                "Note: PyVista cannot render here, so Matplotlib draws. See `fempop doctor`.",
                file=sys.stderr,
            )
    reason = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
    raise FempopError(
        f"{result.directory}: the results are saved, but could not be drawn: {reason}"
    )


def draw_here(result: StoredResult, jobs: dict[str, str]) -> None:
    import matplotlib

    from fempop.pictures.style import STYLE
    from fempop.storage.files import writing

    for path, target in jobs.items():
        module, name = target.split(".")
        function = getattr(importlib.import_module(f"fempop.pictures.{module}"), name)
        with matplotlib.rc_context(STYLE), writing(Path(path)):  # type: ignore[arg-type]
            if path.endswith(".mp4"):
                function(result, path)
            else:
                function(result).savefig(path, bbox_inches="tight")


def embedded(result: StoredResult, functions: Sequence[str]) -> list[str]:
    """Pictures as HTML images that need no file."""
    with tempfile.TemporaryDirectory() as folder:
        jobs = {f"{folder}/{function}.png": function for function in functions}
        draw_apart(result, jobs)
        tags = []
        for path, function in jobs.items():
            source = "data:image/png;base64," + base64.b64encode(Path(path).read_bytes()).decode()
            words = html.escape(f"{function.split('.')[1]} of {result.summary.get('name')}")
            tags.append(f'<img src="{source}" alt="{words}" style="max-width:100%">')
    return tags


def inline(result: StoredResult, report: str) -> str:
    """For a notebook: the report and the main picture."""
    picture = ""
    with contextlib.suppress(FempopError):
        picture = "".join(embedded(result, list(catalogue(result).values())[:1]))
    return f"<pre>{html.escape(report)}</pre>{picture}"


if __name__ == "__main__":
    from fempop.storage.reader import open_stored

    try:
        draw_here(open_stored(sys.argv[1]), json.loads(sys.argv[2]))
    except FempopError as error:
        print(error)
        sys.exit(InputError.exit_status)
