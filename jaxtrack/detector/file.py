"""Reading a detector from TOML. docs/detectors.md describes the format."""

import os
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.detector.checks import BULK_ERRORS, MAX_LAYERS, SCALES
from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.material_table import material_from_table
from jaxtrack.detector.readout import strip_angle
from jaxtrack.detector.toml_tables import check_format, check_keys, flag, located, read_toml, text
from jaxtrack.detector.writer import FORMAT
from jaxtrack.errors import InputError, unknown
from jaxtrack.physics.checks import HUGE, count, number, numbers
from jaxtrack.physics.materials import MATERIALS, Material, get_material, standard_name

_OPTIONS = ("name", "particle", "correlation", *SCALES, *BULK_ERRORS)
_COMMON = ("format", "materials", "pressure", "uncertainty", *_OPTIONS)
_SLOPES = ("sigma_slope", "slope_growth")
_INHERITED = ("sigma", "sigma_slope")  # a layer takes these from its group or from the file
# The required and the optional keys of each kind of detector.
_KINDS = {
    "bulk": (("material", "pitch", "length", "sigma"), ("modules",)),
    "uniform stack": (
        ("material", "planes", "pitch", "thickness", "sigma"),
        ("start", "medium", *_SLOPES),
    ),
    "list of layers": (("layers",), ("sigma", "medium", "floating", *_SLOPES)),
}


class _Layer(NamedTuple):
    z: float
    thickness: float
    material: Material
    active: bool
    sigma: np.ndarray
    measures: float | None
    sigma_slope: float | None
    shift: np.ndarray | None
    rotation: float | None


def read_detector(path: str | os.PathLike[str]) -> Detector:
    table = read_toml(path)
    with located(path):
        check_format(table, FORMAT)
        return detector_from_table({"name": os.path.basename(path).removesuffix(".toml")} | table)


def detector_from_table(table: dict[str, Any]) -> Detector:
    """The detector that a parsed file, or one table of a larger file, describes."""
    detector = _described(table)
    with located("uncertainty"):
        return detector.replace(uncertainty=table.get("uncertainty", {}))


def _described(table: dict[str, Any]) -> Detector:
    kind = _checked_kind(table)
    own = _own_materials(table.get("materials", {}))
    options = {key: table[key] for key in (*_OPTIONS, *_SLOPES) if key in table}
    text(options.get("name", ""), "name")
    filling = table.get("material" if kind == "bulk" else "medium")
    medium = None if filling is None else _material(filling, own, table.get("pressure"))
    if medium is None and "pressure" in table:
        raise InputError("In a stack, pressure is that of the gas between layers: add a medium.")
    if kind == "list of layers":
        layers = _layers(table["layers"], own, _inherited(table, {}))
        return _stack(layers, flag(table.get("floating", False), "floating"), medium, options)
    sizes = {key: table[key] for key in _KINDS[kind][0] if key != "material"}
    if kind == "bulk":
        assert medium is not None
        return Detector.bulk(medium, **sizes, **options, **_modules(table.get("modules", [])))
    sizes |= {"sigma": _plane_sigma(table["sigma"]), "start": table.get("start")}
    sizes["thickness"] = number(table["thickness"], "thickness")
    planes = _material(table["material"], own)
    return Detector.uniform_stack(material=planes, medium=medium, **sizes, **options)


def _stack(
    layers: list[_Layer], floating: bool, medium: Material | None, options: dict[str, Any]
) -> Detector:
    columns: dict[str, Any] = dict(zip(_Layer._fields, zip(*layers, strict=True), strict=True))
    for name, nothing in (("sigma_slope", 0.0), ("shift", np.zeros(3)), ("rotation", 0.0)):
        stated = any(x is not None for x in columns[name])
        columns[name] = [nothing if x is None else x for x in columns[name]] if stated else None
    stack = Detector.stack(medium=medium, floating=floating, **options | columns)
    if floating and not stack.floating:
        raise InputError("Only a stack that repeats one group of layers can float: give its z.")
    return stack


def _modules(entries: Any) -> dict[str, Any]:
    if not isinstance(entries, list):
        raise InputError("Give each module a table headed [[modules]], with double brackets.")
    shifts = []
    for index, entry in enumerate(entries, 1):
        with located(f"module {index}"):
            check_keys(entry, required=("module", "shift"))
            shifts.append(_shift(entry["shift"]))
    return {"modules": [entry["module"] for entry in entries], "shift": shifts or None}


