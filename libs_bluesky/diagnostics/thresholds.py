"""Every threshold by which the diagnostics decide something.

Each is of one of three kinds:

- *Chance*: a false-alarm probability, or the number of standard deviations that stands for one.
- *Physical*: a tolerance, with its unit or as a share.
- *Empirical*: a factor that was set with the named part of ``benchmarks/diagnostics.py``.

Settings that change only the speed or the precision of a calculation stay beside it.
"""

# --- Chance

DETECTED = 4.0
"""Standard deviations at which a line counts as seen. Noise alone reaches this with probability 3e-5."""

PLAIN = 15.0
"""Standard deviations at which a line is so bright that noise cannot be the reason why it gives no result."""

GROSS = 8.0
"""Standard deviations of a step, or of a chi-squared, beyond any noise, even if it is correlated and misjudged."""

OUTLIER = 5.0
"""Standard deviations above a Boltzmann plot at which a line is taken to hide a blend; probability 3e-7."""

CONSISTENT = 3.0
"""Standard deviations within which two values agree. They fail by chance with probability 0.003."""

HINT = 2.0
"""Standard deviations for a one-sided test that only raises a flag or widens an error; probability 0.02."""

NONLINEAR = 0.01
"""The probability that a straight Boltzmann plot is called crooked, by each of the two tests."""

# --- Physical

INSTRUMENT_ERROR = 0.05
"""The relative error of a stated instrument width."""

SAME_LINE = 0.06
"""Two listed wavelengths this close, nm, name one line."""

BROAD = 0.5
"""A Stark width, nm at 1e17 cm^-3, that only hydrogen-like lines reach."""

WIDEST = 5.0
WIDEST_BROAD = 15.0
"""The greatest full widths, nm, of an ordinary and of a hydrogen line. Anything wider is continuum."""

TOLERANCE = 0.3
WORST_AXIS = 5.0
"""How far a wavelength axis may be off unless more is stated, nm, and how far missing lines are sought."""

STARK_SHIFT = 0.12
"""The greatest Stark shift of a hydrogen line, in its full widths. A few hundredths is usual."""

DEEPEST_DIP = 0.85
"""The greatest distance of H-beta's peaks from its centre, in their full widths. There the dip is half the height."""

ONE_LEVEL = 0.02
"""Upper levels closer than this, eV, are equally populated within 3 % at any temperature above 7000 K."""

LEAST_SPAN = 0.5
"""Upper levels closer than this, eV, give no temperature."""

BLENDED = 1.5
"""Lines closer than this many full widths share one width and one shift in a fit."""

UNRESOLVED = 0.75
"""Lines closer than this many full widths make one peak. Those of one multiplet then share one area."""

VAGUEST = 0.25
"""A temperature or a Stark width with a greater relative error is not reported; three times that if it has a line."""

AREA_ERROR = 0.002
"""The least relative error of a line's area, since a Voigt profile is only a model."""

POOR_AREA_ERROR = 0.15
"""The relative error of the area of a line that is fitted poorly."""

STARK_AGREEMENT = 0.3
"""Densities from two lines may differ by this share, which is the usual error of Stark parameters."""

BALMER_AGREEMENT = 2.5
"""H-alpha and H-beta give densities within this factor. Beyond it, one of them is some other line."""

SIGMA_PER_GRADE = 0.5
"""NIST's grades are bounds that errors seldom reach, so a grade counts as two standard deviations in tests."""

LEAST_DEPTH = 0.3
"""The optical depth from which lines are flagged. A Lorentzian then loses 7 % of its area."""

SATURATED_DEPTH = 100.0
"""The optical depth from which a line keeps only a tenth of its light, and the depth itself is hardly known."""

FLAGGED_SHARE = 0.2
"""A frame is flagged if this share of its lines' light comes from doubtful radii."""

TEMPERATURE_PRECISION = 0.01
DENSITY_PRECISION = 0.02
COMPOSITION_PRECISION = 0.003
"""A radius is pooled with its neighbours where its relative error is greater than this. The last is for the
temperature of a composition, since the error of an atom's density is about 7 times that of the temperature."""

# --- Empirical: "spectra"

