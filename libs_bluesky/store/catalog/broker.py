"""databroker on a Tiled container."""

from typing import Any

import databroker
from databroker.utils import wrap_in_deprecated_doct

from .as_given import restore


def make_broker(container: Any) -> databroker.Broker:
    broker = databroker.Broker(container)
    broker.prepare_hook = _prepare
    return broker


def _prepare(name: str, doc: Any) -> Any:
    return wrap_in_deprecated_doct(name, restore(name, doc))
