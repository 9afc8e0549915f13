import pytest

from jaxtrack import Detector, InputError, Material, get_detector
from jaxtrack.physics.materials import get_material

BULK = 'material = "argon_gas"\npressure = 10\npitch = 0.1\nlength = 50\nsigma = [0.1, 0.1, 0.2]\n'
TOWER = """
sigma = 0.007
medium = "air"
[[layers]]
z = 10
repeat = 2
pitch = 3
layers = [
  { material = "tungsten", thickness = 0.01, active = false, gap = 0.09 },
  { material = "Silicon", thickness = 0.04 },
]
[[layers]]
material = "carbon fibre"
thickness = 0.5
sigma = [0.1, 0.2]
[materials.carbon_fibre]
density = 1.6
elements = [[6, 12.011, 1]]
"""
READOUT = """
sigma = [0.01, 0.02, 0.003]
sigma_slope = 0.002
slope_growth = [0.009, 0.001]
layers = [
  { z = 0, material = "lead", thickness = 0.1, active = false },
  { z = 1, material = "silicon", thickness = 0.03, measures = "Y", sigma_slope = 0 },
  { z = 2, material = "silicon", thickness = 0.03, measures = -5, shift = [0.1, 0.2] },
  { z = 3, material = "silicon", thickness = 0.03, sigma = 0.04, rotation = 0.5 },
]
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        path = tmp_path / "mine.toml"
        path.write_bytes(text.encode(encoding))
        return get_detector(path)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_bulk_however_it_was_saved(load, encoding, line_end):
    gas = get_material("argon_gas", pressure=10)
    expected = Detector.bulk(gas, pitch=0.1, length=50, sigma=[0.1, 0.1, 0.2], name="mine")
    assert load(f"# 1000 µm\n{BULK}".replace("\n", line_end), encoding) == expected


def test_a_legacy_code_page_is_harmless_in_comments_only(load):
    assert load("# 1000 µm\n" + BULK, "cp1252") == load(BULK)
    assert load(BULK.replace(" = ", " =\xa0")) == load(BULK)
    with pytest.raises(InputError, match="UTF-8"):
        load(BULK + 'name = "détecteur"', "cp1252")


def test_repeated_layers_and_own_material(load):
    tower = load(TOWER)
    assert tower.z == pytest.approx([10, 10.1, 13, 13.1, 16])
    assert tower.active == (False, True, False, True, True)
    assert tower.sigma[:, 1].tolist() == [0, 0.007, 0, 0.007, 0.2]
    assert tower.materials[-1].radiation_length == pytest.approx(42.70 / 1.6, rel=1e-3)
    assert (tower.medium.name, tower.floating) == ("air", False)


def test_what_each_layer_measures_and_where_it_lies(load):
    stack = load(READOUT)
    assert stack.strips == (False, True, True, False)
    assert stack.stereo.tolist() == [0, 90, -5, 0]
    assert stack.sigma[2:].tolist() == [[0.01, 0.02, 0.003], [0.04, 0.04, 0]]
    assert stack.sigma_slope.tolist() == [0, 0, 0.002, 0.002]
    assert stack.slope_growth.tolist() == [0.009, 0.001]
    assert stack.shift[2:].tolist() == [[0.1, 0.2, 0], [0, 0, 0]]
    assert stack.rotation.tolist() == [0, 0, 0, 0.5]
    assert "1 at 90 degrees, 1 at -5 degrees" in repr(stack)


def test_a_repeated_group_is_written_once_and_may_float(load):
    text = get_detector("emulsion").to_toml()
    assert text.count("lead") == 1
    shorter = load(text.replace("repeat = 56", "repeat = 10"))
    assert (shorter.floating, shorter.period, shorter.n_hits) == (True, 4, 10)
    assert shorter.length == pytest.approx(1.3)
    tracker = load(get_detector("strips").to_toml().replace("pitch = 3.2", "pitch = 2"))
    assert tracker.z[3:6] == pytest.approx([2, 2.1, 2.3])
    assert (tracker.floating, tracker.stereo[4:6].tolist()) == (False, [0, 90])


def test_round_trip_is_exact(load):
    odd = Material.from_composition('µ "x"\n', density=1 / 3, elements=[(6, 12, 1)], pressure=200)
    twins = ["silicon", get_detector("silicon").materials[0], odd, odd.at_pressure(7)]
    planes = {"planes": 9, "pitch": 1 / 3, "thickness": 0.1, "material": "lead", "sigma": [1, 2]}
    for detector in [
        *map(get_detector, ["gas", "lar", "silicon", "strips", "emulsion"]),
        load(TOWER),
        load(READOUT),
        load(BULK).replace(correlation=0.3, density_scale=1.1, name='a\\"b\x7f', particle="e+"),
        Detector.stack(z=[0, 0.1, 0.7, 1], thickness=0.1, material=twins, sigma=[1, 2, 3, 4]),
        Detector.uniform_stack(**planes),
        Detector.uniform_stack(**planes, start=-0.7, medium="water"),
    ]:
        assert load(detector.to_toml()) == detector


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BULK.replace("pitch", "pich"), "'pich': did you mean 'pitch'"),
        (BULK.replace("length = 50", ""), "'length' is missing"),
        (BULK.replace("50", "nan"), "length must be between"),
        (BULK.replace("50", "-50"), "length must be between"),
        (BULK.replace("50", "1e300"), "length must be between"),
        (BULK.replace("50", "9" * 400), "length must be between"),
        (BULK.replace("50", '"50 cm"'), "no quotes or unit"),
        (BULK.replace("0.2", "true"), "plain numbers"),
        (BULK.replace("0.1\n", "0,1\n"), "not valid TOML.*line 3"),
        (BULK + "format = 2\nnew_key = 1", "upgrade"),
        (BULK + "planes = 3", "uniform stack, which has no 'length'"),
        (TOWER.replace("gap", "gapp"), "layer 1: layer 1: .*'gap'"),
        (TOWER.replace("false", '"no"'), "true or false"),
        (TOWER.replace("repeat = 2", "repeat = 2000000000"), "repeat must be between"),
        (TOWER.replace("pitch = 3", "pitch = 0.1"), "overlap"),
        (TOWER.replace("sigma = 0.007", ""), "needs a sigma"),
        (TOWER.replace("carbon fibre", "carbon fiber"), "did you mean 'carbon_fibre'"),
        (TOWER.replace("1.6", "1600"), "g/cm3"),
        (READOUT.replace('"Y"', '"u"'), 'layer 2: measures is "x", "y", "xy" or an angle'),
        (READOUT.replace("0.009, ", ""), "slope_growth is a pair"),
        (READOUT.replace("0.1, 0.2", "0.1"), "A shift is a pair"),
        (READOUT.replace("0.003", "1, 1"), "three for x, y and z"),
        (READOUT + "correlation = 0.2", "errors of strips are independent"),
        (READOUT + "floating = true", "repeats one group"),
        (BULK + "sigma_slope = 0.1", "bulk, which has no 'sigma_slope'"),
        ("", "empty"),
    ],
)
def test_faults_are_named(load, text, message):
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        load(text)


def test_missing_things_are_named(tmp_path):
    with pytest.raises(InputError, match="did you mean 'silicon'"):
        get_detector("silcon")
    with pytest.raises(InputError, match="Cannot read"):
        get_detector(tmp_path / "absent.toml")
