"""The time to reconstruct a frame, as ratios to PyAbel's in the same run, and the memory.

Run it on a quiet machine: python benchmarks/reconstruction_speed.py [PART]

With no part it runs sample, free, small, stack and stored, each in a new process, in about two minutes.
The other parts are optics and sizes. The time of the live view is in keeping_up.py.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from growing_shell import PIXEL_SIZE, shell, sweep
from scipy import ndimage

from libs_bluesky import Circular, Hyperbolic, Reconstructor, Surface
from libs_bluesky.sim.tracer import trace


def seconds(work, *arguments, **keywords):
    start = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - start


def warm(work, *arguments, **keywords):
    return float(np.median([seconds(work, *arguments, **keywords) for _ in range(12)][1:]))


def ours(frame, aperture, pixel_size=PIXEL_SIZE, absorption=None, **settings):
    result = Reconstructor(aperture, pixel_size, **settings)(frame, absorption=absorption)
    return result.emissivity, result.sigma, result.flags


def pyabel(frame):
    import abel

    origin = (len(frame) / 2 - 0.3, frame.shape[1] / 2 - 0.7)
    options = {"method": "three_point", "symmetry_axis": 0, "transform_options": {"basis_dir": None}}
    return abel.Transform(frame, origin=origin, **options).transform


def peak_megabytes():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def report(title, times, unit, **targets):
    print(f"{title}. The unit, PyAbel's time, is {1e3 * unit:.1f} ms.")
    for name, value in (("median", np.median(times)), ("mean", np.mean(times)), ("slowest", np.max(times))):
        target = f", target {targets[name]}" if name in targets else ""
        print(f"  {name} frame: {value / unit:.3f} ({1e3 * value:.1f} ms){target}")


def timed_sweep(shots, **optics):
    """Return each shot's time, and PyAbel's. They take turns, since a shared machine's speed drifts."""
    times, units = [], []
    for number, shot in enumerate(shots, 1):
        times.append(seconds(ours, *shot, **optics))
        if number % 6 == 0:
            units.append([seconds(pyabel, shot[0]) for _ in range(2)][-1])
    return times, float(np.median(units))


