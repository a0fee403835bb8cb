"""Known spectra, written in many layouts and read back."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.files import counts, read, table

from libs_bluesky.errors import InputError

DIALECTS = [(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")]
HEADERS = [
    "",
    "Pixels: 40\n",
    "Date: Mon Jan 05 10:00:00 CET 2026\nIntegration Time (sec): 1.0E-1\nScans to average: 1\n>>>>>Begin<<<<<\n",
    "#Acq. time (s)=\t0.5\n#Range (nm)=\t500...504\n#Date=\t05.01.2026 10:14\n",
]
NM = 500.05 + 0.1 * np.arange(40)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("layouts") / "spectra.txt"

    def save_and_read(text, **hints):
        path.write_text(text, encoding="utf-8")
        return read(path, **hints)

    return save_and_read


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def known_spectra(random):
    """Return wavelengths in slightly uneven steps that rise or fall, and a few noisy shots of a line."""
    pixels = np.arange(pick(random, 24, 60, 150))
    nm = random.uniform(200, 800) + pick(random, 0.043, 0.31, -0.11) * pixels * (1 - pixels / 3000)
    line = 300 + 4000 * np.exp(-(((pixels - len(pixels) / 2) / 3) ** 2))
    return nm.round(4), random.poisson(line, (pick(random, 1, 2, 5, 30), len(pixels))) + pick(random, 0, 0.25)


def written(random, rows):
    """Return rows of numbers and words as text, in some dialect and below some header."""
    delimiter, decimal = pick(random, *DIALECTS[: 4 if any("" in row for row in rows) else 5])
    cells = [[x if isinstance(x, str) else f"{x:.13g}".replace(".", decimal) for x in row] for row in rows]
    return pick(random, *HEADERS) + "".join(delimiter.join(row) + "\n" for row in cells)


@pytest.mark.parametrize("seed", range(150))
def test_a_spectrum_on_each_line(saved, seed):
    random = np.random.default_rng(seed)
    nm, spectra = known_spectra(random)
    shots = range(len(spectra))
    beside = {
        "Sample": [f"alloy_{n % 3}" for n in shots],
        "Time": [f"10:00:{n:02}" for n in shots],
        "Cu2O": random.uniform(0, 99, len(spectra)).round(1),
        "Stamp": 1.7e12 + 1000 * np.array(shots),
        "Delay": 100 * (1 + np.array(shots)),
        "Shot": 1 + np.array(shots),
    }
    names = random.permutation(list(beside))[: random.integers(5)].tolist()
    left = random.integers(len(names) + 1)
    # OceanView and LabSpec leave the corner empty.
    titles = pick(random, names, [""] * len(names)) if left == len(names) else names
    rows = [[*titles[:left], *nm, *titles[left:]]]
    for shot in shots:
        values = [beside[name][shot] for name in names]
        rows.append([*values[:left], *spectra[shot], *values[left:]])
    text = written(random, rows)
    for hints, expected in (({}, [spectra]), ({"columns": "frames"}, spectra[:, np.newaxis])):
        _, region, frames = saved(text, **hints)
        assert_array_equal(frames, expected)
        assert_allclose(region.wavelengths, [nm])
        assert region.dispersion == 1


@pytest.mark.parametrize("seed", range(100))
def test_a_spectrum_in_each_column(saved, seed):
    random = np.random.default_rng(seed)
    nm, spectra = known_spectra(random)
    title, scale = pick(random, ("wave", 1), ("λ(Å)", 10), ("x", 1))
    columns = [(title, scale * nm), *((f"shot{n + 1}", shot) for n, shot in enumerate(spectra))]
    extras = [
        ("Mean", spectra.mean(axis=0)),
        ("median", np.median(spectra, axis=0)),
        ("I_sum", spectra.sum(axis=0)),
        ("std", spectra.std(axis=0)),
    ]
    for index in random.permutation(4)[: random.integers(4) * (len(spectra) > 1)]:
        columns.insert(pick(random, 1, len(columns)), extras[index])
    if random.random() < 0.3:
        columns.insert(0, ("Pixel", np.arange(len(nm))))
    rows = [[name for name, _ in columns], *map(list, zip(*(values for _, values in columns), strict=True))]
    if random.random() < 0.3:
        rows[0] += ["Setting", "Value"]
        rows[1] += ["gain", 180]
        rows[2] += ["delay", 1.5]
    _, region, frames = saved(written(random, rows), columns="frames")
    assert_array_equal(frames[:, 0], spectra)
    assert_allclose(region.wavelengths, [nm])


@pytest.mark.parametrize("along_lines", [False, True])
@pytest.mark.parametrize(("step", "digits"), [(0.0047, 2), (-0.031, 1), (0.0011, 2), (0.45, 0), (0.009, 2)])
def test_wavelengths_that_were_rounded_until_they_repeat(saved, step, digits, along_lines):
    pixels = np.arange(300)
    nm, spectrum = 654.5 + step * pixels * (1 - pixels / 9000), counts(300)
    values = np.array([nm.round(digits), spectrum])
    _, region, frames = saved(table(values if along_lines else values.T, "\t"))
    assert_array_equal(frames, [[spectrum]])
    assert_allclose(region.wavelengths, [nm], atol=0.1 * 10**-digits + 0.1 * abs(step))


@pytest.mark.parametrize("form", ["{:.2f}nm", "X{:.2f}", "wl_{:.2f}", "{:.2f} (nm)"])
def test_wavelengths_within_titles(saved, form):
    text = ",".join(["id", *map(form.format, NM), "Energy"]) + "\n" + table(counts(3, 42))
    _, region, frames = saved(text)
    assert_array_equal(frames, [counts(3, 42)[:, 1:-1]])
    assert_allclose(region.wavelengths, [NM])


@pytest.mark.parametrize("form", ["{}", "p{}", "Pixel {}"])
def test_settings_beside_numbered_pixels(saved, form):
    titles = ["Time", "Laser on", *map(form.format, range(1, 41)), "Delay", "Pulses"]
    lines = [f"2026-01-05 10:00:0{n},{table([row])}" for n, row in enumerate(counts(5, 43))]
    text = ",".join(titles) + "\n" + "".join(lines)
    assert_array_equal(saved(text)[2], [counts(5, 43)[:, 1:-2]])
    assert_array_equal(saved(text, columns="frames")[2][:, 0], counts(5, 43)[:, 1:-2])


def test_labelled_lines_give_the_unit_and_their_summary_is_left_out(saved):
    rows = zip(["Wavelength (Å)", "a", "b", "c", "Mean"], [10 * NM, *counts(4, 40)], strict=True)
    recording, region, frames = saved("".join(f"{label},{table([row])}" for label, row in rows))
    assert_array_equal(frames, [counts(4, 40)[:3]])
    assert_allclose(region.wavelengths, [NM])
    assert any("'Mean'" in note for note in recording.notes)


@pytest.mark.parametrize(("unit", "scale"), [("nm", 1), ("Å", 0.1), ("1/cm", None), ("eV", None)])
@pytest.mark.parametrize("setting", ["#AxisUnit[1]={}", "#Range ({})=\t500...504"])
def test_horiba_spectra_and_maps(saved, setting, unit, scale):
    header = f"#Acq. time (s)=\t1\n#Detector temperature (°C)=\t-75\n#Remark=\t\n{setting.format(unit)}\n"
    stage = np.column_stack([np.repeat([-5.5, 0, 5.5], 4), np.tile([1.5, 3, 4.5, 6], 3)])
    axis = NM / (scale or 1)
    one = table(zip(axis, counts(40), strict=True), "\t")
    series = "\t" + table([axis], "\t") + table(np.column_stack([0.51 * np.arange(12), counts(12, 40)]), "\t")
    scan = "\t\t" + table([axis], "\t") + table(np.column_stack([stage, counts(12, 40)]), "\t")
    for body, expected in ((one, [counts(40)]), (series, counts(12, 40)), (scan, counts(12, 40))):
        _, region, frames = saved(header + body, columns="frames")
        assert_array_equal(frames[:, 0], expected)
        assert region.wavelengths is None if scale is None else np.allclose(region.wavelengths, NM)


@pytest.mark.parametrize(
    "text",
    [
        table(np.column_stack([NM, counts(40, 3)])),
        table(np.column_stack([np.tile(NM, 2), counts(80, 3)])),
        table(np.vstack([NM, counts(3, 40)])),
        "a,b,Wavelength\n" + table(np.column_stack([counts(40, 2), NM])),
        "position (mm),I\n" + table(zip(np.geomspace(1, 9, 40), counts(40), strict=True)),
        "12,5\n7,25\n9,5\n",
        "1,234\t12\n5,678\t14\n",
        "x;500 ns;1,000 ns\n" + table(np.column_stack([np.arange(9), counts(9, 2)]), ";"),
    ],
    ids=range(8),
)
def test_every_option_that_a_message_suggests_can_be_followed(saved, text):
    try:
        said = " ".join(saved(text)[0].notes)
    except InputError as error:
        said = str(error)
    hints = re.findall(r"""`(\w+)=["'](\w+)["']`""", said)
    assert hints
    for name, value in hints:
        assert f'{name}="{value}"' not in " ".join(saved(text, **{name: value})[0].notes)


def test_whole_wavelengths_along_the_top_can_be_named(saved):
    text = table(np.vstack([400 + np.arange(40), counts(3, 40)]))
    assert saved(text)[1].wavelengths is None
    _, region, frames = saved(text, first_column="wavelength")
    assert_array_equal(region.wavelengths, [400 + np.arange(40)])
    assert_array_equal(frames, [counts(3, 40)])


def test_a_lone_title_gives_the_unit(saved):
    assert_allclose(saved("λ (Å)\n" + table(zip(10 * NM, counts(40), strict=True)))[1].wavelengths, [NM])


def test_a_decimal_mark_that_was_given_for_another_file_does_no_harm(saved):
    assert_allclose(saved(table(zip(NM, counts(40), strict=True)), decimal="comma")[1].wavelengths, [NM])


def test_a_line_just_past_the_limit_is_refused(saved):
    with pytest.raises(InputError, match="a line is longer than the limit"):
        saved("1," * (2**22 + 1) + "\n")


def test_delays_that_count_up_do_not_push_out_one_in_another_unit(saved):
    titles = ["nm", "500 ns", *(f"{n} us" for n in range(1, 12))]
    recording, *_ = saved(",".join(titles) + "\n" + table(np.column_stack([NM, counts(40, 12)])))
    assert_array_equal(recording.gate_delays, [500, *range(1000, 12000, 1000)])


def test_the_overlapping_ranges_of_several_spectrometers_along_the_top(saved):
    nm = np.concatenate([start + 0.1 * np.arange(100) for start in (300.05, 309.05, 318.05)])
    assert_allclose(saved(table(np.vstack([nm, counts(3, 300)])))[1].wavelengths, [nm])


SHOTS = counts(6, 40)
AXIS = table([NM], end="")


@pytest.mark.parametrize(
    ("head", "label"),
    [
        (f"id,{AXIS}", lambda n: "std" if n == 4 else n),
        (f"Sample,Cu,{AXIS}", lambda n: f"s{n},{'<LOD' if n == 1 else n}"),
        (f"Pixel,{table([range(40)])}Wavelength,{AXIS}", "s{}".format),
        (f"Sample,{AXIS}\n{',nm' * 40}", "s{}".format),
        (AXIS, "10:00:0{0},170000000{0}".format),
        (f"X (mm),Y (mm),{AXIS}", lambda n: f"{n // 2},{n % 2}"),
        (f"Position (mm),{AXIS}", lambda n: n**2),
    ],
    ids=range(7),
)
def test_labels_and_headers_of_other_kinds(saved, head, label):
    lines = (f"{label(n)},{table([shot])}" for n, shot in enumerate(SHOTS))
    _, region, frames = saved(head + "\n" + "".join(lines), columns="frames")
    assert_array_equal(frames[:, 0], SHOTS)
    assert_allclose(region.wavelengths, [NM])


def test_a_setting_on_every_line_is_left_out_but_a_blank_shot_is_not(saved):
    shots = np.vstack([SHOTS[:2], np.full(40, 600)])
    text = "nm,shot1,shot2,shot3,Gain\n" + table(np.column_stack([NM, *shots, np.full(40, 180)]))
    assert_array_equal(saved(text, columns="frames")[2][:, 0], shots)


@pytest.mark.parametrize("hints", [{}, {"columns": "frames"}])
def test_a_line_for_each_wavelength_of_each_shot(saved, hints):
    rows = zip(np.repeat(range(6), 40), np.tile(NM, 6), SHOTS.ravel(), strict=True)
    assert_array_equal(saved("Shot,Wavelength,Intensity\n" + table(rows), **hints)[2][:, 0], SHOTS)


@pytest.mark.parametrize("seed", range(30))
def test_summaries_without_a_title_are_told_by_their_values(saved, seed):
    random = np.random.default_rng(seed)
    nm, shots = known_spectra(random)
    shots = np.vstack([shots, random.poisson(shots[0], (2, len(nm)))])
    statistics = random.permutation([np.mean, np.median, np.sum, np.std, np.max])[: random.integers(1, 4)]
    summaries = [of(shots, axis=0).round(1) for of in statistics]
    split = random.integers(len(summaries) + 1)
    values = np.vstack([nm, *summaries[:split], *shots, *summaries[split:]])
    recording, _, frames = saved(table(pick(random, values, values.T)), columns="frames")
    assert_array_equal(frames[:, 0], shots)
    assert any("summary" in note for note in recording.notes)


@pytest.mark.parametrize("weights", [[1, 2, 3, 6], [1, 1, 1, 1], [1, 4, 9, 4, 1], [3, 1, 5]])
def test_no_place_across_a_smooth_plume_passes_for_a_summary(saved, weights):
    image = np.outer(SHOTS[0], weights)
    assert_array_equal(saved(table(np.column_stack([NM, image])))[2], [image])


def test_the_scatter_beside_a_mean_spectrum_is_left_out(saved):
    text = "nm,Average,Std. Dev.,min,max,%RSD\n" + table(np.column_stack([NM, *SHOTS[:5]]))
    assert_array_equal(saved(text)[2], [SHOTS[:1]])


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("titles", ["delay_ns,Wavelength,Counts", "energy,nm,value"])
def test_any_setting_may_tell_the_shots_of_a_long_table_apart(saved, titles, order):
    columns = np.broadcast_arrays([[300], [100], [250], [900], [50], [75]], NM, SHOTS)
    text = titles + "\n" + table(zip(*(column.ravel(order) for column in columns), strict=True))
    for hints in ({}, {"columns": "frames"}):
        assert_array_equal(saved(text, **hints)[2][:, 0], SHOTS)


@pytest.mark.parametrize(
    ("head", "beside"),
    [
        ("#X (µm)=,12.5\n", lambda x, y, n: (x, y)),
        ("Laser (nm),Wavelength,I\n", lambda x, y, n: (1064, x, y)),
        ("nm,I,Energy\n", lambda x, y, n: (x, y, np.nan if n else 20.5)),
        ("Wave,Sample,Dark,Reference,Corrected\n", lambda x, y, n: (x, y, n % 7, 0, y - n % 7)),
    ],
    ids=range(4),
)
def test_one_spectrum_among_other_things(saved, head, beside):
    _, region, frames = saved(head + table(map(beside, NM, SHOTS[0], range(40))))
    assert_array_equal(frames, [SHOTS[:1]])
    assert_allclose(region.wavelengths, [NM])


@pytest.mark.parametrize("title", ["Time (s)", "Te (eV)"])
def test_a_setting_that_runs_like_an_axis_beside_many_shots(saved, title):
    text = f"{title},{AXIS}\n" + table(np.column_stack([100 + 0.101 * np.arange(60), counts(60, 40)]))
    assert_array_equal(saved(text, columns="frames")[2][:, 0], counts(60, 40))


def test_a_list_of_pixels_gives_its_delays_in_any_unit(saved):
    rows = ((shot, 0.5 * shot, x, y) for shot in range(6) for x, y in zip(NM, SHOTS[shot], strict=True))
    recording, *_ = saved("Frame,Gate Delay (µs),Wavelength,Intensity\n" + table(rows))
    assert_array_equal(recording.gate_delays, 500 * np.arange(6))


@pytest.mark.parametrize(
    ("title", "axis", "expected"),
    [
        ("index", NM, NM),
        ("Vacuum wavelength (nm)", NM, NM / 1.000279),
        ("Pixel No.", 200 + 2 * np.arange(40), None),
        ("x (pixels)", 200.5 + 2 * np.arange(40), None),
        ("Frequency (THz)", 3e5 / NM, None),
    ],
)
def test_a_title_and_its_values_together_give_the_wavelengths(saved, title, axis, expected):
    _, region, frames = saved(f"{title},I\n" + table(zip(axis, SHOTS[0], strict=True)))
    assert_array_equal(frames, [SHOTS[:1]])
    assert region.wavelengths is None if expected is None else np.allclose(region.wavelengths, expected, 1e-6)


def test_zeros_may_fill_the_corner(saved):
    stage = np.column_stack([np.repeat([0, 1], 3), np.tile([0, 1, 2], 2)])
    for values in (
        np.block([[0, 0, NM], [stage, SHOTS]]),
        np.block([[0, NM], [np.c_[100:700:100], SHOTS]]).T,
    ):
        _, region, frames = saved(table(values), columns="frames")
        assert_array_equal(frames[:, 0], SHOTS)
        assert_allclose(region.wavelengths, [NM])


def test_rounded_wavelengths_that_pandas_made_unique(saved):
    titles = ["id", *(f"{654 + n // 2 / 100:.2f}" + ".1" * (n % 2) for n in range(40))]
    assert_allclose(
        saved(",".join(titles) + "\n" + table(counts(6, 41)))[1].wavelengths,
        [np.linspace(654, 654.19, 40)],
        atol=0.005,
    )


def test_prose_that_is_broken_over_lines_is_no_table(saved):
    with pytest.raises(InputError):
        saved("".join(f"Fit of shot {n} : 42{n}.5, 0.04{n}, -\n3.{n}e-07, -1.{n}e-10\n" for n in range(9)))
