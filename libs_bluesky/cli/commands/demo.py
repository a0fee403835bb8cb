from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..options import NoViewOption, StoreOption
from ..sweep import SweepOptions
from ..terminal import note, result

if TYPE_CHECKING:
    import xarray

    from ...store import Store

# With a window, slow enough to watch.
_SECONDS_PER_FRAME = 0.75


def command(
    spectrometer: Annotated[
        bool, typer.Option("--spectrometer", help="Take spectra, for temperature and electron density.")
    ] = False,
    alloy: Annotated[
        bool, typer.Option("--alloy", help="Take spectra of brass, for densities and composition as well.")
    ] = False,
    store: StoreOption = None,
    no_view: NoViewOption = False,
) -> None:
    """Run a simulated sweep: live view, stored run and report."""
    note("Sweeping the gate across a simulated plume.")

    from ...output.export import export
    from ...sim import simulated_instrument
    from ...store import open_store
    from ..acquisition import acquire
    from ..watching import Watch

    with open_store(store) as opened, Watch(opened, view=not no_view) as watch:
        name = "sim-alloy" if alloy else "sim-spectrometer" if spectrometer else "sim-table"
        sample, shots = ("simulated brass", 5) if alloy else ("simulated copper", 1)
        rig = simulated_instrument(name, seed=0, frame_time=_SECONDS_PER_FRAME * watch.has_window / shots)
        uid = acquire(SweepOptions(shots=shots).plan(rig, {"sample": sample}), opened, watch, {})
        watch.require_results()
        reconstruction = opened.reconstruction(uid)
        report = _report_path(opened, reconstruction)
    note("Writing the report.")
    export(reconstruction, report)
    result(f"Report: {report}")
    watch.linger()


def _report_path(store: "Store", reconstruction: "xarray.Dataset") -> Path:
    """Beside the runs; for a store on a server, in the current folder."""
    folder = Path.cwd() if "://" in store.location else Path(store.location, "reports")
    folder.mkdir(exist_ok=True)
    return folder / f"scan-{reconstruction.attrs['scan_id']}-{reconstruction.attrs['raw_uid'][:8]}.html"
