"""The notebooks run, at small statistics, and are stored with their plots."""

import json
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(path.stem for path in FOLDER.glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_is_stored_with_its_plots_and_with_no_warning_or_path(name):
    notebook = json.loads((FOLDER / f"{name}.ipynb").read_text(encoding="utf-8"))
    assert plots(notebook) >= 2
    assert all(cell.get("execution_count", 1) for cell in notebook["cells"])
    for output in outputs(notebook):
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        text = output.get("text", output.get("data", {}).get("text/plain", ""))
        assert not re.search(r"(?<![\w)])/\w+/\w+", "".join(text))


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_runs(name, tmp_path, monkeypatch, request):
    if name == "7_spectrum":
        request.getfixturevalue("many_tracks_in_subprocess")
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    monkeypatch.setenv("JAXTRACK_STATISTICS", "0.02")
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    stored = plots(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    assert plots(notebook) == stored
