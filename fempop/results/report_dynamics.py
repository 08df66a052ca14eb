"""The parts of a report on cycles, waves, states and branches."""

from collections.abc import Iterator, Mapping
from typing import Any

from fempop.results.text import Summary, columns, listed_values, wave_kind


def multipliers(summary: Summary) -> Iterator[str]:
    if "multipliers" not in summary:
        return
    yield from listed_values(summary, "multipliers", 4)
    if any(summary.get("shift", ())):
        yield f"Each period shifts it by {', '.join(f'{each:.6g}' for each in summary['shift'])}."
        for name, entry in summary["species"].items():
            if "speed" in entry:
                yield f"The mean speed of {name} is {entry['speed']:.6g}."
    yield f"The cycle is {summary['verdict']}."


def wave(summary: Summary) -> Iterator[str]:
    if "wave" not in summary:
        return
    if summary["speed"] is not None:
        error = summary["speed_error"]
        remark = f", with an estimated error of {error:.1e}" if error else ""
        yield f"A {wave_kind(summary)}, with speed {summary['speed']:.7g}{remark}."
    if speeds := summary.get("linear_speeds"):
        yield "Linear speed: {right:.7g} at the right edge, and {left:.7g} at the left.".format(
            **speeds
        )


def states(summary: Summary) -> Iterator[str]:
    if "states" not in summary:
        return
    names = list(summary["states"][0]["species"])
    rows: list[tuple] = [
        ("state", "group", "verdict", "unstable modes", "growth", *(f"mean {n}" for n in names))
    ]
    for number, entry in enumerate(summary["states"]):
        facts = (entry[key] for key in ("group", "verdict", "unstable_modes", "growth"))
        rows.append((number, *facts, *(entry["species"][name]["mean"] for name in names)))
    yield from columns(rows)


def _remark(event: Mapping[str, Any]) -> str:
    count = event.get("multiplicity", 1)
    parts = [f"multiplicity {count}" * (count > 1), event.get("criticality", "")]
    return f"on cycles {event['cycle']}" if "cycle" in event else ", ".join(filter(None, parts))


def events(summary: Summary) -> Iterator[str]:
    if "branches" not in summary:
        return
    events = [(e["kind"], f"{e['value']:.8g}", e["branch"], _remark(e)) for e in summary["events"]]
    yield from (
        columns([("event", summary["parameter"], "branch", ""), *events])
        if events
        else ["No events."]
    )
    for branch in summary["branches"]:
        yield f"Branch {branch['branch']}: {branch['points']} points; {branch['stopped']}."
    for cycles in summary.get("cycles", ()):
        origin = f"{summary['parameter']} = {cycles['hopf']:.6g}"
        yield (
            f"Cycles {cycles['cycle']}, from {origin}: {cycles['points']} points; "
            f"{cycles['stopped']}."
        )
    for cusp in summary.get("cusps", ()):
        yield "Cusp: " + ", ".join(f"{name} = {value:.8g}" for name, value in cusp.items())
