import doctest
import re
import runpy
import sys
from pathlib import Path

from PIL import Image

from libs_bluesky.tomography import reconstructor

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_papers_figure_3_is_redrawn(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "figure.png")])
    runpy.run_path(str(EXAMPLES / "paper_figure_3.py"))
    fine, coarse = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert fine <= 0.25
    assert coarse <= 1
    with Image.open(tmp_path / "figure.png") as picture:
        assert picture.size == (1500, 570)


def test_the_reconstructors_docstring_example():
    outcome = doctest.testmod(reconstructor)
    assert outcome.attempted
    assert not outcome.failed
