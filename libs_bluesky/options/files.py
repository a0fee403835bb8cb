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

    region: v.Whole | None = None
    """Which of a file's regions to use, counted from 1."""
    crop: Annotated[Any, Text("ROWS,COLUMNS", _crop)] = None
    """Use only these rows and columns, counted as the file has them: 100:400,20:300. An end may be left open."""
    dataset: Annotated[str | None, Option(metavar="NAME")] = None
    """The array to read from an HDF5, NPZ, MATLAB or FITS file, or the sheet of an Excel file."""
    decimal: Literal["point", "comma"] | None = None
    """A text file's decimal mark, if it cannot be seen from the numbers."""
    first_column: Literal["data", "wavelength", "index"] | None = None
    """What a table's first column is. Default: found from its values."""
    columns: Literal["frames", "places"] | None = None
    """What a table's columns are: a series of spectra, or (the default) places across the plume."""
    channel: Literal["red", "green", "blue"] | None = None
    """Which colour of a colour picture to use."""
    vacuum: v.Switch = False
    """The file's wavelengths are in vacuum. They are converted to air."""

    def keywords(self) -> dict[str, Any]:
        """Return the keywords of a ``Selection``."""
        return self.given() | {"decimal": DECIMAL_MARKS[self.decimal]}


class SeriesOptions(Model):
    """How the frames were exposed, and the files that go with them."""

    delays: Annotated[v.Times | None, Option(spellings=("--delays", "--delay"))] = None
    """Gate delays: one, or one for each frame or file. 20ns,50ns,1us or FIRST:LAST:POINTS[:log]."""
    width: Annotated[v.Times | None, Option(spellings=("--width", "--widths", "--gate-width"))] = None
    """Gate widths: one, or one for each frame or file."""
    shots: Annotated[v.Count | None, Field(le=MOST_POINTS)] = None
    """How many frames in a row were taken at each delay."""
    pattern: str | None = None
    """Read the settings from the files' names. "Cu_{delay}_{width}.tif" fits Cu_500ns_50ns.tif. For a number with no
    unit, write {delay:us}. There are also {gain}, and {height} for the slit's height above the sample. * stands for
    any text."""
    gain: v.NonNegative | None = None
    """The intensifier's gain setting."""
    accumulations: v.Counts | None = None
    """Gates summed in a frame: one number, or one for each frame or file."""
    windows: Annotated[v.Wavelengths | None, Option(spellings=("--windows", "--window"))] = None
    """The centre wavelength, to choose among an instrument file's windows: one, or one for each file."""
    calibration: v.Files | None = None
    """The .npz file that libs-bluesky calibrate wrote: one, or one for each file or window."""
    dark: Path | None = None
    """A file of dark frames, or a folder of them."""
    flat: Path | None = None
    """A file with a flat field."""
    instrument: Path | None = None
    """An instrument file to take the optics from. Other options override it."""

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
        Option(spellings=("--aperture", "--shape")),
    ] = None
    """The aperture's shape. none means parallel rays."""
    f_number: v.FNumber | None = None
    """The f-number of a round aperture: 4 for f/4."""
    focal_length: v.Length | None = None
    """The focal length of the lens in whose focal plane the aperture lies."""
    radius: v.Length | None = None
    """The radius of a circular aperture."""
    half_width: v.Length | None = None
    """Half the size of a rectangular or hyperbolic aperture, across the plume."""
    half_height: v.Length | None = None
    """Half the size of a rectangular or hyperbolic aperture, along the plume's axis."""
    vertices: Points | None = None
    """Corners of a polygon: "-9mm,0mm;9mm,0mm;0mm,5mm"."""
    offset: Point | None = None
    """The aperture's offset from the optical axis: 1mm,0mm."""
    acceptance: v.FNumber | None = None
    """The f-number that the lens or spectrometer accepts. The part of the aperture beyond it is ignored."""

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
