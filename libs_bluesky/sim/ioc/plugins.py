"""ADCore's standard arrays plugin and its HDF5 plugin."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .laser import Conditions
from .server import DISABLE_ENABLE, NO_YES, OFF_ON, Characters, Database, RecordGroup, Rejected

DATA_TYPES = ("Int8", "UInt8", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64", "Float32", "Float64")
_PLUGIN_LAG = 0.2
_EPICS_EPOCH = 631_152_000
_FILES_KEPT = 8
_COMPRESSIONS = ("None", "N-bit", "szip", "zlib", "Blosc", "BSLZ4", "LZ4", "JPEG")


@dataclass(frozen=True)
class ArrivedFrame:
    """A frame as the camera hands it on: its pixels, its number, and the POSIX time of its arrival."""

    pixels: NDArray[Any]
    number: int
    time: float


class Plugin(RecordGroup):
    def __init__(self, database: Database, prefix: str) -> None:
        super().__init__(database, prefix)
        self._last_frame = -np.inf
        self.setting("EnableCallbacks", "Disable", DISABLE_ENABLE)
        self.setting("BlockingCallbacks", "No", NO_YES)
        self.setting("MinCallbackTime", 0.0)
        self.setting("NDArrayPort", "CAM")

    async def receive(self, frame: ArrivedFrame) -> asyncio.Task[None] | None:
        """Take a frame. If it is only queued, return the task that will deliver it."""
        too_soon = time.monotonic() < self._last_frame + self["MinCallbackTime"]
        if self["EnableCallbacks"] == "Disable" or self["NDArrayPort"] != "CAM" or too_soon:
            return None
        self._last_frame = time.monotonic()
        if self["BlockingCallbacks"] == "No":
            return self.database.spawn(self._later(frame))
        await self.process(frame)
        return None

    async def _later(self, frame: ArrivedFrame) -> None:
        await asyncio.sleep(_PLUGIN_LAG)
        await self.process(frame)

    async def process(self, frame: ArrivedFrame) -> None:
        raise NotImplementedError


class ImagePlugin(Plugin):
    """As in the example IOCs, its waveform is longer than a frame and by default signed 16-bit."""

    def __init__(self, database: Database, prefix: str, pixels: int, dtype: str) -> None:
        super().__init__(database, prefix)
        self.setting("MaxByteRate", 0.0)
        self.reading("DataType_RBV", "Int8", DATA_TYPES)
        self.reading("ArrayData", np.zeros(pixels + 1000, dtype))
        for suffix in ("ArrayCounter", "UniqueId", "ArraySize0", "ArraySize1", "DroppedOutputArrays"):
            self.reading(f"{suffix}_RBV", 0)

    async def process(self, frame: ArrivedFrame) -> None:
        pixels = frame.pixels
        if 0 < self["MaxByteRate"] < pixels.nbytes:
            await self.post(DroppedOutputArrays_RBV=self["DroppedOutputArrays_RBV"] + 1)
            return
        data = np.array(self["ArrayData"])
        data[: pixels.size] = pixels.ravel()[: data.size].astype(data.dtype)
        await self.database.post(self.prefix + "ArrayData", data, frame.time)
        await self.post(
            DataType_RBV=next(name for name in DATA_TYPES if name.lower() == pixels.dtype.name),
            ArraySize0_RBV=pixels.shape[1],
            ArraySize1_RBV=pixels.shape[0],
            UniqueId_RBV=frame.number,
            ArrayCounter_RBV=self["ArrayCounter_RBV"] + 1,
        )


class HDF5Plugin(Plugin):
    """Streams in the default layout. It can reach no folder but ``folder``, and keeps only its latest files."""

    def __init__(self, database: Database, prefix: str, folder: Path, conditions: Conditions) -> None:
        super().__init__(database, prefix)
        self.folder, self.conditions = folder.resolve(), conditions
        self._file: h5py.File | None = None
        self._written: list[Path] = []
        self._primed = False
        self._closed, self._writing = asyncio.Event(), asyncio.Lock()
        for suffix in ("FilePath", "FileName", "FileTemplate", "XMLFileName"):
            self.setting(suffix, Characters())
        self.setting("TempSuffix", "")
        for suffix in ("FileNumber", "NumCapture", "NumExtraDims", "NDAttributeChunk"):
            self.setting(suffix, 0)
        for suffix in ("NumFramesChunks", "NumFramesFlush"):
            self.setting(suffix, 4)
        for suffix in ("AutoIncrement", "LazyOpen", "StoreAttr"):
            self.setting(suffix, "No", NO_YES)
        self.setting("FileWriteMode", "Single", ("Single", "Capture", "Stream"))
        self.setting("Compression", "None", _COMPRESSIONS)
        self.setting("SWMRMode", "Off", OFF_ON)
        self.command("Capture", "Done", ("Done", "Capture"), self._on_capture)
        self.reading("Capture_RBV", "Done", ("Done", "Capturing"))
        self.reading("SWMRSupported_RBV", "Supported", ("Not Supported", "Supported"))
        self.reading("SWMRActive_RBV", "Off", ("Off", "Active"))
        self.reading("FilePathExists_RBV", "No", NO_YES)
        self.reading("FullFileName_RBV", Characters())
        self.reading("NumCaptured_RBV", 0)
        self.reading("WriteStatus", "Write OK", ("Write OK", "Write error"))
        self.reading("WriteMessage", Characters())

    async def apply(self, suffix: str, value: Any) -> None:
        if suffix == "FilePath":
            exists = Path(value).resolve() == self.folder and self.folder.is_dir()
            await self.post(FilePath_RBV=value.rstrip("/") + "/", FilePathExists_RBV=NO_YES[exists])
            if not exists:
                raise Rejected
            return
        if suffix == "NumFramesFlush":
            value = max(value, self["NumFramesChunks_RBV"])
        await self.echo(suffix, value)

    async def run(self) -> None:
        try:
            await asyncio.Event().wait()
        finally:
            if self._file is not None:
                self._file.close()

    async def _on_capture(self, value: str) -> None:
        if value == "Done":
            async with self._writing:
                await self._close()
        elif self["FileWriteMode"] == "Stream" and (self._primed or self["LazyOpen"] == "Yes"):
            self._closed.clear()
            await self.post(NumCaptured_RBV=0, WriteStatus="Write OK", FullFileName_RBV="")
            await self.post(WriteMessage="Lazy Open...", Capture_RBV="Capturing")
            await self._closed.wait()

    async def _close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None
        await self.post(WriteStatus="Write OK", WriteMessage="", SWMRActive_RBV="Off")
        await self.post(Capture="Done", Capture_RBV="Done")
        self._closed.set()

    async def process(self, frame: ArrivedFrame) -> None:
        self._primed = True
        async with self._writing:
            if self["Capture_RBV"] == "Done":
                return
            try:
                if self.conditions.disk_full:
                    raise OSError
                self._append(self._file or await self._open(frame), frame)
            except (OSError, TypeError, ValueError):
                await self.post(WriteStatus="Write error", WriteMessage="Error writing file, status=3")
                return
            await self.post(NumCaptured_RBV=self["NumCaptured_RBV"] + 1)
            if self["NumCaptured_RBV"] == self["NumCapture"]:
                await self._close()

    async def _open(self, frame: ArrivedFrame) -> h5py.File:
        template, parts = (
            self["FileTemplate"],
            (self["FilePath_RBV"], self["FileName"], self["FileNumber_RBV"]),
        )
        path = Path(template % parts[: template.count("%")]).resolve()
        if path.parent != self.folder or path.suffix != ".h5":
            raise OSError
        self._written.append(path)
        while len(self._written) > _FILES_KEPT:
            with suppress(OSError):
                self._written.pop(0).unlink()
        file = self._file = h5py.File(path, "w", libver="latest", locking=False)
        shape = frame.pixels.shape
        file["entry/data/data"] = file.create_dataset(
            "entry/instrument/detector/data",
            (0, *shape),
            frame.pixels.dtype,
            maxshape=(None, *shape),
            chunks=(1, *shape),
        )
        for name, value in _attributes(frame).items() if self["StoreAttr"] == "Yes" else ():
            file.create_dataset(name, (0,), np.asarray(value).dtype, maxshape=(None,))
        if self["SWMRMode"] == "On":
            file.swmr_mode = True
            await self.post(SWMRActive_RBV="Active")
        number = self["FileNumber_RBV"] + (self["AutoIncrement"] == "Yes")
        await self.post(FullFileName_RBV=str(path), FileNumber_RBV=number, WriteMessage="")
        return file

    def _append(self, file: h5py.File, frame: ArrivedFrame) -> None:
        number = self["NumCaptured_RBV"] + 1
        # Attributes are flushed only when their chunk is full, by default at the end of the capture.
        flushes = self["NumFramesFlush_RBV"], self["NDAttributeChunk"] or self["NumCapture"] or 16384
        for name, value in {"entry/data/data": frame.pixels, **_attributes(frame)}.items():
            if name in file:
                dataset = file[name]
                dataset.resize(number, axis=0)
                dataset[-1] = value
                if number % flushes[dataset.ndim == 1] == 0:
                    dataset.flush()


def _attributes(frame: ArrivedFrame) -> dict[str, Any]:
    """Return the frame's attributes by their dataset, in the order in which they are written."""
    seconds, fraction = divmod(frame.time - _EPICS_EPOCH, 1)
    values = {
        "TimeStamp": seconds + fraction,
        "EpicsTSSec": np.uint32(seconds),
        "EpicsTSnSec": np.uint32(fraction * 1e9),
        "UniqueId": np.int32(frame.number),
    }
    return {f"entry/instrument/NDAttributes/NDArray{name}": value for name, value in values.items()}
