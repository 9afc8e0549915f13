"""All that a release offered in Python and on the command line is still offered. More may be."""

import subprocess
import sys
from importlib.resources import files

import jax
import numpy as np
import pytest

import jaxtrack as jt
from tests.release import interface
from tests.release.interface import each

OLD = {release: interface.described(release) for release in interface.RELEASES}
# The manual and the notebooks unpack these, or give them as tuples, so they may not grow.
UNPACKED = (["scattering_length", "x", "u"], ["aa", "ab", "bb"])


@pytest.fixture(scope="module")
def objects():
    return interface.returned_objects() | interface.returned_classes()


@pytest.mark.parametrize(("release", "name"), each("names"))
def test_a_name_is_still_public(release, name):
    assert interface.find(name) is not None
    module, path = name.split(":")
    if module == "jaxtrack":
        package, _, last = path.rpartition(".")
        assert last in (getattr(jt, package) if package else jt).__all__


@pytest.mark.parametrize(("release", "name"), each("parameters"))
def test_a_function_takes_every_call_that_it_took(release, name):
    old, new = OLD[release]["parameters"][name], interface.parameters(interface.find(name))
    known = {parameter for parameter, _, _ in old}
    assert [row for row in new if row[0] in known] == old
    positional = [row for row in old if row[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    added = [row for row in new if row[0] not in known and not row[1].startswith("VAR")]
    assert [parameter for parameter, _, default in added if default is None] == []


@pytest.mark.parametrize(("release", "name"), each("commands"))
def test_a_command_keeps_its_options_and_their_defaults(release, name):
    old, new = OLD[release]["commands"][name], interface.options(name)
    for option, facts in old.items():
        assert set(facts["choices"]) <= set(new[option]["choices"]), option
        assert new[option] | {"choices": facts["choices"]} == facts, option
    assert [option for option in new if option not in old and new[option]["required"]] == []


@pytest.mark.parametrize(("release", "name"), each("members"))
def test_an_object_keeps_its_fields_and_methods(objects, release, name):
    assert set(OLD[release]["members"][name]) - set(interface.members(objects[name])) == set()


@pytest.mark.parametrize(("release", "name"), each("tuples"))
def test_a_tuple_keeps_its_order(objects, release, name):
    old, new = OLD[release]["tuples"][name], list(objects[name]._fields)
    assert (new if old in UNPACKED else new[: len(old)]) == old


def test_tracks_are_a_sequence(objects):
    tracks = objects["read"]
    assert isinstance(tracks, jt.Tracks) and len(tracks) == 4
    assert [hits.shape for hits in tracks] == [(56, 3)] * 4
    np.testing.assert_array_equal(tracks.take(2)[0], tracks[2])
    np.testing.assert_array_equal(tracks.reversed()[2], tracks[2][::-1])


def test_a_fit_is_a_table(objects):
    fit = objects["fit"]
    assert isinstance(fit, jt.Fit) and len(fit) == 4 and isinstance(fit.p, np.ndarray)
    assert list(fit) == list(fit.to_pandas()) == fit.to_arrow().column_names
    np.testing.assert_array_equal(fit["p"], fit.p)
    assert fit.detector == jt.get_detector("silicon")


def test_a_fit_nests_as_its_input_did():
    fit = jt.fit(jt.read(interface.KEPT["0.2.0"] / "events.parquet"), "silicon", model="paper")
    assert [len(entry) for entry in fit.to_awkward().p] == list(fit.per_entry) == [2, 0, 1, 2]


def test_an_examination_keeps_its_shapes(objects):
    track = objects["examine"]
    assert track.pulls.shape == (56, 2) and track.strays.shape == (0, 3)
    assert track.weights.shape == (56,) and track.unmeasured.shape == (56, 3)
    assert len(track.breaks) == 0 and track.spectrum is track.slopes is track.slope_pulls is None
    assert track.p.shape == track.log_posterior.shape
    for states in (track.filtered, track.smoothed):
        assert states.position.shape == states.direction.shape == (56, 3)
        assert states.covariance.shape == (56, 2, 2, 2)


def test_a_detector_keeps_its_leaves():
    leaves = jax.tree.leaves_with_path(jt.get_detector("silicon"))
    documented = {"sigma", "correlation", "pitch", "length", "density_scale", "z", "thickness"}
    assert documented <= {path[0].name for path, _ in leaves}


@pytest.mark.parametrize(
    ("file", "documented"),
    [
        ("shared.toml", "sigma_spread shared_sigma shared_length"),
        ("scaled.toml", "mean_scale"),
        ("aligned.toml", "stereo sigma_slope slope_growth shift rotation"),
    ],
)
def test_what_a_detector_may_state_is_a_leaf(file, documented):
    leaves = jax.tree.leaves_with_path(
        jt.get_detector(interface.KEPT["0.2.0"] / "detectors" / file)
    )
    assert set(documented.split()) <= {path[0].name for path, _ in leaves}


@pytest.mark.parametrize(
    ("name", "symbol", "code"),
    [
        ("muon", "mu-", 13),
        ("electron", "e-", 11),
        ("positron", "e+", -11),
        ("pion", "pi+", 211),
        ("kaon", "K+", 321),
        ("proton", "p", 2212),
    ],
)
def test_a_particle_keeps_its_names(name, symbol, code):
    argon = jt.get_detector("lar")
    assert [argon.replace(particle=one).particle for one in (name, symbol, code)] == [name] * 3


def test_errors_keep_their_base_classes():
    assert issubclass(jt.InputError, ValueError) and issubclass(jt.InputWarning, UserWarning)


def test_the_bundled_tracks_are_where_the_notebook_reads_them():
    tracks = jt.read(files("jaxtrack") / "data" / "example.parquet")
    assert len(tracks) == len(tracks.p_true) == 12


def test_the_package_runs_as_a_module():
    command = [sys.executable, "-m", "jaxtrack", "--version"]
    assert jt.__version__ in subprocess.check_output(command, text=True)
