import gc
import os
import signal
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Set before anything loads Channel Access, which broadcasts by default. Child processes inherit these.
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    MPLBACKEND="Agg",
    LIBS_BLUESKY_CACHE="off",
    # The tests already run in parallel.
    OPENBLAS_NUM_THREADS="1",
)
# Otherwise each of the many child processes compiles the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A shell starts a background job with Ctrl-C ignored, and the scans that tests interrupt would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
# A full collection goes through all that Tiled, Bluesky and SciPy have imported, so let it be rare.
gc.set_threshold(50_000, 10, 10)

# Started first, so that no worker is left alone with one of them at the end.
LONGEST_FILES = (
    "store/catalog/test_server.py",
    "store/catalog/test_catalog.py",
    "devices/epics/test_failures.py",
    "cli/test_window.py",
    "plans/test_endings.py",
    "store/journal/test_nothing_lost.py",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    places = {Path(__file__).parent / name: place for place, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.path, len(places)))


@pytest.fixture(autouse=True)
def _keep_out_of_the_users_store(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("LIBS_BLUESKY_STORE", str(tmp_path_factory.getbasetemp() / f"store-{uuid.uuid4()}"))


@pytest.fixture(scope="session")
def test_data():
    """The folder that holds ``reference``, ``samples`` and ``hardware``."""
    folder = os.environ.get("LIBS_BLUESKY_TEST_DATA")
    if not folder:
        pytest.skip("LIBS_BLUESKY_TEST_DATA is not set")
    return Path(folder)
