"""Princeton SPE files: version 2 with its binary header, and version 3.0 with its XML footer.

spexread supplies the layouts. Its own reader cannot be used: it loads every frame, and fails on old files.
The modules used here are below its public interface, so pyproject.toml gives it an upper bound.
"""

import math
import warnings
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from lxml import etree
from numpy.typing import NDArray

from ...errors import InputError
from .. import limits
from ..recording import SUBTRACTED, Frames, Hints, Recording, Region, calibration, pixel_centres
from ..sources import damage_in, length

with warnings.catch_warnings():
    # spexread declares its models in a form that numpydantic has deprecated.
    warnings.filterwarnings("ignore", "String shape expressions", DeprecationWarning)
    from spexread.data_models import FrameType
    from spexread.structdef import HEADERSIZE, SPEInfoHeader
    from spexread.transformation import parse_orientation

# Code 6 is unsigned in WinSpec's files, though spexread has it signed.
_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 7: "u1", 8: "<u4"}
_NANOMETRES = (0, 4)
_REPETITIVE, _SEQUENTIAL = 0, 1
_EQUAL_STEPS = 1


def read(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    data = file.read(HEADERSIZE)
    if len(data) < HEADERSIZE:
        raise InputError(f"it is cut off or mislabelled: an SPE header alone has {HEADERSIZE} bytes.")
    header = SPEInfoHeader.from_buffer_copy(data)
    if header.datatype not in _TYPES or not 0 <= header.file_header_ver < 4:
        raise InputError("its header is not that of an SPE file: it is damaged or mislabelled.")
    if header.file_header_ver >= 3:
        return _read_version_3(file, header.XMLOffset)
    notes = [SUBTRACTED] if header.BackGrndApplied == 1 else []
    stride = header.xdim * header.ydim * np.dtype(_TYPES[header.datatype]).itemsize
    file.seek(HEADERSIZE + max(header.NumFrames, 0) * stride)
    end = 0 if file.read(5) in (b"<SpeF", b"<?xml") else length(file)
    count = _frames_present(header.NumFrames, stride, end, notes)
    regions = _regions(file, header, count)
    delays, widths = _gates(header, count, notes)
    gated = header.PImaxUsed or np.any(widths > 0)
    exposures = max(header.lavgexp, header.NumExpAccums, 1)
    gain, pulses = (header.PImaxGain, max(header.PulserOnChipAccums, 1)) if gated else (math.nan, 1)
    return Recording("Princeton SPE 2", regions, delays, widths, gain, exposures * pulses, notes=notes)


def _regions(file: IO[bytes], header: Any, count: int) -> list[Region]:
    dtype = np.dtype(_TYPES[header.datatype])
    whole = (header.ydim, header.xdim)
    areas = list(header.ROIinfblk[: max(header.NumROI, 1)])
    shapes = [
        (_binned(area.starty, area.endy, area.groupy), _binned(area.startx, area.endx, area.groupx))
        for area in areas
    ]
    strips = all(shape == (1, header.xdim) for shape in shapes)
    if strips or len(areas) == 1 or sum(map(math.prod, shapes)) != math.prod(whole):
        areas, shapes = areas[:1], [whole]
    regions = []
    offset = HEADERSIZE
    for area, shape in zip(areas, shapes, strict=True):
        frames = Frames.stored(file, offset, count, shape, dtype, math.prod(whole) * dtype.itemsize)
        binning = (max(area.groupy, 1), max(area.groupx, 1))
        regions.append(Region.calibrated(frames, _wavelengths(header, area, shape[1]), binning))
        offset += math.prod(shape) * dtype.itemsize
    return regions


def _binned(start: int, end: int, group: int) -> int:
    return (abs(end - start) + 1) // max(group, 1)


def _wavelengths(header: Any, area: Any, columns: int) -> NDArray[np.float64] | None:
    stored = header.xcalibration
    polynomial = list(stored.polynom_coeff)[: (stored.polynom_order or 5) + 1]
    if not stored.calib_valid or stored.polynom_unit not in _NANOMETRES:
        return None
    # The polynomial counts the sensor's pixels from 1; a glued spectrum has no place on the sensor.
    on_sensor = not header.SpecGlueFlag and _binned(area.startx, area.endx, area.groupx) == columns
    first, binning = (min(area.startx, area.endx), max(area.groupx, 1)) if on_sensor else (1, 1)
    return calibration(polynomial, pixel_centres(first, binning, columns))


def _gates(header: Any, count: int, notes: list[str]) -> tuple[Any, Any]:
    def nanoseconds(microseconds: float) -> float:
        # The header's single precision would make 0.1 us into 100.0000015 ns.
        return float(str(np.float32(microseconds))) * 1000

    def sweep(start: float, end: float) -> NDArray[np.float64]:
        with np.errstate(all="ignore"):
            values = np.linspace(nanoseconds(start), nanoseconds(end), count)
        if (header.PulseSeqIncMode != _EQUAL_STEPS or count != header.NumFrames) and start != end:
            values[1:] = np.nan
        return values

    if header.PulserMode == _REPETITIVE and header.PulseRepWidth > 0:
        return nanoseconds(header.PulseRepDelay), nanoseconds(header.PulseRepWidth)
    if header.PulserMode == _SEQUENTIAL and header.PulseSeqStartWidth > 0:
        delays = sweep(header.PulseSeqStartDelay, header.PulseSeqEndDelay)
        widths = sweep(header.PulseSeqStartWidth, header.PulseSeqEndWidth)
        if np.isnan(delays + widths).any():
            notes.append("its gate was swept in steps that are unequal or that the header leaves open.")
        return delays, widths
    return math.nan, math.nan


# Version 3.0


def _read_version_3(file: IO[bytes], footer_offset: int) -> Recording:
    notes: list[str] = []
    with damage_in("SPE"):
        root = _footer(file, footer_offset)
        block = root.find("{*}DataFormat/{*}DataBlock[@type='Frame']")
        if block is None:
            raise InputError("its footer describes no frames.")
        nodes = block.findall("{*}DataBlock[@type='Region']")
        shared = block.attrib.pop("calibrations", "")
        # spexread needs calibrations on every region, and at most one on the frame.
        for node in nodes:
            node.set("calibrations", f"{node.get('calibrations', '')},{shared}".replace("'", ""))
        layout = FrameType.from_xml(root)
        stated = layout.count
        layout.count = _frames_present(stated, layout.stride, footer_offset, notes)
        dtype = np.dtype(layout.pixelFormat).newbyteorder("<")
        regions = []
        offset = HEADERSIZE
        for node, area in zip(nodes, layout.ROIs, strict=True):
            frames = Frames.stored(
                file, offset, layout.count, (area.height, area.width), dtype, layout.stride
            )
            mapping = area.sensor_mapping
            binning = (max(mapping.yBin, 1), max(mapping.xBin, 1)) if mapping else (1, 1)
            regions.append(Region.calibrated(frames, _listed_wavelengths(root, node, area, notes), binning))
            offset += area.stride
        if not regions or offset - HEADERSIZE > layout.stride:
            raise InputError("its footer is damaged: the regions do not fit in a frame.")
        if HEADERSIZE + layout.count * layout.stride > footer_offset:
            raise InputError(f"it is damaged: it has no room for the {layout.count:,} frames that it claims.")
        tracked = _tracked(file, root, layout, offset)
        delays, widths = _programmed_gates(root, layout.count)
        if layout.count != stated:
            # How a sweep was spread over frames that were not counted is not known.
            delays, widths = (np.where(np.ptp(values) == 0, values, np.nan) for values in (delays, widths))
        if "Delay" in tracked and np.isnan(widths).all() and "Width" not in tracked:
            notes.append("it tracks the gate's delay but not its width.")
        camera = root.find(".//{*}System/{*}Cameras/{*}Camera")
        if _setting(root, "OnlineCorrections/BackgroundCorrection/Enabled") == "True":
            notes.append(SUBTRACTED)
        gain = float(_setting(root, "Intensifier/Gain") or _setting(root, "Intensifier/EMIccd/Gain") or "nan")
        delays, widths = tracked.get("Delay", delays), tracked.get("Width", widths)
        model = "" if camera is None else camera.get("model", "")
        return Recording(
            "Princeton SPE 3.0", regions, delays, widths, gain, _accumulations(root), model, notes
        )


def _frames_present(stated: int, stride: int, end: int, notes: list[str]) -> int:
    """Return the number of frames up to the byte ``end``, if that is more than the file states."""
    count = (end - HEADERSIZE) // stride if stride > 0 else 0
    if count <= max(stated, 0):
        return stated
    notes.append(f"it states {stated:,} frame(s), but is long enough for {count:,}; all were read.")
    return count


def _footer(file: IO[bytes], offset: int) -> Any:
    size = length(file) - offset
    if offset < HEADERSIZE or size <= 0:
        raise InputError("it is cut off: the footer that describes its frames is missing.")
    if size > limits.HEADER_BYTES:
        raise InputError(f"its footer passes the limit of {limits.size(limits.HEADER_BYTES)}.")
    file.seek(offset)
    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False)
    return etree.fromstring(file.read(size).rstrip(b"\x00"), parser)


