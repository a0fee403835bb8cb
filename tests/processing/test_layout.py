import math

from hypothesis import given
from hypothesis import strategies as st

from libs_bluesky.processing.layout import Layout
from libs_bluesky.schema import CameraSetup


@given(st.integers(1, 5000), st.integers(1, 5000))
def test_a_preview_is_small_and_covers_its_frame(rows, columns):
    layout = Layout((rows, columns), CameraSetup(), per_ns=True)
    down, across = layout.preview_blocks
    shape = layout.fields()["preview"].shape
    assert shape == (math.ceil(rows / down), math.ceil(columns / across))
    assert max(shape) <= 256
