"""One cache for all operators, bounded by the memory they hold."""

from collections.abc import Callable, Sequence
from threading import Condition
from typing import Any, TypeVar, cast

from cachetools import LRUCache, cached
from cachetools.keys import hashkey

from ...numerics.threads import in_parallel

CACHE_BYTES = 384 * 2**20
_ENTRY_BYTES = 2**16

Builder = TypeVar("Builder", bound=Callable[..., Any])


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
    missing = [arguments for arguments in wanted if build.cache_key(*arguments) not in operators]
    built = dict(zip(missing, in_parallel(lambda arguments: build(*arguments), missing), strict=True))
    return [built.get(arguments) or build(*arguments) for arguments in wanted]
