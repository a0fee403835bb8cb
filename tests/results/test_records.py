import json

import numpy as np
import pandas
import pytest
import tifffile
import xarray
from support.results import dataset
from support.runs import dark, dataset_from_documents, raw_run, reconstructed, shot

from libs_bluesky import export
from libs_bluesky.errors import InputError
from libs_bluesky.output.report import render_report
from libs_bluesky.results.evolution import course_of
from libs_bluesky.results.run import Frames, RunInfo
from libs_bluesky.shots import combine_repeats, keep_shots


def scanned(name, readings):
    shots = [shot(**{name: reading}) for reading in readings]
    return dataset_from_documents(reconstructed(raw_run(dark(), *shots, motors=[name])))


def test_a_scanned_motor_keeps_shots_apart_and_a_fresh_spot_does_not():
    points = combine_repeats(dataset("positions"))
    assert points.lens.values.tolist() == [0.010, 0.011] * 2
    assert points.shots.values.tolist() == [2] * 4
    assert points.emissivity.isel(height=5, r=0).values == pytest.approx([90, 45] * 2, rel=0.03)
    assert points.pulse_energy.values == pytest.approx([45] * 4)
    assert points.pulse_energy_spread.values == pytest.approx([50**0.5] * 4)


@pytest.mark.parametrize(
    ("readings", "shots"),
    [
        ([0.0, 0.0004, 1.0, 0.9995, -0.0003], [3, 2]),
        ([5.0, 5.0002, 4.9999], [3]),
        ([1e-7, 2e-7, 1e-7], [2, 1]),
        ([20.000, 20.001, 20.002, 20.003], [1] * 4),
        (["red", "blue", "red"], [2, 1]),
    ],
)
def test_flicker_is_told_from_steps_in_any_unit(readings, shots):
    assert combine_repeats(scanned("stage", readings)).shots.values.tolist() == shots


def test_figures_give_each_position_a_curve_or_a_point():
    run = dataset("positions")
    course = course_of(RunInfo.from_dataset(run), Frames(run))
    assert [series.label for series in course.series] == ["lens 0.01", "lens 0.011"]
    assert course.series_of(Frames(run)[-1]) is course.series[1]
    run = scanned("stage", [0.0, 1.0, 2.0])
    course = course_of(RunInfo.from_dataset(run), Frames(run))
    assert (course.by_delay, [len(series.points) for series in course.series]) == (False, [3])


def test_rejected_shots_leave_the_averages_and_are_told():
    kept = keep_shots(dataset("positions"), pulse_energy=(45, None))
    assert combine_repeats(kept).emissivity.isel(height=5, r=0).values == pytest.approx(
        [100, 50] * 2, rel=0.03
    )
    assert json.loads(kept.attrs["rejected"])[0]["frames"] == [3, 4, 7, 8]
    assert "4 shot(s) were rejected; those with pulse_energy from 45 mJ were kept." in render_report(kept)
    assert keep_shots(scanned("stage", [1.0, np.nan]), stage=(None, None)).sizes["frame"] == 1


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"energy": (1, 2)}, "no reading 'energy'.*pulse_energy"),
        ({"pulse_energy": (0.04, 0.05)}, "Every shot.*from 40 to 50"),
        ({"pulse_energy": (50, 40)}, "lower first"),
        ({"pulse_energy": 45}, "two numbers"),
    ],
)
def test_slips_in_the_limits(limits, cause):
    with pytest.raises(InputError, match=cause):
        keep_shots(dataset("positions"), **limits)


@pytest.mark.parametrize("average", [False, True])
def test_records_reach_each_data_file(tmp_path, average):
    expected = [45.0] * 4 if average else [50.0, 50.0, 40.0, 40.0] * 2
    for name in ("a.csv", "a.h5", "a.npz", "a.tif"):
        export(dataset("positions"), tmp_path / name, average=average)
    table = pandas.read_csv(tmp_path / "a.csv").groupby("frame", sort=False).first()
    assert set(table.pulse_energy_units) == {"mJ"}
    with (
        xarray.open_dataset(tmp_path / "a.h5", engine="h5netcdf") as nexus,
        np.load(tmp_path / "a.npz") as archive,
        tifffile.TiffFile(tmp_path / "a.tif") as tiff,
    ):
        info = json.loads(tiff.imagej_metadata["Info"])["records"]
        for saved in (table, nexus, archive, info):
            assert np.array(saved["pulse_energy"]).tolist() == expected
            assert set(np.array(saved["lens"])) == {0.010, 0.011}


@pytest.mark.parametrize(
    ("name", "saved"), [("sample", "raw_sample"), ("entry", "raw_entry"), ("=a,b", "=a,b")]
)
def test_a_motor_may_have_any_name(tmp_path, name, saved):
    run = scanned(name, [1.0, 2.0])
    for suffix in ("csv", "h5", "npz"):
        export(run, tmp_path / f"a.{suffix}")
    assert set(pandas.read_csv(tmp_path / "a.csv")["'" * saved.startswith("=") + saved]) == {1, 2}
    with np.load(tmp_path / "a.npz") as archive:
        assert archive[saved].tolist() == [1, 2]
