import nexusformat.nexus
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose
from support.results import KINDS, SIZES, dataset

from libs_bluesky import export
from libs_bluesky.errors import InputError

# The run "shots" takes each delay twice, at 1 and 1.2 times an emissivity of 100 on the axis.
MEAN, SPREAD = 110, 20 / 2**0.5


@pytest.fixture
def averaged(tmp_path):
    def save(reconstruction, name, **options):
        export(reconstruction, tmp_path / name, average=True, **options)
        return tmp_path / name

    return save


def test_hdf5_holds_the_mean_its_error_and_the_spread(averaged):
    path = averaged(dataset("shots"), "out.h5")
    with xr.open_dataset(path) as saved:
        assert saved.gate_delay.values.tolist() == list(SIZES)
        assert (saved.frame.values.tolist(), saved.shots.values.tolist()) == ([1, 2, 3], [2, 2, 2])
        axis = saved.isel(height=5, r=0)
        assert_allclose(axis.emissivity, MEAN, rtol=0.01)
        assert_allclose(axis.spread, SPREAD, rtol=0.03)
        assert_allclose(axis.flicker, SPREAD / MEAN, rtol=0.03)
        assert (axis.sigma < 0.01 * MEAN).all()
        assert saved.spread.units == saved.emissivity.units == "counts / mm / sr / ns"
    assert nexusformat.nexus.nxload(path).plottable_data.nxaxes[0].nxname == "gate_delay"


def test_csv_and_tiff_hold_the_same(averaged):
    axis = pd.read_csv(averaged(dataset("shots"), "out.csv")).query("r_mm == 0 and height_mm == 0.25")
    assert_allclose(axis[["emissivity", "spread", "shots"]], [[MEAN, SPREAD, 2]] * 3, rtol=0.03)
    assert "plume_radius_mm" not in axis
    stack = tifffile.imread(averaged(dataset("shots"), "out.tif", quantity="spread"))
    assert_allclose(stack[:, 5, 0], axis.spread, rtol=1e-6)


def test_the_measures_are_averaged_over_the_shots(averaged):
    table = pd.read_csv(averaged(dataset("shots"), "out.csv", quantity="total_emission"))
    sizes = np.array(list(SIZES.values()))
    assert_allclose(table.plume_radius_mm, sizes * np.log(2) ** 0.5, rtol=0.01)
    assert_allclose(table.total_emission_spread / table.total_emission, SPREAD / MEAN, rtol=0.01)


def test_temperatures_are_averaged_unless_most_shots_have_none(averaged):
    shots = dataset("spectrometer").isel(frame=[0, 0, 0]).load()
    shots["temperature"][:, :2] = [[9000, 9000], [10000, np.nan], [11000, np.nan]]
    shots["temperature_sigma"][:, :2] = 10
    table = pd.read_csv(averaged(shots, "out.csv", quantity="temperature"))
    found = table[["temperature", "temperature_spread", "temperature_sigma"]][:2]
    assert_allclose(found, [[10000, 1000, 1000 / 3**0.5], [np.nan] * 3])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("shots", "positions", "all failed")])
def test_single_shots_stay_as_they_are_and_failed_ones_are_left_out(kind, averaged):
    shots = dataset(kind)
    with np.load(averaged(shots, "out.npz")) as saved:
        good = [place for place, flags in enumerate(shots.flags.values) if "failed" not in flags]
        assert sorted(saved["frame"] - 1) == good
        assert_allclose(saved["emissivity"], shots.emissivity.values[saved["frame"] - 1])
        assert saved["flags"].tolist() == shots.flags.values[saved["frame"] - 1].tolist()
        assert np.isnan(saved["spread"]).all()


@pytest.mark.parametrize(
    ("kind", "frames", "name", "cause"),
    [
        ("shots", slice(None), "out.png", "data files"),
        ("shots", 0, "out.h5", "One chosen frame"),
        ("all failed", slice(None), "out.h5", "Every frame failed"),
    ],
)
def test_refusals(kind, frames, name, cause, averaged, tmp_path):
    with pytest.raises(InputError, match=cause):
        averaged(dataset(kind).isel(frame=frames), name)
    assert not list(tmp_path.iterdir())
