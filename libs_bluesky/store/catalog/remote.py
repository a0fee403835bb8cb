"""A store on a Tiled server. Runs are written to a spool on this computer, and delivered from there."""

import hashlib
import os
import re
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import httpx
from numpy.typing import NDArray

from ...errors import InputError, StoreError
from ..journal.codec import ArrayRef
from ..journal.folder import Folder, check_format
from ..journal.run import FolderRun, Run, State
from ..journal.summary import RUNNING
from ..strict_json import make_broker, map_json
from .api import KEY_VARIABLE, Api, Node, Refused, equals
from .delivery import JOURNAL, JOURNALS, Delivery
from .ingest import DERIVED, RAW, create_containers

T = TypeVar("T")
_FRESH_SECONDS = 0.15


def connect(url: str) -> Api:
    """Return the way to a container on a server, which has answered."""
    base, root = _parse(url)
    name = "/".join([base, "metadata", *root]) if root else base.removesuffix("/api/v1")
    api = _ServerApi(_client(base, _api_key()), base, tuple(map(unquote, root)), name)
    try:
        found = api.get(())
        if found is not None:
            # A server may show its root to anyone, and ask for the key only further in.
            api.request("GET", "search", (), params={"page[limit]": 1, "fields": ""})
    except Refused as refusal:
        raise StoreError(f"{name} cannot be used as a store or a catalog. {refusal}") from None
    except (ValueError, KeyError, TypeError):
        found = None
    if found is None:
        raise StoreError(f"{name} is not a Tiled server, or not a container on one.")
    return api


class RemoteCatalog:
    def __init__(self, url: str, spools: Path, *, read_only: bool) -> None:
        self._api = connect(url)
        self.url = self._api.name
        self._key = _api_key()
        self._read_only = read_only
        self._brokers: dict[bool, Any] = {}
        self._contexts = ExitStack()
        name = re.sub(r"\W+", "-", httpx.URL(self.url).netloc.decode("ascii"))
        digest = hashlib.sha256(self.url.encode()).hexdigest()[:8]
        spool = spools.expanduser().resolve() / f"{name}-{digest}"
        self.spool = Folder(spool, read_only=read_only, may_be_absent=True)
        self.delivery = Delivery(self._api, self.spool)

    def require_key(self) -> None:
        if not self._key:
            raise StoreError(f"Writing to the Tiled server {self.url} needs an API key. Set {KEY_VARIABLE}.")

    def runs(self, raw_uid: str = "") -> list[Run]:
        return self._merged(self.spool.runs(raw_uid), equals("raw_uid", raw_uid))

    def derived_runs(self) -> list[Run]:
        other = {key.replace("[eq]", "[noteq]"): value for key, value in equals("raw_uid", "").items()}
        return self._merged(self.spool.derived_runs(), other)

    def lookup(self, uid: Any) -> Run | None:
        """Find a run by its whole uid without listing all; one in the spool even if the server is away."""
        if not (isinstance(uid, str) and re.fullmatch(r"[0-9a-f-]{36}", uid)):
            return None
        for run in self.spool.runs():
            if run.uid == uid:
                return _SpooledRun(run, self._api)
        node = self._api.get((JOURNALS, uid))
        if node and "state" in node["metadata"]:
            run_there = _ServerRun(self._api, uid, node["metadata"])
            if run_there.state().summary.status != RUNNING:
                return run_there
        return None

    def broker(self, *, derived: bool) -> Any:
        from tiled.client import Context, from_context

        if derived not in self._brokers:
            if not self._read_only:
                create_containers(self._api)
            name = DERIVED if derived else RAW
            if self._api.get((name,)) is None:
                raise StoreError(f"No runs have been written to {self.url} yet.")
            context, parts = Context.from_any_uri(
                self._api.url("metadata", (name,)), api_key=self._key or None
            )
            self._contexts.enter_context(context)
            if not self._read_only:
                context.http_client.event_hooks["request"].append(self._before_request)
            self._brokers[derived] = make_broker(from_context(context, node_path_parts=parts))
        return self._brokers[derived]

    def update_all(self) -> None:
        self.delivery.deliver()

    def close(self) -> None:
        self._contexts.close()
        if not self._read_only:
            self.delivery.close()

    def _before_request(self, request: httpx.Request) -> None:
        """Let a lookup find what this process has just written."""
        if re.search(r"/(raw|reconstructions)(/[^/]+)?/?$", request.url.path):
            with suppress(StoreError):
                self.delivery.deliver()

    def _merged(self, spooled: list[FolderRun], query: dict[str, str]) -> list[Run]:
        nodes = self._api.children((JOURNALS,), fields="metadata", **query)
        runs: dict[str, Run] = {
            uid: _ServerRun(self._api, uid, node["metadata"])
            for uid, node in nodes
            if "state" in node["metadata"]
        }
        return list((runs | {run.uid: _SpooledRun(run, self._api) for run in spooled}).values())


