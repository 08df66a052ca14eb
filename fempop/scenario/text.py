"""The one place where users' text files are decoded."""

import codecs
import re
from pathlib import Path

from fempop.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Read a file in any Unicode encoding, with any line ends.

    Bytes of a legacy code page cannot be told apart, so each becomes U+FFFD. That is harmless in a
    comment or a title; where it would matter, the caller uses `refuse_undecoded`.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(raw) > 1 and (raw[0] == 0) != (raw[1] == 0):
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path}: this is not a text file. Check its name and contents.")
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Check that it was saved whole.")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def refuse_undecoded(path: Path, text: str) -> None:
    """Raise if `text`, a part of the file that matters, holds bytes of a legacy code page."""
    for line in text.splitlines():
        if "\ufffd" in line:
            start = max(0, line.index("\ufffd") - 40)
            raise InputError(
                f"{path}: the text `{line[start : start + 80].strip()}` is in a legacy code page, "
                "which is ambiguous. Save the file with the UTF-8 encoding."
            )
