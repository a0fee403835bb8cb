"""Measures temperature and electron density against the simulated truth, and what they cost.

python benchmarks/diagnostics.py [live] [spectra] [plumes] [alloys]
"""

import sys
import time
from collections import Counter, defaultdict
from itertools import product
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from event_model import compose_run
from scipy.special import voigt_profile
from threadpoolctl import threadpool_limits

from libs_bluesky import Circular, LiveReconstruction, Reconstructor
from libs_bluesky.diagnostics import (
    CU_I,
    FE_I,
    H_ALPHA,
    H_BETA,
    Line,
    boltzmann_temperature,
    diagnose_spectrum,
    fit_lines,
    stark_density,
)
from libs_bluesky.plans import window_sweep
from libs_bluesky.processing.diagnostics import Diagnostics
from libs_bluesky.sim import simulated_instrument

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.absorption import plume_frame, slab
from support.alloys import measured, plume
from support.single_spectra import broadband, counted, h_beta

STARK_WIDTHS = np.array([0.1, 0.04, 0.2, 0.22, 0.22, 0.1, 0.04, 0.04])  # nm, made up
SEEDS = range(20)
QUANTITIES = ("temperature", "electron_density")


def sweep(seed, **options):
    rig, documents = simulated_instrument("sim-spectrometer", seed=seed, **options), []
    RunEngine({})(window_sweep(rig), lambda *document: documents.append(document))
    return rig, documents


def reconstructed(documents, **settings):
    frames, live = [], LiveReconstruction(**settings)
    live.subscribe(lambda name, doc: name == "event" and frames.append(doc["data"]))
    for document in documents:
        live(*document)
    return frames


