"""Describe the public interface of the jaxtrack that is imported, in terms that JSON can hold.

Each release described itself with these functions, and the tests describe today's code with them.
"""

import dataclasses
import inspect
import json
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import get_args, get_type_hints

import click
import h5py
import jax
import numpy as np
import pyarrow.csv
import pyarrow.parquet
import uproot
from click.testing import CliRunner

import jaxtrack as jt
from jaxtrack.cli import main

RELEASES = ("0.1.0", "0.2.0")
KEPT = {release: Path(__file__).parent / f"v{release}" for release in RELEASES}
FORMATS = ("csv", "parquet", "h5", "root")

# The arguments of `jaxtrack fit` for each kind of result. Few of them need code of their own.
_ARGON = "muons.parquet --detector lar --model gaussian"
_PAPER = "--detector silicon --model paper"
_FIRST_FITS = {
    "default": "hits.parquet --detector silicon",
    "paper": "hits.parquet --detector silicon --model paper",
    "two_files": "hits.parquet hits.csv --detector silicon --model paper",
    "two_keys": "awkward.csv --detector silicon --model paper",
    "gaussian": _ARGON,
    "direction": f"{_ARGON} --direction auto",
    "particles": f"{_ARGON} --particle muon,proton",
    "stopping": f"{_ARGON} --stopping",
    "combined": f"{_ARGON} --direction auto --particle muon,proton --stopping",
}
FITS = {
    "0.1.0": _FIRST_FITS,
    "0.2.0": {kind: _FIRST_FITS[kind] for kind in ("default", "paper", "combined")}
    | {
        "argon": "long.parquet --detector lar",
        "calibrated": "reconstructed.parquet --detector detectors/shared.toml",
        "bunched": "long.parquet --detector lar --model gaussian",
        "unbunched": "long.parquet --detector lar --model gaussian --no-bunching",
        "aligned": "mixed.csv --detector detectors/aligned.toml --model paper",
        "beam": f"hits.parquet {_PAPER} --beam",
        "pairs": f"events.parquet {_PAPER} --pairs",
        "friend": f"events.parquet {_PAPER} --friend",
    },
}
# Results are kept as Parquet, but for these. CSV takes least room, and a wide table in HDF5 most.
_SUFFIXES = {
    "0.1.0": {"combined": FORMATS},
    "0.2.0": {
        **dict.fromkeys(
            ("combined", "calibrated", "bunched", "unbunched", "aligned", "pairs"), ("csv",)
        ),
        **dict.fromkeys(("paper", "friend"), ("root",)),
        "beam": ("h5",),
    },
}
RESULTS = {
    release: [
        f"{kind}.{suffix}" for kind in fits for suffix in _SUFFIXES[release].get(kind, ["parquet"])
    ]
    for release, fits in FITS.items()
}
# Of these tracks of long.parquet, one has a hard kink and one a sideways step.
KINKED, BROKEN = 6, 7
# The hits, the detector, and the step between the hits whose states are kept, for each model.
EXAMINED = {"paper": ("hits.parquet", "silicon", 1), "gaussian": ("long.parquet", "lar", 7)}
SIMULATE = "simulate --detector silicon --model paper --momentum 50 --tracks 4 --seed 0"
RESOLUTION = "resolution --detector silicon --momentum 10,50,200 --model paper"
DESIGN = "design spec.toml --no-check --tradeoff 2"


