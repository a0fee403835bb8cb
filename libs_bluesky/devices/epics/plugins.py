"""areaDetector's plugins: standard arrays for single frames, and HDF5 with its files for bursts."""

import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from ...errors import DeviceError
from ..instrument_file.sections import HDF5Section
from .ca import Connection, Modes, Records, Refused, settles

# With blocking callbacks and no rate limit a plugin can neither lag a frame nor skip one.
PLUGIN_MODES: Modes = {"EnableCallbacks": 1, "BlockingCallbacks": 1, "MinCallbackTime": 0}
_EPICS_EPOCH = 631_152_000  # 1990, in POSIX seconds
_ATTRIBUTES = [
    f"entry/instrument/NDAttributes/NDArray{name}" for name in ("UniqueId", "EpicsTSSec", "EpicsTSnSec")
]
_MODES: Modes = {
    **PLUGIN_MODES,
    "FileWriteMode": "Stream",
    "FileTemplate": "%s%s.h5",
    "TempSuffix": "",
    "XMLFileName": "",
    "Compression": "None",
    "NumExtraDims": 0,
    "StoreAttr": 1,
    # The first frame opens the file, so the plugin need not have seen one of this size.
    "LazyOpen": 1,
    # Frames and their times are flushed only when their chunk is full.
    "NumFramesChunks": 1,
    "NDAttributeChunk": 1,
}
# The driver raises the first to the size of a chunk, so these are written after the others.
_EACH_FILE = ("NumFramesFlush", "SWMRMode", "FileName", "NumCapture")


class Plugin:
    records: Records

    def check_source(self, port: str) -> None:
        record = self.records["NDArrayPort_RBV"]
        if (source := record.get()) != port:
            raise record.error(f"takes its frames from {source!r}; set it to the camera's own port, {port!r}")


