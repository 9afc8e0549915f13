"""Keeping compiled code from one program to the next."""

import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxtrack.errors import InputError

VARIABLE = "JAXTRACK_CACHE"
_FAULT = r"Error (?:reading|writing) persistent compilation cache entry for '([\w.]+)'"


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, as the commands do, so that later programs start sooner.

    Call it before the first fit. It switches on JAX's persistent cache, for your own JAX code and
    for processes that you start too.

    Parameters
    ----------
    folder : path, optional
        By default $JAXTRACK_CACHE, then the folder that JAX has been given, and then the user's
        cache folder. Its contents are run, so others must not be able to write to it.

    Returns
    -------
    pathlib.Path or None
        The folder. None if none was given and $JAXTRACK_CACHE is "off".

    Raises
    ------
    InputError
        If the folder cannot be made.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> folder = jt.enable_cache()
    """
    if folder is None and os.environ.get(VARIABLE, "").lower() in ("off", "0"):
        return None
    place = os.path.abspath(os.path.expanduser(folder or _default_folder()))
    try:
        os.makedirs(place, mode=0o700, exist_ok=True)  # private, since its contents are run
    except OSError as error:
        raise InputError(
            f"Cannot keep compiled code in {place} ({error.strerror}): choose another folder."
        ) from error
    # JAX reads these when it is imported, here or in a local worker.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = place
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if jax := sys.modules.get("jax"):
        from jax.experimental.compilation_cache.compilation_cache import reset_cache

        jax.config.update("jax_compilation_cache_dir", place)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))
        reset_cache()  # JAX otherwise keeps to what it found at its first compilation
    mend_damaged_entries()
    return Path(place)


def keep_compiled_code() -> None:
    """For a command, which does without if it must. It leaves another program's JAX alone."""
    if "jax" not in sys.modules:
        with suppress(InputError):
            enable_cache()


def _default_folder() -> str:
    from platformdirs import user_cache_dir

    jax = sys.modules.get("jax")
    chosen = jax.config.jax_compilation_cache_dir if jax else None
    return (
        os.environ.get(VARIABLE)
        or chosen
        or os.environ.get("JAX_COMPILATION_CACHE_DIR")
        or user_cache_dir("jaxtrack", False)
    )


def mend_damaged_entries() -> None:
    """JAX warns and compiles if it cannot use an entry, but never replaces one that is cut off."""
    if not isinstance(warnings.showwarning, _Mender):
        warnings.filterwarnings("always", _FAULT)  # two entries may have the same message
        warnings.showwarning = _Mender(warnings.showwarning)


@dataclass(frozen=True)
class _Mender:
    """It deletes the entry that JAX warns of, which JAX then writes anew."""

    show: Callable[..., None]

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        fault = re.match(_FAULT, str(message))
        if fault is None:
            self.show(message, *details, **more)
            return
        # The message names only the kernel. The function that is handling the fault has the key.
        trace = sys.exc_info()[2]
        key = trace.tb_frame.f_locals.get("cache_key") if trace else None
        folder = Path(sys.modules["jax"].config.jax_compilation_cache_dir)
        with suppress(OSError):
            for entry in folder.glob(f"{key or fault[1] + '-*'}-cache"):
                entry.unlink()
