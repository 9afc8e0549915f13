"""A material as a table of a detector file, both ways."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from jaxtrack.detector.toml_tables import check_keys, text
from jaxtrack.errors import InputError
from jaxtrack.physics.checks import number, numbers
from jaxtrack.physics.density_effect import DensityEffect
from jaxtrack.physics.materials import MATERIALS, Material, get_material

_OVERRIDES = ("name", "radiation_length", "pressure")


def material_from_table(label: str, table: Any) -> Material:
    """Either a named material (`base`) with changes, or a composition (`elements`)."""
    own = ("elements", "mean_excitation", "density_effect")
    check_keys(table, optional=("base", "density", *own, *_OVERRIDES))
    name = text(table.get("name", label), "name")
    if "base" in table:
        for key in table.keys() & own:
            raise InputError(f"A material with a base takes its {key} from it: remove one of them.")
        return replace(_changed(table), name=name)
    check_keys(table, required=("density", "elements"), optional=(*own, *_OVERRIDES))
    given = {key: value for key, value in table.items() if key not in ("name", "density_effect")}
    material = Material.from_composition(name, **given)
    if "density_effect" not in table:
        return material
    effect = numbers(table["density_effect"], "density_effect", low=-50, high=50)
    if effect.shape != (6,) or effect[1] <= 0 or effect[2] >= effect[3]:
        raise InputError("Give density_effect as [a, m, x0, x1, C, delta0], with x0 below x1.")
    return replace(material, density_effect=DensityEffect(*effect.tolist()))


def _changed(table: dict[str, Any]) -> Material:
    base = get_material(text(table["base"], "base"))
    material = get_material(base, pressure=table.get("pressure"))
    if "density" in table:
        stated = {"pressure": material.pressure} if "pressure" in table else {}
        material = replace(base.at_density(table["density"]), **stated)  # type: ignore[arg-type]
    if "radiation_length" in table:
        length = number(table["radiation_length"], "radiation_length", low=1e-3, high=1e30)
        material = replace(material, radiation_length=length)
    return material


def material_table(material: Material) -> dict[str, Any]:
    """A short table that gives exactly this material back."""
    values = {key: value for key, value in vars(material).items() if value is not None}
    changes = ((), ("pressure",), ("radiation_length",), ("density",))
    candidates = [
        {"base": base.name} | {key: values[key] for key in keys if key in values}
        for base in MATERIALS.values()
        if base.elements == material.elements
        for keys in (*changes, ("pressure", "density", "radiation_length"))
    ]
    del values["name"]
    candidates.append({key: values[key] for key in values if key != "density_effect"})
    for table in candidates:
        with suppress(InputError):
            if material_from_table(material.name, table) == material:
                return table
    return values
