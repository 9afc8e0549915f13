"""Install jaxtrack into .venv in this checkout, and run its example, its tests or Sphinx.

    python3 scripts/run.py example
    python3 scripts/run.py test [pytest's arguments]    # without the slow tests, unless -m says so
    python3 scripts/run.py site                         # into build/site
    python3 scripts/run.py install                      # all that those need, and no more

It needs only Python 3.11 or later, and installs again only when pyproject.toml has changed.
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
STAMP = VENV / "jaxtrack-installed.txt"
OLDEST = (3, 11)
EXTRAS = ["", "[dev]", "[dev,docs]"]  # each includes those before it


def main(arguments: "list[str]") -> int:
    if sys.version_info < OLDEST:
        sys.exit(f"jaxtrack needs Python 3.11 or later, but this is {sys.version.split()[0]}.")
    if arguments == ["example"]:
        install("")
        return python("-m", "jaxtrack", "example")
    if arguments[:1] == ["test"]:
        install("[dev]")
        return python("-m", "pytest", "-n", "2", "-m", "not slow", *arguments[1:])
    if arguments == ["install"]:
        install("[dev,docs]")
        return 0
    if arguments == ["site"]:
        install("[dev,docs]")
        return python("-m", "sphinx", "-q", "-W", "-E", "-c", "docs/site", ".", "build/site")
    print(__doc__)
    return 0 if arguments in (["-h"], ["--help"]) else 2


def install(extras: str) -> None:
    """In editable mode, so that a change to the source needs no new installation."""
    # An editable installation points at the checkout, so moving that counts as a change.
    state = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    installed = STAMP.read_text() if STAMP.is_file() else None
    enough = [state + more for more in EXTRAS[EXTRAS.index(extras) :]]
    if installed in enough and works("-c", ""):
        return
    if not works("-m", "pip", "--version"):
        make_environment()
    STAMP.unlink(missing_ok=True)
    print(f"Installing jaxtrack into {VENV}. This is done once.", file=sys.stderr)
    if python("-m", "pip", "install", "-q", "--disable-pip-version-check", "-e", "." + extras):
        sys.exit("pip could not install jaxtrack: mend what it reports above, and run this again.")
    STAMP.write_text(state + extras)


def make_environment() -> None:
    # Only a broken environment is emptied, never some other folder of that name.
    clear = ["--clear"] if (VENV / "pyvenv.cfg").is_file() else []
    command = [sys.executable, "-m", "venv", *clear, str(VENV)]
    made = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if made.returncode == 0:
        return
    said = (made.stdout + made.stderr).strip()
    if "ensurepip" in said or "No module named" in said:
        package = f"python{sys.version_info[0]}.{sys.version_info[1]}-venv"
        sys.exit(
            "This Python lacks its venv or ensurepip module. On Debian or Ubuntu, run"
            f" 'sudo apt install {package}'; elsewhere, install a complete Python. Then run this"
            " again."
        )
    sys.exit(f"Cannot make {VENV} ({said}): check that you may write there.")


def works(*arguments: str) -> bool:
    try:
        return subprocess.run([str(PYTHON), *arguments], capture_output=True).returncode == 0
    except OSError:
        return False


def python(*arguments: str) -> int:
    # As if the environment were activated, so that tests find its commands.
    path = os.pathsep.join([str(PYTHON.parent), os.environ.get("PATH", os.defpath)])
    return subprocess.call([str(PYTHON), *arguments], cwd=ROOT, env={**os.environ, "PATH": path})


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
