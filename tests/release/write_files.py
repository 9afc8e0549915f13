"""Write the files that the tests keep. Only a release can run it: see README.md."""

import inspect
import json
import os
import re
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import interface
import numpy as np
import pandas as pd
from interface import BROKEN, KEPT, KINKED, run
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from jaxtrack.cli import main

RELEASE, VERSION = Path(jt.__file__).parent.parent, jt.__version__
IS_FIRST = VERSION == "0.1.0"
# These have public names, but no page, example or notebook offers them.
UNOFFERED = {
    "read": {"pieces", "with_rows", "keep_hits" if IS_FIRST else "map_hits"},
    "get_detector": {"couples_views"},
    "optimise.best": {"tracks"},
}
SPEC = """\
format = 1
detector = "detectors/planes.toml"
momentum = [100, 300]
momentum_weights = [1, 3]
model = "paper"
objective = { momentum = 2, angle = 1 }
starts = 1

[free]
position = [0, 10]

[constraints]
least_gap = 0.5
"""


def write_hits():
    for suffix in interface.FORMATS if IS_FIRST else ["parquet"]:
        run(interface.SIMULATE, f"hits.{suffix}")
    # The first muon stops, and the second is cut off long before it would.
    muons = jt.simulate(
        jt.get_detector("lar").replace(length=60), [200, 2000], seed=1, model="gaussian"
    )
    table = pd.DataFrame(muons.points, columns=list("xyz"))
    table.assign(track_id=np.repeat([0, 1], muons.n_hits)).to_parquet("muons.parquet")


def write_awkward_hits():
    good = jt.read("hits.parquet")[0]
    stairs = np.outer(np.cumsum(np.arange(len(good)) % 2), [30, 0, 0])
    awkward = {
        "ok": good,
        "straight": good * [0, 0, 1],
        "too_few_hits": good[:2],
        "out_of_order": good[np.r_[0:20, 40:56, 20:40]],
        "off_plane": good + np.outer(np.arange(len(good)) == 9, [0, 0, 0.5]),
        "failed": good + stairs,
    }
    tables = (
        pd.DataFrame(hits, columns=list("xyz")).assign(event=7, track=name)
        for name, hits in awkward.items()
    )
    pd.concat(tables).to_csv("awkward.csv", index=False, float_format="%.4f")


def write_detectors():
    folder = Path("detectors")
    manual = (RELEASE / "docs/detectors.md").read_text("utf-8")
    for text, name in re.findall(r"```toml\n(# (\w+)\.toml\n.*?)```", manual, re.S):
        (folder / f"manual_{name}.toml").write_text(text, "utf-8")
    planes = jt.Detector.stack(z=range(0, 12, 2), thickness=0.05, material="silicon", sigma=0.007)
    made = {
        "bulk": jt.get_detector(folder / "manual_tpc.toml").replace(density_scale=1.5),
        "stack": jt.get_detector(folder / "manual_tower.toml"),
        "planes": planes,
    }
    for name, detector in (made | {n: jt.get_detector(n) for n in ("gas", "lar")}).items():
        (folder / f"{name}.toml").write_text(detector.to_toml(), "utf-8")
    run("calibrate hits.parquet --detector silicon --model paper", folder / "calibrated.toml")


def as_table(tracks, **columns):
    ids = np.repeat(np.arange(len(tracks)), tracks.n_hits)
    table = pd.DataFrame(tracks.points, columns=list("xyz"))
    return table.assign(track_id=ids, **tracks.hit_columns, **columns)


def save_small(table, path):
    table.astype(dict.fromkeys("xyz", "float32")).to_parquet(
        path, compression="zstd", use_dictionary=False, use_byte_stream_split=list("xyz")
    )


