"""Text files, however an editor saved them, and numbers as a person types them."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from aiida_tdagwph.errors import InputError

HEAD = 2**15  # bytes that tell an input or a log from other files
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int | None = None) -> str:
    """The file's text, without a byte-order mark and with plain line endings. A larger file is refused unread."""
    try:
        raw = path.read_bytes() if most_bytes is None else _read_at_most(path, most_bytes)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # A legacy code page. Keys and numbers are ASCII in all of them, so a wrong guess changes no value.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def beginning(path: Path, size: int = HEAD) -> str:
    """In lower case. Without its zero bytes, ASCII reads alike in every encoding."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(size).replace(b"\0", b"").lower().decode("ascii", errors="replace")
    return ""


def look_for(name: str, *folders: Path) -> Path | None:
    """The first file of that name, in any letter case."""
    for place in folders:
        candidates = [place / name, *sorted(p for p in place.glob("*") if p.name.lower() == name.lower())]
        for path in candidates:
            if path.is_file():
                return path
    return None


def is_unicode(path: Path) -> bool:
    """Whether `read_text` is sure of the file's letters beyond ASCII."""
    raw = path.read_bytes()
    try:
        raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        return False
    return True


def _read_at_most(path: Path, most_bytes: int) -> bytes:
    if (size := path.stat().st_size) <= most_bytes:
        with path.open("rb") as file:  # a pipe states no size
            if (size := len(raw := file.read(most_bytes + 1))) <= most_bytes:
                return raw
    raise InputError(f"{path}: has {size / 1e6:,.1f} MB, and a file of its kind may have {most_bytes / 1e6:g} MB")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[:2].count(0) == 1:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def parse_number(text: str, kind: type) -> int | float:
    """`kind` is int or float. A decimal comma is understood, unless it could separate thousands."""
    plain = unicodedata.normalize("NFKC", text).strip().lower().replace("−", "-")
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", plain):
        raise InputError(f'"{text}" could be {plain.replace(",", "")} or {plain.replace(",", ".")}; write one of them')
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?|inf", plain):
        raise InputError(f'"{text}" is not a number; give it without its unit')
    value = float(plain.replace(",", "."))
    if kind is int and not value.is_integer():
        raise InputError(f'"{text}" is not a whole number')
    return int(plain) if kind is int and plain.isdigit() else kind(value)
