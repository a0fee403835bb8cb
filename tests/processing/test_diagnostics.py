import json
from dataclasses import replace

import numpy as np
import pytest
from bluesky import RunEngine
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from support.runs import flags, raw_run, reconstructed, shot
from support.spectra import GREEN, RED, K, against_truth, areas, dataset, h_alpha, profile, record, thermal

from libs_bluesky import LiveReconstruction
from libs_bluesky.diagnostics import CU_I, H_ALPHA, Line, Reason, Response
from libs_bluesky.errors import InputError
from libs_bluesky.flags import FLAGS_BY_SOURCE, describe_flag
from libs_bluesky.output.export.contents import averaged
from libs_bluesky.plans import window_sweep
from libs_bluesky.results.plasma import plasma_by_delay
from libs_bluesky.schema import CameraSetup
from libs_bluesky.sim import simulated_instrument

LIMITS = {"temperature": 0.03, "electron_density": 0.10}
SETUP = CameraSetup(pixel_pitch=0.05, rows="wavelength", bias=0)
ACROSS = np.exp(-(((np.arange(33) - 16) / 6) ** 2))


def swept(seed, /, *delays, noise=True, **plan):
    rig = simulated_instrument("sim-spectrometer", seed=seed, noise=noise)
    return record(RunEngine({}), window_sweep(rig, delays or None, **plan)), rig.shots


@pytest.fixture(scope="module")
def default_sweeps():
    return [(dataset(documents), shots, documents) for documents, shots in map(swept, range(3))]


def frame(x, spectrum, instrument=0.22, **exposure):
    """A plume that has one spectrum at every radius."""
    image = np.outer(spectrum, ACROSS) + np.random.default_rng(0).normal(0, 0.3, (len(x), 33))
    return shot(image, spectrometer_wavelengths=x, spectrometer_instrument_width=instrument, **exposure)


def green(temperature=1e4, **exposure):
    return frame(GREEN, thermal(GREEN, temperature), **exposure)


def red(density=1e17, **exposure):
    return frame(RED, h_alpha(RED, density), **exposure)


def run(*frames):
    return raw_run(*frames, setup=SETUP, shape=(384, 33))


def last(*frames, **settings):
    data = reconstructed(run(*frames), **settings).frames[-1]
    assert data["message"] == ""
    return data


@pytest.mark.parametrize("name", LIMITS)
def test_the_default_scan_meets_the_truth_with_honest_errors(default_sweeps, name):
    relative, pulls = np.abs(np.hstack([against_truth(ds, shots)[name] for ds, shots, _ in default_sweeps]))
    assert relative.max() < LIMITS[name]
    assert 0.6 < np.mean(pulls < 1) < 0.92
    assert np.mean(pulls < 2) > 0.93


def test_every_stored_frame_has_both_quantities_and_no_doubt(default_sweeps):
    ds = default_sweeps[0][0]
    for name, units in (("temperature", "K"), ("electron_density", "cm^-3")):
        for variable in (ds[name], ds[name + "_sigma"]):
            assert (variable.dims, variable.units) == (("frame", "r"), units)
            assert np.isfinite(variable[:, :15]).all()
        assert (ds[name + "_reason"][:, 50:] == Reason.WEAK_SIGNAL).all()
        assert (np.isnan(ds[name]) == (ds[name + "_reason"] != 0)).all()
    assert set(ds["flags"].values) == {""}
    assert all(note.startswith("No spectral response curve") for note in ds.diagnostics_note.values)


def test_ignoring_the_aperture_is_worse(default_sweeps):
    ds, shots, documents = default_sweeps[0]
    right, wrong = (against_truth(each, shots) for each in (ds, dataset(documents, aperture=None)))
    for name in LIMITS:
        assert np.nanmean(np.abs(wrong[name][0])) > 2 * np.abs(right[name][0]).mean()


