import json

import numpy as np
import pytest
from support.cli import run_cli

from libs_bluesky import open_store
from libs_bluesky.cli.options import RunAnalysisOptions
from libs_bluesky.errors import InputError


def test_a_scan_and_its_replays(tmp_path):
    lines, curve, store = tmp_path / "lines.csv", tmp_path / "response.csv", tmp_path / "store"
    lines.write_text("wavelength,A,g,E\n510.555,2e6,4,3.816692\n515.324,6e7,4,6.191175\n", encoding="utf-8")
    curve.write_text("nm,response\n500,1\n520,2\n700,2\n", encoding="utf-8")

    def result(*words):
        done = run_cli(*words, "--store", store, "--no-view")
        assert done.status == 0, done.err
        with open_store(store) as opened:
            return opened.reconstruction(-1), done

    plain, done = result("scan", "--instrument", "sim-spectrometer", "--delays", "1us", "--seed", "0")
    assert "No spectral response curve" in done.out
    assert f"{plain.temperature[0, plain.boltzmann_index[0].item()].item():.0f}" in done.out

    changed, _ = result("replay", "-1", "--lines", lines, "--response", curve, "--stark", "H-alpha:0.549nm")
    np.testing.assert_allclose(
        changed.electron_density[0, 5:15], 2.773 * plain.electron_density[0, 5:15], rtol=0.01
    )
    assert (changed.temperature[0, 5:15] < 0.97 * plain.temperature[0, 5:15]).all()

    lines.unlink()
    curve.unlink()
    again, _ = result("replay", "-1")
    assert again.uid != changed.uid
    np.testing.assert_array_equal(again.temperature, changed.temperature)

    undone, _ = result("replay", "-1", "--lines", "cu", "--response", "none", "--stark", "none")
    assert json.loads(undone.settings) == json.loads(plain.settings)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("515.324nm:0.19nm", (515.324, 0.19, 1.0)),
        ("515.324nm:190pm:0.9", (515.324, 0.19, 0.9)),
        ("Hβ:5nm", (486.133, 5.0, 0.68116)),
        ("656.3nm:0.549nm", (656.282, 0.549, 0.67965)),
    ],
)
def test_stark_lines(text, expected):
    (line,) = RunAnalysisOptions(stark=[text]).settings()["stark_lines"]
    assert (line.wavelength, line.stark_width, line.stark_exponent) == expected


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"stark": ["0.19nm"]}, "LINE:WIDTH"),
        ({"stark": ["515.3:0.19nm"]}, "no unit"),
        ({"species": "Fe I"}, "--lines FILE"),
        ({"response_per": "count"}, "--response FILE"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        RunAnalysisOptions(**options).settings()
