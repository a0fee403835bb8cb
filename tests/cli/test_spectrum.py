import json

import numpy as np
import pytest
from support.absorption import slab
from support.cli import run_cli
from support.single_spectra import counted, h_alpha

X = np.append(np.arange(506, 532, 0.04), np.arange(645, 668, 0.04))
WIDTHS = np.array([0.1, 0.05, 0.2, 0.22, 0.22, 0.1, 0.04, 0.04])
INSTRUMENT = "--instrument-width", "0.12nm"


def spectrum(temperature=9000, density=1e17, depth=0):
    copper = np.zeros(len(X))
    copper[X < 600] = slab(X[X < 600], temperature, depth, WIDTHS, 0.12)[0]
    return counted(200 + 3e4 * copper + 1e4 * h_alpha(X, density, 0.12), np.random.default_rng(0)).round()


@pytest.fixture
def saved(tmp_path):
    def save(*spectra, name="spectrum.csv", kept=slice(None)):
        np.savetxt(tmp_path / name, np.column_stack([X, *spectra])[kept], "%.3f", ",")
        return tmp_path / name

    return save


def test_one_spectrum_as_json(saved):
    done = run_cli("spectrum", saved(spectrum()), *INSTRUMENT, "--json")
    found = json.loads(done.out)
    assert (found["temperature"], found["electron_density"]) == pytest.approx((9000, 1e17), rel=0.02)
    assert 0 < found["temperature_sigma"] < found["temperature_sigma_atomic"]
    assert 0 < found["electron_density_sigma"] < found["electron_density_sigma_atomic"]
    assert found["flags"] == []
    assert "averages along the line of sight" in done.err


def test_one_quantity_alone_is_no_error(saved):
    done = run_cli("spectrum", saved(spectrum(), kept=X > 600), "--json")
    found = json.loads(done.out)
    assert (done.status, found["temperature"], found["temperature_sigma"]) == (0, None, None)
    assert (found["temperature_reason"], found["flags"]) == ("no_lines", ["no_instrument_width"])


def test_thick_lines_name_the_option_that_mends_them(saved, tmp_path):
    path = saved(spectrum(depth=2))
    assert "--self-absorption" in run_cli("spectrum", path, *INSTRUMENT).err
    done = run_cli("spectrum", path, *INSTRUMENT, "--self-absorption", "-o", tmp_path / "fits.svg")
    assert float(done.out.split()[1]) == pytest.approx(9000, rel=0.025)
    assert "optical depth" in done.out
    assert "Boltzmann plot" in (tmp_path / "fits.svg").read_text(encoding="utf-8")


def test_a_delay_series(saved, tmp_path):
    path = saved(spectrum(11000, 2e17), spectrum(8000, 5e16), 0 * X)
    options = "spectrum", path, *INSTRUMENT, "--columns", "frames", "--delays", "1us,2us,3us"
    first, second, blank = json.loads(run_cli(*options, "--json").out)
    for found, truth in ((first, (1000, 11000, 2e17)), (second, (2000, 8000, 5e16))):
        assert (found["gate_delay"], found["temperature"], found["electron_density"]) == pytest.approx(
            truth, rel=0.03
        )
    assert (blank["temperature"], blank["flags"]) == (None, ["blank"])
    assert len(run_cli(*options, "-o", tmp_path / "course.svg").out.splitlines()) == 4
    assert "gate delay" in (tmp_path / "course.svg").read_text(encoding="utf-8")
    assert "--columns frames" in run_cli("spectrum", path).err


def test_a_dark_is_taken_off_and_clipped_peaks_are_left_out(saved):
    pattern = 500.0 * (np.arange(len(X)) % 7)
    path, dark = saved(np.minimum(spectrum() + pattern, 16383)), saved(pattern, name="dark.csv")
    found = json.loads(run_cli("spectrum", path, *INSTRUMENT, "--dark", dark, "--json").out)
    assert "saturated" in found["flags"]
    assert (found["temperature"], found["electron_density"]) == pytest.approx((9000, 1e17), rel=0.05)


def test_a_flat_in_counts_loses_its_dark_and_blank_darks_are_left_out(saved):
    response, bias = np.interp(X, (506, 532), (400, 1000)), 600 + np.arange(len(X)) % 2
    path = saved(spectrum() * response / 700 + bias)
    dark, flat = saved(bias, bias, 0 * X, 0 * X, name="dark.csv"), saved(response + bias, name="flat.csv")
    options = "spectrum", path, *INSTRUMENT, "--columns", "frames", "--flat", flat, "--json"
    found = json.loads(run_cli(*options, "--dark", dark).out)
    ideal = json.loads(run_cli("spectrum", saved(spectrum(), name="ideal.csv"), *INSTRUMENT, "--json").out)
    assert found["temperature"] == pytest.approx(ideal["temperature"], rel=1e-3)
    assert found["flags"] == []
    assert "no_dark" in json.loads(run_cli(*options).out)["flags"]


