"""The events of one period, for models that repeat themselves."""

import math
from dataclasses import replace

from fempop.model.events import Event
from fempop.model.model import Model
from fempop.scenario.settings import rounded_time

_WHOLE = 1e-9
"""A ratio of times that is this near a whole number is one, but for round-off."""


def repeating_events(model: Model, period: float) -> list[Event]:
    """The events as they are once all have begun. Each first comes after 0, and by the period."""
    events = []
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
        every = period / round(count)
        events.append(replace(event, times=(rounded_time(round(phase, 12) * every),), every=every))
    return events
