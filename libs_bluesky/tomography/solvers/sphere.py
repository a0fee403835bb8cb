"""A spherical plume's whole image as one profile of rings."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded
from scipy.sparse import diags_array, eye_array, vstack

from ...numerics.arrays import Array, even_splines
from ..operators.abel import ANGLES, pixel_blur
from ..preprocess.axis import find_center
from ..preprocess.prepare import Prepared
from ..settings import Settings
from .problem import Misfit, Problem

_BINS_PER_PIXEL = 16
_TO_ANGLES = np.linalg.inv(np.cos(2 * np.outer(ANGLES, np.arange(ANGLES.size))))


class Sphere:
    """The pixels of a folded frame by their distance and direction from a sphere's centre."""

    def __init__(self, prepared: Prepared, settings: Settings) -> None:
        self._optics, self._aspect, fold = settings.optics, settings.aspect or 1.0, prepared.fold
        self._radius, self._correlation = fold.radius, prepared.noise.correlation
        light, variance, doubt = prepared.cut()
        rows, samples = light.shape
        middle = find_center(light.sum(axis=1)) if rows >= 5 else (rows - 1) / 2
        z, y = (
            (np.arange(rows)[:, None] - middle) * self._aspect,
            np.arange(samples) + fold.staggered / 2,
        )
        rho = np.hypot(y, z)
        # A sample on the axis is one pixel, not two.
        weight = np.where(y == 0, 0.5, 1.0) * (rho <= fold.radius + 1)
        if prepared.frame.bad is not None:
            weight *= np.where(fold.variance(prepared.frame.bad) >= fold.variance_shares, 1e-4, 1)
        used = weight > 0
        self._rho, self._weight, self._light, self._variance = (
            each[used] for each in (rho, weight, light, variance)
        )
        self._doubt = None if doubt is None else doubt[used]
        self._harmonics = np.cos(2 * np.arange(ANGLES.size)[:, None] * np.arctan2(np.abs(z), y)[used])

    def problem(self) -> Problem:
        """Return the mean of each ring, at radii 0, 1, ..., with the directions that contribute to it."""
        rings = _Rings(self._rho, self._weight, self._radius)
        spline = rings.fit(self._light)
        r = np.arange(self._radius + 1.0)
        # A pixel's mean also spans the curve of the ring, which a profile's does not.
        bend = spline(r, nu=2)
        laplacian = bend + np.append(bend[0], spline(r[1:], nu=1) / r[1:])
        profile = spline(r) - (1 + self._aspect**2) / 48 * laplacian + bend / 24
        angles = np.column_stack([rings.fit(harmonic)(r) for harmonic in self._harmonics]) @ _TO_ANGLES

        correlation = self._correlation
        along_ring = float(correlation.power(0.0, 0.0) / correlation.power(0.0))
        count = rings.total(1.0)
        typical = np.divide(
            rings.total(self._variance),
            count,
            out=np.full(r.size, float(self._variance.max())),
            where=count > 0,
        )
        variance = typical / np.maximum(count, 0.3) * along_ring
        variance[0] /= 2
        doubt = None
        if self._doubt is not None:
            doubt = (rings.total(self._doubt) / np.maximum(count, 1e-4))[None].astype(np.float32)
        values, variance = (part[None].astype(np.float32) for part in (profile, variance))
        return Problem(values, variance, doubt, False, correlation, self._optics, angles=angles)

    def misfit(self, projection: Array) -> Misfit:
        """Return how far the whole image lies from that of the parallel-ray intensity ``projection``."""
        aperture, radius = self._optics.aperture, self._radius
        lines = _TO_ANGLES @ [pixel_blur(aperture, radius, float(angle)) @ projection for angle in ANGLES]
        model = sum(
            harmonic * np.interp(self._rho, np.arange(radius + 1), line)
            for harmonic, line in zip(self._harmonics, lines, strict=True)
        )
        left = self._weight @ (self._light - model) ** 2
        noise = self._weight @ self._variance
        signal = self._weight @ np.square(model)
        return Misfit(float(left), float(noise), float(signal), self._rho.size)


class _Rings:
    """Least-squares fits of a smooth function of the radius to weighted pixels."""

    def __init__(self, rho: Array, weight: Array, radius: int) -> None:
        self._weight, self._radius = weight, radius
        self._ring = np.rint(rho).astype(int)
        self._bin = (rho * _BINS_PER_PIXEL).astype(int)
        totals = np.bincount(self._bin, weight)
        self._occupied = totals > 0
        places = np.bincount(self._bin, weight * rho)[self._occupied] / totals[self._occupied]
        self._knots = np.arange(-3.0, radius + 6)
        self._design = even_splines(places, radius + 4)
        # Near the centre there are too few pixels to fix every spline, and a slight stiffness takes over.
        unit = eye_array(self._design.shape[1], format="csr")
        bending = vstack([unit[[2, 1]], unit], format="csr")
        for _ in range(4):
            bending = bending[1:] - bending[:-1]
        normal = (
            self._design.T @ diags_array(totals[self._occupied]) @ self._design + 0.1 * bending.T @ bending
        )
        self._bands = np.array([np.pad(normal.diagonal(band), (0, band)) for band in range(5)])

    def fit(self, values: Array) -> BSpline:
        sums = np.bincount(self._bin, self._weight * values)[self._occupied]
        coefficients = solveh_banded(self._bands, self._design.T @ sums, lower=True)
        return BSpline(self._knots, np.append(coefficients[1], coefficients), 3)

    def total(self, values: Array | float) -> Array:
        return np.bincount(self._ring, self._weight * values, minlength=self._radius + 1)[: self._radius + 1]
