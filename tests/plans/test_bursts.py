"""A burst runs ahead of the plan. Every frame that it takes is saved once, with what held at its own time."""

import re
import threading
import time

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal
from ophyd.sim import SynSignal
from support.rig import Documents, pause_now, run

from libs_bluesky import attach
from libs_bluesky.devices.acquisition import Losses
from libs_bluesky.devices.threaded import waited
from libs_bluesky.errors import DeviceError
from libs_bluesky.output.report import render_report
from libs_bluesky.plans import gate_sweep
from libs_bluesky.sim import simulated_instrument


@pytest.fixture
def rig():
    rig = simulated_instrument(seed=0, pixels=16, sample_stage=True)
    rig.sample_stage.shots_per_spot = 0
    return rig


def safe(rig):
    return not rig.iccd.intensifier_on and not rig.shutter.signal.get()


def lagging(rig, action=lambda: None):
    """Return a callback that holds the plan at its first lit frame until the camera is at rest."""
    first = []

    def wait(name, doc):
        if name == "event" and "pulse_energy" in doc["data"] and not first:
            first.append(doc)
            assert waited(lambda: all(thread.name != "iccd" for thread in threading.enumerate()), 20)
            action()

    return wait


def test_each_shot_is_an_event_with_its_own_time_and_records(RE, rig, driver):
    energies = []
    rig.records[0].subscribe(lambda value, timestamp, **_: energies.append((timestamp, value)), run=False)
    documents = run(RE, gate_sweep(rig, [200, 500], shots=4), lagging(rig))
    assert driver.bursts == [(3, True), (4, False), (4, False)]
    events = [event for event in documents.named("event") if documents.stream_of(event) == "primary"]
    assert [(each["timestamps"]["iccd_image"], each["data"]["pulse_energy"]) for each in events] == energies
    assert documents.column("iccd_gate_delay").tolist() == [200] * 4 + [500] * 4
    assert documents.events("tally") == [{"frames": 8, "missing_frames": 0}]
    assert safe(rig)


def test_a_late_meter_is_paired_with_its_own_shot(RE, rig):
    put = rig.records[0].put
    rig.records[0].put = lambda value, timestamp: put(len(rig.shots), timestamp=timestamp + 0.03)
    rig.record_lag, rig.iccd.frame_time = 0.04, 0.02
    assert run(RE, gate_sweep(rig, [200], shots=4, darks=0)).column("pulse_energy").tolist() == [0, 1, 2, 3]


def test_frames_that_wait_keep_the_aperture_of_their_time(RE, rig):
    plan = gate_sweep(rig, [200], shots=3)
    documents = run(RE, plan, lagging(rig, lambda: rig.aperture._write("diameter", 20)))
    assert documents.column("aperture_diameter").tolist() == [100] * 3


def test_a_detector_that_needs_triggers_gets_one_for_each_shot(RE, rig, driver):
    meter = SynSignal(lambda: len(rig.shots), name="meter")
    documents = run(RE, gate_sweep([rig, meter], [200], shots=3, darks=0))
    assert (driver.bursts, len(documents.events())) == ([(1, False)] * 3, 3)


def test_saturation_stops_a_burst_without_waiting_for_the_plan(RE, rig, caplog):
    documents = Documents()
    with pytest.raises(DeviceError, match="3 frames in a row were saturated"):
        RE(gate_sweep(rig, [200], shots=50, gain=90), [documents, lagging(rig)])
    assert len(documents.events()) == len(rig.shots) == 3
    assert "3 of 50 frames are kept, and 47 are missing" in caplog.text
    assert safe(rig)


def test_a_burst_that_fails_keeps_its_whole_frames(RE, rig, driver):
    driver.before_exposure({6}, lambda: 1 / 0)
    documents = Documents()
    with pytest.raises(DeviceError, match="division by zero"):
        RE(gate_sweep(rig, [200], shots=9), [documents, lagging(rig)])
    assert documents.events("tally") == [{"frames": 5, "missing_frames": 4}]
    assert (len(documents.events()), documents.stop["exit_status"]) == (5, "fail")
    assert safe(rig)


