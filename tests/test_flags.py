from pathlib import Path

import pytest

from libs_bluesky.flags import RunFlag, describe_flag, split_flags
from libs_bluesky.tomography import FLAGS


def test_every_flag_has_a_sentence_of_its_own():
    names = [*RunFlag, *FLAGS]
    sentences = {describe_flag(name) for name in names}
    assert len(sentences) == len(names)
    assert not any("flagged as" in sentence for sentence in sentences)


def test_a_flag_from_a_later_version_is_still_told():
    assert "new doubt" in describe_flag("new_doubt")


def test_split_flags():
    assert (split_flags(""), split_flags("a,b")) == ([], ["a", "b"])


@pytest.mark.parametrize("flag", RunFlag)
def test_flags_of_runs_are_documented(flag):
    assert f"`{flag}`" in (Path(__file__).parents[1] / "docs" / "live.md").read_text(encoding="utf-8")
