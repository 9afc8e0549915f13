"""Build and run geant4_steps.cc, which has all of Geant4's physics, and read its steps.

It needs Geant4's data sets and a compiler, which conda-forge has: see `INSTALL`.
"""

import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from scripts.geant4_tracks import PARTICLES

INSTALL = 'micromamba create -y -p ./g4 -c conda-forge "geant4=11.4.2=noqt*" cxx-compiler'
SOURCE = Path(__file__).with_suffix(".cc")
START, END = ["x0", "y0", "z0"], ["x1", "y1", "z1"]
COLUMNS = ["event", "track", "parent", "pdg", *START, *END, "deposit", "p"]


def write_steps(path: Path, particle: str, *numbers: float) -> None:
    """`numbers` are the events, the least and the largest momentum, the length and the seed."""
    if not shutil.which("geant4-config"):
        sys.exit(
            f"These samples need Geant4 with its data sets: install it with '{INSTALL}', and put"
            " 'micromamba run -p ./g4' before this command."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    program, partial = path.parent.resolve() / SOURCE.stem, path.with_suffix(".partial")
    if not program.exists() or program.stat().st_mtime < SOURCE.stat().st_mtime:
        flags = shlex.split(output_of("geant4-config", "--cflags", "--libs"))
        output_of("c++", "-O2", SOURCE, *flags, "-o", program)
    output_of(program, partial, PARTICLES[particle], *numbers)
    partial.replace(path)


def output_of(*command: object) -> str:
    run = subprocess.run(list(map(str, command)), capture_output=True, text=True, errors="replace")
    if run.returncode:
        sys.exit(f"{run.stderr[-1000:]}\n{command[0]} failed: install Geant4 with '{INSTALL}'.")
    return run.stdout


def read_events(path: Path) -> Iterator[pd.DataFrame]:
    """The steps of each event. Those of the primary, which is track 1, come first."""
    rows = np.memmap(path, np.float32, "r").reshape(-1, len(COLUMNS))
    for steps in np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1):
        yield pd.DataFrame(np.array(steps, float), columns=COLUMNS)
