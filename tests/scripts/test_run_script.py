import subprocess

import pytest

from scripts import run


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """What the script asks of the environment's Python, in a checkout of its own."""
    (tmp_path / "pyproject.toml").write_text("one")
    monkeypatch.setattr(run, "ROOT", tmp_path)
    monkeypatch.setattr(run, "STAMP", tmp_path / "stamp")
    monkeypatch.setattr(run, "works", lambda *_: True)
    made = []
    monkeypatch.setattr(run, "python", lambda *words: made.append(words) or 0)
    return made


def test_it_installs_only_what_is_missing(calls, tmp_path):
    for words in (["example"], ["example"], ["test", "-k", "a b"], ["test"], ["example"]):
        run.main(words)
    (tmp_path / "pyproject.toml").write_text("two")
    run.main(["example"])
    assert [words[-1] for words in calls if "pip" in words] == [".", ".[dev]", "."]
    assert ("-m", "pytest", "-n", "2", "-m", "not slow", "-k", "a b") in calls


def test_the_tools_of_the_site_come_only_with_it(calls):
    for words in (["test"], ["site"], ["test"], ["example"], ["site"]):
        run.main(words)
    assert [words[-1] for words in calls if "pip" in words] == [".[dev]", ".[dev,docs]"]


def test_a_failed_installation_is_not_remembered(calls, monkeypatch):
    monkeypatch.setattr(run, "python", lambda *_: 1)
    with pytest.raises(SystemExit, match="pip could not install"):
        run.main(["example"])
    assert not run.STAMP.exists()


def test_a_python_without_ensurepip_is_told_the_cure(monkeypatch):
    failure = subprocess.CompletedProcess([], 1, "... because ensurepip is not available.", "")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: failure)
    with pytest.raises(SystemExit, match=r"apt install python3\.\d+-venv"):
        run.make_environment()
