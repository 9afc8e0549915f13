"""Call the exported library from ROOT's RDataFrame, in several threads, and compare with `jt.fit`.

    python -m scripts.root_dataframe

It needs `root`, `cmake` and a C compiler on the PATH. conda-forge has ROOT as `root_base`.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import uproot

import jaxtrack as jt

MACRO = Path(__file__).resolve().with_suffix(".C")
SAMPLE = MACRO.parent.parent / "tests/data/lar_2m.parquet"
CLUSTERS = 8  # of the tree. ROOT's threads share them out.


def write_tree(path: Path, tracks: jt.Tracks) -> None:
    import awkward as ak

    hits = ak.unflatten(tracks.points, tracks.n_hits)
    columns = {"id": np.arange(len(tracks)), **{a: hits[:, :, i] for i, a in enumerate("xyz")}}
    with uproot.recreate(path) as file:
        tree = file.mktree("tracks", {"id": "int64", **dict.fromkeys("xyz", "var * float64")})
        for rows in np.array_split(columns["id"], CLUSTERS):
            tree.extend({name: values[rows] for name, values in columns.items()})


def main() -> None:
    if (root := shutil.which("root")) is None:
        sys.exit("ROOT is not on the PATH: install it, for instance as conda-forge's root_base.")
    tracks = jt.read(SAMPLE)
    with tempfile.TemporaryDirectory() as folder:
        jt.export("lar", folder)
        write_tree(Path(folder, "hits.root"), tracks)
        for command in (
            ["cmake", "-S", ".", "-B", ".", "-DBUILD_SHARED_LIBS=ON", "--log-level=WARNING"],
            ["cmake", "--build", "."],
            [root, "-l", "-b", "-q", "-e", 'gInterpreter->AddIncludePath(".")', MACRO],
        ):
            subprocess.run(command, cwd=folder, check=True)
        with uproot.open(Path(folder, "fits.root")) as file:
            found = file["fits"].arrays(library="np")
    p, forward = (found[name][np.argsort(found["id"])] for name in ("p", "fwd_gev"))
    fits, both = jt.fit(tracks, "lar"), jt.fit(tracks, "lar", direction="auto")
    ok = (fits.status == "ok") & (both.status == "ok")
    error = (fits.p - fits.p_low)[ok]
    from_c = np.mean(abs(p[ok] - fits.p[ok]) < error / 20)
    from_cxx = np.mean(np.isclose(1000 * forward[ok], both.p_forward[ok], 0, error / 20))
    print(
        f"Of {ok.sum()} tracks, {from_c:.1%} agree with jt.fit from C, and {from_cxx:.1%} from C++."
    )
    sys.exit(int(min(from_c, from_cxx) < 0.99))


if __name__ == "__main__":
    main()
