"""Several runs: found by their metadata, exported together, imported again, and scanned in height."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from matplotlib.figure import Figure
from support.cli import run_cli
from support.spectra import GREEN, thermal

from libs_bluesky import open_store
from libs_bluesky.errors import InputError
from libs_bluesky.formats.names import NamePattern
from libs_bluesky.output.figures.dashboard import SIZE, Dashboard
from libs_bluesky.output.figures.quantity import COLUMN, quantity_figure
from libs_bluesky.output.figures.style import house_style
from libs_bluesky.output.report import _plasma_tables
from libs_bluesky.plasma import plasma_by_delay
from libs_bluesky.results.evolution import course_of
from libs_bluesky.results.run import Frames, RunInfo

PLACES = np.linspace(-0.6, 0.6, 31)
FILE = ("--pixel-size", "40um", "--width", "1ns", "--bias", 0)
METADATA = [("energy=20", "gas=air"), ("energy=35.5", "gas=argon", "gain=high"), ("energy=50", "gas==1+1")]


def profile(peak):
    """The projection of a Gaussian emissivity."""
    return peak * np.sqrt(2 * np.pi) * 0.15 * np.exp(-0.5 * (PLACES / 0.15) ** 2)


def succeed(*arguments):
    done = run_cli(*arguments)
    assert done.status == 0, done.err
    return done


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """Three runs of two delays. The emissivity on the axis is 1000 times the scan's number, and then half."""
    folder = tmp_path_factory.mktemp("campaign")
    for scan, pairs in enumerate(METADATA, 1):
        np.save(file := folder / f"brass{scan}.npy", [[profile(1000 * scan)], [profile(500 * scan)]])
        noted = [word for pair in pairs for word in ("--md", pair)]
        succeed(
            "import", file, *FILE, "--delays", "1us,2us", *noted, "--sample", "brass", "--store", folder / "s"
        )
    return "--store", folder / "s"


def test_runs_shows_the_file_and_the_metadata(campaign):
    head, first, *_ = succeed("runs", *campaign).out.splitlines()
    assert head.split()[-5:] == ["sample", "file", "energy", "gas", "gain"]
    assert first.split()[-5:] == ["brass", "brass1.npy", "20", "air", "-"]


@pytest.mark.parametrize(
    ("conditions", "scans"),
    [
        (["energy=20.0"], [1]),
        (["energy=30:"], [2, 3]),
        (["energy=:40", "gas=A*"], [1, 2]),
        (["gas=argon", "energy=20"], []),
        (["file=*3.npy"], [3]),
        (["gain=*"], [2]),
        (["gas==1+1"], [3]),
        (["energy=high"], []),
    ],
)
def test_runs_are_found_by_their_metadata(campaign, conditions, scans):
    words = [word for condition in conditions for word in ("--where", condition)]
    assert [run["scan_id"] for run in json.loads(succeed("runs", *words, "--json", *campaign).out)] == scans


def test_a_key_that_no_run_has_is_pointed_out(campaign):
    assert "They have: file, sample, energy, gas" in succeed("runs", "--where", "enrgy=20", *campaign).err
    assert "Its values are: 20, 35.5, 50" in succeed("runs", "--where", "energy=20mJ", *campaign).err
    for condition in ("argon", "energy>=20"):
        assert "KEY=VALUE" in run_cli("runs", "--where", condition, *campaign).err


def test_several_runs_make_one_table(campaign, tmp_path):
    succeed("export", 1, 2, -1, "-o", tmp_path / "all.csv", *campaign)
    on_axis = pd.read_csv(tmp_path / "all.csv").query("r_mm == 0 and gate_delay_ns == 1000")
    np.testing.assert_allclose(on_axis.emissivity, [1000, 2000, 3000], rtol=0.01)
    assert on_axis[["scan", "energy"]].values.tolist() == [[1, 20], [2, 35.5], [3, 50]]
    assert on_axis.gas.tolist() == ["air", "argon", "'=1+1"]

    # The metadata's `gain` makes way for the camera's.
    succeed("export", "--where", "energy=30:", "--quantity", "chi2", "-o", tmp_path / "some.csv", *campaign)
    table = pd.read_csv(tmp_path / "some.csv")
    assert table.md_gain.fillna("").tolist() == ["high", "high", "", ""]
    assert table.gain.isna().all()


