"""TOML files, and `table.key=value` settings, as plain dictionaries."""

import re
import tomllib
from pathlib import Path
from typing import Any

from fempop.errors import InputError
from fempop.scenario.text import read_text, refuse_undecoded

_CURES = (
    (r"[“”„‘’]", 'Use straight quotes: ".'),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "Put a digit on both sides of the point, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
    (r'=\s*"[^"]*\\', "Write paths with / in place of \\."),
    (r"=\s*[^\s\"'\[{][^#]*[^\d\s#.]", 'Put text and expressions in quotes, as in "2*x".'),
)


def read_toml(path: Path) -> dict[str, Any]:
    # Word processors leave no-break spaces and typeset minus signs, which mean the plain ones.
    text = read_text(path).replace("\u00a0", " ").replace("\u2212", "-").replace("\ufeff", "")
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _explain(path, text, error) from None
    _refuse_undecoded(path, {key: value for key, value in data.items() if key != "description"})
    return data


def read_setting(setting: str) -> tuple[str, Any]:
    """Split `table.key=value`. A value that is not TOML is text, so expressions need no quotes."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: expected table.key=value, as in parameters.A2=1.4.")
    return key.strip(), read_value(text)


def read_value(text: str) -> Any:
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text.strip()
    return value


def _explain(path: Path, text: str, error: Exception) -> InputError:
    reason = "tables or lists are nested too deeply" if isinstance(error, RecursionError) else error
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
    refuse_undecoded(path, line)
    cure = next((cure for sign, cure in _CURES if re.search(sign, line)), "Correct that line.")
    if "overwrite" in str(error) or "twice" in str(error):
        cure = "Each table and key can be given only once."
    return InputError(f"{path}: not valid TOML: {reason}. {cure}\n    {line.strip()[:100]}")


def _refuse_undecoded(path: Path, value: Any) -> None:
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list):
        for item in value:
            _refuse_undecoded(path, item)
    elif isinstance(value, str):
        refuse_undecoded(path, value)
