import subprocess
import sys

from pandapower_upgrade.cli import main


def test_import_attaches_the_namespace_and_loads_nothing_else():
    script = (
        "import sys, pandapower; before = set(sys.modules); import pandapower_upgrade;"
        "print(sorted(set(sys.modules) - before), pandapower.upgrade.__name__)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == "['pandapower_upgrade'] pandapower_upgrade"


def test_help_needs_no_pandapower_and_a_later_import_gets_the_namespace():
    script = (
        "import sys, importlib.util; from pandapower_upgrade.cli import main; main(['--help']); main(['plan', '-h']);"
        "importlib.util.find_spec('pandapower'); print(sorted({'numpy', 'pandapower'} & set(sys.modules)));"
        "import pandapower.networks as pn, pandapower as pp; print(pp.upgrade.list_options(pn.case9()).shape[0])"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "--catalogue" in printed
    assert printed.split()[-2:] == ["[]", "0"]


def test_the_demo_is_optimal(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    assert capsys.readouterr().out.startswith("Optimal")
    assert "<h1>Build " in (tmp_path / "demo-report.html").read_text("utf-8")
