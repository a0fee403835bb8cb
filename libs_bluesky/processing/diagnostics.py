"""Temperature and electron density from each frame of a spectrometer run."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from cachetools import LRUCache

from ..diagnostics import (
    Density,
    Line,
    LineFits,
    Reason,
    Temperature,
    fit_lines,
)
from ..diagnostics.composition import PHOTONS_PER_JOULE_NM, Composition, find_composition
from ..diagnostics.elements import fit_elements
from ..diagnostics.fitting import with_instrument_error
from ..diagnostics.line_choice import chosen_lines
from ..diagnostics.radial import (
    noise_correlation,
    radial_density,
    radial_temperature,
    smoothed_sigma,
    with_core_threshold,
)
from ..diagnostics.search import MAX_LINES
from ..diagnostics.thick.correction import thick_frame
from ..diagnostics.thresholds import CONSISTENT
from ..diagnostics.verdict import (
    beyond_response,
    composition_flags,
    fails_mcwhirter,
    line_light,
    plasma_flags,
    remarks,
    stark_lines,
    window_flags,
    with_axis_checked,
    with_thick_elements,
)
from ..errors import InputError
from ..flags import in_order, merge_flags
from ..formats.element_lines import element
from ..results.plasma import PLASMA_FIELDS
from ..results.run import is_stack
from ..results.same_setting import KnownSettings, Setting, same
from ..tomography import Reconstructor
from ..tomography.preprocess.frame import checked_frame
from ..tomography.preprocess.prepare import prepare
from .camera import Document
from .corrections import PER_ENERGY
from .layout import Field, Layout
from .settings import Settings
from .shots import Shot

# Windows wait for their partners until this many bytes of later ones have come.
_MEMORY = 2**27


@dataclass(frozen=True)
class Window:
    """One frame's fits. ``correlation`` is that of its noise, [r, r].

    ``refusal`` says why its lines were not fitted as thick. ``stack`` is the number of the stack that the frame is
    the mean of, or 0 for a single shot. ``spread`` is the relative error of its brightness, against other windows.
    """

    fits: LineFits
    setting: Setting
    correlation: Any
    instrument_known: bool
    beyond_response: list[Line]
    flags: str
    refusal: str
    stack: int
    spread: float

    @property
    def bytes(self) -> int:
        return self.correlation.nbytes + self.fits.covariance.nbytes + 9 * self.fits.area.nbytes + 2000


class WindowSets:
    """The k-th shots of each window at one delay and position form a set, in whatever order they are taken.

    Stacks form sets likewise. A stack that comes again, with more shots, replaces itself in its set.
    """

    def __init__(self) -> None:
        self._known = KnownSettings()
        self._shots: Counter[tuple[Any, ...]] = Counter()
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._ranks: dict[int, int] = {}
        self._count = 0
        self._sets: LRUCache[int, tuple[Window, ...]] = LRUCache(
            _MEMORY, getsizeof=lambda windows: min(sum(window.bytes for window in windows), _MEMORY)
        )

    def add(self, window: Window) -> tuple[int, tuple[Window, ...]]:
        """Return the number of the window's set, from 1, and the set so far. An unknown delay joins none."""
        setting = self._known.snap(
            window.setting._replace(width=None, gain=None, accumulations=None, aperture=None)
        )
        if (rank := self._ranks.get(window.stack)) is None:
            rank = self._shots[setting] = self._shots[setting] + 1
            self._ranks |= {window.stack: rank} if window.stack else {}
        shot = setting.delay, setting.positions, rank
        if setting.delay is None or self._numbers.get(shot) not in self._sets:
            self._numbers[shot] = self._count = self._count + 1
        number = self._numbers[shot]
        others = [other for other in self._sets.get(number, ()) if not 0 < other.stack == window.stack]
        self._sets[number] = windows = (*others, window)
        return number, windows


WINDOW_SET = "window_set"


