"""Options that say how files of frames are read, and that supply what the files lack."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from ..errors import InputError
from ..units import MOST_POINTS, split_list
from . import values as v
from .values import Model, Option, Text

DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


def _crop(text: str) -> Any:
    match = re.fullmatch(r"(\d{0,9}):(\d{0,9}),(\d{0,9}):(\d{0,9})", text.replace(" ", ""))
    if match is None:
        raise InputError(
            f"it takes FIRST:END of the rows and of the columns, from 0 and without END itself, "
            f"such as 100:400,20: and not {text!r}."
        )
    edges = [int(edge) if edge else None for edge in match.groups()]
    return tuple(edges[:2]), tuple(edges[2:])


class ReadingOptions(Model):
    """Which part of a file is read, and how."""

    region: Annotated[v.Whole | None, Option("Which of a file's regions to use, counted from 1.")] = None
    crop: Annotated[
        Any, Text("ROWS,COLUMNS", _crop), Option("Use a part of the frames, as info shows them: 100:400,20:")
    ] = None
    dataset: Annotated[
        str | None,
        Option("Which array of an HDF5, NPZ, MATLAB or FITS file, or which sheet.", metavar="NAME"),
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None, Option("A text file's decimal mark, if the file leaves it open.")
    ] = None
    first_column: Annotated[
        Literal["data", "wavelength", "index"] | None,
        Option("What a table's first column is. Default: found from its values."),
    ] = None
    columns: Annotated[
        Literal["frames", "places"] | None,
        Option("What a table's columns are: a series of spectra, or (the default) places across the plume."),
    ] = None
    channel: Annotated[
        Literal["red", "green", "blue"] | None, Option("Which colour of a colour picture to use.")
    ] = None
    vacuum: Annotated[bool, Option("The file's wavelengths are in vacuum. They are converted to air.")] = (
        False
    )

    def keywords(self) -> dict[str, Any]:
        """Return the keywords of a ``Selection``."""
        return self.given() | {"decimal": DECIMAL_MARKS[self.decimal]}


class SeriesOptions(Model):
    """How the frames were exposed, and the files that go with them."""

    delays: Annotated[
        v.Times | None,
        Option(
            "Gate delays: one, or one for each frame or file. 20ns,50ns,1us or FIRST:LAST:POINTS[:log].",
            spellings=("--delays", "--delay"),
        ),
    ] = None
    width: Annotated[
        v.Times | None,
        Option(
            "Gate widths: one, or one for each frame or file.",
            spellings=("--width", "--widths", "--gate-width"),
        ),
    ] = None
    shots: Annotated[
        v.Count | None, Field(le=MOST_POINTS), Option("How many frames in a row were taken at each delay.")
    ] = None
    pattern: Annotated[
        str | None,
        Option(
            'What the file names say: "Cu_{delay}_{width}.tif" for Cu_500ns_50ns.tif, "d{delay:us}" for a bare '
            "number. It may also have {gain}, and {height} for the slit's height above the sample. * is anything."
        ),
    ] = None
    gain: Annotated[v.NonNegative | None, Option("The intensifier's gain setting.")] = None
    accumulations: Annotated[
        v.Counts | None, Option("Gates summed in a frame: one number, or one for each frame or file.")
    ] = None
    windows: Annotated[
        v.Wavelengths | None,
        Option(
            "The centre wavelength, to choose among an instrument file's windows: one, or one for each file.",
            spellings=("--windows", "--window"),
        ),
    ] = None
    calibration: Annotated[
        v.Files | None, Option("From libs-bluesky calibrate: one .npz file, or one for each file or window.")
    ] = None
    dark: Annotated[Path | None, Option("A file of dark frames, or a folder of them.")] = None
    flat: Annotated[Path | None, Option("A file with a flat field.")] = None
    instrument: Annotated[
        Path | None, Option("An instrument file to take the optics from. Other options override it.")
    ] = None

    def exposures(self) -> dict[str, Any]:
        """Return the delays, widths, gain and accumulations that were given: one value, or one a frame."""
        if self.shots and self.delays is None:
            raise InputError("`shots=` goes with `delays=`.")
        given = {name: times for name, times in (("delay", self.delays), ("width", self.width)) if times}
        for name, times in given.items():
            if len(times) * (self.shots or 1) > 10 * MOST_POINTS:
                raise InputError(f"`shots=` times the {name}s is more frames than a file may hold.")
            if len(times) > 1:
                given[name] = [time for time in times for _ in range(self.shots or 1)]
        numbers = {"gain": None if self.gain is None else [self.gain], "accumulations": self.accumulations}
        return given | {name: values for name, values in numbers.items() if values}


APERTURE_SIZES = {
    "circular": ("radius",),
    "rectangular": ("half_width", "half_height"),
    "hyperbolic": ("half_width", "half_height"),
    "polygon": ("vertices",),
}
"""What describes each shape of a fixed aperture, besides the lens's focal length."""


