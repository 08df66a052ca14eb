"""The time loop restarts from any state on any mesh, and each frame holds its own."""

import numpy as np
import pytest
from shortcuts import LINE, one

import fempop
from fempop.solvers.stepping.loop import TimeLoop
from fempop.solvers.stepping.observer import Observer
from fempop.storage.frames import frame_name, read_frame
from fempop.studies.common.observers import Frames, History
from fempop.studies.common.session import Session


class HalveAndRefine(Observer):
    def next_stop(self, t):
        return 0.5 if t < 0.5 else np.inf

    def observe(self, loop):
        if loop.t == 0.5:
            finer = loop.problem.changed({"domain.refine": 1})
            old, new = loop.problem.space.points[:, 0], finer.space.points[:, 0]
            order = np.argsort(old)
            loop.restart(np.interp(new, old[order], loop.x[0, order])[None] / 2, finer)


def test_a_restart_on_another_mesh(tmp_path):
    scenario = one(LINE, "1 + cos(pi*x)", reaction="u", diffusion=0.1)
    with Session(
        "run", scenario, tmp_path, False, fempop.Problem(scenario).comm, "none"
    ) as session:
        session.begin()
        loop = TimeLoop(session.problem, session.options, 0.0, session.problem.initial_state(), 1)
        loop.add(History(session.recorder), Frames(session.recorder, [0.25, 1]), HalveAndRefine())
        loop.run()
    first, last = (read_frame(tmp_path / frame_name(n)) for n in range(2))
    assert (len(first.cells), len(last.cells)) == (50, 100)
    exact = np.e / 2 * (1 + np.exp(-0.1 * np.pi**2) * np.cos(np.pi * last.points[:, 0]))
    assert last["u"] == pytest.approx(exact, abs=2e-3)
