"""Runs cases: on one rank with their twins, and then the twins that need several ranks."""

import contextlib

from .pool import replies
from .verdict import judge

# In CPU seconds: some fifty times what a case usually takes.
TIMEOUT = 120


def check(cases, workers=1, timeout=TIMEOUT):
    """A record for each prepared case, as soon as it is known."""
    waiting = {2: [], 3: []}
    jobs = [job for prepared in cases for job in _serial_jobs(prepared)]
    with contextlib.closing(replies(jobs, 1, workers, timeout)) as answers:
        for prepared in cases:
            found = [next(answers) for _ in _serial_jobs(prepared)]
            if "ranks" in prepared.case.twin:
                waiting[prepared.case.twin["ranks"]].append((prepared, *found))
            else:
                yield judge(prepared, *found)
    for ranks, pairs in waiting.items():
        jobs = [_job(prepared) for prepared, _ in pairs]
        twins = replies(jobs, ranks, max(workers // ranks, 1), timeout)
        for (prepared, first), twin in zip(pairs, twins, strict=True):
            yield judge(prepared, first, twin)


def _job(prepared, **options):
    case = prepared.case
    if case.layout:  # as a plain tuple, since the worker knows this package by another name
        options |= {"layout": tuple(case.layout), "files": case.files}
    profiles = [q.shares for q in prepared.expected.values() if q.shares is not None]
    question = {key: getattr(case, key) for key in ("study", "tables", "arguments")}
    return {**question, "samples": len(profiles[0]) if profiles else 0, **options}


def _serial_jobs(prepared):
    twin = prepared.case.twin
    if "growth" in twin:  # which needs the mode, and so is part of the same job
        return [_job(prepared, **twin)]
    if twin and "ranks" not in twin:
        return [_job(prepared), _job(prepared, **twin)]
    return [_job(prepared)]
