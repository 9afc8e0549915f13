"""The bound with tails, against an integral over the law of single scatters and the exact bound."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import j0, j1

import jaxtrack as jt
from jaxtrack import theory
from jaxtrack.cli import main
from jaxtrack.physics.energy_loss import ELECTRON_MASS, max_transfer
from jaxtrack.physics.models import GAUSSIAN, MOLIERE
from jaxtrack.physics.particles import get_particle
from jaxtrack.physics.scattering import SCATTERING_CONSTANT, moliere_constants
from jaxtrack.physics.tails import Mixture
from jaxtrack.theory.tails import Experiment, information_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
# Hits that are all but exact, on thin planes: each of the 10 inner ones shows its own kink.
PLANES = jt.Detector.stack(
    z=10.0 * np.arange(12), thickness=0.03, material="silicon", sigma=1e-6, particle="muon"
)


def information_of_one_kink(material, thickness, p):
    """From screened Rutherford scattering by a Hankel transform, with no mixture and no filter.

    The law f of the momentum transfer q does not depend on a large p, and the angle is q / p. So
    the score is 2 + q f' / f.
    """
    constants = moliere_constants(material)
    screening = constants.screening * (1.13 + 3.76 * constants.born)
    q = np.geomspace(1e-4, 30, 3000)
    rate = constants.nuclei / (1 + q**2 / (4 * constants.nuclear_cut)) ** 4
    rate += constants.electrons * (q**2 < 2 * ELECTRON_MASS * max_transfer(get_particle("muon"), p))
    scatters = thickness * rate * 2 * q * np.gradient(q) / (q**2 + screening) ** 2
    b = np.linspace(0, 15, 1500)
    transform = b * np.gradient(b) * np.exp((j0(np.outer(b, q)) - 1) @ scatters)
    q = np.linspace(0, 12, 600)
    f, slope = j0(np.outer(q, b)) @ transform, -j1(np.outer(q, b)) @ (b * transform)
    return np.trapezoid((2 * f + q * slope) ** 2 / f * q, q)


def test_exact_hits_on_thin_planes_have_the_information_of_their_kinks():
    kink = information_of_one_kink(PLANES.materials[0], 0.03, 5000)
    best = theory.resolution(PLANES, 5000, model="moliere", tracks=20_000)
    assert best.gaussian.information == pytest.approx(10 * 4, rel=0.01)
    assert kink < 3
    # Four Gaussians stand for the true law, which adds a few percent to the score's variance.
    assert best.information == pytest.approx(10 * kink, rel=0.06)
    assert best.sigma_p_over_p == pytest.approx(best.information**-0.5)


def test_the_score_has_no_mean_and_its_variance_is_the_mean_curvature():
    experiment = Experiment(PLANES.with_sigma(0.003), MOLIERE, "muon", True, 2, False, 20_000, 1)
    below, score, above = np.hstack(
        [
            [experiment.scores(chunk, 500 * np.exp(shift))[:, 0] for shift in (-0.01, 0, 0.01)]
            for chunk in experiment.simulate(500)
        ]
    )
    assert abs(score.mean()) < 0.05 * score.std()
    assert score.var() == pytest.approx(np.mean(below - above) / 0.02, rel=0.04)


def test_the_error_is_the_spread_between_seeds():
    each = [theory.resolution(PLANES, 5000, model="moliere", tracks=500, seed=n) for n in range(60)]
    bounds, errors = np.transpose([(one.sigma_p_over_p, one.error) for one in each])
    assert bounds.std() == pytest.approx(errors.mean(), rel=0.25)


def test_a_mixture_of_equal_parts_gives_the_exact_fisher_matrix():
    """In a bulk, with cells, energy loss, correlated errors, one view and an unknown hit error."""

    def equal_parts(materials, paths, mass, p, share):
        strength = (SCATTERING_CONSTANT / p) ** 2 * (1 + (mass / p) ** 2)
        variance = strength * paths / materials[0].radiation_length
        return Mixture((0.2 + 0 * variance,) * 5, (variance,) * 5)

    detector = jt.get_detector("lar").replace(length=45, correlation=0.3)
    model = replace(GAUSSIAN, tails=equal_parts)
    sample = jt.simulate(detector, 500, tracks=6000, seed=2, model="gaussian", views=1)
    experiment = Experiment(detector, model, "muon", True, 1, True, 0, 0)
    scores, above = (experiment.scores(sample, 500 * np.exp(shift)) for shift in (0, 1e-3))
    information, error, matrix = information_of(scores, (scores - above)[:, 0] / 1e-3)
    exact = theory.resolution(detector, 500, views=1, unknown_sigma=True)
    assert information == pytest.approx(exact.information, abs=3 * error)
    scale = np.sqrt(np.diag(exact.fisher_matrix))
    np.testing.assert_allclose(
        (matrix - exact.fisher_matrix) / np.outer(scale, scale), 0, atol=0.08
    )


def test_the_command_adds_the_error_and_gives_no_bound_where_particles_stop(tmp_path):
    (tmp_path / "planes.toml").write_text(PLANES.to_toml())
    options = [
        "--model",
        "moliere",
        "--momentum",
        "10,5000",
        "--angle",
        "60",
        "--tracks",
        "500",
        "--seed",
        "3",
    ]
    result = CliRunner().invoke(
        main, ["resolution", "--detector", f"{tmp_path}/planes.toml", *options]
    )
    assert "At 10 MeV/c and below, many particles stop" in result.stderr
    header, slow, fast = (line.split() for line in result.stdout.splitlines()[1:4])
    assert (header[-1], slow[1]) == ("error", "nan")
    best = theory.resolution(PLANES, 5000, model="moliere", angle=np.pi / 3, tracks=500, seed=3)
    assert (float(fast[1]), float(fast[-1])) == pytest.approx(
        (best.sigma_p_over_p, best.error), 1e-4
    )


def test_later_first_layers_and_fewer_hits_shorten_what_is_simulated(monkeypatch):
    seen = []

    def scores(self, tracks, p):
        seen.append((tracks.n_hits.max(), tracks.points[0, 2].round()))
        return tracks.points[: len(tracks), :1]

    monkeypatch.setattr(Experiment, "scores", scores)
    theory.resolution(PLANES, 5000, model="moliere", first_layer=4, tracks=100)
    theory.resolution("lar", 5000, model="moliere", n_hits=12, first_layer=4, tracks=100)
    assert seen == 2 * [(8, 40)] + 2 * [(8, 0)]  # each is scored at two momenta


def test_two_hits_have_no_information_and_tracing_is_refused():
    best = theory.resolution(PLANES, 5000, model="moliere", first_layer=10)
    assert (best.sigma_p_over_p, best.error, best.information) == (np.inf, 0, 0)
    with pytest.raises(jt.InputError, match="cannot be traced"):
        jax.grad(lambda p: theory.resolution(PLANES, p, model="moliere").information)(5000.0)
