"""Specifications that are wrong, or cannot be met, are refused in plain words."""

from pathlib import Path

import pytest

import jaxtrack as jt
from jaxtrack.design import Spec, optimise, read_spec

EXAMPLES = Path(__file__).parents[2] / "examples"
GOOD = {"detector": "silicon", "momentum": 100, "free": {"position": [0, 60]}}
GAS = {"detector": "gas", "free": {"pitch": [0.1, 1]}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": {}}, "Nothing is free"),
        ({"free": {"thicknes": [0, 1]}}, "did you mean 'thickness'"),
        ({"free": {"thickness": 0.1}}, "list of 56 such pairs"),
        ({"free": {"sigma": [1, 0.1]}}, "lower limit first"),
        ({"free": {"pressure": [1, 2]}}, "no gas"),
        ({"free": {"pitch": [1, 2], "position": [0, 9]}}, "only one of the two"),
        ({"free": {"stereo": [0, 90]}}, "No layer has strips"),
        ({"detector": "strips", "vertex": "material"}, "set least_hits"),
        ({"detector": "gas"}, "bulk has no layers"),
        ({"momentum": "1 GeV"}, "no quotes or unit"),
        ({"momentum": [10, 20], "momentum_weights": [1]}, "must hold 2"),
        ({"objective": {"angle": 0}}, "not only zeros"),
        ({"objective": "angel"}, "did you mean 'angle'"),
        ({"model": "molier"}, "did you mean 'moliere'"),
        ({"least_hits": 57}, "gives 56 hits"),
        ({"constraints": {"cost": 1e5}}, "add width"),
        ({"constraints": {"width": 10}}, "add cost"),
        ({"constraints": {"length": float("nan")}}, "between"),
        ({"constraints": {"length": 10, "least_gap": 0.5}}, "least_gap and the length budget"),
        ({"constraints": {"material": 0.1}}, "the fixed thickness and the material budget"),
        (GAS | {"constraints": {"cost": 10, "width": 30}}, "the fixed sigma.*the cost budget"),
        (GAS | {"free": {"pitch": [20, 30]}}, "and least_hits together"),
        (GAS | {"free": {"pitch": [1e-6, 1]}}, "raise the least pitch"),
    ],
)
def test_a_bad_specification_names_its_fault(changes, message):
    with pytest.raises(jt.InputError, match=message):
        optimise(Spec(**GOOD | changes))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace("format = 1", "format = 2"), "upgrade jaxtrack"),
        (lambda text: text + "steps = 10\n", "move it above the first table"),
        (lambda text: text.replace('"silicon"', '"silicn"'), "did you mean 'silicon'"),
        (lambda text: text.replace("[free]", "[fre]"), "did you mean 'free'"),
        (lambda text: jt.get_detector("gas").to_toml(), "This is a detector"),
    ],
)
def test_a_bad_file_is_named(edit, message, tmp_path):
    path = tmp_path / "spec.toml"
    path.write_text(edit((EXAMPLES / "telescope.toml").read_text()))
    with pytest.raises(jt.InputError, match=f"spec.toml: .*{message}"):
        read_spec(path)


def test_a_detector_file_is_found_beside_a_specification_saved_by_windows(tmp_path):
    (tmp_path / "tpc.toml").write_text(jt.get_detector("lar").to_toml())
    text = (EXAMPLES / "telescope.toml").read_text().split("momentum")[0]
    text = text.replace('"silicon"', '"tpc.toml"') + "momentum = 900\nfree.length = [9, 99]\n"
    (tmp_path / "spec.toml").write_text(text, encoding="utf-16", newline="\r\n")
    spec = read_spec(tmp_path / "spec.toml")
    assert spec.detector == jt.get_detector("lar") and list(spec.free["length"]) == [9, 99]
