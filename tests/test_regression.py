"""Results must be no worse than those of release f645e73. Never write the kept results again to pass a test."""

import json

import numpy as np
import pytest
from support.regression_cases import FRAMES, RELEASED_RESULTS, SPECTRA, result_of

RELEASED = json.loads(RELEASED_RESULTS.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_comes_out_as_well_as_it_did(name):
    now, then = result_of(name), RELEASED[name]
    # The first flag names the true cause. The release gave the lopsided frame some false ones besides.
    assert set(then["flags"][:1]) <= set(now["flags"]) <= set(then["flags"])
    assert now["center"] == pytest.approx(then["center"], abs=0.1)
    # One draw of noise decides these figures, so another good method differs by a tenth or so.
    assert now["error"] < 1.15 * then["error"]
    assert now["sigma"] < 1.3 * max(then["sigma"], then["error"])
    assert now["outside"] < max(0.12, then["outside"] + 0.05)
    assert np.sqrt(np.mean(np.subtract(now["emissivity"], then["emissivity"]) ** 2)) < 1.5 * then["error"]


@pytest.mark.parametrize("name", SPECTRA)
def test_a_spectrum_comes_out_as_well_as_it_did(name):
    now, then = result_of(name), RELEASED[name]
    assert now["flags"] == then["flags"]
    assert abs(now["value"] - 1) < abs(then["value"] - 1) + then["sigma"]
    assert now["sigma"] < 1.5 * then["sigma"]
    assert abs(now["value"] - 1) < 3 * now["sigma"]
