"""A RunEngine's documents over 0MQ, so that another computer can reconstruct them.

A message has Bluesky's framing, ``PREFIX NAME BODY``, around msgpack. Arrays are laid out as msgpack-numpy does it,
but only those of plain values: that library unpickles others.
"""

import logging
import re
from collections.abc import Mapping
from typing import Any, Self

import msgpack
import numpy as np
import zmq

from ..errors import InputError

DEFAULT_PORT = 5578
_PLAIN_KINDS = "biufcSU"


def parse_address(address: str | int) -> str:
    """Return the 0MQ endpoint of ``PORT`` on loopback, or of ``HOST:PORT``."""
    match = re.fullmatch(r"(?:tcp://)?(?:([\w.*-]+):)?(\d{1,5})", str(address).strip(), re.ASCII)
    if match is None or not 0 < int(match[2]) < 2**16:
        raise InputError(f"{address!r} is not an address; write PORT or HOST:PORT, such as {DEFAULT_PORT}.")
    host = "127.0.0.1" if match[1] in (None, "localhost") else match[1]
    return f"tcp://{host}:{match[2]}"


def parse_prefix(prefix: str) -> bytes:
    if " " in prefix:
        raise InputError(f"A feed's prefix cannot hold a space, as {prefix!r} does.")
    return prefix.encode()


def encode(prefix: bytes, name: str, doc: Any) -> bytes:
    return b" ".join([prefix, name.encode(), msgpack.packb(doc, default=_pack)])


def decode(message: bytes) -> tuple[str, dict[str, Any]]:
    """Return a message's document and its name. Nothing in a message is ever executed."""
    try:
        _, name, body = message.split(b" ", 2)
        if re.match(rb"\x80[\x02-\x05]", body):
            raise InputError(
                "The feed is pickled, which would let its sender run code here. "
                "Publish with libs_bluesky.pipeline.Publisher, or with a msgpack serializer."
            )
        doc = msgpack.unpackb(body, object_hook=unpack_array, strict_map_key=False)
        if not isinstance(doc, dict):
            raise ValueError("it holds no document")
        return name.decode(), doc
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError, msgpack.UnpackException) as error:
        raise InputError(f"A message on the feed cannot be read: {error or type(error).__name__}.") from None


def _pack(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in _PLAIN_KINDS:
        layout = {b"type": value.dtype.str, b"kind": b"", b"shape": value.shape}
        return {b"nd": True, **layout, b"data": value.tobytes()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, set | frozenset) else str(value)


def unpack_array(value: dict[Any, Any]) -> Any:
    """msgpack's ``object_hook``."""
    if b"nd" not in value:
        return value
    if value.get(b"kind") or np.dtype(value[b"type"]).kind not in _PLAIN_KINDS:
        raise ValueError("it holds an array of objects")
    array = np.frombuffer(value[b"data"], value[b"type"])
    return array.reshape(value[b"shape"]) if value[b"nd"] else array[0].item()


logger = logging.getLogger(__name__)

# Beyond this many documents in transit the sender drops them, rather than wait or fill its memory.
_QUEUE = 200


class _Socket:
    _linger_ms = 0

    def __init__(self, kind: int, address: str | int, *, bind: bool) -> None:
        self.address = parse_address(address)
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        self._socket.set_hwm(_QUEUE)
        try:
            (self._socket.bind if bind else self._socket.connect)(self.address)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise InputError(f"Cannot use {self.address}: {zmq.strerror(error.errno or 0)}.") from None

    def close(self) -> None:
        """Give what is still queued a few seconds to leave, and close."""
        self._context.destroy(linger=self._linger_ms)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Publisher(_Socket):
    """A Bluesky callback that publishes documents for ``libs-bluesky follow``. It never holds up a scan.

    Parameters
    ----------
    address
        A port, on loopback, or ``"HOST:PORT"`` to serve that interface. The feed is not encrypted.
    proxy
        True: ``address`` is the input of a running ``bluesky-0MQ-proxy``.
    prefix
        Tells the RunEngines on one proxy apart.

    Examples
    --------
    >>> RE.subscribe(Publisher(5578))  # doctest: +SKIP
    """

    _linger_ms = 10_000

    def __init__(self, address: str | int = DEFAULT_PORT, *, proxy: bool = False, prefix: str = "") -> None:
        self._prefix = parse_prefix(prefix)
        super().__init__(zmq.XPUB, address, bind=not proxy)

    def wait_for_follower(self, timeout: float) -> bool:
        """Return whether a follower has joined within ``timeout`` seconds. It misses what is sent before."""
        return bool(self._socket.poll(int(1000 * timeout)))

    def __call__(self, name: str, doc: Any) -> None:
        """Publish ``doc``, a document of the kind ``name``."""
        try:
            self._socket.send(encode(self._prefix, name, doc), zmq.NOBLOCK, copy=False)
        except Exception as error:
            logger.warning("A %s document was not published: %s", name, error)


class Receiver(_Socket):
    """The follower's end of a feed."""

    def __init__(self, address: str | int, *, prefix: str = "") -> None:
        topic = parse_prefix(prefix) + b" " if prefix else b""
        super().__init__(zmq.SUB, address, bind=False)
        self._socket.subscribe(topic)

    def receive(self, timeout: float) -> tuple[str, dict[str, Any]] | None:
        """Return the next document and its name, or None after ``timeout`` seconds."""
        return decode(self._socket.recv()) if self._socket.poll(int(1000 * timeout)) else None
