"""What the store costs: per frame, in memory, and with 1,000 runs.

python benchmarks/store.py [--catalog]
python benchmarks/store.py URL    (leaves a run of 400 MB on that server)
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import event_model
import numpy as np

from libs_bluesky import open_store

FRAME = np.random.default_rng(0).integers(0, 2**16, (1024, 1024), dtype=np.uint16)


def documents(frames, image, **metadata):
    run = event_model.compose_run(metadata={"plan_name": "count", "sample": "steel", **metadata})
    yield "start", run.start_doc
    keys = {
        "iccd_image": {"source": "benchmark", "dtype": "array", "shape": list(image.shape)},
        "iccd_gate_delay": {"source": "benchmark", "dtype": "number", "shape": []},
    }
    stream = run.compose_descriptor("primary", keys)
    yield "descriptor", stream.descriptor_doc
    for index in range(frames):
        data = {"iccd_image": image, "iccd_gate_delay": float(index)}
        yield "event", stream.compose_event(data, dict.fromkeys(data, 0.0), validate=False)
    yield "stop", run.compose_stop()


def timed(action, *arguments, **options):
    """Return wall and CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    action(*arguments, **options)
    return np.array([time.perf_counter() - wall, time.process_time() - cpu])


def report(what, seconds):
    print(f"{what:<46}{1e3 * seconds[0]:10.2f} ms wall{1e3 * seconds[1]:10.2f} ms CPU")


def per_frame(folder):
    with (folder / "plain").open("wb", buffering=0) as file:
        report(
            "plain write of a 2 MB frame, median",
            np.median([timed(file.write, FRAME) for _ in range(200)], 0),
        )
    with open_store(folder / "frames") as store:
        times = [timed(store.write, *document) for document in documents(200, FRAME)]
        report("Store.write of the same, median", np.median(times, 0))
        store.flush()
        report("replay, per frame", timed(store.replay, -1, lambda name, doc: None) / 200)


def memory(folder):
    with open_store(folder / "memory") as store:
        for frames in (200, 2000):
            tracemalloc.start()
            for document in documents(frames, FRAME[:256]):
                store.write(*document)
            store.replay(-1, lambda name, doc: None)
            _, peak = tracemalloc.get_traced_memory()
            print(f"peak memory to write and replay {frames} frames of 0.5 MB: {peak / 1e6:.1f} MB")
            tracemalloc.stop()


def many_runs(folder):
    command = [sys.executable, "-m", "libs_bluesky", "runs", "--store", folder / "many"]
    for numbers in (range(1, 2), range(2, 1001)):
        with open_store(folder / "many") as store:
            for scan_id in numbers:
                for document in documents(3, FRAME[:4, :4], scan_id=scan_id):
                    store.write(*document)
        with open_store(folder / "many") as store:
            report(f"Store.runs() with {numbers[-1]} runs", timed(store.runs))
        wall, _ = timed(subprocess.run, command, check=True, capture_output=True)
        print(f"libs-bluesky runs with {numbers[-1]} runs: {wall:.2f} s wall")
    if "--catalog" in sys.argv:
        for occasion in ("first", "later"):
            with open_store(folder / "many") as store:
                report(f"starting Tiled, {occasion} time", timed(lambda: store.broker))
                report(f"broker[-1].table(), {occasion} time", timed(lambda: store.broker[-1].table()))


def server(url):
    with open_store(url) as store:
        began, times = time.perf_counter(), []
        for index, document in enumerate(documents(200, FRAME // 16)):
            time.sleep(max(0, began + index / 20 - time.perf_counter()))
            times.append(timed(store.write, *document)[0])
        ended = time.perf_counter()
        print(f"asked for 20 frames/s, wrote {(len(times) - 1) / (ended - began):.1f}")
        print(f"Store.write: median {1e3 * np.median(times):.1f} ms, longest {1e3 * max(times):.0f} ms")
        store.flush()
        print(f"all on the server {time.perf_counter() - ended:.1f} s after the last frame")
    with open_store(url, read_only=True) as store:
        report("replay from the server, per frame", timed(store.replay, -1, lambda name, doc: None) / 200)


if __name__ == "__main__" and "://" in sys.argv[-1]:
    server(sys.argv[-1])
elif __name__ == "__main__":
    for part in (per_frame, memory, many_runs):
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch))
