import json
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import typer
from pydantic import Field

from ...errors import InputError
from ...options import values as v
from ...options.files import DECIMAL_MARKS, ApertureOptions, ReadingOptions, SeriesOptions
from ...options.values import Option
from ...units import parse_length, split_list
from ..lamps import LampCalibration, LampOptions
from ..options import OpticsOptions, StoreOption
from ..terminal import note, result, result_json

if TYPE_CHECKING:
    from ...processing.shots import Shot
    from ...tomography.calibration import Measured, MeasuredBlur

_What = Literal["wavelength", "response", "scale", "blur", "focus", "lens", "surface"]
_SOURCES: dict[str, Any] = {"wavelength": "arc", "response": "standard", "scale": "ruler"}
_SHOTS = 8
_LENGTHS = ("blur", "defocus", "edge_distance")
_LISTS = ("aberration", "window_defocus")
_SIDES = {"left": "lower", "right": "higher"}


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
    """response, scale: the calibration to add to."""
    shots: Annotated[v.Count | None, Field(le=32)] = None
    """Frames at each opening of a scan. Default: 8."""
    instrument: Annotated[Path | None, Option(metavar="FILE|sim-table")] = None
    """The instrument to scan with; or with files, to take the optics from."""


class _Catalogue(v.Model):
    prescription: Annotated[str | None, Option(metavar="LIST")] = None
    """lens: instead of frames, radius, thickness, glass, radius... from the side of the parallel light, like
    46mm,4mm,silica,inf."""
    at: v.Wavelengths | None = None
    """lens: the prescription's wavelengths, of which the first is in focus."""
    lenses: v.Count = 2
    """lens: 2 for a 1:1 relay of two such lenses, which is the default, or 1."""


