import csv
import errno
import json
import os
import signal
import tracemalloc
import warnings
from xml.etree import ElementTree

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from support.results import AWKWARD, KINDS, SIZES, dataset, long_run
from support.runs import PIXEL, send

from libs_bluesky import LibsError, open_store
from libs_bluesky.errors import InputError
from libs_bluesky.output.export import arrays, export

SAVED_NAME = AWKWARD.replace("\x00", "\\x00")
every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture
def saved(tmp_path):
    def save(reconstruction, suffix, **options):
        export(reconstruction, tmp_path / f"out{suffix}", force=True, **options)
        return tmp_path / f"out{suffix}"

    return save


def kept_fields(reconstruction):
    return {
        name: values
        for name, values in reconstruction.variables.items()
        if not name.startswith(("preview", "uncropped"))
    }


@every_kind
def test_hdf5_in_xarray(kind, saved):
    original = dataset(kind)
    with xr.open_dataset(saved(original, ".h5"), engine="h5netcdf") as back:
        for name, variable in kept_fields(original).items():
            assert_array_equal(back[name].values, variable.values, err_msg=name)
            assert back[name].dims == variable.dims
            assert back[name].attrs.get("units", "") == variable.attrs["units"]
        assert {"gate_delay", "r"} <= set(back.emissivity.coords)
        assert back.attrs["settings"] == original.attrs["settings"]


def test_hdf5_in_h5py(saved):
    original = dataset("sweep")
    with h5py.File(saved(original, ".h5")) as file:
        field = file["emissivity"]
        assert [dim.keys() for dim in field.dims] == [["frame"], ["height"], ["r"]]
        assert_array_equal(field.dims[2][0], original.r)
        assert field.dims[2][0].attrs["units"] == "mm"
        assert file.attrs["sample"] == file["entry/sample/name"].asstr()[()] == SAVED_NAME


@pytest.mark.parametrize(
    ("kind", "frame", "axes"),
    [
        ("sweep", slice(None), ["gate_delay", "height", "r"]),
        ("shots", slice(None), ["frame", "height", "r"]),
        ("unknown gates", slice(None), ["frame", "height", "r"]),
        ("spectrometer", slice(0, 2), ["gate_delay", "row", "r"]),
        ("spectrometer", 0, ["wavelength", "r"]),
        ("sphere", 1, ["r"]),
    ],
)
def test_hdf5_in_a_nexus_reader(kind, frame, axes, saved):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from nexusformat.nexus import nxload
    original = dataset(kind).isel(frame=frame)
    root = nxload(saved(original, ".nxs"))
    plot = root.plottable_data
    assert [axis.nxname for axis in plot.nxaxes] == axes
    assert plot.nxaxes[-1].attrs["units"] == "mm"
    assert_array_equal(plot.nxsignal.nxdata, original.emissivity)
    assert_array_equal(plot.nxerrors.nxdata, original.sigma)
    if kind == "spectrometer":
        assert_array_equal(root["entry/temperature"].nxerrors.nxdata, original.temperature_sigma)
        assert root["entry/electron_density"].nxsignal.attrs["units"] == "cm^-3"


@every_kind
def test_npz(kind, saved):
    original = dataset(kind)
    with np.load(saved(original, ".npz"), allow_pickle=False) as back:
        for name, variable in kept_fields(original).items():
            assert_array_equal(back[name], variable.values, err_msg=name, strict=True)
        assert json.loads(back["units"].item())["r"] == "mm"
        assert json.loads(back["metadata"].item())["uid"] == original.attrs["uid"]


@every_kind
def test_csv(kind, saved):
    original = dataset(kind).isel(frame=[0, -1] if kind == "spectrometer" else slice(None))
    table = pd.read_csv(saved(original, ".csv"), dtype={"flags": str})
    columns = {
        "r_mm": "r",
        "gate_delay_ns": "gate_delay",
        "height_mm": "height",
        "wavelength_nm": "wavelength",
    }
    names = ("emissivity", "sigma", "projection", "temperature", "temperature_sigma", "electron_density")
    for column, name in (columns | dict(zip(names, names, strict=True))).items():
        if name in original.variables:
            expected = original[name].variable.set_dims(dict(original.emissivity.sizes)).values.ravel()
            exact = expected.dtype == np.float32
            assert_allclose(
                table[column].to_numpy(expected.dtype), expected, 0 if exact else 1e-14, err_msg=name
            )
    per_frame = table.groupby("frame").first()
    assert list(per_frame.index) == list(original.raw_index.values + 1)
    assert list(per_frame["flags"].fillna("")) == list(original["flags"].values)
    assert set(table.emissivity_units) == {original.emissivity.units}


