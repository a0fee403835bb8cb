"""From files of frames, and the options that describe them, to runs."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from ..calibration.stored import NEAR_WINDOW, Calibration, choose, completed, refuse_second_response
from ..devices.instrument_file import RigOptics, load_optics
from ..errors import InputError
from ..formats.documents import FileRun, on_pixels_of, recorded_setup
from ..formats.names import NamePattern, files_in, in_order
from ..formats.reading import opened
from ..formats.recording import EIGHT_BITS, GAMMA, LOSSY
from ..formats.series import Part, Selection, Series, load_series
from ..formats.sources import blaming
from ..options.files import ApertureOptions, ReadingOptions, SeriesOptions
from ..options.settings import OVERRIDES
from ..processing.settings import Settings, warn_of_pixel_size
from ..schema import CameraSetup, Orientation, metadata_of
from ..store import RunSummary, Store
from ..tomography import Aperture, aperture_from_dict
from .stored import settings_of

logger = logging.getLogger(__name__)

GIVE_PIXEL_SIZE = "`pixel_size=20um`, or `pixel_pitch=` with `magnification=`"


class FileRuns:
    """Makes runs of files. Mistakes in the options show when it is built, before any file is read.

    Parameters
    ----------
    reading, series
        How the files are read, and how their frames were exposed.
    aperture
        The one that the frames were taken through. None: it does not matter.
    lamp
        The frames are for making a calibration. So none is applied, and the run says which pixels they cover.
    **settings
        Those of ``LiveReconstruction``. What describes the frames goes into each raw run, so that a replay
        needs no options. The rest is in the attribute ``settings``.
    """

    def __init__(
        self,
        reading: ReadingOptions,
        series: SeriesOptions,
        aperture: ApertureOptions | None = None,
        *,
        lamp: bool = False,
        **settings: Any,
    ) -> None:
        self._options = series
        self._selection = Selection(**reading.keywords())
        self._exposures = series.exposures()
        self._pattern = None if series.pattern is None else NamePattern(series.pattern)
        self._rig = None if series.instrument is None else load_optics(series.instrument)
        self._aperture = None if aperture is None else _aperture(aperture, self._rig)
        self._described = Settings.of(
            {name: settings.pop(name) for name in {*OVERRIDES, "noise"} & {*settings}}
        )
        self.settings = Settings.of(settings, bias=self._described.bias)
        named = series.calibration or (self._rig.calibrations if self._rig and not lamp else [])
        self._lamp, self._named = lamp, [Path(name) for name in named]
        self._calibrations = {path: Calibration.load(path) for path in dict.fromkeys(self._named)}
        self._calibration_of: dict[Path, Path] = {}  # by the file of frames
        if series.windows and not (lamp or (self._rig and self._rig.windows)):
            raise InputError(
                "`windows=` chooses among the windows of an `instrument=` file, and there are none."
            )
        refuse_second_response(self._calibrations.values(), series.flat, self.settings.response)

    def files(self, path: Path) -> list[Path]:
        """Return the files that ``path`` stands for: itself, or those in it."""
        if not path.is_dir():
            return [path]
        calibration = [path for path in (self._options.dark, self._options.flat) if path is not None]
        files, notes = files_in(path, self._pattern, but=calibration)
        for remark in notes:
            logger.warning("%s", remark)
        return files

    def groups(self, paths: Sequence[Path], join: bool | None = None) -> list[list[Path]]:
        """Return the files of each run: all joined, each alone, or with ``join=None`` what the options suggest.

        That is one run of each folder, and one of all the files if they come with delays, a pattern or a calibration
        each. With as many calibrations as files or folders, each takes the one in its place.
        """
        listed = len(self._options.calibration or ()) > 1 or len(self._options.accumulations or ()) > 1
        # Files with a calibration each are named one by one, so they keep the order in which they were typed.
        ordered = list(paths) if listed or self._options.windows else in_order(paths)
        groups = [self.files(path) for path in ordered]
        files = [file for group in groups for file in group]
        for units in (groups, [[file] for file in files]) if self._options.calibration else ():
            if len(units) == len(self._named) > 1:
                self._calibration_of = {
                    file: name for unit, name in zip(units, self._named, strict=True) for file in unit
                }
                join = True if join is None else join
        is_sweep = listed or self._options.delays is not None or self._pattern is not None
        if join or (join is None and is_sweep and not any(path.is_dir() for path in paths)):
            if ordered != paths:
                logger.warning("The files are taken in natural order: 2 comes before 10.")
            return [files]
        return groups if join is None else [[file] for file in files]

    def load(self, files: list[Path]) -> FileRun:
        """Read ``files`` through, warn of what is doubtful about them, and return them as one run."""
        series = load_series(files, self._selection, self._pattern, self._exposures)
        for remark in series.notes:
            logger.warning("%s", remark)
        dark, flat = self._dark, self._flat
        if self._described.given().get("rows") != "height":
            dark = on_pixels_of(series, dark, any_window=True)
            # An instrument's own flat field serves all its windows, as it does in a scan.
            flat = on_pixels_of(
                series, flat, any_window=bool(self.settings.response or not self._options.flat)
            )
        rig, given = self._rig, self._described.given()
        base = rig.setup if rig else CameraSetup(orientation=self._orientation(*series.region.frames.shape))
        calibrations = () if self._lamp else tuple(self._calibrations.values())
        if rig and rig.windows and not calibrations:
            series = self._with_windows(series, rig, self._described.camera(recorded_setup(series, base)))
        setup = recorded_setup(series, base, given.get("rows"))
        setup = self._described.camera(
            self._read_out(setup, series) if rig or calibrations or self._lamp else setup
        )
        region, turn = series.region, -1 if setup.orientation.transpose else 1
        shape, whole = region.frames.shape[::turn], (region.whole or region.frames.shape)[::turn]
        setup = completed(setup, calibrations, given)
        # The run's set-up now holds the scale.
        calibrations = tuple(
            it.for_frames(shape, setup, whole).changed(pixel_size=None) for it in calibrations
        )
        if not any(each.pixel_size for each in self._calibrations.values()):
            warn_of_pixel_size(setup, given)
        width = rig.instrument_width if rig else None
        chosen = self._chosen(series) if calibrations else ()
        run = FileRun(series, setup, self._aperture, dark, flat, width, calibrations, chosen)
        _warn_of_blank_frames(series)
        return run

    def is_new(self, run: FileRun, metadata: Mapping[str, Any], store: Store) -> bool:
        """Return whether importing ``run`` would give anything that ``store`` lacks. Warn if it has the files."""
        earlier = [
            summary
            for summary in store.runs()
            if summary.status == "success"
            and isinstance(source := summary.start.get("source"), dict)
            and source.get("sha256") == run.source["sha256"]
        ]
        settings = Settings.of(run.setup.reconstruction, self.settings.keywords())

        def is_same(summary: RunSummary) -> bool:
            # The first reconstruction is the import's own; any later one is a replay.
            return (
                summary.start["source"].get("recipe") == run.source["recipe"]
                and all(summary.start.get(key) == value for key, value in metadata.items())
                and metadata_of(summary.start) == metadata_of(metadata)
                and all(settings_of(first) == settings for first in store.reconstructions(summary)[:1])
            )

        same = list(filter(is_same, earlier))
        for summary in (same or earlier)[-1:]:
            outcome = (
                ". Only `again=True` imports it a second time."
                if same
                else ", with other options or metadata."
            )
            told = f"was already imported as scan {summary.scan_id} ({summary.uid[:8]}){outcome}"
            logger.warning("%s %s", run.series.name, told)
        return not same

    def _orientation(self, rows: int, columns: int) -> Orientation:
        """Return how frames of this shape are turned, if no instrument file says: as their calibration's were."""
        made = next(iter(self._calibrations.values()), Calibration())
        orientation = made.camera.orientation if made.camera else Orientation()
        # A single spectrum, of the lamp or of the plume, does not tell. Then the spectrum's length does.
        length, across = (0, 0) if made.wavelength is None else made.wavelength.shape
        if rows == 1 and (length or (self._lamp and not made.camera)):
            return orientation.model_copy(update={"transpose": True})
        if across == 1 and rows != columns and length in (rows, columns):
            return orientation.model_copy(update={"transpose": length == columns})
        return orientation

    def _chosen(self, series: Series) -> tuple[int, ...]:
        """Return the index of each file's calibration. None are returned if a file has several windows."""
        chosen = []
        for part in series.parts:
            named, own = self._calibration_of.get(part.path), part.region.wavelengths
            offered = [self._calibrations[named]] if named else list(self._calibrations.values())
            with blaming(part.path):
                found = {id(choose(offered, axis)) for axis in ([None] if own is None else own)}
            chosen += [index for index, each in enumerate(self._calibrations.values()) if id(each) in found]
        return tuple(chosen) if len(chosen) == len(series.parts) else ()

    def _with_windows(self, series: Series, rig: RigOptics, setup: CameraSetup) -> Series:
        """Give each file the wavelengths that the instrument file has for its window."""
        from ..devices.spectrometer import SAME_WINDOW, fitted_wavelengths  # slow to import

        typed: Any = self._options.windows or [None]
        axis = int(setup.orientation.transpose)
        if len(typed) not in (1, len(series.parts)):
            raise InputError(
                f"`windows=` has {len(typed)} values for {len(series.parts)} files. Give one, or one each."
            )
        region, binning = series.region, setup.binning[axis]
        first, count = region.corner[axis], region.frames.shape[axis]
        pixels = (region.whole or region.frames.shape)[axis] * binning
        fitted = {center: fitted_wavelengths(points, pixels) for center, points in rig.windows.items()}
        axes = {
            center: each.reshape(-1, binning).mean(axis=1)[first:][:count] for center, each in fitted.items()
        }

        def calibrated(part: Part, center: float | None) -> Part:
            own = part.region.wavelengths
            if center is not None:
                fitting = [each for each in axes if abs(each - center) <= SAME_WINDOW]
            else:
                near = NEAR_WINDOW * (np.inf if own is None else np.ptp(own[0]))
                fitting = [each for each in axes if own is None or np.abs(own - axes[each]).max() < near]
            if len(fitting) == 1:
                return replace(
                    part, region=replace(part.region, dispersion=axis, wavelengths=axes[fitting[0]][None])
                )
            problem = f"{part.path}: the instrument file has windows at {', '.join(f'{each:g}' for each in axes)} nm"
            if center is not None:
                raise InputError(f"{problem}, and not one at {center:g} nm.")
            logger.warning("%s, and none is used. Choose one with `windows=`.", problem)
            return part

        return replace(series, parts=list(map(calibrated, series.parts, cycle(typed))))

    def _read_out(self, setup: CameraSetup, series: Series) -> CameraSetup:
        """Bring an instrument's optics, which count the whole sensor's pixels, to those of the files."""
        region = series.region
        typed = self._described.camera(setup)
        binning, whole = typed.binning, region.whole or region.frames.shape
        sensor, start = (
            (rows * binning[0], columns * binning[1]) for rows, columns in (whole, region.corner)
        )
        turned = setup.model_copy(update={"orientation": typed.orientation})
        read = turned.read_out(binning, region.frames.shape, sensor, start)
        if isinstance(read.table.surface, float) and typed.table.surface == setup.table.surface:
            logger.warning(
                "The instrument's surface is at row %.2f of these frames, if they were saved from the whole "
                "sensor. If not, give `surface=`.",
                read.table.surface,
            )
        return read

    @cached_property
    def _dark(self) -> Series | None:
        return self._calibration(self._options.dark)

    @cached_property
    def _flat(self) -> Series | None:
        return self._calibration(self._options.flat or (self._rig.flat if self._rig else None))

    def _calibration(self, path: Path | None) -> Series | None:
        if path is None:
            return None
        files = files_in(path, None, but=())[0] if path.is_dir() else [path]
        # The chosen region applies only if this file has several too.
        selection = replace(self._selection, region=None)
        if self._selection.region is not None:
            with opened(files[0], selection) as recording:
                selection = self._selection if len(recording.regions) > 1 else selection
        series = load_series(files, selection)
        for remark in series.notes:
            if remark.endswith((EIGHT_BITS, GAMMA, LOSSY)):
                logger.warning("%s", remark)
        return series


