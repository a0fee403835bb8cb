"""The instrument file that describes a simulated IOC."""

import json
from typing import Any

from ...schema import CameraSetup
from . import andor, lightfield, motors

HEADING = "# Written by libs-bluesky ioc. It holds only while that IOC runs.\n"


def describe(driver: str, aperture: str, setup: CameraSetup, prefix: str, address: str) -> str:
    spectral = setup.rows == "wavelength"
    assert setup.noise is not None
    tables: dict[str, dict[str, Any]] = {
        "channel_access": {"addresses": [address]},
        "camera": {
            "driver": "areadetector" if driver == "dg645" else driver,
            "prefix": f"{prefix}cam1:",
            "image_prefix": f"{prefix}image1:",
            "pixel_pitch": f"{setup.pixel_pitch} mm",
            "full_scale": setup.full_scale,
            "bias": setup.bias,
            "gain": 50,
        },
        "optics": {
            "focal_length": f"{motors.FOCAL_LENGTH} mm",
            "magnification": setup.magnification,
            "symmetry": setup.symmetry,
        },
        "orientation": setup.orientation.model_dump(),
        "noise": setup.noise.model_dump(),
        "limits": {"max_gain": 100, "max_gate_width": "100 us", "max_gate_delay": "1 ms"},
        "aperture": _aperture(aperture, prefix),
        "sweep": {"width_fraction": 0.1},
    }
    if driver != "lightfield":
        tables["camera"]["exposure"] = "2 ms"
    if driver == "dg645":
        tables["camera"] |= {"gain_record": "MCPGain", "sums_exposures": True}
        tables["gate"] = {"driver": "dg645", "prefix": f"{prefix}dg1:"}
    delays = (300, 500, 800, 1200, 2000, 3000) if spectral else (50, 120, 270, 600, 1400, 3300)
    tables["sweep"]["delays"] = [f"{delay} ns" for delay in delays]
    if spectral:
        tables["sweep"]["windows"] = ["520 nm", "656.3 nm"]
        tables |= _spectrometer(driver, prefix)
    # These strings, numbers and lists are written alike in JSON and TOML.
    return HEADING + "".join(
        f"\n[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for name, table in tables.items()
    )


def _aperture(kind: str, prefix: str) -> dict[str, Any]:
    first, second = ([f"{prefix}m{number}" for number in pair] for pair in ((1, 2), (3, 4)))
    if kind == "fixed":
        return {"kind": "circular", "radius": f"{motors.FIXED_RADIUS} mm"}
    if kind == "iris":
        calibration = [[angle, f"{diameter} mm"] for angle, diameter in motors.IRIS_CALIBRATION]
        return {"kind": "iris", "motor": first[0], "calibration": calibration}
    if kind == "mask":
        blades = {"along.motors": first, "along.outward": True, "travel.height": ["1 mm", "60 mm"]}
        return {"kind": "mask", "half_width": f"{motors.MASK_HALF_WIDTH} mm", **blades}
    slit = {
        "kind": "slit",
        "across.motors": first,
        "along.motors": second,
        "travel.width": ["4 mm", "210 mm"],
    }
    if kind == "2slit":
        return slit | {"across.slit": f"{prefix}Slit1H", "along.slit": f"{prefix}Slit1V"}
    return slit | {"along.outward": True}


def _spectrometer(driver: str, prefix: str) -> dict[str, dict[str, Any]]:
    gratings: list[dict[str, Any]] = [
        {"instrument_width": f"{width} nm", "slit_width": "50 um"}
        for width in (lightfield if driver == "lightfield" else andor).INSTRUMENT_WIDTHS
    ]
    table = {"driver": "shamrock", "prefix": f"{prefix}sham1:"}
    if driver == "lightfield":
        table = {
            "driver": "lightfield",
            "focal_length": f"{lightfield.FOCAL_LENGTH} mm",
            "inclusion_angle": f"{lightfield.INCLUSION_ANGLE} deg",
        }
        for grating, grooves in zip(gratings, lightfield.GROOVES_PER_MM, strict=True):
            grating["grooves_per_mm"] = grooves
    numbered = {f"spectrometer.gratings.{number}": grating for number, grating in enumerate(gratings, 1)}
    return {"spectrometer": table | {"slit": "side"}, **numbered}
