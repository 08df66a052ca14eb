"""The papers, and the choice of their experiments by name."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fempop.errors import InputError, suggest
from fempop.papers import fitness, kernels, patches, switching
from fempop.papers.lab import Experiment


class Paper(NamedTuple):
    citation: str
    experiments: list[Experiment]


PAPERS = {
    "fitness_dispersal": Paper(
        "Kurowski, Krause, Mizuguchi, Grindrod and Van Gorder (2017). Two-species migration and "
        "clustering in two-dimensional domains.",
        fitness.EXPERIMENTS,
    ),
    "switching": Paper(
        "Cantrell, Cosner and Yu (2018). Dynamics of populations with individual variation in "
        "dispersal on bounded domains. Journal of Biological Dynamics 12(1), 288–317.",
        switching.EXPERIMENTS,
    ),
    "nonlocal_competition": Paper(
        "Bayliss and Volpert. Patterns for competing populations with species "
        "specific nonlocal coupling.",
        kernels.EXPERIMENTS,
    ),
    "beddington_deangelis": Paper(
        "A study of a predator and its prey in two patches, with a Beddington–DeAngelis response, "
        "and self- and cross-diffusion.",
        patches.EXPERIMENTS,
    ),
}


def choose(names: Sequence[str], quick: bool) -> list[tuple[str, Experiment]]:
    """Each chosen experiment with its paper's name. No names means all."""
    every = [(key, experiment) for key, paper in PAPERS.items() for experiment in paper.experiments]
    known = [*PAPERS, *(experiment.name for _, experiment in every)]
    wanted = [re.sub(r"^(fig(ure)?[-_ ]?)?0*(\d+)$", r"figure-\3", name.lower()) for name in names]
    for name in wanted:
        if name not in known:
            raise InputError(f"there is no paper or experiment '{name}'. {suggest(name, known)}")
    return [
        (key, experiment)
        for key, experiment in every
        if experiment.name in wanted
        or ((key in wanted or not wanted) and (experiment.in_quick or not quick))
    ]


def listing() -> str:
    lines = []
    for key, paper in PAPERS.items():
        lines += [key, *(f"  {e.name:<21}{e.title}" for e in paper.experiments)]
    return "\n".join(lines)
