"""One response, written in several units and samplings, must correct a spectrum alike."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.files import table

from libs_bluesky.formats.responses import read_response

X = np.linspace(310, 790, 25)


def relative(tmp_path, head, wavelengths, values, **options):
    """Return the counts per photon at X, over those at its middle."""
    (tmp_path / "a.txt").write_text(
        head + table(zip(wavelengths, values, strict=True), "\t"), encoding="utf-8"
    )
    found = read_response(tmp_path / "a.txt", **options)(X)
    return found / found[12]


@pytest.mark.parametrize("wavelengths", [[300, 800], np.geomspace(800, 300, 7), np.linspace(300, 800, 900)])
@pytest.mark.parametrize(
    ("head", "options", "power", "inverse"),
    [
        ("", {}, 0, False),
        ("# The camera gives 2 electrons per count.\n", {}, 0, False),
        ("nm\tW lamp\n", {}, 0, False),
        ("", {"per": "energy"}, -1, False),
        ("nm\tcounts/µJ\n", {}, -1, False),
        ("nm\tResponsivity (A/W)\n", {}, -1, False),
        ("", {"per": "count"}, -1, True),
        ("Spectrometer\tUSB1\nFiber (micron)\t400\n\n[uJoule/count]\n", {}, -1, True),
        ("Wavelength\tµW/cm²/nm per count\n", {}, -1, True),
        ("nm\tJ count-1\n", {}, -1, True),
        ("nm\tµW/cm²/nm/cps\n", {}, -1, True),
        ("Wavelength\tphotons/count\n", {}, 0, True),
        ("Wavelength\tcorrection factor\n", {"per": "photon"}, 0, True),
    ],
)
def test_a_straight_curve_means_the_same_at_any_sampling(
    tmp_path, wavelengths, head, options, power, inverse
):
    # A photon carries an energy in proportion to 1 / wavelength.
    expected = (X - 200) ** (-1.0 if inverse else 1.0) * X**power
    found = relative(tmp_path, head, wavelengths, np.subtract(wavelengths, 200), **options)
    assert_allclose(found, expected / expected[12], rtol=1e-4)


def test_oceans_energy_per_count_belongs_to_pixels_of_unequal_width(tmp_path):
    pixels = np.arange(2048)
    wavelengths, widths = 290 + 0.3 * pixels - 2e-5 * pixels**2, 0.3 - 4e-5 * pixels
    found = relative(tmp_path, "[uJoule/count]\n", wavelengths, np.where(pixels < 5, 0, 2e-6))
    expected = np.interp(X, wavelengths, widths) / X
    assert_allclose(found, expected / expected[12], rtol=1e-4)