def on_a_sample():
    """A shell that stands on a sample grows from 60 to 400 pixels, over ten delays of six shots."""
    aperture, optics = Circular.from_f_number(2), {"surface": Surface(150.3, 12.5), "blur": 0.03}
    frames = []
    for radius in np.linspace(60, 400, 10):

        def plume(r, z, radius=radius):
            return shell(np.hypot(r / PIXEL_SIZE, z / PIXEL_SIZE - 150.3 - 0.6 * radius), radius)

        extent = (1.25 * radius + 16) * PIXEL_SIZE
        traced = trace(plume, aperture, (1024, 1024), PIXEL_SIZE, peak=2e4, radius=extent, steps=64, **optics)
        frames += [traced.noisy(len(frames) + shot).round().astype(np.float32) for shot in range(6)]
    with tempfile.TemporaryDirectory() as folder:
        os.environ["LIBS_BLUESKY_CACHE"] = folder
        for kept in ("no operator on disk", "the operators on disk"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as new_process:
                times, unit = new_process.submit(
                    timed_sweep, [(frame, aperture) for frame in frames], **optics
                ).result()
            title = f"On a sample, with blur, at f/2, in a new process with {kept}"
            report(title, times, unit, median=0.15, mean=1, slowest=10)


def in_free_space():
    shots = [(frame, aperture) for frame, aperture, _ in sweep()]
    times, unit = timed_sweep(shots)
    report("In free space, at f/1, from a cold process", times, unit, median=0.1, mean=0.5, slowest=4)
    floor = warm(np.matmul, np.ones((1024, 512), np.float32), np.ones((512, 512), np.float32))
    print(f"  floor, one float32 product of 1024 x 512 x 512: {floor / unit:.3f}")
    print(f"  peak memory, with PyAbel and the 40 frames: {peak_megabytes():.0f} MB")


def small_frames():
    def plume(r, z, radius):
        return shell(np.hypot(r, z - 127.5), radius)

    aperture, shape = Circular.from_f_number(2), (256, 256)
    frames = [
        trace(partial(plume, radius=radius), aperture, shape, 1.0, center=127.2, peak=2e4, steps=96).noisy(0)
        for radius in np.linspace(15, 100, 10)
    ]
    # In turns, since a shared machine's speed drifts.
    times, units = np.array([(warm(ours, frame, aperture), warm(pyabel, frame)) for frame in frames]).T
    report("256 x 256, in free space, at f/2, warm", times, np.median(units), median=1)


def stack():
    frame, aperture, _ = list(sweep(frames=3))[1]
    rng, reconstructor = np.random.default_rng(0), Reconstructor(aperture, PIXEL_SIZE)
    light = np.maximum(ndimage.gaussian_filter(frame.astype(np.float32), 2), 0) / 2000
    shots = [
        rng.poisson(ndimage.shift(light, (0, step), order=1)).astype(np.uint16)
        for step in rng.normal(0, 2, 10)
    ]
    reconstructor.stack(shots)
    spent, unit = seconds(reconstructor.stack, 10 * shots), warm(pyabel, frame)
    print(
        f"A stack of 100 shots of 1024 x 1024, warm: {spent:.2f} s, or {spent / 100 / unit:.3f} for each shot."
    )


def stored():
    subprocess.run([sys.executable, Path(__file__).with_name("keeping_up.py"), "sweep"], check=True)


def with_optics():
    def plume(r, z):
        return np.exp(-(((np.hypot(r, z - 1.4) - 0.55) / 0.15) ** 2)) + np.exp(
            -(r**2 + (z - 1.1) ** 2) / 0.06
        )

    def absorber(r, z):
        return 0.9 * np.exp(-(r**2 + (z - 1.4) ** 2) / 0.4)

    aperture, size, ideal = Circular.from_f_number(2), 0.003, None
    print("1024 x 1024 at f/2: optics | warm, over the ideal model's | ms | first frame, s | rms error")
    for name, table in {
        "ideal": {},
        "blur and defocus": {"blur": 0.05, "defocus": 0.3},
        "with a surface": {"blur": 0.05, "defocus": 0.3, "surface": Surface(250.3, 12.5)},
        "with absorption": {
            "blur": 0.05,
            "defocus": 0.3,
            "surface": Surface(250.3, 12.5),
            "absorption": absorber,
        },
    }.items():
        truth = trace(plume, aperture, (1024, 1024), size, peak=2e4, **table)
        frame = np.clip(np.rint(truth.noisy(0) + 100), 0, None).astype(np.float32) - 100
        solve = partial(ours, frame, aperture, size, **table | {"absorption": truth.absorption})
        first, ideal = seconds(solve), ideal or solve
        # In turns, since a shared machine's speed drifts.
        times = np.array([(warm(solve), warm(ideal)) for _ in range(7)])
        ratio, each = np.median(times[:, 0] / times[:, 1]), np.median(times[:, 0])
        print(f"  {name} | {ratio:.2f} | {1e3 * each:.1f} | {first:.2f} | {truth.error(solve()[0]):.2%}")
    print(f"  peak memory, with the tracing: {peak_megabytes():.0f} MB")


def with_size():
    slit = Hyperbolic(focal_length=100, half_width=70, half_height=2)
    print("Warm, over PyAbel's time: frame | PyAbel, ms | joint, f/1 | joint, slit | recurrence")
    for shape in ((256, 256), (512, 512), (1024, 1024), (2160, 2560)):
        frame, disc, _ = list(sweep(shape, 3))[1]
        unit = min(seconds(pyabel, frame) for _ in range(4))
        times = warm(ours, frame, disc), warm(ours, frame, slit), warm(ours, frame, slit, method="recurrence")
        print(
            f"  {shape[1]} x {shape[0]}",
            f"{1e3 * unit:.0f}",
            *(f"{each / unit:.2f}" for each in times),
            sep=" | ",
        )


USUAL = {
    "sample": on_a_sample,
    "free": in_free_space,
    "small": small_frames,
    "stack": stack,
    "stored": stored,
}
PARTS = USUAL | {"optics": with_optics, "sizes": with_size}

if __name__ == "__main__":
    if sys.argv[1:]:
        os.environ["LIBS_BLUESKY_CACHE"] = "off"
        PARTS[sys.argv[1]]()
    else:
        for part in USUAL:
            subprocess.run([sys.executable, __file__, part], check=True)
