from typing import Annotated

import typer

from ...errors import InputError
from ..options import ApertureOptions, NoViewOption, OpticsOptions, ReconstructionOptions, StoreOption
from ..options.diagnostics import DiagnosticsOptions
from ..options.run_settings import RunOptions, run_settings
from ..terminal import note, warn


def command(
    solver: ReconstructionOptions,
    records: RunOptions,
    optics: OpticsOptions,
    aperture: ApertureOptions,
    plasma: DiagnosticsOptions,
    address: Annotated[
        str, typer.Argument(metavar="[HOST:]PORT", help="Of 'scan --publish', or a 0MQ proxy's output.")
    ] = "5578",
    prefix: Annotated[str, typer.Option(metavar="TEXT", help="Of the RunEngine to follow on a proxy.")] = "",
    runs: Annotated[int | None, typer.Option(metavar="N", min=1, help="End after this many runs.")] = None,
    store: StoreOption = None,
    no_view: NoViewOption = False,
) -> None:
    """Store and reconstruct the runs on a RunEngine's 0MQ feed, until Ctrl-C."""
    from ...pipeline.feed import Receiver
    from ...pipeline.follower import Follower
    from ...pipeline.recorder import Recorder
    from ...processing.settings import Settings
    from ...store import open_store
    from ..watching import POLL_SECONDS, Watch

    settings = Settings.of(**run_settings(solver, records, optics, aperture, plasma))
    with (
        Receiver(address, prefix=prefix) as feed,
        open_store(store) as opened,
        Watch(opened, view=not no_view) as watch,
    ):
        recorder = Recorder(opened, settings)
        for subscriber in watch.subscribers:
            recorder.subscribe(subscriber)
        follower = Follower(recorder)
        note(f"Following {feed.address} into {opened.location}.")
        last_problem = ""
        try:
            while runs is None or follower.finished < runs:
                try:
                    if received := feed.receive(POLL_SECONDS):
                        follower(*received)
                except InputError as problem:
                    if str(problem) != last_problem:
                        warn(last_problem := str(problem))
            watch.wait_for(recorder.wait)
        finally:
            follower.end("The follower was stopped.")
            recorder.cancel()
