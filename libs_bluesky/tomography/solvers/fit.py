"""What every regularised fit offers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ..arrays import Array
from ..operators.splines import Basis
from ..optics import Optics
from ..result import Misfit
from .problem import Problem


class Variance(NamedTuple):
    """The emissivity's variance, [row, r], at some ``rows`` of the problem and some ``radii``."""

    values: Array
    rows: Array
    radii: Array


class Fit(Protocol):
    """The regularised solution of a ``problem``. Its ``coefficients`` run over splines of the ``basis`` last.

    The strength is a length, in columns: the regularisation parameter is ``strength ** (2 * order + 1)``, so that
    it means much the same for any order of regulariser. ``is_limited``: the frame has detail beyond the basis.
    """

    problem: Problem
    basis: Basis
    strength: float
    is_limited: bool

    @property
    def coefficients(self) -> Array: ...

    @property
    def misfit(self) -> Misfit: ...

    def by_row(self, coefficients: Array, at_centers: bool = True) -> Array:
        """Return spline coefficients for each row: at its middle, or as a mean over its height."""

    def variance(self, shifts: Sequence[Array]) -> Variance:
        """Return the variance, with that of independent errors that each shift the coefficients."""

    def change_with(self, table: Optics) -> Array:
        """Return the error in the coefficients if the frame had come from another ``table``."""

    def at_nodes(self, coefficients: Array) -> Array:
        """Return [node, spline]: the coefficients at heights so close that a constraint holds between them."""

    def pushed(self, forces: Array) -> Array:
        """Return the coefficients' posterior covariance, up to a factor, times ``forces`` at the nodes."""

    @property
    def node_variance(self) -> Array:
        """Each spline's typical posterior variance, up to a factor."""
