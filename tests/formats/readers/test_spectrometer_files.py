"""PCO, Avantes and Andor's spools; axes that are no wavelengths; formats that are known but not read."""

import struct

import h5py
import hdf5plugin
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.sparse import csc_array
from support.files import (
    counts,
    read,
    table,
    write_avantes,
    write_b16,
    write_fits,
    write_sif,
    write_solis,
    write_spe2,
    write_spe3,
    write_spool,
)

from libs_bluesky.errors import InputError
from libs_bluesky.formats.names import files_in

STACK = counts(13, 4, 10)
PIXELS = np.arange(10)


@pytest.mark.parametrize("header", [28, 128, 1024])
def test_pco_images(tmp_path, header):
    recording, _, frames = read(write_b16(tmp_path / "a.B16", STACK[0], header))
    assert_array_equal(frames, STACK[:1])
    assert not recording.notes
    assert "colour" in read(write_b16(tmp_path / "a.b16", STACK[0], header, colour=1))[0].notes[0]


def test_each_avantes_channel_is_a_region_however_long(tmp_path):
    channels = [(np.linspace(nm, nm + 99, n), counts(n), np.zeros(n)) for nm, n in ((200, 4094), (300, 2048))]
    for number, (wavelengths, values, _) in enumerate(channels):
        recording, region, frames = read(write_avantes(tmp_path / "a.RAW8", *channels, first=2), number)
        assert_array_equal(frames, [[values]])
        assert_allclose(region.wavelengths, [wavelengths], rtol=1e-7)
    assert not recording.notes
    dark = write_avantes(tmp_path / "a.rwd8", (wavelengths, values, values // 9))
    assert "not subtracted" in read(dark)[0].notes[0]


@pytest.mark.parametrize(("encoding", "per_file"), [("Mono16", 1), ("Mono32", 5), ("Mono12Packed", 1)])
def test_andor_spools(tmp_path, encoding, per_file):
    header = write_spool(tmp_path, STACK, encoding, per_file)
    assert_array_equal(read(header)[2], STACK)
    assert files_in(tmp_path, None, ()) == ([header], [])
    part = tmp_path / "2000000000spool.dat"
    with pytest.raises(InputError, match=r"Give the \.sifx"):
        read(part)
    part.write_bytes(part.read_bytes()[:50])
    with pytest.raises(InputError, match=f"frame {2 * per_file + 1} of 13 is not in {part.name}"):
        read(header)
    (tmp_path / "acquisitionmetadata.ini").unlink()
    with pytest.raises(InputError, match=r"Andor spool.*save it as \.sif"):
        read(header)


def test_pixel_numbers_never_pass_for_wavelengths(tmp_path):
    frames = STACK[:1]
    (text := tmp_path / "a.csv").write_text(
        "Wavelength (nm),I\n" + table(zip(PIXELS, frames[0, 0], strict=True))
    )
    for path in (
        text,
        write_spe2(tmp_path / "a.spe", frames, polynomial=(1, 1, 0)),
        write_spe2(
            tmp_path / "b.spe", frames, polynomial=(1, 1, 0), regions=1, region=(401, 420, 2, 1, 4, 1)
        ),
        write_spe3(tmp_path / "c.spe", frames, wavelengths=2.5 + 4 * PIXELS),
        write_sif(tmp_path / "a.sif", frames, polynomial=(-1, 1, 0, 0), left=300),
        write_solis(tmp_path / "a.asc", frames, {"Horizontal binning": 2}, axis=301 + 2 * PIXELS),
    ):
        assert read(path)[1].wavelengths is None, path.name
    assert read(write_spe2(tmp_path / "d.spe", frames, polynomial=(400, 1, 0)))[1].wavelengths[0, 0] == 401


def fits_axis(tmp_path, cards, axis=1):
    cards = {"CTYPE#": "'AWAV'", "CUNIT#": "'nm'", "CRVAL#": 500.0, "CRPIX#": 1, "CDELT#": 0.1} | cards
    cards = {key.replace("#", str(axis)): value for key, value in cards.items() if value is not None}
    frame = STACK[0] if axis == 1 else STACK[0].T
    return read(write_fits(tmp_path / "a.fits", (frame.astype("i2"), cards)))


@pytest.mark.parametrize("axis", [1, 2])
@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"CDELT#": 1.0, "CD#_#": 0.1}, 500 + 0.1 * PIXELS),
        ({"PC#_#": -2.0, "CRPIX#": 3}, 500.4 - 0.2 * PIXELS),
        ({"CUNIT#": None, "CRVAL#": 5e-7, "CDELT#": 1e-10}, 500 + 0.1 * PIXELS),
        ({"CUNIT#": "'10**-10 m'", "CRVAL#": 5000.0, "CDELT#": 1.0}, 500 + 0.1 * PIXELS),
        ({"CTYPE#": "'AWAV-LOG'", "CDELT#": 5.0}, 500 * np.exp(PIXELS / 100)),
        # H-alpha, in vacuum and in air.
        ({"CTYPE#": "'WAVE'", "CRVAL#": 656.461}, 656.280 + 0.1 * PIXELS),
    ],
)
def test_fits_axes(tmp_path, axis, cards, expected):
    _, region, _ = fits_axis(tmp_path, cards, axis)
    assert_allclose(region.wavelengths, [expected], atol=1e-3)
    assert region.dispersion == 2 - axis


