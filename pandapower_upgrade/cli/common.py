"""What the commands share: reading the inputs, and naming the outputs."""

from __future__ import annotations

import argparse
import hashlib
import logging
import multiprocessing
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any, TextIO

import pandapower as pp

from pandapower_upgrade import cli
from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.io.nets import read_net
from pandapower_upgrade.io.sheet import split_sheet_name
from pandapower_upgrade.io.source import IN_ANSWER, NOTES
from pandapower_upgrade.io.writing import make_folder, printable, refuse_to_replace, write_atomically
from pandapower_upgrade.tables import schema
from pandapower_upgrade.tables.inverters import give_all_a_curve

Options = argparse.Namespace
SCHEDULER_TIMEOUT_S = 10


class Exit(IntEnum):
    DONE = 0
    NO_PLAN = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    FAILED = 4
    INTERRUPTED = cli.INTERRUPTED

    @classmethod
    def of(cls, status: str) -> Exit:
        """For the status of a plan, or of a row of `plan_many`."""
        known = {"infeasible": cls.NO_PLAN, "invalid": cls.BAD_INPUT, "failed": cls.FAILED}
        return cls.DONE if status in ("optimal", "feasible") else known.get(status, cls.UNDECIDED)


def say(text: Any, stream: TextIO | None = None) -> None:
    """Print what any terminal can show. A reader that has gone, as `head` does, must not cost the files."""
    stream = stream or sys.stdout
    lines, encoding = "\n".join(map(printable, str(text).split("\n"))), stream.encoding or "utf-8"
    try:
        print(lines.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """Prints what the readers assume, and keeps it for the report. The answer has the notes that stay on the net."""
    notes: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if not hasattr(record, IN_ANSWER):
            notes.append(record.getMessage())
            say(f"Note: {notes[-1]}", sys.stderr)
        return False

    NOTES.addFilter(keep)
    try:
        yield notes
    finally:
        NOTES.removeFilter(keep)


def keywords(options: Options, *names: str) -> dict[str, Any]:
    """Those of a search, and the named ones. A flag has the name of its keyword."""
    return {name: getattr(options, name) for name in (*names, "gap", "time_limit_s", "progress")}


def load_net(options: Options) -> pp.pandapowerNet:
    simbench = "none" if options.profiles or options.customers or options.from_net else options.simbench
    net = read_net(options.net, "later" if "profiles" in options.from_net else simbench)
    if options.voltage:
        low, high = options.voltage
        if not low < high <= 2:
            raise bad_argument("--voltage", "must be two rising values in p.u.", "Write it as --voltage 0.95 1.05")
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = low, high
    for name in ("q_of_u", "cos_phi_of_p"):
        if points := getattr(options, name, None):
            if options.policy == "power_flow":
                raise bad_argument(
                    f"--{name.replace('_', '-')}", "acts only as a controller", "Add --policy controllers"
                )
            give_all_a_curve(net, name, dict(points))
    return net


def add_cases(net: pp.pandapowerNet, options: Options) -> None:
    """The scenarios and the contingencies."""
    _add_scenarios(net, options)
    if options.growth:
        pp.upgrade.grow_scenarios(net, options.growth)
    _add_outages(net, options)


def _add_scenarios(net: pp.pandapowerNet, options: Options) -> None:
    (meters,), (customers,), sources = options.meters or [None], options.customers or [None], options.from_net
    spelling = {"decimal": options.decimal, "encoding": options.encoding}
    if meters and not options.profiles:
        raise bad_argument("--meters", "is for the meters in --profiles", "Name their file, or leave it out")
    if options.profiles or customers or sources:
        note_stored(net, "upgrade_scenario", "scenarios")
    by_customers = [source for source in sources if source in ("standard_profiles", "simultaneity")]
    if options.profiles:
        more = {name: getattr(options, name) for name in ("unit", "dayfirst", "max_missing")}
        unmetered = None if by_customers else customers
        pp.upgrade.create_scenarios_from_file(
            net, options.profiles, meters=meters, customers=unmetered, **more, **spelling
        )
    elif customers and not by_customers:
        pp.upgrade.create_scenarios_from_net(net, customers=customers, **spelling)
    for source in sources:
        pp.upgrade.create_scenarios_from_net(
            net, source, customers=customers if source in by_customers else None, **spelling
        )


def _add_outages(net: pp.pandapowerNet, options: Options) -> None:
    if options.no_stubs and not options.resupply:
        raise bad_argument("--no-stubs", "is for --resupply", "Give that too, or leave it out")
    if not (tables := options.contingencies or ["line", "trafo"] * bool(options.resupply)):
        for name in ("allow_islanding", "outage_scenarios", "outage_voltage", "outage_loading"):
            if getattr(options, name):
                flag = f"--{name.replace('_', '-')}"
                raise bad_argument(flag, "is for the outages of --contingencies", "Name them, or leave it out")
        return
    min_vm_pu, max_vm_pu = options.outage_voltage or (None, None)
    pp.upgrade.create_contingencies(
        net,
        tables,
        min_vm_pu=min_vm_pu,
        max_vm_pu=max_vm_pu,
        max_loading_percent=options.outage_loading,
        allow_islanding=options.allow_islanding,
        resupply=options.resupply or 0,
        allow_stubs=not options.no_stubs,
        scenarios=options.outage_scenarios,
    )


def note_stored(net: pp.pandapowerNet, table: str, what: str) -> None:
    if count := len(schema.table(net, table)):
        NOTES.warning("The net holds %s %s of its own. Those from the files are added to them.", f"{count:,}", what)


@contextmanager
def executor(options: Options) -> Iterator[Any]:
    """None unless the user asked for parallel work."""
    if options.scheduler:
        with _dask_client(options.scheduler) as client:
            yield client
    elif options.workers > 1:
        with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield None


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise bad_argument("--scheduler", "needs Dask", "Install pandapower-upgrade[dask]") from None
    try:
        return Client(address, timeout=SCHEDULER_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise bad_argument("--scheduler", f"no scheduler answers at {address} ({error})", "Check the address") from None


def input_files(options: Options) -> list[Path]:
    named = [
        getattr(options, name, [])
        for name in ("net", "plan", "catalogue", "options", "profiles", "meters", "customers")
    ]
    paths = [split_sheet_name(path)[0] for one in named for path in ([one] if isinstance(one, str) else one)]
    return [Path(path) for path in dict.fromkeys(paths) if os.path.isfile(path)]


def _provenance(options: Options) -> list[str]:
    """Lets a reader of the report tell which files it was made from."""
    notes = []
    for path in input_files(options):
        digest = hashlib.sha256()
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
        notes.append(f"Input: {path.name} (SHA-256 begins with {digest.hexdigest()[:16]}).")
    return notes


def stem(options: Options) -> str:
    return Path(options.net).stem if os.path.exists(options.net) else options.net


def outputs(options: Options, *endings: str) -> list[Path]:
    """The files to be written. Trouble with them shows now, and not after a long search."""
    folder = Path(options.out)
    paths = [folder / f"{stem(options)}-{ending}" for ending in endings]
    refuse_to_replace(paths, input_files(options))
    make_folder(folder, "Choose another --out")
    return paths


def write_net(net: pp.pandapowerNet, path: Path) -> None:
    write_atomically(path, pp.to_json(net))


def write_report(net: pp.pandapowerNet, result: Any, path: Path, options: Options, **more: Any) -> None:
    net["name"], notes = net.name or stem(options), [*_provenance(options), *options.notes]
    pp.upgrade.write_report(net, result, path, title=options.title, notes=notes, **more)


def write_plan(
    net: pp.pandapowerNet, original: pp.pandapowerNet, plan: Any, paths: list[Path], crs: int | None
) -> list[Path]:
    """The measures twice, the plan, and the `original` net with the plan built in. Returns the paths that it wrote."""
    from pandapower_upgrade.report.geojson import has_coordinates

    measures, features, saved, built = paths
    plan.save(saved)
    pp.upgrade.write_measures(net, plan, measures)
    written = [measures, saved]
    if has_coordinates(net):
        pp.upgrade.write_measures(net, plan, features, crs=crs)
        written.insert(1, features)
    elif crs:
        say("Note: the net has no coordinates, so no GeoJSON is written.", sys.stderr)
    if plan._works or plan.partial:
        until = None
        if plan._roadmap is not None and len(plan._roadmap.stages.futures) > 1:
            until = plan._roadmap.stages[0].year
            say(f"Note: {built} has the measures of {until}. The command apply builds those of a future.", sys.stderr)
        plan.apply(original, until)
        write_net(original, built)
        written.append(built)
    for path in paths:
        if path not in written and path.exists():
            say(f"Note: {path} is from an earlier run.", sys.stderr)
    return written


def announce(*paths: Path) -> None:
    say("\n  ".join(["\nWritten:", *map(str, paths)]))
