"""How soon `--help` answers, and a finished folder resumes. Run as `python benchmarks/starting.py`."""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandapower as pp
import pandapower.networks as networks

from pandapower_upgrade.cli import main


def cpu_s(code: str, repeats: int = 3) -> float:
    """The least of a few fresh processes."""
    found = []
    for _ in range(repeats):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)
        found.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return min(found)


def timed(call):
    began = time.process_time()
    return call(), time.process_time() - began


def help_against_import() -> None:
    helping, importing = cpu_s("from pandapower_upgrade.cli import main; main(['--help'])"), cpu_s("import pandapower")
    print(f"--help: {helping:.2f} s of CPU, {helping / importing:.3f} of importing pandapower ({importing:.2f} s)")


def resume(grids: int, folder: Path) -> None:
    """One grid is planned, and its files stand for all. Each is read as often as it is named."""
    net, nets = networks.create_kerber_dorfnetz(), folder / "nets"
    pp.upgrade.create_scenario(net, "heat pumps", load=1.5)
    nets.mkdir()
    pp.to_json(net, str(first := nets / "0.json"))
    command = ["plan-many", str(nets), "--no-progress", "--out", str(folder / "command")]
    measures = pp.upgrade.plan_many(nets, folder / "call", progress=False).measures.item()
    main(command)
    _, reading = timed(lambda: pp.from_json(str(first)))
    for number in range(1, grids):
        os.link(first, nets / f"{number}.json")
        for plans in (folder / "call", folder / "command"):
            shutil.copy(plans / "0-plan.json", plans / f"{number}-plan.json")
    table, by_call = timed(lambda: pp.upgrade.plan_many(nets, folder / "call"))
    assert table.resumed.all()
    del table
    _, by_command = timed(lambda: main(command))
    print(f"{grids:,} grids of {len(net.bus)} buses and {first.stat().st_size / 1000:.0f} kB, {measures} measures each")
    for name, seconds in (("plan_many", by_call), ("plan-many", by_command)):
        print(f"{name} resumes in {seconds:.1f} s of CPU, {seconds / grids / reading:.4f} of reading each net")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", type=int, default=10_000)
    help_against_import()
    with tempfile.TemporaryDirectory() as made:
        resume(parser.parse_args().grids, Path(made))