class ImagePlugin(Plugin):
    def __init__(self, connection: Connection, owner: str, prefix: str) -> None:
        self.prefix = prefix
        sizes = ("ArraySize0_RBV", "ArraySize1_RBV")
        readings = ("ArrayData", "ArrayCounter_RBV", "DataType_RBV", "NDArrayPort_RBV", *sizes)
        self.records = Records(connection, owner, prefix, settings=PLUGIN_MODES, readings=readings)
        self._throttle = Records(connection, owner, prefix, settings=["MaxByteRate"], optional=True)

    def configure(self, *, force: bool) -> None:
        self.records.set(PLUGIN_MODES, force=force)
        if self.byte_rate():
            self._throttle.set({"MaxByteRate": 0})

    def byte_rate(self) -> float:
        """Return the bytes a second above which it drops frames; 0 for no limit, as before ADCore R3-4."""
        record = self._throttle["MaxByteRate_RBV"]
        return record.get() if record.connected else 0.0

    def check_transfer(self, shape: tuple[int, int]) -> None:
        """Raise if the IOC will not send an array as long as a frame."""
        self.records["ArrayData"].read(count=shape[0] * shape[1])

    def check_capacity(self, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        """Raise unless the waveform, whose type and length the IOC fixes, holds such a frame."""
        record = self.records["ArrayData"]
        length, wire = record.capacity()
        if length < shape[0] * shape[1]:
            raise record.error(
                f"holds {length} pixels, too few for {shape[0]} x {shape[1]}; raise NELEMENTS in the IOC"
            )
        if not (_same_bits(wire, dtype) or np.can_cast(dtype, wire)):
            cure = "Float64 and FTVL=DOUBLE" if dtype.kind == "f" else "Int32 and FTVL=LONG"
            raise record.error(
                f"is {wire}, too narrow for {dtype} frames; load it with TYPE={cure} in the IOC"
            )

    def frame(self) -> NDArray[Any]:
        rows, columns = self.records.get("ArraySize1_RBV", "ArraySize0_RBV")
        shape, dtype = (max(rows, 1), columns), np.dtype(self.records["DataType_RBV"].text().lower())
        self.check_capacity(shape, dtype)
        pixels = np.atleast_1d(self.records["ArrayData"].get())[: shape[0] * shape[1]]
        if pixels.size < shape[0] * shape[1]:
            raise self.records["ArrayData"].error(f"gave {pixels.size} pixels of {shape[0]} x {shape[1]}")
        # Channel Access has no unsigned types, so counts above 32767 arrive negative.
        pixels = pixels.view(dtype) if _same_bits(pixels.dtype, dtype) else pixels.astype(dtype)
        return pixels.reshape(shape)


def _same_bits(wire: np.dtype[Any], dtype: np.dtype[Any]) -> bool:
    return wire.kind in "iu" and dtype.kind in "iu" and wire.itemsize == dtype.itemsize


class StoredFrame(NamedTuple):
    """A frame with the camera's number for it, and the POSIX time of its arrival on the IOC's clock."""

    pixels: NDArray
    number: int
    time: float


def unique_name() -> str:
    """Return a name that no file has yet, since the drivers overwrite one that has."""
    return f"libs_{time.strftime('%Y%m%d_%H%M%S')}_{secrets.token_hex(3)}"


class HDF5Plugin(Plugin):
    """Writes each burst to a file of its own.

    Attributes
    ----------
    path
        The latest file, as this computer reaches it.
    swmr
        Whether a file can be read while it is written. Known after ``prepare``.
    """

    def __init__(self, connection: Connection, owner: str, section: HDF5Section, base: Path) -> None:
        self.section, self.folder = section, base / Path(section.folder).expanduser()
        self.path, self.swmr, self._capturing, self._named = self.folder, False, False, ""
        readings = (
            "NumCaptured_RBV",
            "WriteStatus",
            "WriteMessage",
            "FilePathExists_RBV",
            "SWMRSupported_RBV",
        )
        self.records = Records(
            connection,
            owner,
            section.prefix,
            settings=[*_MODES, *_EACH_FILE, "Capture"],
            commands=["FilePath"],
            readings=[*readings, "NDArrayPort_RBV"],
        )

    def check_folder(self) -> None:
        if not self.folder.is_dir():
            raise DeviceError(
                f"{self.records['FilePath'].owner}: camera.hdf5.folder, {self.folder}, is no folder on this "
                "computer. Mount it, or remove [camera.hdf5] to take single frames."
            )

    def can_be_read_while_written(self) -> bool:
        return self.section.swmr and bool(self.records["SWMRSupported_RBV"].get())

    def prepare(self) -> None:
        self.swmr = self.can_be_read_while_written()
        self._name_folder()

    def _name_folder(self) -> None:
        folder = self.section.ioc_folder or str(self.folder.absolute())
        found = False
        with suppress(Refused):
            self.records["FilePath"].put(folder)
            found = settles(self.records["FilePathExists_RBV"].get)
        if not found:
            raise self.records["FilePath"].error(
                f"was set to {folder}, which the IOC does not find. Give its own name for the folder as "
                "camera.hdf5.ioc_folder"
            )
        self._named = self.records["FilePath"].read().text

    def capture(self, count: int) -> None:
        """Make a new file take the next ``count`` frames."""
        records = self.records
        self._capturing = True
        self.close()
        if records["FilePath"].read().text != self._named:
            self._name_folder()
        records.set(_MODES, force=False)
        self.path = self.folder / f"{unique_name()}.h5"
        values = 1, int(self.swmr), self.path.stem, count
        records.set(dict(zip(_EACH_FILE, values, strict=True)), force=False)
        self._capturing = True
        # A busy record: a write with completion would last as long as the burst. A refusal raises no alarm.
        records["Capture"].send(1)
        if not settles(lambda: records.get("Capture_RBV", "NumCaptured_RBV") == [1, 0]):
            raise records["Capture"].error(f"did not start. {records['WriteMessage'].text()}".rstrip(". "))

    def close(self) -> None:
        """End a capture of ours that may be under way."""
        if self._capturing and self.records["Capture_RBV"].get():
            self.records["Capture"].send(0)
            if not settles(lambda: not self.records["Capture_RBV"].get()):
                raise self.records["Capture"].error("did not stop")
        self._capturing = False

    def frames(self, start: int, stop: int | None) -> Iterator[StoredFrame]:
        """Yield those of the frames from ``start`` up to ``stop`` that can be read by now.

        With no ``stop``, the plugin's count is unknown, and the last frame may be only partly written.
        """
        # Opened afresh each time, which is also when a network drive looks for changes.
        with (
            suppress(OSError, KeyError, RuntimeError),
            h5py.File(self.path, "r", swmr=self.swmr, locking=False) as file,
        ):
            data = file["entry/data/data"]
            attributes = zip(*(file[name][start:stop].tolist() for name in _ATTRIBUTES), strict=False)
            for index, (number, seconds, nanoseconds) in zip(
                range(start, len(data)), attributes, strict=False
            ):
                pixels = data[index]
                if stop is None and not pixels[-1].any():
                    return
                yield StoredFrame(pixels, number, seconds and _EPICS_EPOCH + seconds + nanoseconds / 1e9)