def test_a_short_burst_is_made_up_and_the_loss_counted(RE, rig, driver, caplog):
    driver.edit = lambda frame: None if driver.exposures in (2, 4) else frame
    documents = run(RE, gate_sweep(rig, [200], shots=5, darks=0))
    assert (driver.bursts, len(documents.events())) == ([(5, False), (2, False)], 5)
    assert documents.events("tally") == [{"frames": 5, "missing_frames": 0, "lost_frames": 2}]
    assert "lost 2 frames" in caplog.text
    assert safe(rig)


def test_a_burst_that_gives_nothing_is_an_error(RE, rig, driver):
    driver.edit = lambda frame: None
    with pytest.raises(DeviceError, match="gave no frame of a burst of 5"):
        RE(gate_sweep(rig, [200], shots=5))
    assert safe(rig)


def pulsed(rig, driver, *, late=lambda number: 0, meter_misses=(), laser_period=0.1, every=1):
    """Give the rig a 10 Hz laser, and a meter that reads each pulse's number. They run in simulated time.

    The camera takes ``every`` so many pulses, and stamps frame ``number`` that many periods ``late``.
    The meter is two seconds ahead by the time that the frame is delivered.
    """
    meter, clock = Signal(name="number", value=0.0), {}
    rig.iccd.laser_period, rig.records = laser_period, (meter, Signal(name="pressure", value=7.0))
    for record in rig.records:
        record.catch_up = lambda: None  # as an instrument's own meters, whose clock is known to be right

    def fire(frame):
        number, start = driver.exposures * every, clock.setdefault("start", time.time() - 0.05 * every)
        for pulse in range(clock.get("posted", 0) + 1, number + 21):
            if pulse not in meter_misses:
                meter.put(float(pulse), timestamp=start + 0.1 * pulse)
        clock["posted"] = number + 20
        if number == 2 * every:
            rig.records[1].put(8.0, timestamp=start + 0.1 * number)
        return frame._replace(time=start + 0.1 * (number + late(number)) + 0.02)

    driver.edit = fire


def stall(first, wakes):
    """The camera's IOC stamps all frames from the ``first`` only when it ``wakes``."""
    return lambda number: wakes + number / 100 - number if first <= number < wakes else 0


@pytest.mark.parametrize("laser_period", [0.1, None])
@pytest.mark.parametrize(
    ("faults", "unknown"),
    [
        ({}, []),
        ({"late": lambda number: 0.3 * (number % 2)}, []),
        ({"meter_misses": range(4, 8)}, [4, 5, 6, 7]),
        ({"late": stall(4, 7.3)}, range(4, 11)),
        ({"late": stall(1, 8.3)}, range(1, 12)),
        ({"late": stall(4, 4.9)}, [4, 5]),
        # It works off its backlog only a little faster than the laser fires.
        ({"late": lambda number: max(3.7 - 0.4 * number, 0) * (number >= 4)}, range(4, 13)),
        # One of those gaps is the laser's period by chance.
        ({"late": lambda number: {4: 2.5, 5: 1.9, 6: 1.9, 7: 1.0}.get(number, 0)}, range(4, 11)),
    ],
)
def test_late_or_missing_updates_never_give_another_pulses_reading(
    RE, rig, driver, caplog, faults, unknown, laser_period
):
    pulsed(rig, driver, laser_period=laser_period, **faults)
    documents = run(RE, gate_sweep(rig, [200], shots=12, darks=0))
    found, numbers = documents.column("number"), np.arange(1, 13)
    assert (found == numbers)[~np.isnan(found)].all()
    assert set(numbers[np.isnan(found)]) <= set(unknown)
    assert documents.column("pressure")[-1] == 8
    assert ("NaN" in caplog.text) == bool(unknown)


