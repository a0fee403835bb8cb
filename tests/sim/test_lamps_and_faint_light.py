"""Starved frames, and the sources that calibrations look at."""

import numpy as np
import pytest
from bluesky import RunEngine
from support.cli import run_cli
from support.rig import run

from libs_bluesky.cli.acquisition import open_instrument
from libs_bluesky.errors import InputError
from libs_bluesky.plans import gate_sweep
from libs_bluesky.plans.calibration import target_frames
from libs_bluesky.sim import lamps, simulated_instrument


def test_a_file_makes_the_plume_starve_wander_and_flicker(tmp_path):
    path = tmp_path / "faint.toml"
    path.write_text('[simulation]\npixels = 16\nbrightness = 1e-4\nwander = "200 um"\nflicker = 0.2')
    with open_instrument(str(path), 1) as rig:
        frames = run(RunEngine(), gate_sweep(rig, [500], shots=100, gain=100, darks=0)).column("iccd_image")
    expected = np.array([shot.photoelectrons() for shot in rig.shots])
    assert 0.3 < expected.mean(axis=0).max() < 3
    assert np.std([shot.y[0] for shot in rig.shots]) == pytest.approx(0.2, rel=0.2)
    assert np.std([shot.brightness for shot in rig.shots]) == pytest.approx(0.2e-4, rel=0.2)
    # Poisson photoelectrons with exponential pulse heights: twice the Poisson variance.
    found, lit = (frames[expected > 0.3] - 600.0) / 64, expected[expected > 0.3]
    assert found.mean() == pytest.approx(lit.mean(), rel=0.1)
    assert np.var(found - lit) == pytest.approx(2 * lit.mean(), rel=0.2)

    assert "describes a simulation" in run_cli("check", "--instrument", path).err
    path.write_text("[simulation]\nflikker = 0.2")
    with pytest.raises(InputError, match="Did you mean flicker"):
        open_instrument(str(path))


def frame_of(target, name, **options):
    rig = simulated_instrument(name, pixels=64, noise=False, sample_stage=True)
    opened = []
    rig.shutter.signal.subscribe(lambda value, **_: opened.append(value))
    with lamps.show(rig, target):
        documents = run(RunEngine(), target_frames(rig, width=1000, **options))
    assert not any(opened)
    assert documents.column("iccd_peak", "dark").max() == 600
    return rig, documents.column("iccd_image")[0] - 600.0


def test_the_standard_lamp_follows_its_certificate():
    rig, frame = frame_of("standard", "sim-spectrometer", window=600)
    wavelengths = rig.spectrometer.wavelengths.get()
    photons = np.interp(wavelengths, *lamps.CERTIFICATE) * wavelengths
    assert wavelengths.mean() == pytest.approx(600)
    assert frame[5] / frame[5].mean() == pytest.approx(photons / photons.mean(), rel=2e-3)


@pytest.mark.parametrize("name", ["sim", "sim-spectrometer"])
def test_the_rulers_marks_are_a_millimetre_apart(name):
    rig, frame = frame_of("ruler", name)
    setup = rig.iccd.camera_setup
    profile = setup.orientation.apply(frame).mean(axis=0)
    spectrum = np.abs(np.fft.rfft(profile - profile.mean(), 4096))
    assert np.fft.rfftfreq(4096, setup.pixel_size)[spectrum.argmax()] == pytest.approx(1, rel=0.02)