def run(command, output):
    result = CliRunner().invoke(main, [*command.split(), "-o", str(output)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr


def described(release):
    return json.loads((KEPT[release] / "interface.json").read_text("utf-8"))


def each(section):
    """Every release with every entry that it has in this section of its description."""
    return [(release, name) for release in RELEASES for name in described(release)[section]]


def find(name):
    """The object that a name such as `jaxtrack.plot.style:label` stands for."""
    module, path = name.split(":")
    return reduce(getattr, path.split("."), import_module(module))


def parameters(function):
    """The name, kind and default of each parameter. A required one has the default None."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def options(name):
    """Each option of a command under each of its spellings, and each argument under its place."""
    command = main.get_command(click.Context(main), name) if name else main
    found, place = {}, 0
    for option in command.get_params(click.Context(command, **main.context_settings)):
        info = option.to_info_dict()
        facts = {key: info.get(key) for key in ("default", "required", "nargs", "is_flag")}
        facts |= {"type": info["type"]["name"], "choices": list(info["type"].get("choices", ()))}
        if isinstance(option, click.Argument):
            place += 1
            found[f"argument {place}"] = facts
        else:
            found |= dict.fromkeys(option.opts, facts)
            found |= dict.fromkeys(option.secondary_opts, facts | {"negates": option.opts[0]})
    return found


def members(thing):
    """The names of the public fields, properties and methods of an object or a class."""
    names = set(dir(thing)) - set(dir(tuple) if hasattr(thing, "_fields") else ())
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    return sorted(name for name in names if not name.startswith("_"))


def annotated(thing, name):
    """The class of a field or of a return value, wherever it is defined."""
    hint = get_type_hints(thing)[name]
    return next((one for one in get_args(hint) if one is not type(None)), hint)


def returned_classes():
    """Those whose objects take too long to make. 0.1.0 lacks most of them."""
    calibration = annotated(jt.calibrate, "return")
    alignment = annotated(calibration, "alignment")
    return {
        "Calibration": calibration,
        "Calibration.alignment": alignment,
        "Calibration.alignment.before": annotated(alignment, "before"),
        "Calibration.alignment.after": annotated(alignment, "after"),
        "examine.spectrum": annotated(annotated(jt.examine, "return"), "spectrum"),
    }


def returned_objects():
    """One object of each kind that a public function returns, by the way to reach it."""
    kept = KEPT["0.1.0"]
    tracks, paper = jt.read(kept / "hits.parquet"), {"model": "paper"}
    examined = jt.examine(tracks.take(0), "silicon", **paper)
    design = jt.design.optimise(kept / "spec.toml", tradeoff=2)
    detector, theory = jt.get_detector("silicon"), jt.theory
    objects = {
        "read": tracks,
        "get_detector": detector,
        "get_detector.materials[0]": detector.materials[0],
        "fit": jt.fit(tracks, "silicon", **paper),
        "calibrate": jt.calibrate(tracks, "silicon", **paper),
        "examine": examined,
        "examine.filtered": examined.filtered,
        "examine.smoothed": examined.smoothed,
        "read_spec": jt.design.read_spec(kept / "spec.toml"),
        "optimise": design,
        "optimise.best": design.best,
        "optimise.best.performance": design.best.performance,
        "optimise.winner": design.winner,
        "Check": jt.design.Check,
    }
    with jax.enable_x64(True):
        return objects | {
            "resolution": theory.resolution(detector, 50, **paper),
            "observed_information": theory.observed_information(tracks[0], detector, 50, **paper),
            "scales": theory.scales(detector, 50),
            "characteristic_momenta": theory.characteristic_momenta(detector),
            "heuristic_resolution": theory.heuristic_resolution(detector, 50),
            "thick_covariance": theory.thick_covariance(0.5),
            "homogeneous_covariance": theory.homogeneous_covariance(2.0),
            "covariance_along_track": theory.covariance_along_track(1.0, 2.0),
            "thick_series": theory.thick_series(0.5),
            "coarse_series": theory.coarse_series(5.0),
            "thin_series": theory.thin_series(0.5),
        }


def examined_values(model):
    """What `examine` says of the hits of one track, in the folder of a release."""
    hits, detector, step = EXAMINED[model]
    options = {"bunching": False} if model == "gaussian" else {}
    track = jt.examine(jt.read(hits).take(0), detector, model=model, **options)
    values = {name: getattr(track, name) for name in ("hits", "distance", "axes", "pulls")}
    for states in ("filtered", "smoothed"):
        for name in ("position", "direction", "covariance"):
            values[f"{states}.{name}"] = getattr(getattr(track, states), name)
    return {name: array[::step] for name, array in values.items()}


def detector_values(detector):
    def material(one):
        constants = [one.density, one.radiation_length, one.mean_excitation, one.pressure]
        return [one.name, *constants, [list(element) for element in one.elements]]

    fields = (
        "sigma pitch length correlation density_scale z thickness sigma_spread mean_scale"
        " shared_sigma shared_length strips stereo long_pixels sigma_slope slope_growth shift"
        " rotation modules period"
    )
    known = [name for name in fields.split() if hasattr(detector, name)]
    return {name: np.asarray(getattr(detector, name)).tolist() for name in known} | {
        "name": detector.name,
        "particle": detector.particle,
        "floating": detector.floating,
        "active": list(detector.active),
        "n_hits": detector.n_hits,
        "medium": detector.medium and material(detector.medium),
        "layers": [one.name for one in detector.materials],
        "materials": [material(one) for one in dict.fromkeys(detector.materials)],
    }


def spec_values(spec):
    names = (
        "momentum momentum_weights angle_degrees angle_weights vertex least_hits particle model"
        " radiation views objective free constraints layers starts steps seed"
    )
    values = {name: getattr(spec, name) for name in names.split()}
    plain = json.loads(json.dumps(values, default=lambda array: array.tolist()))
    return plain | {"detector": detector_values(spec.detector)}


def open_table(path):
    """The columns of a file, their stored types and its metadata, read without jaxtrack."""
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            rows, metadata = file["table"][:], file.attrs["jaxtrack"]
        columns = {name: rows[name] for name in rows.dtype.names}
        is_text = {name: h5py.check_string_dtype(rows.dtype[name]) for name in columns}
        types = {name: "text" if is_text[name] else str(rows.dtype[name]) for name in columns}
        columns |= {name: rows[name].astype(str) for name in columns if is_text[name]}
    elif path.suffix == ".root":
        with uproot.open(path) as file:
            tree, metadata = file["table"], str(file["jaxtrack"])
            assert tree.classname == "TTree"
            columns, types = tree.arrays(library="np"), tree.typenames()
        lists = [name for name in columns if types[name].endswith("[]")]
        columns |= {name: np.concatenate(columns[name]) for name in lists}
    else:
        is_csv = path.suffix == ".csv"
        table = (pyarrow.csv.read_csv if is_csv else pyarrow.parquet.read_table)(path)
        columns = {name: table[name].to_numpy() for name in table.column_names}
        types = {field.name: "text" if is_csv else str(field.type) for field in table.schema}
        metadata = "{}" if is_csv else table.schema.metadata[b"jaxtrack"]
    return columns, types, json.loads(metadata)
