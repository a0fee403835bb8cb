import os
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
    # The tests already run in parallel.
    OPENBLAS_NUM_THREADS="1",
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


@pytest.fixture(autouse=True)
def _keep_out_of_the_users_store(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("LIBS_BLUESKY_STORE", str(tmp_path_factory.mktemp("default") / "store"))


@pytest.fixture(scope="session")
def test_data():
    """The folder that holds ``reference``, ``samples`` and ``hardware``."""
    folder = os.environ.get("LIBS_BLUESKY_TEST_DATA")
    if not folder:
        pytest.skip("LIBS_BLUESKY_TEST_DATA is not set")
    return Path(folder)
