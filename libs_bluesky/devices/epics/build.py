"""Builds the devices that an instrument file describes."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from pydantic import ValidationError

from ...calibration.stored import calibrations_in
from ...errors import DeviceError, InputError
from ...formats.documents import flat_field
from ...formats.series import Selection, load_series
from ...formats.sources import PathLike, blaming
from ...lazy import CAMERAS, driver_class, driver_names
from ..apertures import FixedAperture
from ..instrument import Instrument
from ..instrument_file.reading import RigOptics, optics_of, read_instrument_file
from ..instrument_file.sections import InstrumentFile
from ..interlock import IntensifierLimits, LaserShutter
from ..sample_stage import SampleStage, SlitHeight
from .area_detector import DRIVER_KEYS, AreaDetectorICCD
from .ca import Connection, Record
from .gates import DG645Gate
from .motors import EpicsIris, EpicsMask, EpicsSlit, StageMotor
from .signals import Meter, ShutterSignal
from .spectrometers import LightFieldSpectrometer, ShamrockSpectrometer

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
    table = file.camera
    driver = table.need("camera", "driver", " or ".join(f'"{name}"' for name in driver_names(CAMERAS)))
    camera = driver_class(CAMERAS, driver, AreaDetectorICCD)
    table.refuse(DRIVER_KEYS - camera.file_keys, f'driver = "{driver}" under [camera]')
    table.need("camera", "prefix", '"LAB:cam1:"')
    table.need("camera", "image_prefix", '"LAB:image1:"')
    table.need("camera", "full_scale", "65535")
    given = {"gain": table.need("camera", "gain", "1"), "setup": optics.setup}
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
    limits = _limits(file, single="sums_exposures" in camera.file_keys and not table.sums_exposures)
    return camera(connection, table, file.gate, folder, limits=limits, flat=_flat(optics), **given)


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
    table = file.aperture
    if table is None:
        raise InputError(
            'the section [aperture] is missing; add it. For parallel rays give it kind = "none".'
        )
    if not optics.motorized:
        return FixedAperture(optics.aperture)
    shape = {"focal_length": optics.focal_length, "acceptance_f_number": optics.acceptance_f_number}
    if table.kind == "mask":
        shape["half_width"] = table.need("aperture", "half_width", '"125 mm"')
    kind = _APERTURES[table.kind]
    for axis in table.travel.given().keys() - set(kind.axes):
        raise InputError(
            f"aperture.travel.{axis}: a {table.kind} has only {', '.join(kind.axes)}; remove it."
        )
    return kind(connection, table, **shape)


def _spectrometer(connection: Connection, file: InstrumentFile, iccd: AreaDetectorICCD) -> Any:
    table = file.spectrometer
    if table is None:
        return None
    if table.need("spectrometer", "driver", '"lightfield" or "shamrock"') == "shamrock":
        prefix = table.need("spectrometer", "prefix", '"LAB:sham1:"')
        return ShamrockSpectrometer(connection, table, prefix, camera=iccd)
    if not any(each.windows or each.dispersion or each.grooves_per_mm for each in table.gratings.values()):
        raise InputError(
            "spectrometer.gratings: LightField gives no wavelengths; under [spectrometer.gratings.1] add "
            'windows, grooves_per_mm = 1200 or dispersion = "2.7 nm/mm".'
        )
    return LightFieldSpectrometer(connection, table, table.prefix or iccd.prefix, camera=iccd)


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
