"""The nearest that strict JSON, Tiled and SQL can hold of any value.

Tiled would alter some metadata, such as NaN and very large integers. It gets the nearest plain JSON, which is what
searches see. If that differs from the document, an exact copy goes along under one more key, and the store's broker
shows the copy.
"""

import math
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from .journal import codec
from .journal.codec import Document


def map_json(value: Any, *, key: Callable[[Any], Any] = str, leaf: Callable[[Any], Any] = copy) -> Any:
    """Return nested dictionaries and lists with each ``key`` and each ``leaf`` converted."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key(name): map_json(item, key=key, leaf=leaf) for name, item in value.items()}
    if isinstance(value, list | tuple | set):
        return [map_json(item, key=key, leaf=leaf) for item in value]
    return leaf(value)


def plain_json(value: Any) -> Any:
    """Return ``value`` as strict JSON can hold it. What it cannot, such as NaN, becomes text."""
    return map_json(value, key=plain_text, leaf=_plain_scalar)


def _plain_scalar(value: Any) -> Any:
    if value is None or (isinstance(value, int) and -(2**63) <= value < 2**63):
        return value
    return value if isinstance(value, float) and math.isfinite(value) else plain_text(value)


def plain_text(value: Any) -> str:
    """Spell out what UTF-8 and PostgreSQL refuse: lone surrogates and NUL."""
    return str(value).encode("utf-8", "backslashreplace").decode("utf-8").replace("\0", "\\x00")


KEY = "_as_given"


def for_tiled(*docs: Document) -> Document:
    """Return the first document as plain JSON, with exact copies of any that need one."""
    exact = {doc["uid"]: doc for doc in docs if not _survives(doc)}
    return plain_json(docs[0]) | ({KEY: codec.dumps(exact)} if exact else {})


def _survives(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _survives(key) and _survives(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(_survives, value))
    if isinstance(value, int | float):
        # PostgreSQL gives larger floats back as integers.
        return abs(value) <= 2**53
    return value is None or (isinstance(value, str) and plain_json(value) == value)


def make_broker(container: Any) -> Any:
    """Return a databroker on a Tiled container, which shows the exact copies."""
    from databroker import Broker
    from databroker.utils import wrap_in_deprecated_doct

    broker = Broker(container)
    broker.prepare_hook = lambda name, doc: wrap_in_deprecated_doct(name, as_given(name, doc))
    return broker


def as_given(name: str, doc: Any) -> Any:
    """Return a document from Tiled as it was written."""
    if not doc or KEY not in doc:
        return doc
    plain = {key: value for key, value in doc.items() if key != KEY}
    exact = codec.loads(doc[KEY]).get(doc["uid"], plain)
    # The data keys must go on describing the catalog's own columns and arrays.
    return plain | {"configuration": exact.get("configuration", {})} if name == "descriptor" else exact
