"""A file that a user hands us: its bytes and its text, within limits."""

from __future__ import annotations

import codecs
import io
import logging
import os
import unicodedata
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pandapower_upgrade.errors import Findings, InputError, PathLike, bad_argument, bad_file

MAX_BYTES = 2 * 10**9
MAX_UNPACKED_BYTES = 10**9
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 50_000_000, 100_000, 400_000_000
BLOCK_BYTES = 2**18
NOTES = logging.getLogger("pandapower_upgrade.io")  # whatever a reader assumes, it says here
IN_ANSWER = "in_answer"  # set on the log record of a note that the answers repeat

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad"))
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


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    if (text := str(cell)).isascii():
        return " ".join(text.split())
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def folded(cell: Any) -> str:
    """For comparing names."""
    return unicodedata.normalize("NFKC", tidy(cell)).casefold()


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


def check_size(where: Any, rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise bad_file(where, f"has more than {limit:,} {what}, which is the limit", "Leave out what is not needed")


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: PathLike, error: OSError) -> InputError:
    return bad_file(path, f"cannot be read ({error.strerror})", "Close it in other programs")


def read_text(path: Path, encoding: str | None = None, remedy: str = "Save it as UTF-8") -> str:
    return "".join(Text(path, path, encoding, remedy).blocks())


def decode(data: bytes, where: PathLike, encoding: str | None, remedy: str, legacy: str = "Windows-1252") -> str:
    return "".join(Text(data, where, encoding, remedy, legacy).blocks())


@dataclass
class Text:
    """Unicode is recognised. Any other line is in the code page `legacy`, unless `encoding` says otherwise."""

    content: Path | bytes
    where: PathLike
    encoding: str | None
    remedy: str
    legacy: str = "Windows-1252"
    _noted: bool = False

    def blocks(self, skipped_lines: int = 0) -> Iterator[str]:
        """Whole lines. They are read anew each time, so that a large file is never in memory."""
        try:
            with self.content.open("rb") if isinstance(self.content, Path) else io.BytesIO(self.content) as file:
                for number, block in enumerate(self._decoded(file)):
                    block = block.lstrip("\ufeff" * (not number)).rstrip("\x1a")
                    if skipped_lines:
                        lines = io.StringIO(block, newline="").readlines()
                        block, skipped_lines = "".join(lines[skipped_lines:]), max(skipped_lines - len(lines), 0)
                    if block:
                        yield block
        except OSError as error:
            raise _unreadable(self.where, error) from None

    def lines(self) -> Iterator[str]:
        for block in self.blocks():
            yield from io.StringIO(block, newline="")

    def _decoded(self, file: Any) -> Iterator[str]:
        start = file.read(400)
        file.seek(0)
        named = next((name for marks, name in _MARKS if start.startswith(marks)), self.encoding)
        named = named or _unmarked_utf16(start)
        problem = f"is no text in {named or f'UTF-8, UTF-16 or {self.legacy}'}"
        with io.TextIOWrapper(file, named or "utf-8", newline="") as wrapped:
            stream = wrapped if named and not start.startswith(codecs.BOM_UTF8) else file
            try:
                while block := stream.read(BLOCK_BYTES) + stream.readline():
                    if "\0" in (text := block if isinstance(block, str) else self._utf8_or_legacy(block)):
                        raise UnicodeError
                    yield text
            except UnicodeError:
                raise bad_file(self.where, problem, self.remedy) from None

    def _utf8_or_legacy(self, block: bytes) -> str:
        with suppress(UnicodeError):
            return block.decode("utf-8")
        lines = [block] if block.decode("utf-8", "ignore").isascii() else block.splitlines(keepends=True)
        text = "".join(_decode_line(line, self.legacy) for line in lines)
        if not self._noted and "\0" not in text:
            NOTES.warning("%s is not Unicode, and was read as %s.", os.path.basename(self.where), self.legacy)
            self._noted = True
        return text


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