class _ServerApi(Api):
    def request(self, *request: Any, **options: Any) -> httpx.Response:
        if "json" in options:
            options["json"] = map_json(options["json"], leaf=_huge_as_text)
        return super().request(*request, **options)


def _huge_as_text(value: Any) -> Any:
    """PostgreSQL turns 1e20 into an integer that Tiled cannot send, which breaks every later listing."""
    return repr(value) if isinstance(value, float) and abs(value) >= 2**63 else value


class _ServerRun(Run):
    def __init__(self, api: Api, uid: str, metadata: Node | None = None) -> None:
        self.uid = uid
        self._api = api
        self._take(metadata)

    def state(self) -> State:
        if self._state.summary.status == RUNNING and time.monotonic() - self._taken > _FRESH_SECONDS:
            self._take(None)
        return self._state

    def read_journal(self, start: int, stop: int) -> bytes:
        return self._api.read_rows((JOURNALS, self.uid, JOURNAL), start, stop - start, "u1", ()).tobytes()

    def read_rows(self, first: ArrayRef, count: int = 1) -> NDArray[Any]:
        return self._api.read_rows(
            tuple(self._arrays[first.file]), first.row, count, first.dtype, first.shape
        )

    def _take(self, metadata: Node | None) -> None:
        metadata = metadata or (self._api.get((JOURNALS, self.uid)) or {}).get("metadata", {})
        if "state" not in metadata:
            raise StoreError(f"Run {self.uid} is no longer on {self._api.name}.")
        check_format(metadata.get("format"), self._api.name)
        self._state = State.loads(metadata["state"])
        self._arrays = dict(metadata["arrays"])
        self._taken = time.monotonic()


class _SpooledRun(Run):
    """Read from the spool for as long as it is there, and from the server after that."""

    def __init__(self, run: FolderRun, api: Api) -> None:
        self.uid = run.uid
        self._here = run
        self._api = api
        self._there: _ServerRun | None = None

    def state(self) -> State:
        return self._ask(lambda run: run.state())

    def read_journal(self, start: int, stop: int) -> bytes:
        return self._ask(lambda run: run.read_journal(start, stop))

    def read_rows(self, first: ArrayRef, count: int = 1) -> NDArray[Any]:
        return self._ask(lambda run: run.read_rows(first, count))

    def _ask(self, question: Callable[[Run], T]) -> T:
        if self._there is None:
            try:
                answer = question(self._here)
                if self._here.path.exists():
                    return answer
            except StoreError:
                if self._here.path.exists():
                    raise
            self._there = _ServerRun(self._api, self.uid)
        return question(self._there)


def _parse(url: str) -> tuple[str, list[str]]:
    """Return the server's API address and the path of a container on it. Never repeat a secret."""
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.userinfo or parsed.query:
        raise InputError(
            f"A store's URL must hold no key, password or query. Put the API key in {KEY_VARIABLE}."
        )
    if not parsed.host or not 0 < (parsed.port or 1) < 2**16:
        raise InputError("The store's URL is malformed; write it like http://localhost:8000.")
    mount, _, rest = parsed.raw_path.decode("ascii").partition("/api/v1")
    root = [part for part in rest.removeprefix("/metadata").split("/") if part]
    return f"{parsed.scheme}://{parsed.netloc.decode('ascii')}{mount.rstrip('/')}/api/v1", root


def _api_key() -> str:
    key = os.environ.get(KEY_VARIABLE, "").strip()
    # The HTTP library would quote an illegal key in its error.
    if not re.fullmatch(r"[!-~]*", key):
        raise InputError(f"{KEY_VARIABLE} holds a space or another character that no API key has.")
    return key


def _client(base: str, key: str) -> httpx.Client:
    return httpx.Client(
        headers={"authorization": f"Apikey {key}"} if key else {},
        timeout=httpx.Timeout(60, connect=5),
        # With no idle connections there is nothing to close, and lazy arrays can outlive their store.
        limits=httpx.Limits(max_keepalive_connections=0),
        # A proxy named in the environment is for other computers.
        trust_env=httpx.URL(base).host not in ("localhost", "127.0.0.1", "::1"),
    )
