"""Strips, long pixels and slopes, from hits to momenta, against dense Gaussians."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxtrack as jt
from jaxtrack.measurements.layer_checks import check_layers

Z = np.arange(24) + 0.3 * np.sin(np.arange(24))
THICKNESS, MOMENTUM = 0.05, 200.0
PAPER = {"model": "paper", "paraxial": True}


def stack(**readout):
    return jt.Detector.stack(z=Z, thickness=THICKNESS, material="silicon", **readout)


STACKS = {
    "strips": stack(sigma=0.004, measures=[10, 70, 130] * 8),
    "long_pixels": stack(sigma=[[0.004, 0.4], [0.4, 0.004]] * 12),
    "slopes": stack(sigma=0.01, sigma_slope=0.004),
}


class Dense:
    """Each measured number as a linear function of the start and the kicks, in x and in y."""

    def __init__(self, detector, hits, layers=range(24)):
        rows = []
        for k in layers:
            position, slope = np.r_[1, Z[k], (Z[k] - Z).clip(0)], np.r_[0, 1, Z[k] > Z]
            angles = np.radians([detector.stereo[k]] if detector.strips else [0, 90])
            for view, angle in enumerate(angles):
                axis = np.array([np.cos(angle), np.sin(angle)])
                rows.append((np.outer(position, axis), hits[k, :2] @ axis, detector.sigma[k, view]))
                if detector.sigma_slope is not None:
                    rows.append(
                        (np.outer(slope, axis), hits[k, 3:] @ axis, detector.sigma_slope[k])
                    )
        response, values, sigma = map(np.array, zip(*rows, strict=True))
        start, kicks = np.split(response.reshape(len(rows), -1), [4], axis=1)
        free = np.linalg.svd(start)[0][:, 4:].T  # the combinations that no start can change
        share = THICKNESS / detector.materials[0].radiation_length
        self.values, self.errors = free @ values, free * sigma**2 @ free.T
        self.scattering = 13.6**2 * share * free @ kicks @ kicks.T @ free.T

    def log_likelihood(self, p):
        covariance = self.errors + self.scattering / p**2
        chi2 = self.values @ np.linalg.solve(covariance, self.values)
        return -(chi2 + np.linalg.slogdet(covariance)[1]) / 2

    def best(self):
        cost = minimize_scalar(lambda x: -self.log_likelihood(np.exp(x)), (5, 5.5), tol=1e-12)
        return np.exp(cost.x)

    def bound(self, p):
        change = np.linalg.solve(self.errors + self.scattering / p**2, 2 * self.scattering / p**2)
        return (np.trace(change @ change) / 2) ** -0.5


def hits_of(detector):
    """x, y, z, tx, ty. A strip's hit is a point on it."""
    rng = np.random.default_rng(3)
    kicks = rng.normal(0, 13.6 / MOMENTUM * np.sqrt(THICKNESS / 9.37), (24, 2))
    slopes = kicks.cumsum(0) - kicks
    places = np.subtract.outer(Z, Z).clip(0) @ kicks + rng.normal(0, detector.sigma[:, :2])
    if detector.sigma_slope is None:
        return np.c_[places, Z]
    return np.c_[places, Z, slopes + rng.normal(0, 0.004, (24, 2))]


@pytest.mark.slow
@pytest.mark.parametrize("name", STACKS)
def test_the_likelihood_and_the_bound_are_those_of_a_dense_gaussian(name, x64):
    detector, p = STACKS[name], np.array([50, 200, 800.0])
    hits, layers = hits_of(detector), np.delete(np.arange(24), [1, 9, 10])
    found = jt.log_likelihood(p, hits[layers], detector, **PAPER)
    expected = [Dense(detector, hits, layers).log_likelihood(one) for one in p]
    assert_allclose(np.diff(found), np.diff(expected), rtol=1e-5)
    bound = jt.theory.resolution(detector, p, model="paper").sigma_p_over_p
    assert_allclose(bound, [Dense(detector, hits).bound(one) for one in p], rtol=1e-6)


@pytest.mark.slow
def test_a_fit_of_strips_finds_the_dense_maximum_despite_missed_layers_and_double_hits():
    detector = STACKS["strips"]
    hits, layers = hits_of(detector), np.delete(np.arange(24), [1, 9, 10])
    doubled = np.insert(hits, 7, hits[7] + [1e-4, 0, 0], axis=0)
    fit = jt.fit([hits, hits[layers], doubled], detector, **PAPER)
    whole, holed = Dense(detector, hits).best(), Dense(detector, hits, layers).best()
    assert fit.status.tolist() == ["ok"] * 3
    assert_allclose(fit.p[:2], [whole, holed], rtol=1e-4)
    assert_allclose(fit.p[2], whole, rtol=3e-3)


@pytest.mark.slow
def test_straight_tracks_in_precise_strips_have_the_angular_error_of_a_line_fit():
    detector = stack(sigma=1e-4, measures=[10, 70, 130] * 8)
    axes = np.radians(detector.stereo)
    response = np.c_[np.cos(axes), np.sin(axes), Z * np.cos(axes), Z * np.sin(axes)] / 1e-4
    expected = np.sqrt(np.diag(np.linalg.inv(response.T @ response))[2:].mean())
    fit = jt.fit([np.c_[0.01 * Z, -0.02 * Z, Z]], detector, **PAPER)
    assert fit.status.tolist() == ["straight"]
    assert_allclose(fit.sigma_angle, expected, rtol=0.01)


def strip_tracks(blank):
    """Layers give x and y by turns, and `blank` for the other."""
    points = np.c_[np.random.default_rng(0).normal(0, 5, (20, 2)).repeat(24, 0), np.tile(Z, 20)]
    points[::2, 1] = points[1::2, 0] = blank
    return jt.Tracks(points, np.arange(21) * 24)


@pytest.mark.parametrize(
    ("blank", "measures", "cure"),
    [
        (np.nan, "xy", 'give each layer measures = "x"'),
        (np.nan, ["y", "x"] * 12, "z = 0 give only x, but it is said to measure y"),
        (np.nan, ["x", 85] * 12, "give only y, but it is said to measure u at 85 degrees"),
        (0, "xy", 'z = 0 have y = 0. If it is made of strips, give it measures = "x"'),
        (0, ["y", "x"] * 12, 'give it measures = "x"'),
    ],
)
def test_layers_that_do_not_measure_what_the_hits_give_are_refused(blank, measures, cure):
    with pytest.raises(jt.InputError, match=cure):
        jt.fit(strip_tracks(blank), stack(sigma=0.004, measures=measures), **PAPER)


def test_right_layers_a_few_bad_tracks_and_a_pencil_beam_are_not_refused():
    strips = stack(sigma=0.004, measures=["x", "y"] * 12)
    check_layers(strip_tracks(0), strips)
    tracks = strip_tracks(np.nan)
    check_layers(tracks, strips)
    swapped = np.r_[tracks.points[:72, [1, 0, 2]], tracks.points[72:]]
    check_layers(replace(tracks, points=swapped), strips)
    fan = np.c_[np.nansum(tracks.points[:, :2], 1)[:, None] * [1, -1], np.ones(480)]
    check_layers(replace(tracks, points=fan * tracks.points[:, 2:]), stack(sigma=0.004))
