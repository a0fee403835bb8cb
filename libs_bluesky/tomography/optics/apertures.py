"""Apertures in the lens's focal plane. Lengths are in mm; u runs across the plume and v along its axis."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from ...errors import InputError
from ...numerics.arrays import Array
from ...options.values import positive
from .rays import Chords, gauss_nodes

MAX_VERTICES = 1000
MAX_ANGLE_DEGREES = 80.0


@dataclass(frozen=True, kw_only=True)
class Aperture(ABC):
    """An opening in the focal plane. Each point (u, v) of it admits one direction of rays.

    Parameters
    ----------
    focal_length
        Of the imaging lens, mm.
    offset
        Where the shape's origin lies relative to the optical axis, (u, v) in mm.
    acceptance_f_number
        The f-number of the lens or spectrometer, whose cone clips the opening. None: nothing clips it.
    """

    focal_length: float
    offset: tuple[float, float] = (0.0, 0.0)
    acceptance_f_number: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "offset":
                value = _points([value], "offset must be two finite numbers, (u, v) in mm")[0]
            elif field.name == "vertices":
                value = _polygon(value)
            elif value is not None or field.name != "acceptance_f_number":
                value = positive(value, f"The aperture's {field.name}")
            object.__setattr__(self, field.name, value)
        if not self.chords.v.size:
            raise InputError("The aperture lies outside the acceptance cone, so no light passes.")
        if self.chords.widest_angle > math.radians(MAX_ANGLE_DEGREES):
            raise InputError(
                f"The aperture admits rays {math.degrees(self.chords.widest_angle):.1f}° off the optical axis; "
                f"the limit is {MAX_ANGLE_DEGREES:g}°. Check its size against the focal length (both in mm)."
            )

    @abstractmethod
    def _breaks(self) -> Array:
        """Return, in order, the heights at which the unshifted shape starts, has a corner, and ends."""

    @abstractmethod
    def _spans(self, v: Array) -> tuple[Array, Array]:
        """Return the left and right ends, [height, span], of the unshifted shape. NaN pads."""

    @abstractmethod
    def _corners(self) -> Array:
        """Return the unshifted outline, [point, (u, v)]."""

    @cached_property
    def chords(self) -> Chords:
        """The clipped opening as horizontal strips."""
        cone = self._cone_radius
        v, height = gauss_nodes(np.unique(np.clip(self._breaks() + self.offset[1], -cone, cone)))
        left, right = self._spans(v - self.offset[1])
        reach = np.sqrt(cone**2 - v**2)[:, None]
        left, right = np.maximum(left + self.offset[0], -reach), np.minimum(right + self.offset[0], reach)
        lit = right > left
        strip = np.nonzero(lit)[0]
        f = self.focal_length
        return Chords(v[strip] / f, height[strip] / f, left[lit] / f, right[lit] / f)

    @property
    def throughput(self) -> float:
        """The integral of cos(theta) over the admitted solid angle, sr."""
        return self.chords.throughput

    def light_gain(self, f_number: float) -> float:
        """Return how many times more light this gathers than a round cone of ``f_number``."""
        return self.throughput * (1 + 4 * positive(f_number, "The f-number") ** 2) / math.pi

    def axial_resolution(self, plume_radius: float) -> float:
        """Return the height, mm, of the slice that one row sees of a plume of ``plume_radius`` mm."""
        return 2 * positive(plume_radius, "The plume radius") * float(np.abs(self.chords.v).max())

    def outline(self) -> Array:
        """Return the edge of the clipped opening for drawing, [point, (u, v)] in mm."""
        corners = self._corners() + self.offset
        if self.acceptance_f_number is None:
            return corners
        steps = np.linspace(0, 1, max(2, 512 // len(corners)), endpoint=False)[:, None]
        edges = np.roll(corners, -1, axis=0) - corners
        points = (corners[:, None] + steps * edges[:, None]).reshape(-1, 2)
        return points / np.maximum(np.hypot(*points.T) / self._cone_radius, 1)[:, None]

    def _turned(self, angle: float) -> "Polygon":
        """Return the opening as seen by a row that is turned by ``angle`` radians."""
        corners = (self._corners() + self.offset) @ [1, 1j] * np.exp(-1j * angle)
        vertices = [(corner.real, corner.imag) for corner in corners]
        return Polygon(
            focal_length=self.focal_length, vertices=vertices, acceptance_f_number=self.acceptance_f_number
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the shape's name and arguments, ready for JSON. `aperture_from_dict` reads it."""
        arguments = {field.name: np.array(getattr(self, field.name)).tolist() for field in fields(self)}
        return {"shape": type(self).__name__, **arguments}

    @property
    def _cone_radius(self) -> float:
        if self.acceptance_f_number is None:
            return math.inf
        return self.focal_length / (2 * self.acceptance_f_number)