def test_a_file_gives_one_temperature_through_spectrum_and_reconstruct(tmp_path):
    green, rng = X < 600, np.random.default_rng(0)
    plume = np.outer(spectrum()[green], np.exp(-(np.linspace(-3, 3, 31) ** 2)))
    response = np.outer(np.interp(X[green], (506, 532), (400, 1000)), np.ones(31))
    for name, light in (("lit", plume * response / 700), ("flat", response), ("dark", 0 * response)):
        np.savetxt(tmp_path / f"{name}.txt", np.column_stack([X[green], rng.normal(600 + light, 1)]), "%.3f")
    options = (
        tmp_path / "lit.txt",
        *INSTRUMENT,
        "--dark",
        tmp_path / "dark.txt",
        "--flat",
        tmp_path / "flat.txt",
    )
    summed = json.loads(run_cli("spectrum", *options, "--json").out)["temperature"]
    run_cli("reconstruct", *options, "--pixel-size", "50um", "--aperture", "none", "-o", tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz") as local:
        assert local["temperature"].ravel()[3] == pytest.approx(summed, rel=0.005)
    assert summed == pytest.approx(9000, rel=0.02)


def test_files_that_saturate_at_different_counts_are_each_flagged(saved):
    paths = [saved(np.minimum(spectrum() * n, 16383 * n), name=f"{n}.csv") for n in (1, 4)]
    assert [
        "saturated" in each["flags"] for each in json.loads(run_cli("spectrum", *paths, "--json").out)
    ] == [True] * 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--first-column", "data"], "no wavelengths"),
        (["-o", "fits.csv"], "draws a figure"),
        (["--electron-density", "3"], "--electron-density must be"),
    ],
)
def test_mistakes_are_named(saved, options, cause):
    done = run_cli("spectrum", saved(spectrum()), *options)
    assert done.status == 1
    assert cause in done.err


@pytest.mark.parametrize(("given", "response"), [((), 1), (("--full-scale", 16383), 1), ((), (X / 656) ** 8)])
def test_a_line_that_was_clipped_before_its_dark_was_subtracted(saved, given, response):
    random = np.random.default_rng(1)
    dark = random.normal(800, 6, len(X))
    clipped = np.minimum(dark + counted(200 + 4e4 * h_alpha(X, 1e17, 0.12), random), 16383)
    assert np.count_nonzero(clipped == 16383) > 5
    found = json.loads(
        run_cli("spectrum", saved((clipped - dark) / response), *INSTRUMENT, *given, "--json").out
    )
    assert "saturated" in found["flags"]
    assert found["electron_density"] == pytest.approx(1e17, rel=0.05)


def test_the_full_scale_marks_what_no_flat_top_shows(saved):
    counts = spectrum()
    flags = [
        json.loads(run_cli("spectrum", saved(counts), *INSTRUMENT, *given, "--json").out)["flags"]
        for given in ((), ("--full-scale", counts.max()))
    ]
    assert ["saturated" in each for each in flags] == [False, True]


def test_a_spectrum_in_energy_needs_no_curve(saved):
    done = run_cli("spectrum", saved(spectrum() * 520 / X), *INSTRUMENT, "--response-per", "energy", "--json")
    photons = run_cli("spectrum", saved(spectrum()), *INSTRUMENT, "--json")
    assert json.loads(done.out)["temperature"] == pytest.approx(
        json.loads(photons.out)["temperature"], rel=1e-3
    )


def test_a_flat_whose_dark_was_subtracted_already(saved):
    flat = np.exp(-np.minimum(X - 500, 40) / 30)
    files = "--dark", saved(600 + X % 1, name="dark.csv"), "--flat", saved(1500 * flat, name="flat.csv")
    done = run_cli("spectrum", saved(spectrum() * flat + 600), *files, *INSTRUMENT, "--json")
    assert json.loads(done.out)["temperature"] == pytest.approx(9000, rel=0.02)
    assert "subtracted already" in done.err


WIDER = np.concatenate([500 + 0.04 * np.arange(150), X, 668 + 0.04 * np.arange(50)])


@pytest.fixture
def corrected(saved, tmp_path):
    """Runs ``spectrum`` on counts that need a dark and a flat field, which are saved at the given wavelengths."""

    def dark(x):
        return 900 + x + 40 * np.sin(40 * x) * (len(x) >= len(X))

    def flat(x):
        return np.exp(-np.minimum(x - 500, 40) / 30)

    def run(dark_at, flat_at, *options, shifts=(0, 0)):
        columns = (dark_at + shifts[0], dark(dark_at)), (flat_at + shifts[1], flat(flat_at))
        for name, values in zip(("dark.csv", "flat.csv"), columns, strict=True):
            np.savetxt(tmp_path / name, np.column_stack(values), "%.4f", ",", header="nm,value")
        files = "--dark", tmp_path / "dark.csv", "--flat", tmp_path / "flat.csv"
        return run_cli(
            "spectrum", saved(spectrum() * flat(X) + dark(X)), *files, *INSTRUMENT, "--json", *options
        )

    return run


@pytest.mark.parametrize(
    ("dark_at", "flat_at", "shifts", "told"),
    [
        (X[::-1], WIDER, (0, 0), ""),
        (WIDER[::-1], X[::-1], (0, 0), ""),
        (X, np.linspace(680, 500, 91), (0, 0), "was interpolated"),
        (X, X, (-200, 0.1), "the same pixels"),
    ],
)
def test_a_dark_and_a_flat_at_other_wavelengths(corrected, dark_at, flat_at, shifts, told):
    done = corrected(dark_at, flat_at, shifts=shifts)
    expected = json.loads(corrected(X, X).out)["temperature"]
    assert expected == pytest.approx(9000, rel=0.02)
    assert json.loads(done.out)["temperature"] == pytest.approx(expected, rel=1e-3 if told else 1e-5)
    assert told in done.err


@pytest.mark.parametrize(("dark_at", "flat_at", "shift"), [(X, X, 60), (X[99:], X, 0), (X, WIDER[:-99], 0)])
def test_a_dark_or_flat_that_lacks_the_frames_wavelengths_is_refused(corrected, dark_at, flat_at, shift):
    done = corrected(dark_at, flat_at, shifts=(0, shift))
    assert (done.status, "the same window" in done.err) == (1, True)
