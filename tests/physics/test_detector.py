import jax
import numpy as np
import pytest

from jaxtrack import Detector, InputError, get_detector


def stack(**changes):
    layers = {"z": [0, 1, 2, 4], "thickness": 0.1, "material": "silicon", "sigma": 0.01}
    return Detector.stack(**layers | changes)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("gas", (2351, 0.1, 0.1, 300, "electron")),
        ("lar", (14, 0.3, 0.1, 3333, "muon")),
        ("silicon", (9.4, 1, 0.007, 56, "electron")),
    ],
)
def test_presets_are_the_papers(name, expected):
    d = get_detector(name)
    length = (d.medium or d.materials[0]).radiation_length
    assert (length, d.pitch, d.sigma.max(), d.n_hits, d.particle) == expected
    assert d.floating == (name == "silicon")


def test_a_stack_derives_its_pitch_and_length():
    detector = stack(active=[True, False, True, True])
    assert (detector.pitch, detector.length, detector.n_hits) == (2, 4.1, 3)
    assert detector.replace(z=detector.z * 2).pitch == 4


def test_sigma_by_layer_and_by_axis():
    assert stack(sigma=[1, 2, 3, 4]).sigma[:, 1].tolist() == [1, 2, 3, 4]
    assert stack(sigma=[1, 2]).sigma.tolist() == [[1, 2, 0]] * 4
    assert stack(z=[0, 1]).with_sigma([1, 2]).sigma.tolist() == [[1, 2, 0]] * 2
    assert get_detector("lar").with_sigma([1, 2, 3]).sigma.tolist() == [1, 2, 3]


def test_only_a_uniform_stack_floats():
    silicon = get_detector("silicon")
    assert silicon.with_sigma(0.01).replace(thickness=0.03).floating
    assert not silicon.replace(z=silicon.z + 5).floating
    assert not silicon.replace(thickness=np.linspace(0.01, 0.1, 56)).floating


def test_constructors_let_tracers_through(x64):
    def extent(pitch):
        sizes = {"pitch": pitch, "thickness": pitch / 10, "sigma": [pitch, 1.0]}
        detector = Detector.uniform_stack(planes=5, material="iron", **sizes)
        assert "traced" in repr(detector)
        return detector.length + detector.sigma.sum()

    assert jax.jit(jax.grad(extent))(2.0) == pytest.approx(4.1 + 5)
    gradient = jax.grad(lambda d: -d.pitch * d.length)(get_detector("gas"))
    assert gradient.pitch == -30
    assert "transformed" in repr(gradient)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": [0, 2, 1, 3]}, "in order"),
        ({"z": 3}, "each layer"),
        ({"z": [0, 0, 1, 2], "thickness": 0}, "Two active"),
        ({"thickness": 1.5}, "overlap"),
        ({"thickness": [0.1, 0.1]}, "4 layers"),
        ({"sigma": np.nan}, "sigma must be between"),
        ({"sigma": [1] * 5}, "pair"),
        ({"active": [True, False, False, False]}, "two active"),
        ({"correlation": 1}, "correlation"),
        ({"corelation": 0.5}, "'correlation'"),
        ({"pitch": 2}, "follow from"),
    ],
)
def test_bad_stacks_are_explained(changes, message):
    with pytest.raises(InputError, match=message):
        stack(**changes)


def test_printing_has_units_and_keeps_names_as_text():
    detector = stack(name="<b>mine</b>", sigma=[0.01, 0.02])
    assert "x 0.01 cm, y 0.02 cm" in repr(detector)
    assert "&lt;b&gt;mine" in detector._repr_html_()
    assert "<b>" not in detector._repr_html_()
