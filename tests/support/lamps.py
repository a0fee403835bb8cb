"""Frames of a made-up spectrometer, from closed forms: its lamps, and a plume whose emissivity is known."""

from dataclasses import dataclass

import numpy as np

from libs_bluesky.calibration.lamps import lamp_lines

BIAS, PIXEL, RADIUS = 500.0, 0.05, 0.4


def radiance(wavelength):
    """Of a grey body at 2,900 K, W/m²/sr/nm."""
    return 2e15 / wavelength**5 / np.expm1(1.4388e7 / 2900 / wavelength) * 1e3


def emissivity(wavelength):
    """On the plume's axis, W/m³/sr/nm: a continuum, and a line at 640 nm. It falls as a Gaussian of RADIUS mm."""
    return 2e6 * (1 + 3 * np.exp(-(((wavelength - 640) / 0.6) ** 2)))


@dataclass
class Spectrometer:
    first: float = 610.0
    last: float = 680.0
    shape: tuple = (400, 48)
    width: float = 3.2  # pixels
    smile: float = 2.5
    seed: int = 0

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        rows, columns = self.shape
        v = np.linspace(-1, 1, columns) * (columns > 1)
        u = np.linspace(-1, 1, rows)[:, None]
        u = u + (self.smile * v**2 * (1 + 0.1 * u) + 0.4 * self.smile * v) * 2 / rows
        bent = u + 0.012 * (u**2 - 1) + 0.002 * (u**3 - u)
        self.wavelength = (self.first + self.last) / 2 + (self.last - self.first) / 2 * bent
        self.step = abs(self.last - self.first) / rows
        # Counts for 1 W/m²/sr/nm during 1 s.
        self.response = 2e6 * (1 + 0.3 * u) * (1 - 0.3 * v**2) * self.rng.normal(1, 0.01, self.shape)

    def read_out(self, counts):
        return (
            np.minimum(BIAS + self.rng.normal(counts, np.sqrt(9 + 0.1 * counts)), 65535).round().astype("u2")
        )

    def arc(self, lamp="Ne", peak=3e4):
        """The 25 strongest lines of each element, not quite as strong as listed, and two unlisted ones."""
        low, high = sorted((self.first, self.last))
        lines = [(self.rng.uniform(low, high), 0.2) for _ in range(2)]
        for name in lamp.split(","):
            listed, strength = (
                each[(lamp_lines(name)[0] > low) & (lamp_lines(name)[0] < high)] for each in lamp_lines(name)
            )
            strength = strength * self.rng.lognormal(0, 0.5, len(listed))
            lines += [(listed[n], strength[n] / strength.max()) for n in np.argsort(-strength)[:25]]
        scale = self.width * self.step / np.sqrt(np.log(16))
        light = sum(height * np.exp(-(((self.wavelength - line) / scale) ** 2)) for line, height in lines)
        return self.read_out(peak * light * self.response / 2e6 + 30)

    def lamp(self, seconds):
        return self.read_out(self.response * radiance(self.wavelength) * seconds)

    def plume(self, nanoseconds):
        y = (np.arange(self.shape[1]) - (self.shape[1] - 1) / 2) * PIXEL
        path = np.sqrt(np.pi) * RADIUS * 1e-3 * np.exp(-((y / RADIUS) ** 2))
        return self.read_out(self.response * emissivity(self.wavelength) * path * nanoseconds * 1e-9)
