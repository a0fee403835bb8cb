import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.epics import write_changed

from libs_bluesky import Circular
from libs_bluesky.devices import load_instrument
from libs_bluesky.devices.epics.build import building
from libs_bluesky.devices.instrument_file import load_optics
from libs_bluesky.devices.instrument_file.reading import _keys, read_instrument_file
from libs_bluesky.devices.instrument_file.sections import InstrumentFile
from libs_bluesky.errors import InputError

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples" / "instruments"
DG645 = (EXAMPLES / "camera_dg645.toml").read_text(encoding="utf-8")
KEYS = [
    f"{table}.{key}".strip(".").replace(".N", ".1")
    for table, keys in _keys(InstrumentFile, "")
    for key in keys
]


def test_quantities_arrive_in_the_projects_units():
    with building(EXAMPLES / "camera_dg645.toml") as (rig, _), rig:
        assert (rig.name, rig.delays[-1], rig.width_fraction) == ("Camera and DG645", 2000, 0.1)
        assert (rig.iccd.limits.max_gate_width, rig.iccd.limits.max_accumulations) == (5000, 1)
        assert (rig.iccd.gate_section.time_zero, rig.iccd.driver.section.exposure) == (140_000, 0.005)
        assert (rig.aperture.focal_length, rig.aperture.acceptance_f_number) == (100, 2)


@pytest.mark.parametrize(("name", "pixel_size"), [("pimax_lightfield", 0.013), ("istar_shamrock", 0.00675)])
def test_the_spectrometer_examples(name, pixel_size):
    with building(EXAMPLES / f"{name}.toml") as (rig, _), rig:
        assert [device.name for device in rig] == ["iccd", "aperture", "spectrometer"]
    optics = load_optics(EXAMPLES / f"{name}.toml")
    assert (optics.setup.pixel_size, optics.setup.rows, optics.motorized) == (pixel_size, "wavelength", True)


