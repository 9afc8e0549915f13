"""Output that appears whole or not at all, and never takes the place of an input."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxtrack.errors import InputError
from jaxtrack.io.formats import split_name
from jaxtrack.io.source import PathLike


def check_destination(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """The file that `path` leads to, if it may be written."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device: name a file to write.")
        if not target.parent.is_dir():
            raise InputError(f"The folder of {path} does not exist: create it first.")
    except OSError as error:
        raise _refusal(path, error) from error
    for name in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        file = split_name(name)[0]
        if target.exists() and os.path.exists(file) and target.samefile(file):
            raise InputError(f"Writing {path} would replace the input {name}: choose another name.")
        if target.suffix in (".parquet", ".pq") and Path(os.path.realpath(file)) in target.parents:
            raise InputError(f"{path} would become part of the input {name}: write it elsewhere.")
    if not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
        raise InputError(f"You may not write {path}: choose another place.")
    return target


@contextmanager
def atomic_path(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """A temporary file with the suffix of `path`, which becomes `path` if the block succeeds."""
    target = check_destination(path, inputs)
    partial = target.with_name(f"{_prefix(target)}{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        partial.touch(exist_ok=False)
        yield partial
        with open(partial, "rb+") as stream:
            os.fsync(stream.fileno())  # a full disk may show only now
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise _refusal(path, error) from error
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(path: PathLike) -> None:
    """Delete what killed writers of `path` have left. No other may be writing it now."""
    target = check_destination(path)
    for partial in target.parent.glob(f"{_prefix(target)}*"):
        with suppress(OSError):
            partial.unlink()


def _prefix(target: Path) -> str:
    """With a digest of the name, as the name itself may leave no room for more."""
    return f".partial-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}-"


def _refusal(path: PathLike, error: OSError) -> InputError:
    cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())[:120]
    return InputError(f"Cannot write {path} ({cause}): make room, or choose another place.")
