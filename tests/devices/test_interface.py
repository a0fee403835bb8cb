"""The rules in the base classes, seen through the simulated devices."""

import json
import subprocess
import sys

import numpy as np
import pytest
from ophyd import Component
from pydantic import ValidationError
from support.rig import ScriptedDriver

from libs_bluesky import Circular, Hyperbolic, Rectangular
from libs_bluesky.devices import ICCD, CameraDriver, Frame, Grating, IntensifierLimits, Readout
from libs_bluesky.devices.interlock import State
from libs_bluesky.errors import DeviceError, InputError
from libs_bluesky.schema import CameraSetup
from libs_bluesky.sim import simulated_instrument
from libs_bluesky.sim.devices import SimGate
from libs_bluesky.tomography import aperture_from_dict


def make(name="sim", **options):
    return simulated_instrument(name, seed=0, pixels=32, **options)


def reached(aperture):
    return aperture_from_dict(json.loads(aperture.read()["aperture_geometry"]["value"]))


def broken(*args, **kwargs):
    raise TimeoutError("no answer")


@pytest.fixture
def iccd():
    camera = make().iccd
    yield camera
    camera.unstage()


@pytest.fixture
def driver(iccd):
    scripted = ScriptedDriver(iccd)
    yield scripted
    scripted.failing.clear()


def test_a_frame_is_read_with_the_settings_it_was_taken_at(iccd):
    with pytest.raises(DeviceError, match="trigger it first"):
        iccd.read()
    iccd.gate.delay.put(123.456)
    iccd.trigger().wait()
    iccd.gate.delay.put(900)
    reading, keys = iccd.read(), iccd.describe()
    assert reading["iccd_gate_delay"]["value"] == 123.46
    assert reading.keys() == keys.keys()
    assert (keys["iccd_image"]["shape"], keys["iccd_image"]["dtype_numpy"]) == ([32, 32], "<u2")
    assert keys["iccd_gate_width"]["units"] == "ns"
    assert keys["iccd_accumulations"]["dtype"] == "integer"


def test_a_trigger_outside_a_plan_leaves_the_intensifier_off(iccd):
    iccd.trigger().wait()
    assert iccd.peak.get() > 10_000
    assert not iccd.intensifier_on


def test_a_failed_trigger_never_gives_the_previous_frame(iccd, driver):
    iccd.stage()
    iccd.trigger().wait()
    driver.before = broken
    with pytest.raises(DeviceError, match="iccd: no answer"):
        iccd.trigger().wait()
    assert not iccd.intensifier_on
    with pytest.raises(DeviceError, match="no frame"):
        iccd.read()


def test_make_safe_ends_an_exposure(iccd):
    iccd.frame_time = 60
    status = iccd.trigger()
    iccd.make_safe()
    with pytest.raises(DeviceError, match="stopped"):
        status.wait(30)
    assert not iccd.intensifier_on


@pytest.mark.parametrize("close", [lambda rig: rig.close(), lambda rig: rig.iccd.destroy()])
def test_a_closed_camera_is_off_and_stays_off(close):
    rig = make()
    rig.iccd.stage()
    rig.iccd.trigger().wait()
    close(rig)
    with pytest.raises(DeviceError, match="has been closed"):
        rig.iccd.trigger().wait()
    assert not rig.iccd.intensifier_on


def test_making_safe_keeps_its_order_and_goes_on_past_a_failed_step(iccd, driver):
    driver.failing.add("abort")
    iccd.gate.pass_pulses = lambda passing: driver.calls.append("gate")
    with pytest.raises(DeviceError, match=r"check it by hand\. no answer"):
        iccd.make_safe()
    assert driver.calls == ["abort", "gate", "disarm"]
    assert iccd.interlock.state is State.UNCONFIRMED


def test_gate_pulses_pass_only_during_a_lit_exposure(iccd, driver):
    passing, seen = [], []
    iccd.gate.pass_pulses = passing.append
    driver.before = lambda dark: seen.append(passing[-1])
    iccd.stage()
    for dark in (False, True, False):
        iccd.dark.put(dark)
        iccd.trigger().wait()
        assert not passing[-1]
    assert seen == [True, False, True]


@pytest.mark.parametrize(
    ("signal", "value", "message"),
    [
        ("gain", 101, "iccd_gain of 101 is outside its limits, 0 to 100"),
        ("gate.width", 1e6, "iccd_gate_width of 1000000 ns"),
        ("gate.width", 0, "outside"),
        ("gate.delay", float("nan"), "finite"),
        ("gate.delay", "2us", "number of ns"),
        ("accumulations", 1.5, "whole"),
        ("accumulations", 0, "outside"),
    ],
)
def test_settings_past_the_limits_are_refused(iccd, signal, value, message):
    before = getattr(iccd, signal).get()
    with pytest.raises(InputError, match=message):
        getattr(iccd, signal).set(value)
    assert getattr(iccd, signal).get() == before


def test_a_gate_that_does_not_follow_fails(iccd):
    iccd.gate._write = lambda setting, value: None
    with pytest.raises(DeviceError, match="set to 501 ns but reads back 500 ns"):
        iccd.gate.delay.put(501)


def test_a_gate_widened_from_elsewhere_is_never_exposed(iccd, driver):
    iccd.gate._write("width", 1e8)
    driver.failing.add("arm")
    with pytest.raises(DeviceError, match="above the limit"):
        iccd.trigger().wait()


def test_a_clamped_gain_fails(iccd, driver):
    driver.arm = lambda gain: 20
    with pytest.raises(DeviceError, match="set to 50 but reads back 20"):
        iccd.trigger().wait()


