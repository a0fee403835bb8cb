import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import typer
from pydantic import Field

from ...errors import InputError
from ...options import values as v
from ...options.files import DECIMAL_MARKS, ApertureOptions, ReadingOptions, SeriesOptions
from ...options.values import Option
from ...units import parse_length, split_list
from ..options import OpticsOptions, StoreOption
from ..terminal import note

if TYPE_CHECKING:
    from ...processing.shots import Shot

_What = Literal["wavelength", "response", "scale", "blur", "focus", "lens", "surface"]
_SOURCES: dict[str, Any] = {"wavelength": "arc", "response": "standard", "scale": "ruler"}
_SHOTS = 8
_SIDES = {"left": "lower", "right": "higher"}


# The options that each needs, and the others that it takes.
_OPTIONS = {
    "wavelength": (("lamp", "output"), ("span",)),
    "response": (
        ("certificate", "output"),
        ("certificate_unit", "certificate_error", "diffuser", "wavelength"),
    ),
    "scale": (("spacing",), ("output",)),
}


def _share(text: str) -> float:
    return v.check(v.Number, text.strip().removesuffix("%"), "it") / (100 if "%" in text else 1)


_Share = Annotated[v.Fraction, v.Text("PERCENT", _share)]


class _Lamp(v.Model):
    lamp: Annotated[str | None, Option(metavar="Hg,Ar")] = None
    """For wavelength: the elements in the lamp. Any of Hg, Ar, Ne, Kr, Xe and He."""
    span: (
        Annotated[tuple[v.Wavelength, v.Wavelength], v.Text("FIRST:LAST", lambda text: text.split(":"))]
        | None
    ) = None
    """For wavelength: a rough guess of the wavelengths of the first and last rows, like 459nm:533nm. By default
    it is taken from the frames."""
    certificate: Path | None = None
    """For response: the lamp's certificate, as a table of wavelength and radiance or irradiance."""
    certificate_unit: Annotated[str | None, Option(metavar="UNIT")] = None
    """For response: the certificate's unit, if the file gives none, like uW/cm2/sr/nm."""
    certificate_error: _Share | None = None
    """For response: the certificate's relative standard deviation, like 3%."""
    diffuser: _Share | None = None
    """For response, if the certificate gives an irradiance: the reflectance of the white screen, like 99%."""
    wavelength: Annotated[v.Wavelength | None, Option(spellings=("--filter", "--wavelength"))] = None
    """For the response of an image through a filter: the filter's central wavelength."""
    spacing: v.Length | None = None
    """For scale: the distance between the ruler's finest marks."""
    output: Annotated[Path | None, Option(spellings=("--output", "-o"))] = None
    """For wavelength, response and scale: the .npz file to write the calibration to."""
    force: v.Switch = False
    """Overwrite the output if it exists."""

    def check(self, what: str) -> None:
        """Raise unless these are the options of ``calibrate what``."""
        needed, optional = _OPTIONS.get(what, ((), ()))
        if stray := [name for name in self.given() if name not in (*needed, *optional, "force")]:
            raise InputError(f"`{stray[0]}=` does not go with calibrate {what}.")
        if missing := [name for name in needed if name not in self.given()]:
            raise InputError(f"calibrate {what} needs `{missing[0]}=`.")


class _Frames(SeriesOptions):
    delays: Annotated[v.Times | None, Field(max_length=1), Option(spellings=("--delay",), metavar="TIME")] = (
        None
    )
    """The gate delay to use. Default: the middle one."""
    width: Annotated[v.Times | None, Field(max_length=1), Option(metavar="TIME")] = None
    """The gate width."""
    accumulations: Annotated[v.Counts | None, Field(max_length=1), Option(metavar="N")] = None
    """Gates summed in a frame."""
    windows: Annotated[
        v.Wavelengths | None, Field(max_length=1), Option(spellings=("--window",), metavar="WAVELENGTH")
    ] = None
    """The spectrometer's centre wavelength. Default: as it stands."""
    calibration: Annotated[v.Files | None, Field(max_length=1), Option(metavar="FILE")] = None
    """For response and scale: an earlier calibration, to which this one is added."""
    shots: Annotated[v.Count | None, Field(le=32)] = None
    """Frames at each opening of a scan. Default: 8."""
    instrument: Annotated[Path | None, Option(metavar="FILE|sim-table")] = None
    """The instrument to scan with; or with files, to take the optics from."""


