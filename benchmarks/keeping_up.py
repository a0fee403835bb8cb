"""Whether storing and reconstructing hold up acquisition, and whether memory grows with a run's length.

    python benchmarks/keeping_up.py sweep      from stored frame to stored result, on the growing shell
    python benchmarks/keeping_up.py view       that sweep at 20 Hz with the window open; needs a display
    python benchmarks/keeping_up.py rate
    python benchmarks/keeping_up.py memory
    python benchmarks/keeping_up.py threads

At 1024 x 1024 a frame and its results take up to 8 MB in a temporary store: 16 GB for the memory benchmark.
"""

import argparse
import math
import multiprocessing
import shutil
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, nullcontext
from itertools import cycle
from pathlib import Path
from typing import ClassVar
from unittest import mock

import growing_shell
import numpy as np
import psutil
from bluesky import RunEngine
from bluesky.plan_stubs import one_nd_step

from libs_bluesky import attach, open_store
from libs_bluesky.cli.acquisition import SWITCH_SECONDS
from libs_bluesky.cli.window import ViewProcess
from libs_bluesky.devices.driver import Frame
from libs_bluesky.pipeline import reprocess, stored
from libs_bluesky.plans import gate_sweep
from libs_bluesky.schema import NoiseModel
from libs_bluesky.sim import simulated_instrument

DELAY = 600.0
TRIGGER_HZ = 20
HELD = 0.9


class ReadyFrames:
    """A simulated rig that serves frames rendered beforehand, each at the next pulse of a free-running laser.

    A plan that asks late misses that pulse, as it would at the table.
    """

    settings: ClassVar = {}

    def __init__(self, pixels, aperture):
        self.rig = simulated_instrument("sim", seed=0, pixels=pixels, aperture=aperture)
        self.hertz = None
        frames = []
        keep = lambda name, doc: name == "event" and frames.append(doc["data"]["iccd_image"])  # noqa: E731
        RunEngine({}, context_managers=[])(gate_sweep(self.rig, [DELAY], shots=4, darks=3), keep)
        self._darks, self._lit = cycle(frames[:3]), cycle(frames[3:])
        self.rig.iccd.driver._frame = self._frame

    def _frame(self, accumulations):
        if self.hertz:
            now = time.perf_counter()
            time.sleep(math.ceil(now * self.hertz) / self.hertz - now)
        dark = self.rig.iccd.driver.gain is None
        return Frame(next(self._darks if dark else self._lit).copy(), time.time())

    def sweep(self, frames, **options):
        return gate_sweep(self.rig, [DELAY], shots=frames, **options)

    def scan(self, frames, hertz, folder=None, *, finish=True, view=False, window=False, subscriber=None):
        """Return the rates of acquisition and of reconstruction, and each frame's time to its result.

        ``view`` draws in this process, as `attach` does, and ``window`` in another, as the commands do.
        """
        self.hertz = hertz
        engine, taken, done = RunEngine({}, context_managers=[]), [], []

        def timed(*step):
            yield from one_nd_step(*step)
            taken.append(time.perf_counter())

        def note(name, doc):
            if name == "event":
                assert "failed" not in doc["data"]["flags"], doc["data"]["message"]
                done.append((time.perf_counter(), time.time() - doc["timestamps"]["emissivity"]))

        with ExitStack() as stack:
            if folder:
                store = stack.enter_context(tempfile.TemporaryDirectory(dir=folder))
                session = attach(engine, store, view=view, **self.settings)
                if view:
                    assert session.view.figure, "This needs a display."
                    stack.callback(session.view.close)
                if window:
                    process = ViewProcess(store)
                    stack.callback(process.close)
                    assert process.is_open, "This needs a display."
                    session.subscribe(lambda name, doc: name == "start" and process.follow(doc["uid"]))
                stack.callback(session.detach)
                session.subscribe(note)
                if subscriber:
                    session.subscribe(subscriber)
            engine(self.sweep(frames, per_step=timed))
            if folder and finish:
                session.wait()
                assert len(done) == frames
        return per_second(taken), per_second([when for when, _ in done]), [age for _, age in done]


