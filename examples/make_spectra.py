"""Write the files of one measurement on brass, as a spectrometer's software would: ``python make_spectra.py``.

The files hold counts and nothing else: a neon lamp, a standard lamp, 8 shots of the plume, and dark frames.
"""

from pathlib import Path

import numpy as np
import tifffile

from libs_bluesky.sim import lamps, simulated_instrument

rig = simulated_instrument("sim-alloy", seed=1, aperture="iris")
camera = rig.iccd


def save(name: str, frames: int, width: float) -> None:
    camera.gate.width.set(width).wait()
    stack = []
    for _ in range(frames):
        camera.trigger().wait()
        stack.append(camera.image.get())
    tifffile.imwrite(Path("brass", name), np.array(stack), photometric="minisblack")


Path("brass").mkdir(exist_ok=True)
rig.aperture.set(100 / 4).wait()
camera.gate.delay.set(1000).wait()
rig.spectrometer.center_wavelength.set(587).wait()
with lamps.show(rig, "arc", "Ne"):
    save("neon.tif", 2, 1000)
with lamps.show(rig, "standard"):
    save("standard.tif", 4, 20_000)
save("plume.tif", 8, 100)

camera.dark.set(True).wait()
save("dark.tif", 8, 100)
header = "Wavelength (nm),Radiance (W/m2/sr/nm)"
np.savetxt("brass/certificate.csv", np.transpose(lamps.CERTIFICATE), "%g", ",", header=header, comments="")
