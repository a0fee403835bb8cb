"""The tutorials' commands and code run as they are written, and give what their text says."""

import logging
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ray_truth
from support.ray_truth import HOLLOW, worst
from support.tutorials import ROOT, TUTORIALS, follow, pictures

from libs_bluesky import Circular, Reconstructor, open_store
from libs_bluesky.sim.alloy import Brass

FILES, RIG, BLUESKY, DENSITIES = TUTORIALS


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def drew_its_pictures(page):
    names = pictures(page)
    return names and all(Path(name).exists() and (ROOT / "docs/images" / name).exists() for name in names)


def test_files_and_then_a_set_up_of_ones_own(caplog):
    (*_, imported, replayed, _) = follow(FILES)
    assert "undescribed_surface" in imported
    assert "6 frames, none flagged" in replayed
    assert drew_its_pictures(FILES)
    with open_store() as store:
        from_files = store.reconstruction(-1).emissivity.values

    printed = follow(BLUESKY)
    assert drew_its_pictures(BLUESKY)
    assert "800.0 " in printed[-1]
    assert [record for record in caplog.records if record.exc_info or record.levelno >= logging.ERROR] == []
    with open_store("my-store") as store:
        result = store.reconstruction(-1)
        assert not any(result.flags.values)
        for found, earlier in zip(result.emissivity.values, from_files, strict=True):
            assert worst(found.sum(axis=0), earlier.sum(axis=0)) < 0.05


def test_the_rehearsal_on_the_ioc():
    (_, checked, *calibrated, scanned, _) = follow(RIG)
    assert "Everything is there" in checked
    measured = {key: value for text in calibrated for key, value in tomllib.loads(text)["table"].items()}

    def number(value):
        return float(str(value).removesuffix(" mm"))

    for key, shown in tomllib.loads(Path("rig.toml").read_text(encoding="utf-8"))["table"].items():
        assert number(measured[key]) == pytest.approx(number(shown), abs=4 * number(measured[f"{key}_error"]))
    assert "5 frames, none flagged" in scanned
    assert drew_its_pictures(RIG)


def test_from_lamps_and_raw_shots_to_densities():
    follow(DENSITIES)
    assert drew_its_pictures(DENSITIES)
    table = pd.read_csv("densities.csv").query("r_mm < 0.9")
    assert table["flags"].isna().all()
    assert table.ion_density_from_saha.all()
    plume, time = Brass(), 1050.0
    for symbol in ("Cu", "Zn"):
        found = table[table.element == symbol]
        atoms, _ = plume.densities(symbol, found.r_mm.to_numpy() / plume.radius(time), time)
        assert (abs(found.atom_density - atoms) < 2.5 * found.atom_density_sigma).all()
        assert (found.atom_density_sigma < 0.4 * atoms).all()
    assert found.atomic_fraction.iloc[0] == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize("f_number", [1.4, 5.6])
def test_a_camera_lens_passes_for_an_aperture_in_the_focal_plane(f_number, monkeypatch):
    """Seen from each point of the plume, the lens's pupil lies in another direction."""
    cone, plume, size = Circular.from_f_number(f_number), HOLLOW.scaled(0.4), (64, 53)
    distance = 100 * 16  # pixels; the plume fades out at a radius of 16
    y, z = np.meshgrid(np.arange(size[1]) - 26.0, np.arange(size[0]) - 31.5)
    reconstruct = Reconstructor(cone, pixel_size=1, center=26, strength=0.5)
    ideal = reconstruct(plume.intensity(cone, y, z)).emissivity
    u, v, weight = (part[:, None, None] for part in ray_truth.directions(cone))
    monkeypatch.setattr(ray_truth, "directions", lambda *_: (u - y / distance, v - z / distance, weight))
    assert 0 < worst(reconstruct(plume.intensity(cone, y, z)).emissivity, ideal) < 1e-3


def test_filter_images_give_the_temperature_map():
    variables = {}
    slots, _ = follow(ROOT / "docs/how-to/filters.md", variables)
    mean, found, sigma = (variables[name] for name in ("mean", "temperature", "temperature_sigma"))
    shot = variables["rig"].shots[0]
    truth = shot.temperature(mean.r.values, shot.rows[:, None])
    known = np.isfinite(found)
    assert np.array(slots.strip("[]\n").split(), float).tolist() == [0, 1, 2]
    assert known.sum() > 200
    assert np.sqrt(np.mean((found / truth - 1)[known] ** 2)) < 0.02
    assert np.mean(np.abs(found - truth)[known] > 2 * sigma[known]) < 0.12
