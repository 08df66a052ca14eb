"""Makes observations of the reference solver's answer, for fempop to fit."""

import re

from .quantities import Quantity, true_values

# The noise's standard deviation, as a share of the greatest value.
_SPREAD = 0.02


def surveyed(case, totals):
    """The case with its observations, and the estimates that are expected.

    Each total is seen twice, too high and too low by the same amount. So least squares has its
    optimum at the truth exactly, and the rows scatter as much as the noise allows.
    """
    spread = float(_SPREAD * max(total.value for total in totals.values()))
    rows = ["t,region,seen"]
    for name, total in totals.items():
        region, output = re.fullmatch(r"total of u(?: in (\w+))? at output (\d+)", name).groups()
        time = case.tables["time"]["outputs"][int(output) - 1]
        rows += [f"{time},{region or 'all'},{total.value + s * spread:.8g}" for s in (-1, 1)]
    file, layout = f"{case.seed}-totals.csv", case.layout
    dimension = 1 if case.tables["domain"].get("shape") == "interval" else 2
    table = {"file": file, "region": "region", "value": "seen", "noise": "normal", "spread": spread}
    table["expected"] = f"total_u/{len(layout.squares) * layout.side**dimension}"
    case = case._replace(
        tables=case.tables | {"observations": {"totals": table}},
        files=case.files | {file: "\n".join(rows) + "\n"},
    )
    truth = true_values(case.tables["fit"])
    return case, {f"estimate of {name}": Quantity(value, value) for name, value in truth.items()}