def drawn(runs, name):
    with house_style(for_print=True):
        figure = quantity_figure(runs, name)
    return figure, [line.get_xydata() for line in figure.axes[0].lines if line.get_linestyle() != "None"]


def test_a_figure_compares_the_runs(campaign):
    with open_store(campaign[1]) as store:
        runs = [store.reconstruction(scan) for scan in (1, 2, 3)]
    figure, curves = drawn(runs, "emissivity")
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert legend == ["energy 20", "energy 35.5, gain high", "energy 50"]
    np.testing.assert_allclose(curves[2], [[1000, 3000], [2000, 1500]], rtol=0.01)

    first = [run.isel(frame=0) for run in runs]
    np.testing.assert_allclose(
        [curve[0, 1] for curve in drawn(first, "emissivity")[1]], [1e3, 2e3, 3e3], rtol=0.01
    )


def noted(run, **metadata):
    return run.assign_attrs(raw_start=json.dumps(metadata))


def test_many_runs_are_drawn_against_the_number_that_varies(campaign):
    with open_store(campaign[1]) as store:
        first = [store.reconstruction(scan).isel(frame=0) for scan in (3, 1, 2)]
    runs = [
        noted(run, day=day, energy=energy, gas=gas)
        for day, gas in ((1, "air"), (2, "$x_1^{"), (2, "neon"))
        for run, energy in zip(first, (30, 10, 20), strict=True)
    ]
    for name, values in (("emissivity", (1000, 2000, 3000)), ("plume_radius", [0.15 * 1.1774] * 3)):
        figure, curves = drawn(runs, name)
        assert (figure.axes[0].get_xlabel(), figure.axes[0].get_title("left")[:4]) == ("energy", "1 µs")
        np.testing.assert_allclose(curves, [np.c_[(10, 20, 30), values]] * 3, rtol=0.02)
    assert figure.legends[0].texts[1].get_text() == "day 2, gas $x_1^{"


def test_runs_of_one_delay_each_make_one_curve(campaign):
    with open_store(campaign[1]) as store:
        runs = [noted(store.reconstruction(scan).isel(frame=2 - scan)) for scan in (1, 2)]
    _, (curve,) = drawn(runs, "plume_radius")
    assert curve[:, 0].tolist() == [1000, 2000]


def test_a_search_tells_of_runs_that_would_mislead(tmp_path):
    np.save(file := tmp_path / "plume.npy", profile(1000))
    lens = ("--f-number", 8, "--aberration", "-20,1,2")
    for options in ((*FILE, "--md", "scan=7"), (*FILE, *lens, "--md", "gate=3"), ()):
        succeed("import", file, "--sample", "brass", *options)
    told = succeed("export", "--sample", "brass", "--quantity", "chi2", "-o", tmp_path / "a.csv").err
    assert "Scans 1 and 2 are imports of the same files" in told
    assert "Scan 3 is left out" in told
    table = pd.read_csv(tmp_path / "a.csv").select_dtypes("number").fillna(0)
    assert table[["scan", "md_scan", "gate", "aberration_a_mm"]].values.tolist() == [
        [1, 7, 0, 0],
        [2, 0, 3, -20],
    ]


