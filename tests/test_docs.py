"""The examples of the README and the manual run, and their links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtrack as jt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, kinds):
    return re.findall(rf"^```({kinds})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "sh|python")], ids=lambda p: p.stem)
def test_examples_run(page, tmp_path, monkeypatch, request):
    if page.stem == "argon":
        request.getfixturevalue("many_tracks_in_subprocess")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    program = []
    for kind, text in blocks(page, "toml|sh|python"):
        if kind == "python":
            program.append(text)
        elif kind == "sh":
            program.append(f"__import__('subprocess').run(['bash', '-ec', {text!r}], check=True)")
        elif named := re.match(r"# (\S+\.toml)", text):
            Path(named[1]).write_text(text, "utf-8")
    run = subprocess.run([sys.executable, "-c", "\n".join(program)], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`jt\.([a-zA-Z_]+)`", (ROOT / "docs/reference.md").read_text("utf-8")))
    assert listed == set(jt.__all__) - {"__version__"}
