"""A simulated IOC in this process, and devices that reach it through libca."""

import json
import select
import threading
import time
import tomllib
from contextlib import ExitStack

import pytest
from bluesky import RunEngine
from support.rig import Documents

from libs_bluesky import open_store
from libs_bluesky.devices import load_instrument
from libs_bluesky.errors import DeviceError
from libs_bluesky.plans import gate_sweep
from libs_bluesky.sim.ioc import SimulatedIOC
from libs_bluesky.sim.ioc.server import PREFIX

DRIVERS = ("lightfield", "istar", "dg645")
every_driver = pytest.mark.parametrize("driver", DRIVERS)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def write_changed(path, text, changes):
    """Write an instrument file with some dotted keys changed; None removes one."""
    tables = tomllib.loads(text)
    for dotted, value in changes.items():
        *parents, key = dotted.split(".")
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
        table[key] = value
        if value is None:
            del table[key]
    path.write_text("".join(f"{name} = {toml(table)}\n" for name, table in tables.items()), encoding="utf-8")
    return path


class Bench(ExitStack):
    """Names of records are given without the IOC's prefix."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.RE = folder, RunEngine({})
        self.store = self.enter_context(open_store(folder / "store"))
        self.RE.subscribe(self.store.write)

    def serve(self, driver, changes=None, **options):
        self.options = {"driver": driver, "pixels": 24, "seed": 1, "folder": self.folder / "frames"} | options
        self.ioc = self.enter_context(SimulatedIOC(**self.options))
        self.path = write_changed(self.folder / "rig.toml", self.ioc.instrument_file(), changes or {})
        return self.ioc

    def load(self):
        self.rig = load_instrument(self.path)
        # Before the IOC stops, or an armed camera would wait for it.
        self.callback(self.rig.close)
        return self.rig

    def start(self, driver, changes=None, **options):
        return self.serve(driver, changes, **options), self.load()

    def restart_ioc(self):
        self.ioc.stop()
        self.ioc = self.enter_context(SimulatedIOC(**self.options, port=self.ioc.server.port))
        return self.ioc

    def reboot_ioc(self):
        """Restart as after a power cut: a client learns that its circuit is dead only by using it."""

        def reset_when_used(connection):
            with connection:
                select.select([connection], [], [])

        circuits = list(self.ioc.server.context.circuits)
        held = [circuit.client.writer.get_extra_info("socket").dup() for circuit in circuits]
        assert held
        self.restart_ioc()
        for connection in held:
            threading.Thread(target=reset_when_used, args=[connection], daemon=True).start()
        return self.ioc

    def __getitem__(self, name):
        return self.ioc.database[PREFIX + name]

    def put(self, name, value, wait=True):
        """Write as another client."""
        done = self.ioc.server.submit(self.ioc.database.put(PREFIX + name, value))
        if wait:
            done.result(60)

    def post(self, name, value):
        self.ioc.server.submit(self.ioc.database.post(PREFIX + name, value)).result(60)

    def set_alarm(self, name, status):
        self.ioc.server.submit(self.ioc.database.set_alarm(PREFIX + name, status)).result(60)

    def refuse(self, *names):
        self.ioc.database.refusing = {PREFIX + name for name in names}

    def writes(self):
        return [(name.removeprefix(PREFIX), value) for name, value in list(self.ioc.database.writes)]

    def sweep(self, delays=(500, 700, 900), **arguments):
        return gate_sweep(self.rig, list(delays), **{"darks": 0, "gain": 10} | arguments)

    def run(self, plan=None, after_first_frame=None):
        self.documents = documents = Documents()
        pending = [after_first_frame] if after_first_frame else []

        def watch(name, doc):
            if pending and name == "event" and documents.events():
                pending.pop()()

        self.RE(plan or self.sweep(), [documents, watch])
        return documents

    def fails(self, message, after_first_frame, plan=None):
        """Check that a scan fails soon with ``message``, and that its first frame is stored."""
        began = time.monotonic()
        with pytest.raises(DeviceError, match=message):
            self.run(plan, after_first_frame)
        assert time.monotonic() - began < 60
        stored = self.store.summary(self.documents.start["uid"])
        assert (stored.status, stored.frames) == ("fail", 1)

    def works(self):
        """Check that the next scan is sound."""
        frames = self.run(self.sweep([600]))
        assert frames.column("iccd_gate_delay").tolist() == [600]
        assert frames.column("iccd_peak")[0] > 1000
        assert self.ioc.scene.shots[-1].exposure.delay == pytest.approx(600)
        assert self.ioc.camera.safe


def record_frames(ioc):
    """Return a list that grows by each frame that the sensor gives."""
    frames, expose = [], ioc.scene.expose

    def recording(exposure):
        frames.append(expose(exposure))
        return frames[-1]

    ioc.scene.expose = recording
    return frames


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
