"""The commands about an EPICS rig: ``check`` tests a real one, and ``ioc`` serves a simulated one."""

import logging
import re
import time
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from pkgutil import iter_modules
from typing import Annotated, Any

import typer

from ...errors import DeviceError, InputError
from ..terminal import note, result, result_json


def check(
    instrument: Annotated[str, typer.Option(metavar="FILE", help="An instrument file.")],
    records: Annotated[
        bool, typer.Option("--records", help="Also name every record that was found.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Connect to a rig, and list what was found and what is missing. Nothing is written or moved."""
    from ...sim import SIMULATED

    if instrument in SIMULATED and not Path(instrument).exists():
        if as_json:
            result_json([])
        else:
            result(f"{instrument} is built in and has no connections to check.")
        return

    from ...devices.epics.record_check import check_records

    addresses, devices = check_records(instrument)
    if as_json:
        result_json([asdict(findings) for findings in devices])
    for findings in () if as_json else devices:
        total = len(findings.found) + len(findings.missing)
        count = f" {len(findings.found)} of {total} records found" if total else ""
        result(f"{findings.device}:{count}")
        labelled = {"": findings.state, "found    ": findings.found if records else []}
        labelled |= {"missing  ": findings.missing, "problem  ": findings.problems}
        for label, lines in labelled.items():
            for line in lines:
                result(f"  {label}{line}")
    if lacking := [findings.device for findings in devices if findings.missing]:
        raise DeviceError(
            f"Records of {', '.join(lacking)} did not answer. Are their IOCs running at {addresses}, "
            "and are the prefixes right?"
        )
    if troubled := [findings.device for findings in devices if findings.problems]:
        raise DeviceError(f"Mend the problems of {', '.join(troubled)} before a scan.")
    if not as_json:
        result("Everything is there.")


# Listed from the folder, since importing the simulator would slow every command's start.
_DRIVERS = [module.name for module in iter_modules([str(Path(__file__).parents[2] / "sim/ioc/cameras")])]
Driver = StrEnum("Driver", _DRIVERS)  # type: ignore[misc]
ApertureKind = StrEnum("ApertureKind", ["iris", "slit", "2slit", "mask", "fixed"])


def ioc(
    driver: Annotated[Driver, typer.Option(case_sensitive=False, help="The camera driver to imitate.")],
    write_instrument: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to write the instrument file that reaches this IOC.")
    ],
    spectrometer: Annotated[
        bool, typer.Option("--spectrometer", help="Add a spectrometer: LightField's own, or a Shamrock.")
    ] = False,
    aperture: Annotated[
        ApertureKind | None,
        typer.Option(
            case_sensitive=False, help="The kind of aperture. Default: an iris; with a spectrometer, a slit."
        ),
    ] = None,
    laser: Annotated[
        str | None,
        typer.Option(
            metavar="RATE",
            help="The laser's rate, such as 10Hz. A pulse is lost if the camera is not ready for it. "
            "Default: it fires when the camera waits.",
        ),
    ] = None,
    extras: Annotated[
        bool,
        typer.Option("--extras", help="Add a sample stage, a laser shutter, and energy and pressure meters."),
    ] = False,
    table: Annotated[
        bool,
        typer.Option("--table", help="Put the plume on a sample, with blur and defocus left to calibrate."),
    ] = False,
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="The port on 127.0.0.1. Default: any free one.")
    ] = 0,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="The simulation's random seed.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace a file that this command did not write.")
    ] = False,
) -> None:
    """Serve the simulated plume over Channel Access, on this computer only, until Ctrl-C."""
    from ...sim.ioc.rig import HEADING, SimulatedIOC
    from ...units import parse_quantity

    path = write_instrument
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise InputError(f"{path} cannot be written: it must be a file in a folder that exists.")
    if path.exists() and not force:
        with path.open("rb") as file:
            first_line = file.readline(200)
        if first_line and first_line.strip() != HEADING.strip().encode():
            raise InputError(
                f"{path} exists, and may describe a real rig. Choose another name, or give --force."
            )

    parts: dict[str, Any] = {
        "aperture": aperture,
        "spectrometer": spectrometer,
        "extras": extras,
        "table": table,
    }
    if laser is not None:
        parts["laser"] = parse_quantity(re.sub("(?i)hz", "Hz", laser), "Hz", kind="rate", example="10Hz")
    # Its remarks on load would only alarm.
    logging.getLogger("caproto").setLevel(logging.ERROR)
    try:
        with SimulatedIOC(driver, port=port, seed=seed, folder=f"{path}.frames", **parts) as ioc:
            # The file appears whole, and only once the IOC answers, so a script can wait for it.
            partial = path.with_name(f".{path.name}.{ioc.server.port}")
            partial.write_text(ioc.instrument_file(), encoding="utf-8")
            partial.replace(path)
            result(f"Serving a simulated {driver} rig at {ioc.address}.")
            note(f"In another terminal: libs-bluesky scan --instrument {path}\nCtrl-C stops the IOC.")
            while ioc.server.running:
                time.sleep(0.2)
        raise DeviceError("The IOC stopped by itself.")
    except KeyboardInterrupt:
        note("The IOC has stopped.")