def test_errors_stay_honest_when_the_intensifier_blurs_the_noise(default_sweeps):
    _, shots, documents = default_sweeps[0]
    blurred = []
    for (name, doc), (_, clean) in zip(documents, swept(0, noise=False)[0], strict=True):
        if name == "event" and "aperture_geometry" in doc["data"]:
            image = clean["data"]["iccd_image"].astype(float)
            image += 3 * gaussian_filter(doc["data"]["iccd_image"] - image, 1.0)
            doc = doc | {"data": doc["data"] | {"iccd_image": image}}
        blurred.append((name, doc))
    for _, pulls in against_truth(dataset(blurred), shots).values():
        assert np.mean(np.abs(pulls[np.isfinite(pulls)]) < 2) > 0.88
        assert np.isfinite(pulls).mean() > 0.9


def test_clipped_peaks_do_not_widen_the_line():
    documents, shots = swept(0, 1000)
    ds = dataset(documents, full_scale=16000)
    assert all("saturated" in text for text in ds["flags"].values)
    for name, (relative, _) in against_truth(ds, shots).items():
        assert np.sqrt(np.nanmean(relative**2)) < LIMITS[name]


def test_a_shuffled_sweep_of_several_shots():
    documents, shots = swept(0, 2000, 500, shots=2, shuffle=True, seed=1)
    ds = dataset(documents)
    assert sorted(ds.window_set.values) == [1, 1, 2, 2, 3, 3, 4, 4]
    for name, (relative, _) in against_truth(ds, shots).items():
        assert np.abs(relative).max() < LIMITS[name]
    plasma = plasma_by_delay(ds)
    assert plasma.gate_delay.values.tolist() == [500, 2000]
    assert plasma.shots.values.tolist() == [2, 2]
    assert plasma.temperature.dims == ("gate_delay", "r")
    assert (plasma.temperature[0, :15] > plasma.temperature[1, :15]).all()


def test_windows_pair_by_delay_and_turn():
    ds = dataset(
        run(
            green(9000),
            red(2e17, delay=500.0),
            green(11000),
            red(1e17),
            green(12000, delay=500.0001),
            red(3e17),
            red(4e17, delay=np.nan),
            shot(np.zeros((2, 2))),
        )
    )
    assert ds.window_set.values.tolist() == [1, 2, 3, 1, 2, 3, 4, 0]
    nan = np.nan
    np.testing.assert_allclose(ds.temperature[:, 3] / 1e3, [9, 12, 11, 9, 12, 11, nan, nan], rtol=0.01)
    np.testing.assert_allclose(ds.electron_density[:, 3] / 1e17, [1, 2, 3, 1, 2, 3, 4, nan], rtol=0.01)
    plasma = plasma_by_delay(ds).isel(r=3)
    mixed = last(frame(GREEN, thermal(GREEN, 9000) + thermal(GREEN, 11000)))["temperature"][3]
    np.testing.assert_allclose(plasma.temperature, [12000, mixed, nan], rtol=0.005)
    np.testing.assert_allclose(plasma.temperature_spread, [nan, 1414, nan], rtol=0.03)
    assert plasma.temperature_reason.values.tolist() == [0, 0, Reason.NO_LINES]
    assert plasma_by_delay(ds.isel(frame=0)).temperature[0, 3] == ds.temperature[0, 3]


def test_the_boltzmann_plot_and_line_emissivity_are_stored():
    data = last(green())
    at, inside = data["boltzmann_index"], np.isfinite(data["line_emissivity"][:, 0])
    assert data["line_wavelength"][inside].tolist() == [line.wavelength for line in CU_I[1:6]]
    fitted = data["boltzmann_intercept"][at] - data["line_energy"] / (K * data["temperature"][at])
    np.testing.assert_allclose(data["boltzmann_y"][inside, at], fitted[inside], atol=0.03)
    # The Abel inverse of a Gaussian, over the 10 ns gate.
    peak = ACROSS[16 + 3] / (np.sqrt(np.pi) * 0.3) / 10
    np.testing.assert_allclose(data["line_emissivity"][inside, 3], peak * areas(CU_I[1:6], 1e4), rtol=0.03)
    assert "No electron density" in data["diagnostics_note"]


