"""Keeping compiled code from one command to the next."""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

VARIABLE = "JAXTRACK_CACHE"
_FAULT = r"Error (?:reading|writing) persistent compilation cache entry for '([\w.]+)'"


def keep_compiled_code() -> None:
    """Switch on JAX's persistent cache, in the user's cache folder or in $JAXTRACK_CACHE.

    It goes through JAX's environment variables, so it imports no JAX, reaches local workers, and
    yields to the user's own settings. A program that has already imported JAX is left alone.
    """
    folder = os.environ.get(VARIABLE)
    if "jax" in sys.modules or (folder or "").lower() in ("off", "0"):
        return
    if not folder:
        from platformdirs import user_cache_dir

        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or user_cache_dir("jaxtrack", False)
    folder = os.path.abspath(os.path.expanduser(folder))
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)  # private, since its contents are run
    except OSError:
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    _mend_quietly(Path(folder))


def _mend_quietly(folder: Path) -> None:
    """JAX warns and compiles if it cannot use the cache, but never replaces a cut-off entry."""
    show = warnings.showwarning

    def mend(message: Warning | str, *details: Any, **more: Any) -> None:
        fault = re.match(_FAULT, str(message))
        if fault is None:
            show(message, *details, **more)
            return
        with suppress(OSError):
            for entry in folder.glob(f"{fault[1]}-*-cache"):
                entry.unlink()

    warnings.showwarning = mend
