"""Reading a year of meter readings, against `pandas.read_csv` on the same file.

python benchmarks/reading.py [METERS]
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import pandapower_upgrade  # noqa: F401

TIMES = pd.date_range("2030-01-01", periods=35_040, freq="15min", tz="Europe/Berlin")
GERMAN = {"sep": ";", "decimal": ",", "encoding": "cp1252"}
FORMS = {  # the header, a row, the spelling of its time, and what pandas must be told
    "long": ("meter,timestamp,power [kW]", "{meter},{time},{value}", "%Y-%m-%d %H:%M:%S", {}),
    "long, German": (
        "Zählpunkt;Datum;Uhrzeit;Wert;Einheit;Status",
        "{meter};{time};{value};kWh;W",
        "%d.%m.%Y;%H:%M",
        GERMAN,
    ),
    "long, by time": ("time,meter,kW", "{time},{meter},{value}", "%Y-%m-%d %H:%M:%S", {}),
    "wide": (None, None, "%d.%m.%Y %H:%M", GERMAN),
}


def write(path: Path, form: str, meters: list[str]) -> None:
    header, row, spelling, dialect = FORMS[form]
    texts = np.array([f"{k / 1000}".replace(".", dialect.get("decimal", ".")) for k in range(30_000)], dtype=object)
    times, random = TIMES.strftime(spelling).to_numpy(), np.random.default_rng(0)
    with path.open("w", encoding=dialect.get("encoding", "utf-8")) as file:
        file.write((header or ";".join(["Zeit", *(f"{meter} [kW]" for meter in meters)])) + "\n")
        by_meter = row and row.startswith("{meter}")
        for outer in meters if by_meter else times:
            values = random.choice(texts, len(inner := times if by_meter else meters))
            if row is None:
                file.write(";".join([outer, *values]) + "\n")
                continue
            fields = {"meter": outer, "time": "|"} if by_meter else {"meter": "|", "time": outer}
            before, between, after = row.format(value="|", **fields).split("|")
            pairs = map(between.join, zip(inner, values, strict=True))
            file.write(before + f"{after}\n{before}".join(pairs) + f"{after}\n")


def measure(path: Path, form: str, meters: list[str] | None) -> tuple[float, float]:
    """Seconds of CPU, and the process's peak memory in GB. Without meters, pandas reads the file."""
    net, read = pp.create_empty_network(), pp.upgrade.create_scenarios_from_file
    if meters:
        pp.create_loads(net, pp.create_buses(net, len(meters), 0.4), p_mw=0, name=meters)
    began = time.process_time()
    if meters:
        assert len(read(net, path)) == len(TIMES)
    else:
        pd.read_csv(path, **FORMS[form][3])
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    meters = [f"DE{number:011}" for number in range(int(sys.argv[1]) if sys.argv[1:] else 500)]
    with tempfile.TemporaryDirectory() as folder, multiprocessing.Pool(1, maxtasksperchild=1) as pool:
        for form in FORMS:
            write(path := Path(folder) / "meters.csv", form, meters)
            (ours, peak), (theirs, _) = (pool.apply(measure, (path, form, named)) for named in (meters, None))
            size = f"{path.stat().st_size / 1e6:,.0f} MB"
            print(
                f"{form}, {size}: {ours:.1f} s, {ours / theirs:.2f} times pandas.read_csv, in {peak:.2f} GB", flush=True
            )