def test_a_plot_across_windows_needs_one_gain():
    lines = [CU_I[index] for index in (2, 3, 6, 7)]
    first, x = frame(GREEN, thermal(GREEN, 9000, lines)), GREEN + 55
    data = last(first, frame(x, thermal(x, 9000)), lines=lines)
    assert data["temperature"][3] == pytest.approx(9000, rel=0.01)
    # The doubt about the shots' brightness is common to all radii, so pooling must leave it.
    assert data["temperature_sigma"][3] > 180
    data = last(first, frame(x, 2 * thermal(x, 9000), gain=60.0), lines=lines)
    assert "windows_apart" in flags(data)
    assert (data["temperature_reason"] == Reason.ONE_ENERGY).all()


@pytest.mark.parametrize(
    ("flag", "frames", "settings"),
    [
        ("mcwhirter_failed", [green(), red(4e15)], {}),
        ("crooked_boltzmann", [frame(GREEN, thermal(GREEN, 1e4, factors=[1, 0.3, 1, 1, 1, 1, 1, 1]))], {}),
        ("poor_line_fit", [frame(RED, h_alpha(RED, 1e17) - 400 * profile(RED, 656.282, 0.1))], {}),
        ("no_instrument_width", [red(instrument=np.nan)], {}),
        ("densities_disagree", [green(), red()], {"stark_lines": [Line(515.32, stark_width=0.5)]}),
    ],
)
def test_doubts_are_flagged(flag, frames, settings):
    assert flags(last(*frames, **settings)) & FLAGS_BY_SOURCE["spectrum"].keys() == {flag}
    assert describe_flag(flag) == FLAGS_BY_SOURCE["spectrum"][flag]


def test_the_users_stark_parameters_and_instrument_width():
    data = last(green(), stark_lines=[Line(515.32, stark_width=0.05)])
    assert (data["electron_density"][3], data["temperature"][3]) == pytest.approx((2e17, 1e4), rel=0.02)
    data = last(
        red(instrument=np.nan), stark_lines=[replace(H_ALPHA, stark_width=0.549)], instrument_width=0.22
    )
    assert data["electron_density"][3] == pytest.approx(2.773e17, rel=0.01)


def test_files_are_kept_in_the_settings(tmp_path):
    lines, curve = tmp_path / "lines.csv", tmp_path / "response.csv"
    lines.write_text("wavelength,A,g,E\n510.555,2e6,4,3.816692\n515.324,6e7,4,6.191175\n", encoding="utf-8")
    curve.write_text("500,1.0\n540,3.0\n", encoding="utf-8")
    documents = run(frame(GREEN, thermal(GREEN, 1e4) * (1 + (GREEN - 500) / 20)))
    first = reconstructed(documents, lines=lines, response=str(curve))
    lines.unlink()
    curve.unlink()
    again = reconstructed(documents, **json.loads(first.named("start")[0]["settings"])).frames[0]
    np.testing.assert_array_equal(first.frames[0]["temperature"], again["temperature"])
    assert again["temperature"][3] == pytest.approx(1e4, rel=0.01)
    assert again["response_applied"] == 1


def test_lines_beyond_the_response_are_named():
    assert "529.252 nm" in last(green(), response=Response((500, 525), (1, 1)))["diagnostics_note"]


def test_a_long_list_keeps_the_lines_that_turn_up():
    data = last(green(), lines=[*(Line(300 + step / 10, 1e6, 2, 6.0) for step in range(900)), *CU_I])
    assert data["temperature"][3] == pytest.approx(1e4, rel=0.01)
    assert data["line_wavelength"][:5].tolist() == [line.wavelength for line in CU_I[1:6]]


