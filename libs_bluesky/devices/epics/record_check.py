"""Finds out what a rig's records say, and what is missing, without writing to any."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ...errors import DeviceError, LibsError
from ...formats.sources import PathLike
from ...units import format_time
from ..instrument import Instrument
from ..sample_stage import Raster
from .build import building
from .ca import Record
from .transfers import MOST_UNSEEN

Probe = Callable[[], object]
"""Returns a line of the device's state if it has one, or raises for a problem."""


@dataclass
class Findings:
    """What one device showed. ``problems`` would stop a scan."""

    device: str
    found: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    state: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def check_records(path: PathLike) -> tuple[str, list[Findings]]:
    """Return where the records were searched for, and the findings for each device."""
    with building(path) as (instrument, connection), instrument:
        connection.read_only = True
        missing = set(connection.missing())
        probes = dict(_probes(instrument))
        devices = {name: Findings(name) for name in probes}
        for record in connection.records.values():
            findings = devices[record.owner]
            if record in missing:
                findings.missing.append(record.name)
            elif record.connected:
                findings.found.append(record.name)
                _run([partial(_check_record, record)], findings)
        for name, findings in devices.items():
            needs_camera = instrument.spectrometer is not None and name == instrument.spectrometer.name
            if not (findings.missing or (needs_camera and devices[instrument.iccd.name].missing)):
                _run(probes[name], findings)
        return connection.search_list, list(devices.values())


def _check_record(record: Record) -> None:
    if record.written and not record.writable():
        raise record.error("cannot be written from this computer")
    record.trusted(record.read(count=1))


def _run(probes: list[Probe], findings: Findings) -> None:
    for probe in probes:
        try:
            if isinstance(line := probe(), str):
                findings.state.append(line)
        except LibsError as error:
            problem = str(error).removeprefix(f"{findings.device}: ")
            if problem not in findings.problems:
                findings.problems.append(problem)


def _probes(instrument: Instrument) -> Iterator[tuple[str, list[Probe]]]:
    iccd: Any = instrument.iccd
    states = [partial(state, iccd) for state in (_camera, _flat, _frames, _throttle)]
    yield iccd.name, [*states, *iccd.driver.checks()]
    yield iccd.gate.name, [lambda: _gate(iccd), *iccd.gate.checks()]
    if aperture := instrument.aperture:
        motors = [motor for each in getattr(aperture, "positioners", {}).values() for motor in each.motors]
        modes = [motor.check_mode for motor in motors]
        yield aperture.name, [lambda: _aperture(aperture), lambda: _light(aperture), *modes]
    if spectrometer := instrument.spectrometer:
        yield spectrometer.name, [lambda: _spectrometer(spectrometer), lambda: _wavelengths(spectrometer)]
    if stage := instrument.sample_stage:
        axes = [partial(_axis, *each) for each in zip(stage.motors, stage.area, strict=True)]
        yield stage.name, [*axes, lambda: _spots(stage), *(axis.motor.check_mode for axis in stage.motors)]
    if height := instrument.slit_height:
        yield "height", [lambda: f"{height.position:g} mm above the sample", height.motor.motor.check_mode]
    if shutter := instrument.shutter:
        yield shutter.name, [shutter.signal.check_choices, shutter.signal.state]
    for meter in instrument.records:
        yield meter.name, [meter.state]


def _camera(iccd: Any) -> str:
    readout, records = iccd.readout, iccd.driver.records
    return (
        f"{records['Model_RBV'].get()}, {records['DetectorState_RBV'].text()}; frames of "
        f"{readout.shape[0]} x {readout.shape[1]} {iccd.driver.frame_dtype()}, binned {readout.binning[0]} x "
        f"{readout.binning[1]}; {iccd.camera_setup.pixel_size * 1000:.4g} µm a column at the plume"
    )


def _flat(iccd: Any) -> str | None:
    return None if iccd.flat.get() is None else "the flat field fits"


def _frames(iccd: Any) -> str:
    if iccd.driver.files is None:
        return "single frames, which lose laser pulses; [camera.hdf5] would allow bursts"
    if iccd.driver.files.can_be_read_while_written():
        return f"bursts, through {iccd.driver.files.folder}"
    return f"bursts of only {MOST_UNSEEN} frames, for want of SWMR, through {iccd.driver.files.folder}"


def _throttle(iccd: Any) -> str | None:
    rate = iccd.driver.plugin.byte_rate()
    return (
        f"the image plugin's MaxByteRate of {rate:g} drops frames, so a scan sets it to 0" if rate else None
    )


def _gate(iccd: Any) -> str:
    delay, width = iccd.gate.delay.get(), iccd.gate.width.get()
    remark = " (above the limit, so a scan must set it)" if width > iccd.limits.max_gate_width else ""
    times = "its channels count from other references, which a scan sets"
    if not math.isnan(delay + width):
        times = f"delay {format_time(delay)}, width {format_time(width)}{remark}"
    return times + (
        "; as its IOC last asked, whatever the front panel says" if iccd.gate_table.prefix else ""
    )


def _aperture(aperture: Any) -> str:
    axes = getattr(aperture, "axes", ())
    positions = [f"{axis} {getattr(aperture, axis).get():g} mm" for axis in axes]
    if positions:
        return ", ".join(positions)
    return f"fixed, {type(aperture.shape).__name__.lower()}" if aperture.shape else "parallel rays"


def _light(aperture: Any) -> str | None:
    shape = aperture.geometry_at() if hasattr(aperture, "axes") else aperture.shape
    return f"throughput {shape.throughput:.4g} sr" if shape else None


def _spectrometer(spectrometer: Any) -> str:
    slit = spectrometer.slit_width.get()
    return (
        f"grating {spectrometer.grating.get()} at {spectrometer.center_wavelength.get():g} nm, "
        f"slit {'unknown' if math.isnan(slit) else f'{slit * 1000:g} µm'}"
    )


def _wavelengths(spectrometer: Any) -> str:
    wavelengths, width = spectrometer.wavelengths.get(), spectrometer.instrument_width.get()
    return (
        f"{wavelengths[0]:.2f} to {wavelengths[-1]:.2f} nm, "
        f"instrument width {'unknown' if math.isnan(width) else f'{width:g} nm'}"
    )


def _axis(axis: Any, ends: tuple[float, float]) -> str:
    low, high = axis.positioner.limits()
    if not low <= min(ends) <= max(ends) <= high:
        raise DeviceError(
            f"The area, {ends[0]:g} to {ends[1]:g} mm, lies beyond the soft limits of {axis.prefix}, "
            f"{low:g} to {high:g} mm."
        )
    return f"{axis.prefix} at {axis.positioner.position():g} mm"


def _spots(stage: Any) -> str:
    spots = Raster(stage.area, stage.pitch).spots
    return f"{spots} spots of {stage.shots_per_spot} shots"
