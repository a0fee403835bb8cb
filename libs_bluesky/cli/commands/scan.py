import sys
from contextlib import ExitStack
from typing import Annotated

import typer

from ...errors import InputError
from ...options.files import ApertureOptions
from ..options import (
    CalibrationOptions,
    DiagnosticsOptions,
    MetadataOption,
    NoViewOption,
    OpticsOptions,
    ReconstructionOptions,
    SampleOption,
    StoreOption,
    parse_metadata,
    run_settings,
)
from ..sweep import SweepOptions
from ..terminal import result, warn

_FOLLOWER_SECONDS = 3.0


def command(
    instrument: Annotated[
        str,
        typer.Option(
            metavar="FILE|NAME",
            help="A file, or a simulation: sim, sim-table, sim-spectrometer or sim-alloy.",
        ),
    ],
    sweep: SweepOptions,
    solver: ReconstructionOptions,
    optics: OpticsOptions,
    aperture: ApertureOptions,
    plasma: DiagnosticsOptions,
    calibration: CalibrationOptions,
    sample: SampleOption = None,
    md: MetadataOption = None,
    store: StoreOption = None,
    no_view: NoViewOption = False,
    publish: Annotated[
        str | None, typer.Option(metavar="[HOST:]PORT", help="Serve the documents to 'follow'.")
    ] = None,
    no_reconstruct: Annotated[bool, typer.Option("--no-reconstruct", help="Only store the frames.")] = False,
) -> None:
    """Sweep the gate delay, reconstructing and storing each frame.

    The aperture options describe a fixed aperture. A motorised one is moved with --openings. The laser's shutter
    and the records to read with each shot are those of the instrument file.
    """
    sweep.keywords()
    if "binning" in optics.given():
        raise InputError(
            "--binning would not bin the camera, and would put every radius wrong. Set the binning in the "
            "camera's own software: a scan reads it from there."
        )
    metadata = parse_metadata(md, sample)
    settings = run_settings(solver, optics, aperture, plasma)

    from ...calibration.stored import calibrations_in
    from ...pipeline import Publisher
    from ...processing.settings import Settings
    from ...store import open_store
    from ..acquisition import acquire, open_instrument
    from ..watching import Watch

    with ExitStack() as stack:
        parts = {"sample_stage": sweep.spends_spots, "height_motor": sweep.heights is not None}
        rig = stack.enter_context(open_instrument(instrument, sweep.seed, **parts))
        Settings.of(**settings).camera(rig.iccd.camera_setup)  # refuses a clash before the first shot
        if calibration.given() and not isinstance(calibration.calibration, str):
            rig.calibrations = calibrations_in(calibration.calibration)
        if "aperture" in settings and rig.motorized_aperture is not None:
            raise InputError(
                "This instrument's aperture is motorised, and the aperture options would not move it. "
                "Move it with --openings, or use them on a replay."
            )
        opened = stack.enter_context(open_store(store))
        publisher = None if publish is None else stack.enter_context(Publisher(publish))
        if publisher is not None and not publisher.wait_for_follower(_FOLLOWER_SECONDS):
            warn(f"Nothing follows {publisher.address} yet. The scan is stored here all the same.")
        watch = stack.enter_context(Watch(opened, view=not (no_view or no_reconstruct)))
        plan = sweep.plan(rig, metadata)
        uid = acquire(plan, opened, watch, settings, reconstruct=not no_reconstruct, publisher=publisher)
        if no_reconstruct:
            run = opened.summary(uid)
            result(f"Scan {run.scan_id} ({uid[:8]}): {run.frames} frames stored.")
        if watch.pulses:
            result("{frames} frames taken; {missed_pulses} laser pulses missed.".format_map(watch.pulses))
    watch.require_results()
    # A script that runs one scan after another must not wait for someone to close a window.
    if sys.stdout.isatty() and sys.stdin.isatty():
        watch.linger()