def _point(text: str) -> list[str]:
    if text.count(",") != 1:
        raise InputError(f"{text!r} is not a point of the aperture's plane; write it like 10mm,-5mm.")
    return split_list(text)


Point = Annotated[tuple[v.Position, v.Position], Text("U,V", _point)]
Points = Annotated[list[Point], Text("U,V;U,V;...", lambda text: text.strip().strip(";").split(";"))]


class ApertureOptions(Model):
    """A fixed aperture."""

    shape: Annotated[
        Literal["none", "circular", "rectangular", "hyperbolic", "polygon"] | None,
        Option("The aperture's shape. none means parallel rays.", spellings=("--aperture", "--shape")),
    ] = None
    f_number: Annotated[v.FNumber | None, Option("A round aperture of f/N.")] = None
    focal_length: Annotated[
        v.Length | None, Option("The focal length of the lens in whose focal plane the aperture lies.")
    ] = None
    radius: Annotated[v.Length | None, Option("The radius of a circular aperture.")] = None
    half_width: Annotated[
        v.Length | None, Option("Half the size of a rectangular or hyperbolic aperture, across the plume.")
    ] = None
    half_height: Annotated[
        v.Length | None,
        Option("Half the size of a rectangular or hyperbolic aperture, along the plume's axis."),
    ] = None
    vertices: Annotated[Points | None, Option('Corners of a polygon: "-9mm,0mm;9mm,0mm;0mm,5mm".')] = None
    offset: Annotated[Point | None, Option("The aperture's offset from the optical axis: 1mm,0mm.")] = None
    acceptance: Annotated[
        v.FNumber | None, Option("Clip the aperture to the f/N cone that the lens or spectrometer accepts.")
    ] = None

    def description(self, **lens: float | None) -> dict[str, Any] | None:
        """Return what ``aperture_from_dict`` takes; None for parallel rays, or if no option was given.

        ``lens`` has an instrument's ``focal_length`` and ``acceptance``, for where they were not given.
        """
        given = self.given()
        if not given:
            return None
        shape = given.pop("shape", None) or self._implied_shape()
        if shape == "none":
            _refuse_leftovers(given, '`aperture="none"`')
            return None
        given = {name: value for name, value in lens.items() if value} | given
        chosen = f"a {shape} aperture"
        if shape == "circular" and self.f_number is not None:
            if "offset" in given and "focal_length" not in given:
                raise InputError("`offset=` needs `focal_length=`, since it acts through their ratio.")
            chosen = "`f_number=`"
            _refuse_leftovers(given.keys() & {"radius"}, chosen)
            # Only the ratio of radius to focal length matters.
            given["radius"] = given.setdefault("focal_length", 100.0) / (2 * given.pop("f_number"))
        needed = ("focal_length", *APERTURE_SIZES[shape])
        if missing := [f"`{name}=`" for name in needed if name not in given]:
            raise InputError(f"A {shape} aperture needs {' and '.join(missing)}.")
        acceptance = given.pop("acceptance", None)
        _refuse_leftovers(given.keys() - {*needed, "offset"}, chosen)
        return {"shape": shape.capitalize(), "acceptance_f_number": acceptance} | given

    def settings(self) -> dict[str, Any]:
        """Return the keyword ``aperture`` of ``LiveReconstruction``, or nothing if no option was given."""
        return {"aperture": self.description()} if self.given() else {}

    def _implied_shape(self) -> str:
        if self.f_number is not None or self.radius is not None:
            return "circular"
        if self.vertices is not None:
            return "polygon"
        raise InputError(
            "Name the aperture: `f_number=N`, or `aperture=` circular, rectangular, hyperbolic or polygon."
        )


def _refuse_leftovers(names: Any, chosen: str) -> None:
    if names:
        raise InputError(
            f"{' and '.join(f'`{name}=`' for name in sorted(names))} cannot be used with {chosen}."
        )
