"""One cache for all operators, bounded by the memory they hold. The slowest to build are also kept on disk."""

import os
import secrets
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from threading import Condition, Thread
from typing import Any, TypeVar, cast
from zlib import crc32

import numpy as np
from cachetools import LRUCache, cached
from cachetools.keys import hashkey
from platformdirs import user_cache_path

from ...numerics.arrays import Array
from ...numerics.threads import in_parallel

CACHE_BYTES = 384 * 2**20
_ENTRY_BYTES = 2**16
DISK_BYTES = 2**30
# With less free space than this, no operator is saved, so that a scan keeps its room.
LEAST_FREE_BYTES = 8 * DISK_BYTES

# A file is used only by the code that made it. The code is read now, since an update may replace it while this runs.
_SOURCES = sorted(
    file
    for part in ("numerics", "tomography")
    for file in (Path(__file__).parents[2] / part).rglob("[!.]*.py")
)
_CODE = sha256(b"".join(file.read_bytes() for file in _SOURCES)).hexdigest()

Builder = TypeVar("Builder", bound=Callable[..., Any])
Arrays = TypeVar("Arrays", bound=tuple[Array, ...])


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)


operators: LRUCache[Any, Any] = LRUCache(CACHE_BYTES, getsizeof=lambda value: _ENTRY_BYTES + _size(value))
# A thread waits for an operator that another is building.
_built = Condition()


def operator(build: Builder) -> Builder:
    """Keep what ``build`` returns, an array or nested tuples of them, for its positional arguments."""
    return cast(
        Builder, cached(operators, key=lambda *arguments: hashkey(build, *arguments), condition=_built)(build)
    )


def built_together(build: Any, wanted: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Return an `operator` for each ``wanted`` tuple of arguments. Missing ones are built on several cores."""
    with _built:
        kept = [operators.get(build.cache_key(*arguments)) for arguments in wanted]
    missing = [arguments for arguments, each in zip(wanted, kept, strict=True) if each is None]
    built = iter(in_parallel(lambda arguments: build(*arguments), missing))
    return [each or next(built) for each in kept]


def kept_on_disk(key: object, build: Callable[[], Arrays], kind: Callable[..., Arrays]) -> Arrays:
    """Return the arrays that ``build`` made in an earlier process, or else build them and keep them for a later one.

    They are a named tuple of this ``kind``. The ``repr`` of ``key`` must hold all that they depend on. No fault of the
    disk or of a file is an error.
    """
    if (path := _path_of(key)) is None:
        return build()
    # A damaged file raises errors of many kinds, or fails its checksums.
    with suppress(Exception), path.open("rb") as file:
        checksums = np.load(file).tolist()
        arrays = [np.load(file) for _ in checksums]
        if _checksums(arrays) == checksums:
            with suppress(OSError):
                os.utime(path)
            return kind(*arrays)
    built = build()
    # Python starts no thread while it is exiting.
    with suppress(RuntimeError):
        Thread(target=_keep, args=(built, path), name="libs-bluesky-operator", daemon=False).start()
    return built


def _path_of(key: object) -> Path | None:
    # An account may have no home folder.
    with suppress(RuntimeError):
        folder = os.environ.get("LIBS_BLUESKY_CACHE") or user_cache_path("libs-bluesky", appauthor=False)
        if folder != "off" and _SOURCES:
            return Path(folder) / f"operator-{sha256(repr((_CODE, key)).encode()).hexdigest()}.bin"
    return None


def _checksums(arrays: Sequence[Array]) -> list[int]:
    return [
        crc32(each.ravel("K").data, crc32(repr((each.dtype, each.shape, each.strides)).encode()))
        for each in arrays
    ]


def _keep(arrays: tuple[Array, ...], path: Path) -> None:
    """Write the file, and make room for it by removing those that have gone unused the longest."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        room = DISK_BYTES - _size(arrays)
        for file in sorted(path.parent.glob(f"operator-{'?' * 64}.bin"), key=os.path.getmtime, reverse=True):
            if (room := room - file.stat().st_size) < 0:
                file.unlink()
        if shutil.disk_usage(path.parent).free > LEAST_FREE_BYTES:
            # Another process must never find half a file.
            draft = path.with_stem(f"operator-{secrets.token_hex(32)}")
            # `numpy.savez` would copy the arrays, and hold up the thread that solves the next frame.
            with draft.open("wb") as opened:
                for array in (np.array(_checksums(arrays)), *arrays):
                    np.save(opened, array)
            draft.replace(path)