def not_inverted(rig, documents):
    """Fit the camera's own spectra, each as if it came from the radius that it looks past."""
    setup = rig.iccd.camera_setup
    primary = {doc["uid"] for name, doc in documents if name == "descriptor" and doc["name"] == "primary"}
    events = [doc["data"] for name, doc in documents if name == "event" and doc["descriptor"] in primary]
    for event, shot in zip(events, rig.shots, strict=True):
        counts = setup.orientation.apply(event["iccd_image"]) - setup.bias
        columns = np.arange(counts.shape[1])
        steps = columns[: len(columns) // 2 + 1]
        halves = [[np.interp(shot.center + way * steps, columns, row) for row in counts] for way in (1, -1)]
        spectra = np.mean(halves, axis=0)
        fits = fit_lines(
            event["spectrometer_wavelengths"],
            spectra,
            [*CU_I, H_ALPHA],
            sigma=np.sqrt(setup.noise.variance(spectra, event["iccd_gain"]) / 2),
            instrument_width=event["spectrometer_instrument_width"],
        )
        frame = {"r": steps * setup.pixel_size}
        for name, found in zip(QUANTITIES, (boltzmann_temperature(fits), stark_density(fits)), strict=True):
            frame |= {name: found.value, name + "_sigma": found.sigma}
        yield frame


def errors(frames, shots, name):
    """Yield relative errors and errors over sigma where the emission exceeds a tenth of its peak."""
    for frame, shot in zip(frames, shots, strict=True):
        if (name == "temperature") == (shot.rows.mean() < 600):
            emission, truth = shot.emissivity(frame["r"]).sum(axis=0), getattr(shot, name)(frame["r"])
            error = np.abs(frame[name] - truth)
            yield np.array([error / truth, error / frame[name + "_sigma"]])[
                :, emission > 0.1 * emission.max()
            ]


def accuracy():
    sweeps = [sweep(seed) for seed in SEEDS]
    ways = {
        "default": lambda rig, documents: reconstructed(documents),
        "radii not pooled": lambda rig, documents: reconstructed(documents, pool_radii=False),
        "aperture ignored": lambda rig, documents: reconstructed(documents, aperture=None),
        "no inversion": lambda rig, documents: list(not_inverted(rig, documents)),
    }
    for title, way in ways.items():
        results = [(way(rig, documents), rig.shots) for rig, documents in sweeps]
        for name in QUANTITIES:
            parts = [part for result in results for part in errors(*result, name)]
            relative, sigmas = np.hstack(parts)
            on_axis = np.array([part[1, 0] for part in parts])
            print(
                f"{title}, {name}: rms {np.sqrt(np.nanmean(relative**2)):.1%}, worst {np.nanmax(relative):.1%}, "
                f"within 1 sigma {np.mean(sigmas < 1):.0%}, within 2 {np.mean(sigmas < 2):.0%}, "
                f"on the axis {np.mean(on_axis < 1):.0%} and {np.mean(on_axis < 2):.0%}, "
                f"{np.isnan(relative).sum()} of {relative.size} missing"
            )


def timed(owner, seconds):
    """Make every call of an ``owner`` add its CPU time to ``seconds``. Return the method that it had."""
    original = owner.__call__

    def call(self, first, *arguments, **keywords):
        began = time.process_time()
        result = original(self, first, *arguments, **keywords)
        getattr(result, "sigma", None)
        # The callback also inverts one row without the aperture, for display.
        if isinstance(first, dict) or first.ndim == 2:
            seconds.append(time.process_time() - began)
        return result

    owner.__call__ = call
    return original


def speed():
    for pixels in (128, 256, 1024):
        _, documents = sweep(0, pixels=pixels)
        reconstructed(documents)
        seconds = {Reconstructor: [], Diagnostics: []}
        originals = {owner: timed(owner, spent) for owner, spent in seconds.items()}
        began = time.process_time()
        frames = sum(len(reconstructed(documents)) for _ in range(5))
        whole = (time.process_time() - began) / frames * 1e3
        for owner, original in originals.items():
            owner.__call__ = original
        solve, fit = (sum(spent) / frames * 1e3 for spent in seconds.values())
        print(
            f"384 x {pixels}: diagnostics {fit:.1f} ms of CPU per frame; {fit / (whole - fit):.1f} times the "
            f"callback without them ({whole - fit:.1f} ms), {fit / solve:.1f} times the solve ({solve:.1f} ms)"
        )


def crowded():
    """Time the fits alone on 1024 x 128 frames whose lines overlap."""
    x, rng = np.linspace(371, 386, 1024), np.random.default_rng(0)
    many = [Line(center, 1e7, 5, 4.5) for center in np.sort(rng.uniform(372, 385, 48))]
    for title, lines in (("Fe I set", FE_I), ("48 lines", many)):
        spectrum = 50 + sum(300 * voigt_profile(x - line.wavelength, 0.06 / 2.355, 0.01) for line in lines)
        light = np.outer(spectrum, np.exp(-((np.linspace(-3, 3, 128)) ** 2))) + 30
        frame, reconstruct = (
            rng.poisson(light) - 30.0,
            Reconstructor(None, pixel_size=0.05, rows="wavelength"),
        )
        for _ in range(2):
            began = time.process_time()
            result = reconstruct(frame, light)
            sigma, solved = result.sigma, time.process_time()
            fit_lines(x, result.emissivity, lines, sigma=sigma, instrument_width=0.06)
            fitted = time.process_time() - solved
        print(f"{title}: {fitted * 1e3:.0f} ms of CPU, {fitted / (solved - began):.1f} times the solve")


def misleading_spectra():
    """Broadband spectra with humps, an edge, unlisted lines and, in some, no copper or hydrogen."""
    for strangers in (20, 200):
        tally, apart = Counter(), []
        for seed in range(40):
            x, counts, instrument, *truths = broadband(seed, strangers)
            found = diagnose_spectrum(x, counts, [*CU_I, H_ALPHA, H_BETA], instrument_width=instrument)
            results = found.temperature.value, found.density.value
            for name, value, truth, limit in zip(QUANTITIES, results, truths, (0.05, 0.15), strict=True):
                wrong = "wrong, flagged" if found.flags else "wrong, unflagged"
                right = abs(value / truth - 1) < limit or np.isnan([value, truth]).all()
                tally[name, "right" if right else "missed" if np.isnan(value) else wrong] += 1
            crop = (x > 645) & (x < 668)
            alone = stark_density(fit_lines(x[crop], counts[crop], [H_ALPHA], instrument_width=instrument))
            if np.isfinite(alone.width):
                apart.append(not abs(found.fits.width[-1] / alone.width - 1) < 0.05)
        print(f"{strangers} unlisted lines: {dict(sorted(tally.items()))}")
        print(f"  H-alpha whole against its crop: over 5 % apart in {sum(apart)} of {len(apart)} spectra")

    rng, errors = np.random.default_rng(0), []
    for density, dip, blue in product((1e16, 3e16, 1e17, 3e17), (0.05, 0.19, 0.35), (1, 1.1)):
        x = np.arange(460, 512, 0.07)
        light = h_beta(x, density, 0.25, dip, blue)
        fits = fit_lines(x, counted(300 + 1e4 * light / light.max(), rng), [H_BETA], instrument_width=0.25)
        errors.append(abs(stark_density(fits).value / density - 1))
    print(f"Two-humped H-beta: density at most {max(errors):.1%} off in {len(errors)} spectra")


def slabs():
    """Copper slabs of random temperature, widths, window and brightness."""
    flagged, errors = defaultdict(list), defaultdict(list)
    for seed in range(200):
        rng = np.random.default_rng(seed)
        instrument, temperature = rng.uniform(0.06, 0.3), rng.uniform(7000, 13000)
        x = np.arange(506, rng.choice([526, 533, 583]), instrument / rng.uniform(2.5, 5))
        widths, peak = STARK_WIDTHS * rng.uniform(0.4, 2), 10 ** rng.uniform(4, 4.7)
        for depth in (0, 1, 3, 10):
            counts = counted(200 + peak * slab(x, temperature, depth, widths, instrument)[0], rng)
            flagged[depth].append(
                "self_absorbed" in diagnose_spectrum(x, counts, CU_I, instrument_width=instrument).flags
            )
            if seed < 30:
                found = diagnose_spectrum(x, counts, CU_I, instrument_width=instrument, self_absorption=True)
                errors[depth].append(found.temperature.value / temperature - 1)
    for depth, marks in flagged.items():
        found = [error for error in errors[depth] if np.isfinite(error)]
        print(
            f"Slabs of depth {depth}: {sum(marks)} of {len(marks)} flagged; "
            f"{len(found)} of {len(errors[depth])} fitted, T rms {rms(found):.1%}"
        )


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def random_plume(seed, depth):
    """Return the documents of one frame, its settings and the true T(r)."""
    rng = np.random.default_rng(seed)
    instrument, pixel, edge = rng.uniform(0.08, 0.25), 0.04, rng.uniform(6500, 8000)
    rise, core, hollow, stark = (
        rng.uniform(2000, 6000),
        rng.uniform(0.6, 1.2),
        rng.choice([0, 5]),
        rng.uniform(0.5, 1.6),
    )
    x, y = np.arange(507, 533, instrument / 3), (np.arange(112) - rng.uniform(54, 58)) * pixel
    aperture = [None, *(Circular(radius=radius, focal_length=100) for radius in (25, 50))][seed % 3]

    def temperature(r):
        return edge + rise * np.exp(-np.square(r / core))

    light, _ = plume_frame(
        x,
        y,
        2.1,
        temperature,
        lambda r: (1 + hollow * r**2) * np.exp(-((r / 1.15) ** 4)),
        lambda r: 0.005 + np.outer(stark * (0.3 + 0.7 * np.exp(-np.square(r / 0.9))), STARK_WIDTHS),
        depth=depth,
        instrument_width=instrument,
        aperture=aperture and aperture.to_dict(),
    )
    frame = counted(10 ** rng.uniform(4, 4.5) * (light + 0.02 * np.exp(-np.square(y / 0.8))), rng)
    run = compose_run()
    keys = {"dtype": "array", "source": "simulated"}
    data = {"iccd_image": frame, "spectrometer_wavelengths": x}
    stream = run.compose_descriptor(
        "primary", {name: keys | {"shape": list(v.shape)} for name, v in data.items()}
    )
    event = stream.compose_event(data, dict.fromkeys(data, 0.0))
    documents = [("start", run.start_doc), ("descriptor", stream.descriptor_doc), ("event", event)]
    settings = {"rows": "wavelength", "pixel_size": pixel, "bias": 0, "aperture": aperture}
    return (
        [*documents, ("stop", run.compose_stop())],
        settings | {"instrument_width": instrument},
        temperature,
    )


def thick_plumes():
    """Frames of round plumes, solid and hollow, seen along parallel rays and at f/2 and f/1."""
    for depth in (0, 0.3, 1, 3):
        errors, pulls, depths, ratios, flagged = {False: [], True: []}, [], [], [], set()
        for seed in range(20):
            documents, settings, truth = random_plume(seed, depth)
            seconds = {}
            for asked in (False, False, True) if seed < 9 else (False,):
                began = time.process_time()
                (frame,) = reconstructed(documents, self_absorption=asked, **settings)
                seconds[asked] = time.process_time() - began
                error = (frame["temperature"] - truth(frame["r"]))[inner := frame["r"] <= 1]
                errors[asked].append(rms(error / truth(frame["r"][inner])))
                flagged |= {seed} if "self_absorbed" in frame["flags"] else set()
            if asked:
                pulls.append(np.abs(error) < 2 * frame["temperature_sigma"][inner])
                depths.append(np.nanmax(frame["optical_depth"]) - depth)
                ratios.append(seconds[True] / seconds[False])
        print(
            f"Plumes of depth {depth}: taken as thin, T rms {rms(errors[False]):.1%} and {len(flagged)} of 20 flagged; "
            f"{len(ratios)} fitted, T rms {rms(errors[True]):.1%}, at worst {max(errors[True]):.1%}, within 2 sigma "
            f"{np.mean(pulls):.0%}, depth rms {rms(depths):.2f} off, at most {max(ratios):.0f} times the CPU time"
        )


def alloys():
    """Plumes of alloys, with made-up Stark widths. The errors are rms values within 1 mm of the axis."""
    argon, nitrogen, red = {"Ar": 7e17, "H": 1e16}, {"N": 5e17, "H": 1e16}, (640, 715)
    cases = [
        ({"Cu": 0.7, "Ag": 0.3}, argon, [(460, 550), red], 1e15),
        ({"Cu": 0.7, "Ni": 0.3}, argon, [(460, 535), red], 3e15),
        ({"Al": 0.85, "Si": 0.12, "Cu": 0.03}, nitrogen, [(495, 530), (625, 710)], 1e16),
        ({"Mg": 0.6, "Ca": 0.4}, argon, [(420, 460), (505, 560), red], 1e15),
        ({"Ti": 0.85, "Al": 0.15}, argon, [(370, 410), red], 1e14),
        ({"Ni": 0.5, "Ti": 0.5}, argon, [(330, 370), red], 2e14),
        ({"Fe": 0.7, "Cr": 0.2, "Mn": 0.1}, argon, [(395, 440), (505, 545), red], 3e15),
        ({"Fe": 0.7, "Cr": 0.2, "Ni": 0.1}, argon, [(335, 375), red], 2e14),
        ({"Cu": 0.7, "Zn": 0.3}, argon, [(460, 535), (625, 700)], 4e17),
    ]
    for shares, gas, windows, metals in cases:
        plasma = plume(shares, gas, metals=metals)
        found = measured(plasma, windows, shares, gas, self_absorption=metals > 1e17)
        atoms, ions, _ = np.array([plasma.stages[name] for name in shares]).swapaxes(0, 1)
        parts, outside = [], []
        for name, result, truth in (
            ("T", found.temperature, plasma.temperature[None]),
            ("n_e", found.density, plasma.electron_density[None]),
            ("atoms", found.atoms, atoms),
            ("ions", found.ions, ions),
            ("fractions", found.atomic_fraction, plasma.fractions(shares)),
        ):
            value, sigma = (np.atleast_2d(each)[: len(truth), :15] for each in (result.value, result.sigma))
            parts.append(f"{name} {rms(value / truth[:, :15] - 1):.1%}")
            outside += list(np.ravel(np.abs(value - truth[:, :15]) > 2 * sigma))
        print(
            f"{'-'.join(shares)}, optical depth {found.optical_depth.max():.2f}: {', '.join(parts)}; "
            f"{np.mean(outside):.0%} outside 2 sigma"
        )


PARTS = {
    "live": (speed, crowded, accuracy),
    "spectra": (misleading_spectra, slabs),
    "plumes": (thick_plumes,),
    "alloys": (alloys,),
}

if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or PARTS:
            for measure in PARTS[part]:
                measure()
