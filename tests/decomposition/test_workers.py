"""The plan does not depend on who does the work."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from nets import double_each_line, lv_feeder

from pandapower_upgrade.decomposition.workers import Workers


@pytest.fixture(scope="module")
def net():
    net = lv_feeder()
    double_each_line(net)
    loads = pd.DataFrame(np.random.default_rng(0).uniform(0.012, 0.026, (6, 3)))
    pp.upgrade.create_scenarios(net, {("load", "p_mw"): loads})
    return net


def assert_same(plan, expected):
    assert (plan.status, plan.lower_bound) == ("optimal", expected.lower_bound)
    pd.testing.assert_frame_equal(plan.selected, expected.selected)


class CountsArrivals:
    arrivals = 0

    def __reduce__(self):
        return _arrive, ()


def _arrive():
    CountsArrivals.arrivals += 1
    return CountsArrivals()


def _arrivals(shared, item):
    return item, shared.arrivals


def test_threads_and_spawned_processes_give_the_same_plan_and_get_the_grid_once(net, processes):
    def local_policy(net):  # like one from a notebook, plain pickle could not send it
        pp.runpp(net, numba=False)

    expected = pp.upgrade.plan(net, method="benders")
    with ThreadPoolExecutor(2) as threads:
        assert_same(pp.upgrade.plan(net, method="benders", executor=threads), expected)
    assert_same(pp.upgrade.plan(net, method="benders", executor=processes), expected)
    assert_same(pp.upgrade.plan(net, policy=local_policy, executor=processes), expected)
    workers = Workers(processes, CountsArrivals())
    for _ in range(3):
        assert workers.map(_arrivals, range(9)) == [(item, 1) for item in range(9)]


def test_dask_gives_the_same_plan_though_a_worker_is_killed(net, tmp_path):
    coordinator, marker = os.getpid(), tmp_path / "killed"

    def dies_once(net):
        if os.getpid() != coordinator and net.line.parallel.max() > 1:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        pp.runpp(net, numba=False)

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        plan = pp.upgrade.plan(net, policy=dies_once, executor=client)
    assert marker.exists()
    assert_same(plan, pp.upgrade.plan(net))


class Task(NamedTuple):
    function: object
    cases: list


def _echo(shared, item):
    return repr(item)


def test_dask_passes_items_as_they_are_and_its_loss_is_a_solver_error(tmp_path):
    items = [(len, "abc"), Task(len, [1, (sum, [2])])]
    with Client(
        processes=False,
        n_workers=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        local_directory=tmp_path,
    ) as client:
        assert Workers(client, "shared").map(_echo, items) == [repr(item) for item in items]
        workers = Workers(client, "shared")
        workers.map(_echo, items)
        client.cancel(workers._dask_payload)
        with pytest.raises(pp.upgrade.SolverError, match="executor broke down"):
            workers.map(_echo, items)


def test_what_is_no_executor_is_refused(net):
    with pytest.raises(pp.upgrade.InputError, match="executor"):
        pp.upgrade.plan(net, executor=4)
