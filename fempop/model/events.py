"""Sudden changes, such as culls and releases: `[events.NAME]`."""

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from fempop.expressions.operations import STEPS
from fempop.expressions.tree import Expr, walk
from fempop.model.namespace import Namespace
from fempop.scenario.settings import rounded_time
from fempop.scenario.table import Table, is_list


@dataclass(frozen=True)
class Event:
    name: str
    times: tuple[float, ...]
    """In order. With `every`, there is only the first."""
    every: float | None
    condition: Expr | None
    """With times, it must hold at them. Otherwise the event comes whenever it turns true."""
    assignments: Mapping[str, Expr]
    stops: bool
    table: Table

    def next_time(self, after: float) -> float:
        """Infinite if there is none."""
        if self.every is None or after < self.times[0]:
            return (*self.times, math.inf)[bisect.bisect(self.times, after)]
        count = math.floor((after - self.times[0]) / self.every)
        times = (self.times[0] + n * self.every for n in range(count, count + 3))
        return min(t for t in map(rounded_time, times) if t > after)

    def count(self, after: float, end: float) -> int:
        """How often it is due in this span. One that waits for a condition is counted once."""
        if self.every is None:
            return sum(after < t <= end for t in self.times) if self.times else 1
        return max(0, math.floor((end - self.next_time(after)) / self.every) + 1)


def gauges(species: Sequence[str], probes: Sequence[str]) -> dict[str, tuple[str, str | None]]:
    """The names that a condition may use, each with its species, and any probe."""
    named: dict[str, tuple[str, str | None]] = {f"total_{name}": (name, None) for name in species}
    return named | {f"{name}_at_{probe}": (name, probe) for name in species for probe in probes}


def read_events(
    scenario: Table, namespace: Namespace, read: Callable[[Table, str], Expr], totals: Sequence[str]
) -> tuple[Event, ...]:
    """`read` gives a key's expression, written out. `totals` names the fields that are such."""
    events, species = [], list(scenario.table("species"))
    for name in scenario.table("events"):
        table = scenario.table("events").table(name)
        table.allow(["at", "every", "start", "when", "set", "stop"])
        table.table("set").allow(species, "species")
        assignments = {key: read(table.table("set"), key) for key in table.table("set")}
        if not assignments and not table.flag("stop", False):
            cure = 'Give set = { u = "u/2" }, or stop = true.'
            raise table.error(None, f"this event does nothing. {cure}")
        if not {"at", "every", "when"} & set(table):
            cure = 'Give at = [5], every = 1, or when = "total_u > 100".'
            raise table.error(None, f"this event has no time. {cure}")
        every, condition = table.number("every", None, above=0), None
        if "when" in table:
            known = [*gauges(species, list(scenario.table("probes"))), *totals, "t"]
            condition = _condition(table, namespace, known)
        stops = table.flag("stop", False)
        events.append(
            Event(name, _times(table, every), every, condition, assignments, stops, table)
        )
    return tuple(events)


def _times(table: Table, every: float | None) -> tuple[float, ...]:
    if every is not None:
        if "at" in table:
            raise table.error("at", "give `at` or `every`, and not both. Or make two events.")
        times = [table.number("start", every, least=0)]
    elif "start" in table:
        raise table.error("start", "goes with `every`, which is missing. For one time, use `at`.")
    elif "at" not in table:
        return ()
    else:
        times = table.numbers("at") if is_list(table.get("at")) else [table.number("at")]
        if not times or min(times) < 0:
            raise table.error("at", "give one or more times, of which none is before 0.")
    return tuple(sorted(set(map(rounded_time, times))))


def _condition(table: Table, namespace: Namespace, known: Sequence[str]) -> Expr:
    tree = namespace.written_out(
        table, "when", table.expression("when", [*namespace.names, *known])
    )
    if varying := sorted(tree.names - {*known, *table.constants}):
        raise table.error(
            "when",
            f"'{varying[0].split('.')[-1]}' has a value at each place, and a condition needs one "
            f"number. Use a total, such as {known[0]}, or a probe, as SPECIES_at_PROBE.",
        )
    if not any(node.op in STEPS for node in walk([tree])):
        raise table.error("when", f'must be true or false. Compare, as in "{known[0]} > 100".')
    if tree.op == "==" and all(arg.op not in STEPS for arg in tree.args) and tree.args[1].value:
        raise table.error("when", "two numbers are never exactly equal. Compare with > or <.")
    return tree