PIXEL_ERROR = 0.005
"""The model's error in a pixel, as a share of the lines' light there. It keeps tiny misfits from becoming lines."""

SHAPE_ERROR = 0.15
"""How far a line's profile may depart from a Voigt profile on both sides alike, with no other line in it."""

CONTINUUM_ERROR = 0.01
CONTINUUM_SCALE = 2.0
"""The size of each slow wave in the continuum, as a share of the tallest listed line's height, and the shortest
half period, nm. An echelle's orders make such waves."""

SHARED_NOISE = 2.0
"""How many pixels count as one in the choice of a model, since an intensifier correlates their noise."""

MISSHAPEN = 0.1
"""A line is fitted poorly if its centre is off the fitted profile by this share of its height."""

FLAT_STARK = 0.045
"""The same for a flat top on a line that gives the density. A real, thin H-alpha departs by about 3 %."""

SUSPECT = 0.015
POOR = 0.07
SHAPELESS = 0.16
"""The rms misfit, as a share of a line's height, from which it yields to a line that fits better, from which it is
fitted poorly, and from which it has no width."""

CLOSE = 0.8
RIVAL = 0.05
"""An unlisted line makes a listed one doubtful within this sum of their widths, and from this share of its area."""

SHOULDER_REACH = 2.5
SHOULDER_WIDTH = 1.1
SHOULDER_AREA = 0.5
"""A line's own shoulder lies within so many of its widths, is so much wider, and holds less than this share."""

SHOULDER_ERROR = 0.25
"""The relative error of a shoulder's light, since it may be another line's."""

DUE = 10.0
MISSING = 0.25
"""A line predicted at `DUE` sigmas is absent below this share of that. If this share are absent, there is no plot."""

# --- Empirical: "alloys"

PATTERN_ERROR = 0.2
"""How well the listed lines of a stage, at one temperature, can describe a real spectrum; as a share of its light."""

BLEND_ERROR = 0.025
"""The error of a line's area as a share of all the light at its place."""

PREDICTION_ERROR = 2.0
"""The relative error of a line's area as it is predicted from a first, linear fit of each stage's whole spectrum."""

ELEMENT_AREA_ERROR = 0.015
"""The least relative error of a line's area where many lines and their wings are fitted together."""

BROAD_AREA_ERROR = 0.05
"""The same for each nm of a line's typical Stark width, since a broad line is hard to tell from the continuum."""

SAHA_ERROR = 0.05
"""How far each element's ratio of ions to atoms may depart from Saha's equation, as a share."""

WIDEST_SCATTER = 0.25
"""Lines that scatter about one temperature by more than this share, beyond their errors, make the plot crooked."""

THICK_ERROR = 0.3
"""The error of a thick line's area, as a share of the light that it has lost."""

TYPICAL_WIDTH_ERROR = 1.1
"""The error of the logarithm of a Stark width that is estimated from the upper level: a factor of 3."""

VAGUEST_DENSITY = 1.0
"""An element's density or fraction with a greater relative error is not reported; three times that if it has a line."""

CHARGE_AGREEMENT = 3.0
"""The ions' charge may exceed the Stark density by this factor. An error of 30 % in that density makes 1.7."""

# --- Empirical: "live"

WEIGHED_GRADE = 0.15
"""The share of each NIST grade that counts in a Boltzmann plot's weights.

More would let faint lines set the slope. That adds much noise from radius to radius, and removes little of an error
that all radii share.
"""

# --- Empirical: "spectra" and "plumes", for thick lines

ALIKE_ENERGY = 0.1
ALIKE_WAVELENGTH = 0.15
MULTIPLET_GRADE = 0.25
"""Lines this alike in upper energy, eV, and in the logarithm of their wavelength share an error of this part of their
grade. They belong to one multiplet, whose ratios are known far better than its grade, and have the same response."""

MULTIPLET_EXCESS = 0.12
"""A line that exceeds its share of a multiplet by this much shows that the strongest one is thick."""

THIN_FIT_MIXING = 0.1
THICK_FIT_MIXING = 0.015
"""The share of a blend's light that a wrong profile may move from one of its lines to another, in each fit."""

VAGUEST_DEPTH = 1.5
"""A slab's optical depth must be known to this, or to its own size. Otherwise the fit only repeats its first guess."""
