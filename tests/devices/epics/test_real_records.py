"""Alarms, processing, completion and array limits, against the records and the server of EPICS base."""

import json
import math
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import pytest
from support.cli import run_cli
from support.epics import until, write_changed

from libs_bluesky.devices import load_instrument
from libs_bluesky.devices.epics.build import building
from libs_bluesky.devices.epics.ca import Connection, Refused, clock_offset, read_together
from libs_bluesky.errors import DeviceError
from libs_bluesky.sim.ioc.server import _free_port

# Not imported: pyepics would then load its libca.
pytestmark = pytest.mark.skipif(find_spec("epicscorelibs") is None, reason="needs epicscorelibs")

EXAMPLE = Path(__file__).parents[3] / "examples" / "instruments" / "camera_dg645.toml"
SERVE = "import sys; from epicscorelibs.ioc import start_ioc; start_ioc(sys.argv[1]); sys.stdin.read()"
STATES = ["ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV", "EI"]


def menu(*choices):
    return {f"{state}ST": choice for state, choice in zip(STATES, choices, strict=False)}


def generator_menu(name, kind, value, *choices):
    """A setting that only the instrument holds, a setpoint, and a readback that asks when it is processed."""
    return {
        f"panel:{name}": ("longout", {"VAL": value, "PINI": "YES"}),
        f"dg1:{name}{kind}O": (
            "mbbo",
            {"OUT": f"LAB:panel:{name} PP", "FLNK": f"LAB:dg1:{name}{kind}I", **menu(*choices)},
        ),
        f"dg1:{name}{kind}I": ("mbbi", {"INP": f"LAB:panel:{name} MS", "PINI": "RUNNING", **menu(*choices)}),
    }


def generator_delay(channel, seconds):
    """As in delaygen, a readback is copied to its setpoint while the record behind that is disabled."""
    name = f"LAB:dg1:{channel}Delay"
    # A panel value above 1 s stands for an exchange that fails.
    panel = {"VAL": seconds, "PINI": "YES", "HIHI": 1, "HHSV": "INVALID"}
    steps = {"DOL1": 1, "LNK1": f"{name}WriteAO.DISA", "DOL2": f"{name}AI", "LNK2": f"{name}AO PP"}
    return {
        f"panel:{channel}": ("ao", panel),
        f"dg1:{channel}DelayAO": ("ao", {"OUT": f"{name}WriteAO PP"}),
        f"dg1:{channel}DelayWriteAO": ("ao", {"OUT": f"LAB:panel:{channel} PP", "FLNK": f"{name}AI"}),
        f"dg1:{channel}DelayAI": (
            "ai",
            {"INP": f"LAB:panel:{channel} MS", "PINI": "RUNNING", "FLNK": f"{name}Copy"},
        ),
        f"dg1:{channel}DelayCopy": ("seq", steps | {"DOL3": 0, "LNK3": f"{name}WriteAO.DISA", "DLY3": 0.02}),
    }


