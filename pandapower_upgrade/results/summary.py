"""How results print, in a terminal and in a notebook."""

from __future__ import annotations

import textwrap
from html import escape
from typing import NamedTuple

import pandas as pd

from pandapower_upgrade.io.writing import printable
from pandapower_upgrade.tables.years import scenario_label
from pandapower_upgrade.wording import amount as amount
from pandapower_upgrade.wording import counted as counted
from pandapower_upgrade.wording import rounded_down as rounded_down

MAX_ROWS = 60
WIDTH = 118
MAX_OUTAGES = 10


class SummaryTable(NamedTuple):
    title: str
    cells: pd.DataFrame  # of text
    remarks: list[str] | None = None  # one below each row
    numeric: tuple[str, ...] = ()  # columns that align right


class Summary(NamedTuple):
    headline: str
    tables: list[SummaryTable]
    notes: list[str]

    def text(self) -> str:
        blocks = [_wrap(self.headline), *map(_as_text, self.tables)]
        if self.notes:
            blocks.append("\n".join(_wrap(note, "- ", "  ") for note in self.notes))
        return "\n\n".join(blocks)

    def html(self) -> str:
        first, _, rest = self.headline.partition("\n")
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        tables = "".join(map(_as_html, self.tables))
        return f"<div><p><b>{escape(first)}</b><br>{escape(rest)}</p>{tables}<ul>{notes}</ul></div>"


def worst_of_each_limit(violations: pd.DataFrame) -> pd.DataFrame:
    ranked = violations.assign(excess=(violations.value - violations.limit).abs())
    ranked = ranked.sort_values(["kind", "excess"], ascending=[True, False], kind="stable")
    return ranked.drop_duplicates(["et", "element", "kind"]).drop(columns="excess")


def scenario_labels(violations: pd.DataFrame) -> list[str]:
    """Each row's scenario, with its year and its future."""
    when = violations.reindex(columns=["scenario", "year", "future"])
    return [scenario_label(name, year, future, quote="") for name, year, future in when.itertuples(index=False)]


def worst_violations(violations: pd.DataFrame, title: str = "The worst case of each limit") -> SummaryTable:
    worst = worst_of_each_limit(violations)
    rows = [
        (
            "the net" if pd.isna(row.et) else f"{row.et} {row.element}",
            row.kind,
            *("" if pd.isna(row.value) else f"{number:.5g}" for number in (row.value, row.limit)),
            scenario,
        )
        for row, scenario in zip(worst.itertuples(), scenario_labels(worst), strict=True)
    ]
    cells = pd.DataFrame(rows, columns=["element", "kind", "value", "limit", "scenario"])
    if "contingency" in worst and worst.contingency.notna().any():
        cells["contingency"] = ["" if pd.isna(name) else str(name) for name in worst.contingency]
    return SummaryTable(title, cells, None, ("value", "limit"))


def ranked_outages(outages: pd.DataFrame) -> pd.DataFrame:
    """As text, those that fail first, and then by their loading."""
    ranked = outages.sort_values(["holds", "loading_percent"], ascending=[True, False], na_position="first")

    def shown(name: str, digits: int) -> list[str]:
        return ["" if pd.isna(value) else f"{value:.{digits}f}" for value in ranked[name]]

    operations = (zip(("open", "close"), pair, strict=True) for pair in zip(ranked.open, ranked.close, strict=True))
    cells = {
        "outage": ranked.contingency.tolist(),
        "holds": ["yes" if holds else "no" for holds in ranked.holds],
        "scenario": ranked.scenario.tolist(),
        "switching": ["; ".join(f"{verb} {what}" for verb, what in own if what) for own in operations],
        "loading_percent": shown("loading_percent", 1),
        "of": ranked.most_loaded.where(ranked.loading_percent.notna(), "no operating point").tolist(),
    }
    return pd.DataFrame(cells | {name: shown(name, 3) for name in ("min_vm_pu", "max_vm_pu", "dark_mw")})


def worst_outages(outages: pd.DataFrame) -> SummaryTable:
    title = "Outages" if len(outages) <= MAX_OUTAGES else f"The worst {MAX_OUTAGES} outages; `.outages` has all"
    numeric = ("loading_percent", "min_vm_pu", "max_vm_pu", "dark_mw")
    return SummaryTable(title, ranked_outages(outages).head(MAX_OUTAGES), None, numeric)


def _wrap(text: str, first: str = "", later: str = "") -> str:
    return "\n".join(
        textwrap.fill(printable(line), WIDTH, initial_indent=first, subsequent_indent=later)
        for line in text.split("\n")
    )


def _as_text(table: SummaryTable) -> str:
    shown = table.cells.head(MAX_ROWS).map(printable)
    widths = {name: max(len(name), shown[name].str.len().max()) for name in shown}

    def line(cells: tuple) -> str:
        aligned = (
            cell.rjust(widths[name]) if name in table.numeric else cell.ljust(widths[name])
            for name, cell in zip(widths, cells, strict=True)
        )
        return "  " + "  ".join(aligned).rstrip()

    lines = [f"{table.title}:", line(tuple(widths))]
    for position, cells in enumerate(shown.itertuples(index=False)):
        lines.append(line(cells))
        if table.remarks:
            lines.append(_wrap(table.remarks[position], " " * 10, " " * 10))
    if hidden := len(table.cells) - len(shown):
        lines.append(f"  ... and {hidden:,} more")
    return "\n".join(lines)


def _as_html(table: SummaryTable) -> str:
    cells = table.cells.assign(reason=table.remarks) if table.remarks else table.cells
    return f"<p>{escape(table.title)}:</p>{cells.to_html(index=False, max_rows=MAX_ROWS, border=0)}"
