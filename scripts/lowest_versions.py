"""Run the tests with the lowest version of every dependency that pyproject.toml allows.

    python3 scripts/lowest_versions.py [pytest's arguments]

The environment is kept in .venv-lowest. Use Python 3.11: old releases lack wheels for later ones.
"""

import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv-lowest"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def pins(project: dict) -> list[str]:
    """`name==version` for each lower bound, but for those of a GPU."""
    extras = [needs for name, needs in project["optional-dependencies"].items() if name != "cuda"]
    needs = [need for group in (project["dependencies"], *extras) for need in group]
    return [re.sub(r">=([\w.]+).*", r"==\1", need) for need in needs if ">=" in need]


def main(arguments: list[str]) -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    venv.create(VENV, with_pip=True)
    install = [PYTHON, "-m", "pip", "install", "-q", "-e", ".[dev]", *pins(project)]
    if subprocess.call(install, cwd=ROOT):
        sys.exit("pip could not install the lowest versions together: raise the bounds it names.")
    path = os.pathsep.join([str(PYTHON.parent), os.environ.get("PATH", os.defpath)])
    # Old libraries call what their own, newer dependencies have since deprecated.
    tests = [PYTHON, "-m", "pytest", "-W", "default::DeprecationWarning", *arguments]
    return subprocess.call(tests, cwd=ROOT, env=os.environ | {"PATH": path})


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