def test_csv_of_other_quantities(saved):
    original = dataset("spectrometer")
    plasma = pd.read_csv(saved(original, ".csv", quantity="temperature"))
    assert np.isfinite(plasma.electron_density).sum() > 20
    for name in ("temperature", "temperature_sigma_atomic", "electron_density", "electron_density_sigma"):
        assert_array_equal(plasma[name].to_numpy(np.float32), original[name].values.ravel())
    plot = pd.read_csv(saved(original, ".csv", quantity="boltzmann_y"))
    assert_array_equal(plot.boltzmann_y.to_numpy(np.float32), original.boltzmann_y.values.ravel())
    assert_allclose(plot.line_energy_eV[:: original.sizes["r"]], original.line_energy.values.ravel(), 1e-6)

    radii = pd.read_csv(saved(dataset("sweep"), ".csv", quantity="plume_radius"))
    assert list(radii.gate_delay_ns) == list(SIZES)
    assert_allclose(radii.plume_radius_mm, np.sqrt(np.log(2)) * np.array(list(SIZES.values())), 0.01)


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *((name, f"'{name}") for name in ("=1+1", "+1", "-2+3", "@SUM(A1)", " =1", "\t=1")),
        *((name, name) for name in ("<b>Cu & Zn</b>", "$x_1", 'a "b", c\nd', "Kupfer, 5 µm")),
    ],
)
def test_a_name_stays_text_in_csv(name, cell, saved):
    path = saved(dataset("one row").assign_attrs(sample=name), ".csv")
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert {row["sample"] for row in csv.DictReader(file)} == {cell}
    assert path.read_bytes().startswith(b"frame,") == name.isascii()


@every_kind
def test_tiff(kind, saved):
    original = dataset(kind)
    with tifffile.TiffFile(saved(original, ".tif")) as tiff:
        assert_array_equal(tiff.asarray().reshape(original.emissivity.shape), original.emissivity)
        assert json.loads(tiff.imagej_metadata["Info"])["units"] == original.emissivity.units
        assert tiff.imagej_metadata["unit"] == ("pixel" if kind == "all failed" else "mm")
        if kind != "all failed":
            assert 1 / tiff.pages[0].resolution[0] == pytest.approx(float(original.r[1]))


def test_tiff_scales_and_labels(saved):
    tall = dataset("sweep").assign_coords(height=lambda run: 3 * run.height)
    with tifffile.TiffFile(saved(tall, ".tif", quantity="sigma")) as tiff:
        assert_array_equal(tiff.asarray(), tall.sigma)
        assert 1 / tiff.pages[0].resolution[1] == pytest.approx(3 * PIXEL)
        assert tiff.imagej_metadata["Labels"][2] == "frame 3, delay 2 µs"
    window = dataset("spectrometer").isel(frame=0)
    with tifffile.TiffFile(saved(window, ".tif")) as tiff:
        scale, rows = tiff.imagej_metadata, np.arange(window.sizes["row"])
        assert scale["yunit"] == "nm"
        assert_allclose((rows - scale["yorigin"]) / tiff.pages[0].resolution[1], window.wavelength, atol=0.01)
    with tifffile.TiffFile(saved(dataset("spectrometer"), ".tif")) as tiff:
        assert tiff.imagej_metadata["yunit"] == "pixel", "no one scale fits two windows"


def test_a_tiff_too_large_for_its_page_table(saved, monkeypatch):
    monkeypatch.setattr(arrays, "_PAGED_BYTES", 0)
    assert_array_equal(tifffile.imread(saved(dataset("sweep"), ".tif")), dataset("sweep").emissivity)


def svg_texts(path):
    return ["".join(text.itertext()) for text in ElementTree.parse(path).iterfind(".//{*}text")]


def test_figure_of_a_spectrometer_run(saved):
    texts = svg_texts(saved(dataset("spectrometer"), ".svg"))
    assert texts.count("wavelength (nm)") == 4
    for beginning in ("Temperature", "Electron density", "Boltzmann plot", "T = ", "No spectral response"):
        assert any(text.startswith(beginning) for text in texts), beginning
    assert any(text.startswith("Scan 1: =1+1 <b>Cu & Zn</b> $x_1 \\frac$ [red]") for text in texts)


def test_figure_names_the_flags(saved):
    assert "1 of 4 frames: The frame could not be reconstructed." in svg_texts(
        saved(dataset("troubled"), ".svg")
    )


def test_png_and_pdf_whatever_the_users_matplotlib_settings(saved):
    import matplotlib as mpl

    with mpl.rc_context({"text.usetex": True, "savefig.facecolor": "black", "savefig.bbox": "tight"}):
        picture = Image.open(saved(dataset("sweep").isel(frame=1), ".PNG"))
    with picture:
        assert picture.width == 2190
        assert picture.getpixel((0, 0))[:3] == (255, 255, 255)
        assert len(picture.getcolors(2**20)) > 500
    document = saved(dataset("one row"), ".pdf").read_bytes()
    assert document.startswith(b"%PDF")
    assert document.rstrip().endswith(b"%%EOF")
    assert b"/Type3" not in document, "journals refuse such fonts"


