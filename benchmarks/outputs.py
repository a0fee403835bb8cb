"""What the live view costs a scan, and the time, memory and size of the exports and the report.

python benchmarks/outputs.py view     (needs a display; xvfb-run will do)
python benchmarks/outputs.py files
python benchmarks/outputs.py picture  (likewise needs a display; renews docs/images/live-view.png)
"""

import argparse
import statistics
import tempfile
import time
import tracemalloc
from pathlib import Path

from bluesky import RunEngine
from keeping_up import ReadyFrames

from libs_bluesky import attach
from libs_bluesky.output.export import export
from libs_bluesky.output.figures.style import house_style
from libs_bluesky.plans import gate_sweep, log_delays
from libs_bluesky.sim import simulated_instrument


def view(options, folder):
    camera = ReadyFrames(options.pixels or 512, "slit")
    camera.scan(3, None, folder, view=True)  # builds the operators and loads matplotlib
    for hertz in (10, 20):
        rates = {False: [], True: []}
        for shown in [False, True] * 3:
            rates[shown].append(camera.scan(12 * hertz, hertz, folder, finish=False, view=shown)[0])
        without, shown = map(statistics.median, rates.values())
        print(
            f"At {hertz} Hz: {without:.2f} frames/s, and {shown:.2f} with the view: {shown / without:.3f} x"
        )


def files(options, folder):
    engine = RunEngine({}, context_managers=[])
    rig = simulated_instrument("sim", seed=0, pixels=options.pixels or 128)
    with attach(engine, folder / "store") as session:
        engine(gate_sweep(rig, log_delays(50, 5000, options.frames // 5), shots=5))
        run = session.reconstruction()
    print(f"{run.sizes['frame']} frames; {3 * run.emissivity.nbytes / 1e6:.0f} MB of results")
    for suffix in (".h5", ".npz", ".tif", ".csv", ".png", ".html"):
        path = folder / f"out{suffix}"
        began = time.process_time()
        export(run, path)
        seconds = time.process_time() - began
        tracemalloc.start()
        export(run, path, force=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size = path.stat().st_size
        print(
            f"{suffix:6} {size / 1e6:7.1f} MB in {seconds:5.1f} s of CPU, holding {peak / 1e6:.0f} MB at most"
        )
        path.unlink()


def picture(options, folder):
    engine = RunEngine({}, context_managers=[])
    rig = simulated_instrument("sim-table", seed=0)
    with attach(engine, folder / "store", view=True) as session:
        engine(gate_sweep(rig, log_delays(50, 5000, 12)), sample="simulated copper")
        session.view.browse(session.reconstruction(), frame=7)
        figure = session.view.figure
        with house_style():
            figure.savefig(
                Path(__file__).parents[1] / "docs/images/live-view.png", dpi=1400 / figure.get_figwidth()
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["view", "files", "picture"])
    parser.add_argument("--pixels", type=int)
    parser.add_argument("--frames", type=int, default=300)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        {"view": view, "files": files, "picture": picture}[arguments.what](arguments, Path(scratch))
