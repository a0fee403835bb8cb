"""Finds runs by what people type."""

import logging
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from fnmatch import fnmatchcase
from numbers import Integral, Real
from typing import Any

from ..errors import InputError
from ..results.run import source_name
from ..schema import metadata_of
from .journal.summary import RunSummary

logger = logging.getLogger(__name__)

Moment = str | float | date | datetime


def find_run(
    run: Any,
    scans: Sequence[RunSummary],
    where: str,
    derived: Callable[[], Sequence[RunSummary]] = list,
) -> RunSummary:
    """Return the run named by a uid, the beginning of one, a scan id, or a count from the end."""
    if hasattr(run, "start"):
        run = run.start["uid"]
    if isinstance(run, bool) or not isinstance(run, str | Integral) or not str(run).strip():
        raise InputError(f"{run!r} does not name a run. Give a scan id, a uid or its beginning, or -1.")
    text = str(run).strip()
    held = {0: "no runs", 1: "one run"}.get(len(scans), f"{len(scans)} runs")
    if re.fullmatch(r"-[0-9]{1,18}", text):
        if 0 < -int(text) <= len(scans):
            return scans[int(text)]
        raise InputError(f"There is no run {text}: {where} holds {held}.")
    for scan in reversed(scans):
        if scan.uid == text or (text.isdigit() and str(scan.scan_id) == text):
            return scan
    # A mistyped scan id must not pick a run whose uid happens to begin with those digits.
    if not text.isdigit() or (isinstance(run, str) and len(text) >= 6):
        for candidates in (lambda: scans, derived):
            matches = [match for match in candidates() if match.uid.lower().startswith(text.lower())]
            if len(matches) > 1:
                some = ", ".join(match.uid for match in matches[:3])
                raise InputError(
                    f"{text!r} begins the uids of {len(matches)} runs ({some}). Give more of it."
                )
            if matches:
                return matches[0]
    raise InputError(
        f"There is no run {text!r} in {where}, which holds {held}. `libs-bluesky runs` lists them."
    )


def run_filter(
    since: Moment | None, until: Moment | None, sample: str | None, plan: str | None
) -> Callable[[RunSummary], bool]:
    first = -float("inf") if since is None else _unix_time(since, end_of_day=False)
    last = float("inf") if until is None else _unix_time(until, end_of_day=True)
    if first >= last:
        raise InputError(f"No time lies after {since} and before {until}.")
    return lambda run: first <= run.time < last and _matches(sample, run.sample) and _matches(plan, run.plan)


def runs_where(runs: Sequence[RunSummary], conditions: Sequence[str]) -> list[RunSummary]:
    """Return the runs whose metadata meets all ``conditions``.

    Each is ``KEY=VALUE``, with the wildcards ``*`` and ``?``, or ``KEY=LOW:HIGH`` for numbers, where one end may
    be left open. The key ``file`` is the name of an imported file or folder.
    """
    facts = [{"file": source_name(run.start), "sample": run.sample} | metadata_of(run.start) for run in runs]
    kept = set(range(len(runs)))
    for condition in conditions:
        key, equals, wanted = (part.strip() for part in condition.partition("="))
        if not (key and equals) or key.endswith(("<", ">", "!")):
            raise InputError(
                f"`where=` takes KEY=VALUE or KEY=LOW:HIGH, like energy=20:50, not {condition!r}."
            )
        values = {place: each[key] for place, each in enumerate(facts) if key in each}
        kept &= (meeting := {place for place, value in values.items() if _meets(value, wanted)})
        if runs and not values:
            known = dict.fromkeys(name for each in facts for name in each)
            logger.warning("No run has the metadata key %r. They have: %s.", key, ", ".join(known))
        elif runs and not meeting:
            listed = ", ".join(dict.fromkeys(map(str, values.values())))
            logger.warning("No run has %s=%s. Its values are: %.300s.", key, wanted, listed)
    return [runs[place] for place in sorted(kept)]


def _meets(value: Any, wanted: str) -> bool:
    if isinstance(value, Real) and not isinstance(value, bool):
        low, colon, high = wanted.partition(":")
        with suppress(ValueError):
            return (
                float(low or "-inf") <= float(value) <= float(high or "inf") if colon else float(low) == value
            )
    return _matches(wanted, str(value))


def _matches(pattern: str | None, text: str) -> bool:
    if pattern is None:
        return True
    # Brackets are common in the names of samples, as in Si[111], so they are not wildcards.
    return fnmatchcase(text.casefold(), str(pattern).casefold().replace("[", "[[]"))


def _unix_time(moment: Moment, *, end_of_day: bool) -> float:
    if isinstance(moment, Real):
        return float(moment)
    try:
        if isinstance(moment, str):
            text = moment.strip()
            moment = date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text)
        if isinstance(moment, datetime):
            return moment.timestamp()
        if isinstance(moment, date):
            return (datetime(moment.year, moment.month, moment.day) + timedelta(days=end_of_day)).timestamp()
    except (ValueError, OverflowError, OSError):
        pass
    raise InputError(f"{str(moment)!r} is not a date; write it like 2026-03-14 or 2026-03-14T15:30.")
