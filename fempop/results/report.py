"""A summary as the short text that a command prints."""

from collections.abc import Iterator
from typing import Any

from fempop.results import report_dynamics, report_fits
from fempop.results.text import Summary, columns, listed_values


def report(summary: Summary) -> str:
    parts = ["\n".join(section(summary)) for section in _SECTIONS]
    return "\n\n".join(part for part in parts if part)


def _error(*parts: Any) -> str:
    return "unknown" if None in parts else f"{max(parts):.1e}"


def _heading(summary: Summary) -> Iterator[str]:
    facts = []
    if "time" in summary:
        facts.append(f"t = {summary['time']:g}" + " (steady)" * bool(summary.get("steady")))
    if "period" in summary:
        facts.append(f"period {summary['period']:.7g}")
    elif "residual" in summary:
        facts.append(f"steady, largest |du/dt| = {summary['residual']:.1e}")
    if domain := summary.get("domain"):
        facts.append(f"{domain['cells']:,} {'patches' if 'patches' in domain else 'cells'}")
    if "solver" in summary:
        facts.append(f"{summary['solver']['steps']} steps")
    if "seconds" in summary:
        ranks = summary.get("ranks", 1)
        facts.append(f"{summary['seconds']:.1f} s on {ranks} rank{'s' * (ranks > 1)}")
    yield f"{summary.get('name', summary['command'])}: {', '.join(facts)}"
    if (accuracy := summary.get("accuracy")) and accuracy["reached"] is not None:
        yield (
            f"Estimated error: {accuracy['reached']:.2g}, where {accuracy['asked']:g} was allowed; "
            f"{len(accuracy['cells'])} solves, with up to {accuracy['cells'][-1]:,} cells."
        )
    if "error" in summary:
        yield f"Failed: {summary['error']}"
    if count := len(summary.get("warnings", ())):
        yield f"This result is in doubt: see its {'warning' if count == 1 else 'warnings'}."


def _species(summary: Summary) -> Iterator[str]:
    species, keys = summary.get("species", {}), ("total", "mean", "min", "max")
    if not species or summary["command"] not in ("run", "steady", "stability", "cycle"):
        return
    rows: list[tuple] = [("species", *keys)]
    for name, entry in species.items():
        rows.append((name, *(entry[key] for key in keys)))
        if errors := summary.get("convergence", {}).get("species", {}).get(name):
            rows.append(("  error", *(_error(errors[key]) for key in keys)))
    yield from columns(rows)
    fields = summary.get("fields", {})
    if totals := [(name, entry["value"]) for name, entry in fields.items() if "value" in entry]:
        yield ""
        yield from columns([("field", "value"), *totals])
    for key, title in (("patches", "patch"), ("probes", "probe")):
        values = [entry[key] for entry in species.values() if key in entry]
        if values and len(values[0]) <= 20:
            places = values[0] if key == "probes" else range(len(values[0]))
            yield ""
            yield from columns([(title, *species), *((p, *(v[p] for v in values)) for p in places)])


def _mesh(summary: Summary) -> Iterator[str]:
    if "quality" not in summary:
        return
    domain, quality = summary["domain"], summary["quality"]
    words = ("points", "length", "area", "volume")
    size, edge = words[domain["dimension"]], words[domain["dimension"] - 1]
    spans = zip("xyz", *domain["bounds"], strict=False)
    facts = {
        size: f"{domain['measure']:.10g}" + f", in {domain['parts']} parts" * (domain["parts"] > 1),
        "extent": ", ".join(f"{axis} from {low:.7g} to {high:.7g}" for axis, low, high in spans),
        "map": domain.get("crs_name"),
        "periodic": ", ".join("xyz"[axis] for axis in domain.get("periodic", ())),
        "nodes": f"{domain['nodes']:,}",
        "edges": "{shortest_edge:.3g} to {longest_edge:.3g}, median {median_edge:.3g}".format(
            **quality
        ),
    }
    if "smallest_angle" in quality:
        facts["angles"] = "{smallest_angle:.1f}° to {largest_angle:.1f}°".format(**quality)
        count = quality["non_delaunay_edges"]
        facts["Delaunay"] = f"not at {count:,} edges" if count else "yes"
    yield from (f"{name:<10}{text}" for name, text in facts.items() if text)
    headings = {
        "regions": ("region", size),
        "boundaries": ("boundary", edge),
        "lines": ("line", edge),
    }
    for key, heading in headings.items():
        if key in domain:
            yield ""
            yield from columns([heading, *domain[key].items()])