RECORDS = {
    **generator_delay("A", 5e-7),
    **generator_delay("B", 5e-8),
    **generator_menu("AReference", "M", 0, "T0", "A", "B"),
    **generator_menu("BReference", "M", 1, "T0", "A", "B"),
    **generator_menu("TriggerSource", "M", 1, "Internal", "Ext rising edge", "Single shot"),
    **generator_menu("BurstMode", "B", 0, "Disable", "Enable"),
    **generator_menu("ABOutputPolarity", "B", 1, "NEG", "POS"),
    **{f"cam1:{name}Size{axis}_RBV": ("longin", {"VAL": 128}) for name in ("", "Max") for axis in "XY"},
    **{f"cam1:{name}{axis}_RBV": ("longin", {"VAL": 1}) for name in ("Bin", "Min") for axis in "XY"},
    "cam1:ImageMode": ("mbbo", menu("Single", "Multiple")),
    "cam1:TriggerMode": ("mbbo", menu("Internal", "External")),
    "cam1:DataType_RBV": ("mbbi", menu("UInt16")),
    "cam1:DetectorState_RBV": ("mbbi", menu("Idle", "Disconnected") | {"ONSV": "INVALID"}),
    "cam1:Model_RBV": ("stringin", {"VAL": "Soft"}),
    "image1:ArrayData": ("waveform", {"FTVL": "SHORT", "NELM": 128 * 128}),
    "shutter": ("bo", {"ZNAM": "Closed", "ONAM": "Open", "OSV": "MAJOR", "OUT": "LAB:blade.A PP"}),
    "blade": ("calcout", {"CALC": "A", "ODLY": 0.05, "OUT": "LAB:shutter_RBV PP"}),
    "shutter_RBV": ("bi", {"ZNAM": "Closed", "ONAM": "Open"}),
    "energy": ("ai", {"EGU": "mJ", "HIHI": 1000, "HHSV": "INVALID"}),
    "broken": ("ao", {"OUT": "LAB:locked.NAME"}),
    "locked": ("ai", {"DISP": 1}),
    "name": ("waveform", {"FTVL": "CHAR", "NELM": 256}),
    "slow": ("calcout", {"CALC": "A", "ODLY": 0.3, "OUT": "LAB:done PP"}),
    "done": ("ao", {}),
}
CHANGES = {
    "aperture": {"kind": "none"},
    "camera.hdf5": None,
    "camera.first_pixel": 1,
    "gate.time_zero": "0 ns",
    "sample_stage": None,
    "shutter": {"record": "LAB:shutter", "readback": "LAB:shutter_RBV", "open": "Open", "closed": "Closed"},
    "records": {"energy": "LAB:energy"},
}


class Base:
    """The example's rig, as soft records in a child process."""

    def __init__(self, folder, **environment):
        self.port = port = _free_port(0)
        changes = CHANGES | {"channel_access.addresses": [f"127.0.0.1:{port}"]}
        self.path = write_changed(folder / "rig.toml", EXAMPLE.read_text(encoding="utf-8"), changes)
        with building(self.path) as (instrument, connection), instrument:
            needed = [name[4:] for name, record in connection.records.items() if not record.optional]
        records = {name: ("longout", {}) for name in needed if "." not in name} | RECORDS
        (folder / "rig.db").write_text(
            "".join(
                f'record({kind}, "LAB:{name}") {{\n'
                + "".join(f'  field({field}, "{value}")\n' for field, value in fields.items())
                + "}\n"
                for name, (kind, fields) in records.items()
            )
        )
        environment = (
            os.environ | environment | {"EPICS_CA_SERVER_PORT": str(port), "EPICS_CAS_SERVER_PORT": str(port)}
        )
        command = [sys.executable, "-c", SERVE, folder / "rig.db"]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, env=environment)
        self.connection = Connection([f"127.0.0.1:{port}"], 60)

    def __enter__(self):
        self["done"].get()
        return self

    def __exit__(self, *_):
        self.connection.close()
        self.process.kill()
        self.process.communicate()

    def __getitem__(self, name):
        return self.connection.record(f"LAB:{name}", "test")

    def check(self):
        done = run_cli("check", "--instrument", self.path, "--json")
        return done.status, {each["device"]: each for each in json.loads(done.out)}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    with Base(tmp_path_factory.mktemp("base")) as base:
        yield base


@pytest.fixture
def rig(base):
    with load_instrument(base.path) as rig:
        yield rig


