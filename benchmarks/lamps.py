"""How often `calibrate_wavelength` names random lamps rightly, refuses them, or is wrong; and its speed.

Run it from the project's root: python benchmarks/lamps.py [CASES]
"""

import logging
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from libs_bluesky.calibration import calibrate_wavelength
from libs_bluesky.calibration.lamps import LAMPS
from libs_bluesky.errors import InputError

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.lamps import BIAS, Spectrometer

MIXES = ("Ne", "Ar", "Kr", "Xe", "Hg,Ar", "Hg", "He", "Hg,Ne")


def attempt(frame, lamp, span):
    try:
        return calibrate_wavelength(frame, lamp, span)
    except InputError:
        return None


def main(cases):
    logging.disable(logging.WARNING)
    outcomes, misses = Counter(), []
    for seed in range(cases):
        rng, lamp = np.random.default_rng(seed), MIXES[seed % len(MIXES)]
        length = rng.choice([150, 300] if lamp == "He" else [20, 40, 80, 150, 300])
        ends = rng.permutation(rng.uniform(380, 760) + np.array([-0.5, 0.5]) * length)
        true = Spectrometer(*ends, (int(rng.choice([512, 1024, 2048])), 1), rng.uniform(2.5, 6), 0, seed)
        frame, span = true.arc(lamp) - BIAS, ends + rng.uniform(-0.03, 0.03, 2) * length
        if (fit := attempt(frame, lamp, span)) is None:
            outcomes["refused"] += 1
        else:
            miss = (fit.wavelengths - true.wavelength[:, 0]) / true.step
            between = np.abs(miss[int(fit.rows.min()) : int(fit.rows.max())]).max()
            outcomes["right" if between < 1 else "wrong by over a pixel between the lines"] += 1
            misses.append(np.sqrt(np.mean(miss**2)))
        other = rng.choice([name for name in LAMPS if name not in lamp])
        outcomes["wrong lamp accepted"] += attempt(frame, other, span) is not None
    print(dict(outcomes))
    print("rms miss in pixels: median {:.3f}, nine in ten {:.3f}".format(*np.quantile(misses, [0.5, 0.9])))

    frame, began = Spectrometer(585, 680, (1024, 1024), smile=15).arc() - BIAS, time.process_time()
    calibrate_wavelength(frame, "Ne", (583, 682))
    print(f"A megapixel frame takes {time.process_time() - began:.1f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
