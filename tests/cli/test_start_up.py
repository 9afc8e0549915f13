import os
import subprocess
import sys

import pytest

from jaxtrack.cli.group import COMMANDS

COMPILE = """
from jaxtrack.cli import main
main.callback()
import jax
print(*(jax.jit(lambda x: x + n)(1) for n in (1, 2, 3)))
"""


def python(code, **variables):
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    run = subprocess.run(
        [sys.executable, "-c", code], env=inherited | variables, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout.splitlines()[-1]


def test_help_imports_nothing_heavy():
    code = f"""
import sys
from jaxtrack.cli import main
for words in [[], *([name] for name in {COMMANDS})]:
    main([*words, "--help"], standalone_mode=False)
print([name for name in ("jax", "numpy", "pyarrow", "rich", "dask") if name in sys.modules])
"""
    assert python(code) == "[]"


def test_compiled_code_is_kept_and_only_its_damage_is_mended(tmp_path):
    assert python(COMPILE, JAXTRACK_CACHE=str(tmp_path)) == "2 3 4"
    *cut, whole = tmp_path.glob("*lambda*")
    os.utime(whole, (0, 0))
    for entry in cut:
        entry.write_bytes(entry.read_bytes()[:20])
    assert python(COMPILE, JAXTRACK_CACHE=str(tmp_path)) == "2 3 4"
    assert [entry.stat().st_size > 20 for entry in cut] == [True, True]
    assert whole.stat().st_mtime == 0


@pytest.mark.parametrize(("words", "seen"), [([], "None"), (["--workers", "2"], "false")])
def test_a_command_with_workers_does_not_claim_the_gpu(words, seen, monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    code = f"""
import os, jax._src.xla_bridge as bridge
def first_use(*_):
    print(os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE"), flush=True)
    os._exit(0)
bridge.backends = first_use
from jaxtrack.cli import main
main(["fit", "hits.csv", "--detector", "lar", "--sigma", "fit", *{words}])
"""
    assert python(code) == seen


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is Linux's")
@pytest.mark.parametrize(("setting", "kept"), [("", True), ("off", False), ("file/below", False)])
def test_where_the_cache_is(tmp_path, monkeypatch, setting, kept):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    code = """
import os
from jaxtrack.runtime.cache import keep_compiled_code
keep_compiled_code()
print(os.environ.get("JAX_COMPILATION_CACHE_DIR"))
"""
    folder = python(code, JAXTRACK_CACHE=setting, XDG_CACHE_HOME=str(tmp_path))
    assert folder == str(tmp_path / "jaxtrack" if kept else None)


def test_python_switches_the_cache_on_even_after_jax_has_compiled(tmp_path):
    code = f"""
import jax, jaxtrack as jt
jax.jit(lambda x: x - 1)(1)
try:
    jt.enable_cache({__file__!r})
except jt.InputError as error:
    assert "another folder" in str(error)
    print(jt.enable_cache())
jax.jit(lambda x: x + 1)(1)
"""
    assert python(code, JAXTRACK_CACHE=str(tmp_path)) == str(tmp_path)
    assert len(list(tmp_path.glob("*lambda*"))) == 1
