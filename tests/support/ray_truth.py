"""Frames of Gaussian plumes, from closed-form line integrals summed over ray directions.

Nothing here uses the package's operators: an aperture contributes only its dimensions.
"""

import json
from dataclasses import dataclass

import numpy as np

from libs_bluesky.tomography import Circular, Hyperbolic, Polygon, aperture_from_dict


def gauss(count, low=-1.0, high=1.0):
    x, weight = np.polynomial.legendre.leggauss(count)
    return low + (x + 1) * (high - low) / 2, weight * (high - low) / 2


def directions(aperture, count=12):
    """Return u / f, v / f and cos(theta) dOmega. Polygons must be star-shaped about their first vertex."""
    if aperture is None:
        return np.zeros(1), np.zeros(1), np.ones(1)
    f = aperture.focal_length
    (a, b), (a_weight, b_weight) = (np.meshgrid(part, part) for part in gauss(count))
    area = a_weight * b_weight
    if isinstance(aperture, Circular):
        radius, angle = (a + 1) / 2 * aperture.radius, np.arange(count)[:, None] * 2 * np.pi / count + 0.1
        u, v = radius * np.cos(angle), radius * np.sin(angle)
        area = a_weight * aperture.radius * radius * np.pi / count
    elif isinstance(aperture, Polygon):
        first, *others = np.array(aperture.vertices) @ [1, 1j]
        second, third = (np.array(part)[:, None, None] - first for part in (others[:-1], others[1:]))
        point = first + (a + 1) / 2 * (second + (b + 1) / 2 * (third - second))
        u, v, area = point.real, point.imag, area * (a + 1) / 8 * (second.conj() * third).imag
        area *= np.sign(area.sum())
    else:
        v = b * aperture.half_height
        width = aperture.half_width * (np.hypot(1, v / f) if isinstance(aperture, Hyperbolic) else 1)
        u, area = a * width, area * width * aperture.half_height
    u, v = (u.ravel() + aperture.offset[0]) / f, (v.ravel() + aperture.offset[1]) / f
    return u, v, area.ravel() / f**2 / (1 + u**2 + v**2) ** 2


@dataclass(frozen=True)
class Plume:
    """A sum of ``amplitude * exp(-(r / radius)**2 - ((z - place) / height)**2)``; lengths are in pixels."""

    terms: tuple

    def emissivity(self, r, z=0.0):
        return sum(
            a * np.exp(-((r / radius) ** 2) - ((z - at) / height) ** 2)
            for a, radius, height, at in self.terms
        )

    def on_grid(self, rows, columns):
        """Return the emissivity as a reconstruction lays it out, [row, r]."""
        return self.emissivity(np.arange(columns // 2 + 1), np.arange(rows)[:, None] - (rows - 1) / 2)

    def scaled(self, factor):
        return Plume(tuple((a, *(factor * length for length in lengths)) for a, *lengths in self.terms))

    def intensity(self, aperture, y, z, count=12):
        """Return Eq. (1) at the points y, z."""
        total = 0
        for u, v, weight in zip(*directions(aperture, count), strict=True):
            for a, radius, height, at in self.terms:
                quadratic = (1 + u**2) / radius**2 + v**2 / height**2
                linear = y * u / radius**2 + (z - at) * v / height**2
                exponent = linear**2 / quadratic - (y / radius) ** 2 - ((z - at) / height) ** 2
                total = total + weight * a * np.sqrt(np.pi * (1 + u**2 + v**2) / quadratic) * np.exp(exponent)
        return total

    def profile(self, aperture, columns, center):
        x, weight = gauss(3, -0.5, 0.5)
        return self.intensity(aperture, np.arange(columns)[:, None] - center + x, 0.0, count=24) @ weight

    def frame(self, aperture, rows, columns, center, *, aspect=1.0, tilt=0.0):
        """Return pixel means, with z = 0 in the middle row."""
        y, z = (
            np.arange(-1, columns + 1) - center,
            (np.arange(-1, rows + 1)[:, None] - (rows - 1) / 2) * aspect,
        )
        sine, cosine = np.sin(np.radians(tilt)), np.cos(np.radians(tilt))
        points = self.intensity(aperture, y * cosine - z * sine, z * cosine + y * sine)
        # The mean over a pixel, to fourth order.
        return points[1:-1, 1:-1] + (np.diff(points[1:-1], 2) + np.diff(points[:, 1:-1], 2, axis=0)) / 24


HOLLOW = Plume(((1.0, 20, 24, 0), (-0.75, 11, 12, -3), (0.4, 9, 8, 12)))
"""An axial plume for a frame of about 160 x 129."""
SPHERE = Plume(((1.0, 18, 18, 0), (-0.8, 11, 11, 0)))
"""A hollow sphere for a frame about 129 wide."""


def noisy(frame, peak, rng, correlation=0.0):
    """Return counts, their variance (2 x counts + 25), and the counts per unit of ``frame``."""
    from scipy.ndimage import gaussian_filter

    gain = peak / frame.max()
    counts = frame * gain
    shot = rng.standard_normal(frame.shape)
    if correlation:
        shot = gaussian_filter(shot, correlation, mode="wrap")
        shot /= shot.std()
    return counts + np.sqrt(2 * counts) * shot + 5 * rng.standard_normal(frame.shape), 2 * counts + 25, gain


def worst(found, truth):
    """Return the largest error over the truth's peak."""
    return np.abs(found - truth).max() / truth.max()


def rms(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2)) / truth.max()


def reference(test_data, name):
    """Return a ray-traced reference's arrays, its aperture, and the arguments that reconstruct it."""
    with np.load(test_data / "reference" / f"{name}.npz") as archive:
        arrays = dict(archive)
    setup = json.loads(str(arrays["setup"]))
    return (
        arrays,
        aperture_from_dict(setup["aperture"]),
        {key: setup[key] for key in ("pixel_size", "symmetry")},
    )
