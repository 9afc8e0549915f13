"""Simulated strips, slopes, depth errors and misalignment, against straight lines."""

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import jaxtrack as jt
from jaxtrack.cli.simulate import command
from jaxtrack.errors import InputError

Z = np.arange(5.0)
SLOPE = np.array([0.3, 0.4])
ALONG, ACROSS = np.array([0.6, 0.8]), np.array([-0.8, 0.6])
SHIFT = np.array([[0.1, -0.2, 0.05]]) * np.arange(1, 6)[:, None]
ROTATION = np.array([0.0, 30.0, -4.0, 5.0, 60.0])
STRAIGHT = {"direction": (*SLOPE, 1), "model": "paper"}


def stack(**changes):
    """Without matter, so that tracks are straight."""
    layers = {"z": Z, "thickness": 0.0, "material": "silicon", "sigma": 0.0, "sigma_slope": 0.0}
    readout = {"measures": ["xy", "xy", "x", "y", 25.0], "slope_growth": [0, 0]}
    return jt.Detector.stack(**layers | readout | {"shift": SHIFT, "rotation": ROTATION} | changes)


def columns(detector, tracks):
    made = jt.simulate(detector, 1000, tracks=tracks, seed=1, **STRAIGHT)
    named = dict(zip("xyz", made.points.T, strict=True)) | made.hit_columns
    return {name: values.reshape(tracks, -1) for name, values in named.items()}


def in_own_frame():
    turn = np.exp(-1j * np.radians(ROTATION))
    slope = complex(*SLOPE)
    return (slope * (Z + SHIFT[:, 2]) - SHIFT[:, 0] - 1j * SHIFT[:, 1]) * turn, slope * turn


def test_layers_record_what_they_measure_in_their_own_frame():
    hits = {n: v[0] for n, v in columns(stack(sigma_slope=[1e-12, 1e-12, 0, 0, 0]), 1).items()}
    place, slope = in_own_frame()
    nan = np.nan
    assert_allclose(hits["x"], place.real * [1, 1, 1, nan, nan])
    assert_allclose(hits["y"], place.imag * [1, 1, nan, 1, nan])
    assert_allclose(hits["u"], (place / np.exp(1j * np.radians(25))).real * [*[nan] * 4, 1])
    assert_allclose(hits["tx"] + 1j * hits["ty"], slope * [1, 1, nan, nan, nan])
    assert_array_equal(hits["z"], Z)


def test_each_error_has_its_size_and_direction():
    sigma = [[0, 0, 0.02], *[[0.01, 0.03, 0]] * 4]
    hits = columns(stack(sigma=sigma, sigma_slope=0.002, slope_growth=[0.01, 0.004]), 4000)
    depth = np.stack([hits["x"][:, 0], hits["y"][:, 0]], -1)
    slopes = np.stack([hits["tx"][:, 0], hits["ty"][:, 0]], -1)
    assert np.std(depth @ ACROSS) < 1e-8
    found = [depth @ ALONG, slopes @ ALONG, slopes @ ACROSS, hits["x"][:, 1], hits["u"][:, 4]]
    strip = np.hypot(0.01 * np.cos(np.radians(25)), 0.03 * np.sin(np.radians(25)))
    assert_allclose(np.std(found, axis=1), [0.01, 0.007, 0.004, 0.01, strip], rtol=0.04)
    assert np.abs(np.corrcoef(found) - np.eye(5)).max() < 0.06


def test_traced_hits_are_finite_and_follow_the_stereo_angle(x64):
    def hits(angle):
        detector = stack(measures=["xy", "xy", "x", "y", angle])
        return jt.simulate_hits(jax.random.key(0), detector, 1000.0, **STRAIGHT)[0]

    def expected(angle):
        axis = np.exp(1j * np.radians(angle))
        point = (in_own_frame()[0][4] / axis).real * axis
        return np.array([point.real, point.imag])

    rows, change = jax.jit(lambda angle: jax.jvp(hits, (angle,), (1.0,)))(25.0)
    assert rows.shape == (5, 5)
    assert np.isfinite([rows, change]).all()
    assert_allclose(rows[4, :2], expected(25))
    assert_allclose(change[4, :2], (expected(25.001) - expected(24.999)) / 0.002, rtol=1e-6)


def test_the_command_writes_them(tmp_path):
    detector = stack(sigma=0.01, sigma_slope=0.002)
    (file := tmp_path / "stack.toml").write_text(detector.to_toml())
    options = f"--momentum 1000 --tracks 3 --model paper --detector {file} -o {tmp_path}/hits.csv"
    assert CliRunner().invoke(command, options.split()).exit_code == 0
    read = jt.read(tmp_path / "hits.csv")
    made = jt.simulate(detector, 1000, tracks=3, model="paper")
    assert_allclose(read.points, made.points)
    for name in ("u", "tx", "ty"):
        assert_allclose(read.hit_columns[name], made.hit_columns[name])


def test_strips_need_two_views():
    with pytest.raises(InputError, match="both x and y"):
        jt.simulate(stack(), 1000, views=1)
