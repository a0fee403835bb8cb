import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support.rig import run

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:bluesky_queueserver")

STARTUP = Path(__file__).parents[2] / "examples" / "queueserver_startup.py"
# What the console script qserver-list-plans-devices runs.
LIST = (
    "import sys; from importlib.metadata import entry_points;"
    "sys.exit(entry_points(group='console_scripts')['qserver-list-plans-devices'].load()())"
)


@pytest.fixture(scope="module")
def listing(tmp_path_factory):
    folder = tmp_path_factory.mktemp("queueserver")
    command = [sys.executable, "-c", LIST, "--startup-script", STARTUP, "--file-dir", folder]
    subprocess.run(command, check=True, env=os.environ | {"LIBS_BLUESKY_STORE": str(folder / "store")})
    return yaml.safe_load((folder / "existing_plans_and_devices.yaml").read_text(encoding="utf-8"))


def test_its_own_tool_lists_the_plans_and_devices(listing):
    plans, devices = listing["existing_plans"], listing["existing_devices"]
    assert plans.keys() == {
        "gate_sweep",
        "aperture_grid",
        "window_sweep",
        "self_exposing_sweep",
        "count",
        "scan",
    }
    assert devices.keys() == {"iccd", "aperture", "spectrometer"}
    assert devices["iccd"]["components"]["gate"]["components"]["delay"]["is_movable"]
    assert "ns" in plans["gate_sweep"]["parameters"][1]["description"]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("gate_sweep", {"width": 20, "shuffle": True, "md": {"sample": "brass"}}),
        ("aperture_grid", {"openings": [{"diameter": 60}], "width": [10, 20]}),
        ("self_exposing_sweep", {"target": 0.4, "openings": [20, 100]}),
    ],
)
def test_a_queued_item_becomes_a_plan_that_runs(listing, RE, rig, name, arguments):
    from bluesky_queueserver.manager.profile_ops import prepare_plan

    from libs_bluesky import plans

    prepared = prepare_plan(
        {"name": name, "args": [["iccd", "aperture"], [500, 900]], "kwargs": arguments, "user_group": "all"},
        plans_in_nspace={name: getattr(plans, name)},
        devices_in_nspace={device.name: device for device in rig},
        allowed_plans={"all": listing["existing_plans"]},
        allowed_devices={"all": listing["existing_devices"]},
    )
    documents = run(RE, prepared["callable"](*prepared["args"], **prepared["kwargs"]))
    assert sorted(documents.column("iccd_gate_delay")) == [500, 900]
