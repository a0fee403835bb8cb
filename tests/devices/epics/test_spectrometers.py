import math

import numpy as np
import pytest

from libs_bluesky.devices.spectrometer import fitted_wavelengths, grating_wavelengths
from libs_bluesky.errors import DeviceError, InputError
from libs_bluesky.formats import open_recording


def test_the_grating_equation_gives_lightfields_own_wavelengths(test_data):
    with open_recording(test_data / "samples" / "spexread" / "lightfield_demo.spe") as recording:
        theirs = recording.region(None).wavelengths[0]
    x = (np.arange(len(theirs)) - 511) * 0.013
    ours = grating_wavelengths(
        500, x, grooves_per_mm=1200, focal_length=80.8, inclusion_angle=-30, detector_angle=0
    )
    assert ours == pytest.approx(theirs, abs=1e-9)


def test_five_points_follow_a_calibration_300_nm_wide_within_a_pixel_and_a_slip_is_refused(test_data):
    with open_recording(test_data / "samples" / "hyspc_spe" / "spe_format_3.0.SPE") as recording:
        theirs = recording.region(None).wavelengths[0]
    points = [(pixel, theirs[pixel]) for pixel in (0, 300, 670, 1040, 1339)]
    assert np.abs(fitted_wavelengths(points, 1340) - theirs).max() < np.diff(theirs).min()
    with pytest.raises(InputError, match="no smooth"):
        fitted_wavelengths([*points, (500, theirs[500] + 3)], 1340)


def test_a_calibrated_window_holds_at_its_own_centre_only(bench):
    window = {"center": "520 nm", "points": [[0, "510 nm"], [100, "516 nm"], [200, "521 nm"]]}
    _, rig = bench.start(
        "lightfield", {"spectrometer.gratings": {"1": {"windows": [window]}}}, spectrometer=True
    )
    assert rig.spectrometer.wavelengths.get()[[0, 100, 300]] == pytest.approx([510, 516, 525])
    bench.put("cam1:LFGratingWL", 521.0)
    with pytest.raises(InputError, match="no wavelength axis at 521 nm"):
        bench.run()


def test_a_linear_reversed_axis_with_its_own_centre(bench):
    changes = {
        "spectrometer.gratings": {"1": {"dispersion": "2 nm/mm"}},
        "spectrometer.reversed": True,
        "spectrometer.center_pixel": 100,
    }
    _, rig = bench.start("lightfield", changes, spectrometer=True)
    assert rig.spectrometer.wavelengths.get()[[100, 110]] == pytest.approx([520, 520 - 10 * 0.026 * 2])
    bench.put("cam1:LFGrating", "[500nm,1800][1][0]")
    with pytest.raises(InputError, match=r"no wavelength axis.*\[spectrometer.gratings.2\]"):
        bench.run()


def test_a_wavelength_that_lightfield_rejects_leaves_a_true_readback(bench):
    _, rig = bench.start("lightfield", spectrometer=True)
    with pytest.raises(DeviceError, match="spectrometer: the driver refused 5000 for LIBS:cam1:LFGratingWL"):
        rig.spectrometer.center_wavelength.put(5000)
    assert rig.spectrometer.center_wavelength.get() == 520


def test_a_shamrocks_limits_are_its_own_and_its_instrument_width_holds_for_one_slit(bench):
    _, rig = bench.start("istar", {"spectrometer.reversed": True}, spectrometer=True)
    spectrometer = rig.spectrometer
    assert (spectrometer.grating.limits, spectrometer.center_wavelength.limits) == ((1, 2), (0, 900))
    assert (np.diff(spectrometer.wavelengths.get()) < 0).all()
    spectrometer.slit_width.put(0.1)
    assert bench["sham1:SlitSize1_RBV"] == 100
    assert math.isnan(spectrometer.instrument_width.get())


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"spectrometer.slit": "front"}, DeviceError, "SlitExists2 says that no such slit is fitted"),
        ({"spectrometer.slit": "manual"}, InputError, "cannot move its slit"),
    ],
)
def test_a_slit_that_is_not_there(bench, changes, error, message):
    _, rig = bench.start("istar", changes, spectrometer=True)
    with pytest.raises(error, match=message):
        rig.spectrometer.slit_width.put(0.1)


def test_a_calibration_along_the_wrong_side_of_the_sensor(bench):
    ioc, _ = bench.start("istar", {"orientation.transpose": False}, spectrometer=True)
    with pytest.raises(DeviceError, match=r"384 wavelengths for 24 pixels.*orientation\.transpose"):
        bench.run()
    assert not ioc.scene.shots


def test_a_sweep_over_heights_moves_the_motor_that_the_file_names(bench):
    ioc, _ = bench.start("lightfield", spectrometer=True)
    raw = bench.run(bench.sweep([500], heights=[0.5, 1.5], shots=2))
    assert raw.column("slit_height").tolist() == [0.5, 0.5, 1.5, 1.5]
    assert [shot.exposure.slit_height for shot in ioc.scene.shots] == pytest.approx([0.5, 0.5, 1.5, 1.5])
    assert bench["height.RBV"] == 6.5