def _eigenvalues(summary: Summary) -> Iterator[str]:
    if "eigenvalues" not in summary:
        return
    errors = summary.get("convergence", {}).get("eigenvalues", ())
    for n, line in enumerate(listed_values(summary, "eigenvalues")):
        yield line + (f"  error {_error(*errors[n])}" if n < len(errors) else "")
    for name, rate in summary.get("invasion_rates", {}).items():
        yield f"{name} {'can' if rate > 0 else 'cannot'} invade: its rate is {rate:.7g}."
    yield f"The {'wave' if 'wave' in summary else 'state'} is {summary['verdict']}."


def _threshold(summary: Summary) -> Iterator[str]:
    if "threshold" in summary:
        yield f"Threshold: {summary['parameter']} = {summary['threshold']:.8g}"
        if error := summary.get("convergence", {}).get("threshold"):
            yield f"Its estimated error is {error:.1e}."
        if followed := summary.get("followed"):
            present = ", ".join(followed["present"]) or "no species"
            yield f"The state followed is the one reached at {followed['from']:g}, with {present}."
        yield f"Below it: {summary['below']}. Above it: {summary['above']}."


def _occurrences(summary: Summary) -> Iterator[str]:
    """Each event once, with the sum of what it did."""
    log = summary.get("events", ()) if "branches" not in summary else ()
    names = list(dict.fromkeys(name for entry in log for name in entry["added"]))
    rows: list[tuple] = [("event", "count", "first at", *(f"{name} added" for name in names))]
    for event in dict.fromkeys(entry["name"] for entry in log):
        own = [entry for entry in log if entry["name"] == event]
        added = (sum(entry["added"].get(name, 0.0) for entry in own) for name in names)
        rows.append((event, len(own), own[0]["time"], *added))
    yield from columns(rows) if log else ()
    if "stopped_by" in summary:
        yield f"The event {summary['stopped_by']} stopped the run."


def _equilibria(summary: Summary) -> Iterator[str]:
    for entry in summary.get("equilibria", ()):
        state = ", ".join(f"{name} = {value:.7g}" for name, value in entry["state"].items())
        yield f"{state}: {entry['type']}"
        if entry["instability"] is None:
            yield "  stable at every wavenumber"
            continue
        fastest = entry["fastest"]
        speed = f", phase speed {fastest['speed']:.6g}" if entry["instability"] == "wave" else ""
        yield (
            f"  {entry['instability']} instability: growth rate {fastest['growth']:.6g} "
            f"at k = {fastest['wavenumber']:.6g}{speed}"
        )
        if modes := entry.get("domain_modes"):
            unstable = sum(mode["growth"] > 0 for mode in modes)
            yield f"  {unstable} of the domain's first {len(modes)} modes are unstable"
    for key, title in (("onset", "Onset"), ("domain_onset", "Onset among this domain's modes")):
        if onset := summary.get(key):
            place = f"{onset['parameter']} = {onset['value']:.8g}"
            yield f"{title}: {place}, at k = {onset['wavenumber']:.7g}"


def _cases(summary: Summary) -> Iterator[str]:
    if "cases" in summary:
        warned = f", and {summary['warned']} warned" if summary.get("warned") else ""
        yield (
            f"{summary['done']} of {summary['cases']} cases done; {summary['failed']} of "
            f"them failed{warned}."
        )
    if "experiments" in summary:
        yield from columns([(entry["name"], entry["verdict"]) for entry in summary["experiments"]])
        for entry in summary["experiments"]:
            for claim in (claim for claim in entry["claims"] if not claim["holds"]):
                yield f"\n{entry['name']}: “{claim['text']}” does not hold. {claim['evidence']}"
                if claim.get("assumed"):
                    yield f"  We had to assume: {claim['assumed']}"


_SECTIONS = [
    _heading,
    _mesh,
    _species,
    report_dynamics.wave,
    _eigenvalues,
    report_dynamics.multipliers,
    report_dynamics.states,
    _threshold,
    _occurrences,
    report_dynamics.events,
    _equilibria,
    report_fits.fit,
    report_fits.survey,
    _cases,
]
