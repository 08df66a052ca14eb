"""Shares a fit's starts, profiles and forecasts among the ranks, and keeps what each has
finished."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

from fempop.arrays import Floats
from fempop.errors import InputError, Interrupted, SolverError
from fempop.fitting.search import Optimum, Search
from fempop.fitting.setup import Setup
from fempop.fitting.uncertainty import Curvature, LikelihoodProfile, profile
from fempop.parallel import on_root, together
from fempop.results import checkpoint
from fempop.scenario.specification import plain
from fempop.storage.files import write_json
from fempop.studies.common.progress import Progress
from fempop.studies.common.stopping import Stopper
from fempop.studies.common.task_queue import TaskQueue

_SEED = 8
"""Fixed, so that a fit that is resumed has the same starts."""
_MARGIN = 0.1
"""Further starts keep this share of each range away from its bounds."""
_PROFILES = 100_000
"""The tasks of each round of profiles are numbered from a multiple of this."""


def plan_of(setup: Setup, hold_out: float | None) -> dict[str, Any]:
    """What must stay the same for a fit to be resumed."""
    data = {
        each.name: hashlib.sha256(
            np.concatenate(
                [each.times, each.values, each.places.points.ravel(), *each.columns.values()]
            ).tobytes()
        ).hexdigest()
        for each in setup.whole
    }
    return plain(
        {
            "scenario": setup.problem.spec.data,
            "hold_out": hold_out or 0,
            "the rows of observations": data,
        }
    )


def refuse_changes(path: Path, plan: dict[str, Any]) -> None:
    if not path.exists():
        raise InputError(f"{path.parent}: holds no fit to resume. Start without --resume.")
    if changed := checkpoint.changed_keys(json.loads(path.read_bytes()), plan):
        raise InputError(
            f"{path.parent}: cannot resume, because this has changed: {', '.join(changed)}. "
            "Put it back."
        )


class Tasks:
    def __init__(self, setup: Setup, queue: TaskQueue, stopper: Stopper, bar: Progress) -> None:
        self._setup, self._queue, self._stopper, self._bar = setup, queue, stopper, bar
        self.comm, self._doing, self._latest = queue.comm, "", dict[int, Optimum]()
        setup.before_trial = self.pause

    def pause(self) -> None:
        if reason := self._stopper.reason():
            raise Interrupted(f"stopped by {reason}, in {self._doing}. Carry on with --resume.")
        self._bar.update(self._setup.predictor.runs, self._doing)

    def _share(
        self, numbers: Sequence[int], work: Callable[[int], dict[str, Any]]
    ) -> list[dict[str, Any]]:
        with together(self.comm):
            for number in self._queue.claim(numbers):
                runs, entry = self._setup.predictor.runs, work(number)
                self._queue.record(number, {**entry, "runs": self._setup.predictor.runs - runs})
        records = on_root(self.comm, self._queue.records)
        return [records[number] for number in numbers]

    def starts(self, count: int) -> list[dict[str, Any]]:
        """The first is from the scenario's own values."""
        parameters = self._setup.parameters
        spread = qmc.Sobol(len(parameters.names), seed=_SEED).random_base2(count.bit_length())
        points = [parameters.start, *(_MARGIN + (1 - 2 * _MARGIN) * spread)]
        return self._share(
            range(count), lambda n: self._climb(n, points[n], f"start {n + 1} of {count}")
        )

    def again(self, turn: int, point: Floats) -> dict[str, Any]:
        """From a better point, which that `turn` of profiles has found."""
        return self._share(
            [turn * _PROFILES - 1], lambda n: self._climb(n, point, "a further start")
        )[0]

    def _climb(self, number: int, start: Floats, title: str) -> dict[str, Any]:
        self._doing, saved = title, self._queue.folder / f"{number:06d}.best"
        search = Search(self._setup.likelihood, lambda point: write_json(saved, point.tolist()))
        try:
            found = search.maximise(
                np.array(json.loads(saved.read_bytes())) if saved.exists() else start
            )
        except (SolverError, InputError) as error:
            return {"error": str(error)}
        self._latest[number] = found
        value, point = found.likelihood.value, found.point.tolist()
        return {
            "point": point,
            "log_likelihood": value,
            "converged": found.is_converged,
            "failures": search.failures,
        }

    def optimum(self, record: dict[str, Any]) -> Optimum:
        """The same on every rank. It is computed again only if the fit was resumed."""
        point = np.array(record["point"])
        known = [each for each in self._latest.values() if np.array_equal(each.point, point)]
        if found := next(filter(None, self.comm.allgather(known[:1])), None):
            return found[0]
        return on_root(
            self.comm, lambda: Optimum(point, self._setup.likelihood(point), record["converged"])
        )

    def profiles(
        self, turn: int, best: Optimum, curvature: Curvature
    ) -> list[tuple[LikelihoodProfile, LikelihoodProfile]]:
        names, first = self._setup.parameters.names, turn * _PROFILES

        def work(number: int) -> dict[str, Any]:
            index, is_upper = divmod(number - first, 2)
            self._doing = f"the profile of {names[index]}"
            found = profile(
                Search(self._setup.likelihood), best, curvature, index, 2 * is_upper - 1
            )
            return dict(zip(LikelihoodProfile._fields, found, strict=True))

        records = self._share(range(first, first + 2 * len(names)), work)
        sides = [
            LikelihoodProfile(*(each[key] for key in LikelihoodProfile._fields)) for each in records
        ]
        return list(zip(sides[::2], sides[1::2], strict=True))

    def each[T](self, title: str, items: Sequence[Floats], work: Callable[[Floats], T]) -> list[T]:
        """Short tasks, which are not kept. Rank 0 gets their results."""
        mine = []
        with together(self.comm):
            for number in range(self.comm.rank, len(items), self.comm.size):
                self._doing = f"{title} {number + 1} of {len(items)}"
                self.pause()
                mine.append((number, work(items[number])))
        found = [pair for part in self.comm.gather(mine) or () for pair in part]
        return [result for _, result in sorted(found, key=lambda pair: pair[0])]