def _current(root: Any, path: str) -> Any:
    """Return the element at the end of ``path``, unless LightField marks it as left over from earlier."""
    for element in root.iterfind(".//" + "/".join("{*}" + step for step in path.split("/"))):
        if all(node.get("relevance") != "False" for node in (element, *element.iterancestors())):
            return element
    return None


def _setting(root: Any, path: str) -> str | None:
    element = _current(root, path)
    return None if element is None else element.text


def _accumulations(root: Any) -> int | None:
    on_chip = _setting(root, "ReadoutControl/Accumulations")
    combined = _setting(root, "FrameCombination/FramesCombined")
    if on_chip is None and combined is None:
        return None
    summed = _setting(root, "FrameCombination/Method") == "Sum"
    return max(int(on_chip or 1) * (int(combined or 1) if summed else 1), 1)


def _tracked(file: IO[bytes], root: Any, layout: Any, offset: int) -> dict[str, NDArray[np.float64]]:
    """Return the gates stored after each frame. They lie in the footer's order, which spexread ignores."""
    tracked = {}
    for item in root.iterfind(f"{{*}}MetaFormat/{{*}}MetaBlock[@id='{layout.metaformat_index}']/*"):
        size = int(item.get("bitDepth")) // 8
        if etree.QName(item).localname == "GateTracking":
            dtype = f"<{'i' if item.get('type', '').startswith('Int') else 'f'}{size}"
            values = Frames.stored(file, offset, layout.count, (1, 1), dtype, layout.stride)
            tracked[item.get("component")] = np.array([value.item() for value in values], np.float64)
        offset += size
    return tracked


