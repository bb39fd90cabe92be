"""The words of a MATPOWER case file."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import NamedTuple

from pandapower_upgrade.errors import Finding, InputError

_TOKEN = re.compile(
    r"""[^\S\n]*(?:
    (?P<continued>\.\.\.[^\n]*\n)
    |(?P<number>(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)(?!\w|\.[0-9])
    |(?P<mark>\.[*/^]|[=~<>]=|[-+*/^\n,;:=\[\]{}()<>&|~])
    |(?P<comment>[%\#][^\n]*)
    |(?<![\]})\w.])(?P<text>'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")
    |(?P<name>[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)*)
    |(?P<other>\S{1,20}))""",
    re.VERBOSE,
)
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t]+);?[ \t]*(?:%[^\n]*)?\n")
_COLUMN_NAMES = "%column_names%"
_SAVE_AGAIN = "Correct it. If the file computes its data, load it in MATPOWER and write it again with savecase"
END = "end of file"


class Token(NamedTuple):
    kind: str  # a mark is its own kind
    text: str
    line: int
    space_before: bool = False
    space_after: bool = False


def defect(source: str, line: int | None, problem: str, remedy: str, column: str | None = None) -> InputError:
    return InputError([Finding(source if line is None else f"{source}, line {line}", (), column, problem, remedy)])


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        lines[number] = "" if depth else line.rstrip()
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(lines) + "\n\n"


class Tokens:
    def __init__(self, text: str, source: str) -> None:
        self.source, self.line, self.column_names = source, 1, list[str]()
        self._text, self._at = _without_block_comments(re.sub(r"\r\n?", "\n", text)), 0
        self._next: Token | None = None

    def peek(self) -> Token:
        start = self._at
        while self._next is None:
            if not (match := _TOKEN.match(self._text, self._at)):
                return Token(END, "", self.line)
            kind, self._at = str(match.lastgroup), match.end()
            word = match[kind]
            if kind == "comment" and word.startswith(_COLUMN_NAMES):
                self.column_names = word.removeprefix(_COLUMN_NAMES).split()
            if kind not in ("comment", "continued"):
                spaces = match.start(kind) > start, self._text[self._at : self._at + 1].isspace()
                self._next = Token(word if kind == "mark" else kind, word, self.line, *spaces)
            self.line += word[-1] == "\n"
        return self._next

    def take(self, *kinds: str) -> Token:
        """The next token, which must be of one of these kinds if any are named."""
        token, self._next = self.peek(), None
        if kinds and token.kind not in kinds:
            raise self.refuse(token)
        return token

    def skip(self, kind: str) -> bool:
        return self.peek().kind == kind and bool(self.take())

    def plain_row(self) -> list[float] | None:
        """The rest of the line at once, if it holds only numbers. Nearly all of a large case is read here."""
        if self._next is None and (match := _PLAIN_ROW.match(self._text, self._at)):
            with suppress(ValueError):
                row = list(map(float, match[1].split()))
                self._at, self.line = match.end(), self.line + 1
                return row
        return None

    def refuse(self, token: Token, problem: str | None = None) -> InputError:
        if problem is None and token.kind in ("\n", END):
            problem = "the line ends too early"
        problem = problem or f"{token.text!r} is neither data nor plain arithmetic, and MATLAB code is never run"
        return defect(self.source, token.line, problem, _SAVE_AGAIN)
