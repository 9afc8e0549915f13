import numpy as np
import pytest
from click.testing import CliRunner

from jaxtrack.cli import main


@pytest.mark.slow
def test_the_example_shows_momenta_near_those_of_geant4():
    lines = CliRunner().invoke(main, ["example"], catch_exceptions=False).stdout.splitlines()
    rows = [line.split() for line in lines if " ok " in line]
    fitted, true = np.array([(row[1], row[4]) for row in rows], float).T
    assert len(rows) == 12
    assert np.median(np.abs(fitted / true - 1)) < 0.15
