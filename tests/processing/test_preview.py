import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from libs_bluesky.processing.preview import block_mean, preview_blocks, preview_shape


@given(st.integers(1, 900), st.integers(1, 900))
def test_each_pixel_is_the_mean_of_its_block(rows, columns):
    frame = np.random.default_rng(0).random((rows, columns))
    preview = block_mean(frame)
    down, across = preview_blocks(frame.shape)
    assert preview.shape == preview_shape(frame.shape)
    assert max(preview.shape) <= 256
    for row, column in [(0, 0), np.subtract(preview.shape, 1)]:
        block = frame[row * down :, column * across :][:down, :across]
        assert np.isclose(preview[row, column], block.mean(), rtol=1e-5)
