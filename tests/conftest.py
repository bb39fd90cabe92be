import gc
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor

import pytest
import shortcuts

pytest.register_assert_rewrite("judge")


def pytest_generate_tests(metafunc):
    """A test with a `seed` argument runs on the seeds of its `seeds` marker. SEED_FACTOR=20 widens that for a soak."""
    if marker := metafunc.definition.get_closest_marker("seeds"):
        metafunc.parametrize("seed", range(marker.args[0] * int(os.environ.get("SEED_FACTOR", 1))))


def pytest_configure(config):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell turns Ctrl-C off for jobs in the background
    config.addinivalue_line("markers", "seeds(count): run the test for that many seeds")
    shortcuts.install()


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all that was imported
    gc.set_threshold(20_000)


@pytest.fixture
def feeder():
    from nets import lv_feeder

    return lv_feeder()


@pytest.fixture(scope="session")
def processes():
    """Shared, since each new process takes seconds to import pandapower."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool
