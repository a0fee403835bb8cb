"""Runs one plan from the command line."""

import contextlib
import sys
import threading
import time
from pathlib import Path
from typing import Any

from bluesky import Msg, RunEngine
from bluesky.preprocessors import msg_mutator
from bluesky.run_engine import TransitionError
from bluesky.utils import DuringTask, RequestAbort, RunEngineInterrupted

from .. import devices
from ..devices.instrument_file.reading import read_rig_or_simulation
from ..devices.instrument_file.sections import SimulationFile
from ..errors import InputError
from ..pipeline import Publisher, attach
from ..shutdown import handled_by
from ..sim import SIMULATED, simulated_instrument
from ..store import Store
from .terminal import note
from .watching import POLL_SECONDS, Watch

# How long an interrupted scan may go on, so that a shot that is already fired is still read out.
# The rig must be safe within a second.
GRACE_SECONDS = 0.5
SWITCH_SECONDS = 0.0005
_REASON = "Interrupted by the user."


def open_instrument(name: str, seed: int | None = None, **parts: Any) -> devices.Instrument:
    """Return the simulation of that name, or else what that file describes. A simulation gets ``parts``."""
    if name in SIMULATED:
        return simulated_instrument(name, seed=seed, **parts)
    if not Path(name).is_file():
        raise InputError(f"There is no instrument file {name!r}. Built in: {', '.join(SIMULATED)}.")
    if isinstance(file := read_rig_or_simulation(name), SimulationFile):
        given = file.simulation.given()
        return simulated_instrument(given.pop("instrument", "sim"), seed=seed, **given, **parts)
    return devices.load_instrument(name)


def acquire(
    plan: Any,
    store: Store,
    watch: Watch,
    settings: dict[str, Any],
    *,
    reconstruct: bool = True,
    publisher: Publisher | None = None,
) -> str:
    """Run ``plan`` and wait for its reconstruction. Return the raw run's uid."""
    # A command owns its process. By default, a plan may wait 5 ms for each of its many turns at the interpreter.
    sys.setswitchinterval(SWITCH_SECONDS)
    supervisor = _Supervisor()
    engine = supervisor.engine
    with attach(engine, store, reconstruct=reconstruct, **settings) as attachment:
        for subscriber in watch.subscribers:
            attachment.subscribe(subscriber)
        engine.subscribe(watch.taken)
        if publisher is not None:
            engine.subscribe(publisher)
        uids = supervisor.run(plan)
        try:
            watch.wait_for(attachment.wait)
        except KeyboardInterrupt:
            note("The frames are stored. To finish their reconstruction: libs-bluesky replay -1")
            raise
    if supervisor.interrupted:
        raise KeyboardInterrupt
    return uids[0]


class _Supervisor(DuringTask):
    """Ends the plan cleanly on Ctrl-C or a request to terminate.

    Bluesky's own Ctrl-C pauses, which is of no use without a prompt.
    """

    def __init__(self) -> None:
        self.interrupted = False
        self._deadline = float("inf")
        self.engine = RunEngine({}, context_managers=[], during_task=self)
        self.engine.register_command("give_up", self._give_up)

    def run(self, plan: Any) -> Any:
        with handled_by(self._on_signal, ctrl_c=True), contextlib.suppress(RunEngineInterrupted):
            return self.engine(msg_mutator(plan, self._stop_before_next_shot))

    def block(self, blocking_event: threading.Event) -> None:
        announced = False
        while not blocking_event.wait(POLL_SECONDS):
            if self.interrupted and not announced:
                announced = True
                note("Stopping after this shot; the frames so far are stored.")
            if time.monotonic() > self._deadline and self.engine.state == "running":
                self._deadline = float("inf")
                with contextlib.redirect_stdout(sys.stderr), contextlib.suppress(TransitionError):
                    self.engine.abort(_REASON)

    def _stop_before_next_shot(self, message: Msg) -> Msg:
        if self._deadline < float("inf") and message.command in ("checkpoint", "trigger"):
            self._deadline = float("inf")
            return Msg("give_up")
        return message

    async def _give_up(self, message: Msg) -> None:
        raise RequestAbort(_REASON)

    def _on_signal(self) -> None:
        if not self.interrupted:
            self.interrupted, self._deadline = True, time.monotonic() + GRACE_SECONDS
        elif self._deadline < float("inf"):
            self._deadline = 0.0
