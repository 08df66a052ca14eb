"""A model with a cut-off on growth."""

from dataclasses import replace

from fempop.expressions.tree import ONE, ZERO, Expr, call, number, substitute, symbol
from fempop.model.model import Model, Species


def with_extinction(model: Model, level: float) -> Model:
    """Densities below `level` add nothing to any species or field, though they still die.

    Their part in births rises to the full at twice that level, since Newton's method needs a slope.
    """
    counted = {}
    for name in (species.name for species in model.species if not species.is_signed):
        share = call("min", call("max", symbol(name) / number(level) - ONE, ZERO), ONE)
        counted[name] = symbol(name) * share

    def cut(species: Species) -> Species:
        if (rate := species.reaction) is ZERO or species.is_signed:
            return species
        return replace(species, reaction=call("min", rate, substitute(rate, counted)))

    fields = (replace(field, source=substitute(field.source, counted)) for field in model.fields)

    def pulse(tree: Expr, name: str) -> Expr:
        """As for a reaction, what is below the level may stay, and adds nothing."""
        return (
            call("min", tree, call("max", substitute(tree, counted), symbol(name)))
            if name in counted
            else tree
        )

    events = tuple(
        replace(event, assignments={n: pulse(tree, n) for n, tree in event.assignments.items()})
        for event in model.events
    )
    return replace(
        model, species=tuple(map(cut, model.species)), fields=tuple(fields), events=events
    )
