"""The limits at which a frame is mended or flagged.

A fault is reported only if it is real and it matters. "Real" is a false-alarm probability. "Matters" is a tolerance.
The factors that describe the *shape* of a fault, such as how level a stripe must be, are empirical. They stand
beside the code that looks for that shape, and ``benchmarks/frame_checks.py`` counts their hits and false alarms.
"""

import math

from scipy.special import ndtri

# --- False-alarm probabilities, and the same in standard deviations of a normal distribution.

SIGNIFICANT = -float(ndtri(3e-7))
"""5 sigma, for a test that is made some thousand times in a frame."""
ANYWHERE = -float(ndtri(1e-9))
"""6 sigma, for a test of every block at every scale, or of every point of a result."""
SPIKE = -float(ndtri(1e-12))
"""7 sigma, for a test of each of a million pixels."""
LIKELY = -float(ndtri(1e-3))
"""3 sigma, for a choice that raises no flag by itself, and for a margin on a tolerance."""
BRIGHTEST_PHOTOELECTRON = -math.log(1e-9)
"""Times the mean height of one photoelectron, if their heights are spread exponentially, which is the worst case."""

# --- Tolerances, as fractions of the image's peak.

ROUNDING = 2e-6
"""What single precision leaves."""
NOISELESS = 2e-4
"""A frame with less noise than this was computed, not measured."""
FAINT = 1e-3
"""Light that changes no result."""
FIELD = 0.003
"""A level background inside an intensifier's rim."""
BACKGROUND = 0.005
"""A level background or a stripe of smear."""
RUNS_OFF = 0.01
"""Light at the frame's border."""
BAD_PIXEL = 0.01
"""The error of one pixel."""

# --- Tolerances, as fractions of the image's rms.

ASYMMETRY = 0.03
"""Half the difference of the two halves; also the misfit of a sphere."""
TILT_EFFECT = 0.015
"""The part of that difference that a tilt explains."""
TILT_HARM = 0.05
"""The same, where other faults make most of the difference. A thin wall then loses some percent of its peak."""
MISFIT = 0.02
"""What a fit leaves beyond the noise; also its effect on the emissivity, as a fraction of that peak."""
DETAIL = 0.003
"""The same, where the solver's basis was too coarse."""
OPERATOR_ERROR = 1e-4
"""The accuracy of the operators, which no fit can beat."""

# --- Tolerances, as fractions of the emissivity's peak.

NEGATIVE = 0.05
"""A dip below zero."""
BLUR_EFFECT = 0.003
"""The change that an undescribed blur makes."""

# --- Saturation that nobody declared.

CEILINGS = {(2**bits - 1) << shift for bits in (10, 12, 14, 16) for shift in (0, 16 - bits)}
"""The largest counts of 10 to 16 bits, at either end of a 16-bit word. Not 255: pictures are often scaled to it."""
FEWEST_CLIPPED = 3
"""So many pixels that share a frame's highest value are no chance."""
LOWEST_CEILING = 100
"""Counts. No camera saturates this low, and a few photons tie by chance."""
SHOULDER = 0.02
"""The part of a frame's range that counts as just below its highest value."""

# --- Other tolerances.

POOR_CHI2 = 2.0
"""The misfit's power over the noise's."""
NEAR_EDGE = 0.05
"""The distance of the axis from the frame's side, as a fraction of its width."""
UPRIGHT = 0.01
"""A tilt, degrees."""
SURFACE_ROW = 0.5
"""The error of a surface's row, rows."""
REFLECTANCE = 0.12
"""The error of its reflectance."""
