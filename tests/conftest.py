import gc
import os
import signal
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from distla._tuning import TUNING

# Worker processes unpickle the helpers that tests send them.
os.environ["PYTHONPATH"] = str(Path(__file__).parent)
# For fixtures that several tests share.
os.environ["_DISTLA_SEED"] = "0"
# The peers' Numba functions take longer to compile than to run on the tests' inputs.
os.environ["NUMBA_DISABLE_JIT"] = "1"
# Under nohup, or in a shell's background, these are ignored, also by the commands that tests stop.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "distla",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("distla")


def pytest_collection_finish():
    gc.freeze()  # or each full collection goes through all that the tests have imported


@pytest.fixture(autouse=True)
def seeded(request, monkeypatch):
    """A job or an estimator without a seed gets one from the test's name, in any process."""
    seed = zlib.crc32(request.node.nodeid.encode()) >> 1
    monkeypatch.setenv("_DISTLA_SEED", str(seed))
    np.random.seed(seed)


@pytest.fixture(scope="session")
def shared_data():
    """Public test files that others wrote, kept beside the checkout."""
    folder = Path(os.environ.get("DISTLA_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public test files are absent: docs/contributing.md says how to get them")
    return folder


@pytest.fixture(scope="module")
def client():
    """Two one-thread worker processes on loopback. It is not the default client.

    It ends with its file: the scheduler's threads would add to the memory that later tests trace.
    """
    from helpers import local_cluster

    with local_cluster() as client:
        yield client


@pytest.fixture
def eager_saves(monkeypatch):
    """Every task saves its result after each block."""
    monkeypatch.setattr(TUNING, "save_seconds", 0)
    monkeypatch.setattr(TUNING, "save_thrift", 0)


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut even a small matrix into many blocks, and each block into several panels."""
    monkeypatch.setattr(TUNING, "least_block_bytes", 512)
    monkeypatch.setattr(TUNING, "panel_bytes", 2048)
    monkeypatch.setattr(TUNING, "panel_rows", 24)
