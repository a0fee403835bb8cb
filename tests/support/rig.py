"""Runs plans on simulated instruments and sorts out their documents."""

import threading

import numpy as np

from libs_bluesky.devices import CameraDriver
from libs_bluesky.devices.threaded import sleep


class Documents:
    """A callback that keeps every (name, document)."""

    def __init__(self):
        self.all = []

    def __call__(self, name, doc):
        self.all.append((name, doc))

    def named(self, name):
        return [doc for kind, doc in self.all if kind == name]

    @property
    def start(self):
        return self.named("start")[-1]

    @property
    def stop(self):
        return self.named("stop")[-1]

    def stream_of(self, event):
        return next(doc["name"] for doc in self.named("descriptor") if doc["uid"] == event["descriptor"])

    def events(self, *streams):
        """Return the data of the events in these streams, by default the primary one."""
        streams = streams or ("primary",)
        return [event["data"] for event in self.named("event") if self.stream_of(event) in streams]

    def column(self, field, *streams):
        return np.array([data[field] for data in self.events(*streams)])


def run(RE, plan, *callbacks):
    documents = Documents()
    RE(plan, [documents, *callbacks])
    return documents


class ScriptedDriver(CameraDriver):
    """Stands between a simulated camera and its interlock, and misbehaves as a test tells it to.

    ``calls`` lists the commands, and ``bursts`` each set-up's count and whether it is dark. Commands named in
    ``failing`` time out. ``before(dark)`` runs before each exposure. ``edit`` changes a lit frame, or loses it
    by returning None.
    """

    def __init__(self, iccd):
        self.real, iccd.interlock.driver = iccd.interlock.driver, self
        self.calls, self.bursts, self.failing = [], [], set()
        self.before, self.edit = lambda dark: None, lambda frame: frame
        self.exposures = 0
        self._actions, self._stopping = [], False

    def before_exposure(self, numbers, action):
        """Call ``action`` before each of these lit exposures, counted from 1."""
        self._actions.append((numbers, action))

    def during_exposure(self, number, action):
        """Start ``action`` in a thread during this lit exposure, which waits to be interrupted."""
        self.before_exposure({number}, lambda: (threading.Thread(target=action).start(), sleep(60)))

    def _pass_on(self, command, *arguments):
        self.calls.append(command)
        if command in self.failing:
            raise TimeoutError("no answer")
        return getattr(self.real, command)(*arguments)

    def readout(self):
        return self.real.readout()

    def longest_burst(self):
        return self.real.longest_burst()

    def arm(self, gain):
        return self._pass_on("arm", gain)

    def disarm(self):
        self._pass_on("disarm")

    def abort(self):
        self._pass_on("abort")

    def set_up(self, count, accumulations, *, dark):
        self.bursts.append((count, dark))

    def cut_short(self):
        self._stopping = True

    def frames(self, count, accumulations, *, dark):
        self._stopping = False
        for _ in range(count):
            if self._stopping:
                return
            self.before(dark)
            self.exposures += not dark
            for numbers, action in self._actions:
                if not dark and self.exposures in numbers:
                    action()
            (frame,) = self.real.frames(1, accumulations, dark=dark)
            if frame := frame if dark else self.edit(frame):
                yield frame


def pause_now(RE):
    """Ask for a pause from the RunEngine's own thread, so that it falls on a known message.

    ``RE.request_pause`` would wait there for itself.
    """
    RE.loop.create_task(RE._request_pause_coro())
