"""Builds the devices that an instrument file describes, and checks their records without writing to any."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from pydantic import ValidationError

from ...calibration.stored import calibrations_in
from ...errors import DeviceError, InputError, LibsError
from ...formats.documents import flat_field
from ...formats.series import Selection, load_series
from ...formats.sources import PathLike, blaming
from ...lazy import CAMERAS, driver_class, driver_names
from ...units import format_time
from ..apertures import FixedAperture
from ..instrument import Instrument
from ..instrument_file.reading import RigOptics, optics_of, read_instrument_file
from ..instrument_file.sections import InstrumentFile
from ..interlock import IntensifierLimits, LaserShutter
from ..sample_stage import Raster, SampleStage, SlitHeight
from .area_detector import DRIVER_KEYS, AreaDetectorICCD
from .ca import Connection, Record
from .gates import DG645Gate
from .motors import EpicsIris, EpicsMask, EpicsSlit, StageMotor
from .signals import Meter, ShutterSignal
from .spectrometers import LightFieldSpectrometer, ShamrockSpectrometer
from .transfers import MOST_UNSEEN

_APERTURES = {"iris": EpicsIris, "slit": EpicsSlit, "mask": EpicsMask}


def load_instrument(path: PathLike) -> Instrument:
    """Connect to the rig that an instrument file describes. Nothing is written or moved.

    Parameters
    ----------
    path
        Of the TOML file.

    Returns
    -------
    Instrument
        Its ``close`` disconnects.

    Raises
    ------
    InputError
        If the file has a mistake.
    DeviceError
        If a record does not answer.

    Examples
    --------
    >>> rig = load_instrument("rig.toml")  # doctest: +SKIP
    >>> RE(gate_sweep(rig, [200, 500, 1000], width=20))  # doctest: +SKIP
    """
    with building(path) as (instrument, connection):
        if missing := connection.missing():
            raise DeviceError(
                f"{_list_missing(missing)} Are the IOCs running at {connection.search_list}, and are the "
                f"prefixes right? For the whole list: libs-bluesky check --instrument {path}"
            )
        return instrument


@contextmanager
def building(path: PathLike) -> Iterator[tuple[Instrument, Connection]]:
    """Yield the instrument, not yet connected. If anything fails, its connection is closed."""
    file = read_instrument_file(path)
    access = file.channel_access
    connection = Connection(access.addresses, access.timeout, repeater=access.repeater)
    try:
        with blaming(path):
            optics = optics_of(file, Path(path).parent)
            iccd = _camera(connection, file, optics, Path(path).parent)
            instrument = Instrument(
                iccd=iccd,
                aperture=_aperture(connection, file, optics),
                spectrometer=_spectrometer(connection, file, iccd),
                sample_stage=_sample_stage(connection, file.sample_stage) if file.sample_stage else None,
                slit_height=_slit_height(connection, file.height) if file.height else None,
                shutter=_shutter(connection, file.shutter) if file.shutter else None,
                records=tuple(Meter(connection, name, record) for name, record in file.records.items()),
                calibrations=calibrations_in(optics.calibrations),
                record_lag=file.camera.record_lag,
                name=file.name or Path(path).stem,
                **file.sweep.given(),
            )
        yield instrument, connection
    except BaseException:
        connection.close()
        raise


def _list_missing(records: list[Record]) -> str:
    names = defaultdict(list)
    for record in records:
        names[record.owner].append(record.name)
    return " ".join(
        f"{owner}: no answer from {first}" + (f" and {len(more)} more records." if more else ".")
        for owner, (first, *more) in names.items()
    )


def _camera(
    connection: Connection, file: InstrumentFile, optics: RigOptics, folder: Path
) -> AreaDetectorICCD:
    section = file.camera
    driver = section.need("camera", "driver", " or ".join(f'"{name}"' for name in driver_names(CAMERAS)))
    camera = driver_class(CAMERAS, driver, AreaDetectorICCD)
    section.refuse(DRIVER_KEYS - camera.file_keys, f'driver = "{driver}" under [camera]')
    section.need("camera", "prefix", '"LAB:cam1:"')
    section.need("camera", "image_prefix", '"LAB:image1:"')
    section.need("camera", "full_scale", "65535")
    given = {"gain": section.need("camera", "gain", "1"), "setup": optics.setup}
    if camera.gate.cls is DG645Gate:
        if file.gate.driver != "dg645":
            raise InputError(f'camera.driver = "{driver}" has no gate; under [gate] add driver = "dg645".')
        file.gate.need("gate", "prefix", '"LAB:dg1:"')
    elif file.gate.driver == "dg645":
        raise InputError(
            f'gate.driver: the "{driver}" driver always gates with the camera\'s own timing, so a DG645 '
            "cannot set the width. Remove it, or for a camera with a gate input use "
            'camera.driver = "areadetector".'
        )
    limits = _limits(file, single="sums_exposures" in camera.file_keys and not section.sums_exposures)
    return camera(connection, section, file.gate, folder, limits=limits, flat=_flat(optics), **given)


def _limits(file: InstrumentFile, *, single: bool) -> IntensifierLimits:
    if file.limits is None:
        raise InputError(
            "the section [limits] is missing; add it, with the intensifier's max_gain and max_gate_width."
        )
    limits = file.limits.given()
    # A driver that ignores NumExposures still echoes it, and the emissivity would be that many times too low.
    if single and limits.setdefault("max_accumulations", 1) > 1:
        raise InputError(
            "limits.max_accumulations needs camera.sums_exposures = true; set that, or remove it."
        )
    try:
        return IntensifierLimits(**limits)
    except ValidationError as error:
        raise InputError(f"limits: {error.errors()[0]['ctx']['error']}.") from None


def _flat(optics: RigOptics) -> NDArray[Any] | None:
    if optics.flat is None:
        return None
    try:
        return flat_field(load_series([optics.flat], Selection()), optics.setup.bias)
    except InputError as error:
        raise InputError(f"camera.flat: {error}") from None


def _aperture(connection: Connection, file: InstrumentFile, optics: RigOptics) -> Any:
    section = file.aperture
    if section is None:
        raise InputError(
            'the section [aperture] is missing; add it. For parallel rays give it kind = "none".'
        )
    if not optics.motorized:
        return FixedAperture(optics.aperture)
    shape = {"focal_length": optics.focal_length, "acceptance_f_number": optics.acceptance_f_number}
    if section.kind == "mask":
        shape["half_width"] = section.need("aperture", "half_width", '"125 mm"')
    kind = _APERTURES[section.kind]
    for axis in section.travel.given().keys() - set(kind.axes):
        raise InputError(
            f"aperture.travel.{axis}: a {section.kind} has only {', '.join(kind.axes)}; remove it."
        )
    return kind(connection, section, **shape)


def _spectrometer(connection: Connection, file: InstrumentFile, iccd: AreaDetectorICCD) -> Any:
    section = file.spectrometer
    if section is None:
        return None
    if section.need("spectrometer", "driver", '"lightfield" or "shamrock"') == "shamrock":
        prefix = section.need("spectrometer", "prefix", '"LAB:sham1:"')
        return ShamrockSpectrometer(connection, section, prefix, camera=iccd)
    if not any(each.windows or each.dispersion or each.grooves_per_mm for each in section.gratings.values()):
        raise InputError(
            "spectrometer.gratings: LightField gives no wavelengths; under [spectrometer.gratings.1] add "
            'windows, grooves_per_mm = 1200 or dispersion = "2.7 nm/mm".'
        )
    return LightFieldSpectrometer(connection, section, section.prefix or iccd.prefix, camera=iccd)


def _sample_stage(connection: Connection, section: Any) -> SampleStage:
    axes = "x" if section.y is None else "xy"
    motors = [StageMotor(connection, section, axis) for axis in axes]
    area = [getattr(section, f"area_{axis}") for axis in axes]
    try:
        return SampleStage(*motors, area=area, pitch=section.pitch, shots_per_spot=section.shots_per_spot)
    except InputError as error:
        raise InputError(f"sample_stage: {error}") from None


def _slit_height(connection: Connection, section: Any) -> SlitHeight:
    motor = StageMotor(connection, section, "motor", owner="height")
    return SlitHeight(motor, surface=section.surface, scale=section.scale, tolerance=section.tolerance)


def _shutter(connection: Connection, section: Any) -> LaserShutter:
    signal = ShutterSignal(connection, section)
    return LaserShutter(signal, open=section.open, closed=section.closed, settle=section.settle or 0.0)


# Checking the records.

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
    states = [partial(state, iccd) for state in (_camera_state, _flat_state, _frames, _throttle)]
    yield iccd.name, [*states, *iccd.driver.checks()]
    yield iccd.gate.name, [lambda: _gate_state(iccd), *iccd.gate.checks()]
    if aperture := instrument.aperture:
        motors = [motor for each in getattr(aperture, "positioners", {}).values() for motor in each.motors]
        modes = [motor.check_mode for motor in motors]
        yield aperture.name, [lambda: _aperture_state(aperture), lambda: _light(aperture), *modes]
    if spectrometer := instrument.spectrometer:
        yield (
            spectrometer.name,
            [lambda: _spectrometer_state(spectrometer), lambda: _wavelengths(spectrometer)],
        )
    if stage := instrument.sample_stage:
        axes = [partial(_axis_state, *each) for each in zip(stage.motors, stage.area, strict=True)]
        yield stage.name, [*axes, lambda: _spots(stage), *(axis.motor.check_mode for axis in stage.motors)]
    if height := instrument.slit_height:
        yield "height", [lambda: f"{height.position:g} mm above the sample", height.motor.motor.check_mode]
    if shutter := instrument.shutter:
        yield shutter.name, [shutter.signal.check_choices, shutter.signal.state]
    for meter in instrument.records:
        yield meter.name, [meter.state]


def _camera_state(iccd: Any) -> str:
    readout, records = iccd.readout, iccd.driver.records
    return (
        f"{records['Model_RBV'].get()}, {records['DetectorState_RBV'].text()}; frames of "
        f"{readout.shape[0]} x {readout.shape[1]} {iccd.driver.frame_dtype()}, binned {readout.binning[0]} x "
        f"{readout.binning[1]}; {iccd.camera_setup.pixel_size * 1000:.4g} µm a column at the plume"
    )


def _flat_state(iccd: Any) -> str | None:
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


def _gate_state(iccd: Any) -> str:
    delay, width = iccd.gate.delay.get(), iccd.gate.width.get()
    remark = " (above the limit, so a scan must set it)" if width > iccd.limits.max_gate_width else ""
    times = "its channels count from other references, which a scan sets"
    if not math.isnan(delay + width):
        times = f"delay {format_time(delay)}, width {format_time(width)}{remark}"
    return times + (
        "; as its IOC last asked, whatever the front panel says" if iccd.gate_section.prefix else ""
    )


def _aperture_state(aperture: Any) -> str:
    axes = getattr(aperture, "axes", ())
    positions = [f"{axis} {getattr(aperture, axis).get():g} mm" for axis in axes]
    if positions:
        return ", ".join(positions)
    return f"fixed, {type(aperture.shape).__name__.lower()}" if aperture.shape else "parallel rays"


def _light(aperture: Any) -> str | None:
    shape = aperture.geometry_at() if hasattr(aperture, "axes") else aperture.shape
    return f"throughput {shape.throughput:.4g} sr" if shape else None


def _spectrometer_state(spectrometer: Any) -> str:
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


def _axis_state(axis: Any, ends: tuple[float, float]) -> str:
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