@dataclass(frozen=True, kw_only=True)
class Circular(Aperture):
    """A round opening, such as an iris.

    Parameters
    ----------
    radius
        In mm.
    focal_length, offset, acceptance_f_number
        As for `Aperture`: mm, (u, v) in mm, and the cone that clips the opening.
    """

    radius: float

    @classmethod
    def from_f_number(cls, f_number: float, focal_length: float = 100.0, **placement: Any) -> Self:
        """Return the round opening that admits a cone.

        Parameters
        ----------
        f_number
            Of the cone as seen from the plume. For an ordinary camera lens, the number on its ring times
            (1 + 1 / magnification).
        focal_length
            In mm. It only sets the scale of the radius and of an offset.
        **placement
            The ``offset`` and ``acceptance_f_number`` of `Aperture`.
        """
        radius = positive(focal_length, "The focal length") / (2 * positive(f_number, "The f-number"))
        return cls(focal_length=focal_length, radius=radius, **placement)

    def _breaks(self) -> Array:
        return np.array([-self.radius, self.radius])

    def _spans(self, v: Array) -> tuple[Array, Array]:
        half = np.sqrt(np.maximum(self.radius**2 - v**2, 0))[:, None]
        return -half, half

    def _corners(self) -> Array:
        angle = np.linspace(0, 2 * np.pi, 256, endpoint=False)
        return self.radius * np.column_stack([np.cos(angle), np.sin(angle)])


@dataclass(frozen=True, kw_only=True)
class _Band(Aperture):
    """An opening between two horizontal blades."""

    half_width: float
    half_height: float

    def _breaks(self) -> Array:
        return np.array([-self.half_height, self.half_height])

    def _corners(self) -> Array:
        v = np.linspace(-self.half_height, self.half_height, 33)
        right_edge = np.column_stack([self._spans(v)[1], v])
        return np.vstack([right_edge, -right_edge])


@dataclass(frozen=True, kw_only=True)
class Rectangular(_Band):
    """A rectangular opening, such as a four-blade slit.

    Parameters
    ----------
    half_width, half_height
        Across the plume and along its axis, mm.
    focal_length, offset, acceptance_f_number
        As for `Aperture`: mm, (u, v) in mm, and the cone that clips the opening.
    """

    def _spans(self, v: Array) -> tuple[Array, Array]:
        half = np.full((v.size, 1), self.half_width)
        return -half, half


@dataclass(frozen=True, kw_only=True)
class Hyperbolic(_Band):
    """Shabanov and Gornushkin's opening, between two straight blades and two hyperbolas.

    Parameters
    ----------
    half_width
        The hyperbolas cross v = 0 at plus and minus this, mm.
    half_height
        The blades lie at v = plus and minus this, mm.
    focal_length, offset, acceptance_f_number
        As for `Aperture`: mm, (u, v) in mm, and the cone that clips the opening.
    """

    def _spans(self, v: Array) -> tuple[Array, Array]:
        half = self.half_width * np.hypot(1, v / self.focal_length)[:, None]
        return -half, half


@dataclass(frozen=True, kw_only=True)
class Polygon(Aperture):
    """Any opening with straight edges that do not cross.

    Parameters
    ----------
    vertices
        [vertex, (u, v)] in mm, in order around the opening; 3 to 1,000 of them.
    focal_length, offset, acceptance_f_number
        As for `Aperture`: mm, (u, v) in mm, and the cone that clips the opening.
    """

    vertices: Sequence[Sequence[float]]

    def _breaks(self) -> Array:
        return np.unique(self._corners()[:, 1])

    def _spans(self, v: Array) -> tuple[Array, Array]:
        start = self._corners()
        end = np.roll(start, -1, axis=0)
        crosses = (start[:, 1] <= v[:, None]) != (end[:, 1] <= v[:, None])
        with np.errstate(divide="ignore", invalid="ignore"):
            u = start[:, 0] + (v[:, None] - start[:, 1]) * (end - start)[:, 0] / (end - start)[:, 1]
        crossings = np.sort(np.where(crosses, u, np.nan), axis=1)[:, : crosses.sum(axis=1).max(initial=0)]
        return crossings[:, 0::2], crossings[:, 1::2]

    def _corners(self) -> Array:
        return np.array(self.vertices)


