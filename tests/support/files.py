"""Writes small files in the vendors' formats, from their layouts and not with the readers' code."""

import struct

import h5py
import numpy as np
import openpyxl

from libs_bluesky.formats import open_recording


def counts(*shape, seed=0):
    return np.random.default_rng(seed).integers(90, 4000, shape)


def plume(rows=6, columns=41, width=5.0):
    """A Gaussian column of emissivity 100 on its axis, seen along parallel rays, for pixels of 1 mm."""
    y = np.arange(columns) - columns // 2
    return np.tile(100 * np.sqrt(np.pi) * width * np.exp(-((y / width) ** 2)), (rows, 1))


def read(path, region=0, **hints):
    """Return the recording, one region, and its frames as an array."""
    with open_recording(path, **hints) as recording:
        chosen = recording.regions[region]
        return recording, chosen, np.array(list(chosen.frames))


def table(values, delimiter=",", decimal=".", end="\n"):
    return "".join(
        delimiter.join(f"{value:.10g}".replace(".", decimal) for value in row) + end for row in values
    )


def write_fits(path, *images):
    """Each image is ``(stored array or None, cards)``; all but the first are extensions."""
    data = b""
    for array, cards in images:
        array = np.zeros((), "u1") if array is None else array
        bits = 8 * array.itemsize * (-1 if array.dtype.kind == "f" else 1)
        head = {"XTENSION": "'IMAGE   '"} if data else {"SIMPLE": "T"}
        head |= {"BITPIX": bits, "NAXIS": array.ndim}
        head |= {f"NAXIS{n}": size for n, size in enumerate(array.shape[::-1], 1)} | cards
        text = "".join(f"{key:8}= {value:>20} / a remark".ljust(80) for key, value in head.items()) + "END"
        pixels = array.astype(array.dtype.newbyteorder(">")).tobytes() if array.ndim else b""
        data += text.encode() + b" " * (-len(text) % 2880) + pixels + bytes(-len(pixels) % 2880)
    path.write_bytes(data)
    return path


def write_img(path, frame, comment="", wavelengths=None):
    rows, columns = frame.shape
    table = b"" if wavelengths is None else np.asarray(wavelengths, "<f4").tobytes()
    if table:
        comment += f'[Scaling],ScalingXType=2,ScalingXUnit="nm",ScalingXScalingFile="#{564 + frame.nbytes},{columns}"'
    head = b"IM" + struct.pack("<6H", 500, columns, rows, 0, 0, {1: 0, 2: 2, 4: 3}[frame.itemsize])
    path.write_bytes(head.ljust(64, b"\0") + comment.encode().ljust(500) + frame.tobytes() + table)
    return path


def write_b16(path, frame, header=128, colour=0):
    rows, columns = frame.shape
    head = b"PCO-" + struct.pack("<4I2i", header + 2 * frame.size, header, columns, rows, -1, colour)
    path.write_bytes(head.ljust(header, b"\0") + frame.astype("<u2").tobytes())
    return path


def write_avantes(path, *channels, first=0):
    """Each channel is ``(wavelengths, counts, dark)``."""
    data = b"AVS84" + bytes([len(channels)])
    for number, (wavelengths, values, dark) in enumerate(channels):
        arrays = np.array([wavelengths, values, dark, np.ones(len(dark))], "<f4").tobytes()
        head = struct.pack(
            "<I4B75s2H", 322 + len(arrays), number, 0, 0, 0, b"S1", first, first + len(dark) - 1
        )
        data += head.ljust(322, b"\0") + arrays + bytes(10)
    path.write_bytes(data)
    return path


