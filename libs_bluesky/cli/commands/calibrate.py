import json
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ...errors import InputError
from ...units import parse_length, parse_time
from ..options import ApertureOptions, OpticsOptions, ReconstructionOptions, StoreOption, parse_list
from ..options.diagnostics import SpectraOptions
from ..options.files import ReadingOptions, SeriesOptions
from ..options.values import parse_f_number
from ..terminal import note, result, result_json, warn

if TYPE_CHECKING:
    from ...schema import CameraSetup
    from ...tomography.calibration import Measured
    from ..calibration_frames import Shot

_SHOTS = 8
_LENGTHS = ("blur", "defocus", "edge_distance")


@dataclass(frozen=True)
class _Frames(SeriesOptions):
    delays: Annotated[
        str | None, typer.Option("--delay", metavar="TIME", help="Of the gate. Default: the middle one.")
    ] = None
    width: Annotated[str | None, typer.Option(metavar="TIME", help="Of the gate, in a scan.")] = None
    shots: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=32, help=f"At each opening of a scan. Default: {_SHOTS}."),
    ] = None
    instrument: Annotated[
        Path | None,
        typer.Option(metavar="FILE|sim-table", help="Scan with it; or with files, take the optics from it."),
    ] = None


def command(
    what: Annotated[Literal["blur", "focus", "surface"], typer.Argument(metavar="blur|focus|surface")],
    frames: _Frames,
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
    pinhole: Annotated[str, typer.Option(metavar="LENGTH", help="blur: the pinhole's diameter.")] = "0mm",
    halves: Annotated[
        Literal["left-right", "lower-upper"],
        typer.Option(help="focus: the open half in each of the two files."),
    ] = "left-right",
    f_numbers: Annotated[
        str | None, typer.Option(metavar="N,N", help="surface: the round aperture of each file.")
    ] = None,
    store: StoreOption = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Of a simulation.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with lengths in mm.")] = False,
) -> None:
    """Measure the table's blur, defocus or surface, and print the lines for the instrument file.

    blur takes a back-lit knife edge or pinhole in best focus. focus takes the plume through the left half of the
    aperture and then the right: left is the side on which objects appear in lower columns. surface takes the
    plume through a wide and a narrow aperture, and is best done last.
    """
    from ..calibration_frames import of_one_gate
    from ..file_runs import GIVE_PIXEL_SIZE

    diameter = parse_length(pinhole)
    edge = OpticsOptions().retyped(edge_distance=optics.edge_distance).settings().get("edge_distance")
    optics = optics.retyped(edge_distance=None)
    if (f_numbers is not None and not (files and what == "surface")) or (files and run):
        raise InputError("--f-numbers goes with the files of a surface, and --run with no files.")
    if files:
        shots = _from_files(what, files, frames, optics, aperture, reading, halves, f_numbers)
    elif unused := aperture.typed() | reading.typed() | _file_options(frames):
        raise InputError(f"`{next(iter(unused))}=` goes with files. A scan or a run describes itself.")
    else:
        shots = _from_runs(what, run or [], frames, optics, store, seed)
    shots = of_one_gate(shots)
    if (setup := shots[0].setup).pixel_size is None:
        raise InputError(f"The pixel size at the plume is needed: give {GIVE_PIXEL_SIZE}.")
    if what == "blur":
        found = _blur(shots, setup, diameter)
    else:
        found = _focus(shots, setup) if what == "focus" else _surface(shots, setup, edge)
    _print(found, setup, as_json)


def _file_options(frames: _Frames) -> dict[str, Any]:
    return {name: value for name, value in frames.typed().items() if name in ("dark", "flat", "pattern")}


def _from_files(
    what: str,
    paths: list[Path],
    frames: _Frames,
    optics: OpticsOptions,
    aperture: ApertureOptions,
    reading: ReadingOptions,
    halves: Any,
    f_numbers: str | None,
) -> "list[Shot]":
    from ...tomography.calibration import half_aperture
    from ..calibration_frames import shots_in, through
    from ..file_runs import FileRuns
    from ..options.aperture import Shape

    if what == "focus" and len(paths) != 2:
        raise InputError(f"focus takes two files or folders, {halves.replace('-', ' half, then ')} half.")
    apertures = [ApertureOptions(Shape.NONE) if what == "blur" else aperture] * len(paths)
    if f_numbers is not None:
        apertures = [replace(aperture, f_number=str(each)) for each in parse_list(f_numbers, parse_f_number)]
        if len(apertures) != len(paths):
            raise InputError(f"There are {len(apertures)} f-numbers for {len(paths)} files; give one each.")
    shots: list[Shot] = []
    for index, (path, options) in enumerate(zip(paths, apertures, strict=True)):
        series = replace(frames, delays=None, shots=None)
        runs = FileRuns(reading, series, optics, options, ReconstructionOptions(), SpectraOptions())
        loaded = runs.load(runs.files(path))
        if loaded.obstacle:
            raise InputError(f"{path}: {loaded.obstacle}")
        own = list(shots_in(loaded.documents(), runs.settings, _time(frames.delays)))
        if what == "focus" and own and own[0].aperture is not None:
            own = through(own, half_aperture(own[0].aperture, halves.split("-")[index]))
        shots += own
    return shots