def write_later_hits():
    """For what 0.1.0 did not have."""
    argon = jt.get_detector("lar").replace(length=120)
    muons = jt.simulate(argon, [450, 500, 550, 600, 650, 700, 600, 600], seed=2)
    kinked, broken = muons[KINKED], muons[BROKEN]
    kinked[200:] = kinked[200] + Rotation.from_euler("y", 0.5).apply(kinked[200:] - kinked[200])
    broken[200:, 0] += 2
    save_small(as_table(muons).round(3), "long.parquet")

    # Two pairs, an event without tracks, and one with a single track.
    hits = jt.read("hits.parquet")
    events = [[0, 1], [], [2], [3, 0]]
    columns = {
        axis: [[hits[track][:, index].tolist() for track in event] for event in events]
        for index, axis in enumerate("xyz")
    }
    columns["p_true"] = [[50.0] * len(event) for event in events]
    pd.DataFrame({"event": range(len(events))} | columns).to_parquet("events.parquet")
    for name in ("strips", "emulsion"):
        Path(f"detectors/{name}.toml").write_text(jt.get_detector(name).to_toml(), "utf-8")


def calibrate(table, options, name):
    with TemporaryDirectory() as folder:
        table.to_parquet(f"{folder}/hits.parquet")
        plot = f"--plot {folder}/residuals.png" if "--align" in options else ""
        run(f"calibrate {folder}/hits.parquet {options} {plot}", f"detectors/{name}.toml")
    return jt.get_detector(f"detectors/{name}.toml")


def write_aligned_stack():
    """One stack has pixels, strips and slopes, so that one compilation serves for all."""
    drawn = jt.Detector.stack(
        z=range(0, 24, 2),
        thickness=0.05,
        material="silicon",
        sigma=0.002,
        measures=["xy", "x", "y", "xy", 30, "xy"] * 2,
        sigma_slope=[0.002, 0, 0, 0.002, 0, 0] * 2,
        slope_growth=[0.009, 0],
    )
    Path("detectors/mixed.toml").write_text(drawn.to_toml(), "utf-8")
    random = np.random.default_rng(3)
    real = drawn.replace(shift=random.normal(0, 0.01, (12, 3)), rotation=random.normal(0, 0.2, 12))
    direction = np.column_stack([random.uniform(-0.3, 0.3, (400, 2)), np.ones(400)])
    table = as_table(jt.simulate(real, 300, direction=direction, seed=3, model="paper"))
    table[table["track_id"] < 4].to_csv("mixed.csv", index=False, float_format="%.6f")
    found = calibrate(table, "--detector detectors/mixed.toml --model paper --align", "aligned")
    assert found.shift.any() and found.rotation.any()


def write_calibrated_bulks():
    """`calibrate` states either a shared error or a `mean_scale`, so each has its sample."""
    random, argon = np.random.default_rng(4), jt.get_detector("lar").replace(length=120)

    def sample(detector, bad_share):
        """Stretches of 40 hits differ in their errors, and some are far worse."""
        tracks = jt.simulate(detector.with_sigma(1e-4), np.linspace(450, 700, 60), seed=4)
        stretches = len(tracks.points) // 40 + 1
        sigma = 0.04 * random.lognormal(0, 0.3, stretches)
        noise = random.normal(size=tracks.points.shape)
        noise *= sigma.repeat(40)[: len(noise), None]
        is_bad = (random.random(4 * stretches) < bad_share).repeat(10)[: len(noise)]
        offset = random.normal(0, 0.3, (4 * stretches, 3)).repeat(10, 0)[: len(noise)]
        noise[is_bad] = 3 * noise[is_bad] + offset[is_bad]
        return as_table(replace(tracks, points=tracks.points + noise))

    table = sample(argon.replace(shared_sigma=0.05, shared_length=3), 0)
    save_small(table[table["track_id"] % 10 == 0].round(3), "reconstructed.parquet")
    found = calibrate(table, "--detector lar", "shared")
    assert found.sigma_spread and found.shared_length

    table = sample(argon, 0.06)
    found = calibrate(table, "--detector lar", "scaled")
    assert found.sigma_spread and found.mean_scale

    table = sample(argon, 0)
    table["module"] = np.where(table["z"] < 60, 3, 7)
    table.loc[table["module"] == 7, ["x", "y"]] += [0.3, -0.2]
    found = calibrate(table, "--detector lar --model paper --align", "modules")
    assert found.modules == (3, 7) and found.shift.any()


