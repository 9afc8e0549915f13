"""Calibrating a telescope of few planes, and placing its planes."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import minimize

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.fitting.misalignment import kink_regressions, shared_part
from jaxtrack.io import write_tracks
from jaxtrack.tables.convert import as_tracks
from tests.fitting.telescope import OPTIONS, PITCH, SIGMA, beam, dense_log_likelihood, telescope

P = 2000.0


def misalignment(seed):
    """Shifts and rotations, without the modes that no track sees."""
    moves, line = np.random.default_rng(seed).normal(size=(6, 4)), np.vander(np.arange(6), 2)
    moves[:, :3] -= line @ np.linalg.lstsq(line, moves[:, :3])[0]
    return {"shift": 0.03 * moves[:, :3], "rotation": 0.4 * (moves[:, 3] - moves[:, 3].mean())}


def aligned(hits, detector=None):
    return jt.calibrate(hits, detector or telescope(), align=True, **OPTIONS)


def is_noticed(hits, detector):
    return shared_part(kink_regressions(as_tracks(hits), detector)) > 0


@pytest.mark.slow
@pytest.mark.parametrize("planes", [4, 6])
def test_the_error_of_short_tracks_is_that_of_a_dense_likelihood(planes):
    hits = beam(P, 2000, seed=1, planes=planes)
    best = minimize(
        lambda x: -dense_log_likelihood(hits, *np.exp(x)), np.log([P, SIGMA]), method="Nelder-Mead"
    )
    found = jt.calibrate(hits, telescope(planes, sigma=3 * SIGMA), **OPTIONS)
    assert found.sigma[:2].mean() == pytest.approx(np.exp(best.x[1]), abs=2 * found.sigma_error[0])
    assert found.sigma_error[0] < 0.08 * SIGMA


@pytest.mark.slow
def test_known_misalignments_come_back_within_their_errors():
    pulls = []
    for seed in range(3):
        truth = misalignment(seed)
        found = aligned(beam(P, 1000, seed=seed, **truth))
        errors = found.alignment.shift_error, found.alignment.rotation_error
        misses = (getattr(found.detector, name) - truth[name] for name in truth)
        pulls.append(np.column_stack([miss / x for miss, x in zip(misses, errors, strict=True)]))
        assert (errors[0] < [1e-4, 1e-4, 3e-3]).all() and (
            errors[1] < 0.04
        ).all()  # a tenth of the turns
        assert found.sigma[:2] == pytest.approx(SIGMA, rel=0.1)
    assert np.abs(pulls).max() < 3.5
    assert 0.6 < np.std(pulls) < 1.4


@pytest.mark.slow
def test_few_tracks_leave_a_good_stack_alone_and_fewer_are_refused():
    found = aligned(beam(P, 30, seed=4)).detector
    assert not found.shift.any() and not found.rotation.any()
    with pytest.raises(jt.InputError, match="With only 5 usable tracks"):
        aligned(beam(P, 5, seed=4))


@pytest.mark.slow
def test_planes_take_their_z_from_the_hits():
    hits, z = beam(P, 200, seed=5), PITCH * np.arange(6)
    nominal = telescope().replace(z=z + np.array([0, 0.4, -0.3, 0, 0.3, 0]))
    with pytest.warns(jt.InputWarning, match="calibrate --align takes their z"):
        jt.fit(hits, nominal, **OPTIONS)
    assert aligned(hits, nominal).detector.z == pytest.approx(z)
    with pytest.raises(jt.InputError, match="check the unit"):
        aligned(10 * hits, nominal)


@pytest.mark.parametrize(("name", "scale"), [("shift", 0.03), ("rotation", 0.3)])
def test_a_small_misalignment_is_noticed_until_the_detector_states_it(name, scale):
    truth = {name: scale * misalignment(1)[name]}
    hits = beam(P, 1000, seed=6, **truth)
    assert is_noticed(hits, telescope())
    assert not is_noticed(hits, telescope().replace(**truth))


def test_a_smooth_misalignment_is_noticed_in_a_long_stack():
    wave = SIGMA * np.sin(np.arange(60)[:, None] / 4) * [1, 1, 0]
    assert is_noticed(beam(2e5, 100, seed=1, planes=60, shift=wave), telescope(60))


@pytest.mark.parametrize("planes", [6, 60])
@pytest.mark.parametrize("tracks", [3, 12, 100, 1000])
def test_an_aligned_stack_raises_no_alarm(tracks, planes):
    for seed in range(10):
        hits = beam(np.geomspace(1e3, 1e6, tracks), tracks, seed=seed, planes=planes)
        assert not is_noticed(hits, telescope(planes))


def test_kinks_that_the_two_views_share_raise_no_alarm():
    """As on a track that is inclined in both."""
    hits = beam(P, 1000, seed=8, planes=60, divergence=0)
    hits[..., :2] = hits[..., :2] @ [[1, 0.6], [0.6, 1]]
    hits[..., :2] -= hits[:, :1, :2]
    assert not is_noticed(hits, telescope(60))


@pytest.mark.slow
def test_the_commands_go_from_unaligned_hits_to_the_momentum(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tracks("hits.csv", as_tracks(beam(P, 1000, seed=7, **misalignment(7))))
    (tmp_path / "nominal.toml").write_text(telescope().to_toml())

    def run(words):
        result = CliRunner().invoke(main, f"{words} hits.csv --model paper --paraxial".split())
        assert result.exit_code == 0, result.output
        return result

    before = run("fit --beam --detector nominal.toml")
    assert "calibrate --align" in before.stderr and "poor_fit" in before.stdout
    assert "rotation" in run("calibrate --align --detector nominal.toml -o aligned.toml").stdout
    assert (tmp_path / "aligned.png").read_bytes().startswith(b"\x89PNG")
    after = run("fit --beam --detector aligned.toml")
    assert "align" not in after.stderr
    header, row = map(str.split, after.stdout.splitlines())
    assert float(row[header.index("p")]) == pytest.approx(P, rel=0.06)
