"""Turns a seed into a case with its reference answer, which is kept on disk."""

import functools
import hashlib
import os
import pickle
from pathlib import Path
from typing import NamedTuple

from .case import Case
from .generator.draw import draw
from .quantities import Quantity
from .reference import NoAnswer
from .reference.extrapolation import solve, solve_on_squares
from .survey import surveyed

_HERE = Path(__file__).parent
CACHE = _HERE.parents[1] / "results" / "cross-check" / "references"
# More failures than this mean that a family is at fault.
_MOST_ATTEMPTS = 20


class Prepared(NamedTuple):
    case: Case
    expected: dict
    redraws: list[str]
    """Why each earlier draw was given up. fempop has no say in that."""


def prepare(seed, cache=CACHE):
    redraws = []
    for attempt in range(_MOST_ATTEMPTS):
        case = draw(seed, attempt)
        answer = _answer(case, cache)
        if not isinstance(answer, str):
            if case.study == "fit":
                case, answer = surveyed(case, answer)
            return Prepared(case, answer, redraws)
        redraws.append(answer)
    raise RuntimeError(f"no draw of case {seed} has an answer: {redraws}")


@functools.cache
def _reference_code():
    files = [*sorted(_HERE.glob("reference/**/*.py")), _HERE / "quantities.py"]
    return "".join(file.read_text() for file in files)


def _answer(case, cache):
    """The expected quantities, or the reason that there are none."""
    domain = {k: v for k, v in case.tables["domain"].items() if k not in ("mesh_size", "height")}
    grids = (case.layout, case.files) if case.layout else (case.cells,)
    question = (case.study, {**case.tables, "domain": domain}, *grids)
    arguments = {key: value for key, value in case.arguments.items() if key != "accuracy"}
    key = hashlib.sha256(f"{question}{arguments}{_reference_code()}".encode()).hexdigest()
    file = cache / f"{key[:24]}.pickle"
    if not file.exists():
        try:
            found = (solve_on_squares if case.layout else solve)(*question, **arguments)
            answer = {name: tuple(quantity) for name, quantity in found.items()}
        except NoAnswer as reason:
            answer = str(reason)
        cache.mkdir(parents=True, exist_ok=True)
        draft = file.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(answer))
        draft.replace(file)
    answer = pickle.loads(file.read_bytes())
    return answer if isinstance(answer, str) else {n: Quantity(*q) for n, q in answer.items()}