def _checked_kind(table: dict[str, Any]) -> str:
    every = {key: None for keys in _KINDS.values() for group in keys for key in group}
    check_keys(table, optional=(*every, *_COMMON))
    uniform = table.keys() & {"planes", "thickness"}
    kind = "list of layers" if "layers" in table else "uniform stack" if uniform else "bulk"
    required, optional = _KINDS[kind]
    for key in table:
        if key not in (*required, *optional, *_COMMON):
            raise InputError(f"This describes a {kind}, which has no {key!r}: remove that key.")
    check_keys(table, required=required, optional=(*optional, *_COMMON))
    return kind


def _own_materials(tables: Any) -> dict[str, Material]:
    if not isinstance(tables, dict):
        raise InputError("Give each material of your own a table headed [materials.NAME].")
    own = {}
    for label, table in tables.items():
        with located(f"material {label!r}"):
            own[label] = material_from_table(label, table)
    return own


def _material(name: Any, own: dict[str, Material], pressure: Any = None) -> Material:
    """The file's own material of this name, in any spelling, or else the named one."""
    spelt = {standard_name(label): material for label, material in own.items()}
    standard = standard_name(text(name, "material"))
    if standard not in (*spelt, *MATERIALS, "argon", "xenon"):
        raise unknown("material", name, [*own, *MATERIALS])
    return get_material(own.get(name) or spelt.get(standard) or name, pressure=pressure)


def _plane_sigma(value: Any) -> np.ndarray:
    sigma = numbers(value, "sigma")
    if sigma.shape not in ((), (2,), (3,)):
        raise InputError(
            "The sigma of a plane is one number, a pair for x and y, or three for x, y and z."
        )
    return sigma if sigma.shape == (3,) else np.append(sigma * np.ones(2), 0)


def _shift(value: Any) -> np.ndarray:
    shift = numbers(value, "shift", low=-HUGE)
    if shift.shape not in ((2,), (3,)):
        raise InputError("A shift is a pair for x and y, or three numbers for x, y and z.")
    return np.append(shift, 0)[:3]


def _inherited(entry: dict, outer: dict[str, Any]) -> dict[str, Any]:
    return outer | {key: entry[key] for key in _INHERITED if key in entry}


def _layers(
    entries: Any, own: dict[str, Material], errors: dict[str, Any], nested: bool = False
) -> list[_Layer]:
    """Each entry starts at its `z`, or else where the one before it ends, after its `gap`."""
    if not isinstance(entries, list) or not entries:
        raise InputError("Give each layer a table headed [[layers]], with double brackets.")
    layers: list[_Layer] = []
    end = 0.0
    for index, entry in enumerate(entries, 1):
        with located(f"layer {index}"):
            if isinstance(entry, dict) and entry.keys() & {"layers", "repeat"} and not nested:
                group, extent = _repeated(entry, own, errors)
            else:
                group = [_layer(entry, own, errors)]
                extent = group[0].thickness
            start = number(entry.get("z", end), "z", low=-HUGE)
            end = start + extent + number(entry.get("gap", 0), "gap")
            layers += [layer._replace(z=start + layer.z) for layer in group]
            count(len(layers), "The number of layers", high=MAX_LAYERS)
    return layers


def _layer(entry: Any, own: dict[str, Material], errors: dict[str, Any]) -> _Layer:
    optional = ("z", "gap", "active", "measures", "shift", "rotation", *_INHERITED)
    check_keys(entry, required=("material", "thickness"), optional=optional)
    active = flag(entry.get("active", True), "active")
    errors = _inherited(entry, errors if active else {"sigma": 0.0})
    if "sigma" not in errors:
        raise InputError("An active layer needs a sigma: add one, or set active = false.")
    slope, shift, rotation = errors.get("sigma_slope"), entry.get("shift"), entry.get("rotation")
    return _Layer(
        0.0,
        number(entry["thickness"], "thickness"),
        _material(entry["material"], own),
        active,
        _plane_sigma(errors["sigma"]),
        strip_angle(entry.get("measures")),
        None if slope is None else number(slope, "sigma_slope"),
        None if shift is None else _shift(shift),
        None if rotation is None else number(rotation, "rotation", low=-360, high=360),
    )


def _repeated(
    entry: dict, own: dict[str, Material], errors: dict[str, Any]
) -> tuple[list[_Layer], float]:
    """The layers of a repeated group, starting from z = 0, and the length that they take up."""
    check_keys(entry, required=("repeat", "pitch", "layers"), optional=("z", "gap", *_INHERITED))
    unit = _layers(entry["layers"], own, _inherited(entry, errors), nested=True)
    repeat = count(entry["repeat"], "repeat", high=MAX_LAYERS // len(unit))
    pitch = number(entry["pitch"], "pitch", low=1e-7)
    group = [layer._replace(z=layer.z + n * pitch) for n in range(repeat) for layer in unit]
    return group, repeat * pitch
