"""The arithmetic with which MATPOWER's cases convert their units, under MATLAB's rules. There are no loops or calls."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.io.matpower_tokens import END, Token, Tokens, defect

MAX_VALUES = 10**8  # that all the statements of a file may compute
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "isinf", "isnan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    "find": lambda values: np.flatnonzero(values.T).reshape((1, -1) if len(values) == 1 else (-1, 1)) + 1.0,
}
_RANGE, _SIGN, _POWER = 4, 7, 8
_BINARY: dict[str, tuple[int, Any]] = {  # how tightly each binds
    "|": (1, np.logical_or),
    "&": (2, np.logical_and),
    "==": (3, np.equal),
    "~=": (3, np.not_equal),
    "<": (3, np.less),
    "<=": (3, np.less_equal),
    ">": (3, np.greater),
    ">=": (3, np.greater_equal),
    ":": (_RANGE, None),
    "+": (5, np.add),
    "-": (5, np.subtract),
    **dict.fromkeys(("*", ".*"), (6, np.multiply)),
    **dict.fromkeys(("/", "./"), (6, np.divide)),
    **dict.fromkeys(("^", ".^"), (_POWER, np.power)),
}


class Field(NamedTuple):
    """A value as it was written: its rows may differ in length, and hold texts. A scalar is one row of one value."""

    line: int
    rows: list[list[Any]]
    lines: list[int]  # of each row
    column_names: list[str]


Value = Field | np.ndarray  # an array has two dimensions


class Arithmetic:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.variables = tokens, dict[str, Value]()
        self._computed, self._ends = 0, list[int]()

    def expression(self, above: int = 0, in_table: bool = False) -> Value:
        """Up to the first operator that binds no tighter than `above`."""
        value, ranged = self._operand(above, in_table), False
        while (token := self.tokens.peek()).kind in _BINARY and _BINARY[token.kind][0] > above:
            if in_table and token.kind in "+-" and token.space_before and not token.space_after:
                break  # [1 -2] holds two values
            if ranged and token.kind == ":":
                raise self.tokens.refuse(token)
            right = self.expression(_BINARY[self.tokens.take().kind][0], in_table)
            value, ranged = self._combine(token, self.array(value, token), self.array(right, token)), token.kind == ":"
        return value

    def array(self, value: Value, token: Token) -> np.ndarray:
        if isinstance(value, Field):
            if len({len(row) for row in value.rows}) > 1 or any(str in map(type, row) for row in value.rows):
                raise self.tokens.refuse(token, "this computes with a text, or with rows of unequal length")
            value = np.array(value.rows, dtype=float, ndmin=2)
        self._count(value.size, token)
        return value

    def _count(self, values: float, token: Token) -> None:
        if not self._computed + values <= MAX_VALUES:
            raise self.tokens.refuse(token, f"the file computes more than {MAX_VALUES:,} values")
        self._computed += int(values)

    def _combine(self, token: Token, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        one, other = left.size == 1, right.size == 1
        by_element = {"*": one or other, "/": other, "^": one and other, ":": one and other}
        if not by_element.get(token.kind, one or other or left.shape == right.shape):
            raise self.tokens.refuse(token, f"{token.text!r} works on single values here, or on tables of one shape")
        if token.kind == ":":
            self._count(count := np.floor(max(right.item() - left.item(), -1.0)) + 1, token)
            return left + np.arange(count)
        return self._real(token, _BINARY[token.kind][1], left, right)

    def _real(self, token: Token, function: Callable[..., Any], *arguments: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore", invalid="raise"):
                return function(*(argument.astype(float) for argument in arguments))
        except FloatingPointError:
            raise self.tokens.refuse(token, f"{token.text!r} gives no real number") from None

    def _operand(self, above: int, in_table: bool) -> Value:
        token = self.tokens.take("number", "text", "name", "+", "-", "~", "(", "[", "{")
        if token.kind == "number":
            return np.array([[float(token.text.lower().replace("d", "e"))]])
        if token.kind == "text":
            return Field(token.line, [[token.text[1:-1].replace(token.text[0] * 2, token.text[0])]], [token.line], [])
        if token.kind == "name":
            return self._named(token, in_table)
        if token.kind in "[{":
            return self._table(token)
        if token.kind == "(":
            return self._bracketed()
        values = self.array(self.expression(max(above, _SIGN), in_table), token)
        return values == 0 if token.kind == "~" else values * float(token.kind + "1")

    def _bracketed(self) -> Value:
        value = self.expression()
        self.tokens.take(")")
        return value

    def _named(self, token: Token, in_table: bool) -> Value:
        after = self.tokens.peek()
        called = after.kind == "(" and not (in_table and after.space_before) and self.tokens.skip("(")
        if (value := self.variables.get(token.text)) is not None:
            if not called:
                return value
            values = self.array(value, token)
            return values[self.cells(values, token)]
        if called and token.text in _FUNCTIONS:
            return self._real(token, _FUNCTIONS[token.text], self.array(self._bracketed(), token))
        if not called and (token.text in _CONSTANTS or (token.text == "end" and self._ends)):
            return np.array([[_CONSTANTS.get(token.text) if token.text != "end" else self._ends[-1]]], dtype=float)
        raise self.tokens.refuse(token)

    def cells(self, values: np.ndarray, token: Token) -> tuple[Ints, ...]:
        """Reads `rows, columns)`, and gives an index into `values`."""
        picked = []
        for size, closing in zip(values.shape, ",)", strict=True):
            self._ends.append(size)
            wanted = np.arange(size) + 1 if self.tokens.skip(":") else self.array(self.expression(), token).T.ravel()
            self._ends.pop()
            self.tokens.take(closing)
            wanted = np.flatnonzero(wanted) + 1 if wanted.dtype == bool else wanted
            if not np.isin(wanted, np.arange(size) + 1).all():
                raise self.tokens.refuse(token, f"{token.text} has no such row or column")
            picked.append(wanted.astype(np.int64) - 1)
        self._count(len(picked[0]) * len(picked[1]), token)
        return np.ix_(*picked)

    def _table(self, opening: Token) -> Field:
        tokens, table = self.tokens, Field(opening.line, [], [], [])
        while True:
            line, row = tokens.line, tokens.plain_row()
            if row is None:
                if tokens.peek().kind in ("]", "}"):
                    tokens.take("]" if opening.kind == "[" else "}")
                    return table
                if tokens.peek().kind == END:
                    raise defect(tokens.source, opening.line, "the table never ends", "Check that the file is complete")
                line, row = tokens.peek().line, self._row()
            if row:
                table.rows.append(row)
                table.lines.append(line)

    def _row(self) -> list[Any]:
        tokens, row, parted = self.tokens, list[Any](), True
        while (token := tokens.peek()).kind not in ("]", "}", END) and not (tokens.skip("\n") or tokens.skip(";")):
            if token.kind == ",":
                raise defect(tokens.source, token.line, "a value is missing before a comma", "Fill it in")
            if not (parted or token.space_before):
                raise tokens.refuse(token)
            value = self.expression(in_table=True)
            rows = value.rows if isinstance(value, Field) else value.astype(float).tolist()
            if len(rows) != 1:
                raise tokens.refuse(token, "a table stands inside a row")
            self._count(len(rows[0]), token)
            row += rows[0]
            parted = tokens.skip(",")
        return row
