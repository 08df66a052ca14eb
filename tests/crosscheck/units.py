"""The same scenario in other units."""

import re

# Powers of length, time and density. Parameters and fields keep their values.
_SPECIES = {
    "reaction": (0, -1, 1),
    "diffusion": (2, -1, 0),
    "motility": (2, -1, 0),
    "taxis": (2, -1, 0),
    "sensitivity": (0, 0, 0),
    "preference": (0, 0, 0),
    "velocity": (1, -1, 0),
}
_FIELDS = {
    "smooth": (0, 0, 0),
    "average": (0, 0, 0),
    "smooth_gradient": (2, -1, 0),
    "epsilon": (2, 0, 0),
    "radius": (1, 0, 0),
    "kernel": (0, 0, 0),
}
_CONDITIONS = {
    "dirichlet": (0, 0, 1),
    "robin": (-1, 0, 0),
    "flux": (1, -1, 1),
    "permeability": (1, -1, 0),
}
_DOMAIN = dict.fromkeys(("length", "width", "height", "radius", "mesh_size"), (1, 0, 0))
_REGIONS = dict.fromkeys(("interval", "rectangle", "disk"), (1, 0, 0))
_KERNEL_NAMES = ("step", "gaussian", "exponential")


def in_units(tables, length, time, density):
    """Every length, time and density is multiplied by its factor."""
    units = dict.fromkeys(("x", "y", "distance"), "length_unit") | {"t": "time_unit"}
    units |= dict.fromkeys(tables["species"], "density_unit")
    words = (*_KERNEL_NAMES, *tables.get("fields", ()))

    def convert(value, powers):
        if isinstance(value, list):
            return [convert(item, powers) for item in value]
        factor = length ** powers[0] * time ** powers[1] * density ** powers[2]
        if not isinstance(value, str):
            return factor * value
        if value in words:
            return value
        text = re.sub(r"\w+", lambda m: f"({m[0]}/{units[m[0]]})" if m[0] in units else m[0], value)
        return f"{factor!r}*({text})" if any(powers) else text

    def table(values, dimensions):
        return {k: convert(v, dimensions[k]) if k in dimensions else v for k, v in values.items()}

    def each(named, dimensions):
        return {name: table(values, dimensions) for name, values in named.items()}

    def field(values):
        """A total keeps its value, so its source is divided by the measure's factor."""
        dimension = (tables["domain"]["shape"] != "interval") + ("boundary" not in values)
        return table(values, _FIELDS | {"total": (-dimension, 0, 0)})

    def event(values):
        timed = table(values, dict.fromkeys(("at", "every"), (0, 1, 0)))
        return timed | {"set": {name: convert(v, (0, 0, 1)) for name, v in values["set"].items()}}

    parameters = {name: convert(v, (0, 0, 0)) for name, v in tables["parameters"].items()}
    converted = {
        "parameters": {"length_unit": length, "time_unit": time, "density_unit": density}
        | parameters,
        "domain": table(tables["domain"], _DOMAIN),
        "species": each(tables["species"], _SPECIES),
        "fields": {name: field(values) for name, values in tables.get("fields", {}).items()},
        "boundary": {w: each(c, _CONDITIONS) for w, c in tables.get("boundary", {}).items()},
        "events": {name: event(values) for name, values in tables.get("events", {}).items()},
        "initial": {name: convert(v, (0, 0, 1)) for name, v in tables["initial"].items()},
        "time": {key: convert(v, (0, 1, 0)) for key, v in tables.get("time", {}).items()},
    }
    if "regions" in tables["domain"]:
        converted["domain"]["regions"] = each(tables["domain"]["regions"], _REGIONS)
    return {key: values for key, values in converted.items() if values}