class GrowingShell(ReadyFrames):
    """The same rig, which serves the frames and the flickering apertures of growing_shell.py, round and round."""

    settings: ClassVar = {
        "pixel_size": growing_shell.PIXEL_SIZE,
        "noise": NoiseModel(variance_per_count=2, read_noise=5),
    }

    def __init__(self, pixels, repeats):
        self.rig, self.hertz, self.repeats = simulated_instrument("sim", pixels=pixels), None, repeats
        sizes = growing_shell.sweep((pixels, pixels), growing_shell.FRAMES if repeats == 1 else 10)
        shots = [(frame, aperture.radius) for frame, aperture, _ in sizes for _ in range(repeats)]
        self.frames = [frame for frame, _ in shots]
        self._darks, self._lit = cycle([0 * self.frames[0]]), cycle(self.frames)
        radii = cycle(radius for _, radius in shots)
        self.rig.iccd.driver._frame = self._frame
        self.rig.aperture._position = lambda axis: 2 * next(radii)

    def sweep(self, frames, **options):
        delays = DELAY + 100 * np.arange(frames // self.repeats)
        return gate_sweep(self.rig, delays, width=10, shots=self.repeats, **options)


def sweep(options):
    import abel

    def pyabel():
        began, how = time.perf_counter(), {"symmetry_axis": 0, "transform_options": {"basis_dir": None}}
        for frame in camera.frames[::8]:
            abel.Transform(frame, method="three_point", origin=(511.5, 513.3), **how)
        return (time.perf_counter() - began) / len(camera.frames[::8])

    def ours():
        began, cpu = time.perf_counter(), time.process_time()
        uid = reprocess(store, -1, **camera.settings)
        seconds = (time.perf_counter() - began) / count, (time.process_time() - cpu) / count
        assert not any("failed" in flags for flags in store.reconstruction(uid)["flags"].values)
        store.flush()
        return seconds

    camera, engine = GrowingShell(options.pixels, options.repeats), RunEngine({}, context_managers=[])
    count = 2 * len(camera.frames)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder, open_store(folder) as store:
        with attach(engine, store, reconstruct=False):
            engine(camera.sweep(count))
        pyabel(), ours()
        print(f"Stored for each raw byte: {stored_per_raw_byte(folder)}")
        unit, wall, cpu = np.median([(pyabel(), *ours()) for _ in range(3)], axis=0)
    print(f"abel.Transform, three_point, sub-pixel origin: {1e3 * unit:.0f} ms")
    print(f"Stored frame to stored result, warm: {1e3 * wall:.1f} ms, {wall / unit:.3f} x (target 0.17)")
    print(f"That is {1 / wall:.0f} frames/s, with {1e3 * cpu:.1f} ms of CPU a frame")
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        with attach(engine, folder):
            engine(gate_sweep(simulated_instrument("sim", seed=0)))
        print(f"Stored for each raw byte of the simulator's default sweep: {stored_per_raw_byte(folder)}")


def stored_per_raw_byte(folder):
    raw = sum(file.stat().st_size for file in Path(folder).glob("runs/*/*primary*"))
    files = [file.stat() for file in Path(folder).glob("reconstructions/*/*/*")]
    used = sum(512 * file.st_blocks if hasattr(file, "st_blocks") else file.st_size for file in files)
    return f"{used / raw:.1f} bytes of disk, in files of {sum(file.st_size for file in files) / raw:.1f}"


def view(options):
    shown = {"commands": {"window": True}, "attach": {"view": True}, "none": {}}[options.view]
    camera = GrowingShell(options.pixels, options.repeats)
    for what, frames in (("the process's first scan", len(camera.frames)), ("then", 3 * len(camera.frames))):
        taken, _, ages = camera.scan(frames, TRIGGER_HZ, options.folder, **shown)
        print(
            f"{what}, {frames} frames: {taken:.1f} taken a second; last result {ages[-1]:.2f} s after its shot"
        )


def per_second(times):
    return (len(times) - 1) / (times[-1] - times[0]) if len(times) > 1 else math.nan


def rate(options):
    camera = ReadyFrames(options.pixels, options.aperture)
    camera.scan(3, None, options.folder)  # builds the operators
    bare, _, _ = camera.scan(options.frames, TRIGGER_HZ)
    loaded, solved, ages = camera.scan(options.frames, TRIGGER_HZ, options.folder)
    print(f"At {TRIGGER_HZ} Hz, no subscribers:            {bare:.2f} frames/s")
    print(f"At {TRIGGER_HZ} Hz, storing and reconstructing: {loaded:.2f} frames/s, {loaded / bare:.3f} x")
    print(f"Reconstructed meanwhile and after:    {solved:.2f} frames/s; the last after {ages[-1]:.2f} s")

    _, _, ages = camera.scan(20, min(TRIGGER_HZ, solved / 2), options.folder)
    print(f"Frame to result, with no backlog:     {1e3 * np.median(ages):.0f} ms (median)")

    highest = None
    for hertz in (10, 20, 30, 40, 50, 60, 80, 100, 150, 200):
        if camera.scan(max(60, 3 * hertz), hertz, options.folder, finish=False)[0] < HELD * hertz:
            break
        highest = hertz
    print(f"Highest trigger rate held to {HELD} x:   {highest} Hz")


def threads(options):
    """What one BLAS thread and the commands' short switch interval are worth."""
    camera = ReadyFrames(options.pixels, options.aperture)
    camera.scan(3, None, options.folder)

    def busy_in_python(name, doc):
        end = time.thread_time() + 0.1
        while time.thread_time() < end:
            pass

    def measure(label, subscriber=None):
        rates = camera.scan(150, 2 * TRIGGER_HZ, options.folder, finish=False, subscriber=subscriber)
        print(f"{label:46}{rates[0]:5.1f} frames/s taken, {rates[1]:5.1f} reconstructed")

    measure("One BLAS thread")
    with mock.patch.object(stored, "limited_blas_threads", nullcontext):
        measure("All BLAS threads")
    for seconds in (SWITCH_SECONDS, 0.005):
        sys.setswitchinterval(seconds)
        measure(f"Switching every {seconds} s")
        measure("The same, with a busy subscriber", busy_in_python)


def peak_megabytes(work):
    process, peak, finished = psutil.Process(), [0], threading.Event()

    def sample():
        while not finished.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        work()
    finally:
        finished.set()
        sampler.join()
    return peak[0] / 1e6


def live_peak(options, frames, folder):
    camera, engine = ReadyFrames(options.pixels, options.aperture), RunEngine({}, context_managers=[])

    def work():
        # Unpaced, so that nearly the whole run is backlog.
        with attach(engine, folder):
            engine(gate_sweep(camera.rig, [DELAY], shots=frames))

    return peak_megabytes(work)


def replay_peak(options, frames, folder):
    shutil.rmtree(Path(folder) / "reconstructions")  # only to halve the disk space needed
    with open_store(folder) as store:
        return peak_megabytes(lambda: reprocess(store, -1))


def memory(options):
    for frames in (options.frames, 10 * options.frames):
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            for measure in (live_peak, replay_peak):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    peak = fresh.submit(measure, options, frames, folder).result()
                print(f"{frames:5} frames, {measure.__name__.removesuffix('_peak'):6}: peak {peak:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    benchmarks = {benchmark.__name__: benchmark for benchmark in (sweep, view, rate, memory, threads)}
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument(
        "--view", choices=["commands", "attach", "none"], default="commands", help="whose window"
    )
    parser.add_argument("--repeats", type=int, default=1, help="for sweep and view: shots at each delay")
    parser.add_argument("--pixels", type=int, default=1024)
    parser.add_argument("--frames", type=int, default=200)
    parser.add_argument("--aperture", choices=["iris", "slit", "mask"], default="iris")
    parser.add_argument("--folder", default=tempfile.gettempdir(), help="on the disk to be measured")
    options = parser.parse_args()
    print(f"{options.pixels} x {options.pixels} pixels, {options.aperture}, {psutil.cpu_count()} cores")
    sys.setswitchinterval(SWITCH_SECONDS)  # as the commands do
    benchmarks[options.benchmark](options)
