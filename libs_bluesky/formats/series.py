"""One or more files as a series of frames with their gates, read through once to be sure it is whole."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..tomography.preprocess.frame import is_clipped
from ..tomography.thresholds import FEWEST_CLIPPED
from .names import NamePattern, misplaced_delay, unnamed_heights
from .reading import opened
from .recording import IN_VACUUM, Crop, Hints, Recording, Region
from .sources import checksum

# Frames up to this many bytes stay in memory; the rest are read a second time.
_KEPT_BYTES = 2**27


@dataclass(frozen=True)
class Selection(Hints):
    """Which frames of a file are meant. None: the first region, whole. ``vacuum``: so are its wavelengths."""

    region: int | None = None
    crop: Crop | None = None
    vacuum: bool = False

    def region_of(self, recording: Recording) -> Region:
        region = recording.region(self.region)
        if self.vacuum and IN_VACUUM not in recording.notes:
            region = region.in_air()
        return region if self.crop is None else region.cropped(self.crop)


@dataclass(frozen=True)
class Survey:
    """Of each frame of a region: its finite pixels' sum and peak, and whether it is blank or clipped."""

    totals: list[float] = field(default_factory=list)
    peaks: list[float] = field(default_factory=list)
    blank: list[bool] = field(default_factory=list)
    clipped: list[bool] = field(default_factory=list)

    @classmethod
    def of(cls, frames: Iterator[NDArray[Any]], dispersion: int | None = None) -> "Survey":
        survey = cls()
        for frame in frames:
            finite = np.isfinite(frame)
            pixels = frame if finite.all() else frame[finite]
            with np.errstate(over="ignore"):
                survey.totals.append(float(pixels.sum(dtype=np.float64)))
            survey.peaks.append(float(pixels.max()) if pixels.size else math.nan)
            lowest = float(pixels.min()) if pixels.size else math.nan
            survey.blank.append(pixels.size > 1 and lowest == survey.peaks[-1])
            level = math.nan if dispersion is None else plateau_level(frame.T if dispersion else frame)
            survey.clipped.append(not math.isnan(level) or is_clipped(frame, lowest, survey.peaks[-1]))
        return survey


@dataclass(frozen=True)
class Part:
    """One file of a series. The file is closed: read its frames with ``frames``, not through ``region``."""

    path: Path
    sha256: str
    selection: Selection
    recording: Recording
    region: Region
    survey: Survey
    kept: list[NDArray[Any]] | None

    @classmethod
    def load(cls, path: Path, selection: Selection, room: int = _KEPT_BYTES) -> "Part":
        with opened(path, selection) as recording:
            region = selection.region_of(recording)
            frames = region.frames
            fits = frames.count * math.prod(frames.shape) * frames.dtype.itemsize <= room
            kept = list(frames) if fits else None
            survey = Survey.of(iter(kept or frames), region.dispersion)
            if np.isnan(survey.peaks).all():
                raise InputError("it holds no finite value: every pixel is NaN or infinite.")
        notes = list(recording.notes)
        if len(recording.regions) > 1 and selection.region is None:
            notes.append(
                f"it has {len(recording.regions)} regions; the first was used. Choose with `region=`."
            )
        # Let go of whatever the reader holds in memory.
        region = replace(region, frames=replace(frames, read=_closed))
        recording = replace(recording, regions=[region], notes=notes)
        return cls(path, checksum(path), selection, recording, region, survey, kept)

    @property
    def count(self) -> int:
        return self.region.frames.count

    def frames(self) -> Iterator[NDArray[Any]]:
        if self.kept is not None:
            yield from self.kept
            return
        with opened(self.path, self.selection) as recording:
            if checksum(self.path) != self.sha256:
                raise InputError("it changed while it was being read.")
            yield from self.selection.region_of(recording).frames


def _closed(index: int) -> NDArray[Any]:
    raise ValueError("The file is closed.")