@pytest.fixture(scope="module")
def large_run(tmp_path_factory):
    """Some 50 MB of results in a store."""

    def enlarged(name, doc):
        if name != "event":
            return name, doc
        big = {key: np.tile(doc["data"][key], (100, 1)) for key in ("emissivity", "sigma", "projection")}
        return name, doc | {"data": doc["data"] | big | {"height": np.arange(1200) * PIXEL}}

    with open_store(tmp_path_factory.mktemp("large")) as store:
        documents = [enlarged(*document) for document in long_run(100)]
        send(documents, store.write)
        return store.reconstruction(documents[0][1]["uid"])


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".tif", ".csv"])
def test_large_runs_are_streamed(suffix, large_run, saved):
    run = large_run.isel(r=slice(0, 33), frame=slice(0, 1)) if suffix == ".csv" else large_run
    saved(dataset("sweep"), suffix)
    tracemalloc.start()
    try:
        size = saved(run, suffix).stat().st_size
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < min(size / 2, large_run.emissivity.nbytes / 2)


def test_overwrites_only_when_forced(tmp_path):
    path = tmp_path / "out.npz"
    path.write_bytes(b"precious")
    with pytest.raises(InputError, match="`force=True"):
        export(dataset("sweep"), path)
    assert path.read_bytes() == b"precious"
    export(dataset("sweep"), str(path), force=True)
    assert path.read_bytes().startswith(b"PK")


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("mishap", "error"),
    [
        (full_disk, LibsError),
        (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
        (lambda: signal.raise_signal(signal.SIGTERM), SystemExit),
    ],
)
def test_a_mishap_leaves_the_old_file_and_nothing_else(mishap, error, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "write_npz", lambda _, file: (file.write(b"half"), mishap()))
    (tmp_path / "out.npz").write_bytes(b"precious")
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(error):
        export(dataset("sweep"), tmp_path / "out.npz", force=True)
    signal.signal(signal.SIGINT, earlier)
    assert os.listdir(tmp_path) == ["out.npz"]  # noqa: PTH208
    assert (tmp_path / "out.npz").read_bytes() == b"precious"


def test_a_file_made_meanwhile_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "write_npz", lambda *_: (tmp_path / "out.npz").write_bytes(b"theirs"))
    with pytest.raises(InputError, match="exists"):
        export(dataset("sweep"), tmp_path / "out.npz")
    assert (tmp_path / "out.npz").read_bytes() == b"theirs"


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("out.xlsx", {}, r"must end in \.h5"),
        ("missing/out.h5", {}, "no folder"),
        ("out.h5", {"quantity": "sigma"}, r"only a \.csv or \.tif"),
        ("out.csv", {"quantity": "temperature"}, "no quantity 'temperature'.*plume_radius"),
        ("out.tif", {"quantity": "chi2"}, "makes no image"),
    ],
)
def test_refusals(name, options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        export(dataset("sweep"), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_refuses_what_is_no_reconstruction(tmp_path):
    run = dataset("sweep")
    for wrong in (run.emissivity, run.isel(frame=[]), run.isel(r=0), run.isel(height=2), run[["emissivity"]]):
        with pytest.raises(InputError):
            export(wrong, tmp_path / "out.h5")


@pytest.mark.parametrize(
    ("kind", "selection"),
    [
        ("sweep", {"height": slice(7, None)}),
        ("sweep", {"height": slice(None, None, -2), "r": slice(3, 9), "frame": [2, 0]}),
        ("sweep", {"height": [1], "frame": 1}),
        ("sphere", {"r": slice(4, None, 2)}),
        ("spectrometer", {"row": slice(20, 40), "r": slice(9, 12)}),
    ],
)
def test_a_selection_keeps_the_measures_of_the_whole_frame(kind, selection, tmp_path):
    whole = dataset(kind)
    export(whole, tmp_path / "whole.npz")
    for suffix in ("npz", "tif", "svg"):
        export(whole.isel(selection), tmp_path / f"part.{suffix}")
    with np.load(tmp_path / "whole.npz") as expected, np.load(tmp_path / "part.npz") as part:
        for name in ("plume_radius", "total_emission"):
            assert np.isfinite(part[name]).any()
            np.testing.assert_array_equal(part[name], expected[name][selection.get("frame", ...)])
        if "height" in selection:
            brightest = expected["height"][expected["profile_row"][selection.get("frame", ...)]]
            nearest = np.abs(part["height"] - brightest[..., None]).argmin(axis=-1)
            np.testing.assert_array_equal(part["profile_row"], nearest)


def test_a_selection_that_loses_or_adds_an_axis_is_refused(tmp_path):
    whole = dataset("sweep")
    for part in (whole.isel(height=3), whole.where(whole.height > 0.1, drop=True), whole.isel(r=[])):
        with pytest.raises(InputError, match=r"isel or sel|has no r"):
            export(part, tmp_path / "part.csv")
