import pytest

from libs_bluesky import LibsError
from libs_bluesky.units import format_time, parse_length, parse_time


@pytest.mark.parametrize(
    "text", ["2us", "2 µs", "2 μs", " 2e3ns ", "0.002 ms", "2\N{NO-BREAK SPACE}us", "+2.us"]
)
def test_a_time_as_people_type_it(text):
    assert parse_time(text) == 2000


def test_a_length_in_mm():
    assert parse_length("13 um") == 0.013


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("20", "no unit"),
        ("2mm", "not a unit of time"),
        ("2,5us", "decimal point"),
        ("2Ms", "mega"),
        ("1e999s", "large"),
    ],
)
def test_a_mistyped_time_is_named(text, cause):
    with pytest.raises(LibsError, match=cause):
        parse_time(text)


def test_times_for_reading():
    assert [format_time(time) for time in (50, 1500, float("nan"))] == ["50 ns", "1.5 µs", "unknown"]