@pytest.mark.parametrize(("lag", "expected"), [(0, [np.nan] * 4), (-0.1, [12, 14, 16, 18])])
def test_a_camera_that_is_slower_than_the_laser_needs_a_negative_lag(RE, rig, driver, caplog, lag, expected):
    pulsed(rig, driver, every=2, late=lambda number: 1.2)
    rig.record_lag = lag
    found = run(RE, gate_sweep(list(rig), [200], width=20, shots=9, darks=0)).column("number")
    np.testing.assert_array_equal(found[5:], expected)
    assert lag or "negative record_lag" in caplog.text


@pytest.mark.parametrize("own", [True, False])
def test_a_stock_plan_that_stalls_still_stores_each_frames_own_reading(RE, rig, own):
    if not own:
        rig.iccd.ablation.energy = Signal(name="pulse_energy", value=0.0)
        rig.records = (rig.iccd.ablation.energy,)
    (meter,), energies = rig.records, []

    def next_pulse_comes_before_the_event_is_saved(message):
        if message.command == "create":
            energies.append(meter.get())
            meter.put(-1.0)

    RE.msg_hook = next_pulse_comes_before_the_event_is_saved
    detectors = [rig.iccd, meter] if own else list(rig)
    assert run(RE, bp.count(detectors, 3)).column("pulse_energy").tolist() == energies
    # With no camera in the plan it is an ordinary signal.
    assert run(RE, bp.count(detectors[-1:])).column("pulse_energy").tolist() == [-1]


@pytest.mark.parametrize(("ending", "kept"), [("resume", 8), ("abort", 5), ("stop", 5)])
def test_a_pause_in_a_burst_loses_no_frame(RE, rig, driver, ending, kept):
    reached = threading.Event()
    driver.during_exposure(6, reached.set)

    def pause(name, doc):
        if name == "event" and len(documents.events()) == 1 and not asked:
            asked.append(reached.wait(20))
            pause_now(RE)

    documents, asked = Documents(), []
    with pytest.raises(RunEngineInterrupted):
        RE(gate_sweep(rig, [200], shots=8), [documents, pause])
    assert safe(rig)
    assert len(documents.events()) < 5
    getattr(RE, ending)()
    assert len(documents.events()) == len(rig.shots) == kept
    assert documents.events("tally") == [{"frames": kept, "missing_frames": 8 - kept}]
    assert safe(rig)


@pytest.mark.parametrize("ending", ["resume", "abort"])
def test_a_pause_at_any_message_saves_each_shot_once(RE, rig, ending):
    def sweep():
        return gate_sweep(rig, [500], shots=2, darks=0, shots_per_spot=2, first_spot=1)

    commands = []
    RE.msg_hook = lambda message: commands.append(message.command)
    RE(sweep())
    for place in range(commands.index("trigger"), commands.index("save") + 4):
        rig.shots.clear()
        countdown, documents = iter(range(place, -(10**6), -1)), Documents()
        RE.msg_hook = lambda _, left=countdown: next(left) or pause_now(RE)
        with pytest.raises(RunEngineInterrupted):
            RE(sweep(), documents)
        assert safe(rig)
        getattr(RE, ending)()
        numbers = [each["seq_num"] for each in documents.named("event") if "iccd_image" in each["data"]]
        assert numbers == documents.column("sample_shot").tolist() == list(range(1, len(rig.shots) + 1))
        assert ending == "abort" or len(numbers) == 2