def write_examined():
    for model in interface.EXAMINED:
        values = interface.examined_values(model)
        arrays = {name: array.astype("float32") for name, array in values.items()}
        np.savez_compressed(f"results/examined_{model}.npz", **arrays)


def write_results():
    for name in interface.RESULTS[VERSION]:
        run(f"fit {interface.FITS[VERSION][Path(name).stem]}", f"results/{name}")
    run(interface.RESOLUTION, "resolution.csv")
    Path("spec.toml").write_text(SPEC, "utf-8")
    run(interface.DESIGN, "design")
    shutil.copytree(
        RELEASE / "examples", "examples", ignore=shutil.ignore_patterns("*.py", "__pycache__")
    )


def description():
    modules = {"": jt, "theory.": jt.theory, "plot.": jt.plot, "design.": jt.design}
    names = [f"jaxtrack:{at}{name}" for at, module in modules.items() for name in module.__all__]
    names += [f"jaxtrack.plot.design:{name}" for name in ("plot_design", "write_design")]
    names += [f"jaxtrack.plot.style:{name}" for name in ("GREY", "INK", "label", "new_figure")]
    functions = [name for name in names if inspect.isroutine(interface.find(name))]
    functions += ["jaxtrack:Tracks", "jaxtrack:design.Spec", "jaxtrack:design.Spec.replace"]
    for name in ("Tracks", "Fit", "Detector", "Material"):
        for member in sorted(set(interface.members(getattr(jt, name))) - UNOFFERED["read"]):
            if inspect.isroutine(getattr(getattr(jt, name), member, None)):
                functions.append(f"jaxtrack:{name}.{member}")
    objects = interface.returned_objects()
    if not IS_FIRST:
        del objects["calibrate"]
        objects |= interface.returned_classes()
    detectors = [*sorted(Path().glob("detectors/*.toml")), *sorted(Path().glob("design/*.toml"))]
    materials = re.search(
        r"The named ones are (.*?)\. Their", (RELEASE / "docs/detectors.md").read_text(), re.S
    )
    return {
        "names": names,
        "parameters": {name: interface.parameters(interface.find(name)) for name in functions},
        "commands": {name: interface.options(name) for name in ["", *main.list_commands(None)]},
        "members": {
            name: sorted(set(interface.members(one)) - UNOFFERED.get(name, set()))
            for name, one in objects.items()
        },
        "tuples": {name: one._fields for name, one in objects.items() if hasattr(one, "_fields")},
        "detectors": {
            name: interface.detector_values(jt.get_detector(name))
            for name in ["gas", "lar", "silicon", *(path.as_posix() for path in detectors)]
        },
        "materials": {
            name: interface.detector_values(jt.Detector.bulk(name, sigma=1, pitch=1, length=9))[
                "medium"
            ]
            for name in re.findall(r"`(\w+)`", materials[1])
        },
        "specs": {
            path.as_posix(): interface.spec_values(jt.design.read_spec(path))
            for path in [Path("spec.toml"), *sorted(Path().glob("examples/*.toml"))]
        },
    }


def write_description():
    described = description()
    dump = partial(json.dumps, separators=None if IS_FIRST else (",", ":"))
    # An entry on each line keeps the file short and easy to search.
    sections = [f' "names": {json.dumps(described.pop("names"))}']
    for section, entries in described.items():
        lines = (f"  {json.dumps(name)}: {dump(entry)}" for name, entry in entries.items())
        sections.append(f' "{section}": {{\n' + ",\n".join(lines) + "\n }")
    Path("interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n", "utf-8")


if __name__ == "__main__":
    KEPT[VERSION].mkdir(exist_ok=True)
    os.chdir(KEPT[VERSION])
    for folder in ("detectors", "results", "design", "examples"):
        shutil.rmtree(folder, ignore_errors=True)
    os.mkdir("detectors")
    os.mkdir("results")
    write_hits()
    write_detectors()
    if IS_FIRST:
        write_awkward_hits()
    else:
        write_later_hits()
        write_aligned_stack()
        write_calibrated_bulks()
        write_examined()
    write_results()
    os.remove("design/design.png")
    write_description()
