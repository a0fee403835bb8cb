"""The nearest that strict JSON, Tiled and SQL can hold of any value."""

import math
from typing import Any

import numpy as np


def plain_json(value: Any) -> Any:
    """Return ``value`` as strict JSON can hold it. What it cannot, such as NaN, becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {plain_text(key): plain_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set):
        return [plain_json(item) for item in value]
    if value is None or (isinstance(value, int) and -(2**63) <= value < 2**63):
        return value
    return value if isinstance(value, float) and math.isfinite(value) else plain_text(value)


def plain_text(value: Any) -> str:
    """Spell out what UTF-8 and PostgreSQL refuse: lone surrogates and NUL."""
    return str(value).encode("utf-8", "backslashreplace").decode("utf-8").replace("\0", "\\x00")
