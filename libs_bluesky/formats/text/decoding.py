"""Decodes text as people save it: any byte-order mark, UTF-16, a Windows code page, any line ending."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from ...errors import InputError
from .. import limits
from ..sources import PathLike, blaming, length, open_bytes

# UTF-32 first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
# AvaSoft pads the name in a "Name: value" line with NULs. Among numbers they are damage.
_PADDING = re.compile(r"(?m)^([^\W\d][^\0\n:]{0,200}:[^\0\n]{0,200})\0[\0 ]{0,500}(?=[,;\t\"]*$)")
_CARRIAGE_RETURNS = re.compile(r"\r{1,2}\n|\r")
_BLOCK = 2**20


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("libs_bluesky.cp1252", _as_windows_1252)


def read_text(path: PathLike) -> str:
    """Return the text of a small file, which may be compressed, with ``\\n`` for every line ending.

    Bytes that are not UTF-8 are read as Windows-1252, whose digits, ``µ`` and ``°`` the other European
    code pages share.

    Raises
    ------
    InputError
        If the file is missing, is not text, or is larger than 32 MiB.
    """
    return read_text_and_encoding(path)[0]


def read_text_and_encoding(path: PathLike) -> tuple[str, str]:
    """Return the same, and the encoding: ``"cp1252"`` if any byte had to be guessed."""
    with blaming(path), open_bytes(path, limit=limits.SMALL_TEXT_BYTES) as file:
        text = "".join(text_blocks(file, limits.SMALL_TEXT_BYTES))
        file.seek(0)
        data = file.read()
    encoding = _encoding(data[:4096])
    guessed = encoding == "utf-8" and data.decode(errors="ignore").encode() != data
    return text, "cp1252" if guessed else encoding


def text_blocks(file: IO[bytes], limit: int) -> Iterator[str]:
    """Yield the text in pieces of whole lines. Only the last can lack its line break."""
    if (size := length(file)) > limit:
        raise InputError(f"it holds {limits.size(size)}; the limit for such text is {limits.size(limit)}.")
    data = file.read(_BLOCK)
    encoding = _encoding(data[:4096])
    decoder = codecs.getincrementaldecoder(encoding)(
        "libs_bluesky.cp1252" if encoding == "utf-8" else "strict"
    )
    pending = ""
    while data:
        following = file.read(_BLOCK)
        try:
            pending += decoder.decode(data, final=not following)
        except UnicodeDecodeError:
            raise InputError(f"its {encoding.upper()} text is cut off or damaged.") from None
        # A CR at the edge of a block may be the first half of a line ending.
        end = len(pending)
        if following:
            end = max(pending.rfind("\n"), pending.rfind("\r", 0, -2) if "\n" not in pending else -1) + 1
        # Only the first line can have grown beyond a block.
        if len(pending) > (most := limits.LINE_CHARACTERS) and not re.search("[\r\n]", pending[: most + 1]):
            _tidy(pending)
            raise InputError(f"a line is longer than the limit of {most:,} characters.")
        if end:
            yield _tidy(pending[:end])
        pending, data = pending[end:], following


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _tidy(text: str) -> str:
    if "\r" in text:
        text = _CARRIAGE_RETURNS.sub("\n", text)
    if "\0" in text:
        text = _PADDING.sub(r"\1", text)
    if _CONTROL.search(text):
        raise InputError("it holds binary data where text was expected: it is damaged, or of another format.")
    # Files that were joined have marks inside; DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\x1a", "")
