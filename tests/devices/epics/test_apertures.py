import json

import numpy as np
import pytest
from support.epics import until

from libs_bluesky.errors import DeviceError, InputError
from libs_bluesky.plans import aperture_grid
from libs_bluesky.tomography import aperture_from_dict


def bounds(geometry):
    outline = aperture_from_dict(geometry).outline()
    return np.array([outline.min(axis=0), outline.max(axis=0)])


@pytest.mark.parametrize(
    ("kind", "opening"),
    [
        ("iris", {"diameter": 55}),
        ("slit", {"width": 40, "height": 6, "center_u": 3, "center_v": -2}),
        ("2slit", {"width": 40, "height": 6, "center_u": 3, "center_v": -2}),
        ("mask", {"height": 8, "center_v": 1.5}),
    ],
)
def test_the_geometry_is_the_one_that_the_motors_make(bench, kind, opening):
    ioc, rig = bench.start("istar", {"aperture.offset": ["0.5 mm", "-250 um"]}, aperture=kind)
    rig.aperture.set(opening).wait(60)
    assert {axis: getattr(rig.aperture, axis).get() for axis in opening} == pytest.approx(opening)
    reported = bounds(json.loads(rig.aperture.geometry.get()))
    assert reported == pytest.approx(bounds(ioc.aperture.geometry()) + np.array([0.5, -0.25]), abs=1e-3)


@pytest.mark.parametrize("kind", ["slit", "2slit"])
def test_a_limit_switch(bench, kind):
    ioc, rig = bench.start("lightfield", aperture=kind)
    ioc.aperture.motors[1].switches = (80, 105)
    plan = aperture_grid(rig, [500], [180, 100], darks=0, gain=10)
    bench.fails(
        "aperture: its width ended at 130 mm, not 100 mm: LIBS:m2 hit its low limit switch", None, plan
    )
    reported = bounds(json.loads(rig.aperture.geometry.get()))
    assert reported[:, 0] == pytest.approx([-50, 80])
    # The blades stay where the failed move left their centre.
    rig.aperture.set({"width": 150}).wait(60)
    assert (bench["m1.RBV"], bench["m2.RBV"]) == pytest.approx((-60, 90))
    bench.works()


def test_a_move_that_somebody_stops_fails(bench):
    _, rig = bench.start("istar")
    bench.put("m1.VELO", 1.0)
    move = rig.aperture.set(20)
    until(lambda: bench["m1.MOVN"])
    bench.put("m1.STOP", 1)
    with pytest.raises(DeviceError, match=r"aperture: its diameter ended at .* the move was stopped"):
        move.wait(60)


@pytest.mark.parametrize("ending", ["stop", "timeout"])
def test_a_move_that_is_given_up_halts_both_blades(bench, ending):
    changes = {"aperture.timeout": "0.5 s"} if ending == "timeout" else {}
    _, rig = bench.start("istar", changes, aperture="2slit")
    for motor in ("m1", "m2"):
        bench.put(f"{motor}.VELO", 0.1)
    move = rig.aperture.set(20)
    if ending == "stop":
        until(lambda: bench["m2.MOVN"])
        rig.aperture.stop()
    with pytest.raises(DeviceError, match=r"aperture.* (was stopped|did not finish)"):
        move.wait(60)
    until(lambda: bench["m1.DMOV"] and bench["m2.DMOV"])


def test_a_clamped_move_fails(bench):
    _, rig = bench.start("istar", aperture="2slit")
    # The limits narrow between the check and the write.
    sync = bench.ioc.database.channels["LIBS:Slit1Hsync"]
    sync.handler = lambda _: bench.ioc.database.post("LIBS:m2.HLM", 101.0)
    with pytest.raises(DeviceError, match=r"aperture: its width ended at .* not 210 mm"):
        rig.aperture.set(210).wait(60)


def test_no_blade_moves_unless_both_can(bench):
    _, rig = bench.start("istar", aperture="slit")
    with pytest.raises(DeviceError, match="LIBS:m2 would have to go to 110, beyond its soft limits"):
        rig.aperture.set({"center_u": 10}).wait(60)
    with pytest.raises(InputError, match="aperture_height of 101 mm is outside its limits, 0 to 100 mm"):
        rig.aperture.set({"height": 101})
    assert not [name for name, _ in bench.writes() if name.endswith(".VAL")]


def test_a_motors_unit_is_never_guessed(bench):
    _, rig = bench.start("istar", {"aperture.calibration": None})
    with pytest.raises(InputError, match="the unit of LIBS:m1, 'degrees', is not a length"):
        rig.aperture.diameter.get()
    bench.post("m1.EGU", "CM")
    assert rig.aperture.diameter.get() == pytest.approx(681.82)


def test_a_rig_without_an_aperture_records_parallel_rays(bench):
    bench.start("istar", {"aperture": {"kind": "none"}})
    assert bench.run(bench.sweep([500])).column("aperture_geometry").tolist() == ["null"]
