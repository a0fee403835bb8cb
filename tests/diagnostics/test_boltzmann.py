from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.spectra import GREEN, INSTRUMENT, K, areas, noisy, thermal

from libs_bluesky.diagnostics import CU_I, FE_I, LineFits, Reason, boltzmann_temperature, fit_lines
from libs_bluesky.errors import InputError
from libs_bluesky.formats.line_lists import read_lines


def from_areas(lines, values, error=0.01):
    return LineFits.from_areas(lines, values, error * np.abs(values))


def from_spectrum(spectrum, sigma=None, x=GREEN, lines=CU_I, instrument=INSTRUMENT):
    return boltzmann_temperature(fit_lines(x, spectrum, lines, sigma=sigma, instrument_width=instrument))


@given(st.floats(5000, 30000))
def test_a_single_spectrum_gives_its_temperature_and_plot(temperature):
    found = from_spectrum(thermal(GREEN, temperature))
    assert found.value == pytest.approx(temperature, rel=0.01)
    assert found.reason is Reason.NONE
    assert found.crooked is False
    np.testing.assert_allclose(found.y, found.intercept - found.energy / (K * found.value), atol=0.05)


def test_two_lines_have_the_errors_of_their_ratio():
    lines = [CU_I[1], CU_I[3]]
    found = boltzmann_temperature(from_areas(lines, areas(lines, 1e4), 0.05))
    lever = K * 1e4**2 / (6.192025 - 3.816692) * np.sqrt(2)
    np.testing.assert_allclose([found.sigma, found.sigma_atomic], [0.05 * lever, 0.18 * lever], rtol=0.002)


def test_the_atomic_share_is_the_scatter_from_wrong_probabilities():
    factors = np.exp(np.random.default_rng(0).normal(0, 0.18, (len(CU_I), 2000)))
    found = boltzmann_temperature(from_areas(CU_I, areas(CU_I, 1e4)[:, None] * factors))
    assert np.std(found.value) == pytest.approx(np.median(found.sigma_atomic), rel=0.07)


@pytest.mark.parametrize(
    ("blur", "stated", "brightness"), [(0, True, 1), (1.2, True, 1), (0, False, 1), (0, True, 0.1)]
)
def test_the_error_covers_the_truth(blur, stated, brightness):
    draws, sigma = noisy(thermal(GREEN, 1e4, factors=brightness), 300, blur=blur)
    found = from_spectrum(draws, sigma if stated else None)
    pulls = (found.value - 1e4) / found.sigma
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.17)
    assert abs(pulls.mean()) < 0.25
    assert found.crooked.mean() < 0.04


def test_self_absorption_makes_the_plot_crooked():
    factors = np.where([line.wavelength == 510.555 for line in CU_I], 0.35, 1)
    assert from_spectrum(thermal(GREEN, 1e4, factors=factors), 3.0).crooked


def test_windows_combine_and_their_shots_may_differ():
    low, high = [CU_I[6], CU_I[7]], [CU_I[2], CU_I[3]]
    windows = [from_areas(lines, areas(lines, 9000), 1e-4) for lines in (low, high)]
    assert [boltzmann_temperature(window).reason for window in windows] == [Reason.ONE_ENERGY] * 2
    found = boltzmann_temperature(*windows, shot_spread=0.1)
    assert found.value == pytest.approx(9000)
    assert found.sigma == pytest.approx(0.1 * np.sqrt(2) * K * 9000**2 / 2.39, rel=0.1)


def test_noise_alone_never_gives_a_number():
    found = from_spectrum(*noisy(np.full(GREEN.shape, 50.0), 300))
    assert np.isnan([found.value, found.sigma, found.sigma_atomic]).all()
    assert (found.reason == Reason.WEAK_SIGNAL).all()


def test_other_reasons():
    assert from_spectrum(GREEN, x=GREEN + 200).reason is Reason.NO_LINES
    assert boltzmann_temperature(from_areas(CU_I, areas(CU_I, -9000))).reason is Reason.RISING_PLOT
    assert boltzmann_temperature(from_areas(CU_I, areas(CU_I, 9000) * np.nan)).reason is Reason.NO_FIT
    assert all(reason.sentence.endswith(".") for reason in Reason)
    with pytest.raises(InputError, match="one or more windows"):
        boltzmann_temperature()


def test_the_iron_set_holds_among_all_its_neighbours(test_data):
    iron = read_lines(test_data / "samples/nist_asd/cu1_fe1_h1_lines.csv", species="Fe I")
    x = np.linspace(371, 386, 1024)
    spectrum, sigma = noisy(thermal(x, 9000, iron, lorentzian=0.02, gaussian=0.06, factors=0.1), 1)
    found = from_spectrum(spectrum[:, 0], sigma[:, 0], x, FE_I, 0.06)
    assert found.value == pytest.approx(9000, rel=0.02)
    assert not found.crooked


@pytest.mark.parametrize(("species", "built_in"), [("Cu I", CU_I), ("Fe I", FE_I)])
def test_the_built_in_lines_are_nists(test_data, species, built_in):
    listed = read_lines(test_data / "samples/nist_asd/cu1_fe1_h1_lines.csv", species=species)
    for line in built_in:
        match = min(listed, key=lambda other: abs(other.wavelength - line.wavelength))
        assert match.wavelength == pytest.approx(line.wavelength, abs=0.001)
        if line.energy is not None:
            assert match.energy == pytest.approx(line.energy, abs=1e-6)
            assert replace(match, wavelength=line.wavelength, energy=line.energy) == line