def test_runs_without_diagnostics():
    assert "temperature" not in last(green(), diagnostics=False)
    assert "wavelengths are unknown" in last(shot(green()["iccd_image"]))["diagnostics_note"]
    with pytest.raises(InputError, match="spectrometer run"):
        plasma_by_delay(dataset(raw_run(shot())))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"lines": "Xx I"}, "Built in"),
        ({"lines": [510.5]}, "lines takes a Line"),
        ({"stark_lines": [Line(515.3)]}, "no Stark width"),
        ({"response": "missing.csv"}, "missing.csv"),
    ],
)
def test_wrong_settings_are_refused_before_any_frame(settings, cause):
    with pytest.raises(InputError, match=cause):
        LiveReconstruction(**settings)


@given(
    rows=st.sampled_from([2, 5, 12, 13, 40, 384]),
    start=st.floats(480, 660),
    span=st.sampled_from([0.0, 0.5, 27.0, -27.0, 400.0]),
    brightness=st.sampled_from([0.0, 1e-3, 1.0, 1e9]),
    instrument=st.sampled_from([np.nan, 0.0, 0.01, 0.22, 5.0]),
)
def test_any_window_gives_a_number_or_a_reason(rows, start, span, brightness, instrument):
    x = start + np.linspace(0, span, rows)
    event = frame(x, brightness * (thermal(x, 1e4, continuum=0) + h_alpha(x, 1e17)), instrument)
    (data,) = reconstructed(raw_run(event, setup=SETUP, shape=(rows, 33))).frames
    assert data["message"] == ""
    for name in LIMITS:
        assert np.array_equal(np.isfinite(data[name]), data[name + "_reason"] == 0)
        assert np.array_equal(np.isfinite(data[name]), data[name + "_sigma"] > 0)


@pytest.mark.parametrize("order", [1, -1])
def test_a_value_from_another_window_brings_its_flags(order):
    frames = [green(), red(instrument=np.nan, iccd_flags="tilted")][::order]
    ds = dataset(run(*frames, green(delay=2000.0)))
    assert np.isfinite(ds.electron_density[:2, 0]).all()
    doubtful, other = {"no_dark", "tilted", "no_instrument_width"}, {"no_dark"}
    for result, expected in ((ds, [doubtful, doubtful, other]), (plasma_by_delay(ds), [doubtful, other])):
        assert [set(text.split(",")) for text in result.diagnostics_flags.values] == expected


def test_the_positions_of_a_scanned_motor_stay_apart():
    frames = [green(9000, stage=1.0), red(2e17, stage=2.0), green(11000, stage=2.0), red(1e17, stage=1.0)]
    documents = [
        (name, doc | {"motors": ["stage"]} if name == "start" else doc) for name, doc in run(*frames)
    ]
    plasma = plasma_by_delay(dataset(documents)).isel(r=3)
    assert plasma.motor_positions.values.tolist() == ["stage 1", "stage 2"]
    np.testing.assert_allclose(
        [plasma.temperature, plasma.electron_density], [[9e3, 11e3], [1e17, 2e17]], rtol=0.01
    )


@pytest.mark.parametrize("each_shot", [True, False])
def test_faint_spectra_are_stacked_over_all_windows_before_their_lines_are_fitted(each_shot):
    rng = np.random.default_rng(1)

    def faint(x, spectrum):
        image = np.outer(spectrum / spectrum.max(), ACROSS) + rng.normal(0, 0.08, (len(x), 33))
        return shot(image, spectrometer_wavelengths=x, spectrometer_instrument_width=0.22)

    windows = (GREEN, thermal(GREEN, 1e4)), (RED, h_alpha(RED, 1e17))
    reconstruction = dataset(run(*(faint(*each) for _ in range(9) for each in windows)), each_shot=each_shot)
    plasma = plasma_by_delay(reconstruction).isel(gate_delay=0, r=3)
    assert plasma.shots == 9
    for name, truth in (("temperature", 1e4), ("electron_density", 1e17)):
        assert abs(plasma[name] - truth) < 3 * plasma[f"{name}_sigma"] < 0.3 * truth
        assert np.isfinite(plasma[f"{name}_spread"]) == each_shot
        assert (averaged(reconstruction)[name].isel(r=3) == plasma[name]).all()