def command(
    what: Annotated[_What, typer.Argument(metavar="|".join(get_args(_What)))],
    lamp: LampOptions,
    frames: _Frames,
    catalogue: _Catalogue,
    optics: OpticsOptions,
    aperture: ApertureOptions,
    reading: ReadingOptions,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="Files or folders, instead of a scan.")
    ] = None,
    run: Annotated[
        list[str] | None,
        typer.Option("--run", metavar="RUN", help="A stored run, instead of a scan; repeatable."),
    ] = None,
    pinhole: Annotated[
        str, typer.Option(metavar="LENGTH", help="blur, lens: the pinhole's diameter.")
    ] = "0mm",
    halves: Annotated[
        Literal["left-right", "lower-upper"],
        typer.Option(help="focus: the open half in each of the two files."),
    ] = "left-right",
    f_numbers: Annotated[
        str | None, typer.Option(metavar="N,N", help="lens, surface: the round aperture of each file.")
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
    from ...processing import calibrate

    lamp.check(what)
    if catalogue.given():
        if what != "lens" or catalogue.prescription is None or files or run or frames.given():
            raise InputError("--prescription, --at and --lenses go with lens, and with no frames.")
        _print(_from_catalogue(catalogue, aperture), None, as_json)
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
    lit = calibrate.of_one_gate(shots, _first(frames.delays) if files or run else None)
    setup = lit[0].camera.setup
    if lamps is not None:
        lamps.measure(lit, as_json=as_json)
        return
    if what == "blur":
        found = _blur(calibrate.blur(lit, diameter), setup)
    elif what == "focus":
        found = _with_errors(defocus=calibrate.defocus(lit))
    elif what == "lens":
        lens = calibrate.lens(lit, diameter)
        found = _with_errors(blur=lens.blur, defocus=lens.defocus) | {"aberration": _rounded(lens.aberration)}
    else:
        seen = calibrate.surface(lit, edge)
        found = _with_errors(surface=seen.row, edge_distance=seen.edge_distance, reflectance=seen.reflectance)
    _print(found, setup, as_json)


def _from_catalogue(catalogue: _Catalogue, options: ApertureOptions) -> dict[str, Any]:
    """Return the aberration, and the defocus if the sharpest image is sought at the first wavelength."""
    from ...tomography import aperture_from_dict
    from ...tomography.calibration import best_defocus, trace_lens

    if (description := options.description()) is None or not catalogue.at:
        raise InputError(
            "Give the widest opening and the wavelengths, such as --f-number 4 --at 515nm,656nm."
        )
    aperture, parts = aperture_from_dict(description), []
    for place, text in enumerate(split_list(catalogue.prescription or "")):
        is_number = re.fullmatch(r"[-+]?([\d.]*\d|inf)", text.strip(), re.IGNORECASE) and text.count(".") < 2
        parts.append(float(text) if is_number else text.strip() if place % 3 == 2 else parse_length(text))
    traced = [trace_lens(parts, aperture, each, lenses=catalogue.lenses) for each in catalogue.at]
    focus, aberration = traced[0]
    best = best_defocus(aperture, aberration)
    note(
        f"The defocus holds if you focus for the smallest spot at {catalogue.at[0]:g} nm, through this opening."
    )
    found = {"defocus": round(best, 2), "aberration": _rounded(aberration)}
    windows = [
        (at, round(best + each - focus, 2)) for at, (each, _) in zip(catalogue.at, traced, strict=True)
    ]
    return found | ({"window_defocus": windows} if len(windows) > 1 else {})


def _rounded(values: tuple[float, ...]) -> list[float]:
    return [float(f"{each:.4g}") for each in values]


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
    settings, delay, width = Settings.of(optics), _first(frames.delays), _first(frames.width)
    with (open_existing if runs else open_store)(store) as opened:
        if not runs:
            with open_instrument(str(frames.instrument), seed) as rig:
                settings.camera(rig.iccd.camera_setup)
                exposure = {
                    "width": width,
                    "gain": frames.gain,
                    "accumulations": _first(frames.accumulations),
                }
                if what in _SOURCES:
                    exposure |= {"window": _first(frames.windows), "lamp": lamp}
                runs = list(_scan(what, rig, opened, delay, shots=frames.shots or _SHOTS, **exposure))
        for run in runs:
            yield from read_shots(opened.documents(run), settings)


def _scan(what: str, rig: Any, store: Any, delay: float | None, **exposure: Any) -> Iterator[str]:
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
        lamp = exposure.pop("lamp", None)
        if scene is None and rig.shutter is None and sys.stdin.isatty():
            _wait_for("No shutter keeps the laser off the target. Block its beam")
        rig.calibrations = ()
        with show(rig, _SOURCES.get(what, "lens" if what == "lens" else "edge"), lamp=lamp or "Hg,Ar"):
            yield take(
                (plans.target_at_openings if what == "lens" else plans.target_frames)(rig, delay, **exposure)
            )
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


def _blur(found: "MeasuredBlur", setup: Any) -> dict[str, Any]:
    """Describe the blur. If it has a halo, save it as a kernel."""
    import numpy as np

    note(
        f"The {found.target} is blurred by {found.width.value / setup.pixel_size:.2f} columns, in full width."
    )
    if found.halo_share is None or found.halo_width is None:
        return _with_errors(blur=found.width)
    names = (f"blur{f'-{number}' * (number > 1)}.npy" for number in count(1))
    path = next(path for name in names if not (path := Path.cwd() / name).exists())
    np.save(path, found.kernel(setup.pixel_pitch / setup.magnification))
    note(
        f"{100 * found.halo_share.value:.1f} ± {100 * found.halo_share.error:.1f} % of the light lies in a halo "
        f"{found.halo_width.value:.2g} mm wide, so the blur is a kernel, in unbinned pixels: {path}"
    )
    return _with_errors(blur=found.width) | {"blur": path}


def _with_errors(**measured: "Measured | None") -> dict[str, Any]:
    """Return each value that was measured, and its error, rounded to the error's second digit."""
    found: dict[str, Any] = {}
    for name, each in measured.items():
        if each is not None:
            digits = 1 - int(f"{each.error or 0.1:e}".partition("e")[2])
            found |= {name: round(each.value, digits) + 0.0, f"{name}_error": round(each.error, digits)}
    return found


def _print(found: dict[str, Any], setup: Any, as_json: bool) -> None:
    """JSON and options count in the frames' rows; an instrument file counts in the whole sensor's."""
    if as_json:
        result_json(found)
        return
    keys = dict(found)
    if "surface" in found:
        keys["surface"] = round(setup.sensor_row(found["surface"]), 3)
        keys["surface_error"] *= setup.sensor_row(1) - setup.sensor_row(0)
    result("[table]")
    for key, value in keys.items():
        text = _text(key, value, " ")
        result(
            f"{key} = {json.dumps(text, ensure_ascii=False) if key.startswith(_LENGTHS + _LISTS) else text}"
        )
    if not (isinstance(found.get("blur"), Path) and max(setup.binning) > 1):
        options = (f"--{key.replace('_', '-')}={_text(key, value)}" for key, value in found.items())
        result(f"# As options, for frames like these: {' '.join(options)}")


def _text(key: str, value: Any, space: str = "") -> str:
    if isinstance(value, Path):
        return value.as_posix() if space else value.name
    if key == "window_defocus":
        return f",{space}".join(f"{at:g}{space}nm:{each:g}{space}mm" for at, each in value)
    if key == "aberration":
        return f",{space}".join(f"{each:g}" for each in value)
    return f"{value:g}" + f"{space}mm" * key.startswith(_LENGTHS)
