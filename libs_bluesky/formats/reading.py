"""Tells a file's format from its contents, and hands it to the reader."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import IO, NamedTuple

from ..errors import InputError
from .recording import Channel, Columns, FirstColumn, Hints, Recording
from .sources import PathLike, blaming, extension, open_bytes


class _Format(NamedTuple):
    reader: str
    extensions: str
    signature: bytes


_BINARY = {
    "Andor SIF": _Format("sif.read", ".sif .sifx", rb"(Andor Technology|Oriel Instruments) Multi"),
    "TIFF": _Format("pictures.read_tiff", ".tif .tiff .pcoraw", rb"II[*+]\x00|MM\x00[*+]"),
    "PNG": _Format("pictures.read_picture", ".png", rb"\x89PNG"),
    "BMP": _Format("pictures.read_picture", ".bmp", rb"BM.{12}[\x0c-\x7c]\x00{3}"),
    "JPEG": _Format("pictures.read_picture", ".jpg .jpeg", rb"\xff\xd8\xff"),
    "FITS": _Format("headers.read_fits", ".fits .fit .fts", rb"SIMPLE  ="),
    "Hamamatsu IMG": _Format("headers.read_hamamatsu", ".img", rb"IM.{10}[\x00-\x03]\x00"),
    "PCO B16": _Format("headers.read_pco", ".b16", rb"PCO-.{7}\x00"),
    "Avantes AvaSoft 8": _Format("headers.read_avantes", ".raw8 .rwd8 .irr8 .rir8", rb"AVS8\d[\x00-\x20]"),
    "NPY": _Format("arrays.read_npy", ".npy", rb"\x93NUMPY"),
    "NPZ": _Format("arrays.read_npy", ".npz", rb"PK\x03\x04.{26}[^\x00]{1,200}?\.npy"),
    "Excel": _Format(
        "text.read_workbook", ".xlsx .xlsm", rb"PK\x03\x04.{26}(xl/|\[Content_|docProps/|_rels/)"
    ),
    "MATLAB": _Format("arrays.read_matlab", ".mat", rb".{124}(\x00\x01IM|\x01\x00MI)"),
    "HDF5": _Format("arrays.read_hdf5", ".h5 .hdf5 .hdf .nxs .mat", rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n"),
    "Princeton SPE": _Format("spe.read", ".spe", rb".{2996}\x67\x45\x23\x01"),
}
_FOREIGN = {
    "a ZIP archive, or a spreadsheet that is not .xlsx; unpack it, or save it as .xlsx or CSV": (
        rb"PK\x03\x04|\xd0\xcf\x11\xe0"
    ),
    "a PDF document": rb"%PDF",
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml)",
    "a Git LFS pointer, not the file itself": rb"version https://git-lfs",
}
# Binary formats that are not read, by their extensions: the name, and how to get the numbers out.
_UNREAD = {
    "roh|drk|ref|trm|abs|irr": ("an AvaSoft 6 or 7 spectrum", "In AvaSoft, convert it to ASCII"),
    "str8": ("an AvaSoft Store-to-RAM series", "In AvaSoft, convert it to ASCII or to .RAW8"),
    "l6s|l6m|l6v|ngs|ngc": ("a Horiba LabSpec file", "In LabSpec, save it as text"),
    "procspec": ("an Ocean Optics ProcSpec file", "In SpectraSuite or OceanView, save it as text"),
    "spc": ("a GRAMS SPC spectrum", "Export it as text from the program that wrote it"),
    "wdf": ("a Renishaw WiRE file", "In WiRE, save it as text"),
    "spf2": ("a Thorlabs spectrum", "In ThorSpectra, export it as CSV"),
    "ary|aryx": ("an LTB Sophi spectrum", "In Sophi, export it as text"),
    "opju?|ogwu?": ("an Origin project or workbook", "In Origin, export the worksheet as ASCII"),
    "ibw|pxp": ("an Igor Pro file", "In Igor, save the waves as delimited text or HDF5"),
    "tdms": ("a LabVIEW TDMS file", "Export it as CSV or HDF5, in LabVIEW or with npTDMS"),
    "im7|imx": ("a LaVision DaVis image", "In DaVis, export it as 16-bit TIFF"),
    "dcimg": ("a Hamamatsu DCIMG recording", "In HCImage, export it as TIFF"),
    "cine|mraw": ("a high-speed camera's recording", "In the camera's program, export it as 16-bit TIFF"),
    "avi|mp4|mov": ("a video", "Save the raw frames as a TIFF stack"),
    "cr2|cr3|nef|arw|dng": ("a photo camera's raw picture", "Convert it to a linear 16-bit TIFF"),
}
_TEXT = "text.read_text"
TEXT_EXTENSIONS = (".asc", ".csv", ".dat", ".tsv", ".txt", ".ttt", ".trt")
EXTENSIONS = frozenset(TEXT_EXTENSIONS).union(*(kind.extensions.split() for kind in _BINARY.values()))


def open_recording(
    path: PathLike,
    *,
    dataset: str | None = None,
    decimal: str | None = None,
    first_column: FirstColumn | None = None,
    channel: Channel | None = None,
    columns: Columns | None = None,
) -> AbstractContextManager[Recording]:
    """Open a file of frames: a camera's own, a picture, an array or a table, compressed or not.

    Parameters
    ----------
    path
        Andor SIF or spool, SPE, Hamamatsu IMG, PCO B16, AvaSoft 8, FITS, TIFF, PNG, BMP, JPEG, NPY, NPZ,
        HDF5, MATLAB, Excel or text.
    dataset
        Which array of an HDF5, NPZ, MATLAB or FITS file, or which sheet, if several could be the frames.
    decimal
        ``"point"`` or ``"comma"``, or the mark itself, for text whose numbers leave it open.
    first_column
        What the first column of a table is. None: found from its values.
    channel
        ``"red"``, ``"green"`` or ``"blue"``: which colour of a picture. A grey one has the same in each.
    columns
        Whether a table's spectra, one to a column or one to a line, are ``"frames"`` of a series or
        ``"places"`` across the plume.
        None: places, unless they are titled with delays.

    Yields
    ------
    Recording
        Its frames can be read until the ``with`` block ends.

    Raises
    ------
    InputError
        If the file is empty, cut off, mislabelled, ambiguous or too large.

    Examples
    --------
    >>> with open_recording("sweep.spe") as recording:  # doctest: +SKIP
    ...     for delay, frame in zip(recording.gate_delays, recording.regions[0].frames):
    ...         print(delay, frame.sum())
    """
    return opened(path, Hints(dataset, decimal, first_column, channel=channel, columns=columns))


@contextmanager
def opened(path: PathLike, hints: Hints) -> Iterator[Recording]:
    with blaming(path), ExitStack() as closing:
        file = closing.enter_context(open_bytes(path))
        suffix = extension(path)
        if re.fullmatch(r"\d{10}spool\.dat", Path(path).name):
            raise InputError(
                "it is one part of an Andor spool. Give the .sifx file beside it, or their folder."
            )
        module, function = _reader_for(file, suffix).split(".")
        # Only the reader that is needed is loaded, since some libraries take a second to import.
        read = getattr(import_module(f".readers.{module}", __package__), function)
        recording = read(file, replace(hints, extension=suffix, folder=Path(path).parent), closing)
        if hints.columns == "frames" and module != "text":
            recording.notes.append("it is not a table, so `columns=` does not apply to it.")
        yield recording


def _reader_for(file: IO[bytes], suffix: str) -> str:
    head = file.read(4100)
    file.seek(0)
    if not head:
        raise InputError("it is empty.")
    found = next((name for name, kind in _BINARY.items() if re.match(kind.signature, head, re.DOTALL)), None)
    named = next((name for name, kind in _BINARY.items() if suffix in kind.extensions.split()), None)
    # Some of these extensions are also given to text. Raw photographs pass for TIFF, and would give a preview.
    binary = b"\x00\x00" in head or (b"\x00" in head and not head.startswith((b"\xff\xfe", b"\xfe\xff")))
    for extensions, (what, remedy) in _UNREAD.items():
        if binary and re.fullmatch(extensions, suffix[1:]) and found in (None, "TIFF"):
            raise InputError(f"it is {what}, which cannot be read here. {remedy}.")
    if found:
        own = _BINARY[found].extensions.split()
        if suffix not in own and suffix in EXTENSIONS - {".dat"}:
            raise InputError(f"it is named {suffix}, but its contents are {found}. Name it {own[0]}.")
        return _BINARY[found].reader
    # A workbook's parts may come in any order.
    if named == "Excel" and head.startswith(b"PK"):
        return _BINARY[named].reader
    for what, signature in _FOREIGN.items():
        if re.match(signature, head):
            raise InputError(f"it is {what}.")
    # The oldest SPE files have no signature.
    if named == "Princeton SPE" and b"\x00\x00" in head:
        return _BINARY[named].reader
    # Nor has MATLAB 4; and MATLAB and Octave also save text under this name.
    if named == "MATLAB" and not head.startswith(b"MATLAB"):
        return _BINARY[named].reader if b"\x00\x00" in head[:4] else _TEXT
    if named:
        raise InputError(f"it is named {suffix}, but is not {named}: mislabelled or cut off.")
    return _TEXT
