"""Each example improves on its start, by as much as a simulation finds."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from jaxtrack.design import check_by_simulation, optimise

EXAMPLES = Path(__file__).parents[2] / "examples"
MUON_MASS = 105.658  # MeV
pytestmark = pytest.mark.slow


def spread_over_bound(detector, momenta, random, tracks=400_000):
    """By what factor an ideal fit of muons in thin, even planes misses the Cramér-Rao bound.

    The bound is reached only in the limit of much information. Here the maximum of the likelihood
    is simulated without jaxtrack. In each view, the second differences of the hits have independent
    modes, with the variance (pitch * kick)² + sigma² t for each eigenvalue t of the band matrix
    (1, -4, 6, -4, 1). Energy loss is left out: it changes the spread and the bound alike.
    """
    differences = np.diff(np.eye(detector.n_hits), 2, axis=0)
    noise = detector.sigma[0, 0] ** 2 * np.linalg.eigvalsh(differences @ differences.T)
    radiation_lengths = detector.thickness[0] / detector.materials[0].radiation_length

    def variance(p):
        beta_p = p**2 / np.hypot(p, MUON_MASS)
        return noise + (detector.pitch * 13.6 / beta_p) ** 2 * radiation_lengths

    pulls = []
    for p in momenta:
        slope = np.log(variance(p * np.exp(1e-4)) / variance(p)) / 1e-4
        bound = np.sum(slope**2) ** -0.5  # Each of the two views gives half of this information.
        trial_pulls = np.linspace(-2, 2, 801)
        trials = variance(p * np.exp(bound * trial_pulls)[:, None])
        squares = variance(p) * random.chisquare(2, (tracks, len(noise)))
        for chunk in np.array_split(squares, 100):
            deviance = chunk @ (1 / trials).T + 2 * np.log(trials).sum(axis=1)
            pulls.append(trial_pulls[deviance.argmin(axis=1)])
    low, high = np.quantile(np.concatenate(pulls), [0.158655, 0.841345])
    return (high - low) / 2


@pytest.mark.parametrize(
    "name",
    ["telescope", "gas_tpc", "readout"],
)
def test_the_gain_is_measured_as_predicted(name, many_tracks):
    design = optimise(EXAMPLES / f"{name}.toml")
    assert design.converged and design.gain > 1.05
    for budget in design.spec.constraints.keys() & {"length", "material", "cost"}:
        least, most = design.spec.constraints[budget]
        assert least * (1 - 1e-12) <= design.best.spending[budget] <= most * (1 + 1e-12)
    check = check_by_simulation(design, model=design.spec.model)
    assert abs(check.measured["angle"] - check.predicted["angle"]) < 3 * check.error["angle"]
    expected = check.predicted["objective"]
    if name == "readout":
        assert design.best.detector.n_hits == 14
        # No fit reaches the bound on these short tracks, least of all in the coarse start.
        random = np.random.default_rng(1)
        start, best = (
            spread_over_bound(one.detector, design.spec.momentum, random)
            for one in (design.start, design.best)
        )
        # This many tracks tell the corrected gain from that of the bare bounds, 6% lower.
        check = check_by_simulation(design, tracks=40_000, model=design.spec.model)
        expected *= start / best
    assert abs(check.measured["objective"] - expected) < 3 * check.error["objective"]


def test_alignment_is_recovered_within_its_errors(x64):
    true, found, error = runpy.run_path(str(EXAMPLES / "alignment.py"))["align"]()
    assert np.abs((found - true) / error).max() < 4 and error.max() < true.std() / 10
