"""The commands that look after stored runs: ``runs``, ``show`` and ``sync``."""

import math
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..options import JsonOption, RunArgument, Search, StoreOption
from ..terminal import note, result, result_json, result_table

if TYPE_CHECKING:
    from ...results.words import Assumption
    from ...store import RunSummary
    from ...store.journal.run import Columns

_MOST_KEYS = 8
# Shown in the heading, or of use only to programs.
_UNLISTED = {"uid", "time", "scan_id", "plan_name", "sample", "hints", "plan_type", "plan_args", "versions"}


From = Annotated[
    str | None,
    typer.Option(
        "--from",
        metavar="SOURCE",
        help="Read runs from elsewhere: a Tiled URL, a folder or file of msgpack or JSONL "
        "documents, or the name of a databroker catalog.",
    ),
]


def list_runs(
    search: Search, as_json: JsonOption = False, store: StoreOption = None, source: From = None
) -> None:
    """List the stored scans, or those of another catalog, oldest first, with their metadata."""
    from ...store.core import locate, open_existing

    runs = []
    if source is not None:
        from ...pipeline.sources import open_source

        found = open_source(source)
        runs = search.among(found.search)
        if not runs and not as_json:
            note(f"No runs found in {found.location}.")
    elif isinstance(location := locate(store), Path) and not location.exists():
        note(f"There is no store at {location} yet.")
    else:
        with open_existing(location) as opened:
            runs = search.among(opened.runs)
        if not runs and not as_json:
            note(f"No runs found in {opened.location}.")
    if as_json:
        result_json([run.to_dict() | {"file": _file(run), "metadata": _metadata(run)} for run in runs])
    elif runs:
        _print_runs(runs)


def _local_time(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time).isoformat(" ", "seconds")


def _file(run: "RunSummary") -> str | None:
    from ...results.run import source_name

    return source_name(run.start) or None


def _metadata(run: "RunSummary") -> dict[str, Any]:
    from ...schema import metadata_of

    return metadata_of(run.start)


def _print_runs(runs: "list[RunSummary]") -> None:
    """Print a line for each run, with a column for each key of the metadata."""
    noted = [{"file": _file(run)} | _metadata(run) for run in runs]
    present = dict.fromkeys(key for each in noted for key in each if each[key] is not None)
    keys = [key for key in present if key not in ("sample", "sample.name")]
    if len(keys) > _MOST_KEYS:
        # Those that tell the runs apart come first.
        keys.sort(key=lambda key: len({each.get(key) for each in noted}) == 1)
        note(f"Not shown, but in --json: {', '.join(keys[_MOST_KEYS:])}.")
    keys = keys[:_MOST_KEYS]
    rows = []
    for run, each in zip(runs, noted, strict=True):
        scan_id = "-" if run.scan_id is None else run.scan_id
        values = ["-" if each.get(key) is None else f"{each[key]!s:.60}" for key in keys]
        rows.append(
            [
                scan_id,
                run.uid[:8],
                _local_time(run.time),
                run.plan,
                run.frames,
                run.status,
                run.sample,
                *values,
            ]
        )
    result_table(rows, ["scan", "uid", "started", "plan", "frames", "status", "sample", *keys])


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
            listed = [
                one.to_dict()
                | {"settings": one.start.get("settings")}
                | {
                    "assumptions": {
                        name: state for name, state, _ in _assumptions(one, streams_of(opened, one))
                    }
                }
                for one in derived
            ]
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
        if one := summary if RAW_UID in summary.start else latest_whole(derived):
            _section(f"Assumptions of {one.uid[:8]}", list(_assumptions(one, streams_of(opened, one))))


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


def _section(title: str, rows: list[tuple[Any, ...]]) -> None:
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
    flags = Counter(flag for cell in cells for flag in str(cell or "").split(",") if flag)
    flagged = ", ".join(f"{flag} in {count}" for flag, count in flags.most_common())
    return run.uid[:8], _local_time(run.time), f"{run.frames} frames", run.status, flagged or "no flags"


def sync(store: StoreOption = None) -> None:
    """Send unsent runs to a Tiled server, or bring a folder's catalog wholly up to date."""
    from ...store.core import sync_store

    result(f"{sync_store(store)} is up to date.")