def test_the_intensifier_goes_off_when_python_exits():
    code = """
from libs_bluesky.sim import simulated_instrument
iccd = simulated_instrument(pixels=16).iccd
iccd.stage()
iccd.trigger().wait()
iccd.interlock.driver.disarm = lambda: print("off")
"""
    assert subprocess.check_output([sys.executable, "-c", code], encoding="utf-8").strip() == "off"


class Plain(CameraDriver):
    on = False

    def readout(self):
        return Readout((2, 3), (2, 3))

    def arm(self, gain):
        self.on = True
        return gain

    def disarm(self):
        self.on = False

    def frames(self, count, accumulations, *, dark):
        yield Frame(np.full((2, 3), 7 * self.on, np.uint16), 1.0)


class Gated(ICCD):
    gate = Component(SimGate, "")


class Hooked(Gated):
    on = False
    _readout, _arm, _disarm = Plain.readout, Plain.arm, Plain.disarm

    def _expose(self, accumulations, *, dark):
        return np.full((2, 3), 7 * self.on, np.uint16)


@pytest.mark.parametrize("hooks", [False, True])
def test_a_camera_is_a_driver_or_a_subclass_with_hooks(iccd, hooks):
    given = {"setup": iccd.camera_setup, "limits": iccd.limits}
    camera = Hooked(**given) if hooks else Gated(**given, driver=Plain())
    camera.trigger().wait()
    assert camera.peak.get() == 7
    assert not (camera if hooks else camera.interlock.driver).on


def test_limits_must_be_in_order():
    with pytest.raises(ValidationError, match="min_gate_width is above max_gate_width"):
        IntensifierLimits(max_gain=1, max_gate_width=1)


def test_set_up_flat_and_wavelengths_follow_binning_and_region():
    rig = make("sim-spectrometer", flat=True)
    iccd, spectrometer = rig.iccd, rig.spectrometer
    spectrometer.center_wavelength.put(600)
    whole, flat = spectrometer.wavelengths.get(), iccd.flat.get()
    assert whole.mean() == pytest.approx(600)
    assert np.diff(whole) == pytest.approx(0.026 * 2.7)

    iccd.set_readout(binning=(2, 4), start=(4, 100), shape=(10, 30))
    assert spectrometer.wavelengths.get() == pytest.approx(whole[101:220:4] + 0.013 * 2.7)
    assert iccd.flat.get().shape == (10, 30)
    assert iccd.flat.get()[1, 2] == pytest.approx(flat[6:8, 108:112].mean())
    setup = CameraSetup.model_validate_json(iccd.read_configuration()["iccd_setup"]["value"])
    assert setup.pixel_size == pytest.approx(2 * 0.208)


def test_the_grating_and_slit_set_dispersion_range_and_resolution():
    spectrometer = make("sim-spectrometer").spectrometer
    spectrometer.grating.put(2)
    assert np.diff(spectrometer.wavelengths.get()) == pytest.approx(0.026 * 1.35)
    assert spectrometer.instrument_width.get() == pytest.approx(0.11)
    spectrometer.slit_width.put(0.2)
    assert spectrometer.instrument_width.get() > 0.2
    with pytest.raises(InputError, match="200 to 700 nm"):
        spectrometer.center_wavelength.set(800)


def test_a_spectrometer_with_no_axis_is_refused_before_the_first_shot():
    spectrometer = make("sim-spectrometer").spectrometer
    spectrometer.gratings[1] = Grating()
    with pytest.raises(InputError, match="dispersion of grating 1"):
        spectrometer.stage()


def test_apertures_report_the_geometry_reached():
    iris, slit, mask = (make(aperture=kind).aperture for kind in ("iris", "slit", "mask"))
    iris._write = lambda axis, value: iris._positions.update({axis: value + 0.01})
    iris.acceptance_f_number = 4
    iris.set(40).wait()
    assert reached(iris) == Circular(focal_length=100, radius=20.005, acceptance_f_number=4)
    slit.offset = (1, 0)
    slit.set({"width": 60, "height": 4, "center_u": 2, "center_v": -1}).wait()
    assert reached(slit) == Rectangular(focal_length=100, half_width=30, half_height=2, offset=(3, -1))
    mask.set(8).wait()
    assert reached(mask) == Hyperbolic(focal_length=100, half_width=124.8, half_height=4)


def test_off_centre_blades_leave_the_mask_where_it_is():
    mask = make(aperture="mask").aperture
    mask.set({"height": 20, "center_v": 15}).wait()
    band = (mask.geometry_at({"height": height, "center_v": 0}).throughput for height in (50, 10))
    assert reached(mask).throughput == pytest.approx((next(band) - next(band)) / 2, rel=1e-4)


def test_a_move_that_stops_short_fails_and_a_closed_aperture_can_still_be_read():
    iris = make().aperture
    iris._write = lambda axis, value: iris._positions.update({axis: 0})
    with pytest.raises(DeviceError, match="aperture_diameter was set to 50 mm but reads back 0 mm"):
        iris.set(50).wait()
    assert json.loads(iris.geometry.get())["radius"] == 0
    with pytest.raises(InputError, match="no axis 'width'; it has diameter"):
        iris.set({"width": 3})


def test_stopping_an_aperture_halts_its_motors_and_fails_the_move():
    iris, halted = make().aperture, []
    iris._write, iris._halt = lambda axis, value: iris._sleep(60), lambda: halted.append(True)
    status = iris.set(50)
    iris.stop()
    with pytest.raises(DeviceError, match="stopped"):
        status.wait(30)
    assert halted
