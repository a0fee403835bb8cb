"""What goes out of a run on a sample. The surface is put into finished results, to test the outputs alone."""

import json

import numpy as np
import pandas
import pytest
import tifffile
import xarray
from support.results import dataset
from support.runs import PIXEL, SETUP

from libs_bluesky import export
from libs_bluesky.options.values import packed
from libs_bluesky.output.figures.summary import frame_figure
from libs_bluesky.output.report import render_report
from libs_bluesky.results.words import assumptions
from libs_bluesky.schema import RecordedOptics

KERNEL = np.full((3, 5), 1 / 15)
TABLE = RecordedOptics(surface=2.5, edge_distance=12.5, blur=packed(KERNEL), defocus=0.3, defocus_error=0.02)
CAMERA = SETUP.model_copy(update={"table": TABLE})
STATES = {"surface": "modelled", "blur": "modelled", "defocus": "modelled", "symmetry": "checked"}


def on_a_sample(rows=(2.5, 2.5, 2.5)):
    run = dataset("sweep")
    heights = PIXEL * (np.arange(12) - np.array(rows)[:, None])
    start = json.loads(run.attrs["start"]) | {"camera": CAMERA.model_dump_json()}
    return run.assign(
        surface_row=("frame", list(rows)),
        height_above_surface=(("frame", "height"), heights, {"units": "mm"}),
        assumptions=("frame", [json.dumps(STATES)] * 3),
    ).assign_attrs(start=json.dumps(start))


@pytest.mark.parametrize("rows", [(2.5, 2.5, 2.5), (2.4, 2.5, 2.6)])
@pytest.mark.parametrize("average", [False, True])
def test_data_files_have_the_height_above_the_surface_and_the_table(tmp_path, rows, average):
    for suffix in ("h5", "npz", "csv", "tif"):
        export(on_a_sample(rows).isel(height=slice(4, None)), tmp_path / f"a.{suffix}", average=average)
    expected = PIXEL * (np.arange(4, 12) - np.array(rows)[:, None])
    with (
        xarray.open_dataset(tmp_path / "a.h5", engine="h5netcdf") as saved,
        np.load(tmp_path / "a.npz") as npz,
    ):
        for file in (saved, npz):
            assert np.broadcast_to(file["height_above_surface"], (3, 8)) == pytest.approx(expected)
            assert np.array(file["height"])[0] == pytest.approx(4 * PIXEL)
            assert np.array(file["blur_kernel"]) == pytest.approx(KERNEL)
        assert json.loads(saved.attrs["table"])["edge_distance"] == 12.5
    table = pandas.read_csv(tmp_path / "a.csv").query("r_mm == 0")
    assert table.height_above_surface_mm.to_numpy() == pytest.approx(expected.ravel())
    assert (set(table.defocus_mm), set(table.blur), set(table.surface_row)) == (
        {0.3},
        {"3 x 5 pixels"},
        set(rows),
    )
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.imagej_metadata["yorigin"] == pytest.approx(-1.5)


def test_pictures_count_from_the_surface_and_draw_it():
    camera, emissivity = frame_figure(on_a_sample().isel(frame=0)).axes[:2]
    for axes in (camera, emissivity):
        assert axes.get_ylabel() == "height above surface (mm)"
        assert axes.get_ylim() == pytest.approx((-3 * PIXEL, 9 * PIXEL))
        assert [
            line.get_ydata()[0] for line in axes.lines if line.get_label() == "surface" and line.get_visible()
        ] == [0]
    plain = frame_figure(dataset("sweep").isel(frame=0)).axes[0]
    assert not any(line.get_visible() for line in plain.lines if line.get_label() == "surface")


def test_the_report_lists_the_assumptions_and_no_packed_kernel():
    page = render_report(on_a_sample())
    assert 'class="modelled">modelled</td><td>at row 2.5, edge 12.5 mm from the axis' in page
    assert "0.300 ± 0.020 mm" in page
    assert TABLE.blur["float32"] not in page


def test_a_run_has_its_weakest_state_and_a_failed_check_is_told():
    texts = [json.dumps(STATES), json.dumps(STATES | {"surface": "checked"}), ""]
    rows = assumptions(CAMERA, {"assumptions": texts, "flags": ["", "asymmetric", "failed"]})
    assert [row.state for row in rows] == ["checked", "modelled", "modelled", "assumed", "checked"]
    assert rows[0].detail.endswith("modelled in 1 of 2 frames")
    assert rows[4].detail == "axial; but 1 of 3 frames are flagged asymmetric"
    assert {row.state for row in assumptions(SETUP, {"flags": [""]})} == {"assumed"}
