"""Files of frames in; results out."""

from .reading import open_recording
from .recording import Recording

__all__ = ["Recording", "open_recording"]
