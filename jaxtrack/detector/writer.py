"""Writing a detector as TOML that reads back exactly."""

import re
from typing import Any

import numpy as np

from jaxtrack.detector.checks import BULK_ERRORS, SCALES, is_uniform, period_of
from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.fields import DetectorFields
from jaxtrack.detector.material_table import material_table
from jaxtrack.detector.readout import STRIP_ANGLES
from jaxtrack.detector.toml_tables import toml_value
from jaxtrack.physics.materials import MATERIALS, Material, standard_name

FORMAT = 1  # the version of the file format


def detector_toml(detector: DetectorFields) -> str:
    labels = _labels(detector)
    head: dict[str, Any] = {"format": FORMAT, "name": detector.name, "particle": detector.particle}
    if detector.medium:
        head["material" if detector.is_bulk else "medium"] = labels[detector.medium]
    rows: dict[str, list[dict[str, Any]]] = {}
    group: dict[str, Any] = {}
    if detector.is_bulk:
        head |= {"pitch": detector.pitch, "length": detector.length}
        head["sigma"] = _shortest(detector.sigma)
        if detector.modules:
            shifts = zip(detector.modules, detector.shift, strict=True)
            rows["modules"] = [{"module": module, "shift": shift} for module, shift in shifts]
    elif (pitch := _uniform_pitch(detector)) is not None:
        head |= {"material": labels[detector.materials[0]], "planes": detector.n_hits}
        head |= {} if detector.floating else {"start": detector.z[0]}
        head |= {"pitch": pitch, "thickness": detector.thickness[0]}
        head["sigma"] = _plane_sigma(detector.sigma[0])
    else:
        head |= {"floating": True} if detector.floating else {}
        group = _repeated_group(detector)
        listed = len(detector.z) // group.get("repeat", 1)
        rows["layers"] = [_layer(detector, index, labels) for index in range(listed)]
    if detector.slope_growth is not None:
        head["slope_growth"] = detector.slope_growth
    for key in BULK_ERRORS:
        if (value := getattr(detector, key)) is not None:
            head[key] = _shortest(np.atleast_1d(value))
    for key, default in ({"correlation": 0} | dict.fromkeys(SCALES, 1)).items():
        if getattr(detector, key) != default:
            head[key] = getattr(detector, key)

    lines = ["# Lengths are in cm, densities in g/cm3 and pressures in bar.", *_pairs(head)]
    if group:
        lines += ["", "[[layers]]", *_pairs(group)]
    for key, tables in rows.items():
        lines += [f"{key} = [", *(f"  {{ {', '.join(_pairs(row))} }}," for row in tables), "]"]
    for material, label in labels.items():
        if MATERIALS.get(label) != material:
            key = label if re.fullmatch(r"[A-Za-z0-9_-]+", label) else toml_value(label)
            name = {} if label == material.name else {"name": material.name}
            lines += ["", f"[materials.{key}]", *_pairs(name | material_table(material))]
    if detector.uncertainty:
        lines += ["", "[uncertainty]  # one standard deviation", *_pairs(detector.uncertainty)]
    return "\n".join(lines) + "\n"


def _labels(detector: DetectorFields) -> dict[Material, str]:
    """What the file calls each material: its name, numbered if another has taken that."""
    labels: dict[Material, str] = {}
    for material in materials_of(detector):
        label = material.name
        while standard_name(label) in map(standard_name, labels.values()):
            label += f"_{len(labels) + 1}"
        labels[material] = label
    return labels


def _uniform_pitch(detector: DetectorFields) -> float | None:
    """The pitch that rebuilds the planes to the last bit, if they are alike and there is one."""
    if not is_uniform(vars(detector)):
        return None
    z = detector.z
    for pitch in (float(f"{detector.pitch:.10g}"), z[1] - z[0]):
        if np.array_equal(z, z[0] + np.arange(len(z)) * pitch):
            return pitch
    return detector.pitch if detector.floating else None


def _repeated_group(detector: DetectorFields) -> dict[str, Any]:
    """`repeat` and `pitch`, if the first layers rebuild the others to the last bit."""
    z, period = detector.z, period_of(vars(detector))
    if not period or len(z) % period:
        return {}
    repeat, pitch = len(z) // period, float(f"{z[period] - z[0]:.10g}")
    rebuilt = np.add.outer(np.arange(repeat) * pitch, z[:period]).ravel()
    return {"repeat": repeat, "pitch": pitch} if np.array_equal(z, rebuilt) else {}


def _layer(detector: DetectorFields, index: int, labels: dict[Material, str]) -> dict[str, Any]:
    row = {
        "z": detector.z[index],
        "thickness": detector.thickness[index],
        "material": labels[detector.materials[index]],
    }
    if not detector.active[index]:
        return row | {"active": False}
    row["sigma"] = _plane_sigma(detector.sigma[index])
    if detector.strips and detector.strips[index]:
        named = {angle: axis for axis, angle in STRIP_ANGLES.items()}
        row["measures"] = named.get(float(detector.stereo[index]), detector.stereo[index])
    for key in ("sigma_slope", "shift", "rotation"):
        if (values := getattr(detector, key)) is not None:
            row[key] = values[index]
    return row


def _plane_sigma(sigma: np.ndarray) -> Any:
    return sigma if sigma[2] else _shortest(sigma[:2])


def _shortest(sigma: np.ndarray) -> Any:
    return sigma[0] if np.ptp(sigma) == 0 else sigma


def _pairs(table: dict[str, Any]) -> list[str]:
    return [f"{key} = {toml_value(value)}" for key, value in table.items()]
