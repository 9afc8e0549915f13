"""Write the files that the tests keep. Only jaxtrack 0.1.0 can run it: see README.md."""

import inspect
import json
import os
import re
import shutil
from pathlib import Path

import interface
import numpy as np
import pandas as pd
from interface import KEPT, run

import jaxtrack as jt
from jaxtrack.cli import main

RELEASE = Path(jt.__file__).parent.parent
# These have public names, but no page, example or notebook offers them.
UNOFFERED = {"read": {"pieces", "keep_hits", "with_rows"}, "optimise.best": {"tracks"}}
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
    for suffix in interface.FORMATS:
        run(interface.SIMULATE, f"hits.{suffix}")
    # The first muon stops, and the second is cut off long before it would.
    muons = jt.simulate(
        jt.get_detector("lar").replace(length=60), [200, 2000], seed=1, model="gaussian"
    )
    table = pd.DataFrame(muons.points, columns=list("xyz"))
    table.assign(track_id=np.repeat([0, 1], muons.n_hits)).to_parquet("muons.parquet")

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


def write_results():
    for kind, words in interface.FITS.items():
        for suffix in interface.FORMATS if kind == "combined" else ["parquet"]:
            run(f"fit {words}", f"results/{kind}.{suffix}")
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
        "tuples": {name: one._fields for name, one in objects.items() if isinstance(one, tuple)},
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


if __name__ == "__main__":
    assert jt.__version__ == "0.1.0"
    os.chdir(KEPT)
    for folder in ("detectors", "results", "design", "examples"):
        shutil.rmtree(folder, ignore_errors=True)
    os.mkdir("detectors")
    os.mkdir("results")
    write_hits()
    write_detectors()
    write_results()
    os.remove("design/design.png")
    described = description()
    # An entry on each line keeps the file short and easy to search.
    sections = [f' "names": {json.dumps(described.pop("names"))}']
    for section, entries in described.items():
        lines = (f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        sections.append(f' "{section}": {{\n' + ",\n".join(lines) + "\n }")
    Path("interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n", "utf-8")
