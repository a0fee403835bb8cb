import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.results import SIZES, dataset, derived, long_run
from support.runs import BIAS, PIXEL, SHAPE, raw_run, reconstructed, shot

from libs_bluesky import Circular
from libs_bluesky.output.figures.summary import courses
from libs_bluesky.results import words
from libs_bluesky.results.evolution import MOST_POINTS, course_of
from libs_bluesky.results.measures import measure, total_units
from libs_bluesky.results.repeats import combine_repeats
from libs_bluesky.results.run import Frames, RunInfo
from libs_bluesky.tomography.optics.apertures import aperture_to_json


def opened(kind):
    return RunInfo.from_dataset(dataset(kind)), Frames(dataset(kind))


def iris(radius):
    return aperture_to_json(Circular(focal_length=100, radius=radius))


def course(*changes):
    """The course of a run whose frames are one frame with these changes."""
    first = derived("sweep").frames[0]
    return course_of(opened("sweep")[0], [first | {"raw_index": i} | new for i, new in enumerate(changes)])


@pytest.mark.parametrize("surface", [2.0, 2.1, 2.5, 2.9])
def test_the_total_counts_from_the_surface(surface):
    frame = derived("sweep").frames[0]
    above = np.arange(SHAPE[0])[:, None] >= surface
    cut = frame | {"emissivity": frame["emissivity"] * above, "surface_row": surface}
    whole, part = (measure(opened("sweep")[0], one).total for one in (frame, cut))
    assert part / whole == pytest.approx((SHAPE[0] - 0.5 - surface) / SHAPE[0], rel=0.003)


@pytest.mark.parametrize(
    ("kind", "integral", "units"),
    [
        ("sweep", lambda size: math.pi * size**2 * SHAPE[0] * PIXEL, "counts mm^2 / sr / ns"),
        ("one row", lambda size: math.pi * size**2, "counts mm / sr / ns"),
        ("no wavelengths", lambda size: math.pi * size**2 * SHAPE[0], "counts mm / sr / ns"),
        ("sphere", lambda size: math.pi**1.5 * size**3, "counts mm^2 / sr / ns"),
    ],
)
def test_radius_and_total_of_a_gaussian(kind, integral, units):
    info, frames = opened(kind)
    for frame, size in zip(frames, SIZES.values(), strict=True):
        found = measure(info, frame)
        assert found.radius == pytest.approx(size * math.sqrt(math.log(2)), rel=0.01)
        assert found.total == pytest.approx(100 * integral(size), rel=0.015)
    assert total_units(info) == units


def test_a_hollow_plume_is_measured_at_its_waist_and_outer_edge():
    def shell(r):
        return np.exp(-((r / 0.6) ** 2)) - np.exp(-((r / 0.45) ** 2))

    r = np.hypot(*np.meshgrid(*[np.arange(-40, 41) * PIXEL] * 2))
    image = 1e4 * (0.6 * np.exp(-((r / 0.6) ** 2)) - 0.45 * np.exp(-((r / 0.45) ** 2)))
    (frame,) = reconstructed(raw_run(shot(image + BIAS), shape=r.shape)).frames
    fine = np.linspace(0, 2, 2001)
    edge = fine[shell(fine) >= shell(fine).max() / 2][-1]
    assert measure(opened("sweep")[0], frame).radius == pytest.approx(edge, rel=0.01)


def test_no_radius_without_an_edge_a_signal_or_a_result():
    info, frames = opened("troubled")
    wide = dict(frames[1]) | {"emissivity": np.full(frames[1]["sigma"].shape, 1e3)}
    assert np.isnan([measure(info, frame).radius for frame in (wide, frames[3], frames[0])]).all()
    assert math.isnan(measure(info, frames[0]).total)


def test_repeated_shots_are_combined_as_everywhere_else():
    stacks, _, course = courses(dataset("shots"))
    (series,) = course.series
    combined = combine_repeats(dataset("shots"))
    assert list(series.x) == list(SIZES)
    assert [point.shots for point in series.points] == [2, 2, 2]
    for statistic, name in (("value", "emissivity"), ("sigma", "sigma"), ("spread", "spread")):
        on_axis = combined[name].values[range(3), stacks.profile_row, 0]
        np.testing.assert_allclose(series.values("profile", statistic)[:, 0], on_axis, rtol=0.05)


def test_what_makes_a_series():
    def labels(found):
        return [series.label for series in found.series]

    assert labels(course_of(*opened("grid"))) == ["Circular, f/8", "Circular, f/4"]
    assert labels(course_of(*opened("spectrometer"))) == ["520 nm", "656.3 nm"]
    self_exposing = course(
        *({"gate_delay": 100.0 * n, "aperture": iris(n), "gate_width": n} for n in (1, 2, 3))
    )
    assert labels(self_exposing) == [""]
    assert labels(course({"gate_delay": 1.0}, {"gate_delay": 2.0, "gain": 60.0})) == ["gain 50", "gain 60"]


def test_a_flickering_readback_splits_nothing():
    flicker = [(12.499, 520.049), (12.501, 520.051)]
    changes = [
        {"gate_delay": delay, "aperture": iris(radius), "wavelength": np.array([window])}
        for delay in (100.0, 200.0)
        for radius, window in flicker
    ]
    (series,) = course(*changes).series
    assert [point.shots for point in series.points] == [2, 2]


def test_frames_are_counted_where_the_delay_says_nothing():
    for found in (course_of(*opened("unknown gates")), course({}, {}, {})):
        assert not found.by_delay
        assert list(found.series[0].x) == [1, 2, 3]
    assert course_of(*opened("one frame")).by_delay


def test_a_long_run_keeps_every_shot_in_a_bounded_number_of_points():
    frames = (doc["data"] for name, doc in long_run(1000) if name == "event")
    (series,) = course_of(opened("sweep")[0], frames).series
    shots = [point.shots for point in series.points]
    assert (len(shots), sum(shots)) == (MOST_POINTS, 1000)
    assert max(shots) <= 8
    assert np.average(series.x, weights=shots) == pytest.approx(100 + 999 / 2)


@given(st.permutations([50.0, 50.0, 100.0, 400.0, 400.0, 400.0]))
def test_the_order_of_the_shots_does_not_matter(delays):
    (series,) = course(*({"gate_delay": delay} for delay in delays)).series
    assert [(point.x, point.shots) for point in series.points] == [(50, 2), (100, 1), (400, 3)]


def test_numbers_and_units_in_words():
    assert words.typeset("counts mm^2 / sr / ns") == "counts mm² sr⁻¹ ns⁻¹"
    assert [words.number(x) for x in (11234.0, 3.3e17, math.nan)] == ["11200", "3.3×10¹⁷", "unknown"]
    pairs = (12736.2, 157.0), (5.781, 0.096), (1.5, math.nan), (math.nan, 1.0)
    assert [words.plus_minus(*pair) for pair in pairs] == ["12740 ± 160", "5.781 ± 0.096", "1.5", "–"]