def test_one_quantity_is_as_wide_as_a_column(campaign, tmp_path):
    succeed(
        "export", 1, "--quantity", "emissivity", "--delay", "2us,1us", "-o", tmp_path / "a.svg", *campaign
    )
    svg = ElementTree.parse(tmp_path / "a.svg").getroot()
    assert float(svg.get("width").removesuffix("pt")) == pytest.approx(72 * COLUMN)
    assert {"radius (mm)", "1 µs", "2 µs"} <= set(svg.itertext())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((1, 2, "-o", "a.h5"), "holds one run"),
        (("--where", "gas=neon", "-o", "a.csv"), "matches the search"),
        (
            (1, 2, "--delay", "3us", "-o", "a.csv"),
            "Scan 1: No frame has the delay 3 µs. The delays are: 1 µs, 2 µs",
        ),
        ((1, 2, "--quantity", "temperature", "-o", "a.png"), "no quantity 'temperature'"),
    ],
)
def test_mistakes_in_an_export(campaign, arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = run_cli("export", *arguments, *campaign)
    assert (done.status, cause in done.err, list(tmp_path.glob("a.*"))) == (1, True, [])


def test_importing_again_applies_other_options_and_metadata(tmp_path):
    np.save(file := tmp_path / "plume.npy", profile(1000))
    variants = [(), ("--side", "left"), ("--sample", "brass"), ("--md", "energy=20"), ("--md", "energy=30")]
    for options in variants:
        assert "Imported" in succeed("import", file, *FILE, *options).out
    succeed("replay", 1, "--side", "right", "--no-view")
    for options in variants:
        assert "Only --again" in succeed("import", file, *FILE, *options).err
    with open_store() as store:
        assert [run.start.get("energy") for run in store.runs()] == [None, None, None, 20, 30]
        assert json.loads(store.reconstruction(2).settings)["side"] == "left"


@pytest.mark.parametrize(
    ("pattern", "name", "height"),
    [
        ("{delay}_{height}", "Cu_2us_0p5mm.tif", 0.5),
        ("z{height}", "z1500 µm.tif", 1.5),
        ("h{height}mm", "h2,5mm_1us.tif", 2.5),
        ("h{height:um}_", "h250_1us.tif", 0.25),
    ],
)
def test_a_height_in_a_files_name(pattern, name, height, tmp_path):
    assert NamePattern(pattern).values(tmp_path / name)["height"] == height


def test_a_height_needs_a_unit_of_length():
    with pytest.raises(InputError, match="not a unit of length"):
        NamePattern("{height:ns}")


DELAYS, HEIGHTS = (500, 2000), (0.5, 1.0, 2.5)


def true_temperature(delay, height):
    return 11_000 - delay - 800 * height


@pytest.fixture(scope="module")
def heights(tmp_path_factory):
    """Spectra at two delays and three heights. The highest is missing at the first delay."""
    folder = tmp_path_factory.mktemp("heights")
    (folder / "shots").mkdir()
    rng = np.random.default_rng(0)
    for delay, height in [(d, h) for d in DELAYS for h in HEIGHTS if (d, h) != (500, 2.5)]:
        image = np.outer(thermal(GREEN, true_temperature(delay, height)), profile(3)[::2])
        np.savetxt(
            folder / f"shots/Cu_{delay}ns_{height}mm.txt", np.c_[GREEN, rng.normal(image, 0.1)], "%.4f"
        )
    succeed("import", folder / "shots", "--pattern", "{delay}_{height}", *FILE, "--store", folder / "s")
    return folder


def test_heights_are_kept_apart_and_exported_as_maps(heights, tmp_path):
    expected = np.array([[true_temperature(delay, height) for height in HEIGHTS] for delay in DELAYS])
    expected[0, 2] = np.nan
    for name, *options in (("a.h5", "--average"), ("a.tif", "--quantity", "temperature")):
        succeed("export", -1, "-o", tmp_path / name, *options, "--store", heights / "s")
    with xr.open_dataset(tmp_path / "a.h5") as saved:
        assert saved.shots.values.tolist() == [1] * 5
        assert (tuple(saved.map_delay), tuple(saved.map_height)) == (DELAYS, HEIGHTS)
        np.testing.assert_allclose(saved.temperature_map.isel(r=0), expected, rtol=0.02)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "a.tif")[..., 0], expected, rtol=0.02)