@dataclass(frozen=True)
class Series:
    """Frames of one shape. ``exposures`` has each frame's delay, width, gain and accumulations, or NaN.

    It has the ``height`` too, if the files' names give that.
    """

    parts: list[Part]
    exposures: dict[str, NDArray[np.float64]]
    notes: list[str]

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    @property
    def region(self) -> Region:
        return self.parts[0].region

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype = np.result_type(*{part.region.frames.dtype for part in self.parts})
        return np.promote_types(dtype, np.float32) if dtype.kind == "f" else dtype

    @property
    def wavelengths(self) -> list[NDArray[np.float64]]:
        """Those of each file that has any."""
        return [part.region.wavelengths for part in self.parts if part.region.wavelengths is not None]

    @property
    def blank(self) -> list[bool]:
        return [blank for part in self.parts for blank in part.survey.blank]

    def frames(self) -> Iterator[NDArray[Any]]:
        return (frame for part in self.parts for frame in part.frames())

    @property
    def name(self) -> str:
        first = self.parts[0].path
        return str(first) if len(self.parts) == 1 else f"{first} and {len(self.parts) - 1} more"


def load_series(
    paths: Sequence[Path],
    selection: Selection,
    pattern: NamePattern | None = None,
    given: Mapping[str, Sequence[float]] | None = None,
) -> Series:
    """Read ``paths`` through, and return them as one series.

    Parameters
    ----------
    given
        Any of ``delay``, ``width``, ``gain`` and ``accumulations``: one value, or one for each frame or file.
        These go before the files' names, which go before their contents.
    """
    named = [pattern.values(path) if pattern else {} for path in paths]
    parts: list[Part] = []
    room = _KEPT_BYTES
    for path in paths:
        parts.append(Part.load(path, selection, room))
        room -= sum(frame.nbytes for frame in parts[-1].kept or ())
        _check_alike(parts[0], parts[-1])
    counts = [part.count for part in parts]
    notes = _notes(parts)
    exposures = _recorded(parts)
    for name, recorded in exposures.items():
        supplied = (given or {}).get(name) or [values[name] for values in named if name in values]
        if not supplied:
            continue
        exposures[name] = _spread(supplied, counts, name, per_file=not (given or {}).get(name))
        differing = np.flatnonzero(np.isfinite(recorded) & ~np.isclose(recorded, exposures[name], atol=1e-3))
        if len(differing):
            frame, unit = differing[0], " ns" * (name in ("delay", "width"))
            notes.append(
                f"Frame {frame + 1} records the {name} {recorded[frame]:g}{unit}, but "
                f"{exposures[name][frame]:g}{unit} was given, and is used."
            )
    if (given or {}).get("delay") and len(paths) == sum(counts):
        notes += misplaced_delay(paths, exposures["delay"].tolist())
    if "height" in named[0]:
        exposures["height"] = np.repeat([values["height"] for values in named], counts)
    else:
        notes += unnamed_heights(paths)
    if np.any(exposures["width"] <= 0):
        raise InputError("A gate width must be above zero.")
    return Series(parts, exposures, notes)


def _check_alike(first: Part, other: Part) -> None:
    def described(region: Region) -> str:
        rows, columns = region.frames.shape
        binned = " binned {} x {}".format(*region.binning) * (region.binning != (1, 1))
        axis = {None: "", 0: " with a spectrum down each column", 1: " with a spectrum along each row"}
        return f"{rows} x {columns} pixels{binned}{axis[region.dispersion]}"

    if described(first.region) != described(other.region):
        raise InputError(
            f"{other.path} has frames of {described(other.region)}, but {first.path} has "
            f"{described(first.region)}. They cannot be one run."
        )


def _notes(parts: list[Part]) -> list[str]:
    """Say a thing once, however many files it is true of."""
    paths: dict[str, list[Path]] = {}
    for part in parts:
        for note in part.recording.notes:
            paths.setdefault(note, []).append(part.path)
    return [
        f"{first}{f' (and {len(rest)} more)' if rest else ''}: {note}"
        for note, (first, *rest) in paths.items()
    ]


