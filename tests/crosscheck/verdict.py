"""The outcome of one case, and the gates on all of them."""

import math
import re
from collections import Counter

from .quantities import CEILING_TOLERANCE, NUMBER_TOLERANCE, errors, of_rate

OUTCOMES = ("right", "warned", "failed", "wrong")
# A mesh is fine enough if every error is under this share of its tolerance.
FINE_ENOUGH = 0.1
# An error may be this many times what fempop claims for it. One that is fine enough is let pass,
# since the reference cannot vouch for much less.
MOST_UNDERSTATEMENT = 3
# The shares that must not be reached: of all cases, and of those whose mesh is fine enough.
MOST_FAILED, MOST_FALSE_ALARMS = 0.01, 0.05


def judge(prepared, first, twin=None):
    """A record of the case, from fempop's reply and its twin's. Errors are in tolerances."""
    case, expected = prepared.case, prepared.expected
    replies = [first, twin] if twin else [first]
    answered = [reply for reply in replies if "error" not in reply]
    misses = [errors(reply["values"], expected) for reply in answered]
    unwarned = [pair for pair in zip(misses, answered, strict=True) if not pair[1]["warnings"]]
    understated = {}
    for found, reply in unwarned:
        understated |= _understated(found, reply.get("claims", {}), expected)
        understated |= _beyond_accuracy(found, case, expected)
    silent = understated or any(max(found.values()) > 1 for found, _ in unwarned)
    failures = [reply["error"] for reply in replies if "error" in reply]
    disagreements = {} if failures else _disagreements(expected, first, twin)
    disagreements |= _excesses(case.ceilings, answered)
    warnings = list(dict.fromkeys(text for reply in answered for text in reply["warnings"]))
    worst = max((max(found.values()) for found in misses), default=None)
    if silent or max(disagreements.values(), default=0) > 1:
        outcome = "wrong"
    else:
        outcome = "failed" if failures else "warned" if warnings else "right"
    return {
        "seed": case.seed,
        "family": case.family,
        "study": case.study,
        "outcome": outcome,
        "worst": worst,
        "disagreement": max(disagreements.values(), default=None),
        "fine_enough": not failures and worst < FINE_ENOUGH,
        "resolution": case.resolution,
        "nodes": first.get("nodes"),
        "accuracy": first.get("accuracy"),
        "twin": case.twin,
        "features": case.features,
        "warnings": warnings,
        "failures": failures,
        "seconds": round(sum(reply["seconds"] for reply in replies), 2),
        "redraws": prepared.redraws,
        "errors": {name: max(found[name] for found in misses) for name in expected if misses},
        "disagreements": disagreements,
        "understated": understated,
        "reference_error": max(quantity.error for quantity in expected.values()),
    }


def _understated(misses, claims, expected):
    """The claimed errors that are far below the true ones, in tolerances."""
    shares = {
        name: abs(claims[name]) / expected[name].scale / NUMBER_TOLERANCE
        for name in expected.keys() & claims.keys()
    }
    return {
        name: float(share)
        for name, share in sorted(shares.items())
        if misses[name] > max(MOST_UNDERSTATEMENT * share, FINE_ENOUGH)
    }


def _beyond_accuracy(misses, case, expected):
    """The accuracy that was asked for, in tolerances, for each promised number that misses it."""
    asked = case.arguments.get("accuracy", math.inf) / NUMBER_TOLERANCE
    last = len(case.tables.get("time", {}).get("outputs", ()))
    unpromised = re.compile(rf"profile|total of \w+ in \w+ at output (?!{last})")
    return {
        name: asked
        for name, miss in misses.items()
        if not unpromised.match(name) and miss > asked + expected[name].error
    }


def _disagreements(expected, first, twin):
    """Between two of fempop's answers on one mesh. No warning about the mesh excuses them."""
    if "growth" in first:
        leading = of_rate(first["values"]["eigenvalue 1"])
        return errors({"growth in a run": first["growth"]}, {"growth in a run": leading})
    if twin is None or twin["nodes"] != first["nodes"]:  # in other units, Gmsh may mesh otherwise
        return {}
    own = {}
    for name in expected.keys() & first["values"].keys():
        quantity, value = expected[name], first["values"][name]
        size = abs(value if quantity.shares is None else value @ quantity.shares)
        own[name] = quantity._replace(value=value, scale=max(quantity.scale, size))
    return errors(twin["values"], dict(sorted(own.items())))


def _excesses(ceilings, replies):
    """Crowding holds on any mesh, so no warning excuses these either."""
    peaks = [reply["peaks"] for reply in replies if "peaks" in reply]
    return {
        f"ceiling of {name}": float(max(0, *(p[name] / top - 1 for p in peaks)) / CEILING_TOLERANCE)
        for name, top in ceilings.items()
        if peaks
    }


def tally(records):
    counts = Counter(record["outcome"] for record in records)
    fine = [record for record in records if record["fine_enough"]]
    return {
        "cases": len(records),
        **{outcome: counts[outcome] for outcome in OUTCOMES},
        "fine enough": len(fine),
        "false alarms": sum(bool(record["warnings"]) for record in fine),
        "redraws": sum(len(record["redraws"]) for record in records),
    }


def broken_gates(counts):
    alarms = counts["false alarms"]
    broken = {
        "no case may be wrong": counts["wrong"] > 0,
        f"under {MOST_FAILED:.0%} may fail": counts["failed"] >= MOST_FAILED * counts["cases"],
        f"under {MOST_FALSE_ALARMS:.0%} of the cases that are fine enough may warn": (
            alarms > 0 and alarms >= MOST_FALSE_ALARMS * counts["fine enough"]
        ),
    }
    return [gate for gate, is_broken in broken.items() if is_broken]