def test_heights_are_drawn_as_maps(heights):
    with open_store(heights / "s") as store:
        run = store.reconstruction(-1)
    info, frames = RunInfo.from_dataset(run), Frames(run)
    late = plasma_by_delay(run).temperature.values[-3:]
    with house_style():
        view = Figure(SIZE)
        Dashboard(view, info, frames[0]).show(frames[-1], course_of(info, frames))
        figure = quantity_figure([run], "temperature")
    for axes in (next(a for a in view.axes if a.get_ylabel() == "height (mm)"), figure.axes[1]):
        np.testing.assert_allclose(axes.collections[0].get_array().filled(np.nan), late, rtol=1e-3)


def test_a_number_at_one_delay_is_drawn_against_the_height(heights):
    with open_store(heights / "s") as store:
        run = store.reconstruction(-1)
    figure, (curve,) = drawn([run.isel(frame=[4, 2, 3])], "plume_radius")
    assert figure.axes[0].get_xlabel() == "slit height (mm)"
    np.testing.assert_allclose(curve, np.c_[HEIGHTS, run.plume_radius[2:]], rtol=1e-5)


def test_runs_of_one_height_each_are_drawn_against_it(heights):
    with open_store(heights / "s") as store:
        run = store.reconstruction(-1)
    _, (curve,) = drawn([run.isel(frame=[frame]) for frame in (4, 2, 3)], "plume_radius")
    assert curve[:, 0].tolist() == list(HEIGHTS)


def test_a_quantity_with_no_value_makes_no_empty_figure(heights, tmp_path):
    done = run_cli(
        "export", 1, "--quantity", "electron_density", "-o", tmp_path / "a.png", "--store", heights / "s"
    )
    assert (done.status, "does not cover the lines" in done.err) == (1, True)


def test_heights_that_the_pattern_leaves_out_are_pointed_out(heights):
    told = succeed("reconstruct", heights / "shots", "--pattern", "_500ns*", *FILE, "--no-diagnostics").err
    assert "such as 0.5mm and 1.0mm. If these are heights" in told


def test_the_elements_densities_reach_the_view_the_report_and_the_files(tmp_path):
    succeed(
        "scan",
        "--instrument",
        "sim-alloy",
        "--heights",
        "0.8mm,1mm",
        "--delays",
        "1us",
        "--seed",
        1,
        "--no-view",
    )
    with open_store() as store:
        run = store.reconstruction(-1)
    zinc = run.atom_density.sel(element="Zn").values
    assert np.isfinite(zinc[:, 0]).all()

    succeed("export", -1, "-o", tmp_path / "a.h5")
    with xr.open_dataset(tmp_path / "a.h5") as saved:
        np.testing.assert_array_equal(saved.atom_density_map.sel(element="Zn")[0], zinc)
        assert saved.ion_density_map_from_saha.sel(element="Zn")[0, :, 0].all()
        assert saved.total_emission.units == "nW / sr / nm"
    assert "Zn, density of ions, by Saha at r = 0 mm" in _plasma_tables(run)[2].head[4]

    # A live event names no elements, and a run of one height has profiles in place of maps.
    info, frames = RunInfo.from_dataset(run), Frames(run.drop_vars("element"))
    for motors in (info.motors, []):
        shown = replace(info, start={**info.start, "motors": motors})
        with house_style():
            view = Figure(SIZE)
            Dashboard(view, shown, frames[0]).show(frames[1], course_of(shown, frames))
        if motors:
            (axes,) = (
                each for each in view.axes if "Zn, density of atoms" in [t.get_text() for t in each.texts]
            )
            np.testing.assert_allclose(axes.collections[0].get_array()[:, 0], zinc[:, 0], rtol=1e-5)
        else:
            (axes,) = (each for each in view.axes if each.get_title("left").startswith("Atoms"))
            np.testing.assert_array_equal(axes.lines[1].get_ydata(), zinc[1])
