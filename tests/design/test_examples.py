"""Each example improves on its start, by as much as a simulation finds."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from jaxtrack.design import check_by_simulation, optimise

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["telescope", "gas_tpc", "readout"])
def test_the_gain_is_measured_as_predicted(name):
    design = optimise(EXAMPLES / f"{name}.toml")
    assert design.converged and design.gain > 1.05
    for budget in design.spec.constraints.keys() & {"length", "material", "cost"}:
        least, most = design.spec.constraints[budget]
        assert least * (1 - 1e-12) <= design.best.spending[budget] <= most * (1 + 1e-12)
    check = check_by_simulation(design)
    pulls = {k: (check.measured[k] - check.predicted[k]) / check.error[k] for k in check.error}
    assert abs(pulls["angle"]) < 3
    if name == "readout":  # its coarse start falls short of the bound: see docs/design.md
        assert pulls["objective"] > 0 and design.best.detector.n_hits == 14
    else:
        assert abs(pulls["objective"]) < 3


def test_alignment_is_recovered_within_its_errors(x64):
    true, found, error = runpy.run_path(str(EXAMPLES / "alignment.py"))["align"]()
    assert np.abs((found - true) / error).max() < 4 and error.max() < true.std() / 10
