"""Two invasions to 1% in the total, against grids and against another adaptive mesh.

fempop is timed with its estimate of the error. Each peer makes one solve, with the cheapest
settings that meet the error, which were found beforehand from the right answer. On W3, NumPy's
errors in time and in space have opposite signs. It is run on a grid where the second dominates, and
on the coarsest where they cancel enough.
"""

from collections.abc import Iterator
from typing import NamedTuple

import fempop
from benchmarks.harness import Cost, Row, peer, row, solve

ERROR = 0.01


class Front(NamedTuple):
    reaction: str
    initial: str
    end: float
    total: float
    """From the radial equation."""
    numpy: tuple[tuple[int, str], ...]
    pypde: tuple


FRONTS = {
    "w2": Front(
        "u*(1 - u)*(u - 0.25)",
        "0.5 - 0.5*tanh((hypot(x, y) - 40)/sqrt(8))",
        500,
        35286,
        ((630, "euler"),),
        (630, "euler"),
    ),
    "w3": Front(
        "u*(1 - u)",
        "exp(-(x^2 + y^2)/100)",
        100,
        37606,
        ((800, "heun"), (340, "heun")),
        (600, "adams"),
    ),
}
PYOOMPH = (14, 3, 3e-3, 4)


def _verdict(total: float, front: Front) -> tuple[str, bool]:
    error = total / front.total - 1
    return f"error {error:+.2%}", abs(error) <= ERROR


def _own(front: Front, side: float) -> tuple[Cost, str]:
    """The better of two runs, of which the first may have had to compile."""
    scenario = fempop.Scenario(
        domain={"shape": "square", "side": side},
        species={"u": {"reaction": front.reaction, "diffusion": 1}},
        initial={"u": front.initial},
        time={"end": front.end},
        solver={"accuracy": ERROR},
    )
    cost, result = min((solve("run", scenario) for _ in range(2)), key=lambda pair: pair[0])
    text, is_right = _verdict(result.summary["species"]["u"]["total"], front)
    assert is_right, text
    cells = max(result.summary["accuracy"]["cells"])
    return cost, f"{cost.seconds:.1f} s, {cost.gigabytes:.2f} GB, {cells:,} triangles, {text}"


def _against(name: str, seconds: float, own: Cost, how: str, target: float) -> Row:
    lead = seconds / own.seconds
    result = f"{lead:.1f}× ({seconds:.1f} s, {how})"
    return row(f"… against {name}", result, f"{target:g}×", lead >= target)


def _peer(script: str, front: Front, *settings: object) -> tuple[float, dict, str]:
    cost, found = peer(script, *settings, times=(front.end,))
    text, is_right = _verdict(float(found["total"]), front)
    assert is_right, f"{script}: {text}"
    return cost.seconds, found, text


def fronts() -> Iterator[Row]:
    for name, front in FRONTS.items():
        own, text = _own(front, 400)
        yield row(f"{name.upper()}: fempop", text)
        for cells, method in front.numpy:
            seconds, _, text = _peer("numpy_front", front, name, cells, method)
            yield _against(f"NumPy on {cells}² cells", seconds, own, text, 1)
        seconds, found, text = _peer("pypde_front", front, name, *front.pypde)
        yield _against("py-pde", seconds, own, f"{found['seconds']:.1f} s of it steps, {text}", 2)
        if name == "w2":
            seconds, _, text = _peer("pyoomph_front", front, *PYOOMPH)
            yield _against("pyoomph", seconds, own, text, 10)
        wide, text = _own(front, 4000)
        time, memory = (after / before for after, before in zip(wide, own, strict=True))
        result = f"{time:.2f}× the time, {memory:.2f}× the memory ({text})"
        yield row("… in a country ten times as wide", result, "2×", max(time, memory) <= 2)