@pytest.mark.parametrize(
    "cards",
    [
        {"CUNIT#": "'furlong'"},
        {"CUNIT#": "'m/s'"},
        {"CUNIT#": None},
        {"CTYPE#": "'WAVE-TAB'"},
        {"CD1_2": 0.01},
    ],
)
def test_a_fits_axis_that_is_not_understood_is_left_out_and_told(tmp_path, cards):
    recording, region, _ = fits_axis(tmp_path, cards)
    assert region.wavelengths is None
    assert "was not used" in recording.notes[0]


def matlab_element(kind, data):
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


def test_the_image_is_found_among_matlabs_other_things(tmp_path):
    path = tmp_path / "a.mat"
    others = {"field": STACK[1] * 1j, "mask": csc_array(np.eye(5)), "name": "Cu", "gain": 2}
    others["lit"] = STACK[0] > 500
    savemat(path, {"run": {"shot": STACK[0] * 1.0, **others}, **others})
    # A string object, and the variable without a name in which MATLAB keeps the contents of objects.
    flags = [matlab_element(6, struct.pack("<2I", kind, 0)) for kind in (17, 9)]
    workspace = flags[1] + matlab_element(5, struct.pack("<2i", 8, 8)) + matlab_element(1, b"")
    workspace = matlab_element(14, workspace + matlab_element(2, bytes(64)))
    names = b"".join(matlab_element(1, name) for name in (b"remark", b"MCOS", b"string"))
    path.write_bytes(path.read_bytes() + matlab_element(14, flags[0] + names + workspace) + workspace)
    assert_array_equal(read(path)[2], STACK[:1])


def test_blosc_compressed_frames(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("entry/data/data", data=STACK[..., np.newaxis], **hdf5plugin.Blosc())
    assert_array_equal(read(tmp_path / "a.h5")[2], STACK)


@pytest.mark.parametrize(
    ("name", "head", "words"),
    [
        ("a.ROH", struct.pack("<f", 70), "AvaSoft 6 or 7.*ASCII"),
        ("a.l6s", b"LabSpec6", "Horiba.*as text"),
        ("a.ProcSpec", b"PK\3\4", "Ocean Optics.*text"),
        ("a.NEF", b"MM\0*", "raw picture.*TIFF"),
    ],
)
def test_a_known_format_that_is_not_read_is_named_with_a_way_out(tmp_path, name, head, words):
    (tmp_path / name).write_bytes(head + bytes(100))
    with pytest.raises(InputError, match=words):
        read(tmp_path / name)
    (tmp_path / name).write_text(table(STACK[0]))
    assert_array_equal(read(tmp_path / name)[2], STACK[:1])
