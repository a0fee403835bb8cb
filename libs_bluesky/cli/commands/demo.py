from typing import Annotated

import typer

from ..options import NoViewOption, StoreOption
from ..options.sweep import SweepOptions
from ..terminal import note


def command(
    spectrometer: Annotated[
        bool, typer.Option("--spectrometer", help="Take spectra, for temperature and electron density.")
    ] = False,
    store: StoreOption = None,
    no_view: NoViewOption = False,
) -> None:
    """Run a simulated sweep: live view, stored run and report."""
    note("Sweeping the gate across a simulated plume.")

    from ...sim import simulated_instrument
    from ...store import open_store
    from ..acquisition import acquire
    from ..watching import Watch

    rig = simulated_instrument("sim-spectrometer" if spectrometer else "sim", seed=0)
    with open_store(store) as opened, Watch(view=not no_view) as watch:
        acquire(SweepOptions().plan(rig, {"sample": "simulated copper"}), opened, watch, {})
    watch.require_results()
