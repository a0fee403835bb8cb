"""Where further quantities, worked out from each frame's emissivity, join a derived run."""

import logging
from collections.abc import Mapping
from typing import Any, Protocol

from ..tomography import Reconstructor
from .calibration import Calibrated
from .diagnostics import Diagnostics
from .layout import Field, Layout
from .raw import Document
from .settings import Settings

logger = logging.getLogger(__name__)


class Analysis(Protocol):
    """Lives for one run, and sees its reconstructed frames in order."""

    @property
    def fields(self) -> Mapping[str, Field]:
        """The fields that it adds to every event. Those it gives no value are left blank."""

    def __call__(
        self, derived: Document, raw: Document, frame: Calibrated, reconstructor: Reconstructor, scale: float
    ) -> tuple[Mapping[str, Any], tuple[str, ...]]:
        """Return values and flags, given the data of a frame's derived and raw events.

        ``reconstructor`` solved ``frame``, and its results were multiplied by ``scale``.
        """


def analyses_for(layout: Layout, settings: Settings, raw_start: Document) -> list[Analysis]:
    """Return the analyses that suit a run."""
    wanted = settings.diagnostics and layout.spectral and layout.has_rows
    if settings.self_absorption and not wanted:
        logger.warning(
            "`self_absorption=True` fits a spectrometer's frames, so this run is taken as thin. For an image, "
            "give `absorption=`."
        )
    return [Diagnostics(layout, settings)] if wanted else []
