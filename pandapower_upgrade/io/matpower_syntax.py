"""Reads the literal assignments in a MATPOWER case file. Nothing in the file is ever run."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from pandapower_upgrade.errors import Finding, InputError
from pandapower_upgrade.io.source import decode

_TOKEN = re.compile(
    r"""[^\S\n]*(?:
    (?P<number>[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?|Inf|inf|NaN|nan))(?=[\s,;\]}%\#]|\.\.\.)
    |(?P<mark>[\n,;=\[\]{}()])
    |(?P<comment>[%\#][^\n]*)
    |(?P<continued>\.\.\.[^\n]*\n)
    |(?<![\]})\w.])(?P<text>'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")
    |(?P<name>[A-Za-z_][\w.]*)
    |(?P<other>\S{1,20}))""",
    re.VERBOSE,
)
_COLUMN_NAMES = "%column_names%"
_SAVE_AGAIN = "Correct it. If the file computes its data, load it in MATPOWER and write it again with savecase"


class Token(NamedTuple):
    kind: str  # a mark is its own kind
    text: str
    line: int


class Field(NamedTuple):
    """One assignment. A scalar is a single row of one value."""

    line: int
    rows: list[list[Any]]
    lines: list[int]  # of each row
    column_names: list[str]


def defect(source: str, line: int | None, problem: str, remedy: str, column: str | None = None) -> InputError:
    return InputError([Finding(source if line is None else f"{source}, line {line}", (), column, problem, remedy)])


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        lines[number] = "" if depth else line.rstrip()
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(lines) + "\n\n"


class Parser:
    def __init__(self, data: bytes, source: str) -> None:
        self.source, self.name, self._column_names = source, "", list[str]()
        # A code page can only affect names and comments, and Latin-1 reads every byte.
        text = decode(data, source, None, "Write the case as an .m file with MATPOWER's savecase", "Latin-1")
        self._tokens = self._scan(_without_block_comments(re.sub(r"\r\n?", "\n", text)))

    def _scan(self, text: str) -> Iterator[Token]:
        line = 1
        for match in _TOKEN.finditer(text):
            kind = str(match.lastgroup)
            word = match[kind]
            if kind == "comment" and word.startswith(_COLUMN_NAMES):
                self._column_names = word.removeprefix(_COLUMN_NAMES).split()
            if kind not in ("comment", "continued"):
                yield Token(word if kind == "mark" else kind, word, line)
            line += word[-1] == "\n"
        while True:
            yield Token("end of file", "", line)

    def _refuse(self, token: Token) -> InputError:
        found = "the line ends too early" if token.kind in ("\n", "end of file") else f"{token.text!r} is no plain data"
        return defect(self.source, token.line, f"{found}, and MATLAB code is never run", _SAVE_AGAIN)

    def fields(self) -> dict[str, Field]:
        """The fields of the case, by their names without "mpc."."""
        fields: dict[str, Field] = {}
        prefix, ended = "mpc.", False
        while (token := next(self._tokens)).kind != "end of file":
            if token.kind in ("\n", ";", ","):
                continue
            if token.text == "function" and not fields and not self.name:
                prefix = self._header()
            elif token.text in ("end", "endfunction", "return"):
                ended = True
            elif token.kind == "name" and token.text.startswith(prefix) and not ended:
                if next(self._tokens).kind != "=":
                    raise self._refuse(token)
                column_names, self._column_names = self._column_names, []
                fields[token.text.removeprefix(prefix)] = Field(token.line, *self._value(), column_names)
                if (after := next(self._tokens)).kind not in ("\n", ";", ","):
                    raise self._refuse(after)
            else:
                raise self._refuse(token)
        return fields

    def _header(self) -> str:
        """The prefix of the fields. A case of version 1 returns its tables one by one, and has none."""
        tokens = [next(self._tokens)]
        while tokens[-1].kind in ("name", "=", "[", "]", ",", "(", ")"):
            tokens.append(next(self._tokens))
        words = [token.text for token in tokens if token.kind in ("name", "=")]
        if tokens[-1].kind not in ("\n", ";") or words[-2:-1] != ["="] or len(words) < 3:
            raise self._refuse(tokens[-1])
        self.name = words[-1]
        return f"{words[0]}." if len(words) == 3 else ""

    def _value(self) -> tuple[list[list[Any]], list[int]]:
        opening = next(self._tokens)
        if opening.kind not in ("[", "{"):
            return [[self._scalar(opening)]], [opening.line]
        rows: list[list[Any]] = []
        lines, last = [], "\n"
        while (token := next(self._tokens)).kind != {"[": "]", "{": "}"}[opening.kind]:
            if token.kind == "end of file":
                raise defect(self.source, opening.line, "the table never ends", "Check that the file is complete")
            if token.kind == "," and last not in ("number", "text"):
                raise defect(self.source, token.line, "a value is missing before a comma", "Fill it in")
            if token.kind not in ("\n", ";", ","):
                if last in ("\n", ";"):
                    rows.append([])
                    lines.append(token.line)
                rows[-1].append(self._scalar(token))
            last = token.kind
        return rows, lines

    def _scalar(self, token: Token) -> float | str:
        if token.kind == "number":
            return float(token.text.replace("d", "e").replace("D", "e"))
        if token.kind == "text":
            return token.text[1:-1].replace(token.text[0] * 2, token.text[0])
        raise self._refuse(token)
