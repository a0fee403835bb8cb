"""The commands that take a sweep, ``scan`` and ``demo``, and the options that choose its plan and points."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from ...errors import InputError
from ...options import values as v
from ...options.files import ApertureOptions
from ...options.values import Model, Option, Text
from ...units import parse_length, parse_series, split_list
from ..options import (
    CalibrationOptions,
    MetadataOption,
    NoViewOption,
    RunAnalysisOptions,
    SampleOption,
    StoreOption,
    parse_metadata,
    run_settings,
)
from ..terminal import note, option_name, result, warn

if TYPE_CHECKING:
    import xarray

    from ...devices import Instrument
    from ...store import Store

_SELF_EXPOSING = {"target", "max_width_fraction", "min_width", "max_accumulations"}
_OF_THE_SAMPLE = {"shots_per_spot", "cleaning_shots", "area", "pitch", "first_spot"}
_BY_HAND = {"width", "width_fraction", "accumulations", "shuffle"}


def _opening(text: str) -> Any:
    if "=" not in text:
        return parse_length(text)
    pairs = (part.partition("=") for part in text.split(":"))
    return {axis.strip(): parse_length(value) for axis, _, value in pairs}


def _ends(text: str) -> list[str]:
    if text.count(":") != 1:
        raise InputError(f"it takes the two ends of each axis, such as 0mm:10mm,0mm:5mm, not {text!r}.")
    return text.split(":")


_LIST = Text("LIST", split_list)
_Openings = Annotated[list[Annotated[Any, Text("", _opening)]], _LIST]
_Area = Annotated[list[Annotated[list[v.Position], Text("", _ends)]], Text("X1:X2,Y1:Y2", split_list)]


class SweepOptions(Model):
    delays: v.Times | None = None
    """Gate delays: 20ns,50ns,1us. An item may be a range, FIRST:LAST:POINTS or FIRST:LAST:POINTS:log. Default:
    the instrument's."""
    width: v.Times | None = None
    """Gate width: one, or one for each delay."""
    width_fraction: v.Number | None = None
    """The gate width as a fraction of the delay, like 0.1."""
    shots: v.Whole | None = None
    """How many frames to take at each delay. Default: 1."""
    accumulations: v.Whole | None = None
    """Gates summed in each frame."""
    gain: v.Number | None = None
    """The intensifier's gain setting."""
    darks: v.Whole | None = None
    """How many dark frames to take. Default: 3."""
    shuffle: v.Switch = False
    """Take the delays in random order, so that a deepening crater does not look like a change with the delay."""
    seed: Annotated[v.Whole | None, Field(ge=0)] = None
    """The random seed of --shuffle and a simulation."""
    openings: _Openings | None = None
    """Repeat the sweep at these openings of the aperture: 20mm,100mm, or by axis, width=20mm:height=2mm. With
    --auto-expose: the narrowest and the widest."""
    windows: Annotated[list[v.Wavelength] | None, _LIST] = None
    """Repeat the sweep at these centre wavelengths: 520nm,656.3nm."""
    heights: Annotated[
        list[float] | None, Text("LIST", lambda text: parse_series(text, parse_length, "0.5mm:3mm:6"))
    ] = None
    """Repeat the sweep with the slit at these heights above the sample: 0.5mm,1mm or 0.5mm:3mm:6. The
    instrument file names the motor, under [height]."""
    auto_expose: v.Switch = False
    """Let the scan choose the aperture, gate width and accumulations at each delay."""
    target: v.Number | None = None
    """The fraction of full scale at which --auto-expose holds the peak. Default: 0.5."""
    max_width_fraction: v.Number | None = None
    """The longest gate of --auto-expose, as a fraction of the delay. Default: 0.1."""
    min_width: v.Time | None = None
    """The shortest gate that --auto-expose may use."""
    max_accumulations: v.Whole | None = None
    """The most gates that --auto-expose may sum."""
    shots_per_spot: v.Whole | None = None
    """Laser shots before the sample stage moves to a fresh spot; 0 keeps it still. Default: the instrument's.
    With any option about spots, a simulation also simulates the stage, the laser's shutter and the crater."""
    cleaning_shots: v.Whole | None = None
    """Laser shots on each fresh spot before measuring."""
    area: _Area | None = None
    """The part of the sample to use for spots: 0mm:10mm,0mm:5mm."""
    pitch: v.Position | None = None
    """The distance from one spot on the sample to the next."""
    first_spot: v.Whole | None = None
    """The spot to start on; 1 for a new sample. Default: the stage's next spot."""

    @property
    def spends_spots(self) -> bool:
        return bool(self.model_fields_set & _OF_THE_SAMPLE)

    def keywords(self) -> dict[str, Any]:
        """Return the options given, as a plan's keywords. It needs no instrument, so mistakes show early."""
        keywords = self.given()
        keywords.pop("auto_expose", None)
        if stray := sorted(keywords.keys() & (_BY_HAND if self.auto_expose else _SELF_EXPOSING)):
            needs = "cannot be used with" if self.auto_expose else "can only be used with"
            raise InputError(f"{' and '.join(map(option_name, stray))} {needs} --auto-expose.")
        if self.openings is not None and self.windows is not None and not self.auto_expose:
            raise InputError("One scan repeats its sweep over --openings or over --windows, not both.")
        if not self.shuffle:
            keywords.pop("seed", None)
        if self.width is not None and len(self.width) == 1:
            keywords["width"] = self.width[0]
        return keywords

    def plan(self, instrument: "Instrument", md: dict[str, Any]) -> Any:
        from ... import plans

        choice: Any = plans.gate_sweep
        if self.auto_expose:
            choice = plans.self_exposing_sweep
        elif self.openings is not None:
            choice = plans.aperture_grid
        elif self.windows is not None or instrument.windows:
            choice = plans.window_sweep
        return (yield from choice(instrument, md=md, **self.keywords()))