_SHAPES = {shape.__name__: shape for shape in (Circular, Hyperbolic, Polygon, Rectangular)}


def aperture_to_json(aperture: Aperture | None) -> str:
    """Return an aperture as events hold it. None, for parallel rays, is ``null``."""
    return json.dumps(None if aperture is None else aperture.to_dict())


def aperture_from_dict(description: Mapping[str, Any]) -> Aperture:
    """Return the aperture of a ``description`` from `Aperture.to_dict`, whose lengths are in mm."""
    if not isinstance(description, Mapping) or str(description.get("shape")) not in _SHAPES:
        raise InputError(f"{description!r} is no aperture: its shape must be one of {', '.join(_SHAPES)}.")
    arguments = dict(description)
    shape = _SHAPES[arguments.pop("shape")]
    if unknown := arguments.keys() - {field.name for field in fields(shape)}:
        raise InputError(f"A {shape.__name__} aperture has no {', '.join(sorted(unknown))}.")
    if missing := {field.name for field in fields(shape) if field.default is MISSING} - arguments.keys():
        raise InputError(f"A {shape.__name__} aperture needs {', '.join(sorted(missing))}.")
    return shape(**arguments)


def _points(value: Any, complaint: str) -> tuple[tuple[float, float], ...]:
    try:
        points = np.array(value, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError(f"The aperture's {complaint}.")
    return tuple((u, v) for u, v in points.tolist())


def _polygon(value: Any) -> tuple[tuple[float, float], ...]:
    vertices = _points(value, "vertices must be pairs of finite numbers, (u, v) in mm")
    if not 3 <= len(vertices) <= MAX_VERTICES:
        raise InputError(f"A polygon needs 3 to {MAX_VERTICES} vertices, not {len(vertices)}.")
    start = np.array([complex(*vertex) for vertex in vertices])
    edge = np.roll(start, -1) - start
    size = np.abs(edge).max() ** 2
    side = (edge.conj()[:, None] * (start - start[:, None])).imag
    straddles = side * np.roll(side, -1, axis=1) < -1e-20 * size**2
    if (straddles & straddles.T).any():
        raise InputError("The polygon's edges cross; list its vertices in order around the opening.")
    if abs((start.conj() * edge).imag.sum()) <= 1e-12 * size:
        raise InputError("The polygon has no area: its vertices lie on one line.")
    return vertices


# As a slope. Half of it changes a result by under 0.005 % of the peak at f/1; the light is counted unrounded.
_STEP = 2.5e-4
_STEPS_ACROSS = 200


@lru_cache(maxsize=64)
def rounded(aperture: Aperture) -> Aperture:
    """Return the nearest aperture on a fixed grid, which therefore does not depend on what came before."""
    arguments = {field.name: getattr(aperture, field.name) for field in fields(aperture)}
    extents = np.ptp(arguments["vertices"], axis=0) / 2 if "vertices" in arguments else None
    sizes = {name: arguments[name] for name in ("radius", "half_width", "half_height") if name in arguments}
    for name, size in sizes.items():
        arguments[name] = float(_nearest(size, size, aperture.focal_length))
    smallest = min(sizes.values() if extents is None else extents, default=math.inf)
    arguments["offset"] = tuple(_nearest(arguments["offset"], smallest, aperture.focal_length).tolist())
    if extents is not None:
        vertices = _nearest(arguments["vertices"], smallest, aperture.focal_length)
        arguments["vertices"] = tuple(map(tuple, vertices.tolist()))
    try:
        return _made(type(aperture), **arguments)
    except InputError:
        # Rounding has made edges cross, or passed a limit.
        return aperture


def _nearest(lengths: Any, size: float, focal_length: float) -> Any:
    step = _STEP * focal_length
    step /= 2 ** math.ceil(math.log2(max(1, step * _STEPS_ACROSS / size)))
    return np.round(np.rint(np.divide(lengths, step)) * step, 12)


@lru_cache(maxsize=64)
def _made(shape: type[Aperture], **arguments: Any) -> Aperture:
    return shape(**arguments)
