"""A file that a user hands us: its bytes and its text, within limits."""

from __future__ import annotations

import codecs
import logging
import os
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pandapower_upgrade.errors import Findings, PathLike, bad_argument, bad_file

MAX_BYTES = 2 * 10**9
MAX_UNPACKED_BYTES = 10**9
NOTES = logging.getLogger("pandapower_upgrade.io")  # whatever a reader assumes, it says here

# UTF-32 comes first, since one of its marks begins with one of UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)


@dataclass(frozen=True)
class Spelling:
    """What the user says about files that do not show it themselves."""

    decimal: str | None = None
    encoding: str | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise bad_argument("decimal", f"{self.decimal!r} is no decimal mark", "Use '.' or ','")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise bad_argument("encoding", f"{self.encoding!r} is unknown", "Use a name such as cp1250") from None


def quoted(cell: Any) -> str:
    """A cell for a message: short, and without control characters."""
    text = str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


class CellFindings:
    """Gathers the rows that share a defect, so that a bad column is one finding with its first value."""

    MAX_FINDINGS = 20

    def __init__(self, where: str) -> None:
        self.where = where
        self._rows: dict[tuple[str | None, str, str], tuple[Any, list[int]]] = {}

    def __bool__(self) -> bool:
        return bool(self._rows)

    def add(self, row: int, column: str | None, cell: Any, problem: str, remedy: str) -> None:
        self._rows.setdefault((column, problem, remedy), (cell, []))[1].append(row)
        if len(self._rows) >= self.MAX_FINDINGS:
            self.raise_any()

    def raise_any(self) -> None:
        findings = Findings()
        for (column, problem, remedy), (cell, rows) in self._rows.items():
            value = "" if cell is None else f"{quoted(cell)} "
            findings.add_rows(self.where, rows, column, value + problem, remedy)
        findings.raise_any()


def existing(path: PathLike, max_bytes: int = MAX_BYTES) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise bad_argument("path", f"is a {type(path).__name__}", "Give the name of a file")
    if not os.path.isfile(path):
        raise bad_file(path, "is a folder" if os.path.isdir(path) else "there is no such file", "Check the path")
    if (size := os.path.getsize(path)) > max_bytes:
        problem = f"has {size / 1e6:,.0f} MB, and the limit is {max_bytes / 1e6:,.0f} MB"
        raise bad_file(path, problem, "Leave out what is not needed")
    return Path(path)


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise bad_file(path, f"cannot be read ({error.strerror})", "Close it in other programs") from None


def read_text(path: Path, encoding: str | None = None, remedy: str = "Save it as UTF-8") -> str:
    return decode(read_bytes(path), path, encoding, remedy)


def decode(data: bytes, where: PathLike, encoding: str | None, remedy: str, legacy: str = "Windows-1252") -> str:
    """Unicode is recognised. Any other line is in the code page `legacy`, unless `encoding` says otherwise."""
    named = next((name for marks, name in _MARKS if data.startswith(marks)), encoding) or _unmarked_utf16(data[:400])
    text = None
    with suppress(UnicodeError):
        text = data.decode(named or "utf-8")
    if text is None and (not named or data.startswith(codecs.BOM_UTF8)) and b"\0" not in data:
        with suppress(UnicodeError):
            text = "".join(_decode_line(line, legacy) for line in data.splitlines(keepends=True))
            NOTES.warning("%s is not Unicode, and was read as %s.", os.path.basename(where), legacy)
    if text is None or "\0" in text:
        raise bad_file(where, f"is no text in {named or f'UTF-8, UTF-16 or {legacy}'}", remedy)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _decode_line(line: bytes, legacy: str) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode(legacy)


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    return None if max(even, odd) <= len(start) / 4 else "utf-16-le" if odd > even else "utf-16-be"


def check_workbook(path: Path) -> None:
    """A workbook is a zip file, and a small one can unpack to any size."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise bad_file(path, "is no Excel workbook, or is damaged", "Save it again as .xlsx") from None
    if size > MAX_UNPACKED_BYTES:
        problem = f"unpacks to {size / 1e6:,.0f} MB, and the limit is {MAX_UNPACKED_BYTES / 1e6:,.0f} MB"
        raise bad_file(path, problem, "Save the data as CSV or Parquet")
