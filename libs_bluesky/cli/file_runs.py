"""From the files and options of ``reconstruct`` and ``import`` to a run's documents."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..formats.documents import FileRun, recorded_setup
from ..formats.names import files_in
from ..formats.readers.colour import EIGHT_BITS, GAMMA, LOSSY
from ..formats.reading import opened
from ..formats.series import Series, load_series
from ..processing.settings import Settings
from ..schema import CameraSetup
from ..tomography import Aperture
from .options import ApertureOptions, OpticsOptions, ReconstructionOptions
from .options.aperture import Shape
from .options.diagnostics import SpectraOptions
from .options.files import ReadingOptions, SeriesOptions
from .options.optics import note_pixel_size
from .terminal import note, warn

if TYPE_CHECKING:
    from ..devices.instrument_file.optics import Optics

GIVE_PIXEL_SIZE = "--pixel-size 20um, or --pixel-pitch with --magnification"


class FileRuns:
    """Makes runs of files. Slips in the options show when it is built, before any file is read."""

    def __init__(
        self,
        reading: ReadingOptions,
        series: SeriesOptions,
        optics: OpticsOptions,
        aperture: ApertureOptions,
        solver: ReconstructionOptions,
        plasma: SpectraOptions,
    ) -> None:
        self._options = series
        self._selection = reading.selection()
        self._given = series.given()
        self._pattern = series.name_pattern()
        self._rig = None if series.instrument is None else _load_optics(series.instrument)
        self._aperture = _aperture(aperture, self._rig)
        chosen = solver.settings()
        # What describes the frames goes into the raw run, so that a replay needs no options.
        described = {name: chosen.pop(name) for name in ("rows", "symmetry") if name in chosen}
        self._optics = Settings.of(**optics.settings(), **described)
        self.settings = Settings.of(**chosen, **plasma.settings(), bias=self._optics.bias)

    def files(self, path: Path) -> list[Path]:
        """Return the files that ``path`` stands for: itself, or those in it."""
        if not path.is_dir():
            return [path]
        calibration = [path for path in (self._options.dark, self._options.flat) if path is not None]
        files, notes = files_in(path, self._pattern, but=calibration)
        for remark in notes:
            warn(remark)
        return files

    def load(self, files: list[Path]) -> FileRun:
        """Read ``files`` through, say what is doubtful about them, and return them as one run."""
        series = load_series(files, self._selection, self._pattern, self._given)
        for remark in series.notes:
            warn(remark)
        rig = self._rig
        setup = recorded_setup(series, rig.setup if rig else None, self._optics.rows)
        setup = self._optics.camera(self._read_out(setup, series) if rig else setup)
        note_pixel_size(setup, self._optics.given)
        run = FileRun(
            series, setup, self._aperture, self._dark, self._flat, rig.instrument_width if rig else None
        )
        blank = np.flatnonzero(series.blank)
        if 0 < len(blank) < series.count:
            aborted = blank[0] == series.count - len(blank)
            which = f"the last {len(blank)}" if aborted else str(len(blank))
            warn(
                f"{series.name}: {which} of its {series.count} frames hold no data, and are flagged as blank."
                + " The series seems to have been aborted." * bool(aborted)
            )
        return run

    def _read_out(self, setup: CameraSetup, series: Series) -> CameraSetup:
        """Bring an instrument's table, which counts the whole sensor's pixels, to those of the files."""
        region = series.region
        typed = self._optics.camera(setup)
        binning, whole = typed.binning, region.whole or region.frames.shape
        sensor, start = (
            (rows * binning[0], columns * binning[1]) for rows, columns in (whole, region.corner)
        )
        turned = setup.model_copy(update={"orientation": typed.orientation})
        read = turned.read_out(binning, region.frames.shape, sensor, start)
        table = read.table
        if isinstance(table.surface, float) and typed.table.surface == setup.table.surface:
            note(
                f"The instrument's surface is at row {table.surface:.2f} of these frames, if they were saved "
                "from the whole sensor. If not, give --surface."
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
        # --region applies only if this file has several too.
        selection = replace(self._selection, region=None)
        if self._selection.region is not None:
            with opened(files[0], selection) as recording:
                selection = self._selection if len(recording.regions) > 1 else selection
        series = load_series(files, selection)
        for remark in series.notes:
            if remark.endswith((EIGHT_BITS, GAMMA, LOSSY)):
                warn(remark)
        return series


def _load_optics(path: Path) -> "Optics":
    from ..devices.instrument_file import load_optics

    return load_optics(path)


def _aperture(options: ApertureOptions, rig: "Optics | None") -> Aperture | None:
    """Return the aperture that was typed, behind the instrument's lens, or else the instrument's own."""
    if rig is None:
        return options.build()
    if not options.typed():
        if rig.motorized:
            raise InputError(
                "The instrument's aperture moves, and a file does not say where it stood. Give its size, "
                "such as --f-number 4 or --radius 10mm, or --aperture none."
            )
        return rig.aperture
    if options.shape is not Shape.NONE:
        if options.focal_length is None and rig.focal_length:
            options = replace(options, focal_length=f"{rig.focal_length}mm")
        if options.acceptance is None and rig.acceptance_f_number:
            options = replace(options, acceptance=str(rig.acceptance_f_number))
    return options.build()


def warn_of_unknown_gates(series: Series, *names: str) -> None:
    """Say how to supply each of ``"delay"`` and ``"width"`` that a frame lacks."""
    remedies = {
        "delay": "--delays 100ns,200ns,... (or FIRST:LAST:POINTS), or take it from the files' names with "
        "--pattern 'shot_{delay}.tif'.",
        "width": "--width 50ns; without it the results are not per ns of open gate.",
    }
    for name in names:
        if unknown := int(np.isnan(series.exposures[name]).sum()):
            frames = f" of {unknown} of its {series.count} frames" * (unknown < series.count)
            warn(f"{series.name}: the gate {name}{frames} is unknown. Give it with {remedies[name]}")
