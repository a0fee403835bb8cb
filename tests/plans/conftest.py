import pytest
from bluesky import RunEngine
from support.rig import ScriptedDriver

from libs_bluesky.sim import simulated_instrument


@pytest.fixture
def RE():
    engine = RunEngine({})
    yield engine
    if engine.state == "paused":
        engine.halt()


@pytest.fixture
def rig():
    return simulated_instrument("sim", seed=0, pixels=48)


@pytest.fixture
def driver(rig):
    return ScriptedDriver(rig.iccd)
