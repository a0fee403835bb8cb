import numpy as np
import pytest

from libs_bluesky.processing.camera import Exposure
from libs_bluesky.processing.reconstruction import GateJudge


def verdicts(gates, size=lambda t: 20.0, brightness=lambda t: 1.0, series=None):
    judge, found = GateJudge(), []
    for index, (delay, width) in enumerate(gates):
        t = delay + width / 2
        profile = brightness(t) / size(t) * np.exp(-((np.arange(200) / size(t)) ** 2))
        found.append(judge.is_long(Exposure(delay, width, 50, 1), profile, series and series[index]))
    return found


@pytest.mark.parametrize(
    ("delay", "width", "long"),
    [
        (1000, 100, False),
        (100, 200, True),
        (0, 5, True),
        (-10, 15, True),
        (-50, 10, False),
        (np.nan, 10, False),
    ],
)
def test_a_lone_frame_is_judged_by_width_against_delay(delay, width, long):
    assert GateJudge().is_long(Exposure(delay, width, 50, 1), None, None) is long


def test_fast_fading_flags_a_gate_that_is_short_against_its_delay():
    gates = [(1000, 200), (1500, 200)]
    assert verdicts(gates, brightness=lambda t: np.exp(-t / 150)) == [False, True]
    assert verdicts(gates, brightness=lambda t: np.exp(-t / 600)) == [False, False]


def test_fast_growth_is_flagged_at_constant_light():
    assert verdicts([(100, 40), (200, 80)], size=lambda t: t / 6) == [False, True]


def test_a_plume_seen_to_stand_still_may_have_a_long_gate():
    assert verdicts([(100, 10), (1000, 900)]) == [False, False]


def test_jitter_between_close_delays_is_no_evidence():
    assert (
        verdicts([(1000, 100), (1001, 100)], brightness=lambda t: 1.0 if t < 1050.5 else 1.2) == [False] * 2
    )


def test_other_windows_are_no_evidence():
    gates = [(1000, 200), (1500, 200)]
    assert verdicts(gates, brightness=lambda t: np.exp(-t / 150), series=[520, 656]) == [False, False]
