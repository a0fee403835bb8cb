"""The sample that a plume stands on."""

from dataclasses import dataclass

from ...options.values import Fraction, Length, Model, Row, RowError, Width, check_attributes


class _Checks(Model):
    row: Row | None
    edge_distance: Length
    reflectance: Fraction
    row_error: RowError
    edge_distance_error: Width
    reflectance_error: Fraction


@dataclass(frozen=True)
class Surface:
    """A flat sample under the plume. It hides the rays that would pass through it, and may reflect.

    The plume lies at rows above ``row``; flip the frame's rows if it does not.

    Parameters
    ----------
    row
        Where the surface meets the plume's axis, in rows of the frame. It may be fractional, or outside the
        frame. None: found in each frame.
    edge_distance
        From the plume's axis to the sample's edge that faces the lens, mm.
    reflectance
        The part of the light that the surface mirrors at grazing angles, 0 to 1.
    row_error, edge_distance_error, reflectance_error
        One standard deviation of each, in its unit. They enter `Result.sigma`.
    """

    row: float | None
    edge_distance: float
    reflectance: float = 0.0
    row_error: float = 0.0
    edge_distance_error: float = 0.0
    reflectance_error: float = 0.0

    def __post_init__(self) -> None:
        check_attributes(self, _Checks)
