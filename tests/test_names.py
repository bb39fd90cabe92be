"""Each class has a name of its own, and `help()` explains each public name."""

import ast
import dataclasses
import doctest
import inspect
import re
from collections import defaultdict
from pathlib import Path

import pytest

import pandapower_upgrade as upgrade

# An argument whose name ends in a unit must spell that unit out, or refer to the one before it.
UNITS = {
    "_m_per_s": "m/s",
    "_mw": "MW",
    "_kw": "kW",
    "_mvar": "Mvar",
    "_mva": "MVA",
    "_kv": "kV",
    "_km": "km",
    "_pu": "p.u.",
    "_percent": "per cent",
    "_years": "years",
    "_s": "econds",
}


def test_no_two_classes_share_a_name():
    files = defaultdict(list)
    for path in Path(upgrade.__file__).parent.rglob("*.py"):
        for name in re.findall(r"^ *class (\w+)[(:]", path.read_text("utf-8"), re.MULTILINE):
            files[name].append(f"{path.parent.name}/{path.name}")
    assert {name: paths for name, paths in files.items() if len(paths) > 1} == {}


def public():
    for name in sorted(set(upgrade.__all__) - {"hookimpl"}):  # that one is pluggy's
        yield name, (found := getattr(upgrade, name))
        for method, function in inspect.getmembers(found, inspect.isfunction) if isinstance(found, type) else ():
            if not method.startswith(("_", "upgrade_")):
                yield f"{name}.{method}", function


def entries(section):
    parts = re.split(r"^    \*{0,2}(\w+): ", section, flags=re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in zip(parts[1::2], parts[2::2], strict=True)}


@pytest.mark.parametrize(("name", "found"), dict(public()).items(), ids=dict(public()))
def test_help_gives_arguments_result_and_example(name, found):
    summary, *parts = re.split(r"^(Args|Attributes|Returns|Raises|Example):$", inspect.getdoc(found), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert summary.strip()
    if isinstance(found, type) and (name in ("Plan", "Bid") or name.endswith(("Result", "Error"))):  # made by us
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        assert {one.name for one in fields if one.name[0] != "_"} <= entries(sections.get("Attributes", "")).keys()
    else:
        signature, arguments = inspect.signature(found), entries(sections.get("Args", ""))
        assert arguments.keys() == signature.parameters.keys() - {"self"}
        for argument, text in arguments.items():
            unit = next((unit for ending, unit in UNITS.items() if argument.endswith(ending)), "")
            assert unit in text or "likewise" in text.lower(), f"{argument} lacks its unit"
        assert ("Returns" in sections) == (inspect.isfunction(found) and signature.return_annotation != "None")
    code = "".join(example.source for example in doctest.DocTestParser().get_examples(sections.get("Example", "")))
    assert "pp.upgrade." in code or f"{name[name.find('.') :]}(" in code
    for call in ast.walk(ast.parse(code)):  # each call in it fits today's signature
        if isinstance(call, ast.Call) and re.fullmatch(r"pp\.upgrade\.\w+", ast.unparse(call.func)):
            keywords = {keyword.arg: None for keyword in call.keywords if keyword.arg}
            inspect.signature(getattr(upgrade, call.func.attr)).bind(*call.args, **keywords)