def _aperture(options: ApertureOptions, rig: RigOptics | None) -> Aperture | None:
    """Return the aperture that was typed, behind the instrument's lens, or else the instrument's own."""
    if rig is not None and not options.given():
        if rig.motorized:
            raise InputError(
                "The instrument's aperture moves, and a file does not say where it stood. Give its size, "
                'such as `f_number=4` or `radius=10mm`, or `aperture="none"`.'
            )
        return rig.aperture
    lens = {"focal_length": rig.focal_length, "acceptance": rig.acceptance_f_number} if rig else {}
    description = options.description(**lens)
    return None if description is None else aperture_from_dict(description)


def _warn_of_blank_frames(series: Series) -> None:
    blank = np.flatnonzero(series.blank)
    if 0 < len(blank) < series.count:
        aborted = blank[0] == series.count - len(blank)
        which = f"the last {len(blank)}" if aborted else len(blank)
        cause = " The series seems to have been aborted." if aborted else ""
        told = f"{which} of its {series.count} frames hold no data, and are flagged as blank.{cause}"
        logger.warning("%s: %s", series.name, told)


def warn_of_unknown_gates(series: Series, *names: str) -> None:
    """Say how to supply each of ``"delay"`` and ``"width"`` that a frame lacks."""
    remedies = {
        "delay": "`delays=100ns,200ns,...` (or FIRST:LAST:POINTS), or take it from the files' names with "
        "`pattern=shot_{delay}.tif`.",
        "width": "`width=50ns`; without it the results are not per ns of open gate.",
    }
    for name in names:
        if unknown := int(np.isnan(series.exposures[name]).sum()):
            frames = f" of {unknown} of its {series.count} frames" if unknown < series.count else ""
            logger.warning(
                "%s: the gate %s%s is unknown. Give it with %s", series.name, name, frames, remedies[name]
            )
