import bz2
import gzip
import io
import struct
import subprocess
import sys
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.io import savemat
from support.files import (
    counts,
    read,
    spe_header,
    table,
    write_avantes,
    write_b16,
    write_fits,
    write_img,
    write_sif,
    write_solis,
    write_spe2,
    write_spe3,
    write_xlsx,
)

from libs_bluesky.errors import InputError
from libs_bluesky.formats import limits, sources

STACK = counts(5, 6, 9).astype(np.uint16)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=STACK, compression="gzip")


WRITERS = {
    "new.sif": lambda path: write_sif(path, STACK, gate=(1000, 5000), stamps=True),
    "old.sif": lambda path: write_sif(path, STACK, version=65555),
    "2.spe": lambda path: write_spe2(path, STACK),
    "3.spe": lambda path: write_spe3(path, STACK, tracked={"Delay": range(5)}, wavelengths=range(400, 409)),
    "plain.tif": lambda path: tifffile.imwrite(path, STACK),
    "packed.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib", metadata=None),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "a.png": lambda path: Image.fromarray(STACK[0]).save(path),
    "a.bmp": lambda path: Image.fromarray(STACK[0, :, :8].astype("u1")).save(path),
    "a.jpg": lambda path: Image.fromarray(STACK[0].astype("u1")).save(path),
    "a.fits": lambda path: write_fits(path, (counts(5, 16, 18).astype("i2"), {"BZERO": 32768})),
    "a.img": lambda path: write_img(path, STACK[0]),
    "a.b16": lambda path: write_b16(path, STACK[0]),
    "a.raw8": lambda path: write_avantes(path, (400.5 + np.arange(54), STACK[0].ravel(), np.zeros(54))),
    "5.mat": lambda path: savemat(path, {"frames": STACK.T}, do_compression=True),
    "a.xlsx": lambda path: write_xlsx(path, frame=STACK[0].tolist()),
    "a.npy": lambda path: np.save(path, STACK),
    "a.npz": lambda path: np.savez(path, STACK),
    "a.h5": write_hdf5,
    "a.txt.gz": lambda path: path.write_bytes(gzip.compress(table(STACK[0]).encode())),
    "a.txt.bz2": lambda path: path.write_bytes(bz2.compress(table(STACK[0]).encode())),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_is_refused_or_has_lost_no_frame(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    data, whole = path.read_bytes(), read(path)[2]
    refused = 0
    for cut in [0, 1, len(data) - 1, *np.random.default_rng(1).integers(2, len(data), 60)]:
        path.write_bytes(data[:cut])
        try:
            assert_array_equal(read(path)[2], whole, err_msg=f"cut at {cut}")
        except InputError as error:
            refused += str(error).startswith(str(path))
    assert refused > 50


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_with_stray_bytes_is_read_or_refused_but_never_crashes(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    data = np.frombuffer(path.read_bytes(), np.uint8)
    random = np.random.default_rng(2)
    for _ in range(25):
        spoilt = data.copy()
        spoilt[random.integers(len(data), size=3)] = random.integers(256, size=3)
        path.write_bytes(spoilt.tobytes())
        try:
            shape = read(path)[2].shape
        except InputError:
            continue
        assert len(shape) == 3


def test_text_cut_anywhere_is_refused_or_gives_only_true_numbers_or_says_so(tmp_path):
    path = write_solis(tmp_path / "a.asc", STACK[:1], {}, axis=500.25 + np.arange(9), on_top=True)
    data = path.read_bytes()
    for cut in np.random.default_rng(3).integers(len(data), size=100):
        path.write_bytes(data[:cut])
        try:
            recording, _, frames = read(path)
        except InputError:
            continue
        if not any("cut off" in note for note in recording.notes):
            assert_array_equal(frames[0], STACK[0, :, : frames.shape[2]])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.sif", b"", "it is empty"),
        ("a.txt.gz", gzip.compress(b""), "it is empty"),
        ("a.sif", b"1,2,3\n", "is not Andor SIF"),
        ("a.spe", b"1,2,3\n" * 1000, "is not Princeton SPE"),
        ("a.spe", bytes(5000), "empty"),
        ("a.SIF", b"II*\0" + bytes(100), "named .sif, but its contents are TIFF"),
        ("a.csv", b"\x93NUMPY", "named .csv, but its contents are NPY"),
        ("a.csv", b"PK\3\4", "spreadsheet"),
        ("a.tif", b"<!DOCTYPE html>", "web page"),
        ("a.png", b"\xff\xd8\xff\xe0", "JPEG"),
        ("a.txt", bytes(range(256)), "binary data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_empty_and_mislabelled_files(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("UNPACKED_BYTES", gzip.compress(b"1 2\n" * 99)),
        ("TEXT_BYTES", b"1 2\n" * 99),
        ("TEXT_VALUES", b"1 2\n" * 99),
        ("TEXT_LINES", b"\n" * 101),
        ("PROSE_LINES", b"word\n" * 101),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_limit_on_text(tmp_path, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 100)
    (tmp_path / "a.txt").write_bytes(content)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path / "a.txt")


def test_a_large_packed_file_is_counted_first_and_then_unpacked_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK", 16)
    monkeypatch.setattr(sources, "_WRITTEN_ON_TRUST", 40)
    for name in ("a.txt.gz", "a.txt.bz2"):
        WRITERS[name](tmp_path / name)
        assert_array_equal(read(tmp_path / name)[2], STACK[:1])


UNDER_A_CAP = """
import resource, sys
from libs_bluesky.errors import InputError
from libs_bluesky.formats import limits, open_recording
limits.UNPACKED_BYTES = 2**26
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
for path in sys.argv[1:]:
    try:
        with open_recording(path) as recording:
            list(recording.regions[0].frames)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces a cap on the address space")
def test_huge_claims_are_refused_under_a_memory_cap(tmp_path):
    side = 60_000
    write_sif(tmp_path / "a.sif", STACK, areas=[(1, side, side, 1, 1, 1)])
    (tmp_path / "wide.spe").write_bytes(spe_header(count=1, rows=side, columns=side))
    (tmp_path / "long.spe").write_bytes(spe_header(count=2**31 - 1, rows=8, columns=8))
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
        )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (side, side), "f8", chunks=(64, 64))
    tifffile.imwrite(tmp_path / "a.tif", STACK[0])
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(side)
    Image.fromarray(STACK[0]).save(png := io.BytesIO(), "png")
    head = b"IHDR" + struct.pack(">2I", side, side) + png.getvalue()[24:29]
    checked = head + struct.pack(">I", zlib.crc32(head))
    (tmp_path / "a.png").write_bytes(png.getvalue()[:12] + checked + png.getvalue()[33:])
    (tmp_path / "a.txt.gz").write_bytes(gzip.compress(b"0 0\n" * 2**20) * 1024)

    paths = sorted(tmp_path.iterdir())
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP, *paths], capture_output=True, text=True, check=True
    )
    assert ["limit" in line for line in done.stdout.splitlines()] == [True] * len(paths), done.stdout