def _from_runs(
    what: str, runs: list[str], frames: _Frames, optics: OpticsOptions, store: str | None, seed: int | None
) -> "list[Shot]":
    from ...processing.settings import Settings
    from ...store.core import open_existing, open_store
    from ..acquisition import open_instrument
    from ..calibration_frames import scan, shots_in

    if bool(runs) == (frames.instrument is not None):
        raise InputError(
            "Give one of: --instrument to scan with, --run, or files. --instrument sim-table rehearses."
        )
    if optics.binning is not None:
        raise InputError("--binning goes with files. A scan or a run describes itself.")
    settings, delay, width = Settings.of(**optics.settings()), _time(frames.delays), _time(frames.width)
    with (open_existing if runs else open_store)(store) as opened:
        if not runs:
            with open_instrument(str(frames.instrument), seed) as rig:
                settings.camera(rig.iccd.camera_setup)
                exposure = {"width": width, "gain": frames.gain, "accumulations": frames.accumulations}
                runs, delay = (
                    list(scan(what, rig, opened, delay, shots=frames.shots or _SHOTS, **exposure)),
                    None,
                )
        return [shot for run in runs for shot in shots_in(opened.documents(run), settings, delay)]


def _time(text: str | None) -> float | None:
    return None if text is None else parse_time(text)


def _blur(shots: "list[Shot]", setup: Any, pinhole: float) -> dict[str, Any]:
    import numpy as np

    from ...tomography.calibration import measure_blur

    mean = np.mean([shot.counts for shot in shots], axis=0)
    found = measure_blur(mean, setup.pixel_size, row_size=setup.row_size, pinhole=pinhole)
    note(
        f"The {found.target} is blurred by {found.width.value / setup.pixel_size:.2f} columns, in full width."
    )
    if found.halo_share is None or found.halo_width is None:
        return _with_error("blur", found.width)
    names = (f"blur{f'-{number}' * (number > 1)}.npy" for number in count(1))
    path = next(path for name in names if not (path := Path.cwd() / name).exists())
    np.save(path, found.kernel(setup.pixel_pitch / setup.magnification))
    note(
        f"{100 * found.halo_share.value:.1f} ± {100 * found.halo_share.error:.1f} % of the light lies in a halo "
        f"{found.halo_width.value:.2g} mm wide, so the blur is a kernel, in unbinned pixels: {path}"
    )
    return _with_error("blur", found.width) | {"blur": path}


def _focus(shots: "list[Shot]", setup: Any) -> dict[str, Any]:
    from ...tomography.calibration import measure_defocus

    if len(shots) == 2:
        warn(
            "With one frame through each half, the error leaves out how much the plume moves from shot to shot."
        )
    counts, apertures = _apart(shots)
    return _with_error(
        "defocus", measure_defocus(counts, apertures, setup.pixel_size, row_size=setup.row_size)
    )


def _surface(shots: "list[Shot]", setup: Any, edge_distance: float | None) -> dict[str, Any]:
    from ...processing.table import table_keywords
    from ...tomography.calibration import measure_surface

    if setup.rows == "wavelength":
        raise InputError(
            "A spectrometer's frames have no heights. Measure the surface in an image of the plume."
        )
    table = setup.table
    if missing := [name for name in ("blur", "defocus") if getattr(table, name) is None]:
        warn(
            f"The row is surer if you first give {' and '.join(f'`{name}=`' for name in missing)}, even as 0mm."
        )
    found = measure_surface(
        *_apart(shots),
        setup.pixel_size,
        row_size=setup.row_size,
        blur=table_keywords(setup, len(shots[0].counts))[0]["blur"],
        defocus=table.defocus,
        defocus_error=table.defocus_error,
        edge_distance=edge_distance,
    )
    if (seen := found.defocus) and abs(seen.value - (table.defocus or 0)) > 3 * (
        seen.error + table.defocus_error
    ):
        warn(
            f"These frames suggest a defocus of {seen.value:.2f} ± {seen.error:.2f} mm, not {table.defocus or 0:g}, "
            "and the row belongs to that. Calibrate the focus; if only the sign differs, the halves were swapped."
        )
    if found.edge_distance is None:
        warn(
            "These frames cannot tell the distance from the plume to the sample's edge, which the surface needs. "
            "Add frames through an aperture a quarter as high, or measure it with a ruler."
        )
    parts = {"surface": found.row, "edge_distance": found.edge_distance, "reflectance": found.reflectance}
    return {
        key: value for name, part in parts.items() if part for key, value in _with_error(name, part).items()
    }


def _apart(shots: "list[Shot]") -> tuple[list[Any], list[Any]]:
    return [shot.counts for shot in shots], [shot.aperture for shot in shots]


def _with_error(name: str, measured: "Measured") -> dict[str, Any]:
    """Round to the error's second digit."""
    digits = 1 - int(f"{measured.error or 0.1:e}".partition("e")[2])
    return {name: round(measured.value, digits) + 0.0, f"{name}_error": round(measured.error, digits)}


def _print(found: dict[str, Any], setup: "CameraSetup", as_json: bool) -> None:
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
        result(f"{key} = {json.dumps(text, ensure_ascii=False) if key.startswith(_LENGTHS) else text}")
    if not (isinstance(found.get("blur"), Path) and max(setup.binning) > 1):
        options = (f"--{key.replace('_', '-')}={_text(key, value)}" for key, value in found.items())
        result(f"# As options, for frames like these: {' '.join(options)}")


def _text(key: str, value: Any, space: str = "") -> str:
    if isinstance(value, Path):
        return value.as_posix() if space else value.name
    return f"{value:g}" + f"{space}mm" * key.startswith(_LENGTHS)
