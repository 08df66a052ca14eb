"""Models made from other models: with a cut-off on growth, and with means over cells."""

from collections.abc import Callable, Collection
from dataclasses import replace

from fempop.expressions.operations import MEAN
from fempop.expressions.tree import ONE, ZERO, Expr, call, number, substitute, symbol, walk
from fempop.model.events import Event
from fempop.model.model import AXES, Model, Species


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

    events = _with_assignments(model, pulse)
    return replace(
        model, species=tuple(map(cut, model.species)), fields=tuple(fields), events=events
    )


def with_means(model: Model) -> Model:
    """With each function of position marked, so that what falls between the nodes still counts."""
    places = {*AXES, "lon", "lat", *model.data} - {*model.constants, *model.unknowns}

    def mark(expression: Expr) -> Expr:
        return _marked(expression, places, {*model.unknowns, "t"})

    return replace(
        model,
        species=tuple(_mapped(species, mark) for species in model.species),
        fields=tuple(replace(field, source=mark(field.source)) for field in model.fields),
        initial={name: _marked(tree, places, ()) for name, tree in model.initial.items()},
        events=_with_assignments(model, lambda tree, _: mark(tree)),
    )


def _with_assignments(model: Model, change: Callable[[Expr, str], Expr]) -> tuple[Event, ...]:
    return tuple(
        replace(event, assignments={n: change(tree, n) for n, tree in event.assignments.items()})
        for event in model.events
    )


def _mapped(species: Species, change: Callable[[Expr], Expr]) -> Species:
    """A tensor is left as it is: the means of its entries need not be semi-definite together."""
    keys = ("reaction", "diffusion", "motility", "taxis", "sensitivity", "preference")
    changed = {key: change(getattr(species, key)) for key in keys}
    return replace(species, velocity=tuple(map(change, species.velocity)), **changed)  # type: ignore[arg-type]


def _marked(expression: Expr, places: Collection[str], changing: Collection[str]) -> Expr:
    done: dict[Expr, Expr] = {}
    for node in walk([expression], lambda node: node.names.isdisjoint(changing)):
        if node.names.isdisjoint(changing):
            is_plain = node.names.isdisjoint(places) or node.name in AXES
            done[node] = node if is_plain else call(MEAN, node)
        elif node.op == "where" and done[node.args[0]].op == MEAN:
            done[node] = _blend(node.args[0], done[node.args[1]], done[node.args[2]])
        else:
            done[node] = call(node.op, *(done[arg] for arg in node.args)) if node.args else node
    return done[expression]


def _blend(test: Expr, yes: Expr, no: Expr) -> Expr:
    """`where`, for a test that holds in only a share of a node's cells."""
    share = call(MEAN, call("!=", test, ZERO))
    mixed = call("where", call("<=", share, ZERO), no, share * yes + (ONE - share) * no)
    return call("where", call(">=", share, ONE), yes, mixed)
