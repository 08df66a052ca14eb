"""The parts of a report on fits and surveys."""

from collections.abc import Iterator

from fempop.results.text import Summary, columns


def fit(summary: Summary) -> Iterator[str]:
    if "estimates" not in summary:
        return
    rows: list[tuple] = [
        ("parameter", "estimate", "error", f"95% interval, by {summary['intervals']}")
    ]
    for name, entry in summary["estimates"].items():
        error = "unknown" if entry["error"] is None else f"{entry['error']:.3g}"
        rows.append((name, entry["value"], error, "{:.5g} to {:.5g}".format(*entry["interval"])))
    yield from columns(rows)
    yield ""
    for name, entry in summary["observations"].items():
        scales = "".join(
            f", with a {key} of {entry[key]:.4g}"
            for key in ("spread", "dispersion")
            if key in entry
        )
        yield f"{name}: {entry['rows']:,} rows, {entry['noise']} noise{scales}."
    yield f"Log-likelihood {summary['log_likelihood']:.2f}, AIC {summary['aic']:.2f}."
    yield (
        f"{summary['optima'][0]['starts']} of {summary['search']['starts']} starts reached this "
        "optimum."
    )
    if held := summary.get("hold_out"):
        yield (
            f"The {held['rows']:,} rows after t = {held['after']:g} have a log-likelihood of "
            f"{held['log_likelihood']:.2f}, against {held['constant_log_likelihood']:.2f} "
            "for a constant map."
        )
    for name, entry in summary.get("forecast", {}).get("species", {}).items():
        band = "{:.4g} to {:.4g}".format(*entry["interval"])
        yield (
            f"At t = {summary['forecast']['time']:g}, the total of {name} is "
            f"{entry['total']:.4g} ({band})."
        )


def survey(summary: Summary) -> Iterator[str]:
    if summary["command"] != "survey":
        return
    for entry in summary["observations"].values():
        yield f"{entry['file']}: {entry['rows']:,} rows, with {entry['noise']} noise."
    if errors := summary.get("expected_errors"):
        rows = [
            (name, "unknown" if error is None else f"{error:.3g}") for name, error in errors.items()
        ]
        yield from columns([("parameter", "expected error"), *rows])
    yield "Fit them with survey.toml, in the result's folder."
