"""The same cases, with an accuracy asked for in place of a mesh."""

from .quantities import NUMBER_TOLERANCE

# The share of cases that must be within the accuracy, and the multiple that none may pass unwarned.
LEAST_WITHIN, MOST_EXCESS = 0.95, 3


def with_accuracy(prepared, accuracy):
    """Meshes differ from run to run, so a twin could not be held to the same one, and is
    dropped."""
    case = prepared.case
    domain = {key: value for key, value in case.tables["domain"].items() if key != "mesh_size"}
    arguments = {**case.arguments, "accuracy": accuracy}
    tables = {**case.tables, "domain": domain}
    return prepared._replace(case=case._replace(tables=tables, arguments=arguments, twin={}))


def true_error(record):
    """The greatest in any total, eigenvalue or threshold; infinite if there was no answer."""
    numbers = [error for name, error in record["errors"].items() if not name.startswith("profile")]
    return NUMBER_TOLERANCE * max(numbers, default=float("inf"))


def tally(records, accuracy):
    errors = [(true_error(record), record) for record in records]
    answered = [(error, record) for error, record in errors if not record["failures"]]
    return {
        "cases": len(records),
        "within": sum(error <= accuracy for error, _ in errors),
        "warned": sum(bool(record["warnings"]) for record in records),
        "failed": len(records) - len(answered),
        "far off unwarned": sum(
            e > MOST_EXCESS * accuracy and not r["warnings"] for e, r in answered
        ),
        "wrong": sum(record["outcome"] == "wrong" for record in records),
    }


def broken_gates(counts):
    broken = {
        f"{LEAST_WITHIN:.0%} must be within the accuracy": counts["within"]
        < LEAST_WITHIN * counts["cases"],
        f"none may pass {MOST_EXCESS} times it unwarned": counts["far off unwarned"] > 0,
        "no case may be wrong": counts["wrong"] > 0,
    }
    return [gate for gate, is_broken in broken.items() if is_broken]
