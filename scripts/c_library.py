"""An exported library, compiled and called through ctypes, for the benchmark and for the tests."""

import ctypes
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from jaxtrack.inference.status import WORDS

# Those of the CMake file.
FAST = "-O2", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"
STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"
DIRECTIONS = "forward", "backward", "auto"
_NUMBERS = (
    *("p", "p_low", "p_high", "ln_l", "p_end", "p_min", "p_range", "length", "chi2"),
    *("fit_probability", "direction_x", "direction_y", "direction_z", "sigma_angle"),
    *(
        x.format(way)
        for way in DIRECTIONS[:2]
        for x in ("p_{}", "p_{}_low", "p_{}_high", "ln_l_{}")
    ),
)
_COUNTS = "status", "reversed", "ndf", "n_hits", "n_dropped", "first_hit", "last_hit"


class Result(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_double) for name in _NUMBERS),
        *((name, ctypes.c_int) for name in _COUNTS),
        ("advice", ctypes.c_char_p),
    ]


class Track(ctypes.Structure):
    _fields_ = [
        ("xyz", ctypes.c_void_p),
        ("n_hits", ctypes.c_int),
        *((name, ctypes.c_void_p) for name in ("sigma", "module", "u", "slopes")),
        *((name, ctypes.c_int) for name in ("stopping", "leaving")),
    ]


def compiled(folder, compiler="cc", flags=FAST):
    """The library from the export in this folder. A warning is an error."""
    source, library = Path(folder, "jaxtrack.c"), Path(folder, f"{compiler}.so")
    subprocess.run(
        [compiler, *STRICT, *flags, "-fPIC", "-shared", source, "-o", library, "-lm"], check=True
    )
    return ctypes.CDLL(str(library))


def exported(detector, folder, compiler="cc", flags=FAST, options=()):
    """The same, after the command has exported this `Detector` to the folder."""
    Path(folder, "detector.toml").write_text(detector.to_toml(), "utf-8")
    command = sys.executable, "-m", "jaxtrack", "export", "--detector", "detector.toml", "-o", "."
    subprocess.run([*command, *options], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return compiled(folder, compiler, flags)


def event_loop(library, tracks):
    """A function that fits these muons one by one, and does nothing else."""
    each, result = [ctypes.pointer(x) for x in as_structures(tracks)], ctypes.pointer(Result())
    return lambda: [library.jaxtrack_fit_track(track, 13, 0, result) for track in each]


def as_structures(tracks, stopping=False, leaving=False):
    """A `Track` for each of the `Tracks`, with every column that they have."""
    more = tracks.hit_columns
    columns = {
        "xyz": tracks.points,
        "sigma": tracks.sigma,
        "module": more.get("module"),
        "u": more.get("u"),
        "slopes": np.stack([more["tx"], more["ty"]], 1) if "tx" in more else None,
    }
    columns = {
        name: np.ascontiguousarray(values, np.intc if name == "module" else float)
        for name, values in columns.items()
        if values is not None
    }
    structures = []
    for start, count in zip(tracks.offsets, tracks.n_hits, strict=False):
        pointers = {name: x.ctypes.data + int(start) * x.strides[0] for name, x in columns.items()}
        structures.append(Track(n_hits=count, stopping=stopping, leaving=leaving, **pointers))
        structures[-1].columns = columns  # which must outlive the pointers
    return structures


def fit(library, tracks, pdg=13, direction="forward", **known):
    """A table like that of `jt.fit`, from one call for each track."""
    rows, result = [], Result()
    for track in as_structures(tracks, **known):
        way = DIRECTIONS.index(direction)
        library.jaxtrack_fit_track(ctypes.byref(track), pdg, way, ctypes.byref(result))
        rows.append({name: getattr(result, name) for name, _ in Result._fields_})
    table = pd.DataFrame(rows)
    return table.assign(status=WORDS[table.status], advice=table.advice.str.decode("ascii"))


def agree(table, fits, share=0.05):
    """Which tracks have the status of `jt.fit`, and its momentum to this share of the error."""
    with np.errstate(all="ignore"):
        inverse, error = 1 / fits.p, (1 / fits.p_low - 1 / fits.p_high) / 2
        close = abs(1 / table.p.to_numpy() - inverse) <= share * error
    neither = np.isnan(fits.p) & np.isnan(table.p.to_numpy())
    return (table.status.to_numpy() == fits.status) & (close | neither)
