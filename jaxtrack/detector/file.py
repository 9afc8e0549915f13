"""Reading a detector from TOML. docs/detectors.md describes the format."""

import os
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.detector.checks import BULK_ERRORS, MAX_LAYERS
from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.material_table import material_from_table
from jaxtrack.detector.toml_tables import check_format, check_keys, flag, located, read_toml, text
from jaxtrack.detector.writer import FORMAT
from jaxtrack.errors import InputError, unknown
from jaxtrack.physics.checks import HUGE, count, number, numbers
from jaxtrack.physics.materials import MATERIALS, Material, get_material, standard_name

_OPTIONS = ("name", "particle", "correlation", "density_scale", *BULK_ERRORS)
_COMMON = ("format", "materials", "pressure", *_OPTIONS)
# The required and the optional keys of each kind of detector.
_KINDS = {
    "bulk": (("material", "pitch", "length", "sigma"), ()),
    "uniform stack": (("material", "planes", "pitch", "thickness", "sigma"), ("start", "medium")),
    "list of layers": (("layers",), ("sigma", "medium")),
}


class _Layer(NamedTuple):
    z: float
    thickness: float
    material: Material
    active: bool
    sigma: np.ndarray


def read_detector(path: str | os.PathLike[str]) -> Detector:
    table = read_toml(path)
    with located(path):
        check_format(table, FORMAT)
        return detector_from_table({"name": os.path.basename(path).removesuffix(".toml")} | table)


def detector_from_table(table: dict[str, Any]) -> Detector:
    """The detector that a parsed file, or one table of a larger file, describes."""
    kind = _checked_kind(table)
    own = _own_materials(table.get("materials", {}))
    options = {key: table[key] for key in _OPTIONS if key in table}
    text(options.get("name", ""), "name")
    filling = table.get("material" if kind == "bulk" else "medium")
    medium = None if filling is None else _material(filling, own, table.get("pressure"))
    if medium is None and "pressure" in table:
        raise InputError("In a stack, pressure is that of the gas between layers: add a medium.")
    if kind == "list of layers":
        layers = _layers(table["layers"], own, table.get("sigma"))
        z, thickness, material, active, sigma = zip(*layers, strict=True)
        columns = {"z": z, "thickness": thickness, "material": material, "active": active}
        return Detector.stack(sigma=sigma, medium=medium, **columns, **options)
    sizes = {key: table[key] for key in _KINDS[kind][0] if key != "material"}
    if kind == "bulk":
        assert medium is not None
        return Detector.bulk(medium, **sizes, **options)
    sizes |= {"sigma": _plane_sigma(table["sigma"]), "start": table.get("start")}
    sizes["thickness"] = number(table["thickness"], "thickness")
    planes = _material(table["material"], own)
    return Detector.uniform_stack(material=planes, medium=medium, **sizes, **options)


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
    if sigma.shape not in ((), (2,)):
        raise InputError("The sigma of a plane is one number, or a pair for x and y.")
    return sigma * np.ones(2)


def _layers(
    entries: Any, own: dict[str, Material], sigma: Any, nested: bool = False
) -> list[_Layer]:
    """Each entry starts at its `z`, or else where the one before it ends, after its `gap`."""
    if not isinstance(entries, list) or not entries:
        raise InputError("Give each layer a table headed [[layers]], with double brackets.")
    layers: list[_Layer] = []
    end = 0.0
    for index, entry in enumerate(entries, 1):
        with located(f"layer {index}"):
            if isinstance(entry, dict) and entry.keys() & {"layers", "repeat"} and not nested:
                group, extent = _repeated(entry, own, sigma)
            else:
                group = [_layer(entry, own, sigma)]
                extent = group[0].thickness
            start = number(entry.get("z", end), "z", low=-HUGE)
            end = start + extent + number(entry.get("gap", 0), "gap")
            layers += [layer._replace(z=start + layer.z) for layer in group]
            count(len(layers), "The number of layers", high=MAX_LAYERS)
    return layers


def _layer(entry: Any, own: dict[str, Material], sigma: Any) -> _Layer:
    check_keys(entry, required=("material", "thickness"), optional=("z", "gap", "active", "sigma"))
    active = flag(entry.get("active", True), "active")
    sigma = entry.get("sigma", sigma if active else 0.0)
    if sigma is None:
        raise InputError("An active layer needs a sigma: add one, or set active = false.")
    thickness = number(entry["thickness"], "thickness")
    return _Layer(0.0, thickness, _material(entry["material"], own), active, _plane_sigma(sigma))


def _repeated(entry: dict, own: dict[str, Material], sigma: Any) -> tuple[list[_Layer], float]:
    """The layers of a repeated group, starting from z = 0, and the length that they take up."""
    check_keys(entry, required=("repeat", "pitch", "layers"), optional=("z", "gap", "sigma"))
    unit = _layers(entry["layers"], own, entry.get("sigma", sigma), nested=True)
    repeat = count(entry["repeat"], "repeat", high=MAX_LAYERS // len(unit))
    pitch = number(entry["pitch"], "pitch", low=1e-7)
    group = [layer._replace(z=layer.z + n * pitch) for n in range(repeat) for layer in unit]
    return group, repeat * pitch
