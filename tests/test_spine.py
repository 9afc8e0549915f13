"""The post-processor, in SPINE's own manager and under SPINE's own command."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import jaxtrack as jt
from tests.fitting.samples import geant4

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")]
MUON, PROTON, MUON_MASS = 2, 4, 105.6583755  # SPINE's numbers for them; MeV
DETECTOR = jt.get_detector("lar").replace(sigma=0.028, correlation=-0.2)  # as calibrate finds


@pytest.fixture(scope="module")
def voxels():
    return geant4("lar_voxels").take(slice(24))


def particles(tracks, **changes):
    """Their points are shuffled, so that only `start_point` tells the direction."""
    from spine.constants import TRACK_SHP
    from spine.data.out import RecoParticle

    rng, found = np.random.default_rng(6), []
    for number in range(len(tracks)):
        one = tracks.take(number)
        rows = rng.permutation(len(one.points))
        fields = {
            "points": one.points[rows].astype("f4"),
            "depositions": one.hit_columns["energy"][rows].astype("f4"),
            "sources": np.zeros((len(rows), 2), int),
            "start_point": one.points[0].astype("f4"),
        }
        found.append(RecoParticle(id=number, shape=TRACK_SHP, pid=MUON, **fields | changes))
    return found


@pytest.fixture
def energies(tmp_path):
    """`energies(event, **options)`, with a detector file beside the configuration."""
    (tmp_path / "argon.toml").write_text(DETECTOR.to_toml())
    return partial(processed, str(tmp_path))


def processed(folder, event, **options):
    from spine.post.manager import PostManager

    import jaxtrack.spine  # noqa: F401

    stage = {"provider": "jaxtrack", "detector": "argon.toml", "run_mode": "reco"} | options
    PostManager({"mcs_ke": stage}, parent_path=folder)({"index": 0, "reco_particles": event})
    return np.array([x.mcs_ke for x in event])


def kinetic(p):
    return np.hypot(p, MUON_MASS) - MUON_MASS


def test_it_gives_the_kinetic_energy_of_the_fit(voxels, energies):
    found = energies(particles(voxels))
    assert np.isfinite(found).mean() > 0.9
    fits = jt.fit(voxels, DETECTOR, unordered=True)
    np.testing.assert_allclose(found, np.where(fits.status == "ok", kinetic(fits.p), np.nan), 5e-3)
    assert np.nanmedian(found / kinetic(voxels.p_true)) == pytest.approx(1, abs=0.1)


def test_each_track_is_fitted_as_what_it_is_taken_for(voxels, energies):
    event = particles(voxels.take([0] * 8))
    event[1].pid, event[2].pid, event[3].shape = PROTON, 0, 0  # a proton, a photon and a shower
    event[4].is_contained = True
    event[5].points = event[5].points[:2]
    event[6].start_point = np.full(3, np.nan, "f4")
    event[7].points = np.random.default_rng(7).uniform(0, 50, event[7].points.shape).astype("f4")
    found = energies(event, only_uncontained=True, fill_per_pid=True)
    assert np.isnan(found[2:]).all() and found[0] > 0
    np.testing.assert_allclose(event[0].mcs_ke_per_pid[[MUON, PROTON]], found[:2], 1e-6)
    assert found[1] != found[0]


def test_a_step_between_tpcs_is_not_taken_for_scattering(voxels, energies):
    plain, stepped = energies(particles(voxels)), particles(voxels)
    for x in stepped:
        distance = np.linalg.norm(x.points - x.start_point, axis=1)
        x.sources[:, 1] = distance > np.median(distance)
        x.points[:, 0] += 0.6 * x.sources[:, 1]
    assert np.nanmedian(abs(energies(stepped) / plain - 1)) < 0.03


def test_a_detector_that_is_not_calibrated_draws_a_warning(voxels, energies):
    with pytest.warns(jt.InputWarning, match="of the first 72 tracks.*jaxtrack calibrate"):
        energies(particles(voxels.take(np.tile(range(24), 3))), detector="lar")


def test_a_wrong_configuration_is_refused_at_once(energies):
    with pytest.raises(jt.InputError, match="need a bulk detector"):
        energies([], detector="silicon")
    with pytest.raises(jt.InputError, match="include_pids"):
        energies([], include_pids=[0])


def test_one_command_starts_spine_with_it(voxels, energies, tmp_path):
    from spine.data import ObjectList
    from spine.data.out import RecoParticle
    from spine.io.read import HDF5Reader
    from spine.io.write import HDF5Writer

    event, first = particles(voxels), 0
    for x in event:
        x.index, first = first + np.arange(len(x.points)), first + len(x.points)
    data = {name: np.concatenate([getattr(x, name) for x in event]) for name in COLUMNS}
    writer = HDF5Writer(str(tmp_path / "in.h5"))
    writer({"index": 0, "reco_particles": ObjectList(event, RecoParticle()), **data}, {})
    writer.finalize()
    writer.close()
    (tmp_path / "config.yaml").write_text(CONFIGURATION)
    command = sys.executable, "-m", "jaxtrack.spine", "-c", "config.yaml"
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    stored = HDF5Reader(str(tmp_path / "out.h5"))[0]["reco_particles"]
    np.testing.assert_allclose([x.mcs_ke for x in stored], energies(particles(voxels)), 1e-5)


COLUMNS = "points", "depositions", "sources"
CONFIGURATION = """
base: {iterations: -1}
io:
  reader: {provider: hdf5, file_keys: in.h5}
  writer: {provider: hdf5, file_name: out.h5, keys: [reco_particles]}
build: {mode: reco, units: cm, fragments: false, particles: true, interactions: false}
post:
  mcs_ke: {provider: jaxtrack, detector: argon.toml, run_mode: reco}
"""
