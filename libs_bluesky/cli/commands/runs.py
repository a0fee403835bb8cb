"""The commands that look after stored runs: ``runs``, ``show`` and ``sync``."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...flags import split_flags
from ..options import JsonOption, RunArgument, Search, StoreOption
from ..terminal import note, result, result_json, result_table

if TYPE_CHECKING:
    from ...results.words import Assumption
    from ...store import RunSummary
    from ...store.journal.run import Columns

_COLUMNS, _MOST_KEYS = ("scan", "uid", "started", "plan", "frames", "status", "sample"), 8
# Shown in the heading, or of use only to programs.
_UNLISTED = {"uid", "time", "scan_id", "plan_name", "sample", "hints", "plan_type", "plan_args", "versions"}


_SOURCES = (
    "Read the runs from a Tiled URL, a folder or file of msgpack or JSONL documents, or a databroker catalog."
)
From = Annotated[str | None, typer.Option("--from", metavar="SOURCE", help=_SOURCES)]


def list_runs(
    search: Search, as_json: JsonOption = False, store: StoreOption = None, source: From = None
) -> None:
    """List the stored scans, or those of another catalog, oldest first, with their metadata."""
    from ...results.run import source_name
    from ...schema import metadata_of

    runs = _find(search, store, source)
    noted: list[Any] = [
        {"file": source_name(run.start) or None, "metadata": metadata_of(run.start)} for run in runs
    ]
    if as_json:
        result_json([run.to_dict() | each for run, each in zip(runs, noted, strict=True)])
    elif runs:
        _print_runs(runs, [{"file": each["file"], **each["metadata"]} for each in noted])


def _find(search: Search, store: str | None, source: str | None) -> "list[RunSummary]":
    from ...store.core import locate, open_existing

    if source is not None:
        from ...pipeline.sources import open_source

        place: Any = open_source(source)
        runs = search.among(place.search)
    elif isinstance(location := locate(store), Path) and not location.exists():
        note(f"There is no store at {location} yet.")
        return []
    else:
        with open_existing(location) as place:
            runs = search.among(place.runs)
    if not runs:
        note(f"No runs found in {place.location}.")
    return runs


def _local_time(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time).isoformat(" ", "seconds")


def _print_runs(runs: "list[RunSummary]", noted: list[dict[str, Any]]) -> None:
    """Print a line for each run, with a column for each key of what was ``noted`` about the runs."""
    present = dict.fromkeys(key for each in noted for key in each if each[key] is not None)
    keys = [key for key in present if key not in ("sample", "sample.name")]
    if len(keys) > _MOST_KEYS:
        # Those that tell the runs apart come first.
        keys.sort(key=lambda key: len({each.get(key) for each in noted}) == 1)
        note(f"Not shown, but in --json: {', '.join(keys[_MOST_KEYS:])}.")
    keys = keys[:_MOST_KEYS]
    rows = []
    for run, each in zip(runs, noted, strict=True):
        known = dict(_heading(run)) | {"uid": run.uid[:8], "status": run.status}
        values = ["-" if each.get(key) is None else f"{each[key]!s:.60}" for key in keys]
        rows.append([*(known[name] for name in _COLUMNS), *values])
    result_table(rows, [*_COLUMNS, *keys])


def show(run: RunArgument, as_json: JsonOption = False, store: StoreOption = None) -> None:
    """Show a run: its metadata, what it recorded, its reconstructions, and what the latest of them assumes."""
    from ...schema import RAW_UID
    from ...store.core import open_existing, streams_of
    from ...store.journal.summary import latest_whole

    with open_existing(store) as opened:
        summary = opened.summary(run)
        derived = opened.reconstructions(summary)
        if as_json:
            documents = {"events": summary.events, "start": summary.start, "stop": summary.stop}
            listed = []
            for one in derived:
                states = {name: state for name, state, _ in _assumptions(one, streams_of(opened, one))}
                listed.append(one.to_dict() | {"settings": one.start.get("settings"), "assumptions": states})
            result_json(summary.to_dict() | documents | {"reconstructions": listed})
            return
        result_table(_heading(summary))
        _section("Metadata", [(key, value) for key, value in summary.start.items() if key not in _UNLISTED])
        for name, stream in streams_of(opened, summary).items():
            fields = [
                (key, _describe(stream.data[key], stream.data_keys.get(key, {}))) for key in stream.data
            ]
            _section(f"Stream {name}: {len(stream.times)} events", fields)
        _section("Reconstructions", [_reconstruction(one, streams_of(opened, one)) for one in derived])
        # Of the reconstruction that export and report would take.
        if used := summary if RAW_UID in summary.start else latest_whole(derived):
            _section(f"Assumptions of {used.uid[:8]}", _assumptions(used, streams_of(opened, used)))


def _assumptions(run: "RunSummary", streams: "dict[str, Columns]") -> "list[Assumption]":
    from ...results.words import assumptions
    from ...schema import CameraSetup

    # If the shots were only stacked, they have no results of their own.
    solved = [each.data for each in streams.values() if "emissivity" in each.data]
    camera = CameraSetup.model_validate_json(run.start.get("camera", "{}"))
    return assumptions(camera, solved[0]) if solved else []


def _heading(run: "RunSummary") -> list[tuple[str, object]]:
    reason = (run.stop or {}).get("reason")
    return [
        ("scan", "-" if run.scan_id is None else run.scan_id),
        ("uid", run.uid),
        ("started", _local_time(run.time)),
        ("plan", run.plan),
        ("sample", run.sample),
        ("frames", run.frames),
        ("status", f"{run.status} ({reason})" if reason else run.status),
    ]


def _section(title: str, rows: Sequence[tuple[Any, ...]]) -> None:
    if rows:
        result(f"\n{title}")
        result_table((f"  {first}", *rest) for first, *rest in rows)


def _describe(values: list[Any], spec: dict[str, Any]) -> str:
    """Sum up a field: the shape of its arrays, the range of its numbers, or its few values."""
    from ...store.journal.codec import ArrayRef

    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        known = [value for value in values if not math.isnan(value)]
        ends = dict.fromkeys(f"{end:.7g}" for end in (min(known), max(known))) if known else None
        return f"{' to '.join(ends)} {spec.get('units') or ''}" if ends else "unknown"

    def text(value: Any) -> str:
        if isinstance(value, ArrayRef):
            return f"{' x '.join(map(str, value.shape))} {value.type_name}"
        return str(value) if len(str(value)) <= 200 else f"{str(value)[:200]}..."

    distinct = list(dict.fromkeys(map(text, values)))
    return "; ".join(distinct) if len(distinct) <= 3 else f"{len(distinct)} different values"


def _reconstruction(run: "RunSummary", streams: "dict[str, Columns]") -> tuple[object, ...]:
    cells = streams["primary"].data.get("flags", []) if "primary" in streams else []
    flags = Counter(flag for cell in cells for flag in split_flags(cell or ""))
    flagged = ", ".join(f"{flag} in {count}" for flag, count in flags.most_common())
    return run.uid[:8], _local_time(run.time), f"{run.frames} frames", run.status, flagged or "no flags"


def sync(store: StoreOption = None) -> None:
    """Send the runs that a Tiled server still lacks. For a store in a folder, update its catalog."""
    from ...store.core import sync_store

    result(f"{sync_store(store)} is up to date.")
