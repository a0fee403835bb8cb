"""Runs plans on simulated instruments and sorts out their documents."""

import threading

import numpy as np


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


def during_exposure(iccd, number, action):
    """Start ``action`` in a thread during the camera's n-th lit exposure, which waits to be interrupted."""
    expose, count = iccd._expose, iter(range(1, 10**6))

    def slow(accumulations, *, dark):
        if not dark and next(count) == number:
            threading.Thread(target=action).start()
            iccd._sleep(60)
        return expose(accumulations, dark=dark)

    iccd._expose = slow