def _programmed_gates(root: Any, count: int) -> tuple[Any, Any]:
    def pulse(path: str) -> NDArray[np.float64]:
        element = _current(root, f"Gating/{path}/Pulse")
        return np.array(
            [math.nan if element is None else float(element.get(key)) for key in ("delay", "width")]
        )

    mode = _setting(root, "Gating/Mode")
    if mode == "Repetitive":
        return tuple(pulse("RepetitiveGate"))
    if mode != "Sequential":
        return math.nan, math.nan
    start, end = pulse("Sequential/StartingGate"), pulse("Sequential/EndingGate")
    planned = int(_setting(root, "Acquisition/FramesToStore") or count)
    # An aborted sweep stops short of its ending gate. Of an edited file we cannot tell which frames remain.
    edited = root.find(".//{*}DataHistory/{*}DataModified") is not None
    if planned < count or (planned > count and edited):
        return tuple(np.where(start == end, start, np.nan))
    return tuple((start + np.outer(np.arange(count) / max(planned - 1, 1), end - start)).T)


def _listed_wavelengths(root: Any, node: Any, area: Any, notes: list[str]) -> NDArray[np.float64] | None:
    mappings = root.findall("{*}Calibrations/{*}WavelengthMapping")
    own = [mapping for mapping in mappings if mapping.get("id") in node.get("calibrations").split(",")]
    if not own and len(mappings) != 1:
        return None
    mapping = (own or mappings)[0]
    if text := mapping.findtext("{*}Wavelength"):
        values = np.array(text.split(","), np.float64)
    elif text := mapping.findtext("{*}WavelengthError"):
        values = np.array([pair.partition(",")[0] for pair in text.split()], np.float64)
    else:
        return None

    if values.min() <= 0:
        # The grating is at zero order, and the frames are images.
        return None

    sensor = root.find("{*}Calibrations/{*}SensorInformation")
    then = parse_orientation(mapping.get("orientation", ""))
    now = then if sensor is None else parse_orientation(sensor.get("orientation", ""))
    if then[2] != now[2]:
        notes.append(
            "its frames were rotated after the wavelength calibration, which was therefore not used."
        )
        return None
    mirror = 1 if now[2] else 0
    if then[mirror] != now[mirror]:
        notes.append("its frames were flipped after the wavelength calibration, which was reversed to match.")
        values = values[::-1]

    if len(values) == area.width:
        return values
    place = area.sensor_mapping
    if place is None or place.x + area.width * place.xBin > len(values):
        notes.append("its wavelength calibration does not cover its frames, and was not used.")
        return None
    return values[place.x : place.x + area.width * place.xBin].reshape(area.width, -1).mean(axis=1)
