"""The examples in the README and the docs, and the tutorials, all run. The API page and troubleshooting stay true."""

import ast
import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import pandapower_upgrade
from pandapower_upgrade.cli import main

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# A block of code, and the block of its output if one follows.
EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(name, capsys, with_commands=False):
    namespace = {"__name__": "example"}
    for language, code, shown in EXAMPLE.findall(PAGES[name]):
        if language == "python":
            exec(compile(code, name, "exec"), namespace)
        elif with_commands:
            for line in code.splitlines():
                main(shlex.split(line)[1:])
        else:
            continue
        printed = " ".join(capsys.readouterr().out.split())
        for passage in shown.split("..."):
            assert " ".join(passage.split()) in printed


@pytest.mark.parametrize("name", [n for n, text in PAGES.items() if "```python" in text and n != "quickstart.md"])
def test_examples_run_and_print_what_the_page_shows(name, capsys):
    follow(name, capsys)


def test_the_quick_start_works_with_the_files_that_it_shows(capsys):
    files = PAGES["quickstart.md"].split("\n## ")[2]
    header, *rows = ([cell.strip() for cell in row.split("|")] for row in re.findall(r"^\| (.*)\|$", files, re.M))
    pd.DataFrame(rows, columns=header).to_excel("prices.xlsx", index=False)
    Path("meters.csv").write_text(re.findall(r"```text\n(.*?)```", files, re.DOTALL)[0])
    follow("quickstart.md", capsys, with_commands=True)
    written = re.findall(r"^\| `(grid-.+?)`", PAGES["quickstart.md"], re.M)
    assert sorted(written) == sorted(path.name for path in Path("results").iterdir())


def displayed(value):
    """What Jupyter would show. A kernel for each notebook would spend most of its time on imports."""
    rich = [getattr(value, name)() for name in ("_repr_html_", "_repr_png_") if hasattr(value, name)]
    return [] if value is None else [repr(value), *rich]


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_tutorial_runs(path, capsys):
    namespace, shown = {"__name__": "example"}, []
    for number, cell in enumerate(json.loads(path.read_text("utf-8"))["cells"]):
        if cell["cell_type"] == "code":
            code, where = ast.parse("".join(cell["source"])), f"{path.name}, cell {number}"
            last = code.body.pop().value if isinstance(code.body[-1], ast.Expr) else None
            exec(compile(code, where, "exec"), namespace)
            if last:
                shown += displayed(eval(compile(ast.Expression(last), where, "eval"), namespace))
    assert shown or capsys.readouterr().out


def test_the_api_page_lists_each_public_name_once():
    assert sorted(re.findall(r"^- `(\w+)`", PAGES["api.md"], re.M)) == sorted(pandapower_upgrade.__all__)


def test_troubleshooting_quotes_real_messages():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("pandapower_upgrade/**/*.py"))
    quotes = re.findall(r'^\| "(.+?)" \|', PAGES["troubleshooting.md"], re.M)
    assert quotes
    assert [part for quote in quotes for part in quote.split(" … ") if part not in source] == []