class Diagnostics:
    """Fits each frame's lines, and works out what the windows taken so far at its delay give together."""

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self._layout, self._settings = layout, settings
        self._lines = settings.spectral_lines()
        if settings.elements:
            self._lines = tuple(stark_lines(self._lines))
        self._chosen: dict[tuple[Any, ...], tuple[Line, ...]] = {}
        self._sets = WindowSets()
        slots = (
            2 * MAX_LINES
            if settings.chooses_lines or settings.elements
            else min(len(self._lines), 2 * MAX_LINES)
        )
        # A long list's lines get their places as they turn up.
        listed = (
            sorted(set(self._lines), key=lambda line: line.wavelength) if slots == len(self._lines) else []
        )
        self._places = {line: place for place, line in enumerate(listed)}
        self.fields = _fields(layout, slots, settings)

    def __call__(
        self, derived: Document, shot: Shot, reconstructor: Reconstructor, scale: float
    ) -> tuple[dict[str, Any], tuple[str, ...]]:
        if "wavelength" not in derived:
            missing = np.full(derived["r"].shape, Reason.NO_LINES)
            return {
                "temperature_reason": missing,
                "electron_density_reason": missing,
                "diagnostics_note": "There is no temperature or density, since the wavelengths are unknown.",
            }, ()
        window, own_flags = self._fit(derived, shot, reconstructor, scale)
        number, windows = self._sets.add(window)
        thermal = [w for w in windows if any(line.energy for line in w.fits.lines)] or [window]
        # Emissivity allows for the gate and the aperture. Only a calibration allows for the gain.
        alike = [
            w
            for w in thermal
            if self._layout.absolute or same("gain", w.setting.gain, thermal[0].setting.gain)
        ]
        broadened = [w for w in windows if any(line.stark_width for line in w.fits.lines)] or [window]

        correlation = max((w.correlation for w in windows), key=len) if self._settings.pool_radii else None
        density = radial_density([w.fits for w in broadened], correlation)
        light, spread = line_light([w.fits for w in windows]), max(w.spread for w in alike)
        if self._settings.elements:
            found = self._composition([w.fits for w in alike], density, spread, correlation, derived, shot)
            temperature, density = found.temperature, found.density
            flags = composition_flags(found, light, self._settings.self_absorption)
        else:
            found, flags = None, []
            temperature = radial_temperature([w.fits for w in alike], density, correlation, spread)
        flags += plasma_flags(temperature, density, light, all(w.instrument_known for w in broadened))
        if len(alike) < len(thermal):
            flags.append("windows_apart")
        temperature, density, moved = self._with_axis_checked(temperature, density, found, derived, shot)
        values = {
            WINDOW_SET: number,
            # Each frame of a set shows what its partners gave, so it must show their flags too.
            "diagnostics_flags": merge_flags([*(w.flags for w in windows), *flags]),
            "temperature": temperature.value,
            "temperature_sigma": temperature.sigma,
            "temperature_sigma_atomic": temperature.sigma_atomic,
            "temperature_reason": temperature.reason,
            "electron_density": density.value,
            "electron_density_sigma": density.sigma,
            "electron_density_sigma_atomic": density.sigma_atomic,
            "electron_density_reason": density.reason,
            "stark_wavelength": math.nan if density.line is None else density.line.wavelength,
            "stark_width": density.width,
            "stark_width_sigma": density.width_sigma,
            "boltzmann_intercept": temperature.intercept,
            "boltzmann_index": np.argmax(light * (1e-9 + np.isfinite(temperature.value))),
            "boltzmann_crooked": temperature.crooked,
            "mcwhirter_failed": fails_mcwhirter(temperature, density),
            "response_applied": self._settings.response is not None,
            "diagnostics_note": " ".join([self._note(temperature, density, windows, found), *moved]),
            **self._by_line(windows, temperature, found),
        }
        if found is not None:
            estimates = {
                "atom_density": found.atoms,
                "ion_density": found.ions,
                "atomic_fraction": found.atomic_fraction,
            }
            for name, estimate in estimates.items():
                values |= zip((name, f"{name}_sigma", f"{name}_sigma_atomic"), estimate, strict=True)
            values["atom_density_from_saha"], values["ion_density_from_saha"] = found.from_saha
        if window.fits.optical_depth is not None or (found is not None and self._settings.self_absorption):
            values["assumptions"] = json.dumps(
                json.loads(derived["assumptions"]) | {"absorption": "modelled"}
            )
        return values, in_order([*own_flags, *flags])

    def _fit(
        self, derived: Document, shot: Shot, reconstructor: Reconstructor, scale: float
    ) -> tuple[Window, list[str]]:
        """Return the frame as a window, and the flags of its fits."""
        settings, wavelengths = self._settings, derived["wavelength"]
        options = self._options(shot)
        width = options["instrument_width"]
        sigma = smoothed_sigma(derived["sigma"])
        if shot.saturated is not None:
            # What the solve fills in for clipped pixels is too low, and would widen the line.
            sigma[shot.saturated.any(axis=1)] = np.nan
        lines = self._lines_in(wavelengths, width)
        options["sigma"] = sigma
        if settings.elements:
            elements = list(map(element, settings.elements + settings.gas))
            fits = fit_elements(wavelengths, derived["emissivity"], elements, lines, **options)
        else:
            fits = fit_lines(wavelengths, derived["emissivity"], lines, **options)
        if settings.instrument_width is None and shot.calibration:
            fits = with_instrument_error(fits, width, shot.calibration.instrument_width_error)
        if settings.pool_radii:
            fits = with_core_threshold(fits)
        # Only radii with a line need it, and they start at the axis.
        reach = np.flatnonzero(fits.seen.any(axis=0)).max(initial=0) + 1
        correlation = noise_correlation(derived["emissivity"][:, :reach], sigma[:, :reach])
        thick = partial(self._as_thick, wavelengths, width, shot, reconstructor, scale)
        refusal = ""
        if settings.elements:
            # On an absolute scale the composition knows each line's optical depth without a fit.
            symbols = () if self._layout.absolute else settings.elements
            fits, flags, refusal = with_thick_elements(
                fits, symbols, thick if settings.self_absorption else None, correlation
            )
        else:
            try:
                fits = thick(fits) if settings.self_absorption and fits.shows_levels else fits
            except InputError as error:
                refusal = str(error)
            flags = window_flags(fits, refusal, correlation)
        pulses = derived.get("shots", 1) * max(shot.exposure.accumulations, 1)
        return Window(
            fits,
            Setting.of(derived, self._layout.motors),
            correlation,
            width is not None,
            beyond_response(lines, wavelengths, settings.response),
            merge_flags([derived["flags"], *flags]),
            refusal,
            derived["stack_number"] if is_stack(derived) else 0,
            np.fmax(
                settings.shot_spread / math.sqrt(pulses),
                derived.get("flicker", 0) / math.sqrt(derived.get("shots", 1)),
            ),
        ), flags

    def _options(self, shot: Shot) -> dict[str, Any]:
        """Return the keywords of a line fit."""
        settings = self._settings
        width = shot.instrument_width if settings.instrument_width is None else settings.instrument_width
        error = (shot.calibration.wavelength_error or 0.0) if shot.calibration else 0.0
        return {
            "instrument_width": width,
            "response": settings.response,
            "tolerance": max(settings.wavelength_tolerance, CONSISTENT * error),
        }

    def _with_axis_checked(
        self,
        temperature: Temperature,
        density: Density,
        found: Composition | None,
        derived: Document,
        shot: Shot,
    ) -> tuple[Temperature, Density, list[str]]:
        wavelengths, options = derived["wavelength"], self._options(shot)
        lines = self._lines_in(wavelengths, options["instrument_width"])
        return with_axis_checked(
            temperature, density, wavelengths, shot.counts.sum(axis=1), lines, options, found
        )

    def _composition(
        self,
        windows: Sequence[LineFits],
        density: Density,
        spread: float,
        correlation: Any,
        derived: Document,
        shot: Shot,
    ) -> Composition:
        settings, made = self._settings, shot.calibration
        # An area times the response is in W / m^3 / sr. The photons in that are the same at any wavelength.
        photons = float(PER_ENERGY(500.0)) * 500 * PHOTONS_PER_JOULE_NM
        return find_composition(
            windows,
            list(map(element, settings.elements)),
            list(map(element, settings.gas)),
            density,
            shot_spread=spread,
            radial_step=derived["r"][1],
            photons=photons if self._layout.absolute else None,
            scale_error=made.response_error or 0.0 if made else 0.0,
            self_absorption=settings.self_absorption,
            correlation=correlation,
        )

    def _lines_in(self, wavelengths: Any, width: float | None) -> tuple[Line, ...]:
        if not self._settings.chooses_lines:
            return self._lines
        if (key := (*wavelengths[[0, -1]].round(1), width)) not in self._chosen:
            self._chosen[key] = self._settings.spectral_lines(wavelengths, width)
        return self._chosen[key]

    def _as_thick(
        self,
        wavelengths: Any,
        width: float | None,
        shot: Shot,
        reconstructor: Reconstructor,
        scale: float,
        fits: LineFits,
    ) -> LineFits:
        if self._layout.setup.table.absorption is not None:
            raise InputError("The absorption was given, and has been undone already.")
        prepared = prepare(
            checked_frame(shot.counts, shot.variance, shot.mask, shot.saturated), reconstructor
        )
        response = self._settings.response
        scales = scale / (np.ones(len(wavelengths)) if response is None else response(wavelengths))
        return thick_frame(fits, wavelengths, prepared, reconstructor, scales, width)

    def _by_line(
        self, windows: Sequence[Window], plot: Temperature, found: Composition | None
    ) -> dict[str, Any]:
        values = {name: field.blank() for name, field in self.fields.items() if "line" in dict(field.dims)}

        def fill(lines: Sequence[Line], **arrays: Any) -> None:
            for line in lines:
                if len(self._places) < len(values["line_wavelength"]):
                    self._places.setdefault(line, len(self._places))
            places = np.array([self._places.get(line, -1) for line in lines], int)
            for name, array in arrays.items():
                known = (places >= 0) & np.isfinite(array).any(axis=tuple(range(1, array.ndim)))
                values[name][places[known]] = array[known]

        if found is not None:
            # There may be more lines than places, and those that are seen come first.
            fill(plot.lines, optical_depth=found.optical_depth)
        for fits in (window.fits for window in windows):
            sigma = np.where(np.isfinite(fits.area), fits.area_sigma, np.nan)
            # The fits count photons, and a calibrated emissivity counts energy.
            unit = PER_ENERGY([a.wavelength for a in fits.lines])[:, None] if self._layout.absolute else 1
            fill(fits.lines, line_emissivity=fits.area * unit, line_emissivity_sigma=sigma * unit)
            if fits.optical_depth is not None:
                fill(
                    fits.lines, optical_depth=fits.optical_depth, optical_depth_sigma=fits.optical_depth_sigma
                )
        for line, place in self._places.items():
            values["line_wavelength"][place], values["line_energy"][place] = line.wavelength, line.energy
        fill(plot.lines, boltzmann_y=plot.y, boltzmann_y_sigma=plot.y_sigma, line_energy=plot.energy)
        return values

    def _note(
        self, temperature: Temperature, density: Density, windows: Sequence[Window], found: Composition | None
    ) -> str:
        beyond = [line for window in windows for line in window.beyond_response]
        sentences = remarks(
            temperature, density, self._settings.response, beyond, [w.refusal for w in windows], found
        )
        if found is not None and not self._layout.absolute:
            sentences.append(
                "There are no densities of atoms and ions, since the spectra are not on an absolute scale. "
                "That takes a `calibration=` from a standard lamp, and a known gate width."
            )
        elif self._settings.chooses_lines:
            sentences.append(
                chosen_lines(str(self._settings.lines), [a for w in windows for a in w.fits.lines])
            )
        return " ".join(sentences)


class _Shared(Field):
    """A field that a stored reconstruction shows, for every frame of a set of windows, as it was last."""

    def data_key(self) -> dict[str, Any]:
        return super().data_key() | {"shared_by": WINDOW_SET}


def _fields(layout: Layout, slots: int, settings: Settings) -> dict[str, Field]:
    sizes = dict([layout.r], line=slots, element=len(settings.elements + settings.gas))
    thick = settings.self_absorption or settings.elements
    return {
        name: (Field if name == WINDOW_SET else _Shared)(
            field.dtype, layout.units(field.units), tuple((d, sizes[d]) for d in field.dims.split())
        )
        for name, field in PLASMA_FIELDS.items()
        if (thick or not name.startswith("optical_depth"))
        and (settings.elements or "element" not in field.dims)
    }
