import pytest
from support.epics import Bench


@pytest.fixture
def bench(tmp_path, monkeypatch):
    # Each provoked failure waits these out, and the simulated records do not trail that far.
    monkeypatch.setattr("libs_bluesky.devices.epics.transfers._FRAME_LAG", 0.5)
    monkeypatch.setattr("libs_bluesky.devices.epics.ca.connection._SETTLING", 0.7)
    with Bench(tmp_path) as bench:
        yield bench