def _recorded(parts: list[Part]) -> dict[str, NDArray[np.float64]]:
    recordings, counts = [part.recording for part in parts], [part.count for part in parts]
    return {
        "delay": np.concatenate([each.gate_delays for each in recordings]),
        "width": np.concatenate([each.gate_widths for each in recordings]),
        "gain": np.repeat([float(each.gain) for each in recordings], counts),
        "accumulations": np.repeat([float(each.accumulations or "nan") for each in recordings], counts),
    }


def _spread(values: Sequence[float], counts: list[int], name: str, *, per_file: bool) -> NDArray[np.float64]:
    array, total = np.array(values, np.float64), sum(counts)
    if per_file or len(values) == len(counts):
        return np.repeat(array, counts)
    if len(values) in (1, total):
        return np.resize(array, total)
    files = f" in {len(counts)} files" * (len(counts) > 1)
    timed = name != "accumulations"
    shots = total // len(values) if timed and total % len(values) == 0 else 0
    raise InputError(
        f"{len(values)} {f'gate {name}s' if timed else name} were given for {total} frame(s){files}. "
        "Give one, or one for each frame"
        + (" or file." if files else ".")
        + (f" If each was shot {shots} times in a row, add `shots={shots}`." if shots else "")
    )


# Saturation is told by a flat top, since files seldom record the camera's full scale.

# How much a dark differs from pixel to pixel, as a share of the full scale.
_DARK_PATTERN = 0.005
_FALSE_PLATEAU = 1e-3
_MOST_LINES = 50


def plateau_level(spectra: NDArray[Any]) -> float:
    """Return the counts from which the brightest of ``spectra``, ``[pixel, spectrum]``, is clipped; or NaN.

    Once a dark is subtracted, a clipped top is no longer exactly flat: it shows the dark's own pattern. It is
    still far flatter than the steep flanks beside it allow. With the flanks' drop R times the top's spread,
    noise makes k pixels that flat with a chance of about (3 / R) ** (k - 1).
    """
    counts = spectra[:, np.nan_to_num(np.fmax.reduce(spectra, axis=0), nan=-np.inf).argmax()]
    counts = counts[np.isfinite(counts)].astype(np.float64)
    if len(counts) < 4 * FEWEST_CLIPPED:
        return math.nan
    height = counts.max() - np.median(counts)
    # The pattern of a dark, or six times the noise of one that was taken only once.
    band = max(_DARK_PATTERN * height, 6 * np.median(np.abs(np.diff(counts))))
    # The spectrometers of one instrument may clip at somewhat different counts, so each tall line is tried.
    edges = np.flatnonzero(np.diff(np.r_[False, counts > counts.max() - 0.2 * height, False])).reshape(-1, 2)
    lines = edges[np.diff(edges)[:, 0] >= FEWEST_CLIPPED][:_MOST_LINES] if height > 20 * band else ()
    return min((level for a, b in lines for level in _flat_tops(counts, a, b, band)), default=math.nan)


def _flat_tops(counts: NDArray[Any], start: int, end: int, band: float) -> Iterator[float]:
    """Yield the level of the line from ``start`` to ``end``, if its top is flat within ``band``, unlike its flanks."""
    # A spectral response that was divided out tilts a long top.
    middle = counts[start + (end - start) // 4 : end - (end - start) // 4]
    for tilt in {0, np.polyfit(range(len(middle)), middle, 1)[0] if len(middle) >= 2 * FEWEST_CLIPPED else 0}:
        level = counts - tilt * np.arange(len(counts))
        near = start + np.flatnonzero(level[start:end] >= level[start:end].max() - band)
        # A pixel of either flank may lie just below the ceiling.
        for first, last in product((near[0], near[0] + 1), (near[-1], near[-1] - 1)):
            top, beside = level[first : last + 1], level.take([first - 1, last + 1], mode="clip")
            if len(top) >= FEWEST_CLIPPED + 3 * bool(tilt) and 0 < (spread := np.ptp(top)) <= band:
                ratio = (top.mean() - beside.mean()) / spread
                if ratio > 3 * _FALSE_PLATEAU ** (-1 / (len(top) - 1 - bool(tilt))):
                    yield float(counts[first : last + 1].min() - spread)
