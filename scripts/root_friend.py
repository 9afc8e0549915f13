"""Check with ROOT itself that a `--friend` result lines up with its input.

    python -m scripts.root_friend

ROOT writes trees of three shapes, jaxtrack fits them, and ROOT reads each with `AddFriend`. It
needs `root` on the PATH, as conda-forge's package `root_base` provides.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

MACRO = Path(__file__).resolve().with_suffix(".C")


def main() -> None:
    if (root := shutil.which("root")) is None:
        sys.exit("ROOT is not on the PATH: install it, for instance as conda-forge's root_base.")
    options = ["--detector", "lar", "--model", "gaussian", "--sigma", "0.1", "--friend"]
    fits = [
        [sys.executable, "-m", "jaxtrack", "fit", f"hits.root:{tree}", "-o", f"{tree}_mcs.root"]
        for tree in ("events", "tracks", "steps")
    ]
    write, read = ([root, "-l", "-b", "-q", f"{MACRO}({flag})"] for flag in ("false", "true"))
    with tempfile.TemporaryDirectory() as folder:
        for command in (write, *(fit + options for fit in fits), read):
            if status := subprocess.call(command, cwd=folder):
                sys.exit(status)


if __name__ == "__main__":
    main()
