import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxtrack.physics.energy_loss import stopping_power
from jaxtrack.physics.materials import get_material
from jaxtrack.physics.particles import get_particle
from jaxtrack.physics.ranges import range_table
from jaxtrack.physics.slowing import Slowing

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("names", [["iron"], ["silicon", "tungsten"]])
@pytest.mark.parametrize("particle", ["muon", "electron"])
@pytest.mark.parametrize("backward", [False, True])
def test_the_profile_solves_the_equation_of_energy_loss(names, particle, backward):
    kind, materials = get_particle(particle), [get_material(name) for name in names]
    paths = np.zeros((8, len(names)))
    paths[np.arange(1, 7), np.arange(6) % len(names)] = np.linspace(0.05, 0.3, 6)
    slowing = Slowing.along(tuple(range_table(m, kind) for m in materials), paths, backward)

    p = 300.0
    for row in paths[::-1] if backward else paths:
        material = materials[row.argmax()]

        def change(_, p, material=material):
            return -stopping_power(material, kind, p) * np.hypot(p, kind.mass) / p

        p = solve_ivp(change, (0, row.sum()), [p], rtol=1e-9).y[0, -1]
    assert slowing.profile(np.float64(p))[1] == pytest.approx(300, rel=1e-5)
    assert slowing.arrival(np.float64(300))[0] == pytest.approx(p, rel=1e-5)
