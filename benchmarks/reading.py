"""Reading a profile file takes time in proportion to its size. Run as `python benchmarks/reading.py`."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import pandapower_upgrade  # noqa: F401

LOADS = 200


def seconds_to_read(rows: int, path: Path) -> float:
    net = pp.create_empty_network()
    pp.create_loads(net, pp.create_buses(net, LOADS, 0.4), p_mw=0)
    times = pd.date_range("2030-01-01", periods=rows, freq="15min").strftime("%d.%m.%Y %H:%M")
    values = np.random.default_rng(0).uniform(0, 30, (rows, LOADS)).round(2)
    frame = pd.DataFrame(values, times.rename("time"), [f"load {k} [kW]" for k in range(LOADS)])
    frame.to_csv(path, sep=";", decimal=",")
    began = time.process_time()
    pp.upgrade.create_scenarios_from_file(net, path)
    return time.process_time() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for rows in (2_190, 8_760, 35_040):
            seconds = seconds_to_read(rows, Path(folder) / "meters.csv")
            print(
                f"{rows:>7,} rows x {LOADS}: {seconds:5.2f} s of CPU, {1e9 * seconds / rows / LOADS:4.0f} ns per cell"
            )