_FOLLOWER_SECONDS = 3.0


class _Scan(Model):
    instrument: Annotated[str, Option(metavar="FILE|NAME")]
    """An instrument file, or a simulation: sim, sim-table, sim-spectrometer or sim-alloy."""
    publish: Annotated[str | None, Option(metavar="[HOST:]PORT")] = None
    """Send the run to another process, which receives it with libs-bluesky follow."""
    no_reconstruct: v.Switch = False
    """Only store the frames."""


def scan(
    how: _Scan,
    sweep: SweepOptions,
    aperture: ApertureOptions,
    analysis: RunAnalysisOptions,
    calibration: CalibrationOptions,
    sample: SampleOption = None,
    md: MetadataOption = None,
    store: StoreOption = None,
    no_view: NoViewOption = False,
) -> None:
    """Sweep the gate delay, reconstructing and storing each frame.

    The aperture options describe a fixed aperture. A motorised one is moved with --openings. The laser's shutter
    and the records to read with each shot are those of the instrument file.
    """
    sweep.keywords()
    if "binning" in analysis.given():
        raise InputError(
            "--binning would not bin the camera, and would put every radius wrong. Set the binning in the "
            "camera's own software: a scan reads it from there."
        )
    metadata = parse_metadata(md, sample)
    settings = run_settings(analysis, aperture)

    from ...calibration.stored import calibrations_in, refuse_second_response
    from ...pipeline import Publisher
    from ...processing.settings import Settings
    from ...store import open_store
    from ..acquisition import acquire, open_instrument
    from ..watching import Watch

    with ExitStack() as stack:
        parts = {"sample_stage": sweep.spends_spots, "height_motor": sweep.heights is not None}
        rig = stack.enter_context(open_instrument(how.instrument, sweep.seed, **parts))
        Settings.of(**settings).camera(rig.iccd.camera_setup)  # refuses a clash before the first shot
        if calibration.given() and not isinstance(calibration.calibration, str):
            rig.calibrations = calibrations_in(calibration.calibration)
        defaults = rig.iccd.camera_setup.reconstruction
        refuse_second_response(rig.calibrations, Settings.of(defaults, settings).response)
        if "aperture" in settings and rig.motorized_aperture is not None:
            raise InputError(
                "This instrument's aperture is motorised, and the aperture options would not move it. "
                "Move it with --openings, or use them on a replay."
            )
        opened = stack.enter_context(open_store(store))
        publisher = None if how.publish is None else stack.enter_context(Publisher(how.publish))
        if publisher is not None and not publisher.wait_for_follower(_FOLLOWER_SECONDS):
            warn(f"Nothing follows {publisher.address} yet. The scan is stored here all the same.")
        watch = stack.enter_context(Watch(opened, view=not (no_view or how.no_reconstruct)))
        plan = sweep.plan(rig, metadata)
        uid = acquire(plan, opened, watch, settings, reconstruct=not how.no_reconstruct, publisher=publisher)
        if how.no_reconstruct:
            run = opened.summary(uid)
            result(f"Scan {run.scan_id} ({uid[:8]}): {run.frames} frames stored.")
        if watch.pulses:
            result("{frames} frames taken; {missed_pulses} laser pulses missed.".format_map(watch.pulses))
    watch.require_results()
    # A script that runs one scan after another must not wait for someone to close a window.
    if sys.stdout.isatty() and sys.stdin.isatty():
        watch.linger()


# With a window, slow enough to watch.
_SECONDS_PER_FRAME = 0.75


class _Demo(Model):
    spectrometer: v.Switch = False
    """Take spectra, for temperature and electron density."""
    alloy: v.Switch = False
    """Take spectra of brass, for densities and composition as well."""


def demo(show: _Demo, store: StoreOption = None, no_view: NoViewOption = False) -> None:
    """Run a simulated sweep: live view, stored run and report."""
    note("Sweeping the gate across a simulated plume.")

    from ...output.export import export
    from ...sim import simulated_instrument
    from ...store import open_store
    from ..acquisition import acquire
    from ..watching import Watch

    with open_store(store) as opened, Watch(opened, view=not no_view) as watch:
        name = "sim-alloy" if show.alloy else "sim-spectrometer" if show.spectrometer else "sim-table"
        sample, shots = ("simulated brass", 5) if show.alloy else ("simulated copper", 1)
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