@pytest.mark.parametrize("longest", [1, 100])
@pytest.mark.parametrize(("setting", "value"), [("delay", 3000), ("width", 1e7)])
def test_a_gate_that_changes_is_put_back_and_its_frame_set_aside(
    RE, rig, driver, caplog, longest, setting, value
):
    rig.iccd.longest_burst = longest
    driver.before_exposure({3}, lambda: rig.iccd.gate._write(setting, value))
    documents = run(RE, gate_sweep(rig, [200], width=20, shots=5, gain=0))
    assert [(shot.exposure.delay, shot.exposure.width) for shot in rig.shots].count((200, 20)) == 5
    assert (len(documents.events()), len(documents.events("trial"))) == (5, 1)
    assert documents.column("sample_shot", "trial") == 3
    assert np.isnan(documents.column("iccd_gate_delay", "trial"))
    assert f"iccd_gate_{setting} was changed" in caplog.text


def test_so_it_is_under_a_stock_plan(RE, rig, driver):
    driver.before_exposure({2}, lambda: rig.iccd.gate._write("delay", 3000))
    documents = run(RE, bp.count(list(rig), 3))
    assert [shot.exposure.delay for shot in rig.shots] == [500, 3000, 500, 500]
    assert documents.column("iccd_peak").min() > 10_000


def test_a_gate_that_keeps_changing_stops_the_scan(RE, rig, driver):
    driver.before_exposure(range(3, 99), lambda: rig.iccd.gate._write("delay", 3000))
    with pytest.raises(DeviceError, match="changed under the scan 3 times in a row"):
        RE(gate_sweep(rig, [200], shots=9))
    assert len(rig.shots) == 5
    assert safe(rig)


def test_missed_pulses_are_counted_from_the_frames_times(RE, rig, driver, caplog):
    # Pulses 2, 5 and 6 are missed. Behind the shutter, between the two delays, none counts.
    times = iter([0, 1, 3, 4, 7, 50, 51, 52, 53, 54])
    rig.iccd.laser_period = 0.1
    driver.edit = lambda frame: frame._replace(time=0.1 * next(times))
    documents = run(RE, gate_sweep(rig, [200, 500], shots=5, darks=0))
    assert documents.events("tally") == [{"frames": 10, "missing_frames": 0, "missed_pulses": 3}]
    assert "3 laser pulses" in caplog.text


def test_no_pulse_is_missed_behind_the_shutter_after_a_burst_was_cut_short(RE, rig, driver):
    times, frames = iter([0, 1, 2, 50, 51, 52]), driver.frames
    later = time.time() + 1000
    # The camera has another frame in hand by the time it is stopped.
    rig.iccd.laser_period, driver.cut_short = 0.1, lambda: None
    driver.frames = lambda count, *args, dark: frames(3, *args, dark=dark)
    driver.edit = lambda frame: frame._replace(time=later + 0.1 * next(times))
    driver.before_exposure({2}, lambda: rig.iccd.gate._write("delay", 3000))
    documents = run(RE, gate_sweep(rig, [200], shots=4, darks=0))
    assert documents.events("tally") == [{"frames": 4, "missing_frames": 0, "missed_pulses": 0}]


@pytest.mark.parametrize("accumulations", [1, 4])
def test_late_stamps_are_not_taken_for_missed_pulses(accumulations):
    rng, count = np.random.default_rng(0), Losses()
    missed = rng.poisson(0.1, 200)
    late = 0.7 * (np.arange(201) % 20 == 10)
    for pulse in np.cumsum([0, *(missed + accumulations)]) + late + rng.uniform(0, 0.1, 201):
        count.add_frame(pulse / 20, accumulations, 1 / 20)
    assert count.pulses == missed.sum()


def test_the_report_shows_what_was_missed(RE, rig, driver, tmp_path):
    rig.iccd.laser_period, rig.records = 0.1, ()
    driver.edit = lambda frame: None if driver.exposures == 2 else frame._replace(time=0.1 * driver.exposures)
    with attach(RE, tmp_path) as session:
        RE(gate_sweep(rig, [500], shots=3))
        text = re.sub(r"<[^>]+>\s*", "", render_report(session.reconstruction()))
    assert "Laser pulses missed1Frames lost and taken again1" in text
