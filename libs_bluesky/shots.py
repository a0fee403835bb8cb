"""Repeated shots: their averages, and which to keep."""

from .results.repeats import combine_repeats, keep_shots

__all__ = ["combine_repeats", "keep_shots"]
