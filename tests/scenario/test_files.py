"""Scenario files as people save them, and as they damage them."""

import contextlib
import tomllib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import fempop
from fempop.scenario.text import read_text

CLEAN = """# Étang de Thau
[domain]
shape = "interval"
mesh_size = 0.5

[parameters]
r = -1.5

[species.u]
reaction = "r*u - 2*u^2"

[initial]
u = 1

[time]
end = 1
"""


def contents(path):
    return tomllib.loads(fempop.Scenario.load(path).to_toml())


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("mes données") / "Scénario 1.TOML"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_and_line_end(path, encoding, newline):
    path.write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    assert contents(path) == {"format": 1, **tomllib.loads(CLEAN)}


def test_signs_pasted_from_a_paper(path):
    pasted = CLEAN.replace("-", "−").replace("*", " × ").replace("^2", "²").replace(" = ", "\xa0= ")
    path.write_text(pasted, encoding="utf-8")
    # u' = -1.5 u - 2 u² from 1 has 1/u = (7 e^(1.5 t) - 4)/3.
    final = fempop.run(path, progress="none").summary["species"]["u"]["mean"]
    assert final == pytest.approx(3 / (7 * 4.4816890703 - 4), rel=2e-3)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b" \r\n\r\n", "empty"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08", "not a text file"),
        (CLEAN.replace("r =", "é =").encode("cp1252"), "legacy code page"),
        (CLEAN.replace("0.5", "0,5").encode(), "decimals with a point"),
        (CLEAN.replace('"interval"', "“interval”").encode(), "straight quotes"),
        (CLEAN.encode()[:40], "not valid TOML"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_messages_name_the_cause(path, content, words):
    path.write_bytes(content)
    with pytest.raises(fempop.InputError, match=words) as caught:
        fempop.Scenario.load(path)
    assert path.name in str(caught.value)


DOUBLING = {f"a{n}": f"a{n + 1}*u + a{n + 1}" for n in range(60)} | {"a60": "u"}


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({"domain.mesh_size": 1e-9}, "cells"),
        ({"time.every": 1e-7}, "outputs"),
        ({"initial.u": "(" * 150 + "1" + ")" * 150}, "expression_depth"),
        ({"terms": DOUBLING, "species.u.reaction": "r*a0"}, "expression_size"),
    ],
)
def test_limits_refuse_at_once(path, changes, limit):
    path.write_text(CLEAN, encoding="utf-8")
    with pytest.raises(fempop.InputError, match=f"limits.{limit}"):
        fempop.run(fempop.Scenario.load(path).set(changes), progress="none")


@given(
    st.text(st.characters(exclude_categories=["Cs", "Cc"], exclude_characters="\ufeff")),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
)
def test_text_survives_any_unicode_encoding(path, text, encoding):
    path.write_bytes(f"#{text}\r\n".encode(encoding))
    assert read_text(path) == f"#{text}\n"


@given(st.integers(0, len(CLEAN)), st.integers(0, 30), st.binary(max_size=6))
def test_damage_gives_a_scenario_or_an_input_error(path, start, length, patch):
    clean = CLEAN.encode()
    path.write_bytes(clean[:start] + patch + clean[start + length :])
    with contextlib.suppress(fempop.InputError):
        fempop.Scenario.load(path)


_SCALARS = st.booleans() | st.sampled_from(
    [0, -1, 2, 0.5, 1e300, float("nan"), "", "x", "r", "none"]
)
_KEYS = st.sampled_from(
    ["a", "file", "disk", "interval", "rectangle", "polygon", "lonlat", "select"]
)
_DOMAIN_KEYS = (
    *("shape", "file", "mesh", "periodic", "regions", "boundaries"),
    *("points", "holes", "crs", "grading", "length", "side"),
)
_VALUES = st.recursive(
    _SCALARS,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(_KEYS, inner, max_size=2),
    max_leaves=6,
)


@given(
    st.sampled_from(["interval", "square", "polygon"]),
    st.sampled_from(_DOMAIN_KEYS),
    _VALUES,
)
def test_any_value_in_the_domain_gives_a_mesh_or_an_input_error(path, shape, key, value):
    domain = {"shape": shape, "mesh_size": 1}
    if shape == "polygon":
        domain["points"] = [[0, 0], [1, 0], [0, 1]]
    if key in ("file", "mesh"):
        domain = {}
    path.write_text(tomli_w.dumps({"domain": {**domain, key: value}}))
    with contextlib.suppress(fempop.InputError):
        assert fempop.mesh(path, progress="none").summary["domain"]["measure"] > 0