class _Catalogue(v.Model):
    prescription: Annotated[str | None, Option(metavar="LIST")] = None
    """For lens, in place of frames: the lens's data from a catalogue. Give a radius, the thickness, the glass, the
    next radius and so on, beginning on the side of the parallel light: 46mm,4mm,silica,inf."""
    at: v.Wavelengths | None = None
    """For a prescription: the wavelengths to trace. The first is the one in focus."""
    lenses: v.Count = 2
    """For a prescription: 1 for a single lens, or 2 for a 1:1 relay of two such lenses. Default: 2."""


def command(
    what: Annotated[_What, typer.Argument(metavar="|".join(get_args(_What)))],
    lamp: _Lamp,
    frames: _Frames,
    catalogue: _Catalogue,
    optics: OpticsOptions,
    aperture: ApertureOptions,
    reading: ReadingOptions,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="FILE", help="Files or folders, instead of a scan.")
    ] = None,
    run: Annotated[
        list[str] | None,
        typer.Option("--run", metavar="RUN", help="A stored run, instead of a scan; repeatable."),
    ] = None,
    pinhole: Annotated[
        str, typer.Option(metavar="LENGTH", help="For blur and lens: the pinhole's diameter.")
    ] = "0mm",
    halves: Annotated[
        Literal["left-right", "lower-upper"],
        typer.Option(help="For focus: the open half in each of the two files."),
    ] = "left-right",
    f_numbers: Annotated[
        str | None, typer.Option(metavar="N,N", help="For lens and surface: the f-number of each file.")
    ] = None,
    store: StoreOption = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="A simulation's random seed.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with lengths in mm.")] = False,
) -> None:
    """Calibrate a spectrometer from its lamps, or measure the scale, blur, defocus, lens or sample's surface.

    wavelength takes a line lamp, and writes a calibration. response takes a standard lamp, and adds the flat field
    and the absolute scale to it. scale takes a ruler or a grid. The others print lines for the instrument file.

    blur takes a back-lit knife edge or pinhole in best focus. focus takes the plume through the left half of the
    aperture and then the right: left is the side on which objects appear in lower columns. lens takes the edge or
    pinhole at the plume's axis through several openings, or a catalogue's --prescription. surface takes the
    plume through a wide and a narrow aperture, and is best done last.
    """
    from ...processing.calibrate import of_one_gate
    from ..calibration_results import LampCalibration, from_catalogue, measure_optics, print_optics

    lamp.check(what)
    if catalogue.given():
        if what != "lens" or catalogue.prescription is None or files or run or frames.given():
            raise InputError("--prescription, --at and --lenses go with lens, and with no frames.")
        print_optics(from_catalogue(aperture, **dict(catalogue)), None, as_json)
        return
    diameter, settings, lamps = parse_length(pinhole), optics.settings(), None
    if what in _SOURCES:
        if what == "response" and frames.flat:
            raise InputError(
                "The lamp's frame is the flat field, so it cannot be divided by one. Leave out --flat."
            )
        lamps = LampCalibration(what, lamp, frames.calibration, DECIMAL_MARKS[reading.decimal])
        settings |= {"calibration": None, "flat": what != "response"}
    edge = settings.pop("edge_distance", None)
    if (f_numbers is not None and not (files and what in ("lens", "surface"))) or (files and run):
        raise InputError("--f-numbers goes with the files of a lens or a surface, and --run with no files.")
    if files:
        shots = _from_files(what, files, frames, settings, aperture, reading, halves, f_numbers)
    elif unused := aperture.given() | reading.given() | _file_options(frames):
        raise InputError(f"`{next(iter(unused))}=` goes with files. A scan or a run describes itself.")
    else:
        shots = _from_runs(what, run or [], frames, settings, store, seed, lamp.lamp)
    # A scan has only the delay that it was asked for, as nearly as the camera could set it.
    lit = of_one_gate(shots, _first(frames.delays) if files or run else None)
    if lamps is None:
        print_optics(measure_optics(what, lit, diameter, edge), lit[0].camera.setup, as_json)
    else:
        lamps.measure(lit, as_json=as_json)


def _file_options(frames: _Frames) -> dict[str, Any]:
    return {name: value for name, value in frames.given().items() if name in ("dark", "flat", "pattern")}


