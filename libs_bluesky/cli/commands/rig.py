"""The commands about an EPICS rig: ``check`` tests a real one, and ``ioc`` serves a simulated one."""

import logging
import re
import time
from dataclasses import asdict
from pathlib import Path
from pkgutil import iter_modules
from typing import Annotated, Any, Literal

from pydantic import Field

from ...errors import DeviceError, InputError
from ...options.values import Model, Option, Switch, Text, Whole
from ...units import parse_quantity
from ..options import JsonOption
from ..terminal import note, result, result_json


class _Check(Model):
    instrument: Annotated[str, Option(metavar="FILE")]
    """The instrument file."""
    records: Switch = False
    """Also name every record that was found."""


def check(options: _Check, as_json: JsonOption = False) -> None:
    """Connect to a rig, and list what was found and what is missing. Nothing is written or moved."""
    from ...sim import SIMULATED

    instrument = options.instrument
    if instrument in SIMULATED and not Path(instrument).exists():
        if as_json:
            result_json([])
        else:
            result(f"{instrument} is built in and has no connections to check.")
        return

    from ...devices.epics.build import check_records

    addresses, devices = check_records(instrument)
    if as_json:
        result_json([asdict(findings) for findings in devices])
    for findings in () if as_json else devices:
        total = len(findings.found) + len(findings.missing)
        count = f" {len(findings.found)} of {total} records found" if total else ""
        result(f"{findings.device}:{count}")
        labelled = {"": findings.state, "found    ": findings.found if options.records else []}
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


def _rate(text: str) -> float:
    return parse_quantity(re.sub("(?i)hz", "Hz", text), "Hz", kind="rate", example="10Hz")


# Listed from the folder, since importing the simulator would slow every command's start.
_DRIVERS = [module.name for module in iter_modules([str(Path(__file__).parents[2] / "sim/ioc/cameras")])]
_Driver: Any = Literal[*_DRIVERS]


class _Ioc(Model):
    driver: _Driver
    """The camera driver to imitate."""
    write_instrument: Path
    """Where to write the instrument file for this IOC."""
    spectrometer: Switch = False
    """Add a spectrometer: LightField's own, or a Shamrock."""
    aperture: Literal["iris", "slit", "2slit", "mask", "fixed"] | None = None
    """The kind of aperture. Default: an iris; with a spectrometer, a slit."""
    laser: Annotated[float | None, Text("RATE", _rate)] = None
    """The laser's rate, such as 10Hz. A pulse is lost if the camera is not ready for it. Default: the laser fires
    whenever the camera is ready."""
    extras: Switch = False
    """Add a sample stage, a laser shutter, and energy and pressure meters."""
    table: Switch = False
    """Put the plume on a sample, and add a blur and a defocus for you to calibrate."""
    port: Annotated[Whole, Field(ge=0, le=65535)] = 0
    """The port on 127.0.0.1. Default: any free one."""
    seed: Annotated[Whole | None, Field(ge=0)] = None
    """The simulation's random seed."""
    force: Switch = False
    """Replace the instrument file, even if this command did not write it."""


def ioc(options: _Ioc) -> None:
    """Serve the simulated plume over Channel Access, on this computer only, until Ctrl-C."""
    from ...sim.ioc.rig import HEADING, SimulatedIOC

    path = options.write_instrument
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise InputError(f"{path} cannot be written: it must be a file in a folder that exists.")
    if path.exists() and not options.force:
        with path.open("rb") as file:
            first_line = file.readline(200)
        if first_line and first_line.strip() != HEADING.strip().encode():
            raise InputError(
                f"{path} exists, and may describe a real rig. Choose another name, or give --force."
            )

    parts = options.model_dump(exclude={"driver", "write_instrument", "force"})
    # Its remarks on load would only alarm.
    logging.getLogger("caproto").setLevel(logging.ERROR)
    try:
        with SimulatedIOC(options.driver, folder=f"{path}.frames", **parts) as ioc:
            # The file appears whole, and only once the IOC answers, so a script can wait for it.
            partial = path.with_name(f".{path.name}.{ioc.server.port}")
            partial.write_text(ioc.instrument_file(), encoding="utf-8")
            partial.replace(path)
            result(f"Serving a simulated {options.driver} rig at {ioc.address}.")
            note(f"In another terminal: libs-bluesky scan --instrument {path}\nCtrl-C stops the IOC.")
            while ioc.server.running:
                time.sleep(0.2)
        raise DeviceError("The IOC stopped by itself.")
    except KeyboardInterrupt:
        note("The IOC has stopped.")
