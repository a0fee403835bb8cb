"""Redraw Figure 3 of Shabanov and Gornushkin: python examples/paper_figure_3.py [figure-3.png]

The frames are integrated here from the paper's Eqs. (5) and (8), with none of the package's operators.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import simpson

from libs_bluesky import Hyperbolic, Reconstructor

THETA = np.radians(51.3)
OUTER_RADIUS = 15
APERTURE = Hyperbolic(focal_length=100, half_width=100 * np.tan(THETA), half_height=100)


def parallel_intensity(y):
    depth = np.linspace(0, 20, 81)
    r = np.hypot(y[..., None], depth)
    return 2 * simpson(np.exp(-(r**2) / 18) * (1.4 - np.cos(r / 2)), x=depth)


def observed_intensity(y):
    theta = np.linspace(0, THETA, 41)
    rays = np.cos(theta) ** 2 * parallel_intensity(y[..., None] * np.cos(theta))
    return 4 * np.sin(np.arctan(APERTURE.half_height / APERTURE.focal_length)) * simpson(rays, x=theta)


def pixel_means(intensity, centers, size):
    across = np.linspace(-0.5, 0.5, 7)
    return simpson(intensity(centers[:, None] + size * across), x=across)


def draw(axes, points):
    size = OUTER_RADIUS / (points - 1)
    profile = pixel_means(observed_intensity, size * np.arange(1 - points, points), size)
    result = Reconstructor(APERTURE, size, symmetry="spherical", method="recurrence")(profile)
    truth = pixel_means(parallel_intensity, result.r, size)
    print(
        f"N = {points}: largest error {np.abs(result.projection - truth).max() / truth.max():.3%} of the peak"
    )

    y = np.linspace(0, OUTER_RADIUS, 200)
    parallel, observed = parallel_intensity(y), observed_intensity(y)
    axes.plot(y, parallel / parallel.max(), "k-", label="$I(y)$, parallel rays")
    axes.plot(y, observed / observed.max(), "b--", label=r"$I_\Omega(y)$, observed")
    axes.plot(result.r, result.projection / parallel.max(), "ro", markersize=4, label="$I_n$, reconstructed")
    axes.set(title=f"N = {points}", xlabel="$y$")


figure = Figure(figsize=(10, 3.8), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
draw(left, 31)
draw(right, 16)
left.set_ylabel("Intensity over its maximum")
left.legend()
output = sys.argv[1] if len(sys.argv) > 1 else "figure-3.png"
figure.savefig(output, dpi=150)
print(f"Wrote {output}")