def _from_files(
    what: str,
    paths: list[Path],
    frames: _Frames,
    optics: dict[str, Any],
    aperture: ApertureOptions,
    reading: ReadingOptions,
    halves: Any,
    f_numbers: str | None,
) -> "Iterator[Shot]":
    from ...pipeline.importing import FileRuns
    from ...processing.shots import read_shots
    from ...tomography.calibration import half_aperture

    if what == "focus" and len(paths) != 2:
        raise InputError(f"focus takes two files or folders, {halves.replace('-', ' half, then ')} half.")
    apertures = [aperture if what in ("focus", "surface") or aperture.given() else None] * len(paths)
    if f_numbers is not None:
        apertures = [aperture.of(**aperture.given() | {"f_number": each}) for each in split_list(f_numbers)]
        if len(apertures) != len(paths):
            raise InputError(f"There are {len(apertures)} f-numbers for {len(paths)} files; give one each.")
    for index, (path, options) in enumerate(zip(paths, apertures, strict=True)):
        series = frames.model_copy(update={"delays": None, "shots": None})
        runs = FileRuns(reading, series, options, lamp=what in _SOURCES, **optics)
        loaded = runs.load(runs.files(path))
        if loaded.obstacle and what not in _SOURCES:
            raise InputError(f"{path}: {loaded.obstacle}")
        for shot in read_shots(loaded.documents(), runs.settings):
            if what == "focus" and shot.aperture is not None:
                yield replace(shot, aperture=half_aperture(shot.aperture, halves.split("-")[index]))
            else:
                yield shot


def _from_runs(
    what: str,
    runs: list[str],
    frames: _Frames,
    optics: dict[str, Any],
    store: str | None,
    seed: int | None,
    lamp: str | None,
) -> "Iterator[Shot]":
    from ...processing.settings import Settings
    from ...processing.shots import read_shots
    from ...store.core import open_existing, open_store
    from ..acquisition import open_instrument

    if bool(runs) == (frames.instrument is not None):
        raise InputError(
            "Give one of: --instrument to scan with, --run, or files. --instrument sim-table rehearses."
        )
    if "binning" in optics:
        raise InputError("--binning goes with files. A scan or a run describes itself.")
    settings = Settings.of(optics)
    with (open_existing if runs else open_store)(store) as opened:
        if not runs:
            with open_instrument(str(frames.instrument), seed) as rig:
                settings.camera(rig.iccd.camera_setup)
                exposure = {"gain": frames.gain, "accumulations": _first(frames.accumulations)}
                exposure |= {"width": _first(frames.width), "shots": frames.shots or _SHOTS}
                if what in _SOURCES:
                    exposure |= {"window": _first(frames.windows)}
                runs = list(_scan(what, rig, opened, _first(frames.delays), lamp, **exposure))
        for run in runs:
            yield from read_shots(opened.documents(run), settings)


def _scan(
    what: str, rig: Any, store: Any, delay: float | None, lamp: str | None, **exposure: Any
) -> Iterator[str]:
    """Take and store the frames for one calibration, and yield the uid of each run."""
    from ...plans import calibration as plans
    from ...sim.lamps import show
    from ..acquisition import acquire
    from ..watching import Watch

    if delay is None:
        delay = sorted(rig.delays)[len(rig.delays) // 2] if rig.delays else rig.iccd.gate.delay.get()
    exposure["md"] = {"calibration": what}
    scene = _simulated_scene(rig)

    def take(plan: Any) -> str:
        with Watch(view=False) as watch:
            uid = acquire(plan, store, watch, {}, reconstruct=False)
        note(f"Stored the frames as scan {store.summary(uid).scan_id}.")
        return uid

    if what in ("blur", "lens", *_SOURCES):
        if scene is None and rig.shutter is None and sys.stdin.isatty():
            _wait_for("No shutter keeps the laser off the target. Block its beam")
        rig.calibrations = ()
        with show(rig, _SOURCES.get(what, "lens" if what == "lens" else "edge"), lamp=lamp or "Hg,Ar"):
            plan = plans.target_at_openings if what == "lens" else plans.target_frames
            yield take(plan(rig, delay, **exposure))
        return
    plans.whole_aperture(rig)
    if what == "surface":
        yield take(plans.wide_and_narrow(rig, delay, **exposure))
    elif plans.can_halve(rig):
        yield take(plans.slit_halves(rig, delay, **exposure))
    else:
        for side, columns in _SIDES.items():
            if scene is None:
                _wait_for(
                    "Cover half of the aperture with a card, its edge along the plume's axis. Leave open the "
                    f"side on which an object appears in the {columns} columns of the oriented frame"
                )
            else:
                scene.open_half = side
            yield take(plans.covered_half(rig, delay, side, **exposure))  # type: ignore[arg-type]
        if scene is None:
            note("Take the card away.")


def _simulated_scene(rig: Any) -> Any:
    """Return what a simulated camera looks at, which stands in for the person at the set-up. Else None."""
    return getattr(rig.iccd, "scene", None)


def _wait_for(deed: str) -> None:
    try:
        typer.prompt(f"{deed}, then press Enter", default="", show_default=False, err=True)
    except typer.Abort:
        raise InputError(
            "Nobody confirmed that. Run this in a terminal, or take the frames yourself and give their files."
        ) from None


def _first(values: list[Any] | None) -> Any:
    return values[0] if values else None
