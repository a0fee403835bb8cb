import json
import math

import pytest
from support.cli import run_cli


def test_the_papers_aperture():
    size = ("--focal-length", "100mm", "--half-width", "10cm", "--half-height", "100 mm")
    figures = json.loads(
        run_cli("aperture", "--aperture", "hyperbolic", *size, "--plume-radius", "2mm", "--json").out
    )
    throughput = math.sin(math.pi / 4) * (math.pi / 2 + 1)
    assert figures["throughput_sr"] == pytest.approx(throughput)
    assert figures["light_gain"] == pytest.approx(throughput / (math.pi / 101))
    assert figures["axial_resolution_mm"] == pytest.approx(4)


def test_an_f_number_against_another():
    assert "3.4 times f/2" in run_cli("aperture", "--f-number", "1", "--against", "2").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "Describe an aperture"),
        (("--radius", "-5mm", "--focal-length", "1m"), "radius must be above zero"),
    ],
)
def test_a_mistake_is_named(arguments, cause):
    done = run_cli("aperture", *arguments)
    assert done.status != 0
    assert cause in done.err
