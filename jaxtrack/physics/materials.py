"""Materials: the named ones, and a user's own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from jaxtrack.errors import InputError, unknown
from jaxtrack.physics.checks import count, number
from jaxtrack.physics.density_effect import DensityEffect, sternheimer_peierls
from jaxtrack.physics.elements import (
    MAX_Z,
    Element,
    bragg_excitation,
    electrons_per_mass,
    mass_radiation_length,
)

ATMOSPHERE = 1.01325  # bar


@dataclass(frozen=True)
class Material:
    """What a particle crosses. `jaxtrack detectors` lists those that have a name.

    Attributes
    ----------
    name : str
        A label.
    density : float
        In g/cm³.
    radiation_length : float
        In cm.
    elements : tuple
        The Z, A and mass fraction of each.
    mean_excitation : float
        I, in eV.
    density_effect : DensityEffect
        Sternheimer's parameters.
    pressure : float or None
        Of a gas at 20 °C, in bar. None for a solid or a liquid.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> carbon = jt.Material.from_composition("carbon", density=2.2, elements=[(6, 12.011, 1)])
    >>> round(carbon.radiation_length)
    19
    >>> jt.get_detector("gas").medium.at_pressure(10).pressure
    10.0
    """

    name: str
    density: float
    radiation_length: float
    elements: tuple[Element, ...]
    mean_excitation: float
    density_effect: DensityEffect
    pressure: float | None = None

    @classmethod
    def from_composition(
        cls,
        name: str,
        *,
        density: float,
        elements: Iterable[Sequence[float]],
        radiation_length: float | None = None,
        mean_excitation: float | None = None,
        pressure: float | None = None,
    ) -> "Material":
        """A material from its density and its elements.

        Parameters
        ----------
        name : str
            A label.
        density : float
            In g/cm³.
        elements : sequence of (Z, A, mass fraction)
            A is in g/mol.
        radiation_length : float, optional
            In cm. By default, from Tsai's formula.
        mean_excitation : float, optional
            I, in eV. By default, from Bragg's rule.
        pressure : float, optional
            For a gas, the pressure in bar at which it has `density`.

        Returns
        -------
        Material
            For `Detector.bulk` or `Detector.stack`.
        """
        parts = _checked_elements(name, elements)
        density = number(density, f"The density of {name} in g/cm3", low=1e-12, high=100)
        if radiation_length is None:
            radiation_length = mass_radiation_length(parts) / density
        if mean_excitation is None:
            mean_excitation = bragg_excitation(parts, is_gas=pressure is not None)
        length = number(radiation_length, f"The radiation_length of {name}", low=1e-3, high=1e30)
        excitation = number(mean_excitation, f"The mean_excitation of {name}", low=10, high=2000)
        standard_density = None
        if pressure is not None:
            pressure = _checked_pressure(pressure)
            standard_density = density * ATMOSPHERE / pressure * 293.15 / 273.15
        z_over_a = electrons_per_mass(parts)
        effect = sternheimer_peierls(density, z_over_a, excitation, standard_density)
        return cls(name, density, length, parts, excitation, effect, pressure)

    @property
    def z_over_a(self) -> float:
        """Moles of electrons in a gram."""
        return electrons_per_mass(self.elements)

    def at_density(self, density: float) -> "Material":
        """The same substance at another density.

        Parameters
        ----------
        density : float
            In g/cm³.

        Returns
        -------
        Material
            With the radiation length and the density effect that go with it.
        """
        density = number(density, f"The density of {self.name} in g/cm3", low=1e-12, high=100)
        ratio = density / self.density
        return replace(
            self,
            density=density,
            radiation_length=self.radiation_length / ratio,
            density_effect=self.density_effect.compressed(ratio),
            pressure=self.pressure and self.pressure * ratio,
        )

    def at_pressure(self, bar: float) -> "Material":
        """This gas at another pressure, as an ideal gas at 20 °C.

        Parameters
        ----------
        bar : float
            The pressure.

        Returns
        -------
        Material
            With its density in proportion.
        """
        if self.pressure is None:
            raise InputError(f"{self.name} is not a gas: leave out the pressure.")
        bar = _checked_pressure(bar)
        return replace(self.at_density(self.density * (bar / self.pressure)), pressure=bar)

    def __str__(self) -> str:
        return self.name if self.pressure is None else f"{self.name} at {self.pressure:.4g} bar"

    def __repr__(self) -> str:
        return f"Material({self}, {self.density:.4g} g/cm3, X0 {self.radiation_length:.4g} cm)"


def _checked_pressure(bar: float) -> float:
    return number(bar, "The pressure in bar", low=1e-6, high=1000)


def _checked_elements(name: str, elements: Iterable[Sequence[float]]) -> tuple[Element, ...]:
    try:
        rows = [(z, a, fraction) for z, a, fraction in elements]
    except (TypeError, ValueError):
        raise InputError(f"Give each element of {name} as [Z, A, mass fraction].") from None
    parts = tuple(
        Element(
            count(z, f"Z in {name}", high=MAX_Z),
            number(a, f"A in {name}", low=z, high=300),
            number(fraction, f"A mass fraction in {name}", high=1),
        )
        for z, a, fraction in rows
    )
    total = sum(part.mass_fraction for part in parts)
    if abs(total - 1) > 2e-3:
        raise InputError(f"The mass fractions of {name} add up to {total:g}: make that 1.")
    return parts


_ARGON, _XENON = [(18, 39.948, 1.0)], [(54, 131.293, 1.0)]
_EMULSION = [
    (1, 1.008, 0.0141),
    (6, 12.011, 0.072261),
    (7, 14.007, 0.01932),
    (8, 15.999, 0.066101),
    (16, 32.065, 0.00189),
    (35, 79.904, 0.349103),
    (47, 107.868, 0.474105),
    (53, 126.904, 0.00312),
]
_WATER = [(1, 1.008, 0.111894), (8, 15.999, 0.888106)]
_POLYVINYLTOLUENE = [(1, 1.008, 0.085), (6, 12.011, 0.915)]
_AIR = [(6, 12.011, 0.000124), (7, 14.007, 0.755268), (8, 15.999, 0.231781), (18, 39.948, 0.012827)]

# Density, I and composition are NIST's. The density effect (a, m, x0, x1, C, delta0) is from
# Sternheimer, Berger and Seltzer (1984), and from Sternheimer and Peierls for the two noble
# liquids. All were read from Geant4 11, but for water, which keeps the I of ESTAR and PSTAR.
# fmt: off
_PUBLISHED: dict[str, tuple[float, float, list, tuple[float, ...]]] = {
    "liquid_argon": (1.396, 188, _ARGON, (0.19559, 3, 0.2, 3, 5.2146)),
    "argon_gas": (1.66201e-3, 188, _ARGON, (0.19714, 2.9618, 1.7635, 4.4855, 11.948)),
    "liquid_xenon": (2.953, 482, _XENON, (0.26595, 3, 0.5993, 3, 6.4396)),
    "xenon_gas": (5.48536e-3, 482, _XENON, (0.23314, 2.7414, 1.563, 4.7371, 12.7281)),
    "silicon": (2.33, 173, [(14, 28.0855, 1.0)], (0.14921, 3.2546, 0.2014, 2.8715, 4.4351, 0.14)),
    "tungsten": (19.3, 727, [(74, 183.84, 1.0)], (0.15509, 2.8447, 0.2167, 3.496, 5.4059, 0.14)),
    "lead": (11.35, 823, [(82, 207.2, 1.0)], (0.09359, 3.1608, 0.3776, 3.8073, 6.2018, 0.14)),
    "iron": (7.874, 286, [(26, 55.845, 1.0)], (0.1468, 2.9632, -0.0012, 3.1531, 4.2911, 0.12)),
    "emulsion": (3.815, 331, _EMULSION, (0.12399, 3.0094, 0.1009, 3.4866, 5.3319)),
    "water": (1.0, 75, _WATER, (0.09116, 3.4773, 0.24, 2.8004, 3.5017)),
    "scintillator": (1.032, 64.7, _POLYVINYLTOLUENE, (0.16101, 3.2393, 0.1464, 2.4855, 3.1997)),
    "air": (1.20479e-3, 85.7, _AIR, (0.10914, 3.3994, 1.7418, 4.2759, 10.5961)),
}
# fmt: on
MATERIALS = {
    name: replace(
        Material.from_composition(name, density=density, elements=parts, mean_excitation=energy),
        density_effect=DensityEffect(*effect),
        pressure=ATMOSPHERE if density < 0.01 else None,
    )
    for name, (density, energy, parts, effect) in _PUBLISHED.items()
}


def standard_name(name: str) -> str:
    return name.strip().lower().replace(" ", "_").replace("-", "_")


def get_material(material: str | Material, *, pressure: float | None = None) -> Material:
    """The material of this name. A gas is at 20 C and `pressure` bar, by default 1 atm."""
    if not isinstance(material, Material):
        name = standard_name(str(material))
        if name in ("argon", "xenon"):
            if pressure is None:
                raise InputError(f"Say which {name}: 'liquid_{name}' or '{name}_gas'.")
            name += "_gas"
        if name not in MATERIALS:
            raise unknown("material", material, MATERIALS)
        material = MATERIALS[name]
    return material if pressure is None else material.at_pressure(pressure)
