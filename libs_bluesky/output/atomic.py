"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError, LibsError
from ..shutdown import unwinding


def refuse_to_replace(path: Path, *, force: bool) -> None:
    """Raise unless a file may be made at ``path``."""
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is {'a folder' if path.is_dir() else 'not a plain file'}.")
    if path.exists() and not force:
        raise InputError(f"{path} exists; give `force=True` to overwrite it.")


@contextmanager
def written_whole(path: Path, *, force: bool) -> Iterator[BinaryIO]:
    """Give a file that takes the name ``path`` when the block ends well, and is removed if it does not."""
    refuse_to_replace(path, force=force)
    target = path.resolve()
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        with unwinding():
            with partial.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            # Another program may have made the file meanwhile.
            refuse_to_replace(path, force=force)
            partial.replace(target)
    except OSError as error:
        raise LibsError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if partial.exists():
            partial.unlink()
