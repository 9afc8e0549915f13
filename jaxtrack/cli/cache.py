"""Keeping compiled code from one command to the next."""

import os
import sys
import warnings

VARIABLE = "JAXTRACK_CACHE"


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
    # JAX then compiles as it would without a cache, and the user need do nothing.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