def test_check_excuses_undefined_records_and_an_old_plugin_and_reports_invalid_ones(base):
    # Base also has UDP sockets on other ports, which only send.
    sockets = psutil.Process(base.process.pid).net_connections()
    assert {each.laddr.ip for each in sockets if each.laddr.port == base.port} == {"127.0.0.1"}
    assert base["image1:ArrayData"].read(count=1).alarm == "INVALID, UDF"
    status, devices = base.check()
    assert (status, devices["shutter"]["state"]) == (0, ["closed"])
    assert "as its IOC last asked" in devices["iccd_gate"]["state"][0]
    base["cam1:DetectorState_RBV"].send(1)
    try:
        until(lambda: base["cam1:DetectorState_RBV"].read().value)
        status, devices = base.check()
    finally:
        base["cam1:DetectorState_RBV"].put(0)
    problem = "LAB:cam1:DetectorState_RBV is in alarm (INVALID, STATE), so it cannot be trusted."
    assert (status, devices["iccd"]["problems"]) == (1, [problem])


def test_check_finds_an_ioc_that_will_not_send_a_whole_frame(tmp_path):
    with Base(tmp_path, EPICS_CA_AUTO_ARRAY_BYTES="NO", EPICS_CA_MAX_ARRAY_BYTES="16384") as base:
        status, devices = base.check()
    assert status == 1
    assert "raise EPICS_CA_MAX_ARRAY_BYTES in the IOC" in devices["iccd"]["problems"][0]


def test_a_delay_generator_is_asked_before_it_is_believed(base, rig):
    gate = rig.iccd.gate
    # Together, so that one's readback is processed while the other is being written.
    for delay in (100, 200, 300):
        for status in [gate.delay.set(delay), gate.width.set(delay / 10)]:
            status.wait(60)
        assert [base[f"panel:{channel}"].get() * 1e9 for channel in "AB"] == pytest.approx(
            [delay, delay / 10]
        )
    base["panel:A"].put(8e-7)
    assert base["dg1:ADelayAI"].get() == pytest.approx(3e-7)
    assert gate.delay.get() == 800
    base["panel:A"].put(2.0)
    with pytest.raises(DeviceError, match=r"ADelayAI is in alarm \(INVALID, LINK\)"):
        gate.delay.get()
    base["panel:A"].put(5e-7)
    base["panel:ABOutputPolarity"].put(0)
    with pytest.raises(DeviceError, match="ABOutputPolarityBI is NEG"):
        gate.prepare()
    base["panel:ABOutputPolarity"].put(1)
    gate.prepare()


def test_a_write_ends_when_its_processing_has_and_a_failure_is_told(base):
    base["slow.A"].put(7)
    assert base["done"].get() == 7
    with pytest.raises(Refused, match="refused 3 for LAB:broken"):
        base["broken"].put(3)
    with pytest.raises(DeviceError, match="LAB:locked failed"):
        base["locked"].put(3)


def test_texts_arrays_and_times_come_through(base):
    for text in ("C:\\Daten\\größe\\" + "x" * 100, "", "a"):
        base["name"].put(text)
        assert base["name"].text() == text
    model, data = read_together([base["cam1:Model_RBV"], base["image1:ArrayData"]], count=5)
    assert (model.text, data.value.dtype, data.value.size) == ("Soft", np.int16, 5)
    assert clock_offset(base["done"]) == 0
    assert base["done"].stamp() == pytest.approx(time.time(), abs=60)


def test_a_shutter_whose_open_state_is_an_alarm_is_not_taken_for_refusing(base, rig):
    rig.shutter.open()
    assert base["shutter_RBV"].text() == "Open"
    rig.shutter.close()
    assert base["shutter_RBV"].text() == "Closed"


def test_a_meter_gives_each_value_and_nan_while_it_is_invalid(base, rig):
    (meter,), seen = rig.records, []
    base["energy"].put(1)
    meter.subscribe(lambda value, **_: seen.append(value))
    until(lambda: seen)
    meter.catch_up()
    seen.clear()
    for count, value in enumerate((50.5, 2000, 49.5), 1):
        base["energy"].put(value)
        until(lambda count=count: len(seen) == count)
    assert seen == pytest.approx([50.5, math.nan, 49.5], nan_ok=True)
    assert meter.describe()["energy"]["units"] == "mJ"
