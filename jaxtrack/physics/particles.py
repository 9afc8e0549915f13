"""The singly charged particles whose tracks can be measured."""

import threading
from dataclasses import dataclass
from functools import cache

from jaxtrack.errors import InputError, unknown

PDG_CODES = {"muon": 13, "electron": 11, "positron": -11, "pion": 211, "kaon": 321, "proton": 2212}
# With no magnet the sign of the charge is invisible, except in how a positron loses energy.
_ALIASES = {
    "muon": ("mu", "mu-", "mu+", "antimuon", "13", "-13"),
    "electron": ("e", "e-", "11"),
    "positron": ("e+", "-11"),
    "pion": ("pi", "pi+", "pi-", "211", "-211"),
    "kaon": ("k", "k+", "k-", "kaon+", "kaon-", "321", "-321"),
    "proton": ("p", "p+", "p~", "pbar", "antiproton", "anti_proton", "2212", "-2212"),
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in (name, *aliases)}
_LOADING = threading.Lock()


@dataclass(frozen=True)
class Particle:
    """A particle of unit charge. `mass` is in MeV/c2."""

    name: str
    mass: float

    @property
    def is_electron(self) -> bool:
        """Whether it is an electron or a positron."""
        return self.name in ("electron", "positron")

    @property
    def radiates(self) -> bool:
        """A hadron collides with a nucleus long before its radiation matters."""
        return self.is_electron or self.name == "muon"


def get_particle(particle: str | int | Particle) -> Particle:
    """The particle of this name ("muon"), symbol ("mu-") or PDG code (13)."""
    return particle if isinstance(particle, Particle) else _from_pdg_table(particle_name(particle))


def particle_name(particle: str | int | Particle) -> str:
    """The standard name, found without reading the table of masses."""
    if isinstance(particle, Particle):
        return particle.name
    name = _NAMES.get(str(particle).strip().lower().removeprefix("+"))
    if is_photon(particle):
        raise InputError("A photon leaves no track: fit its two electrons, with --pairs.")
    if name is None:
        raise unknown("particle", particle, PDG_CODES)
    return name


def is_photon(particle: object) -> bool:
    return str(particle).strip().lower() in ("photon", "gamma", "22")


@cache
def _from_pdg_table(name: str) -> Particle:
    import particle  # late, since reading its table takes a noticeable time

    with _LOADING:  # a second thread would find the library's table half read
        mass = particle.Particle.from_pdgid(PDG_CODES[name]).mass
    assert mass is not None
    return Particle(name, float(mass))
