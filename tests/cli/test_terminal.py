import pytest

from libs_bluesky.cli import terminal


@pytest.mark.parametrize(
    ("written", "printed"),
    [
        ("`pixel_size=`", "--pixel-size"),
        ('`method="joint"`', "--method joint"),
        ("`transpose=True` or `dark=False`", "--transpose or --no-dark"),
        ("`tilt=None`", "--tilt auto"),
        ("`shots=3`", "--shots 3"),
        ('`pattern="{delay}"`', '--pattern "{delay}"'),
        ("`nonnegative=False`", "--allow-negative"),
        ("`libs-bluesky sync`, a=1 and `x`", "`libs-bluesky sync`, a=1 and `x`"),
    ],
)
def test_keywords_become_options(written, printed):
    assert terminal.as_options(written) == printed
