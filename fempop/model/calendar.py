"""The events of one period, for models that repeat themselves."""

import math

from fempop.model.events import Event
from fempop.model.model import Model

_WHOLE = 1e-9
"""A ratio of times that is this near a whole number is one, but for round-off."""


def calendar(model: Model, period: float) -> list[tuple[float, Event]]:
    """Each event at its times after 0 and up to the period, once all of them have begun."""
    entries = []
    for event in model.events:
        for key in (key for key in ("at", "when") if key in event.table):
            cure = "Use `run`, or let the event come by `every` alone."
            raise event.table.error(key, f"with this, the model need not repeat itself. {cure}")
        if event.stops:
            raise event.table.error("stop", "has a meaning only for `run`. Remove it.")
        assert event.every is not None
        if abs((count := period / event.every) - round(count)) > _WHOLE * count or count < 0.5:
            cure = "Set time.period to a multiple of it."
            raise event.table.error("every", f"does not divide the period, {period:g}. {cure}")
        turns = event.times[0] / event.every
        phase = turns - math.ceil(turns - _WHOLE) + 1
        entries += [
            (period * round((phase + n) / round(count), 12), event) for n in range(round(count))
        ]
    return sorted(entries, key=lambda entry: entry[0])
