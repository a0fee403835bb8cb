"""Plain file operations, and words for their failures."""

import errno
import io
import json
import os
import socket
import time
import uuid
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock, Timeout

from ...errors import StoreError

# So much of each end of a file stays in memory: the header still changes, and the live view reads the newest rows.
_END_BYTES = 2**23


def write_at(file: io.FileIO, position: int, data: bytes | memoryview) -> None:
    file.seek(position)
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def replace_text(path: Path, text: str) -> None:
    """Write a file so that a reader finds all of it or none."""
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.tmp")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def require_writable(folder: Path) -> None:
    """Raise OSError unless a file can be made in ``folder``.

    On Windows, ``tempfile`` answers a refusal by trying another name, two billion times.
    """
    probe = folder / f".{uuid.uuid4().hex[:8]}.tmp"
    probe.touch()
    probe.unlink()


def force_to_disk(*paths: Path) -> None:
    """Wait until files and folders would survive a power cut."""
    for path in paths:
        # Windows cannot open a folder, and some file systems cannot sync one.
        with suppress(OSError) if path.is_dir() else suppress(FileNotFoundError):
            descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def release_from_memory(folder: Path) -> None:
    """Ask the system to write a run's array files to the disk, and to drop them from its file cache.

    Otherwise a long run fills the memory, and new memory is slower to write to than reused memory. Not every system
    offers this.
    """
    for path in folder.glob("*.h5") if hasattr(os, "posix_fadvise") else ():
        with suppress(OSError):
            if (length := path.stat().st_size - 2 * _END_BYTES) > 0:
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), _END_BYTES, length, os.POSIX_FADV_DONTNEED)


def write_failure(folder: Path, error: OSError) -> StoreError:
    causes = {
        errno.ENOSPC: "the disk is full",
        errno.EDQUOT: "the disk quota is used up",
        errno.EROFS: "the file system is read-only",
        errno.EACCES: "the folder is read-only for you",
        errno.EPERM: "the folder is read-only for you",
    }
    cause = causes.get(error.errno or 0, error.strerror or error)
    return StoreError(f"Cannot write to the store {folder}: {cause}. What was stored earlier is intact.")


def format_size(nbytes: float) -> str:
    return f"{nbytes / 1e9:,.1f} GB" if nbytes >= 1e9 else f"{nbytes / 1e6:,.0f} MB"


class NamedLock:
    """The file ``<stem>.lock``, with its holder described in ``<stem>.json``."""

    def __init__(self, stem: Path) -> None:
        self._path = stem.with_suffix(".lock")
        self._note = stem.with_suffix(".json")
        self._lock: Any = None

    def acquire(self, timeout: float = 0.25) -> bool:
        """Take the lock, waiting out another process that is only looking at it."""
        lock = FileLock(self._path, thread_local=False)
        try:
            lock.acquire(timeout=timeout, poll_interval=0.01)
        except Timeout:
            return False
        me = psutil.Process()
        holder = {"user": me.username(), "host": socket.gethostname(), "pid": me.pid, "since": time.time()}
        try:
            self._note.write_text(json.dumps(holder), encoding="utf-8")
        except OSError:
            lock.release()
            raise
        self._lock = lock
        return True

    def release(self) -> None:
        lock, self._lock = self._lock, None
        if lock is not None:
            with suppress(OSError):
                self._note.unlink()
            lock.release()

    def is_held(self) -> bool:
        """Try the lock. Raises OSError in a folder that cannot be written."""
        if not self._note.exists():
            return False
        try:
            with FileLock(self._path, timeout=0.03, poll_interval=0.01):
                return False
        except Timeout:
            return True

    def holder_is_alive(self) -> bool | None:
        """Look for the holder's process, touching nothing. None: it is on another computer."""
        holder = self._holder()
        if not holder:
            return False
        if holder["host"] != socket.gethostname():
            return None
        try:
            process = psutil.Process(holder["pid"])
            # A process younger than the lock has merely inherited the number.
            return process.status() != psutil.STATUS_ZOMBIE and process.create_time() < holder["since"] + 2
        except psutil.Error:
            return psutil.pid_exists(holder["pid"])

    def describe_holder(self) -> str:
        holder = self._holder()
        if not holder:
            return "another process"
        since = datetime.fromtimestamp(holder["since"]).isoformat(" ", "seconds")
        return f"process {holder['pid']} of {holder['user']} on {holder['host']}, since {since}"

    def _holder(self) -> dict[str, Any]:
        try:
            return json.loads(self._note.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return {}
