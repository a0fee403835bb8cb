import pytest
from support.cli import run_cli

from libs_bluesky import Circular, Hyperbolic, Polygon, Rectangular
from libs_bluesky.cli.options import AnalysisOptions, OpticsOptions, parse_metadata
from libs_bluesky.errors import InputError
from libs_bluesky.options.files import ApertureOptions
from libs_bluesky.processing.settings import Settings
from libs_bluesky.schema import CameraSetup, Orientation
from libs_bluesky.tomography import aperture_from_dict
from libs_bluesky.units import parse_delays


@pytest.mark.parametrize(
    ("text", "delays"),
    [
        ("20ns, 50 ns,1µs", [20, 50, 1000]),
        ("100ns:0.4us:4", [100, 200, 300, 400]),
        ("-5ns,10ns:10us:4:log", [-5, 10, 100, 1000, 10_000]),
        ("1us:0ns:3:linear", [1000, 500, 0]),
    ],
)
def test_delays(text, delays):
    assert parse_delays(text) == delays


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("20,50ns", "no unit"),
        ("1,5us", "no unit"),
        ("20ns,,1us", "empty"),
        ("5mm", "not a unit of time"),
        ("1ns:9ns:2ns", "FIRST:LAST:POINTS"),
        ("0ns:1us:5:log", "above zero"),
        ("1ns:9ns:1", "from 2"),
        ("1ns:9ns:99999999999", "100,000"),
    ],
)
def test_wrong_delays(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_delays(text)


def test_metadata_keeps_what_only_looks_like_a_number_as_text():
    pairs = ["sample=304", "density=1e17", "shots=3", "serial=007", "note=a=b", "x=nan", "huge=1e999"]
    assert list(parse_metadata(pairs).values()) == ["304", 1e17, 3, "007", "a=b", "nan", "1e999"]


@pytest.mark.parametrize("pairs", [["copper"], ["=1"], ["a.b=1"], ["uid=1"], ["a=1", "a=2"]])
def test_wrong_metadata(pairs):
    with pytest.raises(InputError):
        parse_metadata(pairs)


SIZES = {"focal_length": "10cm", "half_width": "30mm", "half_height": "2mm"}


@pytest.mark.parametrize(
    ("options", "aperture"),
    [
        ({}, None),
        ({"shape": "none"}, None),
        ({"f_number": "f/2"}, Circular(focal_length=100, radius=25)),
        (
            {"radius": "5mm", "focal_length": "50mm", "offset": "1mm,-2mm", "acceptance": "4"},
            Circular(focal_length=50, radius=5, offset=(1, -2), acceptance_f_number=4),
        ),
        ({"shape": "rectangular", **SIZES}, Rectangular(focal_length=100, half_width=30, half_height=2)),
        ({"shape": "hyperbolic", **SIZES}, Hyperbolic(focal_length=100, half_width=30, half_height=2)),
        (
            {"vertices": "-9mm,0mm; 9mm,0mm; 0mm,5mm", "focal_length": "100mm"},
            Polygon(focal_length=100, vertices=[(-9, 0), (9, 0), (0, 5)]),
        ),
    ],
)
def test_apertures(options, aperture):
    description = ApertureOptions.of(**options).description()
    assert (description and aperture_from_dict(description)) == aperture


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"radius": "5mm"}, "needs `focal_length=`"),
        ({"f_number": "0"}, "above zero"),
        ({"f_number": "2", "radius": "5mm"}, "`radius=` cannot"),
        ({"f_number": "2", "offset": "1mm,0mm"}, "`focal_length=`"),
        (SIZES, "Name the aperture"),
        ({"shape": "none", "acceptance": "4"}, "`acceptance=` cannot"),
        ({"vertices": "1mm;2mm", "focal_length": "1mm"}, "not a point"),
    ],
)
def test_wrong_apertures(options, cause):
    with pytest.raises(InputError, match=cause):
        ApertureOptions.of(**options).description()


def with_optics(setup, **options):
    return Settings.of(**OpticsOptions.of(**options).settings()).camera(setup)


def test_optics_replace_only_what_is_given():
    recorded = CameraSetup(
        pixel_pitch=0.013, magnification=2, binning=(4, 1), orientation=Orientation(flip_rows=True)
    )
    setup = with_optics(recorded, pixel_size="20um", transpose=True)
    assert (setup.pixel_size, setup.row_size) == pytest.approx((0.02, 0.005))
    assert setup.orientation == Orientation(transpose=True, flip_rows=True)
    assert with_optics(recorded, binning="2").pixel_size == pytest.approx(0.013)
    assert with_optics(recorded) == recorded


@pytest.mark.parametrize(
    "options",
    [{"pixel_size": "0um"}, {"pixel_size": "1um", "magnification": 2}, {"binning": "0"}, {"read_noise": 5}],
)
def test_wrong_optics(options):
    with pytest.raises(InputError):
        with_optics(CameraSetup(), **options)


def test_auto_means_found_from_the_frame():
    assert AnalysisOptions(center="auto", tilt="-1.5").settings() == {"center": None, "tilt": -1.5}


@pytest.mark.parametrize(
    ("words", "status"),
    [
        ("import a.npy --shots 0", 2),
        ("import a.npy --accumulations 1.5", 2),
        ("import a.npy --gain high", 2),
        ("import a.npy --gain -1", 1),
        ("import a.npy --binning 0", 1),
        ("import a.npy --center left", 1),
        ("scan --instrument sim --seed -1", 2),
        ("scan", 2),
        ("export -o a.csv", 2),
        ("export 1 --where gas=air -o a.csv", 2),
        ("export 1 -o a.csv --frame first", 2),
    ],
)
def test_wrong_usage_has_its_own_status(words, status):
    done = run_cli(*words.split())
    assert (done.status, "--" in done.err.splitlines()[-1]) == (status, True)
