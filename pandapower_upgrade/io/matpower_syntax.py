"""Reads the assignments in a MATPOWER case file. Nothing in the file is ever run."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.io.matpower_arithmetic import Arithmetic, Field, Value
from pandapower_upgrade.io.matpower_tokens import END, Token, Tokens
from pandapower_upgrade.io.source import decode

_ENDS = ("\n", ";", ",")
_BLOCKS = ("if", "for", "while", "switch", "try")


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


# What MATPOWER's idx_ functions return, in their order, which is not always that of the columns.
_INDICES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}


class Parser:
    def __init__(self, data: bytes, source: str) -> None:
        self.name, self.prefix = "", "mpc."  # a case of version 1 returns its tables one by one, and has no prefix
        # A code page can only affect names and comments, and Latin-1 reads every byte.
        text = decode(data, source, None, "Write the case as an .m file with MATPOWER's savecase", "Latin-1")
        self._tokens = Tokens(text, source)
        self._arithmetic = Arithmetic(self._tokens)
        self._variables = self._arithmetic.variables

    def fields(self) -> dict[str, Field]:
        """The fields of the case, by their names without "mpc."."""
        try:
            self._statements()
        except RecursionError:
            raise self._tokens.refuse(self._tokens.peek(), "the brackets are nested too deeply") from None
        return {
            name.removeprefix(self.prefix): value
            for name, value in self._variables.items()
            if name.startswith(self.prefix) and isinstance(value, Field)
        }

    def _statements(self) -> None:
        tokens, ended, open_ifs = self._tokens, False, 0
        while (token := tokens.take(END, "name", "[", *_ENDS)).kind != END:
            if token.kind in _ENDS:
                continue
            if token.text == "function" and not self._variables and not self.name:
                self._header()
            elif token.text in ("else", "end") and open_ifs:
                open_ifs -= 1
                if token.text == "else":
                    self._skip_to("end")
            elif token.text in ("end", "endfunction", "return"):
                ended = True
            elif ended:
                raise tokens.refuse(token)
            elif token.text == "if":
                condition = self._arithmetic.array(self._arithmetic.expression(), token)
                open_ifs += bool(condition.size and condition.all()) or self._skip_to("else", "end") == "else"
            else:
                self._assignment(token)
                tokens.take(*_ENDS)
        if open_ifs:
            raise tokens.refuse(token, "an 'if' has no 'end'")

    def _skip_to(self, *words: str) -> str:
        """Passes over a branch that is not taken."""
        blocks = brackets = 0
        while (token := self._tokens.take()).kind != END and token.text != "elseif":
            brackets += (token.kind in ("(", "[", "{")) - (token.kind in (")", "]", "}"))
            if not brackets:
                if not blocks and token.text in words:
                    return token.text
                blocks += (token.text in _BLOCKS) - (token.text == "end")
        raise self._tokens.refuse(token, "an 'if' has no 'end'" if token.kind == END else None)

    def _header(self) -> None:
        tokens = [self._tokens.take()]
        while tokens[-1].kind in ("name", "=", "[", "]", ",", "(", ")"):
            tokens.append(self._tokens.take())
        words = [token.text for token in tokens if token.kind in ("name", "=")]
        if tokens[-1].kind not in ("\n", ";") or words[-2:-1] != ["="] or len(words) < 3:
            raise self._tokens.refuse(tokens[-1])
        self.name, self.prefix = words[-1], f"{words[0]}." if len(words) == 3 else ""

    def _assignment(self, token: Token) -> None:
        tokens = self._tokens
        if token.text == "define_constants":
            for indices in _INDICES.values():
                self._variables |= {name: np.array([[float(number)]]) for name, number in indices.items()}
        elif token.kind == "[":
            self._column_numbers()
        elif token.text in self._variables and tokens.skip("("):
            self._set_cells(token)
        elif tokens.skip("=") and f"{token.text}." != self.prefix:
            column_names, tokens.column_names = tokens.column_names, []
            value = self._arithmetic.expression()
            is_mask = isinstance(value, np.ndarray) and value.dtype == bool and "." not in token.text
            self._variables[token.text] = value if is_mask else _as_field(value, token.line, column_names)
        else:
            raise tokens.refuse(token)

    def _column_numbers(self) -> None:
        """`[PQ, PV, ...] = idx_bus`. As in MATLAB, the order counts and the names do not."""
        names = []
        while (token := self._tokens.take("name", "~", ",", "]")).kind != "]":
            names += [token.text] * (token.kind != ",")
        self._tokens.take("=")
        function = self._tokens.take("name")
        if len(names) > len(indices := _INDICES.get(function.text, {})):
            raise self._tokens.refuse(function)
        for name, number in zip(names, indices.values(), strict=False):
            self._variables[name] = np.array([[float(number)]])

    def _set_cells(self, token: Token) -> None:
        arithmetic, field = self._arithmetic, self._variables[token.text]
        if not isinstance(field, Field):
            raise self._tokens.refuse(token)
        values = arithmetic.array(field, token)
        cells = arithmetic.cells(values, token)
        self._tokens.take("=")
        new, shape = arithmetic.array(arithmetic.expression(), token), values[cells].shape
        if new.size != 1 and new.shape != shape and not (1 in shape and new.shape == shape[::-1]):
            raise self._tokens.refuse(token, "the two sides differ in size")
        values[cells] = new if new.size == 1 else new.reshape(shape)
        self._variables[token.text] = field._replace(rows=values.tolist())


def _as_field(value: Value, line: int, column_names: list[str]) -> Field:
    if isinstance(value, Field):
        return value._replace(column_names=column_names or value.column_names)
    return Field(line, value.astype(float).tolist() if value.size else [], [line] * len(value), column_names)