def test_optics_alone_need_no_driver_and_load_no_control_software():
    path = EXAMPLES / "optics_only.toml"
    optics = load_optics(path)
    assert optics.aperture == Circular(focal_length=100, radius=25)
    assert optics.setup.model_fields_set == {"pixel_pitch", "magnification", "full_scale", "bias"}
    with pytest.raises(InputError, match=r"camera\.driver is missing; under \[camera\] add"):
        load_instrument(path)
    script = (
        "import sys; from libs_bluesky.devices.instrument_file import load_optics; load_optics(sys.argv[1]);"
        "sys.exit(str({'ophyd', 'bluesky', 'epics', 'caproto'} & set(sys.modules) or '') or 0)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_from_windows_editors(tmp_path, encoding):
    text = (
        DG645.replace("areadetector", "areaDetector")
        .replace("6.5 um", "6.5\u00a0µm")
        .replace("gain = 100", "gain\u00a0= 100")
        .replace("\n", "\r\n")
    )
    (tmp_path / "rig.toml").write_bytes(text.encode(encoding))
    assert read_instrument_file(tmp_path / "rig.toml") == read_instrument_file(EXAMPLES / "camera_dg645.toml")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits.max_gian": 5}, "limits.max_gian is not a known key. Did you mean max_gain?"),
        ({"Limits.max_gain": 5}, "Limits is not a known key. Did you mean limits?"),
        ({"camera.magnification": 2}, "camera.magnification is not a known key. It belongs under [optics]."),
        ({"spectrometer.gratings.1.groves_per_mm": 2}, "Did you mean grooves_per_mm?"),
        ({"spectrometer.gratings.1.windows": [{"centre": "5 nm"}]}, "Did you mean center?"),
        ({"camera.pixel_pitch": None}, "camera.pixel_pitch is missing; add it under [camera]."),
        ({"camera.pixel_pitch": 13}, "camera.pixel_pitch: it needs a number and its unit"),
        ({"camera.pixel_pitch": "13 mm"}, "it must lie between 0.0005 and 0.5 mm."),
        ({"camera.pixel_pitch": "6,5 um"}, "Use a decimal point"),
        ({"camera.driver": "pimax"}, "it must be one of 'areadetector', 'istar', 'lightfield'."),
        ({"camera.driver": "istar"}, 'cannot be used with driver = "istar"'),
        ({"camera.prefix": "$(P)cam1:"}, "camera.prefix: replace its macros"),
        ({"camera.gain": 2001}, "camera.gain is above limits.max_gain"),
        ({"camera.flat": "C:\temp.tif"}, "put the path in single quotes"),
        ({"camera.flat": "absent.tif"}, "absent.tif: there is no such file"),
        (
            {"limits.max_gate_width": "5 mm"},
            "limits.max_gate_width: 'mm' in '5 mm' is not a unit of time",
        ),
        ({"limits.min_gate_width": "1 ms"}, "limits: min_gate_width is above max_gate_width"),
        ({"limits.max_accumulations": 5}, "needs camera.sums_exposures = true"),
        ({"limits": None}, "[limits] is missing"),
        ({"optics.magnification": True}, "optics.magnification must be a finite number, not 'True'."),
        ({"optics.magnification": -1}, "optics.magnification must be above zero."),
        ({"optics.focal_length": None}, "optics.focal_length is missing"),
        ({"orientation.flip_rows": "maybe"}, "flip_rows must be true or false, not 'maybe'"),
        ({"gate": None}, 'under [gate] add driver = "dg645"'),
        ({"gate.block": "inhibit", "gate.output": "CD"}, 'needs output = "AB"'),
        ({"aperture": None}, 'For parallel rays give it kind = "none"'),
        ({"aperture.radius": "5 mm"}, 'aperture: radius cannot be used with kind = "iris"'),
        ({"aperture.offset": ["1 mm"]}, "aperture.offset needs more values."),
        ({"aperture.travel.width": ["1 mm", "2 mm"]}, "aperture.travel.width: "),
        ({"aperture.calibration": [[0, "1 mm"], [1, "3 mm"], [2, "2 mm"]]}, "must only rise or only fall"),
        (
            {"aperture": {"kind": "circular", "radius": "25 m"}, "optics.acceptance_f_number": None},
            "aperture: ",
        ),
        ({"camera.hdf5.folder": None}, "camera.hdf5.folder is missing; add it under [camera.hdf5]."),
        ({"sample_stage.area_y": None}, "sample_stage.area_y is missing"),
        ({"sample_stage.y": "LAB:m5"}, "x and y name one motor"),
        ({"sample_stage.x": "LAB:m1"}, "LAB:m1 is given for both the aperture and the sample stage"),
        ({"shutter.open": True}, "shutter.open: write a whole number, or the name of a choice"),
        ({"shutter.open": None}, "give both open and closed"),
        ({"records.iccd_gain": "LAB:gain"}, "that name is kept for the rig's own fields"),
        ({"records.energy": "LAB:Energy .VAL"}, "cannot be part of a record's name"),
        ({"sweep.delays": ["1 us", 500]}, "sweep.delays, item 2: it needs a number and its unit"),
        ({"sweep.windows": ["500 nm"]}, "needs a [spectrometer] section"),
        ({"spectrometer.driver": "lightfield"}, "LightField gives no wavelengths"),
        ({"channel_access.addresses": ["127.0.0.1 127.0.0.2"]}, "is not one address"),
        ({"channel_access.addresses": []}, "channel_access.addresses: List should have at least 1 item"),
    ],
)
def test_a_mistake_names_the_key_and_the_cure(tmp_path, changes, message):
    with pytest.raises(InputError) as error, building(write_changed(tmp_path / "rig.toml", DG645, changes)):
        pass
    assert str(error.value).startswith(str(tmp_path / "rig.toml"))
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("width = 13 us", "in quotes"),
        ("width = “13 us”", "straight quotes"),
        ("gain = 1,5", "decimal point"),
        ("shuffle = True", "true or false"),
        ('flat = "C:\\Users\\flat.tif"', "single quotes"),
        ("width_fraction = 0.2", "given twice"),
    ],
)
def test_bad_toml_is_quoted_with_its_cure(tmp_path, line, cure):
    (tmp_path / "rig.toml").write_text(f"{DG645}{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"line {DG645.count(chr(10)) + 1}.*{cure}") as error:
        load_optics(tmp_path / "rig.toml")
    assert str(error.value).endswith(line)


VALUES = st.recursive(
    st.booleans()
    | st.integers(-2, 10**6)
    | st.sampled_from(["", "1 mm", "0 ns", "-1 s", "x", "iris", "f/0"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["1", "kind"]), inner),
)


@given(key=st.sampled_from([key for key in KEYS if "windows." not in key]), value=VALUES)
def test_any_value_under_any_key_loads_or_is_explained(tmp_path_factory, key, value):
    path = write_changed(tmp_path_factory.mktemp("fuzz") / "rig.toml", DG645, {key: value})
    try:
        with building(path) as (rig, _), rig:
            outcome = rig.iccd.name
    except InputError as error:
        outcome = str(error)
    assert outcome == "iccd" or any(part in outcome for part in key.split("."))


def test_the_manual_names_every_key():
    manual = (ROOT / "docs" / "reference" / "instruments.md").read_text(encoding="utf-8")
    names = {key.rpartition(".")[2] for key in KEYS}
    assert {
        name
        for name in names
        if not any(f"{a}{name}{b}" in manual for a, b in ("``", "[]", "..", ".`", ".]"))
    } == set()


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8", "utf-16"])
def test_a_name_in_an_unknown_code_page_is_not_garbled_in_silence(tmp_path, caplog, encoding):
    text = DG645.replace("Camera and DG645", "Стенд")
    (tmp_path / "rig.toml").write_bytes(text.encode(encoding))
    name = read_instrument_file(tmp_path / "rig.toml").name
    assert (name == "Стенд", "save it as UTF-8" in caplog.text) == (
        encoding != "cp1251",
        encoding == "cp1251",
    )
