"""The report: one HTML page that needs no other file."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

from fempop.papers.catalogue import PAPERS
from fempop.papers.references import METHODS

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; background: #fff }
h2 { margin-top: 3rem; border-bottom: 2px solid #1c1c1c }
section { margin: 2.2rem 0; overflow-x: auto }
table { border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 1.2rem 0.15rem 0; text-align: left; border-bottom: 1px solid #e2e2e2 }
img { max-height: 27rem; vertical-align: top }
a { color: #005a8d }
.good, .differs, .missed { padding: 0.05rem 0.5rem; border-radius: 0.3rem; font-size: 0.85rem;
  font-weight: 600; white-space: nowrap }
.good { background: #d9f0e6; color: #00573f }
.differs { background: #fdecc8; color: #6b4800 }
.missed { background: #f9d7d3; color: #8c1508 }
.method { white-space: nowrap; vertical-align: top }
.assumed { margin-left: 0.2rem; padding-left: 0.8rem; border-left: 3px solid #e8c474 }
.aside { color: #5a5a5a; font-size: 0.9rem }
"""
_CLASSES = {"reproduced": "good", "met": "good", "holds": "good", "MISSED": "missed"}

type Entry = Mapping[str, Any]


def page(summary: Entry, entries: Sequence[Entry]) -> str:
    verdicts = [entry["verdict"] for entry in entries]
    counts = ", ".join(f"{verdicts.count(v)} {_badge(v)}" for v in dict.fromkeys(verdicts))
    used = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    quick = " This is the quick set: meshes are coarser, with tolerances widened to match."
    lines = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>The papers, reproduced by fempop</title><style>{_STYLE}</style>",
        f"<h1>The papers, reproduced by fempop</h1><p>{counts}</p>",
        "<p>Each computed number is checked against a <em>reference</em> from an independent "
        "finite-volume, spectral or closed-form solution, and shown beside the <em>published</em> "
        "one where the paper prints it. An experiment <em>differs from the paper</em> if it meets "
        "every reference while a claim of the paper fails. Such a claim is followed by what we had "
        f"to assume, since the difference may come from that.{quick * summary['quick']}</p>",
        f'<p class="aside">{summary["seconds"]:.0f} s on {summary["ranks"]} MPI '
        f"rank(s), with {escape(used)}.</p>",
        "<table>",
        *(
            f'<tr><td><a href="#{escape(e["name"])}">{escape(e["title"])}</a><td>'
            f"{_badge(e['verdict'])}"
            for e in entries
        ),
        "</table>",
        "<h2>How the references were found</h2>",
        "<p>fempop's tests derive each reference by the method beside it, with none of fempop's "
        "code, unless it is marked as recorded.</p><table>",
        *(f'<tr><th class="method">{name}<td>{escape(text)}' for name, text in METHODS.items()),
        "</table>",
    ]
    for paper in dict.fromkeys(entry["paper"] for entry in entries):
        lines.append(
            f'<h2>{escape(paper)}</h2><p class="aside">{escape(PAPERS[paper].citation)}</p>'
        )
        for entry in entries:
            lines += _section(entry) if entry["paper"] == paper else ()
    return "\n".join([*lines, "</html>\n"])


def _badge(verdict: str) -> str:
    return f'<span class="{_CLASSES.get(verdict, "differs")}">{escape(verdict)}</span>'


def _cell(value: Any, digits: int = 8) -> str:
    return (
        f"<td>{value:.{digits}g}"
        if isinstance(value, int | float)
        else f"<td>{escape(value or '–')}"
    )


def _section(entry: Entry) -> Iterator[str]:
    yield (
        f'<section id="{escape(entry["name"])}"><h3>{escape(entry["title"])} '
        f"{_badge(entry['verdict'])}</h3>"
    )
    size = f"Up to {entry['cells']:,} cells; " * (entry["cells"] > 2)
    yield (
        f'<p class="aside">{size}{entry["seconds"]:.0f} s. <code>fempop reproduce '
        f"{escape(entry['name'])}</code></p>"
    )
    if entry["error"]:
        yield f"<p>It could not be completed: {escape(entry['error'])}</p>"
    yield from (f"<p><b>Warning.</b> {escape(text)}</p>" for text in entry["warnings"])
    yield from entry["pictures"]
    yield "<table><tr><th>Quantity<th>Computed<th>Published<th>Reference<th>Its method"
    yield "<th>Tolerance<th>"
    for check in entry["checks"]:
        values = "".join(
            _cell(check[key]) for key in ("label", "computed", "published", "reference", "method")
        )
        yield (
            f"<tr>{values}{_cell(check['tolerance'] or 'exact', 2)}<td>"
            f"{_badge('met' if check['met'] else 'MISSED')}"
        )
    yield "</table>"
    for claim in entry["claims"]:
        verdict = _badge("holds" if claim["holds"] else "does not hold")
        yield (
            f"<p>The paper: <em>{escape(claim['text'])}</em> {verdict} "
            f"{escape(claim['evidence'])}</p>"
        )
        if claim["assumed"]:
            yield f'<p class="assumed"><b>We had to assume:</b> {escape(claim["assumed"])}</p>'
    yield "</section>"
