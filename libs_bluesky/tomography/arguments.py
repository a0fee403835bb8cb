"""Checks of a caller's number, each given the value and what to call it."""

from functools import partial

from ..options.values import Number, Positive, check

finite = partial(check, Number)
positive = partial(check, Positive)