def write_spool(folder, frames, encoding="Mono16", per_file=1):
    """Rows and frames are padded, as Andor's sCMOS cameras pad them. Returns the header's path."""
    _, rows, columns = frames.shape
    header = write_sif(folder / "Spooled files.sifx", frames)
    header.write_bytes(header.read_bytes()[: -4 * frames.size - 8])

    def row_bytes(row):
        if encoding != "Mono12Packed":
            return row.astype("<u4" if encoding == "Mono32" else "<u2").tobytes() + bytes(8)
        pairs = zip(row[::2].tolist(), row[1::2].tolist(), strict=True)
        return bytes(byte for a, b in pairs for byte in (a // 16, a % 16 + b % 16 * 16, b // 16)) + bytes(2)

    images = [b"".join(map(row_bytes, frame)) + bytes(40) for frame in frames]
    for number, start in enumerate(range(0, len(images), per_file)):
        name = str(number)[::-1].ljust(10, "0")
        (folder / f"{name}spool.dat").write_bytes(b"".join(images[start : start + per_file]))
    (folder / "acquisitionmetadata.ini").write_text(
        f"[data]\nAOIHeight = {rows}\nAOIWidth = {columns}\nAOIStride = {len(row_bytes(frames[0, 0]))}\n"
        f"PixelEncoding = {encoding}\nImageSizeBytes = {len(images[0])}\n\n[multiimage]\nImagesPerFile = {per_file}\n",
        encoding="utf-8-sig",
    )
    return header


def write_mat73(path, **arrays):
    """``arrays`` are indexed as in MATLAB."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_(array.dtype.name.replace("float64", "double"))
        file["remark"] = np.full((9, 2), 65, "u2")
        file["remark"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def write_xlsx(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


def write_sif(
    path,
    frames,
    *,
    version=65567,
    gate=(0, 0),
    gain=0,
    step=0,
    mode=5,
    pulses=1,
    accumulations=1,
    polynomial=None,
    left=1,
    binning=1,
    areas=None,
    spectrograph="SR303i",
    stamps=False,
    claimed=None,
):
    """``gate`` is the delay and width, and ``step`` the delay's, in ps."""
    count, rows, columns = frames.shape
    old = version <= 65565
    timing = f"{gate[0]:g} {gate[1]:g} {step:g}" if old and gate[1] else "0 2e-08 1e-08"
    text = (
        f"Andor Technology Multi-Channel File\n65538 1\n{version} 0 0 1 1700000000 -20 \0 \0 \0 \3 \1 "
        f"0 0.1 0.2 0.2 {accumulations} \0 0.4 1e-06 0 1 {gain} {timing} "
        "0 0 \0 \0 1 0 5 0 0 0 0 0 0 0 0 0 6e-06 0 1 0 0 6\n"
        "DH334T \n 1024 1024 5\na.sif \n65538 4\n\xe9\n\xff\n\n65538 \1 \2 \3 \0 0 0\n"
    )
    if version <= 65557:
        text += "65536 0 0 500 0 0 1200 1200\n0 10\n"
    else:
        text += "65540 1 1 500 1 0 300 500\n0 10\n0 0 0\n0 SR303i\n0 10\n0 10\n0 0 \n"
        text += f"65537 0 500 1200\n0 {spectrograph}\n"
    if not old:
        stepping = f"0 {step} 0" if step else "100 0 0"
        text += f"\n65539 1 {mode} {gain} 0 0 {gate[0]} {gate[1]} 1 2000000 {pulses} {stepping} 100 0 0\n"
        text += "1 1 0 10000\n0 1 0 2000\n0 1 0 2000\n1 0 0\n\n-1\n65538 0 1024 1024 1024 1024 1 1 1 1\n"
    text += "65539 \2 \0 \1 \0 \1 \0\n" + " ".join(map(str, polynomial or (0, 1, 0, 0)))
    text += "\n0 1 0 0\n0 1 0 0\n422\n13\n13\n" + ("10\nWavelength" if polynomial else "12\nPixel number")
    areas = areas or [(left, rows, left + columns * binning - 1, 1, 1, binning)]
    text += f"6\nCounts12\nPixel number65541 1 1024 1024 1 {claimed or count} {len(areas)} "
    text += f"{frames.size} {rows * columns}\n"
    text += "".join("65538 {} {} {} {} {} {} 0\n".format(*area) for area in areas)
    text += "         0\n" * count + ("1\n" + "       1122186\n" * count if stamps else "0\n")
    path.write_bytes(text.encode("latin-1") + frames.astype("<f4").tobytes() + b"0\n0\n0\n0\n")
    return path


# Offsets and types in the SPE header.
_SPE_FIELDS = {
    "columns": (42, "H"),
    "type": (108, "h"),
    "pulser_mode": (110, "h"),
    "on_chip": (112, "H"),
    "repetitive": (118, "2f"),
    "sequential": (126, "4f"),
    "increment_mode": (142, "h"),
    "gain": (148, "h"),
    "rows": (656, "H"),
    "accumulations": (668, "i"),
    "footer": (678, "Q"),
    "count": (1446, "i"),
    "regions": (1510, "h"),
    "region": (1512, "6H"),
    "second_region": (1524, "6H"),
    "version": (1992, "f"),
    "signature": (2996, "i"),
    "calibration": (3098, "4b"),
    "polynomial": (3263, "3d"),
}


def spe_header(**fields):
    header = bytearray(4100)
    for name, value in ({"signature": 0x01234567, "version": 2.5, "type": 3} | fields).items():
        offset, kind = _SPE_FIELDS[name]
        struct.pack_into("<" + kind, header, offset, *(value if isinstance(value, tuple) else [value]))
    return bytes(header)


def write_spe2(path, frames, **fields):
    """``repetitive`` is (width, delay) and ``sequential`` the first and last width, then delay, in us."""
    count, rows, columns = frames.shape
    calibration = {"calibration": (1, 4, 4, 2)} if "polynomial" in fields else {}
    header = spe_header(**{"count": count, "rows": rows, "columns": columns} | calibration | fields)
    path.write_bytes(header + frames.astype("<u2").tobytes())
    return path


def write_spe3(path, *regions, tracked=None, camera="", wavelengths=None, x=0, binning=1, sensor="Normal"):
    """``tracked`` maps Delay and Width to each frame's ns. ``camera`` is XML among the camera's settings."""
    tracked = tracked or {}
    count = len(regions[0])
    data = b"".join(
        b"".join(region[index].astype("<u2").tobytes() for region in regions)
        + b"".join(struct.pack("<d", values[index]) for values in tracked.values())
        for index in range(count)
    )
    blocks = mappings = ""
    for number, region in enumerate(regions, 3):
        _, height, width = region.shape
        blocks += (
            f'<DataBlock type="Region" calibrations="2,{number}" count="1" width="{width}" height="{height}" '
            f'size="{2 * width * height}" stride="{2 * width * height}"/>'
        )
        mappings += (
            f'<SensorMapping id="{number}" x="{x}" y="0" width="{width * binning}" height="{height}" '
            f'xBinning="{binning}" yBinning="1"/>'
        )
    if wavelengths is not None:
        listed = ",".join(map(str, wavelengths))
        mappings += f'<WavelengthMapping id="1" orientation="Normal"><Wavelength>{listed}</Wavelength>'
        mappings += "</WavelengthMapping>"
    meta = "".join(f'<GateTracking component="{name}" type="Double" bitDepth="64"/>' for name in tracked)
    stride = len(data) // count
    footer = (
        '<SpeFormat version="3.0" xmlns="http://www.princetoninstruments.com/spe/2009"><DataFormat>'
        f'<DataBlock type="Frame" count="{count}" pixelFormat="MonochromeUnsigned16" size="{stride}" '
        f'stride="{stride}" metaFormat="1" calibrations="1">{blocks}</DataBlock></DataFormat>'
        f'<MetaFormat><MetaBlock id="1">{meta}</MetaBlock></MetaFormat><Calibrations>{mappings}'
        f'<SensorInformation id="2" orientation="{sensor}" width="64" height="64"/></Calibrations>'
        '<DataHistories><DataHistory><Origin><Experiment xmlns="urn:experiment"><Devices><Cameras>'
        f"<Camera>{camera}</Camera></Cameras></Devices></Experiment></Origin></DataHistory></DataHistories>"
        "</SpeFormat>"
    )
    path.write_bytes(spe_header(version=3.0, footer=4100 + len(data)) + data + footer.encode())
    return path


def write_solis(path, frames, settings, *, axis=None, side_by_side=False, on_top=False, delimiter="\t"):
    """Solis writes a line for each column of the sensor, with a separator at its end."""
    count, _, columns = frames.shape
    axis = np.arange(1, columns + 1) if axis is None else axis
    blocks = [frames.reshape(-1, columns)] if side_by_side else frames
    body = "".join(
        table(np.column_stack([axis, block.T]), delimiter, end=delimiter + "\n") for block in blocks
    )
    series = {"Acquisition Mode": "Kinetics", "Number in Kinetics Series": count} if count > 1 else {}
    usual = {"Date and Time": "Mon Jan 5 10:00:00 2026", "Model": "DH334T", "Readout Mode": "Image"}
    block = "".join(f"{name + ':':30}{value}\n" for name, value in (usual | series | settings).items())
    path.write_text(block + "\n\n" + body if on_top else body + "\n\n" + block, encoding="utf-8")
    return path


def write_lightfield_list(path, frames, wavelengths, delays):
    lines = [
        (1, frame + 1, row, column, wavelengths[column], frames[frame, row, column], delays[frame])
        for frame, row, column in np.ndindex(frames.shape)
    ]
    titles = "ROI,Frame,Row,Column,Wavelength,Intensity,GateTrackingDelay\n"
    path.write_text(titles + table(lines), encoding="utf-8")
    return path


def write_lightfield_matrix(path, frames, wavelengths):
    text = "".join(
        f"Begin Frame {number}\nBegin Region 1\nWavelength,{table([wavelengths])}"
        + table(np.column_stack([np.arange(len(frame)), frame]))
        + f"End Region 1\nEnd Frame {number}\n"
        for number, frame in enumerate(frames, 1)
    )
    path.write_text(text, encoding="utf-8")
    return path
